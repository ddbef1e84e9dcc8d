//! Answers `heapwarden leaks`. The process stops only for as long as it takes to copy it, and the copy is scanned.

use heapwarden_protocol::{Amount, Message, Request, Role, SNAPSHOT_SIGNAL, SNAPSHOT_VALUE, ScanOutcome};
use heapwarden_sys::{lock, process, signal, syscall, time};

use super::reserved::Reserved;
use super::world::{self, Stopped};
use super::{HANDLED, handler, resume, stack, uncopied};
use crate::aging::{self, compaction};
use crate::scan::{self, Caller, Depth};
use crate::{checker, fork, link};

static SIGNAL: Reserved = Reserved::new(SNAPSHOT_SIGNAL);

handler!(fn on_signal => answer);

pub fn listen() {
    SIGNAL.install(on_signal);
}

extern "C" fn answer(_: i32, request: &Request, context: &mut libc::ucontext_t) -> usize {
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
    aging::on_request();
    let stopped = world::stop(scan::STOP_PATIENCE_MILLIS);
    stopped.0?;
    compaction::copy_aside();
    let (of, mut copied) = (link::pid(), false);
    let mut copy = || {
        // SAFETY: the copy uses nothing of libc's, and never returns.
        match unsafe { process::fork_bare() } {
            Ok(0) => scan_copy(&stopped, context, Role::Snapshot { of, pause_micros: time::wall_micros() - began }),
            forked => copied = forked.is_ok(),
        }
    };
    // SAFETY: the middle process only forks and exits, which orphans the copy: the program's `wait` never sees it.
    uncopied::copying_everything(|| _ = unsafe { process::run_unseen(&mut copy) });
    compaction::drop_copy();
    copied.then_some(()).ok_or(ScanOutcome::CannotFork)
}

fn scan_copy(stopped: &Stopped, context: &libc::ucontext_t, role: Role) -> ! {
    // SAFETY: the copy runs none of the program's code, and must not keep its pipes and sockets open.
    unsafe {
        process::close_all();
        let _ = syscall!(SYS_prctl, libc::PR_SET_NAME, c"heapwarden-scan".as_ptr());
    }
    compaction::make_private();
    fork::become_copy(role);
    checker::hooks().inspect(|hooks| (hooks.before_scan)(false));
    scan::run(stopped, Caller::Signal(context), Depth::Leaks, true);
    link::finish();
    process::exit(0)
}
