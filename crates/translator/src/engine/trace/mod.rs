//! Translating one trace: consecutive instructions, up to a jump or a return.

pub(super) mod branches;
pub(super) mod imports;
mod relocate;
pub(super) mod rseq;

use alloc::boxed::Box;
use alloc::vec::Vec;

use iced_x86::{Code, Decoder, DecoderError, DecoderOptions, FlowControl, Instruction, Mnemonic, Register};

use crate::asm::{Condition, Forward, Mem, RAX, RCX};
use crate::blocks::{Context, Entry};
use crate::cache::Reason;
use crate::engine::Engine;
use crate::liveness::Lookahead;
use crate::marks::State;
use crate::regions::Region;
use crate::tool::{Instrumenter, Step};
use crate::words::Word;

const MAX_INSTRUCTIONS: usize = 96;
/// A trace in another context than zero seldom gets far.
const MAX_INSTRUCTIONS_IN_CONTEXT: usize = 24;
const MAX_VOLATILE_BYTES: usize = 256;

pub(crate) struct Builder<'a> {
    pub engine: &'a mut Engine,
    pub region: Region,
    context: Context,
    instrumenter: Option<Box<dyn Instrumenter>>,
    /// Instructions of this trace that its own jumps lead to.
    labels: Vec<u64>,
    /// Jumps to labels that are still ahead.
    waiting: Vec<(u64, Forward)>,
    /// The call that ends a trace in another context than zero.
    call_without_pad: Option<u64>,
}

/// Translates the code at `pc`, at the end of the cache.
pub(crate) fn translate(engine: &mut Engine, region: Region, pc: u64, context: Context) {
    // SAFETY: regions are readable. Volatile bytes are copied at once, and each run compares them with the copy.
    let mut bytes = unsafe { core::slice::from_raw_parts(pc as *const u8, (region.end - pc) as usize) };
    let mut copy = [0; MAX_VOLATILE_BYTES];
    if region.volatile {
        let length = bytes.len().min(MAX_VOLATILE_BYTES);
        copy[..length].copy_from_slice(&bytes[..length]);
        bytes = &copy[..length];
    }
    let instrumenter = engine.tool.instrumenter(pc, context);
    let context = if instrumenter.is_some() { context } else { 0 };
    let (mut trace, labels) = (core::mem::take(&mut engine.decoded), core::mem::take(&mut engine.labels));
    let mut builder = Builder { context, instrumenter, labels, ..Builder::uninstrumented(engine, region) };
    builder.decode(bytes, pc, &mut trace);
    if region.volatile {
        builder.verify(pc, &bytes[..trace.iter().map(Instruction::len).sum()]);
    }
    builder.emit(&trace, bytes);
    let Builder { call_without_pad: call, mut labels, instrumenter, .. } = builder;
    drop(instrumenter);
    labels.clear();
    engine.labels = labels;
    engine.decoded = trace;
    // Its return must find the ordinary translation's pad first, or all later ones would be mispredicted too.
    call.filter(|_| !region.volatile).and_then(|pc| engine.plain(pc, 0));
}

impl<'a> Builder<'a> {
    pub(crate) fn uninstrumented(engine: &'a mut Engine, region: Region) -> Self {
        Self {
            engine,
            region,
            context: 0,
            instrumenter: None,
            labels: Vec::new(),
            waiting: Vec::new(),
            call_without_pad: None,
        }
    }

    pub(crate) fn is_plain(&self) -> bool {
        self.context == 0 && !self.region.volatile
    }

