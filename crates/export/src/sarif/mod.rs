//! SARIF 2.1.0, for code scanning in CI.

mod line_hash;

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use heapwarden_report::text::escape;
use heapwarden_report::{Change, Finding, Frame, Kind, Report, describe};
use line_hash::LineHashes;
use serde_json::{Value, json};

use crate::VERSION;

const SCHEMA: &str = "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json";
const SOURCE_ROOT: &str = "%SRCROOT%";

/// Files under `root`, the top of the repository, get relative addresses, which is what code scanning services need.
pub fn render(report: &Report, root: Option<&str>) -> String {
    let files = Files { root: root.map(|root| root.trim_end_matches('/')), directory: report.directory.as_deref() };
    let kinds: Vec<&Kind> = BTreeSet::from_iter(report.findings.iter().map(|f| &f.kind)).into_iter().collect();
    let places: Vec<Frame> = report.findings.iter().map(|finding| place(finding, report)).collect();
    let fingerprints = fingerprints(&report.findings);
    let line_hashes = line_hashes(&report.findings, &places, &fingerprints, &files);
    let results = report.findings.iter().enumerate().map(|(index, finding)| {
        let mut result = result(finding, kinds.iter().position(|kind| **kind == finding.kind), &files);
        result["locations"] = json!([files.location_with_line(&places[index])]);
        result["partialFingerprints"] =
            json!({"heapwarden/v1": fingerprints[index], "primaryLocationLineHash": line_hashes[index]});
        result
    });
    let gaps = report.gaps().into_iter().map(|gap| json!({"level": "warning", "message": message(&gap)}));
    let mut run = json!({
        "tool": {"driver": {
            "name": "heapwarden",
            "semanticVersion": VERSION,
            "rules": kinds.iter().map(|kind| rule(kind)).collect::<Value>(),
        }},
        "invocations": [{
            "executionSuccessful": !report.has_gaps(),
            "toolExecutionNotifications": gaps.collect::<Value>(),
        }],
        "results": results.collect::<Value>(),
    });
    if let Some(root) = files.root {
        run["originalUriBaseIds"] = json!({SOURCE_ROOT: {"uri": format!("file://{}/", percent_encode(root))}});
    }
    format!("{:#}\n", json!({"$schema": SCHEMA, "version": "2.1.0", "runs": [run]}))
}

/// Services fold results with equal fingerprints, so sites that share one are numbered in source order.
fn fingerprints(findings: &[Finding]) -> Vec<String> {
    let lines = |finding: &Finding| -> Vec<_> {
        finding.stacks.allocated.iter().chain(&finding.stacks.at).map(|frame| (frame.line, frame.offset)).collect()
    };
    let mut order: Vec<usize> = (0..findings.len()).collect();
    order.sort_by_cached_key(|&index| lines(&findings[index]));
    let mut numbered: Vec<String> = findings.iter().map(Finding::compute_fingerprint).collect();
    let mut seen = HashMap::new();
    for index in order {
        let number = seen.entry(numbered[index].clone()).and_modify(|number| *number += 1).or_insert(1);
        numbered[index] += &format!(":{number}");
    }
    numbered
}

/// GitHub refuses a whole file for one result that is in no file, so the last resort is the program itself.
fn place(finding: &Finding, report: &Report) -> Frame {
    let of_each_stack = finding.stacks.named().filter_map(|(_, frames)| frames.get(Frame::first_of_user(frames)?));
    let placed = finding.stacks.culprit().into_iter().chain(of_each_stack).find(|frame| path_of(frame).is_some());
    placed.cloned().unwrap_or_else(|| {
        let program = report.command.first().filter(|program| !normalise(program).is_empty());
        Frame { module: Some(program.map_or("unknown", String::as_str).to_owned()), ..Frame::default() }
    })
}

fn path_of(frame: &Frame) -> Option<&str> {
    [&frame.file, &frame.module].into_iter().flatten().map(String::as_str).find(|path| !normalise(path).is_empty())
}

fn line_of(frame: &Frame) -> Option<usize> {
    frame.line.filter(|&line| line > 0 && frame.file.as_deref() == path_of(frame)).map(|line| line as usize)
}

/// The fingerprint stands in where the source is not at hand, and where two findings would become one alert.
fn line_hashes(findings: &[Finding], places: &[Frame], fingerprints: &[String], files: &Files) -> Vec<String> {
    let (mut sources, mut taken) = (HashMap::new(), BTreeSet::new());
    let mut hash_at = |place: &Frame| {
        let (line, path) = (line_of(place)?, files.in_repository(path_of(place)?)?);
        let source = Path::new(files.root?).join(&path);
        let hash = sources.entry(source).or_insert_with_key(|source| LineHashes::read(source)).as_ref()?.get(line)?;
        Some((path, hash))
    };
    let mut order: Vec<usize> = (0..findings.len()).collect();
    order.sort_by_key(|&index| &fingerprints[index]);
    let mut hashes = fingerprints.to_vec();
    for index in order {
        if let Some((_, hash)) = hash_at(&places[index]).filter(|at| taken.insert((&findings[index].kind, at.clone())))
        {
            hashes[index] = hash;
        }
    }
    hashes
}

fn level(kind: &Kind) -> &'static str {
    if kind.is_warning() { "warning" } else { "error" }
}

