//! `heapwarden check`

use clap::ValueEnum;
use heapwarden_monitor::{Hook, Library, Result, Status};
use heapwarden_protocol::INJECTION_STATISTICS;
use heapwarden_report::{Finding, Gap, Kind, Report};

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
    /// When uninitialised heap bytes are an error
    #[arg(long, value_name = "WHEN", default_value = "uses", help_heading = "Checks")]
    uninit: Uninit,
    /// How much freed memory waits before it is reused
    #[arg(long, value_name = "SIZE", default_value = "16M", value_parser = quantities::size, help_heading = "Checks")]
    quarantine: u64,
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
    /// Whenever they are loaded, even for a harmless copy
    Loads,
    /// Never
    Off,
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
    if args.translate_only {
        options.push("tool=none".into());
    }
    settings.hooks.insert(0, Box::new(SpeculatedConversions));
    let chosen = [(Gap::TranslateOnly, args.translate_only), (Gap::UninitOff, args.uninit == Uninit::Off)];
    let gaps = chosen.into_iter().filter_map(|(gap, chosen)| chosen.then_some(gap)).collect();
    settings.hooks.push(Box::new(Explanations { gaps, inject: args.inject }));
    heapwarden_monitor::run(launch, settings)
}

/// Hides branches inside the compiler's routines that convert floats to and from 128-bit integers. To the compiler
/// they are instructions, which it may run on a value that it then discards.
struct SpeculatedConversions;

impl Hook for SpeculatedConversions {
    fn keep(&mut self, finding: &Finding) -> bool {
        let function =
            finding.stacks.at.iter().find(|frame| !frame.inlined).and_then(|frame| frame.function.as_deref());
        let converts = |name: &str| (name.starts_with("__fix") || name.starts_with("__float")) && name.contains("ti");
        finding.kind != Kind::Uninitialized || !function.is_some_and(converts)
    }

    fn finish(&mut self, report: &mut Report) {
        report.findings.retain(|finding| self.keep(finding));
    }
}

/// Adds what the flags turned off, and what came of `--inject`.
struct Explanations {
    gaps: Vec<Gap>,
    inject: Option<Inject>,
}

impl Hook for Explanations {
    fn finish(&mut self, report: &mut Report) {
        self.gaps.iter().for_each(|&gap| report.add_gap(gap));
        if let Some(bug) = self.inject {
            let figure = |name: &str| report.check.as_ref().and_then(|check| check.get(name)?.as_u64()).unwrap_or(0);
            let [injected, reached, detected] = INJECTION_STATISTICS.map(figure);
            let missed = match bug {
                Inject::SkipInit => "were loaded, but decided nothing while they were tracked",
                _ => "were changed by a write that is not checked",
            };
            report.notes.push(format!(
                "{}: {injected} injected, {reached} reached, {detected} detected; {} were never touched, {} {missed}",
                name(bug),
                injected.saturating_sub(reached),
                reached.saturating_sub(detected),
            ));
        }
    }
}
