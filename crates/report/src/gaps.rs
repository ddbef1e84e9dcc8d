//! A report's list of what was not watched.
//!
//! Format 1 began with words alone, in `reason`, `no_scan_reason`, `losses` and `notes`. Those are written from the
//! list, and where they stand without a cause, as in an older report, the list is completed from them.

use heapwarden_protocol::Gap;

use crate::gap_record::known;
use crate::{Effect, GapRecord, Loss, Process, Report};

impl GapRecord {
    pub fn in_process(self, process: &Process) -> Self {
        Self { count: Some(1), program: process.program.clone(), pid: Some(process.pid), ..self }
    }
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

    /// The gaps that the last line spells out, since nothing else would tell the user what to do about them.
    pub(crate) fn hidden_blocks(&self) -> impl Iterator<Item = &GapRecord> {
        self.recorded_gaps.iter().filter(|gap| gap.cause == Gap::HiddenBlocks.name()).take(2)
    }

    /// The notes, without those that repeat one of [`Self::gaps`] or the last line.
    pub fn remarks(&self) -> Vec<String> {
        let mut gaps = self.gaps();
        gaps.extend(self.hidden_blocks().map(GapRecord::sentence));
        self.notes.iter().filter(|note| !gaps.contains(note)).cloned().collect()
    }
}
