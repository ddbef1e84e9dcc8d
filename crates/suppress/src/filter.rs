//! What is left out of a report: the suppressed, and what a baseline already has.

use std::collections::HashSet;

use heapwarden_report::{Finding, Report};

use crate::{Suppressions, is_indirect_leak};

#[derive(Default)]
pub struct Filter {
    suppressions: Suppressions,
    baseline: Option<Report>,
    known: HashSet<String>,
    tolerance: f64,
}

impl Filter {
    /// `tolerance` is the growth over the baseline that is accepted, as a share of 1.
    pub fn new(suppressions: Suppressions, mut baseline: Option<Report>, tolerance: f64) -> Self {
        if let Some(baseline) = &mut baseline {
            baseline.unfold_related();
            suppressions.apply(baseline);
        }
        let known = baseline.iter().flat_map(|baseline| &baseline.findings).map(Finding::compute_fingerprint).collect();
        Self { suppressions, baseline, known, tolerance }
    }

    /// Whether the finding will be reported whatever else turns up. The others wait for the end of the run.
    pub fn surely_keeps(&self, finding: &Finding) -> bool {
        let may_hang_from_suppressed = !self.suppressions.is_empty() && is_indirect_leak(finding);
        !may_hang_from_suppressed
            && self.suppressions.matching(finding).is_none()
            && !self.known.contains(&finding.compute_fingerprint())
    }

    pub fn apply(&self, report: &mut Report) {
        let was_folded = report.unfold_related();
        self.suppressions.apply(report);
        if let Some(baseline) = &self.baseline {
            // One baseline may serve many programs, so what this one lacks is not called fixed.
            report.subtract(baseline, self.tolerance);
        }
        if was_folded {
            report.fold_related();
        }
    }
}
