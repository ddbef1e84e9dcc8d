//! The words for a finding, shared by every output. They are plain text: each output escapes them its own way.

use crate::outline::ends_too_soon;
use crate::units::{bytes, counted, duration, number, rate};
use crate::{AccessType, Change, Detection, Finding, Frame, Kind, Pattern, RootKind, RootStep, Suppressed};

/// The bug, the access, its offset and the block's size, in one line.
pub fn headline(finding: &Finding) -> String {
    let offset = finding.access.as_ref().and_then(|access| access.offset);
    let size = finding.block.as_ref().and_then(|block| block.size);
    let amount = || {
        let about = if finding.estimate.is_some() { "about " } else { "" };
        format!("{about}{} in {}", bytes(finding.bytes), counted(finding.count, "block"))
    };
    let place = |state: &str| match offset {
        Some(offset) => format!("at offset {offset} of {}", block(finding, state)),
        None => format!("in {}", block(finding, state)),
    };
    let address = finding.address.map_or("an unknown address".to_owned(), |address| format!("{address:#x}"));
    let diagnosis = finding.diagnosis.as_ref().map(|text| format!(" ({text})")).unwrap_or_default();
    match &finding.kind {
        Kind::Overflow | Kind::Underflow if offset.is_none() => {
            let side = if finding.kind == Kind::Overflow { "past the end" } else { "before the start" };
            format!("{} {side} of {}", access(finding), block(finding, ""))
        }
        Kind::Overflow => {
            let beyond = match offset.zip(size).map(|(offset, size)| i128::from(offset) - i128::from(size)) {
                Some(..0) => "running past its end".to_owned(),
                Some(0) => "just past its end".to_owned(),
                Some(gap) => format!("{} past its end", counted(gap as u64, "byte")),
                None => "past its end".to_owned(),
            };
            format!("{} {}, {beyond}", access(finding), place(""))
        }
        Kind::Underflow => format!("{} {}, before its start", access(finding), place("")),
        Kind::UseAfterFree => format!("{} {}", access(finding), place("freed ")),
        Kind::DoubleFree => format!("{} is freed again", block(finding, "")),
        Kind::InvalidFree if size.is_some() => format!("free of a pointer {}, not to its start", place("")),
        Kind::InvalidFree => format!("free of {address}{diagnosis}, which is not a heap block"),
        Kind::MismatchedFree => {
            let families = finding.block.as_ref().map(|block| (&block.allocated_with, &block.released_with));
            match families {
                Some((Some(from), Some(by))) => format!("{} from {from} is released with {by}", block(finding, "")),
                _ => format!("{} is released with the wrong function", block(finding, "")),
            }
        }
        Kind::Uninitialized => {
            let origin = if finding.block.is_some() { Some(place("")) } else { finding.diagnosis.clone() };
            let origin = origin.map(|origin| format!(" {origin}")).unwrap_or_default();
            let effect = match (finding.syscall.as_deref(), finding.used_for.as_deref()) {
                (Some(call), _) => format!("is passed to the system call {call}"),
                (_, Some("address")) => "is used as an address".to_owned(),
                (_, Some("branch")) => "decides a branch".to_owned(),
                (_, Some("system call")) => "is passed to a system call".to_owned(),
                _ => "is read".to_owned(),
            };
            format!("an uninitialised value{origin} {effect}")
        }
        Kind::WildAccess => format!("{} at {address}{diagnosis}, outside every heap block", access(finding)),
        Kind::Crash => format!("the program was ended by {}{diagnosis}", signal(finding).unwrap_or("a signal".into())),
        Kind::Leak => format!("{} that nothing points to any more", amount()),
        Kind::PossiblyLost => format!("{} that only pointers into the middle of a block lead to", amount()),
        Kind::Reachable => format!("{}, never freed and still reachable", amount()),
        Kind::Overlap | Kind::BadSize | Kind::DoubleClose | Kind::DescriptorLeak => bad_call(finding),
        Kind::Stale => {
            let idle = finding.idle_seconds.map(|idle| format!(" for at least {}", duration(idle)));
            format!("{}, reachable but unused{}", amount(), idle.unwrap_or_default())
        }
        Kind::Other(name) => format!("{name}{diagnosis}"),
    }
}

