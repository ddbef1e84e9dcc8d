//! Everything that a watched process can tell the monitor.

use crate::gap::Gap;
use crate::ledger::Resource;
use crate::wire::{Wire, Writer, wire_enum, wire_struct};

pub const MAX_FRAMES: usize = 64;
/// The [`Message::Statistic`]s of `--inject`: how many bugs were planted, how many of them met, and how many found.
pub const INJECTION_STATISTICS: [&str; 3] = ["injected", "reached", "detected"];
/// The statistics that count uses of uninitialised values which `check` takes for harmless.
pub const EXCUSE_STATISTICS: [&str; 3] =
    ["uses_by_collectors", "branches_in_optimised_rust", "branches_in_replaced_functions"];

/// The `detail` of an error in bytes that the program had asked about.
pub const CHECKED_ON_REQUEST: &str = "the program asked for these bytes to be checked";

/// [`Frame`]s, innermost first, without the runtime's own. Empty when unknown.
pub type Stack<'a> = &'a [u64];

/// A module's number in the top 16 bits and an address below. Code addresses lie inside the instruction meant (a
/// return address less one), so they are looked up as they are. Module 0 is memory that no file backs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame(pub u64);

impl Frame {
    /// The module of an interpreter's frames, whose address is the id of a [`Message::ScriptFrame`].
    pub const SCRIPT: u16 = u16::MAX;

    pub const fn new(module: u16, address: u64) -> Self {
        Self((module as u64) << 48 | Self(address).address())
    }
    pub const fn module(self) -> u16 {
        (self.0 >> 48) as u16
    }
    pub const fn address(self) -> u64 {
        self.0 & ((1 << 48) - 1)
    }
}

wire_enum! {
    pub enum Role {
        Exec,
        Fork,
        /// A short-lived copy of process `of` that answers a snapshot request. Its errors and groups are `of`'s.
        Snapshot { of: u32, pause_micros: u64 },
    }
}

wire_enum! {
    pub enum ErrorKind {
        Overflow,
        Underflow,
        UseAfterFree,
        DoubleFree,
        InvalidFree,
        /// Drop it when the block was allocated in, or freed from, a module's private `operator new` or `operator
        /// delete`: those call `malloc` and `free`, and the runtime cannot see symbols that are not exported.
        MismatchedFree { allocated_by: Family, freed_by: Family },
        Uninitialized,
        WildAccess,
        /// A fatal signal that is no memory access.
        Crash,
        /// A copy to `address` from `source`, by the function that `detail` names.
        Overlap { source: u64 },
        /// With a block, the value was given when it was released; without, to allocate one.
        BadSize { argument: BadArgument, value: u64 },
        /// `allocated` is where it was opened, and `freed` where it was closed before.
        DoubleClose { descriptor: u32 },
        /// `detail` is what it refers to.
        DescriptorLeak { descriptor: u32 },
    }
}

wire_enum! {
    pub enum BadArgument {
        Size,
        Alignment,
    }
}

wire_enum! {
    pub enum Family {
        Malloc,
        New,
        NewArray,
        /// Announced by the program's own allocator.
        Pool,
    }
}

wire_enum! {
    pub enum Detector {
        /// Found later, as is `Poison`: `noticed` is set and `at` is empty.
        Canary,
        Poison,
        GuardPage,
        Watchpoint,
        RefusedFree,
        Signal,
        Translator,
        Model,
    }
}

wire_enum! {
    /// What lies at an address that is in no block.
    pub enum Place {
        Unknown,
        NearNull,
        Unmapped,
        /// The processor gave no address: a non-canonical pointer, or a misaligned vector access.
        NoAddress,
        Protected,
        Stack,
        StackOverflow,
        /// `address` is a [`Frame`].
        Module { address: u64 },
        Heap,
        /// For an uninitialised value: a local of the function that is the one `allocated` frame. No address is known.
        Local,
        /// For an uninitialised value whose origin is no longer known.
        Forgotten,
    }
}

wire_struct! {
    pub struct Access {
        pub write: bool,
        /// Zero when unknown. For a canary or poison, the damaged bytes that were seen.
        pub size: u64,
    }
}

wire_struct! {
    pub struct Block {
        pub start: u64,
        pub size: u64,
        pub pooled: bool,
    }
}

wire_struct! {
    pub struct Error<'a> {
        pub kind: ErrorKind,
        pub detector: Detector,
        pub thread: u32,
        /// The first bad byte, or the pointer given to `free`.
        pub address: u64,
        pub place: Place,
        pub access: Option<Access>,
        pub block: Option<Block>,
        /// The signal that ends the process because of this error, or zero.
        pub fatal_signal: u32,
        pub at: Stack<'a>,
        pub allocated: Stack<'a>,
        /// Only the caller of `free`, unless the block was guarded or checked.
        pub freed: Stack<'a>,
        /// The call during which damage was noticed.
        pub noticed: Stack<'a>,
        /// A phrase for the reader, such as the system call that was given the block. May be empty.
        pub detail: &'a [u8],
    }
}

