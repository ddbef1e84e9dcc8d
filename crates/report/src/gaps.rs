//! A report's list of what was not watched.
//!
//! Format 1 began with words alone, in `reason`, `no_scan_reason`, `losses` and `notes`. Those are written from the
//! list, and where they stand without a cause, as in an older report, the list is completed from them.

use heapwarden_protocol::Gap;
use serde::{Deserialize, Serialize};

use crate::units::number;
use crate::{Effect, Extra, Loss, Meaning, Process, Report, is_default};

/// The cause of a gap that a report has only in words.
pub(crate) const UNKNOWN_CAUSE: &str = "unknown";
/// Past this many records, there is one more for each cause.
const MAX_RECORDS: usize = 200;

/// One [`Gap`], however often it happened in the same way. It explains itself to a version that lacks its cause.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GapRecord {
    /// A [`Gap::name`].
    pub cause: String,
    pub effect: Effect,
    #[serde(default, skip_serializing_if = "is_default")]
    pub fails_run: bool,
    pub what: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub count: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub program: Option<String>,
    /// The first of `count` processes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pid: Option<u32>,
    #[serde(flatten)]
    pub extra: Extra,
}

impl From<Gap> for GapRecord {
    fn from(gap: Gap) -> Self {
        let Meaning { effect, fails_run, what } = Meaning::of(gap);
        Self { cause: gap.name().into(), fails_run, ..Self::unexplained(effect, what) }
    }
}

impl GapRecord {
    fn unexplained(effect: Effect, what: &str) -> Self {
        let (cause, fails_run, what) = (UNKNOWN_CAUSE.into(), effect == Effect::Lost, what.into());
        Self { cause, effect, fails_run, what, count: None, program: None, pid: None, extra: Extra::new() }
    }

    pub fn counted(gap: Gap, count: u64) -> Self {
        Self { count: Some(count), ..gap.into() }
    }

    /// With words that say more than the cause's own.
    pub fn saying(self, what: impl Into<String>) -> Self {
        Self { what: what.into(), ..self }
    }

    pub fn in_process(self, process: &Process) -> Self {
        Self { count: Some(1), program: process.program.clone(), pid: Some(process.pid), ..self }
    }

    pub fn sentence(&self) -> String {
        let (what, program) = (&self.what, self.program.as_deref().unwrap_or("a program"));
        let subject = match (self.pid, self.count) {
            // The pid of a shell that libc starts is not known.
            (Some(0), Some(count @ 2..)) => Some(format!("{program} ({count} processes)")),
            (Some(0), _) => Some(program.into()),
            (Some(pid), Some(count @ 2..)) => Some(format!("{program} (process {pid} and {} more)", count - 1)),
            (Some(pid), _) => Some(format!("{program} (process {pid})")),
            (None, _) => None,
        };
        let missed = match self.effect {
            Effect::Unwatched => " was not watched",
            Effect::Unscanned => " was not scanned for leaks",
            Effect::Lost | Effect::Weakened | Effect::Limited | Effect::Other(_) => "",
        };
        let count = self.count.map(|count| format!(" ({})", number(count))).unwrap_or_default();
        match subject {
            Some(subject) => format!("{subject}{missed}: {what}"),
            None if missed.is_empty() => format!("{what}{count}"),
            None => format!("{program}{missed}: {what}{count}"),
        }
    }

    /// Adds it to a list that stays bounded and still has every known cause, with its whole count.
    pub fn add_to(mut self, list: &mut Vec<Self>) {
        if list.len() >= MAX_RECORDS && !list.iter().any(|kept| kept.story() == self.story()) {
            let effect = if let Effect::Other(_) = self.effect { Effect::Lost } else { self.effect };
            let general = known(&self.cause).map_or_else(|| Self::unexplained(effect, "for other reasons"), Self::from);
            self = Self { count: self.count, fails_run: self.fails_run, ..general };
        }
        match list.iter_mut().find(|kept| kept.story() == self.story()) {
            Some(kept) => kept.count = kept.count.zip(self.count).map(|(a, b)| a.saturating_add(b)),
            None => list.push(self),
        }
    }

