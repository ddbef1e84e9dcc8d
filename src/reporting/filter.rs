//! Suppressions and baselines.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use clap::Args;
use heapwarden_monitor::{Error, Result};
use heapwarden_report::{Finding, Report, check_writable, report_path, write_atomically};
use heapwarden_suppress::{Suppressions, generate, is_indirect_leak};

use super::inputs::Loader;
use super::{cannot_write, refuse_overwrite};

#[derive(Args)]
pub struct FilterFlags {
    /// Hide the findings that this Valgrind or LeakSanitizer file names; may be repeated
    #[arg(long, value_name = "FILE")]
    pub suppressions: Vec<PathBuf>,
    /// Write suppressions for the findings that remain
    #[arg(long, value_name = "FILE")]
    gen_suppressions: Option<PathBuf>,
    /// Show only what is new or has grown since this report, or directory of reports
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Growth over the baseline that is still accepted, in percent
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percent, requires = "baseline")]
    tolerance: f64,
}

/// `10` or `10%`, as a share of 1.
pub fn percent(text: &str) -> std::result::Result<f64, &'static str> {
    let number = text.trim_end_matches('%').parse::<f64>().ok().filter(|number| number.is_finite() && *number >= 0.0);
    number.map(|number| number / 100.0).ok_or("write a percentage, such as 10")
}

pub struct Filter {
    suppressions: Suppressions,
    baseline: Option<Report>,
    known: HashSet<String>,
    tolerance: f64,
    generated: Option<PathBuf>,
}

impl FilterFlags {
    pub fn is_used(&self) -> bool {
        !self.suppressions.is_empty() || self.gen_suppressions.is_some() || self.baseline.is_some()
    }

    /// Refuses an output that would replace the suppressions or the baseline.
    pub fn protect_from(&self, output: &Path, flag: &str) -> Result<()> {
        refuse_overwrite(output, self.suppressions.iter().chain(&self.baseline).map(PathBuf::as_path), flag)
    }

    /// `program` goes into the name of a generated file, if its pattern asks for that.
    pub fn load(&self, loader: &mut Loader, program: &str) -> Result<Filter> {
        let suppressions = Suppressions::load(&self.suppressions).map_err(Error::new)?;
        let mut baseline = self.baseline.as_ref().map(|path| loader.load(std::slice::from_ref(path))).transpose()?;
        baseline.iter_mut().for_each(|baseline| suppressions.apply(baseline));
        let generated =
            self.gen_suppressions.as_deref().map(|pattern| self.destination(pattern, program)).transpose()?;
        let known = baseline.iter().flat_map(|baseline| &baseline.findings).map(Finding::compute_fingerprint).collect();
        Ok(Filter { suppressions, baseline, known, tolerance: self.tolerance, generated })
    }

    fn destination(&self, pattern: &Path, program: &str) -> Result<PathBuf> {
        // Valgrind's flag takes `all` or `yes`, and prints.
        if ["all", "yes", "-"].iter().any(|word| pattern.as_os_str() == *word) {
            return Ok("/dev/stderr".into());
        }
        let path = report_path(pattern, program, std::process::id());
        self.protect_from(&path, "--gen-suppressions")?;
        check_writable(&path).and_then(|()| std::path::absolute(&path)).map_err(|error| cannot_write(&path, &error))
    }
}

impl Filter {
    /// Whether the finding will be reported whatever else turns up. The others wait for the end of the run.
    pub fn surely_keeps(&self, finding: &Finding) -> bool {
        let may_hang_from_suppressed = !self.suppressions.is_empty() && is_indirect_leak(finding);
        !may_hang_from_suppressed
            && self.suppressions.matching(finding).is_none()
            && !self.known.contains(&finding.compute_fingerprint())
    }

    pub fn apply(&self, report: &mut Report) {
        self.suppressions.apply(report);
        if let Some(baseline) = &self.baseline {
            // One baseline may serve many programs, so what this one lacks is not called fixed.
            report.subtract(baseline, self.tolerance);
        }
    }

    pub fn write_suppressions(&self, report: &Report) -> Result<()> {
        let Some(path) = &self.generated else { return Ok(()) };
        write_atomically(path, generate(&report.findings).as_bytes()).map_err(|error| cannot_write(path, &error))
    }
}
