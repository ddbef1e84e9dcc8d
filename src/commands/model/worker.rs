//! The thread that runs the model: it serves every process's channel in turn.

use std::io::{self, Write};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use heapwarden_model::{Configuration, Window};
use heapwarden_trace::{CHANNELS, Trace};

use super::process::{Finished, Inheritance, Process};
use super::segment;

const IDLE_WAIT: Duration = Duration::from_millis(100);
const PROGRESS_EVERY: Duration = Duration::from_secs(1);

pub struct Job {
    pub configurations: Vec<Configuration>,
    pub window: Window,
    pub show_progress: bool,
}

pub struct Worker {
    trace: &'static Trace,
    questions: Sender<u64>,
    answers: Receiver<Option<Finished>>,
}

impl Worker {
    /// Waits for the results of the image with this sequence number, which has ended. None if it was not modelled.
    pub fn finish(&self, sequence: u64) -> Option<Finished> {
        self.questions.send(sequence).ok()?;
        segment::ring(&self.trace.doorbell);
        self.answers.recv().ok()?
    }
}

pub fn start(trace: &'static Trace, job: Job) -> io::Result<Worker> {
    let ((questions, asked), (answer, answers)) = (channel(), channel());
    let processes = (0..CHANNELS).map(|_| None).collect();
    let server =
        Server { trace, job, processes, finished_accesses: 0, progress_due: Instant::now() + 2 * PROGRESS_EVERY };
    segment::with_signals_blocked(|| std::thread::Builder::new().spawn(move || server.serve(asked, answer)))?;
    Ok(Worker { trace, questions, answers })
}

/// Lets every process run on without the model.
pub fn abandon_all(trace: &Trace) {
    trace.token.store(0, SeqCst);
    trace.channels.iter().for_each(|channel| channel.abandon());
}

struct Server {
    trace: &'static Trace,
    job: Job,
    processes: Vec<Option<Process>>,
    finished_accesses: u64,
    progress_due: Instant,
}

/// Nobody must wait for a thread that has ended, by a panic least of all.
impl Drop for Server {
    fn drop(&mut self) {
        abandon_all(self.trace);
    }
}

impl Server {
    fn serve(mut self, questions: Receiver<u64>, answers: Sender<Option<Finished>>) {
        loop {
            let doorbell = self.trace.doorbell.load(SeqCst);
            let busy = self.take_turns();
            for sequence in questions.try_iter() {
                if answers.send(self.finish(sequence)).is_err() {
                    return;
                }
            }
            if busy {
                self.show_progress();
            } else {
                segment::wait(&self.trace.doorbell, doorbell, IDLE_WAIT);
            }
        }
    }

    /// Returns whether any process had something to model.
    fn take_turns(&mut self) -> bool {
        let (mut busy, mut children) = (false, Vec::new());
        for (index, process) in self.processes.iter_mut().enumerate() {
            if process.is_none() && self.trace.is_taken_by_new_image(index) {
                *process = Some(Process::new(&self.trace.channels[index], None));
            }
            busy |= process.as_mut().is_some_and(|process| process.advance(&self.job, &mut children));
        }
        self.adopt(children);
        busy
    }

    fn adopt(&mut self, children: Vec<Inheritance>) {
        for child in children {
            let index = child.channel;
            if let Some(vacant @ None) = self.processes.get_mut(index) {
                *vacant = Some(Process::new(&self.trace.channels[index], Some(child)));
            }
        }
    }

    fn finish(&mut self, sequence: u64) -> Option<Finished> {
        let index = self.trace.channel_of(sequence)?;
        // A forked child starts from its parent's state at the fork, which the model may not have reached yet.
        while self.processes[index].is_none() && self.take_turns() {}
        let mut children = Vec::new();
        let finished = self.processes[index].take().and_then(|process| process.finish(&self.job, &mut children));
        self.adopt(children);
        self.trace.release(index);
        self.finished_accesses +=
            finished.as_ref().map_or(0, |it| it.outcome.skipped_accesses + it.outcome.modelled_accesses);
        if self.job.show_progress {
            let _ = write!(io::stderr(), "\x1b[K");
        }
        finished
    }

    fn show_progress(&mut self) {
        if self.job.show_progress && Instant::now() > self.progress_due {
            self.progress_due = Instant::now() + PROGRESS_EVERY;
            let accesses = self.finished_accesses + self.processes.iter().flatten().map(Process::accesses).sum::<u64>();
            let Window { skip, limit } = self.job.window;
            let goal = limit.map_or(String::new(), |limit| format!(" of {}", skip.saturating_add(limit) / 1_000_000));
            let _ = write!(io::stderr(), "\x1b[Kheapwarden: {}{goal} million accesses so far\r", accesses / 1_000_000);
        }
    }
}
