//! The state that all threads share, and finding or making the translation of an address.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicPtr, Ordering};

use iced_x86::Instruction;

use crate::blocks::{Blocks, Entry};
use crate::branches::carried_hash;
use crate::cache::{CACHE_BYTES, Emitter, Exit, Reason};
use crate::marks::Marks;
use crate::regions::{Region, Regions};
use crate::rseq::Sequence;
use crate::switch::Switch;
use crate::sys::{self, Lock};
use crate::tables::{Table, Tables};
use crate::thread::Threads;
use crate::tool::{Context, Tool};
use crate::{imports, signals, switch, trace};

pub(crate) struct Shared {
    pub tool: &'static dyn Tool,
    pub gs_base: u64,
    pub cache: u64,
    pub switch: Switch,
    engine: Lock<Engine>,
}

static SHARED: AtomicPtr<Shared> = AtomicPtr::new(core::ptr::null_mut());

pub(crate) fn shared() -> &'static Shared {
    // SAFETY: null until `install` leaks a box into it.
    unsafe { SHARED.load(Ordering::Acquire).as_ref() }.expect("the translator is installed")
}

/// Runs `work` while no other thread translates. For host code only: the guest may need a translation at any time.
pub fn exclusive<R>(work: impl FnOnce(&mut Engine) -> R) -> R {
    shared().engine.with(work)
}

/// Empty until [`install`] has succeeded.
pub fn cache_range() -> core::ops::Range<u64> {
    if SHARED.load(Ordering::Acquire).is_null() { 0..0 } else { shared().cache..shared().cache + CACHE_BYTES }
}

pub(crate) fn owns(address: u64) -> bool {
    cache_range().contains(&address)
}

