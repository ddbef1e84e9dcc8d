//! Where other layers take part in a session.

use std::time::Duration;

use heapwarden_report::{Finding, Frame, Report};

use crate::Ended;

/// Sees a session's results as they arrive, and may change them. Every call comes from the monitor's own thread.
pub trait Hook {
    /// The program has been started.
    fn started(&mut self, _pid: u32) {}

    /// A process wants this text in the log.
    fn printed(&mut self, _pid: u32, _text: &str, _stack: &[Frame]) {}

    /// A watched process image has ended and all its messages have been read.
    fn ended(&mut self, _process: &mut Ended) {}

    /// Whether to print a finding while the program runs, and to halt or pause for it.
    fn keep(&mut self, _finding: &Finding) -> bool {
        true
    }

    /// Filters or adds to a fresh copy of the report before it is saved, sent or judged.
    fn finish(&mut self, _report: &mut Report) {}

    /// How often to scan the running processes for [`Hook::snapshot`].
    fn wants_snapshots(&self) -> Option<Duration> {
        None
    }

    fn snapshot(&mut self, _report: &Report) {}

    /// The finished report when the first process has ended, and again when processes that outlived it have.
    fn conclude(&mut self, _report: &Report) {}

    /// Whether the run has failed for its findings, if that is the hook's to say.
    fn fails(&self, _report: &Report) -> Option<bool> {
        None
    }

    /// The monitor is about to fork, so a thread whose work is to go on must come to rest.
    fn detaching(&mut self) {}

    /// The monitor has forked to go on in the background: only the calling thread came along.
    fn detached(&mut self) {}
}

/// The finding with its fingerprint, unless a hook hides it.
pub(crate) fn shown(finding: &Finding, hooks: &mut [Box<dyn Hook>]) -> Option<Finding> {
    let finding = Finding { fingerprint: Some(finding.compute_fingerprint()), ..finding.clone() };
    hooks.iter_mut().all(|hook| hook.keep(&finding)).then_some(finding)
}