    fn story(&self) -> impl PartialEq {
        (&self.cause, &self.effect, self.fails_run, &self.what, &self.program)
    }
}

fn known(cause: &str) -> Option<Gap> {
    Gap::ALL.iter().copied().find(|gap| gap.name() == cause)
}

impl Process {
    /// Marks it as not watched or not scanned, whichever the gap means.
    pub fn missed(self, gap: impl Into<GapRecord>) -> Self {
        let GapRecord { cause, effect, what, .. } = gap.into();
        let (watched, what) = (effect != Effect::Unwatched, Some(what));
        let (reason, no_scan_reason) = if watched { (None, what) } else { (what, None) };
        Self { watched, leak_scan: false, reason, no_scan_reason, cause: Some(cause), ..self }
    }

    /// What we missed of this process, if anything.
    pub fn gap(&self) -> Option<GapRecord> {
        let (effect, what) = match self.watched {
            false => (Effect::Unwatched, self.reason.as_deref().unwrap_or("the reason is unknown")),
            true => (Effect::Unscanned, self.no_scan_reason.as_deref().filter(|_| !self.leak_scan)?),
        };
        let explained = self.cause.as_deref().and_then(known).map(|gap| GapRecord::from(gap).saying(what));
        Some(explained.unwrap_or_else(|| GapRecord::unexplained(effect, what)).in_process(self))
    }
}

impl Report {
    /// Lists a process, and its gap if it has one.
    pub fn add_process(&mut self, process: Process) {
        process.gap().filter(|_| process.cause.is_some()).into_iter().for_each(|gap| self.add_gap(gap));
        self.processes.push(process);
    }

    pub fn add_gap(&mut self, gap: impl Into<GapRecord>) {
        let gap: GapRecord = gap.into();
        match gap.effect {
            Effect::Unwatched | Effect::Unscanned => {}
            Effect::Lost | Effect::Other(_) => {
                let (what, cause) = (gap.what.clone(), Some(gap.cause.clone()));
                self.losses.push(Loss { what, count: gap.count, cause, ..Loss::default() });
            }
            Effect::Weakened | Effect::Limited => self.notes.push(gap.sentence()),
        }
        gap.add_to(&mut self.recorded_gaps);
    }

    /// Every gap, the gravest first.
    pub fn gap_list(&self) -> Vec<GapRecord> {
        let mut list = self.recorded_gaps.clone();
        let in_words_only = |cause: &Option<String>| cause.is_none() || self.recorded_gaps.is_empty();
        let processes = self.processes.iter().filter(|process| in_words_only(&process.cause)).filter_map(Process::gap);
        let losses = self.losses.iter().filter(|loss| in_words_only(&loss.cause));
        let losses =
            losses.map(|loss| GapRecord { count: loss.count, ..GapRecord::unexplained(Effect::Lost, &loss.what) });
        processes.chain(losses).for_each(|gap| gap.add_to(&mut list));
        list.sort_by(|a, b| (&a.effect, &a.program).cmp(&(&b.effect, &b.program)));
        list
    }

    pub fn has_gap(&self, gap: Gap) -> bool {
        self.recorded_gaps.iter().any(|recorded| recorded.cause == gap.name())
    }

    /// A sentence for each gap that makes the run incomplete.
    pub fn gaps(&self) -> Vec<String> {
        self.gap_list().iter().filter(|gap| gap.effect != Effect::Limited).map(GapRecord::sentence).collect()
    }

    /// The notes, without those that repeat one of [`Self::gaps`].
    pub fn remarks(&self) -> Vec<String> {
        let gaps = self.gaps();
        self.notes.iter().filter(|note| !gaps.contains(note)).cloned().collect()
    }
}
