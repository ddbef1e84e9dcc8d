//! Every way of not watching. `heapwarden_report` says what each means for a report.

use crate::wire::{Wire, Writer, wire_enum};

macro_rules! gaps {
    ($($variant:ident = $name:literal,)*) => {
        wire_enum! {
            /// Recorded where it happens, in the watched process or in the monitor.
            pub enum Gap { $($variant,)* }
        }

        impl Gap {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its name in the JSON, the metrics, the last line and the manual. It never changes.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

gaps! {
    StaticProgram = "static-program",
    Setuid = "setuid",
    Setgid = "setgid",
    FileCapabilities = "file-capabilities",
    ThirtyTwoBit = "32-bit",
    ForeignMachine = "foreign-machine",
    UnsupportedLibc = "unsupported-libc",
    OwnAllocator = "own-allocator",
    EnvironmentCleared = "environment-cleared",
    LibraryUnreadable = "library-unreadable",
    NotAttached = "not-attached",
    Emulated = "emulated",
    NeverAnnounced = "never-announced",
    ChildSkipped = "child-skipped",

    Crashed = "crashed",
    Halted = "halted",
    Killed = "killed",
    RawFork = "raw-fork",
    StillRunning = "still-running",
    NoAnswer = "no-answer",
    ScanWithoutProc = "scan-without-proc",
    ScanSandboxed = "scan-sandboxed",
    ScanThreadDidNotStop = "scan-thread-did-not-stop",
    ScanOutOfMemory = "scan-out-of-memory",
    ScanCannotFork = "scan-cannot-fork",
    ScanCutShort = "scan-cut-short",

    TooManyProcesses = "too-many-processes",
    ForkedInHandler = "forked-in-handler",
    MessagesDropped = "messages-dropped",
    MessagesDamaged = "messages-damaged",
    TooManyErrors = "too-many-errors",
    MonitorFailed = "monitor-failed",
    UnreadableReport = "unreadable-report",
    NotTranslated = "not-translated",
    LostTrack = "lost-track",
    NotModelled = "not-modelled",
    ModelStillRunning = "model-still-running",
    ModelWindow = "model-window",

    GuardAllSampled = "guard-all-sampled",
    GuardsRanOut = "guards-ran-out",
    AsynchronousIo = "asynchronous-io",
    TranslateOnly = "translate-only",
    PrivateHeap = "private-heap",

    AttachedLate = "attached-late",
    GuardsOff = "guards-off",
    StaleOff = "stale-off",
    UninitOff = "uninit-off",
    NoPageAging = "no-page-aging",
    HiddenBlocks = "hidden-blocks",
    OwnOperators = "own-operators",
    UnmodelledCalls = "unmodelled-calls",
    IgnoredRequests = "ignored-requests",
    TooManySites = "too-many-sites",
    TooManyFindings = "too-many-findings",
}
