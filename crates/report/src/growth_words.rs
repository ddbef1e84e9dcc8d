//! The words for growth and for resident memory, shared by every output. They are plain text.

use crate::units::{counted, duration, hourly, number, size};
use crate::{Change, Frame, Growth, Holder, Memory, Part, Report, Resource, RootKind, Usage, describe};

/// In seconds of watching.
const EARLIEST_ANSWER: f64 = 15.0;

/// `+288 MiB an hour`, `+19 descriptors a minute`
pub fn rate(growth: &Growth) -> String {
    if !growth.what.is_counted() {
        return format!("+{}", hourly(growth.bytes_per_second));
    }
    let periods = [(60.0, "a minute"), (3600.0, "an hour"), (86_400.0, "a day")];
    let (seconds, period) =
        periods.into_iter().find(|(seconds, _)| growth.count_per_second * seconds >= 5.0).unwrap_or(periods[2]);
    format!("+{} {period}", counted((growth.count_per_second * seconds).round() as u64, growth.what.name()))
}

/// `67 MiB in 41,000 blocks`, `266 open`
pub fn amount(growth: &Growth) -> String {
    let (bytes, count) = (size(growth.bytes), number(growth.count));
    let holding = if growth.bytes > 0 { format!(", holding {bytes}") } else { String::new() };
    match growth.what {
        Resource::Thread => format!("{count} running or not joined{holding}"),
        Resource::Descriptor => format!("{count} open{holding}"),
        _ if growth.count == 0 => bytes,
        Resource::Mapping => format!("{bytes} in {}", counted(growth.count, "mapping")),
        Resource::Heap | Resource::Other(_) => format!("{bytes} in {}", counted(growth.count, "block")),
    }
}

pub fn site(growth: &Growth) -> String {
    growth.culprit().map_or("an unknown site".to_owned(), describe::site)
}

/// `+288 MiB an hour, 67 MiB in 41,000 blocks, from remember (a.c:12)`
pub fn one_line(growth: &Growth) -> String {
    format!("{}, {}, from {}", rate(growth), amount(growth), site(growth))
}

/// The heading of its stack.
pub fn stack_title(growth: &Growth) -> &'static str {
    match growth.what {
        Resource::Mapping => "mapped at",
        Resource::Thread => "started at",
        Resource::Descriptor => "opened at",
        Resource::Heap | Resource::Other(_) => "allocated at",
    }
}

/// Whether it is lost, idle or in use, what keeps it, and where and since when it grows.
pub fn evidence(growth: &Growth) -> String {
    let usage = match &growth.usage {
        Usage::Lost => Some("lost: nothing points to it any more".to_owned()),
        Usage::Idle => {
            Some(growth.idle_seconds.map_or("not touched".into(), |idle| format!("not touched for {}", duration(idle))))
        }
        Usage::InUse => Some("in use: the program still touches it".to_owned()),
        Usage::Unknown if growth.sampled => None,
        Usage::Unknown => (growth.what == Resource::Heap).then(|| "whether it is in use is unknown".to_owned()),
        Usage::Other(name) => Some(name.clone()),
    };
    let root = growth.root_path.first().map(|root| match (&root.kind, &root.name) {
        (RootKind::Global, Some(name)) => format!("kept reachable by the global `{name}`"),
        _ => format!("kept reachable by {}", describe::root_step(root)),
    });
    let since = (growth.seconds > 0.0).then(|| format!("growing for {}", duration(growth.seconds)));
    let change = growth.change.as_ref().map(|change| match (change, &growth.was) {
        (Change::Grown, Some(was)) if growth.what.is_counted() => format!("the baseline had {}", number(was.count)),
        (Change::Grown, Some(was)) => format!("the baseline had {}", size(was.bytes)),
        (Change::Grown, None) => "grown".to_owned(),
        (Change::New, _) => "new: the baseline does not have it".to_owned(),
        (Change::Other(name), _) => name.clone(),
    });
    let spread = match growth.reports {
        Some(reports @ 2..) => Some(format!("in {}", counted(reports, "report"))),
        _ => (growth.pids.len() > 1).then(|| format!("in {}", counted(growth.pids.len() as u64, "process"))),
    };
    let holds = growth.holds.as_ref().map(|what| format!("most likely {what}"));
    let sampled =
        growth.sampled.then(|| "estimated from samples; a recycled object may show its first line".to_owned());
    [holds, usage, root, sampled, since, change, spread].into_iter().flatten().collect::<Vec<_>>().join("; ")
}

/// What each of its sites holds, named by a call below the frame that they share. Empty if that tells none apart.
pub fn sites(growth: &Growth) -> Vec<String> {
    let mut named = Vec::<(String, u64, u64)>::new();
    for Holder { allocated, bytes, count, .. } in &growth.sites {
        let shared = allocated.iter().position(|frame| frame.is_same_place(growth.culprit()));
        let below = &allocated[..shared.unwrap_or(allocated.len())];
        let callee = below.iter().find(|frame| frame.function.is_some() && !frame.is_runtime());
        let own = callee.filter(|_| shared.is_some()).or(Frame::first_of_user(allocated).map(|own| &allocated[own]));
        let name = own.map_or("an unknown site".into(), describe::site);
        match named.iter_mut().find(|(other, ..)| *other == name) {
            Some(same) => (same.1, same.2) = (same.1.saturating_add(*bytes), same.2.saturating_add(*count)),
            None => named.push((name, *bytes, *count)),
        }
    }
    let line = |(name, bytes, count): &(String, u64, u64)| {
        format!("{} in {} from {name}", size(*bytes), counted(*count, "block"))
    };
    named.iter().filter(|_| named.len() > 1).map(line).collect()
}

