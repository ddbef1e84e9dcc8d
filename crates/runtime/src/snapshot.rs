//! Answers `heapwarden leaks`. The process stops only for as long as it takes to copy it, and the copy is scanned.

use core::sync::atomic::Ordering::Relaxed;

use heapwarden_arch::handler;
use heapwarden_detectors::scan::{Caller, KernelHeld};
use heapwarden_host::STOP_SIGNAL;
use heapwarden_protocol::{
    Amount, DETACH_VALUE, Interruption, Message, REAP_VALUE, Role, SNAPSHOT_SIGNAL, SNAPSHOT_VALUE, ScanOutcome,
};
use heapwarden_sys::lock::{self, Hold};
use heapwarden_sys::{process, seccomp, signal, syscall, time};
use heapwarden_threads::{HANDLED, Reserved, Stopped, World};

use crate::parts::{AGING, ALIASES, GUARDING, HEAP, LINK, RESUMER, SIGNAL_STACKS, UNCOPIED, WORLD, locks_come_free};
use crate::requested_scan::Request;
use crate::rivals::RIVALS;
use crate::scanning::{self, Depth};
use crate::{copy, hooks, upkeep};

static SIGNAL: Reserved = Reserved::new(SNAPSHOT_SIGNAL);

handler!(fn on_signal => answer);

pub fn listen() {
    // SAFETY: the handler is made for this signal.
    unsafe { SIGNAL.install(on_signal) };
}

/// To be called after the program has changed an action.
pub fn follow(number: i32) {
    SIGNAL.follow(number);
}

extern "C" fn answer(_: i32, sent: &Interruption, context: &mut libc::ucontext_t) -> usize {
    if sent.asks_for(REAP_VALUE) || sent.asks_for(DETACH_VALUE) {
        copy::reap(libc::WNOHANG);
        if sent.asks_for(DETACH_VALUE) {
            detach();
        }
        // SAFETY: the kernel called the handler, which holds nothing.
        unsafe { RESUMER.resume(sent, context) };
        return HANDLED;
    }
    if let Some(request) = Request::of(sent) {
        request.serve(context);
        return HANDLED;
    }
    if !sent.asks_for(SNAPSHOT_VALUE) && !sent.asks_for(lock::DEFERRED_VALUE) {
        return SIGNAL.pass_on(context);
    }
    if lock::any_held() {
        lock::defer(SNAPSHOT_SIGNAL);
    } else if LINK.is_open() && LINK.is_own_process() {
        // Another thread may be stopping all the rest, and hold the work stack until this one has stopped.
        signal::change_mask(libc::SIG_UNBLOCK, signal::bit(STOP_SIGNAL));
        let mut taken = Err(ScanOutcome::Busy);
        if locks_come_free(World::LOCK_PATIENCE_MILLIS) {
            SIGNAL_STACKS.on_work_stack(&mut || taken = take(context));
        }
        if let Err(outcome) = taken
            && LINK.writer.comes_free(World::LOCK_PATIENCE_MILLIS)
        {
            LINK.send(&Message::ScanEnded { outcome, live: Amount::NONE });
        }
    }
    // SAFETY: the kernel called the handler, which holds nothing.
    unsafe { RESUMER.resume(sent, context) };
    HANDLED
}

/// The detours stay, since blocks of ours may be freed at any time to come.
fn detach() {
    if !heapwarden_host::late::is_late() {
        return;
    }
    RIVALS.gate.open.store(false, core::sync::atomic::Ordering::SeqCst);
    signal::change_mask(libc::SIG_UNBLOCK, if lock::any_held() { 0 } else { signal::bit(STOP_SIGNAL) });
    if !lock::any_held() && locks_come_free(World::LOCK_PATIENCE_MILLIS) {
        SIGNAL_STACKS.on_work_stack(&mut || {
            copy::end();
            GUARDING.collect_watchpoints();
            LINK.detach();
            // No allocation will come by to do it later.
            HEAP.trim();
        });
    }
}

fn take(context: &libc::ucontext_t) -> Result<(), ScanOutcome> {
    let began = time::wall_micros();
    copy::end();
    let may_reap = seccomp::allows(libc::SYS_wait4, &[0, 0, (libc::__WALL | libc::WNOHANG) as usize, 0, 0, 0]);
    may_reap.then_some(()).ok_or(ScanOutcome::Sandboxed)?;
    let asked_stale_after = LINK.slot().map(|slot| &slot.totals.stale_after_millis);
    let stale_after = asked_stale_after.map_or(0, |millis| millis.load(Relaxed));
    upkeep::before_snapshot(stale_after > 0).then_some(()).ok_or(ScanOutcome::Busy)?;
    let stopped = WORLD.stop(scanning::STOP_PATIENCE_MILLIS);
    // It is for this snapshot only, and the copy has no slot to read it from.
    asked_stale_after.filter(|_| stopped.outcome != Err(ScanOutcome::Busy)).inspect(|millis| millis.store(0, Relaxed));
    stopped.outcome?;
    let held = KernelHeld::list().ok_or(ScanOutcome::OutOfMemory)?;
    ALIASES.copy_aside();
    let (of, mut forked) = (LINK.pid(), Ok(0));
    // SAFETY: the copy uses nothing of libc's, and never returns.
    UNCOPIED.copying_everything(|| forked = unsafe { process::fork_unseen() });
    if forked == Ok(0) {
        AGING.report_stale_after(stale_after);
        scan_copy(&stopped, context, held, Role::Snapshot { of, pause_micros: time::wall_micros() - began });
    }
    ALIASES.drop_copy();
    copy::remember(forked.map_err(|_| ScanOutcome::CannotFork)? as u32);
    Ok(())
}

fn scan_copy(stopped: &Stopped, context: &libc::ucontext_t, held: KernelHeld, role: Role) -> ! {
    // SAFETY: the copy runs none of the program's code, and must not keep its pipes and sockets open.
    unsafe {
        process::close_all();
        let _ = syscall!(SYS_prctl, libc::PR_SET_NAME, c"heapwarden-scan".as_ptr());
    }
    ALIASES.make_private();
    copy::open_own_line(role);
    hooks::installed().inspect(|hooks| (hooks.before_scan)(false));
    scanning::run(stopped, Caller::Signal(context), Depth::Leaks, Some(held));
    LINK.finish();
    process::exit(0)
}