/// Prepares the process for [`crate::enter`]. On failure, says why and leaves the program as it was.
///
/// # Safety
/// Call it once. The [`crate::TABLE_BYTES`] below `gs_base` must be writable and unused for good.
pub unsafe fn install(tool: &'static dyn Tool, gs_base: u64) -> Result<(), &'static str> {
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
    let mut out = Emitter::new().ok_or("executable memory cannot be mapped (is `ulimit -v` set?)")?;
    // SAFETY: the ABI leaves gs unused.
    if sys::failed(unsafe { sys::syscall(158, [ARCH_SET_GS, gs_base]) }) {
        return Err("the gs base cannot be set");
    }
    let (tables, cache, switch) = (Tables::new(&mut out), out.start, out.switch);
    let (marks, threads, bindings, sequences, decoded) = Default::default();
    let engine = Engine { out, blocks: Blocks::new(), marks, regions, threads, tables, bindings, sequences, decoded };
    let shared = Shared { tool, gs_base, cache, switch, engine: Lock::new(engine) };
    SHARED.store(Box::leak(Box::new(shared)), Ordering::Release);
    exclusive(|engine| engine.tables.clear());
    signals::take_over_handlers();
    Ok(())
}

pub struct Engine {
    pub out: Emitter,
    blocks: Blocks,
    pub(crate) marks: Marks,
    pub(crate) regions: Regions,
    pub(crate) threads: Threads,
    pub(crate) tables: Tables,
    /// The guards of calls that go straight into another mapping.
    pub(crate) bindings: Vec<u64>,
    pub(crate) sequences: Vec<Sequence>,
    /// A buffer for the trace being translated.
    pub(crate) decoded: Vec<Instruction>,
}

impl Engine {
    pub(crate) fn find(&self, pc: u64, context: Context, entry: Entry) -> Option<u64> {
        self.blocks.get(pc, context, entry).map(|offset| self.out.start + u64::from(offset))
    }

    pub(crate) fn remember(&mut self, pc: u64, context: Context, entry: Entry, code: u64) {
        self.blocks.insert(pc, context, entry, (code - self.out.start) as u32);
    }

    /// Where the code for `pc` comes from; none if it is not executable.
    fn source(&mut self, pc: u64) -> Option<(u64, Region)> {
        let pc = shared().tool.replacement(pc).unwrap_or(pc);
        self.regions.claim(pc).filter(|_| pc != switch::leave as *const () as u64).map(|region| (pc, region))
    }

    fn translate(&mut self, pc: u64, context: Context, (source, region): (u64, Region)) -> u64 {
        if region.volatile {
            self.out.align(8);
        }
        let code = self.out.here();
        self.remember(pc, context, Entry::Plain, code);
        trace::translate(self, region, source, context);
        code
    }

    pub(crate) fn plain(&mut self, pc: u64, context: Context) -> Option<u64> {
        self.find(pc, context, Entry::Plain)
            .or_else(|| self.source(pc).map(|source| self.translate(pc, context, source)))
    }

    /// Emits `prologue`, followed by the block or a jump to it. Returns the addresses of both.
    fn with_prologue(&mut self, pc: u64, context: Context, prologue: impl FnOnce(&mut Self)) -> Option<(u64, u64)> {
        let source = self.source(pc)?;
        self.out.align(16);
        let start = self.out.here();
        prologue(self);
        let known = self.find(pc, context, Entry::Plain).inspect(|&code| self.out.jump(None, code));
        Some((start, known.unwrap_or_else(|| self.translate(pc, context, source))))
    }

    fn call_prologue(&mut self, pc: u64, context: Context) {
        if self.find(pc, context, Entry::Called).is_none() {
            self.remember(pc, context, Entry::Called, self.out.here());
        }
        self.out.drop_word();
    }

    /// Points a direct jump or call at its target for good, and returns the target's plain entry.
    pub(crate) fn link(&mut self, exit: &Exit) -> Option<u64> {
        let (pc, context) = (exit.pc, exit.context);
        let code = match (exit.reason, self.find(pc, context, Entry::Plain)) {
            (Reason::Call, _) => self.called(pc, context)?,
            (_, Some(code)) => code,
            (_, None) => {
                let source = self.source(pc)?;
                self.out.retract_jump(exit);
                self.translate(pc, context, source)
            }
        };
        self.out.divert(exit, code);
        self.find(pc, context, Entry::Plain)
    }

    /// The entry that a real `call` can go to.
    pub(crate) fn called(&mut self, pc: u64, context: Context) -> Option<u64> {
        self.find(pc, context, Entry::Called)
            .or_else(|| Some(self.with_prologue(pc, context, |engine| engine.call_prologue(pc, context))?.0))
    }

    /// Adds a target to the head of its chain, and returns its plain entry.
    pub(crate) fn add_target(&mut self, table: Table, pc: u64, context: Context) -> Option<u64> {
        self.make_room_in_tables();
        let hash = carried_hash(pc, context);
        let (entry, plain) = self.with_prologue(pc, context, |engine| {
            let key = pc | u64::from(context) << 48;
            engine.out.table_entry(table, key, engine.tables.head(table, hash), table != Table::Call);
            if table == Table::Call {
                engine.call_prologue(pc, context);
            }
        })?;
        self.tables.push(table, hash, entry);
        Some(plain)
    }

    /// Adds a return address to the head of its chain, unless another thread just has, and returns its entry.
    pub(crate) fn add_return(&mut self, pc: u64) -> Option<u64> {
        self.make_room_in_tables();
        let keeps_flags = self.tables.chain_keeps_flags(pc, false);
        if let Some(entry) = self.find(pc, keeps_flags.into(), Entry::Listed) {
            return Some(entry);
        }
        let next = self.tables.head(Table::Return, pc);
        let pad = self.find(pc, keeps_flags.into(), Entry::Pad).zip(self.find(pc, keeps_flags.into(), Entry::PadField));
        let entry = match pad.filter(|&(_, field)| self.out.retarget(field, next)) {
            Some((pad, _)) => pad,
            None => self.with_prologue(pc, 0, |engine| _ = engine.out.table_entry(Table::Return, pc, next, true))?.0,
        };
        self.tables.push(Table::Return, pc, entry);
        self.remember(pc, keeps_flags.into(), Entry::Listed, entry);
        Some(entry)
    }

    fn make_room_in_tables(&mut self) {
        if self.tables.grow_if_crowded() {
            self.blocks.remove(0, 0);
            self.tables.clear();
        }
    }

    /// Replaces a volatile block whose bytes have changed.
    pub(crate) fn retranslate(&mut self, exit: &Exit) -> Option<u64> {
        let (pc, context, old) = (exit.pc, exit.context, exit.resume_address());
        let code = match self.find(pc, context, Entry::Plain).filter(|&code| code != old) {
            Some(newer) => newer,
            None => self.source(pc).map(|source| self.translate(pc, context, source))?,
        };
        self.out.overwrite_with_jump(old, code);
        Some(code)
    }

    /// Drops the translations of a range. A thread leaves them at its next return or indirect branch.
    pub fn forget(&mut self, start: u64, end: u64) {
        self.blocks.remove(start, end);
        self.sequences.retain(|sequence| !(start..end).contains(&sequence.start));
        self.bindings.drain(..).for_each(imports::unbind);
        self.tables.clear();
    }
}
