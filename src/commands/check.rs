//! `heapwarden check`

use clap::ValueEnum;
use heapwarden_monitor::hooks::{CheckNotes, SpeculatedConversions};
use heapwarden_monitor::{Launch, Library, Result, Settings, Status};
use heapwarden_report::Gap;

use crate::flags::LaunchFlags;
use crate::quantities;

pub const CHECK_LIBRARY: Library = Library {
    name: "check",
    hash: env!("HEAPWARDEN_CHECK_HASH"),
    bytes: include_bytes!(env!("HEAPWARDEN_CHECK_LIBRARY")),
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: LaunchFlags,
    /// When uninitialised bytes are an error
    #[arg(long, value_name = "WHEN", default_value = "uses", help_heading = "Checks")]
    uninit: Uninit,
    /// How much freed memory waits before it is reused
    #[arg(long, value_name = "SIZE", default_value = "16M", value_parser = quantities::size, help_heading = "Checks")]
    quarantine: u64,
    /// Report these too
    #[arg(long, value_name = "WHAT", value_delimiter = ',', help_heading = "Checks")]
    also: Vec<Also>,
    /// Do not follow into programs whose path matches; * and ? are wildcards
    #[arg(long, value_name = "PATTERN", value_delimiter = ',', help_heading = "Checks")]
    skip_children: Vec<String>,
    /// Plant bugs in some blocks, chosen by --seed, and count how many are found
    #[arg(long, value_name = "BUG", help_heading = "Checks")]
    inject: Option<Inject>,
    /// Translate the program but check no access, to measure the translator
    #[arg(long, hide = true)]
    translate_only: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Uninit {
    /// When they decide a branch, an address or a system call
    Uses,
    /// The same, with no excuse for garbage collectors and optimised Rust
    Strict,
    /// Whenever they are loaded, even for a harmless copy
    Loads,
    /// Never
    Off,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Also {
    /// Blocks that only pointers into their middle lead to
    PossiblyLost,
    /// Blocks that are still reachable at exit
    Reachable,
    /// Descriptors that are closed twice or left open
    Descriptors,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Inject {
    /// Make a block up to eight bytes too short
    ShortAlloc,
    /// Treat a block as freed from the next allocation on
    EarlyFree,
    /// Treat the zeros from calloc as never written
    SkipInit,
}

fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

pub fn execute(args: Args) -> Result<Status> {
    let (launch, settings) = prepare(args)?;
    heapwarden_monitor::run(launch, settings)
}

pub fn prepare(args: Args) -> Result<(Launch, Settings)> {
    if args.inject == Some(Inject::SkipInit) && args.uninit == Uninit::Off {
        return Err(heapwarden_monitor::Error::new(
            "--inject skip-init cannot be detected with --uninit off; drop one",
        ));
    }
    let mut settings = args.common.settings("check")?;
    let mut launch = args.common.launch(CHECK_LIBRARY);
    let options = &mut launch.extra_options;
    options.push(format!("uninit={}", name(args.uninit)));
    options.push(format!("quarantine={}", args.quarantine));
    options.extend(args.inject.map(|bug| format!("inject={}", name(bug))));
    options.extend(args.also.iter().map(|&what| format!("{}=1", name(what))));
    // The libraries' own blocks would be among those.
    options.extend(args.also.iter().any(|&what| what != Also::Descriptors).then(|| "free-libraries=1".into()));
    let skipped = args.skip_children.join(heapwarden_protocol::LIST_SEPARATOR);
    options.extend((!skipped.is_empty()).then(|| format!("skip-programs={skipped}")));
    if args.translate_only {
        options.push("tool=none".into());
    }
    settings.hooks.insert(0, Box::new(SpeculatedConversions));
    let chosen = [(Gap::TranslateOnly, args.translate_only), (Gap::UninitOff, args.uninit == Uninit::Off)];
    let gaps = chosen.into_iter().filter_map(|(gap, chosen)| chosen.then_some(gap)).collect();
    settings.hooks.push(Box::new(CheckNotes { gaps, inject: args.inject.map(name) }));
    Ok((launch, settings))
}
