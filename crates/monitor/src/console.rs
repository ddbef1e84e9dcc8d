//! Standard error, written so that a reader who stalls does not stall the monitor.

use std::collections::VecDeque;
use std::io::{self, Write};

use heapwarden_report::text::escape;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::stdio::stderr;

const MAX_PENDING_BYTES: usize = 4 << 20;
/// A pipe that polls as writable takes this much without blocking.
const CHUNK_BYTES: usize = libc::PIPE_BUF;

/// Writes one line at once, for where there is no [`Console`].
pub fn tell(label: &str, text: &str) {
    let _ = writeln!(io::stderr(), "heapwarden: {label}: {}", escape(text));
}

#[derive(Default)]
pub struct Console {
    pending: VecDeque<u8>,
    /// Why some text never arrived.
    pub failure: Option<String>,
}

impl Console {
    /// Writes what the reader will take now, and keeps the rest.
    pub fn print(&mut self, text: &str) {
        if self.pending.len() > MAX_PENDING_BYTES {
            self.failure.get_or_insert_with(|| "nobody was reading it".into());
        } else {
            self.pending.extend(text.as_bytes());
        }
        self.flush();
    }

    /// Writes everything, however long the reader takes.
    pub fn print_and_wait(&mut self, text: &str) {
        self.pending.extend(text.as_bytes());
        self.write(None);
    }

    pub fn flush(&mut self) {
        self.write(Some(&Timespec::default()));
    }

    fn write(&mut self, patience: Option<&Timespec>) {
        while !self.pending.is_empty()
            && poll(&mut [PollFd::from_borrowed_fd(stderr(), PollFlags::OUT)], patience) != Ok(0)
        {
            let (text, _) = self.pending.as_slices();
            match rustix::io::write(stderr(), &text[..text.len().min(CHUNK_BYTES)]) {
                Ok(written) => drop(self.pending.drain(..written)),
                Err(Errno::AGAIN | Errno::INTR) if patience.is_none() => {}
                Err(Errno::AGAIN | Errno::INTR) => return,
                Err(error) => {
                    self.failure = Some(error.to_string());
                    self.pending.clear();
                }
            }
        }
    }
}
