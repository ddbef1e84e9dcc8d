//! What goes to standard error, and when.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use heapwarden_report::text::{Renderer, escape};
use heapwarden_report::units::{bytes, counted, number};
use heapwarden_report::{Finding, Grouping, Kind, Report, describe};

use crate::collect::Collector;
use crate::console::Console;
use crate::hook::shown;
use crate::{Hook, Text};

/// Leaks wait this long for the end of the run, where they print ranked and with their totals.
const WASTE_DELAY: Duration = Duration::from_secs(2);
/// How many leaks are printed while the program runs, and how many at its end.
const LEAKS_SHOWN: usize = 5;

pub struct Printer {
    console: Console,
    renderer: Renderer,
    quiet: bool,
    text: Text,
    grouping: Grouping,
    live_leaks: usize,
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
    pub fn new(quiet: bool, text: Text, growth_fails: bool) -> Self {
        let (console, renderer) = (Console::default(), Renderer::for_stderr());
        Self {
            console,
            renderer,
            quiet,
            text,
            grouping: Grouping::default(),
            live_leaks: 0,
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
        for (pid, text, stack) in collector.take_printed() {
            hooks.iter_mut().for_each(|hook| hook.printed(pid, &text, &stack));
            let place = if stack.is_empty() { String::new() } else { format!(", in {}", describe::calls(&stack, 3)) };
            for line in text.lines().filter(|_| self.text != Text::None) {
                self.console.print(&format!("heapwarden: process {pid} says{}: {}\n", escape(&place), escape(line)));
            }
        }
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
        if self.text == Text::None {
            return self.console.print_and_wait("");
        }
        let (mut repeats, hidden) = (String::new(), self.lesser_leaks(report));
        let hidden_ones: HashSet<u64> = hidden.iter().map(|leak| leak.identity()).collect();
        let depth = if self.text == Text::All { usize::MAX } else { 1 };
        let findings = report.findings.iter().filter(|finding| !hidden_ones.contains(&finding.identity()));
        for finding in findings.flat_map(|finding| finding.with_related().take(depth)) {
            let site = describe::instruction(finding).map(|place| format!(" at {place}"));
            let subject = format!("heapwarden: the {}{}", finding.kind.name(), escape(&site.unwrap_or_default()));
            let was_printed = self.printed.contains_key(&finding.identity());
            if let Some(related) = describe::related(finding).filter(|_| was_printed && self.text == Text::Brief) {
                repeats += &format!("{subject}: {}; --show-all prints them\n", escape(&related));
            }
            match self.printed.insert(finding.identity(), finding.count) {
                Some(count) if count == finding.count => {}
                Some(_) if !finding.kind.is_waste() => {
                    repeats += &format!("{subject} happened {} times\n", number(finding.count));
                }
                _ => self.console.print_and_wait(&self.renderer.finding(finding)),
            }
        }
        if !hidden.is_empty() {
            let total =
                |amount: fn(&Finding) -> u64| hidden.iter().fold(0, |sum, leak| amount(leak).saturating_add(sum));
            let (size, blocks) = (bytes(total(|leak| leak.bytes)), counted(total(|leak| leak.count), "block"));
            let leaks = counted(hidden.len() as u64, "more leak");
            repeats += &format!("heapwarden: and {leaks}, {size} in {blocks}; --show-all prints them\n");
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

    /// All but the largest few, where a leak weighs what fixing it would save.
    fn lesser_leaks<'a>(&self, report: &'a Report) -> Vec<&'a Finding> {
        let weight =
            |leak: &Finding| leak.direct.as_ref().map_or(0, |own| own.bytes).saturating_add(leak.dependent_bytes);
        let mut leaks: Vec<_> = report.findings.iter().filter(|finding| finding.kind == Kind::Leak).collect();
        leaks.sort_by_key(|leak| std::cmp::Reverse(weight(leak)));
        let shown = if self.text == Text::All { usize::MAX } else { LEAKS_SHOWN };
        leaks.into_iter().skip(shown).filter(|leak| !self.printed.contains_key(&leak.identity())).collect()
    }

    fn is_worth_printing_now(&mut self, finding: &Finding) -> bool {
        match self.text {
            Text::Brief if finding.kind == Kind::Leak => {
                self.live_leaks += 1;
                self.live_leaks <= LEAKS_SHOWN
            }
            Text::Brief => self.grouping.place(finding).1,
            text => text == Text::All,
        }
    }

    fn print_live(&mut self, finding: &Finding, hooks: &mut [Box<dyn Hook>]) {
        if let Some(finding) = shown(finding, hooks).filter(|finding| self.is_worth_printing_now(finding)) {
            self.printed.insert(finding.identity(), finding.count);
            self.console.print(&self.renderer.finding(&finding));
        }
    }
}
