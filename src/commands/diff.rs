//! `heapwarden diff`

use std::path::PathBuf;

use heapwarden_monitor::{Error, Result, Status};
use heapwarden_suppress::Suppressions;

use crate::reporting::filter::percent;
use crate::reporting::inputs::InputFlags;
use crate::reporting::output::OutputFlags;

#[derive(clap::Args)]
pub struct Args {
    /// The earlier report, or a directory of reports
    old: PathBuf,
    /// The later one
    new: PathBuf,
    /// Growth that is still accepted, in percent
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percent)]
    tolerance: f64,
    /// Exit with N when something is new or has grown, or less was watched than before
    #[arg(long, value_name = "N", default_value_t = 1)]
    error_exitcode: u8,
    /// Let a cause of growth that is new, or has come further, count for --error-exitcode
    #[arg(long)]
    fail_on_growth: bool,
    /// Hide the findings that this Valgrind or LeakSanitizer file names; may be repeated
    #[arg(long, value_name = "FILE")]
    suppressions: Vec<PathBuf>,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    input: InputFlags,
}

pub fn execute(args: Args) -> Result<Status> {
    let paths = [args.old, args.new];
    args.output.check(&paths)?;
    let suppressions = Suppressions::load(&args.suppressions).map_err(Error::new)?;
    let mut loader = args.input.loader()?;
    let mut load = |paths| loader.load(paths).map_err(Error::new);
    let (mut old, mut new) = (load(&paths[..1])?, load(&paths[1..])?);
    suppressions.apply(&mut old);
    suppressions.apply(&mut new);
    let is_worse = new.diff(&old, args.tolerance, args.fail_on_growth);
    args.output.write(&new)?;
    Ok(Status::Code(if is_worse { args.error_exitcode } else { 0 }))
}
