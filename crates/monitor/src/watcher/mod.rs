//! One session's main loop: read, print, save, answer.

mod answering;
mod leaving;
mod printing;

use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use answering::SnapshotScheduler;
use heapwarden_report::{Report, host_name};
use printing::Printer;

use crate::admission::Doorkeeper;
use crate::collect::{Census, Collector, chosen_gaps};
use crate::report_file::ReportFile;
use crate::shared::{self, Shared};
use crate::{Hook, Settings};

/// Messages wake us at once. Clients, repeats and timers are looked at this often.
const TICK: Duration = Duration::from_millis(100);
/// While a process is expected to end or to announce itself at any moment.
pub const SHORT_TICK: Duration = Duration::from_millis(2);
/// After a message, processes that only start and end do not wake us for this long. Each waking costs them more than
/// all their messages.
const DOZE: Duration = Duration::from_millis(5);
/// How often we ask the kernel about processes that may have been killed.
const CENSUS_INTERVAL: Duration = Duration::from_millis(250);
const SAVE_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_SAVE_INTERVAL: Duration = Duration::from_secs(5);
/// Saving takes one part in this many of our time, up to the longest interval.
const SAVE_DUTY: u32 = 50;
/// Smaller heaps are not worth reading debug information for while nothing is wrong.
const NOTABLE_BYTES: u64 = 16 << 20;

pub struct Watcher {
    pub shared: Shared,
    pub collector: Collector<'static>,
    pub file: Option<ReportFile>,
    pub printer: Printer,
    pub hooks: Vec<Box<dyn Hook>>,
    scheduler: SnapshotScheduler,
    door: Option<Doorkeeper>,
    /// What every report of this session starts from.
    blank: Report,
    stale_after_millis: u64,
    has_just_heard: bool,
    next_tick: Instant,
    next_census: Instant,
    next_save: Instant,
    next_growth_save: Instant,
    saved_revision: u64,
    saved_held: u64,
    save_failed: bool,
    /// The final report that a main process waited for, while it is the one on disk.
    parting_report: Option<Report>,
}

impl Watcher {
    pub fn new(shared: Shared, settings: Settings, command: Vec<String>, file: Option<ReportFile>) -> Self {
        let (now, gaps) = (Instant::now(), chosen_gaps(&settings));
        let mut watcher = Self {
            shared,
            collector: Collector::new(shared.segment, settings.debug_dirs, settings.guard_sites),
            file,
            printer: Printer::new(settings.quiet, settings.text, settings.fail_on.growth),
            scheduler: SnapshotScheduler::new(shared.id.shm_id, settings.periodic, &settings.hooks),
            hooks: settings.hooks,
            door: Doorkeeper::new(shared),
            blank: Report {
                version: Some(env!("CARGO_PKG_VERSION").into()),
                mode: Some(settings.mode.into()),
                command,
                notes: settings.notes,
                host: host_name(),
                directory: std::env::current_dir().ok().map(|directory| directory.to_string_lossy().into_owned()),
                started: Some(unix_time()),
                ..Report::default()
            },
            stale_after_millis: settings.options.stale_after_millis,
            has_just_heard: false,
            next_tick: now + TICK,
            next_census: now + CENSUS_INTERVAL,
            next_save: now + TICK,
            next_growth_save: now,
            saved_revision: 0,
            saved_held: 0,
            save_failed: false,
            parting_report: None,
        };
        watcher.collector.processes_apart = settings.processes_apart;
        gaps.for_each(|gap| watcher.blank.add_gap(gap));
        watcher
    }

    /// Does all that is due, then sleeps for at most `limit` unless `ready` says that the caller has work.
    pub fn step(&mut self, limit: Duration, ready: impl FnOnce(&Self) -> bool) {
        let rung = self.shared.doorbell().load(Acquire);
        let census = if is_due(&mut self.next_census, CENSUS_INTERVAL) { Census::Take } else { Census::Skip };
        let limit = if self.has_just_heard { limit.min(DOZE) } else { limit };
        self.shared.set_dozing(self.has_just_heard);
        let heard = self.read(census);
        self.has_just_heard = heard;
        if is_due(&mut self.next_tick, TICK) {
            self.collector.for_file = self.file.is_some();
            self.collector.sample(&[]);
            self.start_snapshots();
            self.printer.print_waste(&self.collector, &mut self.hooks);
        }
        self.advance_snapshots();
        if self.file.is_some() || !self.blank.command.is_empty() {
            self.release_main_processes();
        }
        if self.file.as_ref().is_some_and(ReportFile::can_be_rewritten) && is_due(&mut self.next_save, SAVE_INTERVAL) {
            self.refresh_file();
        }
        if !heard && !ready(self) {
            shared::wait(
                self.shared.doorbell(),
                rung,
                limit.min(self.next_tick.saturating_duration_since(Instant::now())),
            );
        }
    }

    /// Reads all that processes which have ended left behind, and tells whether any process remains.
    pub fn others_remain(&mut self) -> bool {
        let attached = self.shared.others_attached() > 0;
        // A second reading settles the images that the first showed to be replaced.
        for _ in 0..2 {
            self.read(if attached { Census::Take } else { Census::NoneAttached });
        }
        attached || self.collector.is_busy() || self.shared.others_attached() > 0
    }

