//! The report crate from the outside.

mod comparing;
mod files;
mod floats;
mod merging;
mod text;

use heapwarden_report::{Finding, Frame, Kind, Process, Report};

/// `"parse:12 main:40"` is a stack of two frames.
fn stack(frames: &str) -> Vec<Frame> {
    let frame = |word: &str| {
        let (function, line) = word.rsplit_once(':').unwrap();
        Frame { function: Some(function.into()), file: Some("a.c".into()), line: line.parse().ok(), ..Frame::default() }
    };
    frames.split_whitespace().map(frame).collect()
}

fn leak(allocated: &str, bytes: u64) -> Finding {
    let mut finding = Finding { bytes, ..Finding::new(Kind::Leak) };
    finding.stacks.allocated = stack(allocated);
    finding
}

fn overflow(at: &str, allocated: &str) -> Finding {
    let mut finding = Finding { kind: Kind::Overflow, ..leak(allocated, 0) };
    finding.stacks.at = stack(at);
    finding
}

fn in_build(build_id: &str, mut finding: Finding) -> Finding {
    finding.stacks.all_mut().into_iter().flatten().for_each(|frame| frame.build_id = Some(build_id.into()));
    finding
}

/// The report of one process that was watched and scanned.
fn report(findings: impl Into<Vec<Finding>>) -> Report {
    let process = Process { pid: 7, watched: true, leak_scan: true, ..Process::default() };
    Report { findings: findings.into(), processes: vec![process], ..Report::default() }
}

fn unwatched() -> Report {
    let (program, reason) = (Some("/bin/app".into()), Some("it is statically linked".into()));
    Report { processes: vec![Process { pid: 7, program, reason, ..Process::default() }], ..Report::default() }
}
