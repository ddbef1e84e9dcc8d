//! The host's side of an exit from translated code.

use crate::asm::{RAX, RCX, RSP};
use crate::blocks::Context;
use crate::cache::{Exit, Reason, Table};
use crate::engine::{self, RETURN_SPILL};
use crate::process::{exclusive, locate, shared, stray};
use crate::syscalls;
use crate::thread::Thread;
use crate::tool::Next;
use crate::words::Word;

pub(crate) extern "C" fn handle_exit(thread: &mut Thread) {
    // SAFETY: the exit has just stored its own offset.
    let exit = unsafe { &*((shared().cache + Word::Exit.get()) as *const Exit) };
    thread.pc = exit.pc;
    // A tool's exits are the only ones that come again and again.
    Word::Resume.set(if exit.reason == Reason::Tool { ask_tool(thread, exit) } else { handle_any(thread, exit) });
}

#[inline(always)]
fn ask_tool(thread: &mut Thread, exit: &'static Exit) -> u64 {
    match shared().tool.on_exit(thread, exit) {
        Next::Resume => exit.resume_address(),
        Next::Retry(context) => locate(thread, exit.pc, context),
        Next::At(code) => code,
    }
}

#[inline(never)]
fn handle_any(thread: &mut Thread, exit: &'static Exit) -> u64 {
    match exit.reason {
        Reason::Jump | Reason::Call => {
            thread.registers.general[RSP as usize] += if exit.reason == Reason::Call { 8 } else { 0 };
            exclusive(|engine| engine.link(exit)).unwrap_or_else(|| stray(thread, exit.pc))
        }
        Reason::Miss(Table::Return) => missed_return(thread),
        Reason::Miss(table) => missed_branch(thread, table),
        Reason::Rewritten => {
            undo_verification(thread);
            exclusive(|engine| engine.retranslate(exit)).unwrap_or_else(|| stray(thread, exit.pc))
        }
        Reason::Import => exclusive(|engine| engine::bind(engine, exit, thread.registers.general[11])),
        Reason::Syscall => syscalls::perform(thread, exit),
        Reason::FarBranch => lose_track(exit, "a far jump, call or return"),
        Reason::GsBase => lose_track(exit, "a write to the gs base, which is ignored"),
        Reason::Tool => ask_tool(thread, exit),
    }
}

/// Tells the tool the first time that the exit is taken.
fn lose_track(exit: &Exit, why: &'static str) -> u64 {
    shared().tool.lost_track(why);
    exclusive(|engine| engine.out.divert(exit, exit.resume_address()));
    exit.resume_address()
}

fn missed_return(thread: &mut Thread) -> u64 {
    let general = &mut thread.registers.general;
    let top = general[RSP as usize] as *const u64;
    // SAFETY: the return sequence has just read the one and written the other.
    let (pc, rcx) = unsafe { (top.read_unaligned(), top.byte_offset(RETURN_SPILL as isize).read_unaligned()) };
    exclusive(|engine| engine.add_return(pc)).unwrap_or_else(|| {
        thread.registers.general[RCX as usize] = rcx;
        thread.registers.general[RSP as usize] += 8;
        stray(thread, pc)
    })
}

fn missed_branch(thread: &mut Thread, table: Table) -> u64 {
    let key = Word::Target.get();
    let (pc, context) = if table == Table::Carried { (key << 16 >> 16, (key >> 48) as Context) } else { (key, 0) };
    thread.registers.general[RCX as usize] = Word::Spill.get();
    thread.registers.general[RSP as usize] += if table == Table::Call { 8 } else { 0 };
    exclusive(|engine| engine.add_target(table, pc, context)).unwrap_or_else(|| stray(thread, pc))
}

/// A volatile block's check keeps the flags in `ax`, and two registers in thread-local words.
fn undo_verification(thread: &mut Thread) {
    const IN_AH: u64 = 0xd5;
    const OVERFLOW: u64 = 0x800;
    let registers = &mut thread.registers;
    let ax = registers.general[RAX as usize];
    registers.flags = registers.flags & !(IN_AH | OVERFLOW) | ax >> 8 & IN_AH | (ax & 1) << 11;
    registers.general[RAX as usize] = Word::Target.get();
    registers.general[RCX as usize] = Word::Spill.get();
}
