//! The unreachable and stale groups of one scan of one heap.

use heapwarden_growth::Reach;
use heapwarden_protocol::{self as wire, Amount, StaleGroup, Step};
use heapwarden_report::units::{counted, duration};
use heapwarden_report::{Block, Detection, Estimate, Finding, Kind, LeakShare, Pattern, RootKind, RootStep, Sample};

use super::findings::Findings;
use super::stacks::{Modules, Names, hash, is_script};

const MAX_PATH_STEPS: usize = 64;
/// What [`wire::Estimate`]'s interval stands for.
const INTERVAL_CONFIDENCE: f64 = 0.95;

#[derive(Clone, Default)]
pub struct Scan {
    pub groups: Findings,
    /// Each with its account's index and serial number.
    pub reaches: Vec<(u32, u32, Reach)>,
    on_path: Option<Subject>,
}

/// What path steps now belong to.
#[derive(Clone, Copy)]
enum Subject {
    Stale(u64),
    LastReach,
}

impl Scan {
    pub fn leak(&mut self, leak: Leak, pid: u32, modules: &Modules, names: &mut Names) {
        // tcmalloc drops an object of its own as it starts, on purpose.
        let is_tcmallocs = |frame: &heapwarden_report::Frame| {
            frame.function.as_ref().is_some_and(|name| name.starts_with("MallocExtension::"))
        };
        let maker = leak.allocated.get(..1).filter(|_| leak.direct == wire::Amount { blocks: 1, bytes: 8 });
        if maker.is_some_and(|maker| names.stack(modules, maker).iter().any(is_tcmallocs)) {
            return;
        }
        let finding = Finding {
            pid: Some(pid),
            count: leak.direct.blocks.saturating_add(leak.indirect.blocks),
            bytes: leak.direct.bytes.saturating_add(leak.indirect.bytes),
            detected_by: Some(Detection::Scan),
            direct: Some(share(leak.direct)),
            indirect: Some(share(leak.indirect)),
            dependent_bytes: leak.dependent,
            block: leak.pooled.then(|| Block { pool: true, ..Block::default() }),
            ..Finding::new(Kind::Leak)
        };
        self.add(finding, leak.allocated, leak.estimate, modules, names);
    }

    /// Blocks that are not lost: the possibly lost, then the reachable.
    pub fn kept(
        &mut self,
        allocated: &[u64],
        amounts: [Amount; 2],
        pooled: bool,
        pid: u32,
        modules: &Modules,
        names: &mut Names,
    ) {
        let kinds = [Kind::PossiblyLost, Kind::Reachable].into_iter().zip(amounts);
        for (kind, Amount { blocks, bytes }) in kinds.filter(|(_, amount)| amount.blocks > 0) {
            let block = pooled.then(|| Block { pool: true, ..Block::default() });
            let finding = Finding { pid: Some(pid), count: blocks, bytes, block, ..Finding::new(kind) };
            self.add(Finding { detected_by: Some(Detection::Scan), ..finding }, allocated, None, modules, names);
        }
    }

    pub fn stale(&mut self, group: &StaleGroup, pid: u32, modules: &Modules, names: &mut Names) {
        let sample = |point: &[u64]| Sample {
            seconds: seconds(point[0]),
            bytes: point[1],
            idle_bytes: point[2],
            ..Sample::default()
        };
        let mut finding = Finding {
            pid: Some(pid),
            count: group.stale.blocks,
            bytes: group.stale.bytes,
            detected_by: Some(Detection::Aging),
            pattern: Some(match group.pattern {
                wire::Pattern::AlwaysLeaks => Pattern::AlwaysLeaks,
                wire::Pattern::SometimesLeaks => Pattern::SometimesLeaks,
                wire::Pattern::Bloat => Pattern::Bloat,
            }),
            idle_seconds: Some(seconds(group.idle_least)),
            growth_bytes_per_second: Some(group.growth_bytes_per_second as f64),
            live: Some(share(group.live)),
            evidence: evidence(group),
            history: group.history.chunks_exact(3).map(sample).collect(),
            ..Finding::new(Kind::Stale)
        };
        finding.stacks.last_used = names.stack(modules, group.last_used);
        let key = self.add(finding, group.allocated, group.estimate, modules, names);
        self.on_path = self.groups.get_mut(key).filter(|group| group.root_path.is_empty()).map(|_| Subject::Stale(key));
    }