fn bad_call(finding: &Finding) -> String {
    let (name, value) = finding.argument.as_ref().map_or(("value", 0), |argument| (&*argument.name, argument.value));
    let subject = finding.diagnosis.as_deref();
    match finding.kind {
        Kind::Overlap => {
            let size = counted(finding.access.as_ref().and_then(|access| access.size).unwrap_or(0), "byte");
            let distance = counted(finding.address.unwrap_or(0).abs_diff(value as u64), "byte");
            format!("{} copies {size} between ranges that overlap, {distance} apart", subject.unwrap_or("a call"))
        }
        Kind::DoubleClose => format!("descriptor {value} is closed again"),
        Kind::DescriptorLeak => format!("descriptor {value} is left open: {}", subject.unwrap_or("an unknown file")),
        _ if finding.block.is_some() => format!("{} is released as if its {name} were {value}", block(finding, "")),
        _ if name == "size" => format!("a block of a negative size, {value} bytes, is asked for"),
        _ => format!("a block is asked for with an {name} of {value}, which is not allowed"),
    }
}

fn access(finding: &Finding) -> String {
    let verb = match finding.access.as_ref().and_then(|access| access.kind.as_ref()) {
        Some(AccessType::Read) => "read",
        Some(AccessType::Write) => "write",
        Some(AccessType::Execute) => "jump",
        Some(AccessType::Free) => "free",
        Some(AccessType::Other(_)) | None => "access",
    };
    let size = finding.access.as_ref().and_then(|access| access.size).filter(|&size| size > 0);
    let size = size.map(|size| format!(" of {}", counted(size, "byte"))).unwrap_or_default();
    let call = finding.syscall.as_ref().map(|call| format!(" by the system call {call}")).unwrap_or_default();
    format!("{verb}{size}{call}")
}

fn block(finding: &Finding, state: &str) -> String {
    let pool = if finding.block.as_ref().is_some_and(|block| block.pool) { "pool " } else { "" };
    let size = finding.block.as_ref().and_then(|block| block.size);
    let size = size.map(|size| format!(" of {}", counted(size, "byte"))).unwrap_or_default();
    format!("a {state}{pool}block{size}")
}

fn signal(finding: &Finding) -> Option<String> {
    finding.signal.as_ref().map(|signal| signal.name.clone().unwrap_or_else(|| format!("signal {}", signal.number)))
}

/// The heading of the stack that the JSON calls `name`.
pub fn stack_title(finding: &Finding, name: &str) -> &'static str {
    let access = finding.access.as_ref().and_then(|access| access.kind.as_ref());
    match (name, &finding.kind, access) {
        ("at", Kind::DoubleFree, _) => "freed again at",
        ("at", Kind::InvalidFree | Kind::MismatchedFree, _) => "released at",
        ("at", Kind::Overlap | Kind::BadSize, _) => "called at",
        ("at", Kind::DoubleClose, _) => "closed again at",
        ("freed", Kind::DoubleClose, _) => "first closed at",
        ("allocated", Kind::DoubleClose | Kind::DescriptorLeak, _) => "opened at",
        ("at", Kind::Crash, _) => "crashed at",
        ("at", Kind::Uninitialized, _) => "used at",
        ("at", _, Some(AccessType::Read)) => "read at",
        ("at", _, Some(AccessType::Write)) => "written at",
        ("at", ..) => "used at",
        ("freed", Kind::DoubleFree, _) => "first freed at",
        ("freed", ..) => "freed at",
        ("allocated", Kind::Uninitialized, _) if finding.address.is_none() && finding.block.is_none() => "a local of",
        ("allocated", ..) => "allocated at",
        ("last_used", ..) => "last seen in use at",
        _ => "damage noticed at",
    }
}

