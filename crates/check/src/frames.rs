//! Which function's frame holds an address on the stack.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use heapwarden_runtime::checker;

use crate::blame::Blame;
use crate::words::Word;

/// The bytes below the stack pointer that a function may use.
pub const RED_ZONE: u64 = 128;
/// How far below that an address is looked at more closely. Threads' stacks are further apart.
pub const RETURNED_REACH: u64 = 1 << 20;
/// A longer step of the stack pointer is taken to lead to another stack.
pub const LARGEST_FRAME: u32 = 16 << 20;
const MOST_FRAMES: usize = 200;
/// The first frame of a thread is this near to where its stack pointer started.
const OUTERMOST_REACH: u64 = 64;

/// Remembers recent answers: a check of the other three words, the frame's two ends, and its instruction.
pub struct Frames([[AtomicU64; 4]; 512]);

impl Frames {
    pub const fn new() -> Self {
        Self([const { [const { AtomicU64::new(0) }; 4] }; 512])
    }

    /// An instruction of the function that has `address` among its locals.
    pub fn owner(&self, address: u64, blame: &Blame) -> Option<u64> {
        if address.wrapping_sub(blame.sp - RED_ZONE) > 1 << 28 {
            return None;
        }
        let key = (blame.pc ^ blame.sp.rotate_left(29)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let entry = &self.0[(key >> 55) as usize];
        let [check, low, high, pc] = entry.each_ref().map(|word| word.load(Relaxed));
        // SAFETY: the frame was on this stack, above this same stack pointer, and starts with a return address.
        let is_still_there = || pc == blame.pc || unsafe { (low as *const u64).read_unaligned() } == pc + 1;
        if check == key ^ low ^ high.rotate_left(17) ^ pc && (low..high).contains(&address) && is_still_there() {
            return Some(pc);
        }
        let (Range { start: low, end: high }, pc) =
            frames(&blame.origin()).find(|(frame, _)| frame.contains(&address))?;
        let words = [key ^ low ^ high.rotate_left(17) ^ pc, low, high, pc];
        entry.iter().zip(words).for_each(|(word, value)| word.store(value, Relaxed));
        Some(pc)
    }
}

/// Each frame, from the return address that it pushed up to its own, with its instruction.
fn frames(at: &checker::Origin) -> impl Iterator<Item = (Range<u64>, u64)> {
    let (mut low, mut pc) = (at.sp as u64 - RED_ZONE, at.ip as u64);
    checker::callers(at).take(MOST_FRAMES).map(move |(caller, sp)| {
        let high = sp as u64 - 8;
        let frame = core::mem::replace(&mut low, high)..high;
        (frame, core::mem::replace(&mut pc, caller as u64))
    })
}

/// Notes the calling thread's own stack.
pub fn set_stack(stack: Range<u64>) {
    Word::StackStart.set(!stack.start);
    Word::StackEnd.set(!stack.end);
}

pub fn lie_on_own_stack(first: u64, second: u64) -> bool {
    [first, second].iter().all(|address| (!Word::StackStart.get()..!Word::StackEnd.get()).contains(address))
}

/// Whether `address` is in a frame that has returned. A coroutine or a signal handler may run on an array among the
/// locals of a live frame, with more live frames below it, so the calls must lead straight up to the thread's start.
#[inline(always)]
pub fn has_returned(address: u64, blame: &Blame) -> bool {
    may_have_returned(address, blame) && is_on_own_stack(address, blame)
}

#[inline(always)]
pub fn may_have_returned(address: u64, blame: &Blame) -> bool {
    is_just_below(address, blame.sp)
}

#[inline(always)]
pub fn is_just_below(address: u64, sp: u64) -> bool {
    (sp - RED_ZONE - 1).wrapping_sub(address) < RETURNED_REACH
}

#[cold]
fn is_on_own_stack(address: u64, blame: &Blame) -> bool {
    let (start, end) = (!Word::StackStart.get(), !Word::StackEnd.get());
    let outermost = || {
        let at = blame.origin();
        let mut callers = checker::callers(&at).map(|(_, sp)| sp as u64).take(50 * MOST_FRAMES);
        callers.try_fold(blame.sp, |last, sp| (sp > last).then_some(sp))
    };
    (start..end).contains(&address) && blame.sp < end && outermost().is_some_and(|sp| sp + OUTERMOST_REACH >= end)
}