fn rule(kind: &Kind) -> Value {
    let (description, weakness) = match kind {
        Kind::UseAfterFree => ("Use of a heap block after it was freed", Some(416)),
        Kind::Overflow => ("Access past the end of a heap block", Some(122)),
        Kind::Underflow => ("Access before the start of a heap block", Some(786)),
        Kind::DoubleFree => ("A heap block is freed twice", Some(415)),
        Kind::InvalidFree => ("Free of a pointer that is not the start of a heap block", Some(763)),
        Kind::WildAccess => ("Access outside every heap block", Some(119)),
        Kind::Crash => ("The program was ended by a signal", None),
        Kind::Uninitialized => ("Use of uninitialised memory", Some(908)),
        Kind::MismatchedFree => ("A heap block is released by the wrong function", Some(762)),
        Kind::Leak => ("Heap blocks that nothing points to any more", Some(401)),
        Kind::Stale => ("Heap blocks that stay reachable but unused", Some(401)),
        Kind::PossiblyLost => ("Heap blocks that only pointers into their middle lead to", Some(401)),
        Kind::Reachable => ("Heap blocks that were never freed", None),
        Kind::Overlap => ("A copy between ranges that overlap", Some(475)),
        Kind::BadSize => ("A size or an alignment that cannot be meant", Some(131)),
        Kind::DoubleClose => ("A descriptor is closed twice", Some(1341)),
        Kind::DescriptorLeak => ("A descriptor is left open", Some(775)),
        Kind::Other(_) => ("A heap finding", None),
    };
    let weakness = weakness.map(|number| format!("external/cwe/cwe-{number}"));
    json!({
        "id": escape(kind.name()),
        "shortDescription": {"text": description},
        "defaultConfiguration": {"level": level(kind)},
        "properties": {"tags": weakness.into_iter().chain(["memory".to_owned()]).collect::<Value>()},
    })
}

fn result(finding: &Finding, rule_index: Option<usize>, files: &Files) -> Value {
    let culprit = finding.stacks.culprit();
    let site = culprit.map(|frame| format!(", in {}", frame.name())).unwrap_or_default();
    let mut stacks = Vec::new();
    let mut related = Vec::new();
    for (name, frames) in finding.stacks.named() {
        let title = message(describe::stack_title(finding, name));
        let frame = |frame: &Frame| {
            let mut entry = json!({"location": files.location(frame)});
            frame.module.iter().for_each(|module| entry["module"] = json!(escape(module)));
            entry
        };
        stacks.push(json!({"message": title, "frames": frames.iter().map(frame).collect::<Value>()}));
        let first = &frames[Frame::first_of_user(frames).unwrap_or(0)];
        if !std::ptr::eq(frames, finding.stacks.primary()) && path_of(first).is_some() {
            let mut location = files.location_with_line(first);
            (location["id"], location["message"]) = (json!(related.len() + 1), title);
            related.push(location);
        }
    }
    let mut result = json!({
        "ruleId": escape(finding.kind.name()),
        "ruleIndex": rule_index,
        "level": level(&finding.kind),
        "message": message(&format!("{}: {}{site}.", finding.kind.name(), describe::headline(finding))),
        "relatedLocations": related,
        "stacks": stacks,
        "properties": {"count": finding.count, "bytes": finding.bytes, "notes": describe::notes(finding)},
    });
    match finding.change {
        Some(Change::New) => result["baselineState"] = json!("new"),
        Some(Change::Grown) => result["baselineState"] = json!("updated"),
        _ => {}
    }
    result
}

/// In SARIF's plain text, square brackets make links and braces make placeholders.
fn message(text: &str) -> Value {
    let text = escape(text).replace('\\', r"\\").replace('[', r"\[").replace(']', r"\]");
    json!({"text": text.replace('{', "{{").replace('}', "}}")})
}

struct Files<'a> {
    root: Option<&'a str>,
    directory: Option<&'a str>,
}

impl Files<'_> {
    fn location(&self, frame: &Frame) -> Value {
        let mut location =
            json!({"logicalLocations": [{"fullyQualifiedName": escape(&frame.name()), "kind": "function"}]});
        if let Some(path) = path_of(frame) {
            location["physicalLocation"] = json!({"artifactLocation": self.artifact(path)});
            if let Some(line) = line_of(frame) {
                location["physicalLocation"]["region"] = json!({"startLine": line});
            }
        }
        location
    }

    /// GitHub needs a line, and takes the first to mean the whole file.
    fn location_with_line(&self, frame: &Frame) -> Value {
        let mut location = self.location(frame);
        location["physicalLocation"]["region"] = json!({"startLine": line_of(frame).unwrap_or(1)});
        location
    }

    fn artifact(&self, path: &str) -> Value {
        match self.in_repository(path) {
            Some(relative) => json!({"uri": percent_encode(&relative), "uriBaseId": SOURCE_ROOT}),
            None => json!({"uri": format!("file://{}", percent_encode(&normalise(path)))}),
        }
    }

    fn in_repository(&self, path: &str) -> Option<String> {
        let path = normalise(path);
        let under = |top: &str| path.strip_prefix(top)?.strip_prefix('/');
        // A report from another machine was most likely made in that machine's checkout.
        let relative =
            self.root.and_then(under).or_else(|| self.directory.filter(|top| !top.is_empty()).and_then(under));
        relative.or((!path.starts_with('/')).then_some(&path)).map(str::to_owned)
    }
}

/// Out-of-tree builds record `/repo/build/../src/a.c`.
fn normalise(path: &str) -> String {
    let mut parts = Vec::new();
    for part in path.split('/').filter(|part| !matches!(*part, "" | ".")) {
        if part == ".." && parts.last().is_some_and(|last| *last != "..") {
            parts.pop();
        } else {
            parts.push(part);
        }
    }
    format!("{}{}", if path.starts_with('/') { "/" } else { "" }, parts.join("/"))
}

fn percent_encode(path: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~+".contains(&byte);
    path.bytes()
        .map(|byte| if is_plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") })
        .collect()
}
