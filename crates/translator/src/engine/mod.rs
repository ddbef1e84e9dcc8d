//! Finding or making the translation of an address.

mod trace;

use alloc::vec::Vec;
use core::arch::naked_asm;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering};

use iced_x86::Instruction;
pub(crate) use trace::branches::RETURN_SPILL;
use trace::branches::carried_hash;
use trace::imports::UNBOUND;
pub(crate) use trace::imports::bind;
pub(crate) use trace::rseq::RseqArea;
use trace::rseq::Sequence;

use crate::blocks::{Blocks, Context, Entry};
use crate::cache::{Emitter, Exit, Reason, Table};
use crate::marks::{Marks, State};
use crate::native;
use crate::regions::{Region, Regions};
use crate::tables::Tables;
use crate::thread::Threads;
use crate::tool::Tool;

/// Called by the guest, returns into the original code. Signal handlers still expect the guest, so this is for tests.
#[unsafe(naked)]
pub extern "C" fn leave() {
    naked_asm!("ret")
}

pub struct Engine {
    pub out: Emitter,
    tool: &'static dyn Tool,
    rseq: RseqArea,
    pub(crate) blocks: Blocks,
    pub(crate) marks: Marks,
    pub(crate) regions: Regions,
    pub(crate) threads: Threads,
    pub(crate) tables: Tables,
    /// The guards of calls that go straight into another mapping.
    pub(crate) bindings: Vec<u64>,
    pub(crate) sequences: Vec<Sequence>,
    /// Code before this address has been dropped as a whole.
    pub(crate) obsolete_below: &'static AtomicU64,
    /// Buffers for the trace being translated.
    pub(crate) decoded: Vec<Instruction>,
    pub(crate) labels: Vec<u64>,
}

impl Engine {
    /// # Safety
    /// As for [`Tables::new`].
    pub(crate) unsafe fn new(tool: &'static dyn Tool, mut out: Emitter, regions: Regions, rseq: RseqArea) -> Self {
        // SAFETY: passed on to the caller.
        let mut tables = unsafe { Tables::new(&mut out) };
        tables.clear();
        let (marks, threads, bindings, sequences, decoded, labels) = Default::default();
        let obsolete_below = out.literal(0);
        let obsolete_below = out.literal_at(obsolete_below);
        Self {
            obsolete_below,
            out,
            tool,
            rseq,
            blocks: Blocks::new(),
            marks,
            regions,
            threads,
            tables,
            bindings,
            sequences,
            decoded,
            labels,
        }
    }

    pub(crate) fn find(&self, pc: u64, context: Context, entry: Entry) -> Option<u64> {
        self.blocks.get(pc, context, entry).map(|offset| self.out.start + u64::from(offset))
    }

    pub(crate) fn remember(&mut self, pc: u64, context: Context, entry: Entry, code: u64) {
        self.blocks.insert(pc, context, entry, (code - self.out.start) as u32);
    }

    /// The guest's instruction at `pc`, unless it can change without a system call.
    pub fn decode(&self, pc: u64) -> Option<Instruction> {
        self.regions.holding(pc)?.decode(pc)
    }

    /// Where the code for `pc` comes from; none if it is not executable.
    fn source(&mut self, pc: u64) -> Option<(u64, Region)> {
        let pc = self.tool.replacement(pc).unwrap_or(pc);
        self.regions.claim(pc).filter(|_| pc != leave as *const () as u64).map(|region| (pc, region))
    }

    fn translate(&mut self, pc: u64, context: Context, (source, region): (u64, Region)) -> u64 {
        if region.volatile {
            self.out.align(8);
        }
        self.out.prepare();
        let code = self.out.here();
        self.remember(pc, context, Entry::Plain, code);
        if context == 0 && self.tool.runs_natively(source) {
            self.marks.add(code, source, State::Boundary);
            native::generate_entry(&mut self.out, source);
        } else {
            trace::translate(self, region, source, context);
        }
        code
    }

    /// The translation of `pc`; none if that is not executable.
    pub fn plain(&mut self, pc: u64, context: Context) -> Option<u64> {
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

    /// The range holds no code now, or new code that is `volatile` or not.
    pub(crate) fn replace_mapping(&mut self, range: Range<u64>, volatile: Option<bool>) {
        if let Some((start, end)) = self.regions.remove(range.start, range.end) {
            self.forget(start, end);
        }
        if let Some(volatile) = volatile.filter(|_| !range.is_empty()) {
            self.regions.add(range.start, range.end, volatile);
        }
    }

    /// Drops every translation. A thread that is waiting in a system call does not go back to its own.
    pub fn forget_all(&mut self) {
        self.forget(0, u64::MAX);
        self.obsolete_below.store(self.out.here(), Ordering::Relaxed);
    }

    /// Drops the translations of a range. A thread leaves them at its next return or indirect branch.
    pub fn forget(&mut self, start: u64, end: u64) {
        self.blocks.remove(start, end);
        self.sequences.retain(|sequence| !(start..end).contains(&sequence.start));
        self.bindings.drain(..).for_each(|guard| self.out.literal_at(guard).store(UNBOUND, Ordering::Release));
        self.tables.clear();
    }
}
