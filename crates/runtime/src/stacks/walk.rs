//! Walks a stack, with each instruction's unwind rule worked out only once.

use core::mem::MaybeUninit;
use core::ops::Range;

use heapwarden_heap::U64;
use heapwarden_protocol::{Frame, MAX_FRAMES, Stack};
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::{Errno, PAGE, signal, syscall};
use heapwarden_unwind::{self as unwind, Image, Registers, Rule, Use};

use super::modules;
use crate::{boot, elf};

const RULE_SETS: usize = 1 << 12;
const WAYS: usize = 4;

/// A rule and its module's id, and the same XORed with the instruction's address. An entry that two threads wrote at
/// once matches no address, so no lock is needed.
struct Known {
    rule: U64,
    check: U64,
}

// SAFETY: an entry is made of integers.
static RULES: Area<[Known; WAYS]> = unsafe { Area::new() };

pub fn start(window: &mut Window) {
    RULES.place(window, RULE_SETS);
    assert!(RULES.grow(RULE_SETS).is_some(), "no memory for unwind rules");
}

pub fn forget_rules() {
    RULES.as_slice().as_flattened().iter().filter(|known| known.check.get() != 0).for_each(|known| known.check.set(0));
}

#[inline(always)]
fn rule_and_module(pc: usize) -> u64 {
    // Nearby code shares pages of the table, so a small program touches few of them.
    let index = (pc >> 5 ^ pc >> 17 ^ pc >> 29) % RULE_SETS;
    // SAFETY: `start` mapped every set.
    let set = unsafe { &*RULES.as_ptr().add(index) };
    for known in set {
        let rule = known.rule.get();
        if rule ^ known.check.get() == pc as u64 {
            return rule;
        }
    }
    learn(pc, set)
}

#[inline(never)]
fn learn(pc: usize, set: &[Known; WAYS]) -> u64 {
    // Generated code is not remembered: a library may be loaded there later.
    let Some(found) = elf::find(pc) else { return Rule::END.0 };
    let rule = if pc + 1 == signal::restorer() { Rule::SIGNAL } else { rule_in(&found, pc) };
    let word = rule.0 | u64::from(modules::id_of(&found)) << Rule::BITS;
    let known = set.iter().find(|known| known.check.get() == 0).unwrap_or(&set[pc % WAYS]);
    known.rule.set(word);
    known.check.set(word ^ pc as u64);
    word
}

fn rule_in(found: &elf::Found, pc: usize) -> Rule {
    // SAFETY: the range is a loaded object's, and only its unwind tables, which are mapped, are read.
    let bytes = unsafe { core::slice::from_raw_parts(found.start as *const u8, found.end - found.start) };
    Image { bytes, address: found.start, eh_frame_hdr: found.eh_frame_hdr() }.rule(pc)
}

/// Works a rule out afresh, which takes no lock.
pub fn rule_at(pc: usize) -> Option<Rule> {
    Some(rule_in(&elf::find(pc)?, pc))
}

/// Asks the kernel, which reads a new signal mask before it rejects what to do with it.
pub fn is_readable(address: usize) -> bool {
    // SAFETY: with an invalid first argument the call changes nothing.
    address != 0 && unsafe { syscall!(SYS_rt_sigprocmask, usize::MAX, address & !7, 0, 8) } == Err(Errno(libc::EINVAL))
}

/// The process's memory. Outside `trusted`, each page is tested before it is read: the last frame of a coroutine, or
/// a smashed one, can point anywhere.
pub struct Memory {
    trusted: Range<usize>,
    tested_page: usize,
}

impl Memory {
    pub const UNTRUSTED: Self = Self { trusted: 0..0, tested_page: 0 };

    /// For a walk from `sp` by the thread whose stack is `stack`.
    pub fn of_thread(stack: &Range<usize>, sp: usize) -> Self {
        Self {
            trusted: sp..if stack.contains(&sp) { stack.end } else { (sp + 1).next_multiple_of(PAGE) },
            tested_page: 0,
        }
    }
}

impl unwind::Stack for Memory {
    #[inline(always)]
    fn read(&mut self, address: usize, _: Use) -> Option<usize> {
        if !address.is_multiple_of(8) {
            return None;
        }
        if !self.trusted.contains(&address) && self.tested_page != address | (PAGE - 1) {
            is_readable(address).then_some(())?;
            self.tested_page = address | (PAGE - 1);
        }
        // SAFETY: the word is on this thread's stack, or on a page just found readable.
        Some(unsafe { (address as *const usize).read_volatile() })
    }
}

/// The frame at `registers.pc`, and how to leave it.
#[inline(always)]
pub fn frame_and_rule(registers: &Registers) -> (Frame, Rule) {
    let known = rule_and_module(registers.pc);
    (Frame::new((known >> Rule::BITS) as u16, registers.pc as u64), Rule(known))
}

pub struct Frames {
    frames: [MaybeUninit<u64>; MAX_FRAMES],
    length: usize,
}

impl Frames {
    pub const NONE: Self = Self { frames: [MaybeUninit::uninit(); MAX_FRAMES], length: 0 };

    #[inline(always)]
    pub fn push(&mut self, frame: u64) {
        self.frames[self.length].write(frame);
        self.length += 1;
    }

    #[inline(always)]
    pub fn as_stack(&self) -> Stack<'_> {
        // SAFETY: `push` initialised that many.
        unsafe { core::slice::from_raw_parts(self.frames.as_ptr().cast(), self.length) }
    }

    /// Adds frames from `registers` outward, without ours, up to the number that the user asked for.
    #[inline(always)]
    pub fn walk(&mut self, mut registers: Registers, memory: &mut impl unwind::Stack) {
        let (own, wanted) = (modules::own_range(), boot::options().frames);
        for _ in 0..2 * MAX_FRAMES {
            let (frame, rule) = frame_and_rule(&registers);
            if !own.contains(&registers.pc) {
                self.push(frame.0);
            }
            let Some(caller) = (self.length < wanted).then(|| rule.step(registers, memory)).flatten() else { return };
            registers = caller;
        }
    }

    pub fn from(registers: Registers) -> Self {
        let mut frames = Self::NONE;
        frames.walk(registers, &mut { Memory::UNTRUSTED });
        frames
    }

    /// From an instruction that may be in generated code, or nowhere after a call through a bad pointer. Such code has
    /// no unwind rules, but a return address on top of the stack is good evidence of its caller.
    pub fn from_any_instruction(mut registers: Registers, memory: &mut impl unwind::Stack) -> Self {
        let mut frames = Self::NONE;
        if elf::find(registers.pc).is_none()
            && boot::options().frames > 1
            && let Some(caller) = Rule::JUST_CALLED.step(registers, memory).filter(|caller| follows_call(caller.pc))
        {
            frames.push(Frame::new(0, registers.pc as u64).0);
            registers = caller;
        }
        frames.walk(registers, memory);
        frames
    }
}

/// Whether the instruction that ends at `last_byte` looks like a `call` in a loaded object.
fn follows_call(last_byte: usize) -> bool {
    if elf::find(last_byte).is_none() || !is_readable(last_byte - 7) || !is_readable(last_byte) {
        return false;
    }
    // SAFETY: both ends of the eight bytes were just found readable.
    let code = unsafe { ((last_byte - 7) as *const [u8; 8]).read() };
    code[3] == 0xe8 || code.windows(2).any(|pair| pair[0] == 0xff && pair[1] >> 3 & 7 == 2)
}
