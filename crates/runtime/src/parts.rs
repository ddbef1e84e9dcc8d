//! The one instance of each part, from the bottom up, and the order of their locks.

use heapwarden_arch::handler;
use heapwarden_detectors::Layers;
use heapwarden_detectors::aging::{Aging, Aliases, Compaction};
use heapwarden_detectors::growth::Growth;
use heapwarden_detectors::guards::Guarding;
use heapwarden_detectors::pools::Pools;
use heapwarden_detectors::scan::Scanner;
use heapwarden_errors::Errors;
use heapwarden_heap::Heap;
use heapwarden_host::Host;
use heapwarden_link::{Holders, Link};
use heapwarden_protocol::{Interruption, Options};
use heapwarden_stacks::{Modules, Sites, Walker};
use heapwarden_sys::area::Bump;
use heapwarden_sys::cell::StartValue;
use heapwarden_sys::lock::Hold;
use heapwarden_threads::{Actions, Resumer, SignalStacks, Threads, Uncopied, World};

pub static OPTIONS: StartValue<Options> = StartValue::new(Options::DEFAULT);
pub static HOST: Host = Host::new();
pub static HEAP: Heap = Heap::new();
/// Our own memory, which no leak scan reads.
pub static MEMORY: Bump = Bump::new();

pub static MODULES: Modules = Modules::new(&HOST, &MEMORY);
pub static WALKER: Walker = Walker::new(&OPTIONS, &HOST, &MODULES);
pub static SITES: Sites = Sites::new(&OPTIONS, &HEAP, &MEMORY);

pub static LINK: Link = Link::new(&MODULES);
pub static HOLDERS: Holders = Holders::new(&SITES, &LINK);

pub static THREADS: Threads = Threads::new(&HOST, &HEAP, &MEMORY);
pub static SIGNAL_STACKS: SignalStacks = SignalStacks::new();
pub static ACTIONS: Actions = Actions::new();
pub static UNCOPIED: Uncopied = Uncopied::new();
pub static RESUMER: Resumer = Resumer::new(&HOST, &MODULES, &WALKER);
// SAFETY: the handler is the one just below.
pub static WORLD: World = unsafe { World::new(&HOST, &RESUMER, on_stop_signal, &InnerLocks) };

pub static ERRORS: Errors = Errors::new(&OPTIONS, &HOST, &HEAP, &MODULES, &WALKER, &SITES, &LINK, &THREADS);

const LAYERS: Layers = Layers {
    options: &OPTIONS,
    host: &HOST,
    heap: &HEAP,
    modules: &MODULES,
    walker: &WALKER,
    sites: &SITES,
    link: &LINK,
    threads: &THREADS,
    signal_stacks: &SIGNAL_STACKS,
    world: &WORLD,
    errors: &ERRORS,
};

pub static GUARDING: Guarding = Guarding::new(&LAYERS);
pub static ALIASES: Aliases = Aliases::new(&HEAP);
pub static COMPACTION: Compaction = Compaction::new(&LAYERS, &ALIASES);
pub static AGING: Aging = Aging::new(&LAYERS, &ALIASES);
pub static GROWTH: Growth = Growth::new(&LAYERS);
pub static POOLS: Pools = Pools::new(&LAYERS);
pub static SCANNER: Scanner = Scanner::new(&LAYERS);

handler!(fn on_stop_signal => stop_here);

extern "C" fn stop_here(_: i32, sent: &Interruption, context: &mut libc::ucontext_t) -> usize {
    // SAFETY: the kernel called the handler, which holds nothing.
    unsafe { WORLD.stop_here(sent, context) }
}

/// Every lock but the work stack's, which comes before them all.
pub struct InnerLocks;

/// In the order in which they may be taken.
fn inner_locks() -> impl DoubleEndedIterator<Item = &'static dyn Hold> {
    let before: [&dyn Hold; _] = [&AGING.rounds, &GUARDING.watches, &POOLS.table, &LINK.asking, &THREADS.spare];
    let after: [&dyn Hold; _] = [
        &ALIASES.merged,
        &SITES.adding,
        &HOLDERS.listed,
        &ERRORS.seen,
        &MODULES.adding,
        &LINK.writer,
        &heapwarden_sys::area::GROWING,
    ];
    GROWTH.locks().into_iter().chain(before).chain(HEAP.locks()).chain(after)
}

impl Hold for InnerLocks {
    fn hold(&self) {
        inner_locks().for_each(Hold::hold);
    }

    fn hold_within(&self, millis: u32) -> bool {
        let Some(taken) = inner_locks().position(|lock| !lock.hold_within(millis)) else { return true };
        // SAFETY: that many were just taken.
        inner_locks().take(taken).for_each(|lock| unsafe { lock.let_go() });
        false
    }

    fn comes_free(&self, millis: u32) -> bool {
        inner_locks().all(|lock| lock.comes_free(millis))
    }

    unsafe fn let_go(&self) {
        // SAFETY: passed on to the caller.
        inner_locks().rev().for_each(|lock| unsafe { lock.let_go() });
    }
}

/// False if a thread sits in one of our locks. It may have been suspended by this one, as a garbage collector does, and
/// then no call that is safe without us may wait for it.
pub fn locks_come_free(millis: u32) -> bool {
    HOST.is_single_threaded() || SIGNAL_STACKS.work.comes_free(millis) && InnerLocks.comes_free(millis)
}
