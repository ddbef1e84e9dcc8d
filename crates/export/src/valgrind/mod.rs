//! Memcheck's log and XML, in the words that people and their tools look for.

mod entry;
mod leaks;
pub mod text;
pub mod xml;

pub use entry::Entry;
pub use leaks::{LeakCheck, LeakKind, LeakKinds};

/// The release of Valgrind whose flags and output these follow.
pub const VALGRIND_VERSION: &str = "3.19.0";

/// What Valgrind's flags say about its output.
#[derive(Clone)]
pub struct Style {
    pub quiet: bool,
    pub leak_check: LeakCheck,
    pub shown_leaks: LeakKinds,
    pub failing_leaks: LeakKinds,
    pub callers: usize,
    pub demangles: bool,
    /// If there are any, source paths are shown from after the first of these that they hold.
    pub path_prefixes: Vec<String>,
    /// Lines for before and after each error.
    pub markers: [Option<String>; 2],
    pub lists_errors: bool,
    pub xml_comment: Option<String>,
}

impl Default for Style {
    fn default() -> Self {
        let usual = LeakKinds::of(&[LeakKind::Definite, LeakKind::Possible]);
        Self {
            quiet: false,
            leak_check: LeakCheck::Summary,
            shown_leaks: usual,
            failing_leaks: usual,
            callers: 12,
            demangles: true,
            path_prefixes: Vec::new(),
            markers: [None, None],
            lists_errors: false,
            xml_comment: None,
        }
    }
}

impl Style {
    /// How many errors these findings are to Memcheck, and from how many contexts.
    pub fn tally(&self, findings: &[&heapwarden_report::Finding]) -> (u64, u64) {
        let errors = findings.iter().filter(|finding| Entry::of_error(finding).is_some()).map(|finding| finding.count);
        let leaks = leaks::records(findings).into_iter().filter(|record| record.is_among(self.failing_leaks, self));
        errors.chain(leaks.map(|_| 1)).fold((0, 0), |(all, contexts), count| (count.saturating_add(all), contexts + 1))
    }
}
