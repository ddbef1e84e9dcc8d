//! Findings as OpenTelemetry logs. A thread of its own talks to the collector; nobody else ever waits for it, except
//! briefly at the end.

mod config;
mod encode;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use config::Config;
use heapwarden_report::{Finding, Report, host_name, stable_hash};

use crate::protobuf::Message;
use crate::{background, program_name};

const MAX_QUEUED: usize = 2048;
const MAX_BATCH: usize = 256;
const MAX_REMEMBERED: usize = 100_000;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// The longest that the end of a run waits for the collector.
const CLOSING_TIME: Duration = Duration::from_millis(500);

pub struct Exporter {
    config: Config,
    /// The service's name, unless the variables give one. Nothing is sent before it is known.
    program: Option<String>,
    /// The sending thread's queue, from the first record until `flush`.
    shared: Option<Arc<Shared>>,
    /// The amount last sent for each finding.
    sent: HashMap<u64, u64>,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    /// A record stays here until the collector has answered for it.
    records: VecDeque<Message>,
    dropped: usize,
    last_error: Option<String>,
    closing: bool,
}

impl Exporter {
    /// Without `program`, the first report names it.
    pub fn new(config: Config, program: Option<&str>) -> Self {
        let program = program.and_then(|path| path.rsplit('/').next()).map(str::to_owned);
        Self { config, program, shared: None, sent: HashMap::new() }
    }

    /// Queues a record when the finding is new, and again each time that it has doubled.
    pub fn finding(&mut self, finding: &Finding) {
        let frames = finding.stacks.at.iter().chain(&finding.stacks.allocated);
        let places = frames.map(|frame| format!("{:?}{:?}", frame.line, frame.offset));
        let key = stable_hash(places.chain([finding.compute_fingerprint()]));
        self.offer(key, finding.bytes.max(finding.count).max(1), || encode::finding(finding));
    }

    /// Queues the report's findings that are new.
    pub fn findings(&mut self, report: &Report) {
        self.program.get_or_insert_with(|| program_name(report).unwrap_or("unknown_service").to_owned());
        report.findings.iter().for_each(|finding| self.finding(finding));
    }

    /// Queues what is new in the report: findings, growth, and what was not watched.
    pub fn report(&mut self, report: &Report) {
        self.findings(report);
        for growth in &report.growth {
            let key =
                stable_hash([growth.compute_fingerprint(), format!("{:?}", growth.culprit().map(|frame| frame.line))]);
            self.offer(key, growth.amount().max(1), || encode::growth(growth));
        }
        for gap in report.gaps() {
            // Its counts change from one snapshot to the next, but it is the same gap.
            let words = gap.split(|c: char| c.is_ascii_digit() || c == ',').filter(|part| !part.is_empty());
            self.offer(stable_hash(words), 1, || encode::gap(&gap));
        }
    }

    /// Gives the collector a last moment, and lets the thread end. The error says what the collector did not get.
    pub fn flush(&mut self) -> Result<(), String> {
        let Some(shared) = self.shared.take() else { return Ok(()) };
        let mut queue = shared.lock();
        queue.closing = true;
        shared.changed.notify_all();
        let waited = shared.changed.wait_timeout_while(queue, CLOSING_TIME, |queue| !queue.records.is_empty());
        let collector = self.config.endpoint.origin();
        let (queue, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let cause = queue.last_error.as_deref().unwrap_or("it did not answer in time");
        match queue.dropped + queue.records.len() {
            0 => Ok(()),
            lost => Err(format!("the OTLP collector {collector} did not confirm {lost} of our records: {cause}")),
        }
    }

    fn offer(&mut self, key: u64, amount: u64, record: impl FnOnce() -> Message) {
        let Some(program) = &self.program else { return };
        if self.sent.get(&key).is_some_and(|&before| amount / 2 < before) {
            return;
        }
        if self.sent.len() >= MAX_REMEMBERED {
            self.sent.clear();
        }
        self.sent.insert(key, amount);
        let shared = self.shared.get_or_insert_with(|| Shared::start(self.config.clone(), program));
        let mut queue = shared.lock();
        if queue.records.len() < MAX_QUEUED {
            queue.records.push_back(record());
            shared.changed.notify_all();
        } else {
            queue.dropped += 1;
            queue.last_error.get_or_insert_with(|| "they came faster than it took them".to_owned());
        }
    }
}

impl Shared {
    fn start(config: Config, program: &str) -> Arc<Self> {
        let mut resource = BTreeMap::from([("service.name".to_owned(), program.to_owned())]);
        resource.extend(host_name().map(|host| ("host.name".to_owned(), host)));
        resource.extend(config.resource.iter().cloned());
        let shared = Arc::<Self>::default();
        let sender = Arc::clone(&shared);
        if let Err(error) = background::spawn("otlp", move || sender.deliver(&config, &resource)) {
            shared.lock().last_error = Some(format!("cannot start a thread: {error}"));
        }
        shared
    }

    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn deliver(&self, config: &Config, resource: &BTreeMap<String, String>) {
        let mut pause = FIRST_RETRY;
        loop {
            let queue = self.changed.wait_while(self.lock(), |queue| queue.records.is_empty() && !queue.closing);
            let batch: Vec<Message> = match queue {
                Ok(queue) if !queue.records.is_empty() => queue.records.iter().take(MAX_BATCH).cloned().collect(),
                _ => return,
            };
            let request = encode::request(resource, &batch);
            let answer = config.endpoint.post(&if config.gzip { request.gzip() } else { request.0 });
            let may_pass = matches!(answer, Err(_) | Ok(429 | 502..=504));
            let error = match answer {
                Ok(200..300) => None,
                Ok(status) => Some(format!("it answered with status {status}")),
                Err(error) => Some(error.to_string()),
            };

            let mut queue = self.lock();
            if may_pass && !queue.closing {
                queue.last_error = error;
                drop(self.changed.wait_timeout_while(queue, pause, |queue| !queue.closing));
                pause = LONGEST_RETRY.min(pause * 2);
                continue;
            }
            queue.records.drain(..batch.len());
            if error.is_some() {
                (queue.dropped, queue.last_error) = (queue.dropped + batch.len(), error);
            }
            pause = FIRST_RETRY;
            self.changed.notify_all();
        }
    }
}
