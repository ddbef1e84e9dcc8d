//! Recognises a call stack without walking it.
//!
//! A walk depends only on where it starts and on the stack words that it reads. So an entry, found by return address,
//! stack pointer and size class, lists those words; if they still hold the same values, the stack is the same. The
//! first word that differs leads to another entry, which makes the entries of one starting point a tree. Each word is
//! read only after those before it matched, just as a walk would read it.

use core::cell::Cell;
use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use heapwarden_arch::Call;
use heapwarden_policy::random::mix;
use heapwarden_sys::area::Bump;
use heapwarden_sys::cell::{U64, Usize};
use heapwarden_unwind::{self as unwind, Use};

use crate::memory::Memory;

/// Enough for eight frames without frame pointers; a longer list goes on in another entry.
const CHECKS: usize = 7;
const MOST_CHECKS: usize = 20 * CHECKS;
const FIRST_BITS: usize = 6;
const MOST_BITS: usize = 14;
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
/// In place of a group: the list goes on.
const CONTINUED: u16 = u16::MAX;

/// Other threads only ever clear `key`.
#[repr(C, align(64))]
pub struct Context {
    key: U64,
    /// Stands for all that has matched up to here, in the keys of the entries that follow.
    salt: Cell<u64>,
    /// The low half of each word. Two callers would have to lie an exact multiple of 4 GiB apart to share it.
    values: [Cell<u32>; CHECKS],
    pub site: Cell<u32>,
    /// In words from the [`Call`].
    offsets: [Cell<u16>; CHECKS],
    pub group: Cell<u16>,
}

/// One thread's cache. All zero, then [`Self::start`], makes one.
#[repr(C)]
pub struct Contexts {
    table: Usize,
    /// 64 less the log of the table's length. Lowered only after `table` has grown.
    shift: Usize,
    insertions: Usize,
    /// Set by a clearing, which may have missed an entry that the owner was adding or moving just then.
    cleared: AtomicBool,
    memory: Option<&'static Bump>,
    /// Entries belong to one thread at a time.
    unshared: PhantomData<Cell<()>>,
}

/// What another thread may do to a cache.
#[derive(Clone, Copy)]
pub struct ContextsView<'a>(&'a Contexts);

// SAFETY: clearing touches only atomics.
unsafe impl Send for ContextsView<'_> {}

impl ContextsView<'_> {
    pub fn clear(self) {
        self.0.clear();
    }
}

#[inline(always)]
fn first_key(call: &Call, class: usize) -> u64 {
    (call.return_address as u64).wrapping_add((call.address() as u64) << 24 ^ (class as u64) << 57).wrapping_mul(SPREAD)
}

impl Context {
    /// Compares the list with the stack. On a difference, returns the word's offset and what it holds.
    #[inline(always)]
    fn difference(&self, call: &Call) -> Option<(u16, u32)> {
        for index in 0..CHECKS {
            let offset = self.offsets[index].get();
            let address = call.address() + usize::from(offset) * 8;
            // SAFETY: a walk from this call, having read the same words so far, read this one next.
            let value = unsafe { (address as *const u32).read() };
            if value != self.values[index].get() {
                return Some((offset, value));
            }
        }
        None
    }

    #[inline(always)]
    fn next_key(&self, offset: u16, value: u32) -> u64 {
        (self.salt.get() ^ (u64::from(offset) << 32 | u64::from(value))).wrapping_mul(SPREAD)
    }
}

/// Remembers the words that a walk reads.
pub struct Recorder {
    memory: Memory,
    origin: usize,
    checks: [core::mem::MaybeUninit<(u16, u32)>; MOST_CHECKS],
    /// Past `MOST_CHECKS` if the walk cannot be cached.
    length: usize,
}

impl Recorder {
    /// # Safety
    /// `stack` is the calling thread's, or empty, and `call` is under way.
    #[inline(always)]
    pub unsafe fn new(call: &Call, stack: &Range<usize>) -> Self {
        let checks = [core::mem::MaybeUninit::uninit(); MOST_CHECKS];
        // SAFETY: passed on to the caller.
        let memory = unsafe { Memory::of_thread(stack, call.address()) };
        Self { memory, origin: call.address(), checks, length: 0 }
    }

    fn checks(&self) -> Option<&[(u16, u32)]> {
        // SAFETY: `read` initialised that many.
        (self.length <= MOST_CHECKS)
            .then(|| unsafe { core::slice::from_raw_parts(self.checks.as_ptr().cast(), self.length) })
    }
}

impl unwind::Stack for Recorder {
    #[inline(always)]
    fn read(&mut self, address: usize, purpose: Use) -> Option<usize> {
        let value = self.memory.read(address, purpose)?;
        match (u16::try_from(address.wrapping_sub(self.origin) / 8), self.checks.get_mut(self.length)) {
            (Ok(offset), Some(check)) => {
                check.write((offset, value as u32));
                self.length += 1;
            }
            _ => self.length = usize::MAX,
        }
        Some(value)
    }
}