wire_struct! {
    pub struct Amount {
        pub blocks: u64,
        pub bytes: u64,
    }
}

impl Amount {
    pub const NONE: Self = Self { blocks: 0, bytes: 0 };

    pub fn add_block(&mut self, size: usize) {
        self.blocks += 1;
        self.bytes += size as u64;
    }
}

wire_struct! {
    /// Present when a group's site was decoded from one bit a block.
    pub struct Estimate {
        /// The chance that the site is really in the group, in millionths.
        pub confidence_ppm: u32,
        /// A 95% interval for the number of blocks.
        pub low: u64,
        pub high: u64,
    }
}

wire_enum! {
    pub enum Pattern {
        AlwaysLeaks,
        SometimesLeaks,
        Bloat,
    }
}

wire_struct! {
    /// Times are the process's CPU time, in milliseconds.
    pub struct StaleGroup<'a> {
        pub allocated: Stack<'a>,
        pub pattern: Pattern,
        /// Blocks proven unused for `--stale-after` or longer, `freed_late` included.
        pub stale: Amount,
        pub freed_late: Amount,
        pub live: Amount,
        /// Every stale block has been idle for `idle_least`; some for `idle_most`.
        pub idle_least: u64,
        pub idle_most: u64,
        pub growth_bytes_per_second: u64,
        /// The longest that a freed block of the group lived; none if it never freed one.
        pub longest_life: Option<u64>,
        pub last_used: Stack<'a>,
        /// Triples of time, live bytes and idle bytes, oldest first.
        pub history: &'a [u64],
        pub estimate: Option<Estimate>,
        /// Whether each block was watched itself, and not by the page.
        pub exact: bool,
    }
}

wire_enum! {
    pub enum Step<'a> {
        /// `address` is a [`Frame`] for the word that holds the pointer.
        Global { address: u64 },
        /// The thread's stack, registers or thread-local storage.
        Thread { thread: u32 },
        /// Memory that the program mapped itself.
        Mapping { address: u64 },
        /// `blocks` blocks in a row from one site; the first is `size` bytes and holds the next at `offset`.
        Block { allocated: Stack<'a>, size: u64, offset: u64, blocks: u64 },
        /// The path is longer than is sent, and `blocks` blocks are left out here.
        Gap { blocks: u64 },
    }
}

wire_enum! {
    pub enum ScanOutcome {
        Complete,
        /// /proc/self cannot be opened: a chroot, or no free descriptor.
        NoProc,
        /// The program's seccomp filter forbids what a scan needs.
        Sandboxed,
        /// A thread did not stop, so its registers are unknown.
        ThreadDidNotStop,
        OutOfMemory,
        /// No copy of the process could be made for a snapshot.
        CannotFork,
        /// A thread did not leave one of our locks in time. Another attempt may succeed.
        Busy,
    }
}

wire_enum! {
    /// Something that the user should know about how well the process was watched.
    pub enum Note {
        /// Another module's `malloc` comes before ours: not watched. `address` is a [`Frame`] for it.
        OwnAllocator { address: u64 },
        /// Sent once by a process that has this gap.
        Gap { gap: Gap },
        /// More system calls that `check` has no model for, and the number of one, the first time that it is made.
        UnmodelledCalls { count: u64, number: Option<u64> },
        /// `--guard all` went over to sampling with this many blocks guarded.
        GuardBudgetSpent { blocks: u64 },
        GuardMappingsSpent { blocks: u64 },
        /// A kernel feature turned out to be missing. `features` holds [`Features`](crate::Features) bits.
        Unavailable { features: u32 },
        /// A kernel feature was used for the first time.
        Used { features: u32 },
        /// `--halt` is ending the process with SIGABRT.
        Halted,
        /// The process is leaving its session, and goes on unwatched.
        Detached,
    }
}

wire_struct! {
    pub struct AgingStatistics {
        pub cpu_millis: u64,
        pub cost_micros: u64,
        pub groups: u64,
        /// Groups that statistics alone have suspected, and those of them that were then seen in use.
        pub suspected: u64,
        pub cleared: u64,
        pub watched_bytes: u64,
        pub compacted_bytes: u64,
        pub metadata_bytes: u64,
    }
}