    pub fn reach(&mut self, index: u32, serial: u32, lost: Amount, kept: Amount) {
        self.on_path = (self.reaches.len() < wire::ACCOUNTS).then_some(Subject::LastReach);
        let reach = Reach { lost_bytes: lost.bytes, kept_bytes: kept.bytes, root_path: Vec::new() };
        self.reaches.extend(self.on_path.map(|_| (index, serial, reach)));
    }

    pub fn step(&mut self, step: Step, modules: &Modules, names: &mut Names) {
        let path = self.on_path.and_then(|subject| match subject {
            Subject::Stale(key) => self.groups.get_mut(key).map(|group| &mut group.root_path),
            Subject::LastReach => self.reaches.last_mut().map(|(_, _, reach)| &mut reach.root_path),
        });
        if let Some(path) = path.filter(|path| path.len() < MAX_PATH_STEPS) {
            path.push(root_step(step, modules, names));
        }
    }

    fn add(
        &mut self,
        mut finding: Finding,
        allocated: &[u64],
        estimate: Option<wire::Estimate>,
        modules: &Modules,
        names: &mut Names,
    ) -> u64 {
        let key = hash(&(&finding.kind, modules.key(allocated), modules.owner));
        if let Some(wire::Estimate { confidence_ppm, low, high }) = estimate {
            finding.estimate = Some(Estimate { confidence: INTERVAL_CONFIDENCE, low, high, ..Estimate::default() });
            let percent = (f64::from(confidence_ppm.min(999_999)) / 100.0).floor() / 100.0;
            finding.evidence.push(format!("the site was decoded from one bit a block, with {percent:.2}% confidence"));
        }
        if self.groups.is_new(key) {
            finding.stacks.allocated = names.stack(modules, allocated);
        }
        self.groups.add(key, finding);
        if allocated.iter().any(|&frame| is_script(frame))
            && let Some(group) =
                self.groups.get_mut(key).filter(|group| !group.stacks.allocated.iter().any(|frame| frame.script))
        {
            group.stacks.allocated = names.stack(modules, allocated);
        }
        key
    }
}

/// The fields of [`wire::Message::Leak`].
pub struct Leak<'a> {
    pub allocated: &'a [u64],
    pub direct: Amount,
    pub indirect: Amount,
    pub dependent: u64,
    pub pooled: bool,
    pub estimate: Option<wire::Estimate>,
}

fn share(amount: Amount) -> LeakShare {
    LeakShare::new(amount.blocks, amount.bytes)
}

fn seconds(millis: u64) -> f64 {
    millis as f64 / 1000.0
}

fn evidence(group: &StaleGroup) -> Vec<String> {
    let watched = if group.exact { "each block was watched, and" } else { "their pages were watched, and" };
    let (least, most) = (duration(seconds(group.idle_least)), duration(seconds(group.idle_most)));
    let longer = if most == least { String::new() } else { format!(" ({most} for the oldest)") };
    let mut evidence = vec![format!("{watched} nothing touched them for {least} of CPU time{longer}")];
    evidence.extend(match group.longest_life {
        Some(life) => Some(format!("the longest that a freed block from here lived is {}", duration(seconds(life)))),
        // `check` keeps no lifetimes.
        None if group.exact => None,
        None => Some("no block from here was ever freed".to_owned()),
    });
    if group.freed_late.blocks > 0 {
        evidence.push(format!("{} of them went on to be freed, unused", counted(group.freed_late.blocks, "block")));
    }
    evidence
}

fn root_step(step: Step, modules: &Modules, names: &mut Names) -> RootStep {
    let of = |kind| RootStep { kind, ..RootStep::default() };
    match step {
        Step::Global { address } => {
            let (name, offset) = match names.global(modules, address) {
                Ok(global) => (Some(global.name), global.offset),
                Err(offset) => (None, offset),
            };
            RootStep { name, offset: Some(offset), module: modules.path(address), ..of(RootKind::Global) }
        }
        Step::Thread { thread } => RootStep { thread: Some(thread), ..of(RootKind::Stack) },
        Step::Mapping { address } => RootStep { name: Some(format!("{address:#x}")), ..of(RootKind::Mapping) },
        Step::Block { allocated, size, offset, blocks } => RootStep {
            allocated: names.stack(modules, allocated),
            size: Some(size),
            offset: Some(offset),
            count: Some(blocks),
            ..of(RootKind::Block)
        },
        Step::Gap { blocks } => RootStep { count: Some(blocks), ..of(RootKind::Block) },
    }
}
