//! `heapwarden report`

use std::path::PathBuf;

use heapwarden_monitor::{Error, Result, Status};
use heapwarden_report::FailOn;
use heapwarden_suppress::save_generated;

use crate::reporting::filter::FilterFlags;
use crate::reporting::inputs::InputFlags;
use crate::reporting::output::OutputFlags;

#[derive(clap::Args)]
pub struct Args {
    /// JSON reports, or directories of them; several are merged by fingerprint
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    output: OutputFlags,
    /// Exit with N when there is a finding, or a program was not watched or results were lost
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    error_exitcode: Option<u8>,
    /// Let stale memory count for --error-exitcode
    #[arg(long, requires = "error_exitcode")]
    fail_on_stale: bool,
    /// Let growth count for --error-exitcode, which is then 1 unless given
    #[arg(long)]
    fail_on_growth: bool,
    #[command(flatten)]
    filter: FilterFlags,
    #[command(flatten)]
    input: InputFlags,
}

pub fn execute(args: Args) -> Result<Status> {
    args.output.check(&args.files)?;
    args.output.output.iter().try_for_each(|path| args.filter.protect_from(path, "--output"))?;
    let mut loader = args.input.loader()?;
    let filter = args.filter.load(&mut loader)?;
    let generated = args.filter.generated("report")?;
    let mut report = loader.load(&args.files).map_err(Error::new)?;
    filter.apply(&mut report);
    args.output.write(&report)?;
    generated.iter().try_for_each(|path| save_generated(&report.findings, path)).map_err(Error::new)?;
    let fails = report.fails(FailOn { stale: args.fail_on_stale, growth: args.fail_on_growth });
    Ok(Status::Code(args.error_exitcode.or(args.fail_on_growth.then_some(1)).filter(|_| fails).unwrap_or(0)))
}
