//! Flags that several subcommands share.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum, ValueHint, value_parser};
use heapwarden_monitor::{Error, GuardSites, Periodic, Result, Settings, Text};
use heapwarden_protocol::{Features, GuardMode, MAX_FRAMES, OnError, Options};
use heapwarden_report::{FailOn, Report, check_writable};

use crate::quantities;
use crate::reporting::session::SessionFlags;

/// Suppressions may name a caller far up the stack. LeakSanitizer records as many.
pub const FRAMES_FOR_SUPPRESSIONS: usize = 30;

/// For every subcommand that starts a program.
#[derive(Args)]
pub struct LaunchFlags {
    /// Print nothing but findings
    #[arg(short, long)]
    pub quiet: bool,
    /// Print every leak and not just the largest, and every error and not just one for each cause
    #[arg(long)]
    pub show_all: bool,
    /// Write the report as JSON; %p is the pid, %n the program, %h the host, %t the time, %u unique
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Exit with N when there is a finding, or the program could not be watched
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    pub error_exitcode: Option<u8>,
    /// Let stale memory count for --error-exitcode
    #[arg(long, requires = "error_exitcode")]
    pub fail_on_stale: bool,
    /// Let memory, threads or descriptors that keep growing count for --error-exitcode, which is then 1 unless given
    #[arg(long)]
    pub fail_on_growth: bool,
    /// Freeze the program at the first error and print the gdb command that attaches
    #[arg(long, conflicts_with = "halt")]
    pub pause: bool,
    #[command(flatten)]
    pub watch: WatchFlags,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

/// For every way of watching, `env` included.
#[derive(Args)]
pub struct WatchFlags {
    /// End the program at the first error
    #[arg(long)]
    pub halt: bool,
    /// Frames to record for each stack [default: 8, or 30 with --suppressions]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=MAX_FRAMES as i64))]
    pub frames: Option<u8>,
    /// Call memory stale once it has gone unused for this much CPU time; 0 turns the search off
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = quantities::duration)]
    pub stale_after: Duration,
    /// Make random choices repeatable
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Do without optional kernel features
    #[arg(long, value_name = "FEATURE", env = "HEAPWARDEN_DISABLE", value_delimiter = ',', value_parser = feature())]
    pub disable: Vec<Features>,
    /// Leave the program with its built-in jemalloc, mimalloc or tcmalloc, whose blocks are then not watched
    #[arg(long)]
    pub keep_allocator: bool,
    /// Look for separate debug files here, before /usr/lib/debug
    #[arg(long, value_name = "DIR", env = "HEAPWARDEN_DEBUG_DIR", value_delimiter = ':')]
    pub debug_dir: Vec<PathBuf>,
    /// Keep the runtime library here, not in the user's cache
    #[arg(long, value_name = "DIR", env = "HEAPWARDEN_LIBRARY_DIR")]
    pub library_dir: Option<PathBuf>,
    #[command(flatten)]
    session: SessionFlags,
}

/// For `run` and `env`.
#[derive(Args)]
pub struct HeapFlags {
    /// Which blocks sit against guard pages
    #[arg(long, value_name = "WHICH", default_value = "sample")]
    guard: Guard,
    /// Guard about one allocation in N, besides the first ones of rare sites
    #[arg(long, value_name = "N", default_value_t = Options::DEFAULT.guard_rate, value_parser = value_parser!(u64).range(1..))]
    guard_rate: u64,
    /// The memory that guarded blocks may hold, such as 64M
    #[arg(long, value_name = "SIZE", value_parser = quantities::size)]
    guard_budget: Option<u64>,
    /// Guard every block allocated under this function, FILE, FILE:LINE or library; * and ? are wildcards
    #[arg(long, value_name = "PATTERN")]
    guard_site: Vec<String>,
    /// Guard every block from the sites that an earlier JSON report found damaged
    #[arg(long, value_name = "REPORT")]
    guard_from: Vec<PathBuf>,
    /// Keep one bit a block in place of its site; counts become estimates
    #[arg(long)]
    lean: bool,
    /// Save memory by merging sparse pages; unsafe if the program makes children other than through libc's fork
    #[arg(long)]
    merge_pages: bool,
    /// Save a snapshot of the leaks this often
    #[arg(long, value_name = "DURATION", value_parser = quantities::interval)]
    every: Option<Duration>,
    /// Where snapshots go [default: beside the report, or the current directory]
    #[arg(long, value_name = "DIR", requires = "every")]
    snapshot_dir: Option<PathBuf>,
    /// Keep the first snapshot and the newest, N in all
    #[arg(long, value_name = "N", default_value_t = 24, value_parser = value_parser!(u32).range(1..))]
    keep: u32,
}

