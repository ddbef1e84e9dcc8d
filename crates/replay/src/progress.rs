//! Shows that a long run is getting on: one line that is redrawn on a terminal, ever rarer lines in a log.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use heapwarden_model::Window;

const ERASE_LINE: &str = "\x1b[K";
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

pub struct Progress {
    goal: Option<u64>,
    terminal: bool,
    drawn: bool,
    pause: Duration,
    due: Instant,
}

impl Progress {
    pub fn new(Window { skip, limit }: Window) -> Self {
        let terminal = io::stderr().is_terminal();
        let pause = Duration::from_secs(if terminal { 1 } else { 5 });
        let goal = limit.map(|limit| skip.saturating_add(limit));
        Self { goal, terminal, drawn: false, pause, due: Instant::now() + pause }
    }

    pub fn update(&mut self, accesses: impl FnOnce() -> u64) {
        if Instant::now() < self.due {
            return;
        }
        let goal = self.goal.map_or(String::new(), |goal| format!(" of {}", goal / 1_000_000));
        let text = format!("heapwarden: {}{goal} million accesses so far", accesses() / 1_000_000);
        let line = if self.terminal { format!("{ERASE_LINE}{text}\r") } else { text + "\n" };
        let _ = io::stderr().write_all(line.as_bytes());
        self.drawn = self.terminal;
        if !self.terminal {
            self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        }
        self.due = Instant::now() + self.pause;
    }

    pub fn erase(&mut self) {
        if std::mem::take(&mut self.drawn) {
            let _ = io::stderr().write_all(ERASE_LINE.as_bytes());
        }
    }
}
