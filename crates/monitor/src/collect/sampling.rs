//! When each process is sampled, and what its samples add to a report.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use heapwarden_growth::Asking;
use heapwarden_protocol::Slot;
use heapwarden_report::{Frame, Growth, Limit, Memory, Report};
use heapwarden_resident::{Cgroup, Probe};

use super::ledger::Ledger;

const INTERVAL: Duration = Duration::from_millis(500);
/// The interval doubles from this age on.
const YOUTH: Duration = Duration::from_secs(120);
/// Sampling, and telling the parts of resident memory, each take one part in this many of the time at most.
const DUTY: u32 = 200;
/// The same while the heap is changing fast.
const HURRIED_DUTY: u32 = 25;
/// A spike in a smaller heap is no peak worth catching.
const NOTABLE_BYTES: u64 = 4 << 20;
/// The peak of a shorter run is named only for a file, since reading debug information would slow it.
const NOTABLE_AGE: Duration = Duration::from_secs(10);
const CGROUP_INTERVAL: Duration = Duration::from_secs(5);
const MAX_ACCOUNTS: usize = 16;
const MAX_TIMELINES: usize = 4;
const MAX_CAUSES: usize = 1000;

/// Work that is done as often as its cost allows.
struct Pace {
    done_at: Instant,
    cost: Duration,
    /// The size of what it looked at.
    bytes: u64,
}

impl Pace {
    /// `processes` share the time that may be spent.
    fn is_due(&self, interval: Duration, bytes: u64, processes: u32) -> bool {
        let (rest, cost) = (self.done_at.elapsed(), self.cost * processes);
        let has_moved = bytes.abs_diff(self.bytes) > (self.bytes / 16).max(NOTABLE_BYTES);
        rest >= interval.max(cost * DUTY) || has_moved && rest >= cost * HURRIED_DUTY
    }

    fn run<T>(&mut self, bytes: u64, work: impl FnOnce() -> Option<T>) -> Option<T> {
        // On a busy machine wall time would count others' work.
        let spent = || Duration::try_from(rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime));
        let before = spent().unwrap_or_default();
        let outcome = work()?;
        *self = Self { done_at: Instant::now(), cost: spent().unwrap_or_default().saturating_sub(before), bytes };
        Some(outcome)
    }
}

/// What a process's control group said while the process lived.
struct Group {
    cgroup: Cgroup,
    read_at: Instant,
    limit: Option<Limit>,
    /// At the last two readings. The later may already count this process.
    oom_kills: [Option<u64>; 2],
}

pub struct Sampler {
    pub ledger: Ledger,
    since: Instant,
    samples: Pace,
    parts: Pace,
    resident: u64,
    group: Option<Group>,
}

/// What became of a process, and so what there is to say of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Running,
    Ended,
    /// By SIGKILL, or by a signal that we cannot know.
    Killed,
}

impl Sampler {
    pub fn new() -> Self {
        let since = Instant::now();
        let pace = || Pace { done_at: since, cost: Duration::ZERO, bytes: 0 };
        Self { ledger: Ledger::default(), since, samples: pace(), parts: pace(), resident: 0, group: None }
    }

    /// Takes a sample if one is due among that many `processes`, or if it is `wanted` now.
    pub fn sample(&mut self, pid: u32, slot: &Slot, processes: u32, wanted: bool) {
        let interval = if self.since.elapsed() < YOUTH { INTERVAL } else { 2 * INTERVAL };
        let live_bytes = slot.totals.live_bytes.load(Relaxed);
        if !wanted && !self.samples.is_due(interval, live_bytes, processes) {
            return;
        }
        let (seconds, parts) = (self.since.elapsed().as_secs_f64(), &mut self.parts);
        let mut parts_cost = Duration::ZERO;
        let sampled = self.samples.run(live_bytes, || {
            let mut probe = Probe::open(pid)?;
            let resident = probe.resident()?;
            self.ledger.sample(slot, &mut probe, seconds, |divide| {
                let divided =
                    (wanted || parts.is_due(interval, resident, processes)).then(|| parts.run(resident, divide));
                divided.flatten().inspect(|_| parts_cost = parts.cost)
            })
        });
        self.samples.cost = self.samples.cost.saturating_sub(parts_cost);
        let Some(resident) = sampled else { return };
        self.resident = resident;
        if wanted || self.group.as_ref().is_none_or(|group| group.read_at.elapsed() >= CGROUP_INTERVAL) {
            self.group = Cgroup::of(pid).map(|cgroup| {
                let (earlier, kills) = (self.group.take().filter(|it| it.cgroup == cgroup), cgroup.oom_kills());
                let oom_kills = [earlier.map_or(kills, |earlier| earlier.oom_kills[1]), kills];
                Group { limit: cgroup.limit(), cgroup, read_at: Instant::now(), oom_kills }
            });
        }
    }

