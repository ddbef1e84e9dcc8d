//! Tells a signal that was sent to us from one sent to our whole process group, where the program has its own copy.
//!
//! Nothing in a signal says which it is. So an idle member of the group keeps every signal blocked: one that is
//! pending there too went to the group. It is `cat`, not a fork, so that killing heapwarden by name misses it.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::procfs;

/// The shortest programs never pay for a member.
const FIRST_DELAY: Duration = Duration::from_millis(5);
/// A service manager signals processes one by one. What reaches the member after us is discarded this much later.
const SETTLING_TIME: Duration = Duration::from_millis(20);

pub struct GroupSignalDetector {
    member: Option<Member>,
    /// What was pending in members since replaced, and has not been asked about.
    seen: u64,
    upkeep: Option<Instant>,
}

impl GroupSignalDetector {
    pub fn new() -> Self {
        Self { member: None, seen: 0, upkeep: Some(Instant::now() + FIRST_DELAY) }
    }

    /// Whether the signal that we have just taken reached the member too. Each is answered for once.
    pub fn saw(&mut self, signal: i32) -> bool {
        self.collect();
        self.upkeep.get_or_insert(Instant::now() + SETTLING_TIME);
        let bit = procfs::signal_bit(signal);
        let seen = self.seen & bit != 0;
        self.seen &= !bit;
        seen
    }

    pub fn time_until_upkeep(&self) -> Option<Duration> {
        self.upkeep.map(|due| due.saturating_duration_since(Instant::now()))
    }

    pub fn keep_up(&mut self) {
        if self.upkeep.take_if(|due| *due <= Instant::now()).is_some() {
            self.collect();
            // What we have yet to take ourselves is no leftover.
            self.seen &= procfs::signal_set(std::process::id(), "ShdPnd");
        }
    }

    /// Another process's pending signals cannot be cleared, so a member that has any is replaced.
    fn collect(&mut self) {
        let pending = self.member.as_ref().map(|member| procfs::signal_set(member.0.id(), "ShdPnd"));
        if pending != Some(0) {
            self.seen |= pending.unwrap_or(0);
            self.member = Member::start();
        }
    }
}

struct Member(Child);

impl Member {
    /// It inherits our mask, and ends with us because its input does.
    fn start() -> Option<Self> {
        let mut cat = Command::new("/bin/cat");
        cat.env_clear().stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok().map(Self)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