    fn decode(&mut self, bytes: &[u8], start: u64, trace: &mut Vec<Instruction>) {
        let mut decoder = Decoder::with_ip(64, bytes, start, DecoderOptions::NONE);
        let limit = if self.context == 0 { MAX_INSTRUCTIONS } else { MAX_INSTRUCTIONS_IN_CONTEXT };
        trace.clear();
        while trace.len() < limit {
            // Decoded in place: a copy would have to wait for the decoder's narrow stores.
            let instruction = trace.push_mut(Instruction::default());
            decoder.decode_out(instruction);
            let pc = instruction.ip();
            self.engine.blocks.prefetch(pc + 64);
            let belongs_elsewhere = || {
                decoder.last_error() == DecoderError::NoMoreBytes
                    || self.is_plain() && self.engine.find(pc, 0, Entry::Plain).is_some()
                    || self.engine.tool.replacement(pc).is_some()
            };
            if pc != start && belongs_elsewhere() {
                trace.pop();
                break;
            }
            let goes_on = match instruction.flow_control() {
                FlowControl::Next => instruction.mnemonic() != Mnemonic::Cpuid,
                FlowControl::ConditionalBranch => !self.region.volatile,
                FlowControl::Call | FlowControl::IndirectCall => self.is_plain() && instruction.code() != Code::Syscall,
                _ => false,
            };
            if !goes_on {
                break;
            }
        }
        if self.is_plain() {
            let jumps = trace.iter().filter(|jump| jump.is_jcc_short_or_near() || jump.is_jmp_short_or_near());
            let inside = |target: &u64| trace[1..].binary_search_by_key(target, Instruction::ip).is_ok();
            self.labels.extend(jumps.map(Instruction::near_branch_target).filter(inside));
        }
    }

    /// Leaves the block if the guest's bytes are no longer `bytes`.
    fn verify(&mut self, pc: u64, bytes: &[u8]) {
        let out = &mut self.engine.out;
        let rewritten = out.exit_for(Reason::Rewritten, pc, self.context, 0);
        out.resume_here(rewritten);
        out.store(Word::Spill.operand(), RCX);
        out.store(Word::Target.operand(), RAX);
        out.save_flags();
        out.constant(RCX, pc);
        let size = 1 << bytes.len().clamp(1, 4).ilog2();
        for offset in (0..bytes.len()).step_by(size).map(|offset| offset.min(bytes.len() - size)) {
            let mut value = [0; 4];
            value[..size].copy_from_slice(&bytes[offset..offset + size]);
            out.compare_immediate(size as u32, Mem::at(RCX, offset as i32), u32::from_le_bytes(value));
            out.jump(Some(Condition::NOT_EQUAL), rewritten.address());
        }
        out.restore_flags();
        out.load(RAX, Word::Target.operand());
        out.load(RCX, Word::Spill.operand());
    }

    fn emit(&mut self, trace: &[Instruction], bytes: &[u8]) {
        let lookahead = Lookahead::new(trace, self.region);
        let start = trace[0].ip();
        for (index, instruction) in trace.iter().enumerate() {
            let pc = instruction.ip();
            if index > 0 && self.context != 0 && !self.instrumenter.as_ref().is_some_and(|tool| tool.has_context()) {
                return self.jump(None, pc, 0);
            }
            // A call is translated once only, or returns would be predicted to go to the wrong pad.
            let is_call = instruction.is_call_near() || instruction.is_call_near_indirect();
            if index > 0 && self.is_plain() && (is_call || self.labels.contains(&pc)) {
                self.label(pc);
            }
            self.mark(pc, State::Boundary);
            let step = Step { instruction, lookahead: &lookahead, index };
            if let Some(instrumenter) = &mut self.instrumenter {
                instrumenter.before(&mut self.engine.out, &step);
            }
            if !self.instruction(&step, &bytes[(pc - start) as usize..][..instruction.len()]) {
                return;
            }
        }
        let (next, context) = (trace[trace.len() - 1].next_ip(), self.context_now());
        self.mark(next, State::Boundary);
        self.jump(None, next, context);
    }

    fn label(&mut self, pc: u64) {
        self.engine.remember(pc, 0, Entry::Plain, self.engine.out.here());
        for (_, jump) in self.waiting.extract_if(.., |(target, _)| *target == pc) {
            self.engine.out.bind(jump);
        }
        self.instrumenter.iter_mut().for_each(|instrumenter| instrumenter.join());
    }

    pub(crate) fn link_later(&mut self, condition: Option<Condition>, target: u64, context: Context) {
        if self.labels.contains(&target) {
            self.waiting.push((target, self.engine.out.jump_forward(condition)));
        } else {
            self.engine.out.jump_to_guest(condition, target, context);
        }
    }