    pub fn resident(&self) -> u64 {
        self.resident
    }

    /// Whether its control group has counted a kill since the process was last known to live.
    pub fn was_oom_killed(&self) -> bool {
        let counts = self.group.as_ref().and_then(|group| group.oom_kills[0].zip(group.cgroup.oom_kills()));
        counts.is_some_and(|(before, now)| now > before)
    }

    pub fn answer(
        &self,
        (pid, program): (u32, &str),
        state: State,
        for_file: bool,
        name: &mut dyn FnMut(&[u64]) -> Vec<Frame>,
    ) -> Answer {
        let in_detail = for_file || state == State::Killed || self.since.elapsed() >= NOTABLE_AGE;
        let asking = Asking { pid, has_ended: state != State::Running, in_detail, name };
        let (growth, memory) = self.ledger.tracker.answer(asking);
        let memory = memory.map(|memory| Memory {
            program: Some(program.to_owned()).filter(|program| !program.is_empty()),
            limit: self.group.as_ref().and_then(|group| group.limit.clone()),
            oom_killed: state == State::Killed && self.was_oom_killed(),
            ..memory
        });
        let running_in = self.group.as_ref().filter(|_| state == State::Running).map(|group| group.cgroup.clone());
        Answer { growth, memory, running_in }
    }
}

#[derive(Clone)]
pub struct Answer {
    pub growth: Vec<Growth>,
    memory: Option<Memory>,
    running_in: Option<Cgroup>,
}

impl Answer {
    pub fn has_growth(&self) -> bool {
        !self.growth.is_empty()
    }

    /// Resident memory rises in steps, so its causes may show the rate first.
    fn rate(&self) -> f64 {
        let of_causes = self.growth.iter().map(|growth| growth.bytes_per_second).sum();
        self.memory.as_ref().and_then(|memory| memory.bytes_per_second).unwrap_or(of_causes)
    }

    /// What grows or was killed comes first, and then what was large.
    fn rank(&self) -> impl Ord + use<> {
        let memory = self.memory.as_ref();
        let peak = memory.and_then(|memory| memory.peak.as_ref()).map(|peak| peak.resident);
        Reverse((memory.is_some_and(|memory| memory.oom_killed), self.rate() as u64, self.has_growth(), peak))
    }
}

/// The answers of many processes, in bounded memory.
#[derive(Clone, Default)]
pub struct Answers(Vec<Answer>);

impl Answers {
    pub fn add(&mut self, answer: Answer) {
        self.0.insert(self.0.partition_point(|other| other.rank() <= answer.rank()), answer);
        let (mut rank, mut causes) = (0, 0);
        self.0.retain_mut(|answer| {
            (rank, causes) = (rank + 1, causes + answer.growth.len());
            answer.memory.iter_mut().filter(|_| rank > MAX_TIMELINES).for_each(|memory| memory.timeline = None);
            rank <= MAX_ACCOUNTS || answer.has_growth() && causes <= MAX_CAUSES
        });
    }

    pub fn only_growing(mut self) -> Self {
        self.0.retain(|answer| answer.has_growth() || answer.rate() > 0.0);
        self
    }

    /// These come first, whatever their rank.
    pub fn followed_by(mut self, others: Self) -> Self {
        self.0.extend(others.0);
        self
    }

    pub fn describe(self, report: &mut Report) {
        let rate_of = |group: &Cgroup| -> f64 {
            self.0.iter().filter(|answer| answer.running_in.as_ref() == Some(group)).map(Answer::rate).sum()
        };
        let rates: Vec<Option<f64>> = self.0.iter().map(|answer| answer.running_in.as_ref().map(rate_of)).collect();
        for (Answer { growth, mut memory, .. }, rate) in self.0.into_iter().zip(rates) {
            if let Some(limit) = memory.as_mut().and_then(|memory| memory.limit.as_mut()) {
                let room = limit.bytes.saturating_sub(limit.used) as f64;
                limit.seconds_left = rate.filter(|&rate| rate > 0.0).map(|rate| room / rate);
            }
            report.growth.extend(growth);
            report.memory.extend(memory.filter(|_| report.memory.len() < MAX_ACCOUNTS));
        }
    }
}
