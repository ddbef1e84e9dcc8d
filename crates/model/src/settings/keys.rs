//! Every setting, once: its key, values, default and meaning. Defaults are the papers' unless marked "assumed".

use super::Design;
use super::values::{LOCKS, Lock, MODES, Mode, SWITCH, Syntax};
use crate::cache::MOST_WAYS;

const K: u64 = 1 << 10;
const M: u64 = 1 << 20;
const BOTH: Option<Design> = None;
const HEAPMON: Option<Design> = Some(Design::HeapMon);
const PESTICIDE: Option<Design> = Some(Design::Pesticide);

pub struct Key {
    pub name: &'static str,
    only: Option<Design>,
    meaning: &'static str,
    pub set: fn(&mut Settings, &str) -> Result<(), String>,
    pub show: fn(&Settings) -> String,
}

impl Key {
    pub fn applies_to(&self, design: Design) -> bool {
        self.only.is_none_or(|only| only == design)
    }
}

macro_rules! settings {
    ($($only:ident $name:literal $field:ident: $type:ty = $default:expr, $syntax:expr, $meaning:literal;)*) => {
        #[derive(Clone, Debug)]
        pub struct Settings { $(pub $field: $type,)* }

        const DEFAULTS: Settings = Settings { $($field: $default,)* };

        pub const KEYS: &[Key] = &[$(Key {
            name: $name,
            only: $only,
            meaning: $meaning,
            set: |settings, text| Syntax::parse(&$syntax, text).map(|value| settings.$field = value),
            show: |settings| Syntax::show(&$syntax, settings.$field),
        },)*];
    };
}

settings! {
    BOTH "l1-size" l1_size: u64 = 16 * K, 32..=4 * M, "bytes in the L1 data cache";
    BOTH "l1-ways" l1_ways: u64 = 2, 1..=MOST_WAYS, "its associativity";
    BOTH "l2-size" l2_size: u64 = M, 32..=64 * M, "bytes in the L2 cache";
    BOTH "l2-ways" l2_ways: u64 = 8, 1..=MOST_WAYS, "its associativity";
    BOTH "line-size" line_size: u64 = 64, 32..=256, "bytes in a cache line";
    BOTH "l2-cycles" l2_cycles: u64 = 12, 0..=4000, "latency of L2";
    BOTH "memory-cycles" memory_cycles: u64 = 400, 0..=4000, "latency of memory";
    BOTH "ipc" ipc: u64 = 2, 1..=16, "instructions a cycle of one thread between cache misses (assumed)";
    BOTH "miss-overlap" miss_overlap: u64 = 2, 1..=64, "cache misses that the core overlaps (assumed)";
    BOTH "heap-filter" heap_filter: bool = true, SWITCH, "drop accesses outside the heap in hardware";

    HEAPMON "mode" mode: Mode = Mode::Logging, MODES, "logging, or precise: an access waits for its check";
    HEAPMON "filter" filter: bool = true, SWITCH, "all filter bits; off sends every heap access to the helper";
    HEAPMON "l1-filter" l1_filter: bool = true, SWITCH, "filter bits in L1";
    HEAPMON "l2-filter" l2_filter: bool = true, SWITCH, "filter bits in L2";
    HEAPMON "vfc-size" vfc_size: u64 = 32 * K, 0..=2 * M, "bytes in the victim filter cache behind L1 or L2; 0 removes it";
    HEAPMON "vfc-ways" vfc_ways: u64 = 8, 1..=MOST_WAYS, "its associativity";
    HEAPMON "line-requests" line_requests: bool = true, SWITCH, "a miss fetches the whole line's filter bits";
    HEAPMON "cancel" cancel: bool = true, SWITCH, "withdraw a queued request when its filter bits arrive";
    HEAPMON "request-queue" request_queue: u64 = 64, 1..=64 * K, "entries in the request queue";
    HEAPMON "reply-queue" reply_queue: u64 = 8, 1..=64 * K, "entries in the reply queue";
    HEAPMON "private-l2" private_l2: bool = false, SWITCH, "the helper has an L2 of its own";
    HEAPMON "tuned-helper" tuned_helper: bool = true, SWITCH, "the hand-optimised helper; off is 8 times slower";
    HEAPMON "check-cycles" check_cycles: u64 = 30, 1..=64 * K, "the helper's time for a read or a write";
    HEAPMON "line-cycles" line_cycles: u64 = 202, 1..=64 * K, "the helper's time for a line's filter bits";

    PESTICIDE "threads" threads: u64 = 3, 1..=7, "monitor threads";
    PESTICIDE "lock" lock: Lock = Lock::Biased, LOCKS, "basic, rw (reader-writer) or biased";
    PESTICIDE "job-queue" job_queue: u64 = 1000, 1..=64 * K, "entries in the monitor job queue";
    PESTICIDE "range-cache" range_cache: u64 = 256, 0..=4 * K, "entries in the range cache (ARC); 0 removes it";
    PESTICIDE "merging" merging: bool = true, SWITCH, "adjacent blocks of one size share an entry";
    PESTICIDE "flush-on-free" flush_on_free: bool = true, SWITCH, "off: a free drops only its own cached ranges";
    PESTICIDE "drain" drain: bool = true, SWITCH, "wait for pending checks before system calls and frees";
    PESTICIDE "move-to-front" move_to_front: bool = true, SWITCH, "reorder chains (basic lock, merging off)";
    PESTICIDE "hash-block" hash_block: u64 = 512, 64..=64 * K, "bytes that share a hash bucket";
    PESTICIDE "buckets" buckets: u64 = 64 * K, 1..=M, "buckets in the book-keeping structure";
    PESTICIDE "issue-width" issue_width: u64 = 8, 1..=16, "instructions a cycle of all threads together";
}

impl Settings {
    pub fn of(design: Design) -> Self {
        match design {
            Design::HeapMon => DEFAULTS,
            Design::Pesticide => Self { l1_size: 64 * K, l2_size: 2 * M, memory_cycles: 300, ..DEFAULTS },
        }
    }

    /// One bit for each 32-bit word.
    pub fn filter_bytes_per_line(&self) -> u64 {
        self.line_size / 32
    }
}

/// A table of the keys, with each design's default.
pub fn describe_keys() -> String {
    let mut text = format!("{:15}{:9}{:11}meaning\n", "key", "heapmon", "pesticide");
    for key in KEYS {
        let default = |design| if key.applies_to(design) { (key.show)(&Settings::of(design)) } else { "-".into() };
        let [heapmon, pesticide] = Design::ALL.map(default);
        text += &format!("{:15}{heapmon:9}{pesticide:11}{}\n", key.name, key.meaning);
    }
    text
}