wire_enum! {
    pub enum Message<'a> {
        /// The first message of a process's slot. `pid_namespace` is the inode of /proc/self/ns/pid, or zero; the pid
        /// means nothing to a monitor in another namespace. `command` is NUL-separated and may be cut short.
        Started { pid: u32, parent: u32, pid_namespace: u64, sequence: u64, role: Role, command: &'a [u8] },
        /// The first message of a slot of its own: `pid` is starting the program at the absolute `path`, or has just
        /// been spawned with it. If no `Started` with that pid and a later sequence ever comes, it was not watched.
        /// `path` is a bare name when libc searches PATH for it.
        Exec { pid: u32, pid_namespace: u64, sequence: u64, path: &'a [u8], preload: Preload },
        /// Takes back the slot's `Exec`.
        ExecFailed,
        /// Comes before the first frame in the module. A file address is a frame's address less `bias`.
        Module { id: u16, bias: u64, build_id: &'a [u8], path: &'a [u8] },
        /// One occurrence. Later ones raise [`Slot::repeats`](crate::Slot::repeats) at `counter`.
        Error { counter: u32, error: Error<'a> },
        /// `--pause`: the process is stopping itself with SIGSTOP, inside the handler for the error just sent.
        Paused { thread: u32, instruction: u64, stack_pointer: u64 },
        /// With [`Options::ask_guard`](crate::Options::ask_guard), sent for each new site. The process waits for
        /// [`Slot::answer`](crate::Slot::answer).
        AskGuard { ticket: u32, allocated: Stack<'a> },
        Note { note: Note },
        ScanProgress { done: u64, total: u64 },
        /// Groups count only once `ScanEnded` says `Complete`. A stack may come more than once: add them up.
        /// `dependent` is the bytes of other lost blocks that the direct ones keep.
        Leak { allocated: Stack<'a>, direct: Amount, indirect: Amount, dependent: u64, pooled: bool, estimate: Option<Estimate> },
        /// A stack comes once for each size of block that it has a group for.
        Stale { group: StaleGroup<'a> },
        /// One step of the path, root first, that keeps the `Stale` group or the `Reach` before it reachable.
        Path { step: Step<'a> },
        Aging { statistics: AgingStatistics },
        ScanEnded { outcome: ScanOutcome, live: Amount },
        /// The process is about to end in an orderly way. Without this or a fatal error, it was killed or exec'd.
        Exiting,
        /// A named figure from `check` or `model`, for the reader. It never stands for a [`Gap`].
        Statistic { name: &'a [u8], value: u64 },
        /// Follows a non-fatal `Error` under `--halt` or `--pause`. The process stops unless [`Slot::answer`](crate::Slot::answer)
        /// says no, as it does for a suppressed error.
        AskStop { ticket: u32 },
        /// Like `Leak`, for blocks that are not lost. Only the sorts that were asked for are counted.
        Kept { allocated: Stack<'a>, possible: Amount, reachable: Amount, pooled: bool },
        /// The scan that follows is one that the program asked for. If `quiet`, it wants only the totals.
        ScanRequested { quiet: bool },
        /// All that the process has ever allocated.
        Allocated { total: Amount },
        /// A line that the program wants in the log.
        Printed { text: &'a [u8], at: Stack<'a> },
        /// Says whose [`Account`](crate::Account) is at `index`. The stack is empty for what no site is known for.
        /// `parent` is the index of the account whose stack this is a deeper form of; that one has come before.
        Account { index: u32, serial: u32, resource: Resource, parent: Option<u32>, stack: Stack<'a> },
        /// From a scan, for each suspect account of the heap. `Path` steps to one of the kept blocks follow.
        Reach { index: u32, serial: u32, lost: Amount, kept: Amount },
        /// Comes before the first frame with this id.
        ScriptFrame { id: u32, line: u32, function: &'a [u8], file: &'a [u8] },
    }
}

wire_enum! {
    /// Whether a new image gets the runtime.
    pub enum Preload {
        Passed,
        EnvironmentCleared,
        /// Taken out, or the loader would complain: the process can no longer read the library (it changed user or
        /// root), or the program is 32-bit.
        Withheld,
        /// The program is the guest of an emulator, and the library stood aside.
        Emulated,
        /// The user asked us not to follow into this program.
        Skipped,
        /// The process was attached to, and has no library that it could pass on.
        Attached,
    }
}

/// Above every real pid.
pub const UNKNOWN_PID: u32 = 1 << 30;

/// Stands in an `Exec` for a pid that libc keeps to itself. Any child that has announced itself since satisfies it.
pub fn some_child_of(parent: u32) -> u32 {
    UNKNOWN_PID | parent
}

impl<'a> Message<'a> {
    /// Returns none if the message does not fit.
    pub fn encode<'b>(&self, buffer: &'b mut [u64]) -> Option<&'b [u64]> {
        let mut out = Writer { words: buffer, length: 0 };
        self.put(&mut out);
        let length = out.length;
        buffer.get(..length)
    }

    pub fn decode(mut record: &'a [u64]) -> Option<Self> {
        Self::take(&mut record).filter(|_| record.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_survives_encoding_and_no_part_of_it_decodes() {
        let message = Message::Module { id: 3, bias: 1 << 46, build_id: &[1, 2, 3], path: b"/usr/lib/libexample.so" };
        let mut buffer = [0; 16];
        let record = message.encode(&mut buffer).unwrap();
        assert_eq!(Message::decode(record), Some(message));
        assert!((0..record.len()).all(|length| Message::decode(&record[..length]).is_none()));
        assert_eq!(message.encode(&mut [0; 8]), None);
    }
}
