//! `heapwarden model`

use std::io::Write;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use heapwarden_model::{Design, Window, describe_keys, parse_count, plan};
use heapwarden_monitor::{Error, Result, Status};

use super::check::CHECK_LIBRARY;
use crate::flags::LaunchFlags;

#[derive(clap::Args)]
#[command(mut_arg("command", |program| program.required(false).required_unless_present("keys")))]
pub struct Args {
    /// Model one design [default: both]
    #[arg(long, value_parser = design())]
    design: Option<Design>,
    /// Change a setting
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Model each of these values in the same run; several sweeps multiply
    #[arg(long, value_name = "KEY=A,B,C")]
    sweep: Vec<String>,
    /// Model this combination of settings in the same run as the other variants
    #[arg(long, value_name = "KEY=VALUE,...")]
    variant: Vec<String>,
    /// Leave out each process's first N accesses, such as 100M
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse_count)]
    skip: u64,
    /// Model at most N accesses of each process
    #[arg(long, value_name = "N", value_parser = parse_count)]
    limit: Option<u64>,
    /// List the settings with their defaults
    #[arg(long)]
    keys: bool,
    #[command(flatten)]
    common: LaunchFlags,
}

fn design() -> impl TypedValueParser<Value = Design> {
    PossibleValuesParser::new(Design::ALL.map(Design::id)).try_map(|name| name.parse::<Design>())
}

pub fn execute(args: Args) -> Result<Status> {
    if args.keys {
        let _ = write!(std::io::stdout(), "{}", describe_keys());
        return Ok(Status::Code(0));
    }
    if args.common.pause || args.common.watch.halt {
        let why = "the model judges an access after the program has gone on, so it cannot stop there";
        return Err(Error::wrong_flag(format!("{why}; use --halt or --pause with `heapwarden check`")));
    }
    if args.limit == Some(0) {
        return Err(Error::wrong_flag("--limit 0 would model nothing; give a count such as 20M"));
    }
    let designs = args.design.map_or(Design::ALL.to_vec(), |design| vec![design]);
    let job = heapwarden_replay::Job {
        configurations: plan(&designs, &args.set, &args.sweep, &args.variant).map_err(Error::wrong_flag)?,
        window: Window { skip: args.skip, limit: args.limit },
    };
    let mut settings = args.common.settings("model")?;
    let mut launch = args.common.launch(CHECK_LIBRARY);
    job.join(&mut launch, &mut settings)?;
    heapwarden_monitor::run(launch, settings)
}
