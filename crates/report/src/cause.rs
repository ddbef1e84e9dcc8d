//! What each [`Gap`] means. Every output and the exit status follow from this one match.

use heapwarden_protocol::Gap;
use serde::{Deserialize, Serialize};

/// What a gap takes away.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effect {
    /// All of a process.
    Unwatched,
    /// A process's leak scan.
    Unscanned,
    /// Results that were due.
    Lost,
    /// A check that stopped, so the run is incomplete.
    Weakened,
    /// Detail, a narrow check, or one that the user turned off. The run can still be called clean.
    Limited,
    /// An effect that a later version added.
    #[serde(untagged)]
    Other(String),
}

impl Effect {
    pub fn name(&self) -> &str {
        match self {
            Self::Unwatched => "unwatched",
            Self::Unscanned => "unscanned",
            Self::Lost => "lost",
            Self::Weakened => "weakened",
            Self::Limited => "limited",
            Self::Other(name) => name,
        }
    }
}

pub struct Meaning {
    pub effect: Effect,
    /// Under `--error-exitcode`.
    pub fails_run: bool,
    pub what: &'static str,
}

impl Meaning {
    pub fn of(gap: Gap) -> Self {
        let of = |effect: Effect, fails_run| move |what| Self { effect, fails_run, what };
        // No way of starting such a program gets it watched.
        let unwatchable = of(Effect::Unwatched, true);
        let unwatched = of(Effect::Unwatched, false);
        let not_scanned = of(Effect::Unscanned, false);
        let scan_failed = of(Effect::Unscanned, true);
        let lost = of(Effect::Lost, true);
        let weakened = of(Effect::Weakened, false);
        let limited = of(Effect::Limited, false);
        match gap {
            Gap::StaticProgram => unwatchable("it is statically linked"),
            Gap::Setuid => unwatchable("it is setuid"),
            Gap::Setgid => unwatchable("it is setgid"),
            Gap::FileCapabilities => unwatchable("it has file capabilities"),
            Gap::ThirtyTwoBit => unwatchable("it is a 32-bit program"),
            Gap::ForeignMachine => unwatchable("it is not an x86-64 program"),
            Gap::UnsupportedLibc => unwatchable("it is linked to musl, or to a glibc older than 2.28"),
            Gap::OwnAllocator => unwatchable("it has its own allocator"),
            Gap::EnvironmentCleared => unwatched("it was started with a cleared environment"),
            Gap::LibraryUnreadable => {
                unwatched("it cannot read the runtime library, after a change of user or root directory")
            }
            Gap::NotAttached => unwatched("it was neither started under heapwarden nor attached to"),
            Gap::Emulated => unwatched("it ran inside an emulator"),
            Gap::ChildSkipped => {
                unwatched("the flags say not to follow into it; see --trace-children or --skip-children")
            }
            Gap::NeverAnnounced => {
                unwatched("it never announced itself: it ended while loading, or could not reach the shared memory")
            }

            Gap::Crashed => not_scanned("it crashed"),
            Gap::Halted => not_scanned("--halt ended it"),
            Gap::Killed => not_scanned("it was killed, or it ended or exec'd by a raw system call"),
            Gap::RawFork => not_scanned("it was forked by a raw system call"),
            Gap::StillRunning => not_scanned("it was still running"),
            Gap::NoAnswer => not_scanned("it did not answer: it is stopped, ending, or not ours to signal"),
            Gap::ScanWithoutProc => scan_failed("it could not open /proc/self (a chroot, or no free descriptor)"),
            Gap::ScanSandboxed => scan_failed("its seccomp filter forbids what a scan needs"),
            Gap::ScanThreadDidNotStop => scan_failed("one of its threads did not stop"),
            Gap::ScanOutOfMemory => scan_failed("there was no memory for the scan"),
            Gap::ScanCannotFork => scan_failed("no copy of it could be made to scan"),
            Gap::ScanCutShort => scan_failed("it ended before the scan did"),

            Gap::TooManyProcesses => lost("processes were not watched because too many were running at once"),
            Gap::ForkedInHandler => {
                lost("processes were not watched: a signal handler forked them while heapwarden was at work")
            }
            Gap::MessagesDropped => lost("messages were dropped because the monitor did not keep up"),
            Gap::MessagesDamaged => {
                lost("messages were damaged: the program wrote over the memory that it shares with heapwarden")
            }
            Gap::TooManyErrors => {
                lost("processes had too many distinct errors to describe: after 1,023, only a fatal one is")
            }
            Gap::MonitorFailed => lost("the monitor failed while the program ran"),
            Gap::UnreadableReport => lost("some reports could not be read"),
            Gap::NotTranslated => {
                lost("processes whose accesses were not checked: that needs BMI2, /proc and no `ulimit -v`")
            }
            Gap::LostTrack => lost(
                "processes that ran partly unchecked: they used gs, the trap flag, a far jump or a thread without TLS",
            ),
            Gap::NotModelled => lost("processes that were not modelled to their end"),
            Gap::ModelStillRunning => lost("processes that still run; the model's findings come when they end"),
            Gap::ModelWindow => lost("nothing outside the --skip and --limit window was checked"),

            Gap::GuardAllSampled => weakened("--guard all went over to sampling"),
            Gap::GuardsRanOut => {
                weakened("blocks that were due a guard got none, for lack of --guard-budget, memory or mappings")
            }
            Gap::AsynchronousIo => weakened("it set up io_uring, after which uninitialised values were not tracked"),
            Gap::TranslateOnly => weakened("--translate-only: no access was checked"),
            Gap::PrivateHeap => weakened("some of its blocks come from a built-in allocator that was left alone"),

            Gap::AttachedLate => limited("what it allocated before `attach` was not watched"),
            Gap::GuardsOff => limited("--guard off: no sample of blocks was guarded"),
            Gap::StaleOff => limited("the search for stale memory was turned off"),
            Gap::UninitOff => limited("--uninit off: uninitialised values were not tracked"),
            Gap::NoPageAging => limited("not available here: page-aging, so stale memory was not looked for"),
            Gap::HiddenBlocks => limited("pools or a collected heap hide objects from the leak scan"),
            Gap::OwnOperators => limited("it has its own operator new or delete, so mismatched frees were not checked"),
            Gap::UnmodelledCalls => limited("the buffers of system calls without a model were not checked"),
            Gap::IgnoredRequests => limited("Valgrind client requests of kinds that are not supported had no effect"),
            Gap::TooManySites => limited("it has too many call stacks, so some blocks have none"),
            Gap::TooManyFindings => limited("findings after the first 10,000 are added up by kind, without stacks"),
        }
    }
}
