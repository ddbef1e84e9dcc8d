//! Walks a stack, with each instruction's unwind rule worked out only once.

use heapwarden_arch::{self as arch, context};
use heapwarden_host::{Found, Host};
use heapwarden_protocol::{Frame, MAX_FRAMES, Options};
use heapwarden_sys::area::Window;
use heapwarden_sys::cell::StartValue;
use heapwarden_sys::memory::is_readable;
use heapwarden_unwind::{self as unwind, Image, Registers, Rule};

use crate::frames::Frames;
use crate::memory::Memory;
use crate::modules::Modules;
use crate::python::Python;
use crate::rules::Rules;

pub struct Walker {
    options: &'static StartValue<Options>,
    host: &'static Host,
    modules: &'static Modules,
    rules: Rules,
    pub python: Python,
}

impl Walker {
    pub const fn new(options: &'static StartValue<Options>, host: &'static Host, modules: &'static Modules) -> Self {
        Self { options, host, modules, rules: Rules::new(), python: Python::new(host, modules) }
    }

    pub fn start(&self, window: &mut Window) {
        assert!(self.rules.start(window).is_some(), "no memory for unwind rules");
    }

    pub fn forget_rules(&self) {
        self.rules.clear();
    }

    #[inline(always)]
    fn rule_and_module(&self, pc: usize) -> u64 {
        self.rules.get(pc).unwrap_or_else(|| self.learn(pc))
    }

    #[inline(never)]
    fn learn(&self, pc: usize) -> u64 {
        // Generated code is not remembered: a library may be loaded there later.
        let Some(found) = self.host.find(pc).filter(|_| self.rules.is_started()) else { return Rule::END.0 };
        let rule = if pc + 1 == context::restorer() { Rule::SIGNAL } else { rule_in(&found, pc) };
        let word = rule.0 | u64::from(self.modules.id_of(&found)) << Rule::BITS;
        self.rules.insert(pc, word);
        word
    }

    /// Works a rule out afresh, which takes no lock.
    pub fn rule_at(&self, pc: usize) -> Option<Rule> {
        Some(rule_in(&self.host.find(pc)?, pc))
    }

    /// The frame at `registers.pc`, and how to leave it.
    #[inline(always)]
    pub fn frame_and_rule(&self, registers: &Registers) -> (Frame, Rule) {
        let known = self.rule_and_module(registers.pc);
        (Frame::new((known >> Rule::BITS) as u16, registers.pc as u64), Rule(known))
    }

    /// Adds frames from `registers` outward, without ours, up to the number that the user asked for.
    #[inline(always)]
    pub fn walk(&self, frames: &mut Frames, registers: Registers, memory: &mut impl unwind::Stack) {
        self.walk_to(self.options.frames, frames, registers, memory);
    }

    /// As [`Self::walk`], up to `wanted` frames.
    #[inline(always)]
    pub fn walk_to(&self, wanted: usize, frames: &mut Frames, registers: Registers, memory: &mut impl unwind::Stack) {
        self.walk_by::<false>(wanted, frames, registers, memory);
    }

    /// As [`Self::walk_to`], and on by frame pointers through code without unwind tables, as a JIT's is. That is slower and
    /// less sure, so it is for the stacks of what grows.
    pub fn walk_far(&self, wanted: usize, frames: &mut Frames, registers: Registers, memory: &mut impl unwind::Stack) {
        self.walk_by::<true>(wanted, frames, registers, memory);
    }

    #[inline(always)]
    fn walk_by<const FRAME_POINTERS: bool>(
        &self,
        wanted: usize,
        frames: &mut Frames,
        mut registers: Registers,
        memory: &mut impl unwind::Stack,
    ) {
        let own = self.modules.own_range();
        for _ in 0..2 * MAX_FRAMES {
            let (frame, rule) = self.frame_and_rule(&registers);
            if !own.contains(&registers.pc) {
                frames.push(frame.0);
            }
            if frames.as_stack().len() >= wanted {
                return;
            }
            let caller = match Rule(rule.0 & ((1 << Rule::BITS) - 1)) {
                Rule::END if FRAME_POINTERS => self.by_frame_pointers(registers, memory),
                _ => rule.step(registers, memory),
            };
            let Some(caller) = caller else { return };
            registers = caller;
        }
    }

    /// The nearest caller in a loaded object. Generated code in between has no name and moves, so it is left out. The
    /// register may hold anything, so the chain counts only if it is tight and ends just after a call.
    fn by_frame_pointers(&self, mut registers: Registers, memory: &mut impl unwind::Stack) -> Option<Registers> {
        const LARGEST_FRAME: usize = 32 << 10;
        for _ in 0..2 * MAX_FRAMES {
            let caller = Rule::FRAME_POINTER.step(registers, memory)?;
            (caller.sp - registers.sp <= LARGEST_FRAME).then_some(())?;
            if let Some(found) = self.host.find(caller.pc) {
                let last_bytes =
                    Some(caller.pc - 7).filter(|&start| found.is_code(start) && found.is_code(caller.pc))?;
                // SAFETY: both ends of the eight bytes lie in the object's code.
                return arch::code::ends_in_call(unsafe { (last_bytes as *const [u8; 8]).read() }).then_some(caller);
            }
            registers = caller;
        }
        None
    }

    pub fn frames(&self, registers: Registers) -> Frames {
        let mut frames = Frames::NONE;
        self.walk(&mut frames, registers, &mut { Memory::UNTRUSTED });
        frames
    }

    /// From an instruction that may be in generated code, or nowhere after a call through a bad pointer. Such code has
    /// no unwind rules, but a return address on top of the stack is good evidence of its caller.
    pub fn frames_from_any_instruction(&self, mut registers: Registers, memory: &mut impl unwind::Stack) -> Frames {
        let mut frames = Frames::NONE;
        if self.host.find(registers.pc).is_none()
            && self.options.frames > 1
            && let Some(caller) =
                Rule::JUST_CALLED.step(registers, memory).filter(|caller| self.follows_call(caller.pc))
        {
            frames.push(Frame::new(0, registers.pc as u64).0);
            registers = caller;
        }
        self.walk(&mut frames, registers, memory);
        frames
    }

    /// Whether the instruction that ends at `last_byte` looks like a `call` in a loaded object.
    fn follows_call(&self, last_byte: usize) -> bool {
        if self.host.find(last_byte).is_none() || !is_readable(last_byte - 7) || !is_readable(last_byte) {
            return false;
        }
        // SAFETY: both ends of the eight bytes were just found readable.
        let code = unsafe { ((last_byte - 7) as *const [u8; 8]).read() };
        arch::code::ends_in_call(code)
    }
}

fn rule_in(found: &Found, pc: usize) -> Rule {
    // SAFETY: the range is a loaded object's, and only its unwind tables, which are mapped, are read.
    let bytes = unsafe { core::slice::from_raw_parts(found.start as *const u8, found.end - found.start) };
    Image { bytes, address: found.start, eh_frame_hdr: found.eh_frame_hdr() }.rule(pc)
}
