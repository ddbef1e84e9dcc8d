//! The last scan of a process that is ending.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::*;

use heapwarden_arch::{ExitCall, Registers, saving_registers};
use heapwarden_detectors::scan::Caller;
use heapwarden_host::{self as host, thread_stacks};
use heapwarden_protocol::{Amount, Message, ScanOutcome};
use heapwarden_stacks::Memory;
use heapwarden_sys::lock::{self, Hold};
use heapwarden_sys::tls;
use heapwarden_threads::World;

use crate::parts::{
    AGING, ERRORS, GROWTH, GUARDING, HOST, LINK, MODULES, SIGNAL_STACKS, WALKER, WORLD, locks_come_free,
};
use crate::scanning::{self, Depth};
use crate::{copy, crash_handlers, hooks};

/// As long as a thread may hold one of our locks while it waits for the monitor.
const LOCK_PATIENCE_MILLIS: u32 = 10_000;

static PARENT_WILL_EXIT: AtomicBool = AtomicBool::new(false);
/// The last scan has been made, though the link may still be open.
static SCANNED: AtomicBool = AtomicBool::new(false);

/// What follows the last scan.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Then {
    Exit,
    /// Other threads stay stopped.
    Die,
    /// The streams are written out, which can run the program's code and meet its bugs.
    Flush,
}

fn caller_of(exit: &ExitCall) -> Caller<'static> {
    Caller::Stack { frame: exit.call.caller(), live_from: core::ptr::from_ref(exit) as usize }
}

saving_registers!(fn exit_handler => after_other_handlers);
saving_registers!(pub fn finish_here => finish_at_call);

/// The first handler registered runs last, after the program's and after every library's destructors.
pub fn register(is_first: bool) {
    // SAFETY: the handler can run at any time.
    unsafe { host::hooks::at_exit(exit_handler, is_first.into()) }
}

extern "C" fn after_other_handlers(flush_is_next: usize, here: &ExitCall) {
    // The frames of libc's exit code hold left-over words, which could hide a leak.
    // SAFETY: `exit` does not return, so its stub's frame is still there.
    let exit_call = unsafe { (tls::EXIT_FRAME.get() as *const ExitCall).as_ref() };
    let caller = exit_call.map(caller_of).or_else(|| hooks::untranslated(|| after_main_returned(here.call.caller())));
    if hooks::installed().is_some_and(|hooks| hooks.frees_libraries) && LINK.is_own_process() && !lock::any_held() {
        // SAFETY: this handler is the last.
        unsafe { host::free_libraries(&HOST) };
    }
    scan_and(
        if flush_is_next == 0 { Then::Exit } else { Then::Flush },
        caller.unwrap_or(caller_of(here)),
        Depth::Leaks,
    );
}

pub extern "C" fn finish_at_call(_: usize, here: &ExitCall) {
    finish(caller_of(here), Depth::Leaks, false);
}

/// The outermost frame, if every frame inside it is libc's.
fn after_main_returned(mut frame: Registers) -> Option<Caller<'static>> {
    let libc = HOST.find(frame.pc).map(|found| found.start..found.end)?;
    let mut memory = Memory::UNTRUSTED;
    for _ in 0..16 {
        let Some(caller) = WALKER.frame_and_rule(&frame).1.step(frame, &mut memory) else {
            return thread_stacks::is_outermost(frame.sp).then_some(Caller::Stack { frame, live_from: frame.sp });
        };
        (libc.contains(&frame.pc) || MODULES.own_range().contains(&frame.pc)).then_some(())?;
        frame = caller;
    }
    None
}

/// An exec ends the heap too. What is left in it is no leak, but damage would go unseen. Other threads are not
/// interrupted for this, since the exec may fail.
pub fn before_exec() {
    if LINK.is_own_process() {
        copy::end();
    }
    if LINK.is_open() && LINK.is_own_process() && !lock::any_held() && HOST.is_single_threaded() {
        SIGNAL_STACKS.on_work_stack(&mut || scanning::before_exec());
    }
}