/// `api (pid 4121), watched for 14 min: 912 MiB resident, growing 310 MiB an hour`
pub fn process(memory: &Memory) -> String {
    let program = memory.program.as_deref().and_then(|path| path.rsplit('/').next()).unwrap_or("a program");
    let trend = memory.bytes_per_second.map(|rate| format!(", growing {}", hourly(rate))).unwrap_or_default();
    let (pid, time, resident) = (memory.pid, duration(memory.seconds), size(memory.resident));
    let watched = if memory.seconds > 0.0 { format!(", watched for {time}") } else { String::new() };
    format!("{program} (pid {pid}){watched}: {resident} resident{trend}")
}

/// `heap in use 702 MiB | free in the heap 41 MiB | ...`
pub fn parts(memory: &Memory) -> String {
    let known = Part::ALL.into_iter().filter_map(|part| Some((part.label(), *memory.parts.get(part.name())?)));
    let later = memory.parts.iter().filter(|(name, _)| Part::ALL.iter().all(|part| part.name() != *name));
    let all = known.chain(later.map(|(name, &bytes)| (name.as_str(), bytes))).filter(|&(_, bytes)| bytes > 0);
    all.map(|(label, bytes)| format!("{label} {}", size(bytes))).collect::<Vec<_>>().join(" | ")
}

/// What else there is to say about a process's memory, a sentence each.
pub fn remarks(memory: &Memory, report: &Report) -> Vec<String> {
    let mut remarks = Vec::from_iter(unexplained(memory, report));
    remarks.extend(memory.limit.as_ref().map(|limit| match limit.seconds_left {
        _ if memory.oom_killed => format!("the OOM killer ended it; its cgroup's limit is {}", size(limit.bytes)),
        Some(left) => {
            format!("at this rate its cgroup reaches its limit of {} in {}", size(limit.bytes), duration(left))
        }
        None => format!("its cgroup uses {} of a limit of {}", size(limit.used), size(limit.bytes)),
    }));
    remarks.extend((memory.oom_killed && memory.limit.is_none()).then(|| "the OOM killer ended it".to_owned()));
    // A peak that is about now is told by what grows, or by the sites of a process that was not scanned.
    let is_told = report.snapshot || !report.growth.is_empty() || !report.holders.is_empty();
    if let Some(peak) = memory.peak.as_ref().filter(|peak| !is_told || peak.resident / 11 > memory.resident / 10) {
        let holders = peak
            .holders
            .iter()
            .take(2)
            .map(|it| format!("; {} from {}", size(it.bytes), describe::calls(&it.allocated, 2)));
        let (resident, time) = (size(peak.resident), duration(peak.seconds));
        remarks.push(format!("its peak was {resident}, after {time}{}", holders.collect::<String>()));
    }
    remarks
}

/// Names the parts that grow, when the causes do not account for the process's growth.
fn unexplained(memory: &Memory, report: &Report) -> Option<String> {
    let rate = memory.bytes_per_second?;
    let own = report.growth.iter().filter(|growth| growth.pid == Some(memory.pid) || growth.pids.contains(&memory.pid));
    let explained: f64 = own.map(|growth| growth.bytes_per_second).sum();
    let growing = |part: &Part| {
        let of_part = memory.growing_parts.get(part.name()).filter(|&&of_part| of_part > 1.5 * explained)?;
        (explained < rate / 2.0).then(|| format!("{} +{}", part.label(), hourly(*of_part)))
    };
    let parts =
        Some(Part::ALL.iter().filter_map(growing).collect::<Vec<_>>().join(", ")).filter(|parts| !parts.is_empty())?;
    let is_flat = !memory.growing_parts.contains_key(Part::HeapInUse.name());
    Some(format!("{}what grows is: {parts}", if is_flat { "the heap in use is flat; " } else { "" }))
}

/// For a snapshot of `pid` that has the growth of processes below it, but not their findings.
pub fn in_descendants(report: &Report, pid: u32) -> Option<String> {
    let growing = report.growth.iter().flat_map(|growth| growth.pid.iter().chain(&growth.pids));
    let other = growing.chain(report.memory.iter().map(|memory| &memory.pid)).find(|&&other| other != pid)?;
    Some(format!(
        "processes that {pid} started are growing; `heapwarden leaks {other}` adds the findings of one of them"
    ))
}

/// For a snapshot without growth: whether that is an answer yet.
pub fn nothing_grows(report: &Report) -> String {
    match report.memory.iter().map(|memory| memory.seconds).fold(0.0, f64::max) {
        ..EARLIEST_ANSWER => "it is too early to say what grows; ask again in a minute".to_owned(),
        _ if report.known > 0 || !report.suppressed.is_empty() => {
            "no site is growing, apart from any that are hidden".to_owned()
        }
        _ => "no site is growing".to_owned(),
    }
}