/// Everything else that is known, and what is not, a sentence each.
pub fn notes(finding: &Finding) -> Vec<String> {
    let mut notes = Vec::from_iter(change(finding));
    if !finding.kind.is_waste() && finding.count > 1 {
        notes.push(format!("happened {} times", number(finding.count)));
    }
    notes.extend(related(finding));
    notes.extend(detection(finding).map(str::to_owned));
    notes.extend(signal(finding).filter(|_| finding.kind != Kind::Crash).map(|name| format!("it raised {name}")));
    if let Some(indirect) = finding.indirect.as_ref().filter(|share| share.count > 0) {
        notes.push(match finding.direct.as_ref().filter(|share| share.count > 0) {
            Some(_) => {
                let (size, blocks) = (bytes(indirect.bytes), counted(indirect.count, "block"));
                format!("of these, {size} in {blocks} are indirect: only other leaked blocks point to them")
            }
            None => "an indirect leak: only other leaked blocks point here, so fix the direct leaks first".to_owned(),
        });
    }
    if finding.dependent_bytes > 0 {
        notes.push(format!("{} of indirect leaks hang from here", bytes(finding.dependent_bytes)));
    }
    if finding.kind == Kind::Stale {
        stale_notes(finding, &mut notes);
    }
    if let Some(estimate) = &finding.estimate {
        let (low, high, percent) = (number(estimate.low), number(estimate.high), estimate.confidence * 100.0);
        notes.push(format!("an estimate: {low} to {high} blocks, with {percent:.1}% confidence"));
    }
    notes.extend(finding.injected.iter().map(|fault| format!("this block had the injected fault {fault}")));
    notes.extend(finding.evidence.iter().chain(&finding.notes).cloned());
    if finding.stacks.named().next().is_none() {
        notes.push("no stack is known".to_owned());
    }
    if ends_too_soon(finding.stacks.primary()) {
        notes.push("the stack ends before your own code; record more of it with --frames 32".to_owned());
    }
    notes.extend(whereabouts(finding));
    notes
}

/// Where the access was made, or the call of the standard library that made it.
pub fn instruction(finding: &Finding) -> Option<String> {
    let frames = finding.stacks.primary();
    frames.iter().find(|frame| !frame.is_runtime()).or(frames.first()).map(site)
}

/// What was folded into the finding.
pub fn related(finding: &Finding) -> Option<String> {
    let mut sites: Vec<String> = Vec::new();
    for place in finding.related.iter().filter_map(instruction) {
        sites.extend((!sites.contains(&place)).then_some(place));
    }
    let errors = counted(finding.related.len() as u64, "more error");
    (!sites.is_empty()).then(|| format!("{errors} came of the same instruction or block, in {}", few(&sites)))
}

fn change(finding: &Finding) -> Option<String> {
    Some(match (finding.change.as_ref()?, &finding.was) {
        (Change::Grown, Some(was)) if finding.kind.is_waste() => {
            format!("grown: this site had {} in {}", bytes(was.bytes), counted(was.count, "block"))
        }
        (Change::Grown, Some(was)) => format!("grown: it used to happen {}", counted(was.count, "time")),
        (Change::Grown, None) => "grown".to_owned(),
        (Change::New, _) => "new: the baseline does not have it".to_owned(),
        (Change::Other(name), _) => name.clone(),
    })
}

fn detection(finding: &Finding) -> Option<&'static str> {
    Some(match finding.detected_by.as_ref()? {
        Detection::Canary | Detection::Poison if finding.stacks.at.is_empty() => {
            "found afterwards, from the damaged bytes; the writing instruction is unknown"
        }
        Detection::Request => "found by a check that the program asked for",
        Detection::GuardPage => "caught by a guard page",
        Detection::Watchpoint => "caught by a hardware watchpoint",
        Detection::RefusedFree if finding.kind != Kind::MismatchedFree => "the call was refused, so the heap is intact",
        _ => return None,
    })
}

fn stale_notes(finding: &Finding, notes: &mut Vec<String>) {
    notes.extend(finding.pattern.as_ref().map(|pattern| match pattern {
        Pattern::AlwaysLeaks => "always-leaks: blocks from here are never freed".to_owned(),
        Pattern::SometimesLeaks => "sometimes-leaks: most blocks from here are freed, but not these".to_owned(),
        Pattern::Bloat => "bloat: blocks from here sit unused for long before any is freed".to_owned(),
        Pattern::Other(name) => name.clone(),
    }));
    let growth = finding.growth_bytes_per_second.filter(|growth| *growth != 0.0);
    notes.extend(growth.map(|growth| format!("its size changes by {} of CPU time", rate(growth))));
    notes.extend(
        finding
            .live
            .iter()
            .map(|live| format!("this site holds {} in {} in all", bytes(live.bytes), counted(live.count, "block"))),
    );
    if finding.stacks.last_used.is_empty() {
        notes.push("where they were last used is unknown".to_owned());
    }
}

