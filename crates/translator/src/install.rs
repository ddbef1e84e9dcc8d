//! Putting the parts together.

use alloc::boxed::Box;

use heapwarden_sys::lock::Lock;
use heapwarden_sys::syscall;

use crate::actions::Actions;
use crate::cache::Emitter;
use crate::engine::{Engine, RseqArea};
use crate::process::{self, Shared};
use crate::regions::Regions;
use crate::tool::Tool;
use crate::{native, signals, switch};

/// Prepares the process for [`crate::enter`]. On failure, says why and leaves the program as it was.
///
/// # Safety
/// Call it once. The [`crate::TABLE_BYTES`] below `gs_base` must be writable and unused for good. `rseq_offset` is
/// the C library's `__rseq_offset`, or zero. The tool's code keeps the rules of [`crate::Instrumenter::before`].
pub unsafe fn install(tool: &'static dyn Tool, gs_base: u64, rseq_offset: i32) -> Result<(), &'static str> {
    const ARCH_SET_GS: u64 = 0x1001;
    const BMI2: u32 = 1 << 8;
    #[allow(unused_unsafe)]
    // SAFETY: every x86-64 processor has cpuid.
    if unsafe { core::arch::x86_64::__cpuid_count(7, 0) }.ebx & BMI2 == 0 {
        return Err("the processor lacks BMI2");
    }
    let mut regions = Regions::default();
    if !regions.read_maps() {
        return Err("/proc/self/maps cannot be read");
    }
    let out =
        Emitter::new(gs_base, switch::generate).ok_or("executable memory cannot be mapped (is `ulimit -v` set?)")?;
    // SAFETY: the ABI leaves gs unused.
    unsafe { syscall!(SYS_arch_prctl, ARCH_SET_GS, gs_base) }.map_err(|_| "the gs base cannot be set")?;
    let (cache, switch, rseq) = (out.start, out.switch, RseqArea(rseq_offset));
    // SAFETY: passed on to the caller.
    let mut engine = unsafe { Engine::new(tool, out, regions, rseq) };
    native::generate_way_back(&mut engine.out, &mut engine.marks);
    let (obsolete_below, engine) = (engine.obsolete_below, Lock::new(engine));
    process::publish(Box::leak(Box::new(Shared {
        tool,
        cache,
        switch,
        rseq,
        actions: Actions::new(),
        obsolete_below,
        engine,
    })));
    syscall::announce_calls_to(native::before_system_call);
    signals::take_over_handlers();
    Ok(())
}
