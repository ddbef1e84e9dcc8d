//! Answers `heapwarden leaks`. The process stops only for as long as it takes to copy it, and the copy is scanned.

use core::sync::atomic::Ordering::Release;

use heapwarden_heap::U32;
use heapwarden_protocol::{Amount, Message, REAP_VALUE, Request, Role, SNAPSHOT_SIGNAL, SNAPSHOT_VALUE, ScanOutcome};
use heapwarden_sys::{lock, process, seccomp, signal, syscall, time};

use super::reserved::Reserved;
use super::world::{self, Stopped};
use super::{HANDLED, handler, resume, stack, uncopied};
use crate::aging::{self, compaction};
use crate::scan::{self, Caller, Depth, KernelHeld};
use crate::{checker, fork, link};

static SIGNAL: Reserved = Reserved::new(SNAPSHOT_SIGNAL);
/// The copy is a child that sends no SIGCHLD. An orphan would be left to a subreaper or a container's first process.
static COPY: U32 = U32::new(0);

handler!(fn on_signal => answer);

pub fn listen() {
    SIGNAL.install(on_signal);
}

extern "C" fn answer(_: i32, request: &Request, context: &mut libc::ucontext_t) -> usize {
    if request.asks_for(REAP_VALUE) {
        reap_copy(libc::WNOHANG);
        resume::resume(request, context);
        return HANDLED;
    }
    if !request.asks_for(SNAPSHOT_VALUE) && !request.asks_for(lock::DEFERRED_VALUE) {
        return SIGNAL.pass_on(context);
    }
    if lock::any_held() {
        lock::defer(SNAPSHOT_SIGNAL);
    } else if link::is_open() && link::is_own_process() {
        // Another thread may be stopping all the rest, and hold the work stack until this one has stopped.
        signal::change_mask(libc::SIG_UNBLOCK, signal::bit(world::STOP_SIGNAL));
        stack::on_work_stack(&mut || {
            if let Err(outcome) = take(context) {
                link::send(&Message::ScanEnded { outcome, live: Amount { blocks: 0, bytes: 0 } });
            }
        });
    }
    resume::resume(request, context);
    HANDLED
}

fn take(context: &libc::ucontext_t) -> Result<(), ScanOutcome> {
    let began = time::wall_micros();
    end_copy();
    let may_reap = seccomp::allows(libc::SYS_wait4, &[0, 0, (libc::__WALL | libc::WNOHANG) as usize, 0, 0, 0]);
    may_reap.then_some(()).ok_or(ScanOutcome::Sandboxed)?;
    aging::on_request();
    let stopped = world::stop(scan::STOP_PATIENCE_MILLIS);
    stopped.0?;
    let held = KernelHeld::list().ok_or(ScanOutcome::OutOfMemory)?;
    compaction::copy_aside();
    let (of, mut forked) = (link::pid(), Ok(0));
    // SAFETY: the copy uses nothing of libc's, and never returns.
    uncopied::copying_everything(|| forked = unsafe { process::fork_unseen() });
    if forked == Ok(0) {
        scan_copy(&stopped, context, held, Role::Snapshot { of, pause_micros: time::wall_micros() - began });
    }
    compaction::drop_copy();
    set_copy(forked.map_err(|_| ScanOutcome::CannotFork)? as u32);
    Ok(())
}

fn set_copy(pid: u32) {
    COPY.set(pid);
    link::slot().inspect(|slot| slot.copy.store(pid, Release));
}

fn reap_copy(flags: i32) {
    let copy = COPY.get();
    // SAFETY: no status is asked for.
    if copy != 0 && unsafe { syscall!(SYS_wait4, copy, 0, libc::__WALL | flags, 0) } != Ok(0) {
        set_copy(0);
        link::ring_doorbell();
    }
}

/// Before the process ends or execs, which would hand the copy to one that never started it.
pub fn end_copy() {
    reap_copy(libc::WNOHANG);
    // SAFETY: the copy has not been reaped, so the pid is still its own.
    if COPY.get() != 0 && unsafe { syscall!(SYS_kill, COPY.get(), libc::SIGKILL) }.is_ok() {
        reap_copy(0);
    }
}

/// In a child, whose parent's copy is not its own.
pub fn forget_copy() {
    COPY.set(0);
}

fn scan_copy(stopped: &Stopped, context: &libc::ucontext_t, held: KernelHeld, role: Role) -> ! {
    // SAFETY: the copy runs none of the program's code, and must not keep its pipes and sockets open.
    unsafe {
        process::close_all();
        let _ = syscall!(SYS_prctl, libc::PR_SET_NAME, c"heapwarden-scan".as_ptr());
    }
    compaction::make_private();
    fork::become_copy(role);
    checker::hooks().inspect(|hooks| (hooks.before_scan)(false));
    scan::run(stopped, Caller::Signal(context), Depth::Leaks, Some(held));
    link::finish();
    process::exit(0)
}
