//! What goes to standard error, and when.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use heapwarden_report::text::{Renderer, escape};
use heapwarden_report::units::number;
use heapwarden_report::{Finding, Report, describe};

use crate::Hook;
use crate::collect::{Collector, hash};
use crate::console::Console;
use crate::hook::shown;

/// Leaks wait this long for the end of the run, where they print ranked and with their totals.
const WASTE_DELAY: Duration = Duration::from_secs(2);

pub struct Printer {
    console: Console,
    renderer: Renderer,
    quiet: bool,
    /// Even `-q` says why a run fails.
    growth_fails: bool,
    /// How many of the collector's findings have been looked at for errors, and for leaks.
    errors_seen: usize,
    waste_seen: usize,
    waste_waiting: Option<(usize, Instant)>,
    /// The count that each finding had when it was printed.
    printed: HashMap<u64, u64>,
}

impl Printer {
    pub fn new(quiet: bool, growth_fails: bool) -> Self {
        let (console, renderer) = (Console::default(), Renderer::for_stderr());
        Self {
            console,
            renderer,
            quiet,
            growth_fails,
            errors_seen: 0,
            waste_seen: 0,
            waste_waiting: None,
            printed: HashMap::new(),
        }
    }

    pub fn failure(&self) -> Option<&str> {
        self.console.failure.as_deref()
    }

    pub fn warn(&mut self, text: &str) {
        self.console.print(&format!("heapwarden: warning: {}\n", escape(text)));
    }

    pub fn print_errors(&mut self, collector: &mut Collector, hooks: &mut [Box<dyn Hook>]) {
        let new = collector.findings().skip(self.errors_seen);
        self.errors_seen += new.len();
        new.filter(|finding| !finding.kind.is_waste()).for_each(|finding| self.print_live(finding, hooks));
        for alert in collector.take_alerts() {
            self.console.print(&format!("heapwarden: {alert}\n"));
        }
        self.console.flush();
    }

    pub fn print_waste(&mut self, collector: &Collector, hooks: &mut [Box<dyn Hook>]) {
        if let Some((end, _)) = self.waste_waiting.take_if(|(_, since)| since.elapsed() > WASTE_DELAY) {
            let ripe = collector.findings().take(end).skip(std::mem::replace(&mut self.waste_seen, end));
            ripe.filter(|finding| finding.kind.is_waste()).for_each(|finding| self.print_live(finding, hooks));
        }
        if collector.findings().len() > self.waste_seen {
            self.waste_waiting.get_or_insert((collector.findings().len(), Instant::now()));
        }
    }

    /// Prints what is new or has grown, then the summary. Under `-q`, the gaps are still stated if results
    /// were lost, or with `warn`.
    pub fn print_end(&mut self, report: &Report, warn: bool) {
        let mut repeats = String::new();
        for finding in &report.findings {
            match self.printed.insert(identity(finding), finding.count) {
                Some(count) if count == finding.count => {}
                Some(_) if !finding.kind.is_waste() => {
                    let site = finding.stacks.culprit().map(|frame| format!(" at {}", describe::site(frame)));
                    let (kind, count) = (finding.kind.name(), number(finding.count));
                    repeats += &format!(
                        "heapwarden: the {kind}{} happened {count} times\n",
                        escape(&site.unwrap_or_default())
                    );
                }
                _ => self.console.print_and_wait(&self.renderer.finding(finding)),
            }
        }
        let summary = match (self.quiet, warn || report.lost_results()) {
            (false, _) => self.renderer.growth(report, true) + &self.renderer.summary(report),
            (true, true) => self.renderer.warnings(report),
            (true, false) => String::new(),
        };
        if self.quiet && self.growth_fails && !report.growth.is_empty() {
            repeats += &self.renderer.growth(report, true);
        }
        self.console.print_and_wait(&(repeats + &summary));
    }

    fn print_live(&mut self, finding: &Finding, hooks: &mut [Box<dyn Hook>]) {
        if let Some(finding) = shown(finding, hooks) {
            self.printed.insert(identity(&finding), finding.count);
            self.console.print(&self.renderer.finding(&finding));
        }
    }
}

/// Finer than a fingerprint, which leaves lines out, and unchanged by the folding of repeats.
fn identity(finding: &Finding) -> u64 {
    let stacks = [&finding.stacks.at, &finding.stacks.allocated, &finding.stacks.freed];
    let places: Vec<_> = stacks.into_iter().flatten().map(|frame| (&frame.module, frame.offset)).collect();
    let detection = finding.detected_by.as_ref().map(std::mem::discriminant);
    hash(&(&finding.kind, places, finding.pid, detection, finding.address))
}