impl Contexts {
    pub fn start(&mut self, memory: &'static Bump) -> Option<()> {
        self.memory = Some(memory);
        self.replace_table(FIRST_BITS)
    }

    /// A larger table is earned by one thread. The first misses of many short ones would add up to the largest.
    pub fn change_hands(&self) {
        self.insertions.set(0);
    }

    pub fn view(&self) -> ContextsView<'_> {
        ContextsView(self)
    }

    fn replace_table(&self, bits: usize) -> Option<()> {
        self.table.set(self.memory?.take(size_of::<Context>() << bits)? as usize);
        self.shift.set(64 - bits);
        self.insertions.set(0);
        Some(())
    }

    /// The two places where a key can be, so that two hot stacks do not keep evicting each other.
    #[inline(always)]
    fn places(&self, key: u64) -> [&'static Context; 2] {
        let (table, index) = (self.table.get() as *const Context, (key >> self.shift.get()) as usize);
        // SAFETY: the shift leaves an index within the table, whose length is even and which is never unmapped.
        unsafe { [&*table.add(index), &*table.add(index ^ 1)] }
    }

    #[inline(always)]
    fn get(&self, key: u64) -> Option<&'static Context> {
        let [first, second] = self.places(key);
        if first.key.get() == key {
            return Some(first);
        }
        core::hint::cold_path();
        (second.key.get() == key).then_some(second)
    }

    /// The older entry moves to the second place.
    fn vacate(&self, key: u64) -> &'static Context {
        let [first, second] = self.places(key);
        let moved = first.key.get();
        if moved != 0 {
            second.key.set(0);
            second.salt.set(first.salt.get());
            second.values.iter().zip(&first.values).for_each(|(to, from)| to.set(from.get()));
            second.offsets.iter().zip(&first.offsets).for_each(|(to, from)| to.set(from.get()));
            second.site.set(first.site.get());
            second.group.set(first.group.get());
            second.key.set(moved);
        }
        first
    }

    #[inline(always)]
    pub fn find(&self, call: &Call, class: usize) -> Option<&'static Context> {
        let mut key = first_key(call, class);
        loop {
            let context = self.get(key)?;
            key = match context.difference(call) {
                Some((offset, value)) => context.next_key(offset, value),
                None if context.group.get() == CONTINUED => context.next_key(u16::MAX, 0),
                None => return Some(context),
            };
        }
    }

    /// Adds the stack that [`Self::find`] just missed.
    pub fn insert(
        &self,
        call: &Call,
        class: usize,
        walk: &Recorder,
        site: u32,
        group: u16,
    ) -> Option<&'static Context> {
        let context = self.add(call, class, walk, site, group);
        if self.cleared.swap(false, SeqCst) {
            self.clear_keys();
            return None;
        }
        context
    }

    fn add(&self, call: &Call, class: usize, walk: &Recorder, site: u32, group: u16) -> Option<&'static Context> {
        let mut checks = walk.checks()?;
        let bits = 64 - self.shift.get();
        self.insertions.set(self.insertions.get() + 1);
        // A large table is slower to look in, so it has to be earned.
        if bits < MOST_BITS && self.insertions.get() > 1 << (bits + bits / 5) {
            self.replace_table(bits + 2)?;
        }
        let mut key = first_key(call, class);
        loop {
            let context = self.get(key).unwrap_or_else(|| {
                let context = self.vacate(key);
                let (listed, rest) = checks.split_at(checks.len().min(CHECKS));
                let mut salt = key;
                for index in 0..CHECKS {
                    // The return address stands in for unused checks.
                    let (offset, value) = listed.get(index).copied().unwrap_or((1, call.return_address as u32));
                    context.offsets[index].set(offset);
                    context.values[index].set(value);
                    salt = salt.rotate_left(23).wrapping_add(value.into());
                }
                context.salt.set(mix(salt, key));
                context.site.set(site);
                context.group.set(if rest.is_empty() { group } else { CONTINUED });
                context.key.set(key);
                context
            });
            let (matched, next_key) = match context.difference(call) {
                Some((offset, value)) => {
                    (checks.iter().position(|check| check.0 == offset)? + 1, context.next_key(offset, value))
                }
                None if context.group.get() == CONTINUED => (CHECKS, context.next_key(u16::MAX, 0)),
                None => return Some(context),
            };
            (checks, key) = (checks.get(matched..)?, next_key);
        }
    }

    pub fn clear(&self) {
        self.cleared.store(true, SeqCst);
        self.clear_keys();
    }

    fn clear_keys(&self) {
        let length = 1 << (64 - self.shift.get());
        // SAFETY: the table read after the shift is at least that long, and is never unmapped.
        let table = unsafe { core::slice::from_raw_parts(self.table.get() as *const Context, length) };
        table.iter().filter(|context| context.key.get() != 0).for_each(|context| context.key.set(0));
    }
}
