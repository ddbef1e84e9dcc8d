//! Writes Valgrind's log or its XML in place of our own text.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use heapwarden_export::valgrind::{Entry, Style, text, xml};
use heapwarden_report::text::escape;
use heapwarden_report::{Effect, Finding, Frame, Gap, Kind, Process, Report, Suppressed};
use heapwarden_suppress::generate;

use super::log_sink::Sink;
use crate::Hook;

/// How many lines say what was not watched.
const MAX_WARNINGS: usize = 20;

/// What Valgrind's flags ask for, besides the wording.
#[derive(Default)]
pub struct LogSettings {
    pub style: Style,
    pub time_stamps: bool,
    pub names_parent: bool,
    pub prints_suppressions: bool,
    pub children_are_silent: bool,
    pub hides_mismatches: bool,
    /// The command line up to the program, and from there on.
    pub ours: Vec<String>,
    pub command: Vec<String>,
}

pub struct ValgrindLog {
    settings: LogSettings,
    log: Sink,
    /// With this, the log gets only warnings.
    xml: Option<Sink>,
    first: u32,
    start: Instant,
    /// The number of each error that has been written, by its identity.
    numbers: HashMap<u64, usize>,
    next_number: usize,
    summarised: HashSet<u32>,
}

impl ValgrindLog {
    pub fn new(settings: LogSettings, log: Sink, xml: Option<Sink>) -> Self {
        let (numbers, summarised) = Default::default();
        Self { settings, log, xml, first: 0, start: Instant::now(), numbers, next_number: 0, summarised }
    }

    fn is_silenced(&self, pid: u32) -> bool {
        self.settings.children_are_silent && pid != self.first
    }

    /// As far as is known when a process's log begins.
    fn parent_of(&self, pid: u32) -> u32 {
        if pid == self.first { std::process::id() } else { self.first }
    }

    fn is_hidden(&self, finding: &Finding) -> bool {
        self.settings.hides_mismatches && finding.kind == Kind::MismatchedFree
    }

    /// `mark` stands on both sides of the pid.
    fn say_marked(&mut self, mark: &str, pid: u32, lines: &str) {
        let time = if self.settings.time_stamps { xml::clock(self.start.elapsed()) + " " } else { String::new() };
        if self.log.is_blank(pid) && self.xml.is_none() && !self.settings.style.quiet {
            let parent = self.settings.names_parent.then(|| format!("Parent PID: {}\n", self.parent_of(pid)));
            let banner =
                format!("{}\n{}\n", text::banner(&self.settings.command).join("\n"), parent.unwrap_or_default());
            self.log.write(pid, &text::prefixed(&format!("=={time}{pid}=="), &banner));
        }
        self.log.write(pid, &text::prefixed(&format!("{mark}{time}{pid}{mark}"), lines));
    }

    fn say(&mut self, pid: u32, lines: &str) {
        self.say_marked("==", pid, lines);
    }

    fn say_in_xml(&mut self, pid: u32, piece: &str) {
        let parent = self.parent_of(pid);
        let (Some(sink), LogSettings { style, ours, command, .. }) = (&mut self.xml, &self.settings) else { return };
        if sink.is_blank(pid) {
            sink.write(pid, &style.xml_beginning(pid, parent, ours, command));
        }
        sink.write(pid, piece);
    }

    fn write_entry(&mut self, pid: u32, entry: &Entry) -> usize {
        let (style, number) = (&self.settings.style, self.next_number);
        let suppression = self.settings.prints_suppressions.then(|| generate(std::slice::from_ref(entry.finding)));
        if self.xml.is_some() {
            self.say_in_xml(pid, &style.xml_error(entry, number, suppression.as_deref()));
        } else {
            self.say(pid, &style.entry(entry));
            self.log.write(pid, &suppression.unwrap_or_default());
        }
        self.next_number += 1;
        number
    }

    fn write_error(&mut self, finding: &Finding) {
        let (pid, identity) = (finding.pid.unwrap_or(self.first), finding.identity());
        if finding.kind.is_waste() || self.is_silenced(pid) || self.numbers.contains_key(&identity) {
            return;
        }
        let number = Entry::of_error(finding).map(|entry| self.write_entry(pid, &entry));
        self.numbers.insert(identity, number.unwrap_or(usize::MAX));
        match self.xml {
            Some(_) => self.say_in_xml(pid, &self.settings.style.xml_fatal_signal(finding).unwrap_or_default()),
            None => self.say(pid, &self.settings.style.fatal_signal(finding).unwrap_or_default()),
        }
    }