    pub(crate) fn mark(&mut self, pc: u64, state: State) {
        self.engine.marks.add(self.engine.out.here(), pc, state);
    }

    fn context_now(&mut self) -> Context {
        self.instrumenter.as_mut().filter(|_| self.context != 0).map_or(0, |instrumenter| instrumenter.context())
    }

    /// Returns whether control can reach what is emitted next.
    fn instruction(&mut self, step: &Step, bytes: &[u8]) -> bool {
        let instruction = step.instruction;
        if instruction.flow_control() == FlowControl::Next {
            self.notice_sequence(instruction);
            self.within_sequence(instruction, |builder| builder.copy(instruction, bytes));
            return true;
        }
        let (context, target) = (self.context_now(), instruction.near_branch_target());
        match instruction.code() {
            code if code.is_jcc_short_or_near() => {
                self.jump(Some(Condition(instruction.condition_code() as u8 - 1)), target, context);
                return true;
            }
            code if code.is_jcx_short() || code.is_loop() || code.is_loopcc() => {
                self.engine.out.bytes(&bytes[..bytes.len() - 1]);
                self.engine.out.bytes(&[5]);
                let not_taken = self.engine.out.jump_forward(None);
                self.jump(None, target, context);
                self.engine.out.bind(not_taken);
                return true;
            }
            Code::Call_rel32_64 | Code::Call_rm64 => {
                let flags_live = step.flags_live();
                if flags_live || !self.import(instruction) {
                    self.call(instruction, context, flags_live);
                }
                if self.context == 0 {
                    self.pad(instruction.next_ip(), step.flags_live_after());
                    self.instrumenter.iter_mut().for_each(|instrumenter| instrumenter.join());
                    return true;
                }
                self.call_without_pad = Some(instruction.ip());
            }
            Code::Jmp_rel32_64 | Code::Jmp_rm64 if !step.flags_live() && self.import(instruction) => {}
            code if code.is_jmp_short_or_near() => self.jump(None, target, context),
            Code::Jmp_rm64 => self.indirect_jump(instruction, context),
            Code::Retnq | Code::Retnq_imm16 => self.ret(instruction, context),
            Code::Syscall => {
                let exit = self.engine.out.exit_for(Reason::Syscall, instruction.ip(), 0, 0);
                self.engine.out.jump(None, exit.address());
                self.engine.out.resume_here(exit);
                self.mark(instruction.next_ip(), State::Boundary);
                self.jump(None, instruction.next_ip(), 0);
            }
            // A transaction may always abort.
            Code::Xbegin_rel32 => {
                self.engine.out.constant(RAX, 0);
                self.jump(None, target, context);
            }
            Code::INVALID => self.engine.out.bytes(&[0x0f, 0x0b]),
            code => {
                if code.is_jmp_far_indirect()
                    || code.is_call_far_indirect()
                    || code.flow_control() == FlowControl::Return
                {
                    self.lose_track_at(instruction, Reason::FarBranch);
                }
                self.copy(instruction, bytes);
                return true;
            }
        }
        false
    }

    /// The tool is told only once the instruction runs: a trace goes on after calls and branches, perhaps into data.
    fn lose_track_at(&mut self, instruction: &Instruction, reason: Reason) {
        let exit = self.engine.out.exit_for(reason, instruction.ip(), 0, 0);
        self.engine.out.jump(None, exit.address());
        self.engine.out.resume_here(exit);
    }

    fn copy(&mut self, instruction: &Instruction, bytes: &[u8]) {
        match instruction.mnemonic() {
            Mnemonic::Nop | Mnemonic::Endbr64 => {}
            Mnemonic::Wrgsbase => self.lose_track_at(instruction, Reason::GsBase),
            _ if matches!(instruction.memory_base(), Register::RIP | Register::EIP) => {
                self.copy_relative(instruction, bytes);
            }
            _ => {
                // A signal cannot wait for every round of a string instruction, which is safe to start again.
                if instruction.is_string_instruction() {
                    self.mark(instruction.ip(), State::Boundary);
                }
                self.engine.out.bytes(bytes);
            }
        }
    }
}