#[derive(Clone, Copy, ValueEnum)]
enum Guard {
    /// Every block, for tests
    All,
    /// A sample that favours rare sites
    Sample,
    /// Only sites that were found damaged or were asked for
    Off,
}

fn feature() -> impl TypedValueParser<Value = Features> {
    let names = Features::NAMES.map(|(name, _)| name).into_iter().map(clap::builder::PossibleValue::new);
    // An empty variable means none.
    let names = names.chain(["all".into(), clap::builder::PossibleValue::new("").hide(true)]);
    PossibleValuesParser::new(names).map(|chosen| {
        let features = Features::NAMES.into_iter().filter(|(name, _)| chosen == "all" || chosen == *name);
        Features(features.fold(0, |bits, (_, feature)| bits | feature.0))
    })
}

impl WatchFlags {
    /// For a session that begins later, as under `env`.
    pub fn settings(&self, mode: &'static str) -> Result<Settings> {
        self.settings_for(mode, None)
    }

    /// Fails if the report would overwrite a baseline or a suppression file.
    pub fn protect_inputs_from(&self, report: &std::path::Path) -> Result<()> {
        self.session.filter.protect_from(report, "--json")
    }

    pub fn settings_for(&self, mode: &'static str, program: Option<&str>) -> Result<Settings> {
        let suppressing = !self.session.filter.suppressions.is_empty();
        let usual_frames = if suppressing { FRAMES_FOR_SUPPRESSIONS } else { Options::DEFAULT.frames };
        let options = Options {
            frames: self.frames.map_or(usual_frames, usize::from),
            on_error: if self.halt { OnError::Halt } else { OnError::Continue },
            seed: self.seed,
            keep_allocator: self.keep_allocator,
            stale_after_millis: self.stale_after.as_micros().div_ceil(1000) as u64,
            disabled: Features(self.disable.iter().fold(0, |bits, feature| bits | feature.0)),
            ..Options::DEFAULT
        };
        let mut settings = Settings {
            mode,
            options,
            quiet: false,
            text: Text::Brief,
            processes_apart: false,
            json: None,
            error_exit_code: None,
            fail_on: FailOn::default(),
            debug_dirs: self.debug_dir.iter().filter_map(|directory| std::path::absolute(directory).ok()).collect(),
            guard_sites: GuardSites::default(),
            periodic: None,
            notes: Vec::new(),
            hooks: Vec::new(),
        };
        self.session.join(&mut settings, program)?;
        Ok(settings)
    }
}

impl LaunchFlags {
    pub fn settings(&self, mode: &'static str) -> Result<Settings> {
        self.json.iter().try_for_each(|path| self.watch.protect_inputs_from(path))?;
        let mut settings = Settings {
            quiet: self.quiet,
            text: if self.show_all { Text::All } else { Text::Brief },
            json: self.json.clone(),
            error_exit_code: self.error_exitcode.or(self.fail_on_growth.then_some(1)),
            fail_on: FailOn { stale: self.fail_on_stale, growth: self.fail_on_growth },
            ..self.watch.settings_for(mode, Some(&self.command[0].to_string_lossy()))?
        };
        if self.pause {
            settings.options.on_error = OnError::Pause;
        }
        Ok(settings)
    }
}

impl HeapFlags {
    /// Snapshots go to `reports` unless a flag says otherwise.
    pub fn apply(&self, settings: &mut Settings, reports: PathBuf) -> Result<()> {
        self.guard_site.iter().for_each(|pattern| settings.guard_sites.add_pattern(pattern));
        for path in &self.guard_from {
            settings.guard_sites.add_report(&Report::load(path).map_err(Error::new)?);
        }
        settings.options = Options {
            guard: match self.guard {
                Guard::All => GuardMode::All,
                Guard::Sample => GuardMode::Sample,
                Guard::Off => GuardMode::Off,
            },
            guard_rate: self.guard_rate,
            guard_budget: self.guard_budget.unwrap_or(0),
            ask_guard: !settings.guard_sites.is_empty(),
            lean: self.lean,
            merge_pages: self.merge_pages,
            ..settings.options
        };
        if let Some(every) = self.every {
            let directory = writable_directory(self.snapshot_dir.clone().unwrap_or(reports))?;
            settings.periodic = Some(Periodic { every, directory, keep: self.keep as usize });
        }
        Ok(())
    }
}

/// Makes the directory if need be, and returns its absolute path.
pub fn writable_directory(directory: PathBuf) -> Result<PathBuf> {
    std::fs::create_dir_all(&directory)
        .and_then(|()| check_writable(&directory.join("report.json")))
        .and_then(|()| directory.canonicalize())
        .map_err(|error| {
            Error::new(format!("cannot write to the directory {}: {error}; give another", directory.display()))
        })
}