    fn summarise(&mut self, process: &Process, report: &Report) {
        let (pid, style) = (process.pid, self.settings.style.clone());
        let findings = findings_of(report, Some(pid));
        // What was suppressed is counted for the whole session.
        let suppressed: &[Suppressed] = if pid == self.first { &report.suppressed } else { &[] };
        let in_text = self.xml.is_none();
        if in_text {
            self.say(pid, &style.heap_summary(process));
        } else if pid == self.first || self.xml.as_ref().is_some_and(Sink::is_per_process) {
            self.say_in_xml(pid, &xml::status("FINISHED", self.start.elapsed()));
        }
        style.leak_entries(&findings).iter().for_each(|entry| _ = self.write_entry(pid, entry));
        if in_text {
            self.say(pid, &style.leak_summary(process, &findings, suppressed));
        }
        if pid == self.first {
            self.warn(report);
        }
        if in_text {
            self.say(pid, &style.error_summary(&findings, suppressed));
        } else if self.xml.as_ref().is_some_and(Sink::is_per_process) {
            self.end_xml(pid, &findings, suppressed);
        }
    }

    fn end_xml(&mut self, pid: u32, findings: &[&Finding], suppressed: &[Suppressed]) {
        let counts =
            findings.iter().filter_map(|finding| Some((*self.numbers.get(&finding.identity())?, finding.count)));
        let counts: Vec<_> = counts.filter(|&(number, _)| number != usize::MAX).collect();
        self.say_in_xml(pid, &xml::ending(&counts, suppressed));
    }

    /// What was not watched. Under `-q`, only what makes the silence worthless.
    fn warn(&mut self, report: &Report) {
        let first_was_missed = report.processes.iter().any(|process| process.pid == self.first && !process.watched);
        let is_asked_for =
            |gap: &heapwarden_report::GapRecord| gap.effect == Effect::Limited || gap.cause == Gap::ChildSkipped.name();
        let is_quiet = self.settings.style.quiet || report.gap_list().iter().all(is_asked_for);
        if first_was_missed || report.has_failing_gap() || !is_quiet {
            let lines = report.gaps().into_iter().take(MAX_WARNINGS).map(|gap| format!("Warning: {}\n", escape(&gap)));
            self.say(self.first, &lines.collect::<String>());
        }
    }
}

/// In the order in which they happened, and each by itself. Without a pid, those of every process.
fn findings_of(report: &Report, pid: Option<u32>) -> Vec<&Finding> {
    let all = report.findings.iter().flat_map(Finding::with_related);
    let mut findings: Vec<_> = all.filter(|finding| pid.is_none() || finding.pid == pid).collect();
    findings.sort_by_key(|finding| finding.order);
    findings
}

impl Hook for ValgrindLog {
    fn started(&mut self, pid: u32) {
        self.first = pid;
        self.say(pid, "");
        self.say_in_xml(pid, "");
    }

    fn printed(&mut self, pid: u32, message: &str, stack: &[Frame]) {
        if self.is_silenced(pid) {
            return;
        }
        if self.xml.is_some() {
            return self.say_in_xml(pid, &self.settings.style.xml_message(message, stack));
        }
        self.say_marked("**", pid, &message.lines().map(|line| format!("{}\n", escape(line))).collect::<String>());
        self.say(pid, &self.settings.style.stack(stack));
    }

    fn keep(&mut self, finding: &Finding) -> bool {
        let keep = !self.is_hidden(finding);
        if keep {
            self.write_error(finding);
        }
        keep
    }

    fn finish(&mut self, report: &mut Report) {
        report.findings.retain(|finding| !self.is_hidden(finding));
    }

    fn conclude(&mut self, report: &Report) {
        let findings = findings_of(report, None);
        findings.iter().for_each(|finding| self.write_error(finding));
        let is_over =
            |process: &&Process| process.watched && process.cause.as_deref() != Some(Gap::StillRunning.name());
        let mut ended: Vec<_> = report.processes.iter().filter(is_over).collect();
        ended.sort_by_key(|process| process.pid == self.first);
        for process in ended {
            if !self.is_silenced(process.pid) && self.summarised.insert(process.pid) {
                self.summarise(process, report);
            }
        }
        // A program that was not watched gets no summary, which would call it clean.
        let first_was_missed = self.summarised.insert(self.first);
        if first_was_missed {
            self.warn(report);
        }
        if first_was_missed || self.xml.as_ref().is_some_and(|sink| !sink.is_per_process()) {
            self.end_xml(self.first, &findings, &report.suppressed);
            self.xml.iter_mut().filter(|sink| !sink.is_per_process()).for_each(Sink::close);
        }
    }

    fn detaching(&mut self) {
        self.log.close_unless_file();
    }

    /// As under Valgrind, a program that a signal has ended keeps that status.
    fn fails(&self, report: &Report) -> Option<bool> {
        let was_killed = report.exit.as_ref().is_some_and(|exit| exit.signal.is_some()) && !report.has_gap(Gap::Halted);
        Some(!was_killed && self.settings.style.tally(&findings_of(report, None)).1 > 0)
    }
}
