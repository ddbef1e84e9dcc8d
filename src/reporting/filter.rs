//! Suppressions and baselines.

use std::path::{Path, PathBuf};

use clap::Args;
use heapwarden_monitor::{Error, Result};
use heapwarden_report::{check_writable, report_path};
use heapwarden_stored::Loader;
use heapwarden_suppress::{Filter, Suppressions};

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

impl FilterFlags {
    pub fn is_used(&self) -> bool {
        !self.suppressions.is_empty() || self.gen_suppressions.is_some() || self.baseline.is_some()
    }

    /// Refuses an output that would replace the suppressions or the baseline.
    pub fn protect_from(&self, output: &Path, flag: &str) -> Result<()> {
        refuse_overwrite(output, self.suppressions.iter().chain(&self.baseline).map(PathBuf::as_path), flag)
    }

    pub fn load(&self, loader: &mut Loader) -> Result<Filter> {
        let suppressions = Suppressions::load(&self.suppressions).map_err(Error::new)?;
        let baseline = self.baseline.as_ref().map(|path| loader.load(std::slice::from_ref(path)));
        Ok(Filter::new(suppressions, baseline.transpose().map_err(Error::new)?, self.tolerance))
    }

    /// Where suppressions are to be written. `program` goes into the name, if its pattern asks for that.
    pub fn generated(&self, program: &str) -> Result<Option<PathBuf>> {
        self.gen_suppressions.as_deref().map(|pattern| self.destination(pattern, program)).transpose()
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
