//! Brings the model's bugs and statistics into the report.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;

use heapwarden_model::stored::{self, Modelled};
use heapwarden_model::{AccessKind, Bug, BugKind, Site};
use heapwarden_monitor::{Ended, Hook};
use heapwarden_protocol::{self as wire, Detector, ErrorKind, Place};
use heapwarden_report::{Gap, GapRecord, Report};
use heapwarden_trace::{CHANNELS, Trace};

use crate::process::{Finished, Sites};
use crate::worker::{Server, Worker};

/// Statistics are kept for the processes with the most accesses.
const MOST_PROCESSES: usize = 16;

pub struct ModelHook {
    worker: Option<Worker>,
    /// The worker's state while the monitor forks.
    resting: Option<Server>,
    trace: &'static Trace,
    quiet: bool,
    busiest: Vec<Modelled>,
    modelled: u64,
    unmodelled: u64,
    dropped_bugs: u64,
    outside_window: bool,
}

impl ModelHook {
    pub fn new(worker: Worker, trace: &'static Trace, quiet: bool) -> Self {
        Self {
            worker: Some(worker),
            resting: None,
            trace,
            quiet,
            busiest: Vec::new(),
            modelled: 0,
            unmodelled: 0,
            dropped_bugs: 0,
            outside_window: false,
        }
    }

    fn window_gap(&self) -> GapRecord {
        let gap = GapRecord::from(Gap::ModelWindow);
        match self.busiest.first().filter(|process| process.accesses == 0) {
            Some(_) => gap.saying("no process made more accesses than --skip leaves out, so none was checked"),
            None => gap,
        }
    }
}

impl Hook for ModelHook {
    fn ended(&mut self, process: &mut Ended) {
        let finished = self.worker.as_ref().and_then(|worker| worker.finish(process.sequence()));
        let Some(Finished { outcome, sites, busy, cut_short }) = finished else { return self.unmodelled += 1 };
        outcome.bugs.iter().for_each(|bug| report_bug(bug, &sites, process));
        self.modelled += 1;
        self.unmodelled += u64::from(cut_short);
        self.dropped_bugs += outcome.dropped;
        self.outside_window |= outcome.skipped_accesses > 0 || outcome.reached_limit;
        self.busiest.push(Modelled {
            pid: process.pid(),
            program: process.program().to_owned(),
            runs: outcome.runs,
            accesses: outcome.modelled_accesses,
            skipped_accesses: outcome.skipped_accesses,
            reached_limit: outcome.reached_limit,
            busy,
        });
        self.busiest.sort_by_key(|process| std::cmp::Reverse(process.accesses));
        self.busiest.truncate(MOST_PROCESSES);
    }

    fn finish(&mut self, report: &mut Report) {
        report.model = Some(stored::to_json(self.modelled, &self.busiest));
        let crowded = self.trace.turned_away.load(Relaxed) > 0;
        let reason = if crowded { format!(" (at most {CHANNELS} are at one time)") } else { String::new() };
        let unfinished = self.trace.channels_in_use() as u64;
        let running = if report.snapshot { unfinished } else { 0 };
        let unmodelled = self.unmodelled + unfinished - running;
        report.check = None;
        let mut not_modelled = GapRecord::counted(Gap::NotModelled, unmodelled);
        not_modelled.what += &reason;
        let dropped = GapRecord::counted(Gap::TooManyErrors, self.dropped_bugs)
            .saying("errors beyond the distinct ones that the model keeps");
        let counted = [not_modelled, GapRecord::counted(Gap::ModelStillRunning, running), dropped];
        counted.into_iter().filter(|gap| gap.count != Some(0)).for_each(|gap| report.add_gap(gap));
        if self.outside_window {
            report.add_gap(self.window_gap());
        }
    }

    fn conclude(&mut self, report: &Report) {
        if let Some(table) = stored::describe(report).filter(|_| !self.quiet) {
            let _ = std::io::stderr().write_all(table.as_bytes());
        }
    }

    fn detaching(&mut self) {
        self.resting = self.worker.take().and_then(Worker::stop);
    }

    fn detached(&mut self) {
        self.worker = self.resting.take().and_then(|server| server.start(None).ok());
        self.quiet = true;
    }
}

fn report_bug(bug: &Bug, sites: &Sites, process: &mut Ended) {
    let stack = |site: Option<Site>| site.and_then(|site| sites.get(&site)).map_or(&[][..], Vec::as_slice);
    let instruction = bug.access.map(|access| access.pc).filter(|&pc| pc != 0);
    let code = instruction.iter().chain(&bug.callers).map(|&address| process.frame_at(address));
    let at: Vec<u64> = code.chain(stack(bug.call).iter().copied()).collect();
    let mut detail =
        format!("found by {}", bug.found_by.iter().map(|it| it.to_string()).collect::<Vec<_>>().join(" and "));
    if bug.kind == BugKind::Uninitialized {
        detail +=
            ", which flags any read of an unwritten word, a harmless copy too; `heapwarden check` tells them apart";
    }
    let error = wire::Error {
        kind: match bug.kind {
            BugKind::Overflow => ErrorKind::Overflow,
            BugKind::Underflow => ErrorKind::Underflow,
            BugKind::UseAfterFree => ErrorKind::UseAfterFree,
            BugKind::DoubleFree => ErrorKind::DoubleFree,
            BugKind::InvalidFree => ErrorKind::InvalidFree,
            BugKind::Uninitialized => ErrorKind::Uninitialized,
            BugKind::WildAccess => ErrorKind::WildAccess,
        },
        detector: Detector::Model,
        thread: 0,
        address: bug.address,
        place: if bug.access.is_some() { Place::Heap } else { Place::Unknown },
        access: bug.access.map(|access| wire::Access { write: access.kind == AccessKind::Write, size: access.size }),
        block: bug.block.map(|block| wire::Block { start: block.address, size: block.size, pooled: false }),
        fatal_signal: 0,
        at: &at,
        allocated: stack(bug.block.map(|block| block.site)),
        freed: stack(bug.freed),
        noticed: &[],
        detail: detail.as_bytes(),
    };
    process.add_error(&error, bug.count);
}
