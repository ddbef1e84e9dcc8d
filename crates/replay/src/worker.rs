//! The thread that runs the model: it serves every process's channel in turn.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use heapwarden_trace::{CHANNELS, Trace};

use crate::Job;
use crate::process::{Finished, Inheritance, Process};
use crate::progress::Progress;
use crate::segment;

const IDLE_WAIT: Duration = Duration::from_millis(100);

pub struct Worker {
    trace: &'static Trace,
    questions: Sender<u64>,
    answers: Receiver<Option<Finished>>,
    thread: JoinHandle<Server>,
}

impl Worker {
    /// Waits for the results of the image with this sequence number, which has ended. None if it was not modelled.
    pub fn finish(&self, sequence: u64) -> Option<Finished> {
        self.questions.send(sequence).ok()?;
        segment::ring(&self.trace.doorbell);
        self.answers.recv().ok()?
    }

    /// Ends the thread, and returns what another needs to go on. The processes wait meanwhile.
    pub fn stop(self) -> Option<Server> {
        drop(self.questions);
        segment::ring(&self.trace.doorbell);
        self.thread.join().ok()
    }
}

pub struct Server {
    trace: &'static Trace,
    job: Job,
    processes: Vec<Option<Process>>,
    finished_accesses: u64,
}

/// Nobody must wait for a reader that is gone, by a panic least of all.
impl Drop for Server {
    fn drop(&mut self) {
        self.trace.token.store(0, SeqCst);
        self.trace.channels.iter().for_each(|channel| channel.abandon());
    }
}

impl Server {
    pub fn new(trace: &'static Trace, job: Job) -> Self {
        Self { trace, job, processes: (0..CHANNELS).map(|_| None).collect(), finished_accesses: 0 }
    }

    pub fn start(self, progress: Option<Progress>) -> io::Result<Worker> {
        let (trace, (questions, asked), (answer, answers)) = (self.trace, channel(), channel());
        let serve = move || self.serve(asked, answer, progress);
        let thread = segment::with_signals_blocked(|| std::thread::Builder::new().spawn(serve))?;
        Ok(Worker { trace, questions, answers, thread })
    }

    fn serve(
        mut self,
        asked: Receiver<u64>,
        answers: Sender<Option<Finished>>,
        mut progress: Option<Progress>,
    ) -> Self {
        loop {
            let doorbell = self.trace.doorbell.load(SeqCst);
            let busy = self.take_turns();
            match asked.try_recv() {
                Ok(sequence) => {
                    progress.iter_mut().for_each(Progress::erase);
                    let _ = answers.send(self.finish(sequence));
                }
                Err(TryRecvError::Disconnected) => return self,
                Err(TryRecvError::Empty) if busy => progress.iter_mut().for_each(|it| it.update(|| self.accesses())),
                Err(TryRecvError::Empty) => segment::wait(&self.trace.doorbell, doorbell, IDLE_WAIT),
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
        finished
    }

    fn accesses(&self) -> u64 {
        self.finished_accesses + self.processes.iter().flatten().map(Process::accesses).sum::<u64>()
    }
}
