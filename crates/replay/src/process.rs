//! One process image under the model: turns its records into the model's events.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use heapwarden_model::{Access, AccessKind, Block, Event, Outcome, Session, Site};
use heapwarden_protocol::MAX_FRAMES;
use heapwarden_trace::{CAPACITY, Channel, Kind, Reader, Record};

use crate::{Job, segment};

/// Records read before the writers get their room back.
const BATCH: u64 = CAPACITY / 4;
const MOST_SITES: usize = 1 << 22;
const HIGHEST_ADDRESS: u64 = 1 << 47;

pub type Sites = HashMap<Site, Vec<u64>>;

pub struct Finished {
    pub outcome: Outcome,
    pub sites: Sites,
    /// The time that the model took over the accesses in the window.
    pub busy: Duration,
    /// The process stopped waiting for the model, so the rest of its accesses were lost.
    pub cut_short: bool,
}

/// What a forked child starts from.
pub struct Inheritance {
    pub channel: usize,
    session: Session,
    sites: Sites,
}

pub struct Process {
    channel: &'static Channel,
    reader: Reader<'static>,
    session: Option<Session>,
    sites: Sites,
    thread: u32,
    /// Instructions that came with records other than accesses.
    instructions: u32,
    busy: Duration,
}

impl Process {
    pub fn new(channel: &'static Channel, inheritance: Option<Inheritance>) -> Self {
        let (session, sites) = inheritance.map(|from| (from.session, from.sites)).unzip();
        Self {
            channel,
            reader: Reader::new(channel),
            session,
            sites: sites.unwrap_or_default(),
            thread: u32::MAX,
            instructions: 0,
            busy: Duration::ZERO,
        }
    }

    pub fn accesses(&self) -> u64 {
        self.session.as_ref().map_or(0, Session::accesses)
    }

    /// Models a batch of what has been written. Returns whether there was anything.
    pub fn advance(&mut self, job: &Job, children: &mut Vec<Inheritance>) -> bool {
        if self.channel.is_abandoned() {
            return false;
        }
        let (start, mut count) = (Instant::now(), 0);
        while count < BATCH
            && let Some(record) = self.reader.read()
        {
            self.interpret(&record, job, children);
            count += 1;
        }
        if self.session.as_ref().is_some_and(|session| !session.skipping()) {
            self.busy += start.elapsed();
        }
        if self.session.as_ref().is_some_and(Session::reached_limit) {
            self.channel.abandon();
        }
        if self.reader.make_room() {
            segment::wake_writers(&self.channel.consumed);
        }
        count > 0
    }

    /// The image is gone. Threads that it took along may have left tickets unfilled.
    pub fn finish(mut self, job: &Job, children: &mut Vec<Inheritance>) -> Option<Finished> {
        for _ in 0..CAPACITY {
            if !self.advance(job, children) {
                if self.reader.backlog() == 0 || self.channel.is_abandoned() {
                    break;
                }
                self.reader.skip();
            }
        }
        let outcome = self.session?.finish();
        let cut_short = self.channel.is_abandoned() && !outcome.reached_limit;
        Some(Finished { outcome, sites: self.sites, busy: self.busy, cut_short })
    }

    #[inline]
    fn interpret(&mut self, record: &Record, job: &Job, children: &mut Vec<Inheritance>) {
        let (Some(kind), [first, second, third]) = (record.kind(), record.operands) else { return };
        if kind == Kind::Start && self.session.is_none() && first < second && second <= HIGHEST_ADDRESS {
            self.session = Some(Session::new(&job.configurations, first..second, job.window));
        }
        let Some(session) = &mut self.session else { return };
        if record.thread() != self.thread {
            self.thread = record.thread();
            session.feed(&Event::Thread(self.thread));
        }
        self.instructions = self.instructions.saturating_add(record.instructions());
        let mut access = |kind, size| {
            let instructions = std::mem::take(&mut self.instructions);
            Access { kind, address: first, size, pc: second, instructions }
        };
        let (top, size) = (third >> 16, third & 0xffff);
        let block =
            || Block { address: first, size: second, stride: second.saturating_add(third >> 32), site: third as Site };
        match kind {
            Kind::Load | Kind::Store | Kind::Modify => {
                session.feed(&Event::StackPointer(top));
                if kind != Kind::Store {
                    session.feed(&Event::Access(access(AccessKind::Read, size)));
                }
                if kind != Kind::Load {
                    session.feed(&Event::Access(access(AccessKind::Write, size)));
                }
            }
            Kind::Call => session.feed(&Event::Call { store: access(AccessKind::Write, size), return_address: second }),
            Kind::Return => session.feed(&Event::Return(access(AccessKind::Read, size))),
            Kind::ReadRange => session.feed(&Event::Access(access(AccessKind::Read, third))),
            Kind::WriteRange => session.feed(&Event::Access(access(AccessKind::Write, third))),
            Kind::Stack => session.feed(&Event::StackPointer(first)),
            Kind::Allocate => session.feed(&Event::Allocate { block: block(), zeroed: false }),
            Kind::AllocateZeroed => session.feed(&Event::Allocate { block: block(), zeroed: true }),
            Kind::Resize => session.feed(&Event::Resize(block())),
            Kind::Move => session.feed(&Event::Move { from: first, to: second }),
            Kind::Free => session.feed(&Event::Free { address: first, site: second as Site }),
            Kind::SystemCall => session.feed(&Event::SystemCall),
            Kind::ThreadExit => session.feed(&Event::ThreadExit),
            Kind::Frame if second < MAX_FRAMES as u64 && self.sites.len() < MOST_SITES => {
                let frames = self.sites.entry(first as Site).or_default();
                frames.resize(frames.len().max(second as usize + 1), 0);
                frames[second as usize] = third;
            }
            Kind::Fork if children.iter().all(|child| child.channel != first as usize) => {
                children.push(Inheritance {
                    channel: first as usize,
                    session: session.fork(),
                    sites: self.sites.clone(),
                });
            }
            Kind::Frame | Kind::Fork | Kind::Start => {}
        }
    }
}
