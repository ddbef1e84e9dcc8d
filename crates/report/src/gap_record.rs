//! One entry in a report's list of what was not watched.

use heapwarden_protocol::Gap;
use serde::{Deserialize, Serialize};

use crate::units::number;
use crate::{Effect, Extra, Meaning, is_default};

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
    /// `NAME=VALUE`, where setting that closes the gap.
    #[serde(default, skip_serializing_if = "is_default")]
    pub variable: Option<String>,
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
    pub(crate) fn unexplained(effect: Effect, what: &str) -> Self {
        let (cause, fails_run, what) = (UNKNOWN_CAUSE.into(), effect == Effect::Lost, what.into());
        Self {
            cause,
            effect,
            fails_run,
            what,
            count: None,
            program: None,
            pid: None,
            variable: None,
            extra: Extra::new(),
        }
    }

    pub fn counted(gap: Gap, count: u64) -> Self {
        Self { count: Some(count), ..gap.into() }
    }

    /// With words that say more than the cause's own.
    pub fn saying(self, what: impl Into<String>) -> Self {
        Self { what: what.into(), ..self }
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

pub(crate) fn known(cause: &str) -> Option<Gap> {
    Gap::ALL.iter().copied().find(|gap| gap.name() == cause)
}
