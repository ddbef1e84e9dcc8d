//! Every thread's state. States are never unmapped: one whose thread has ended waits, quarantine and all, for the next
//! thread.

use heapwarden_heap::{Heap, LocalView};
use heapwarden_host::{Host, thread_stacks};
use heapwarden_stacks::ContextsView;
use heapwarden_sys::area::{Bump, Window};
use heapwarden_sys::cell::{Flag, Usize};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::table::Table;
use heapwarden_sys::tls;

use crate::held::{Held, Path, Thread};

const MOST_THREADS: usize = 1 << 17;
/// In `tls::OWN_STATE` once the thread's state has been handed back.
const ENDED: usize = 1;

/// The size of each thread's quarantine.
#[derive(Clone, Copy)]
pub struct Quarantine {
    /// A power of two.
    pub blocks: usize,
    pub bytes: usize,
}

/// What may be done to a state while its thread runs.
pub struct ThreadView {
    pub contexts: ContextsView<'static>,
    pub local: LocalView<'static>,
}

pub struct Threads {
    host: &'static Host,
    heap: &'static Heap,
    memory: &'static Bump,
    all: Table<Usize>,
    count: Usize,
    in_use: Usize,
    /// The first state without a thread.
    pub spare: Lock<usize>,
    some_were_left_behind: Flag,
}

impl Threads {
    pub const fn new(host: &'static Host, heap: &'static Heap, memory: &'static Bump) -> Self {
        Self {
            host,
            heap,
            memory,
            // SAFETY: zero is a valid address word.
            all: unsafe { Table::new() },
            count: Usize::new(0),
            in_use: Usize::new(0),
            spare: Lock::new(0),
            some_were_left_behind: Flag::new(false),
        }
    }

    pub fn start(&self, window: &mut Window) {
        self.all.place(window, 64, MOST_THREADS);
    }

    pub fn all(&self) -> impl Iterator<Item = ThreadView> {
        self.all.iter().take(self.count.get()).map(|state| {
            // SAFETY: each entry below the count is a state, and only views of it get out.
            let thread = unsafe { &*(state.get() as *const Thread) };
            ThreadView { contexts: thread.contexts.view(), local: thread.local.view() }
        })
    }

    /// Makes every thread walk its next stacks afresh.
    pub fn forget_contexts(&self) {
        self.all().for_each(|thread| thread.contexts.clear());
    }

    /// The number of states that have a thread.
    pub fn in_use(&self) -> usize {
        self.in_use.get()
    }

    /// A state for a thread that has no idle one: its own from now on if it never had one, and otherwise borrowed.
    /// `prepare` sees each state that is new. Hand it to [`Self::put_back`].
    pub fn claim(&self, quarantine: Quarantine, prepare: impl FnOnce(&Thread)) -> Option<Held> {
        let path = if self.heap.is_checked() { Path::Checked } else { Path::of_heap(self.heap.is_lean()) };
        let held = Held { thread: self.take_spare(quarantine, prepare)?, path: path.bits() };
        held.stack.set((0, 0));
        if tls::OWN_STATE.get() == 0 {
            tls::OWN_STATE.set(held.address());
            held.contexts.change_hands();
            let stack = thread_stacks::own();
            held.stack.set((stack.start, stack.end));
            self.host.notice_thread_exit();
        }
        Some(held)
    }

    #[inline(always)]
    pub fn put_back(&self, held: Held) {
        if held.is_own() { held.leave() } else { self.give_back(held) }
    }

    /// For a thread that is ending. `last_use` sees its state first, and its later calls borrow one.
    pub fn retire(&self, last_use: impl FnOnce(&Thread)) {
        let held = Held::idle();
        held.as_deref().map(last_use);
        tls::OWN_STATE.set(ENDED);
        held.into_iter().for_each(|held| self.give_back(held));
    }

    fn take_spare(&self, quarantine: Quarantine, prepare: impl FnOnce(&Thread)) -> Option<&'static Thread> {
        let mut spare = self.spare.lock();
        // SAFETY: a spare state belongs to whoever takes it off the list.
        let listed = unsafe { (*spare as *const Thread).as_ref() };
        let thread = listed.or_else(|| self.new_state(quarantine).inspect(|thread| prepare(thread)))?;
        *spare = thread.next_spare.get();
        self.in_use.set(self.in_use() + 1);
        Some(thread)
    }

    fn new_state(&self, quarantine: Quarantine) -> Option<&'static Thread> {
        let number = self.count.get();
        let entry = self.all.get_or_grow(number)?;
        // SAFETY: all zero is valid.
        let thread = &mut unsafe { self.memory.take_slice::<Thread>(1) }?[0];
        thread.contexts.start(self.memory)?;
        thread.local.start(
            (number % self.heap.arena_count()) as u8,
            self.memory,
            quarantine.blocks,
            quarantine.bytes,
        )?;
        thread.number = number;
        let thread = &*thread;
        entry.set(core::ptr::from_ref(thread) as usize);
        self.count.set(number + 1);
        Some(thread)
    }

    #[cold]
    fn give_back(&self, held: Held) {
        let mut spare = self.spare.lock();
        held.next_spare.set(core::mem::replace(&mut *spare, held.address()));
        self.in_use.set(self.in_use() - 1);
    }

    /// Whether memory holds the stacks of threads that did not come along through a fork.
    pub fn some_were_left_behind(&self) -> bool {
        self.some_were_left_behind.get()
    }

    /// Spare states hold no slots but those that borrowers left, which in a forked child lie among inherited blocks.
    pub fn after_fork(&self, had_threads: bool) {
        self.some_were_left_behind.set(self.some_were_left_behind() || had_threads);
        let spare = self.spare.lock();
        let mut next = *spare;
        // SAFETY: spare states belong to the holder of the lock.
        while let Some(thread) = unsafe { (next as *const Thread).as_ref() } {
            thread.local.abandon_slots(self.heap);
            next = thread.next_spare.get();
        }
        self.in_use.set(1);
    }
}