/// `daemon` ends the parent by a call that cannot be interposed.
pub fn expect_parent_to_exit() {
    PARENT_WILL_EXIT.store(true, Relaxed);
}

pub fn after_fork_in_parent() {
    if PARENT_WILL_EXIT.swap(false, Relaxed) {
        // SAFETY: the stub takes no arguments.
        unsafe { finish_here() };
    }
}

pub fn after_fork_in_child() {
    PARENT_WILL_EXIT.store(false, Relaxed);
    SCANNED.store(false, Relaxed);
    tls::EXIT_FRAME.set(0);
}

/// Scans, once, and closes the link. With `dying`, other threads stay stopped.
pub fn finish(caller: Caller, depth: Depth, dying: bool) {
    scan_and(if dying { Then::Die } else { Then::Exit }, caller, depth);
}

fn scan_and(then: Then, caller: Caller, depth: Depth) {
    ERRORS.notice_raw_fork();
    if !LINK.is_open() || !LINK.is_own_process() || lock::any_held() {
        return;
    }
    if !locks_come_free(LOCK_PATIENCE_MILLIS) {
        return give_up(depth);
    }
    if !SCANNED.load(Relaxed) {
        hooks::installed().inspect(|hooks| hooks::untranslated(|| (hooks.before_scan)(true)));
    }
    // Between attempts this thread takes its signals, for which the holder of a lock may be waiting.
    for attempt in (0..LOCK_PATIENCE_MILLIS / World::LOCK_PATIENCE_MILLIS).take_while(|_| is_scan_due()) {
        SIGNAL_STACKS.on_work_stack(&mut || try_to_scan(caller, depth, then, attempt == 0));
    }
    if is_scan_due() {
        return give_up(depth);
    }
    if then == Then::Flush && LINK.is_open() {
        host::hooks::flush_streams(HOST.is_single_threaded());
    }
    if LINK.waits_for_report() {
        // Other threads must not run on for that long, after every destructor.
        SIGNAL_STACKS.on_work_stack(&mut || {
            let _stopped = WORLD.stop(scanning::STOP_PATIENCE_MILLIS);
            LINK.finish();
        });
    } else if LINK.is_open() {
        LINK.finish();
    }
}

fn is_scan_due() -> bool {
    LINK.is_open() && !SCANNED.load(Relaxed)
}

fn try_to_scan(caller: Caller, depth: Depth, then: Then, is_first_attempt: bool) {
    if !is_scan_due() {
        return;
    }
    if is_first_attempt {
        hooks::untranslated(|| take_last_readings(caller, depth));
    }
    let stopped = WORLD.stop(scanning::STOP_PATIENCE_MILLIS);
    if stopped.outcome == Err(ScanOutcome::Busy) {
        return;
    }
    scanning::run(&stopped, caller, depth, None);
    if depth == Depth::Leaks {
        LINK.queue(&[], &Message::Exiting);
    }
    SCANNED.store(true, Relaxed);
    if then != Then::Flush {
        LINK.finish();
    }
    if then == Then::Die {
        core::mem::forget(stopped);
    }
}

fn take_last_readings(caller: Caller, depth: Depth) {
    if let Caller::Stack { frame, .. } = caller {
        crash_handlers::report_unmended(frame);
    }
    copy::end();
    // The scan itself would count as use.
    if depth == Depth::Leaks {
        AGING.observe_now();
        GROWTH.at_exit();
    }
    GUARDING.collect_watchpoints();
}

fn give_up(depth: Depth) {
    if LINK.writer.comes_free(World::LOCK_PATIENCE_MILLIS) {
        if depth == Depth::Leaks {
            LINK.queue(&[], &Message::ScanEnded { outcome: ScanOutcome::ThreadDidNotStop, live: Amount::NONE });
        }
        LINK.finish();
    }
}
