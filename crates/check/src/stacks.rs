//! Giving stacks and mappings a shadow, and taking it away again.

use core::sync::atomic::Ordering::Relaxed;

use heapwarden_runtime::checker;
use heapwarden_sys::syscall;
use heapwarden_translator::asm::{RCX, RSP, general};
use heapwarden_translator::guest::{PAGE, failed};
use heapwarden_translator::iced_x86::Mnemonic;
use heapwarden_translator::{SystemCall, exclusive};

use crate::checker::Checker;
use crate::event::Event;
use crate::frames::{self, LARGEST_FRAME, RED_ZONE};
use crate::layout::in_heap;
use crate::operand::decode;
use crate::shadow::VACANT;

/// How much is claimed of a stack whose extent we do not know, and at most of one that we do.
const USUAL_DEPTH: u64 = 4 << 20;
const MOST_DEPTH: u64 = 256 << 20;
/// Deeper frames mark themselves.
const MARKED_DEPTH: u64 = 16 << 10;

/// Of a System V segment that has just been attached.
fn segment_size(id: u64) -> u64 {
    // SAFETY: zero is valid for the structure, which is all that the call writes.
    unsafe {
        let mut status: libc::shmid_ds = core::mem::zeroed();
        syscall!(SYS_shmctl, id, libc::IPC_STAT, &raw mut status).map_or(PAGE, |_| status.shm_segsz as u64)
    }
}

impl Checker {
    /// For the host only. Returns whether all code must be translated again.
    #[inline(always)]
    pub fn widen_if_crowded(&self) -> bool {
        self.shadow.is_crowded() && self.widen()
    }

    /// A narrow store would leave a wide mark standing, so no thread may go from wide code back to narrow. Hence both
    /// steps under one lock, and in this order: whoever finds the cut wide finds the narrow code obsolete.
    /// For the host only.
    #[cold]
    pub fn widen(&self) -> bool {
        exclusive(|engine| {
            if !self.shadow.is_wide() {
                engine.forget_all();
            }
            self.shadow.widen()
        });
        true
    }

    /// Translated code marks a stack without asking whose the shadow is. For the host only.
    pub fn used_as_stack(&self, sp: u64) {
        self.claim_stack(sp.saturating_sub(USUAL_DEPTH), sp);
    }

    fn claim_stack(&self, start: u64, sp: u64) {
        let length = (sp - start).saturating_add(PAGE);
        // Under the lock, so that a widening either carries the claim over or has come before it.
        let claim = || exclusive(|_| self.shadow.claim(start, length));
        if self.settings.follows_values() && !in_heap(sp) && !claim() {
            self.widen();
            claim();
        }
    }

    pub fn thread_started(&self, sp: u64) {
        let stack = checker::own_stack();
        if !(stack.start..=stack.end).contains(&(sp as usize)) {
            return self.used_as_stack(sp);
        }
        let start = (stack.start as u64).max(sp.saturating_sub(MOST_DEPTH));
        // Up to the end: `main` will have its frame above our own, which is large.
        self.claim_stack(start, stack.end as u64);
        // The first thread has frames already; the others have their thread-local storage above them.
        let has_own_storage = stack.contains(&heapwarden_sys::tls::thread_pointer());
        frames::set_stack(start..if has_own_storage { sp } else { stack.end as u64 });
        if self.settings.follows_values() {
            let depth = MARKED_DEPTH.min(sp - start);
            // Our own frames mark nothing when they end, and `main` will have its locals there.
            self.shadow.fill(sp - depth, depth + self.first_frame.swap(0, Relaxed).saturating_sub(sp), VACANT);
        }
    }

    /// The host's side of [`crate::skipped`], just before the instruction at `pc`.
    pub fn mark_skipped_stack(&self, event: Event, pc: u64, general_registers: &[u64; 16]) {
        let sp = general_registers[RSP as usize];
        let skipped = if event == Event::Unwound {
            // A signal's handler may have thrown from another stack.
            let end = general_registers[RCX as usize];
            (sp - RED_ZONE)..if frames::lie_on_own_stack(sp, end) { end } else { 0 }
        } else {
            let instruction = decode(pc);
            let operand = general(instruction.op1_register()).map_or(0, |it| general_registers[usize::from(it)]);
            // Hand-written code may have stored below the stack pointer first.
            (if instruction.mnemonic() == Mnemonic::Sub { sp.wrapping_sub(operand) } else { operand })..sp - RED_ZONE
        };
        if let Some(length @ 1..) = skipped.end.checked_sub(skipped.start).filter(|&it| it <= LARGEST_FRAME.into()) {
            // The stack may be a heap block, and end sooner.
            let shadow = self.shadow.of(skipped.start, length).filter(|shadow| shadow.is_ordinary());
            shadow.inspect(|shadow| shadow.fill(VACANT));
        }
    }

    /// Memory loses its state just before it is unmapped, when no other thread can have been given it yet, and again
    /// when it is mapped. `result` is none before the call.
    pub fn follow_mappings(&self, call: &SystemCall, result: Option<i64>) {
        let [address, length, new_length, ..] = call.arguments;
        let (start, length) = match (call.number, result.map(|result| (failed(result), result as u64))) {
            (libc::SYS_munmap | libc::SYS_mremap, None) => (address, length),
            (libc::SYS_mmap, Some((false, start))) => (start, length),
            (libc::SYS_mremap, Some((false, start))) => (start, new_length),
            (libc::SYS_shmat, Some((false, start))) => (start, segment_size(call.arguments[0])),
            (libc::SYS_brk, Some((false, end))) => {
                let before = Some(self.program_break.swap(end, Relaxed)).filter(|&before| before != 0).unwrap_or(end);
                return self.shadow.release(before.min(end), before.abs_diff(end));
            }
            _ => return,
        };
        if !in_heap(start) {
            self.shadow.release(start, length.saturating_add(PAGE - 1) / PAGE * PAGE);
        }
    }
}