fn whereabouts(finding: &Finding) -> Option<String> {
    if let Some(reports @ 2..) = finding.reports {
        let hosts = if finding.hosts.is_empty() { String::new() } else { format!(", from {}", few(&finding.hosts)) };
        return Some(format!("in {}{hosts}", counted(reports, "report")));
    }
    if finding.pids.len() > 1 {
        return Some(format!("in processes {}", few(&finding.pids)));
    }
    let thread = finding.thread.filter(|&thread| Some(thread) != finding.pid);
    let thread = thread.map(|thread| format!(", thread {thread}")).unwrap_or_default();
    finding.pid.map(|pid| format!("in process {pid}{thread}"))
}

fn few(items: &[impl ToString]) -> String {
    let shown: Vec<String> = items.iter().take(5).map(ToString::to_string).collect();
    shown.join(", ") + if items.len() > shown.len() { " and others" } else { "" }
}

/// One link of the path that holds stale blocks.
pub fn root_step(step: &RootStep) -> String {
    let thread = step.thread.map_or("a thread".to_owned(), |thread| format!("thread {thread}"));
    let offset = step.offset.filter(|&offset| offset > 0);
    let field = offset.map(|offset| format!(", at offset {offset}")).unwrap_or_default();
    match (&step.kind, &step.name) {
        (RootKind::Global, Some(name)) => format!("the global {name}{field}"),
        (RootKind::Global, None) => {
            let place = Frame { module: step.module.clone(), offset: step.offset, ..Frame::default() }.address();
            format!("an unnamed global{}", place.map(|place| format!(" at {place}")).unwrap_or_default())
        }
        (RootKind::Stack, _) => format!("the stack of {thread}"),
        (RootKind::Mapping, _) => "memory that the program mapped itself".to_owned(),
        (RootKind::Block, _) => {
            let blocks = step.count.filter(|&count| count > 1).map_or("a block".into(), |n| counted(n, "block"));
            let size = step.size.map(|size| format!(" of {}", bytes(size))).unwrap_or_default();
            let site = Frame::first_of_user(&step.allocated).map(|index| site(&step.allocated[index]));
            format!("{blocks}{size}{}{field}", site.map(|site| format!(" from {site}")).unwrap_or_default())
        }
        (RootKind::Other(kind), name) => format!("{kind} {}", name.as_deref().unwrap_or_default()),
    }
}

/// `overflow: write of ..., in parse (a.c:12)`
pub fn one_line(finding: &Finding) -> String {
    let site = finding.stacks.culprit().map(|frame| format!(", in {}", site(frame))).unwrap_or_default();
    format!("{}: {}{site}", finding.kind.name(), headline(finding))
}

pub fn suppressed(rule: &Suppressed) -> String {
    let size = if rule.bytes > 0 { format!(" ({})", bytes(rule.bytes)) } else { String::new() };
    format!("suppressed {}{size}: {}", counted(rule.findings, "finding"), rule.name)
}

/// The user's first frame and its callers, since the first is often an allocation wrapper: `xmalloc < parse`.
pub fn calls(frames: &[Frame], depth: usize) -> String {
    let Some(first) = Frame::first_of_user(frames) else { return "an unknown site".to_owned() };
    let callers = frames[first + 1..].iter().filter(|frame| !frame.is_runtime());
    [&frames[first]].into_iter().chain(callers).take(depth).map(site).collect::<Vec<_>>().join(" < ")
}

pub fn folded(frames: usize) -> String {
    format!("... {frames} frames of the standard library")
}

/// `parse (a.c:12)`
pub fn site(frame: &Frame) -> String {
    match (frame.file.as_deref().and_then(|file| file.rsplit('/').next()), frame.line) {
        (Some(file), Some(line)) => format!("{} ({file}:{line})", frame.name()),
        _ => frame.name(),
    }
}

/// `src/a.c:12`, relative to `directory` where it lies under it; else the address, unless that is already its name.
pub fn location(frame: &Frame, directory: Option<&str>) -> Option<String> {
    let Some(file) = &frame.file else { return frame.function.as_ref().and_then(|_| frame.address()) };
    let file = directory.and_then(|directory| file.strip_prefix(directory)?.strip_prefix('/')).unwrap_or(file);
    // Rust's standard library is recorded under /rustc/COMMIT/.
    let file = file.strip_prefix("/rustc/").and_then(|rest| Some(rest.split_once('/')?.1)).unwrap_or(file);
    let file = file.strip_prefix("./").unwrap_or(file);
    Some(frame.line.map_or_else(|| file.to_owned(), |line| format!("{file}:{line}")))
}