    /// Everything known now, as the hooks leave it.
    pub fn report(&mut self, snapshot: bool) -> Report {
        let mut report = self.blank(snapshot);
        self.collector.fill(&mut report, self.stale_after_millis);
        self.finish(report)
    }

    /// Saves the report and shows it to the hooks. A failure to save is stated on standard error.
    pub fn conclude(&mut self, report: &Report) {
        self.save_failed = false;
        self.save(report);
        self.hooks.iter_mut().for_each(|hook| hook.conclude(report));
    }

    /// Watches until no process is left. `stay` can put the end off.
    pub fn watch_to_the_end(&mut self, mut stay: impl FnMut(&mut Self) -> bool) {
        let mut idle_since = None;
        loop {
            let busy = self.collector.running().any(|image| !image.exiting);
            let idle = idle_since.insert(idle_since.filter(|_| !busy).unwrap_or_else(Instant::now)).elapsed();
            let limit = if busy || idle > TICK { TICK } else { SHORT_TICK };
            self.step(limit, |watcher| busy && watcher.collector.running().all(|image| image.exiting));
            if (!busy || self.shared.others_attached() == 0) && !self.others_remain() && !stay(self) {
                break;
            }
        }
        let report = self.report(false);
        if !self.is_on_disk(&report) {
            self.conclude(&report);
        }
        self.printer.print_end(&report, false);
    }

    pub fn name_file(&mut self, file: ReportFile) {
        (self.file, self.saved_revision) = (Some(file), 0);
    }

    pub fn detaching(&mut self) {
        // A daemon may end before our copy has run and told its pid. Until then init's stands in, which never ends.
        self.shared.segment.header.detached_monitor.store(1, Release);
        self.hooks.iter_mut().for_each(|hook| hook.detaching());
    }

    pub fn detached(&mut self) {
        self.shared.segment.header.detached_monitor.store(std::process::id(), Release);
        self.open_door();
        self.hooks.iter_mut().for_each(|hook| hook.detached());
    }

    /// Starts a thread, which does not come along to the background.
    pub fn open_door(&self) {
        self.door.iter().for_each(Doorkeeper::serve);
    }

    fn read(&mut self, census: Census) -> bool {
        let heard = self.collector.pump(census, &mut self.hooks);
        self.printer.print_errors(&mut self.collector, &mut self.hooks);
        heard
    }

    fn blank(&self, snapshot: bool) -> Report {
        let mut report = Report { snapshot, ended: Some(unix_time()), ..self.blank.clone() };
        if let Some((_, command)) = self.collector.earliest.as_ref().filter(|_| report.command.is_empty()) {
            report.command = command.clone();
        }
        report
    }

    fn finish(&mut self, mut report: Report) -> Report {
        let failure = self.printer.failure();
        report.notes.extend(failure.map(|why| format!("some text could not be written to standard error: {why}")));
        // Under `check` each error is caught as it happens, so their order tells causes from consequences.
        let errors = report.findings.iter_mut().filter(|finding| !finding.kind.is_waste());
        let is_exact = self.blank.mode.as_deref() == Some("check");
        errors.zip(1..).for_each(|(error, order)| error.order = is_exact.then_some(order));
        report.finish();
        self.hooks.iter_mut().for_each(|hook| hook.finish(&mut report));
        report.fold_related();
        report
    }

    /// Keeps something on disk in case we are killed, as by an OOM killer that takes the whole control group.
    fn refresh_file(&mut self) {
        let start = Instant::now();
        let held = self.collector.largest().iter().fold(0, |sum: u64, &(_, bytes)| sum.saturating_add(bytes));
        let held = Some(held).filter(|&held| held >= NOTABLE_BYTES);
        let resized = held.is_some_and(|held| held.abs_diff(self.saved_held) > self.saved_held / 8);
        // Growth is no message, and a report that has some must also lose it again.
        let grows = self.collector.has_suspects() && is_due(&mut self.next_growth_save, LONGEST_SAVE_INTERVAL);
        if self.saved_revision == self.collector.revision && !resized && !grows {
            return;
        }
        (self.saved_revision, self.saved_held) = (self.collector.revision, held.unwrap_or(0));
        let mut report = Report { interim: true, ..self.blank(true) };
        self.collector.fill(&mut report, self.stale_after_millis);
        if held.is_some() {
            self.collector.fill_holders(&mut report);
        }
        report
            .notes
            .push("saved while the program ran; if it has ended, its monitor was killed and the rest is lost".into());
        let report = self.finish(report);
        self.save(&report);
        self.next_save = Instant::now() + (start.elapsed() * SAVE_DUTY).clamp(SAVE_INTERVAL, LONGEST_SAVE_INTERVAL);
    }

    fn save(&mut self, report: &Report) {
        self.parting_report = None;
        let Some(file) = &mut self.file else { return };
        let failure = file.save(report).err();
        if let Some(error) = &failure {
            self.saved_revision = 0;
            if !self.save_failed {
                self.printer.warn(&format!("the report was not saved to {}: {error}", file.path().display()));
            }
        }
        self.save_failed = failure.is_some();
    }
}

fn is_due(deadline: &mut Instant, interval: Duration) -> bool {
    let now = Instant::now();
    let due = now >= *deadline;
    if due {
        *deadline = now + interval;
    }
    due
}

fn unix_time() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}
