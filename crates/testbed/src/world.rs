//! Stopping the test program's threads. A process has one handler for the signal, so its beds take turns.

use std::sync::Mutex;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::SeqCst;

use heapwarden_arch::handler;
use heapwarden_host::Host;
use heapwarden_protocol::Interruption;
use heapwarden_stacks::{Modules, Walker};
use heapwarden_sys::area::GROWING;
use heapwarden_threads::{Resumer, Stopped, World};

use crate::{Bed, leak};

static TURN: Mutex<()> = Mutex::new(());
static STOPPING: AtomicPtr<World> = AtomicPtr::new(std::ptr::null_mut());

handler!(fn on_stop_signal => stop_here);

extern "C" fn stop_here(_: i32, sent: &Interruption, context: &mut libc::ucontext_t) -> usize {
    // SAFETY: the handler is installed only after a world was stored, and the kernel called it.
    unsafe { (*STOPPING.load(SeqCst)).stop_here(sent, context) }
}

pub(crate) fn new(host: &'static Host, modules: &'static Modules, walker: &'static Walker) -> &'static World {
    // SAFETY: the handler is the one above.
    leak(unsafe { World::new(host, leak(Resumer::new(host, modules, walker)), on_stop_signal, &GROWING) })
}

impl Bed {
    /// Runs `work` while every other thread, those of other tests included, is stopped. It must not allocate or panic:
    /// one of them may hold libc's locks.
    pub fn while_stopped<T>(&self, work: impl FnOnce(&Stopped) -> T) -> T {
        let _turn = TURN.lock();
        STOPPING.store(std::ptr::from_ref(self.world).cast_mut(), SeqCst);
        work(&self.world.stop(60_000))
    }
}
