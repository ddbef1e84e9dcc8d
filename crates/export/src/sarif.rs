//! SARIF 2.1.0, for code scanning in CI.

use std::collections::{BTreeSet, HashMap};

use heapwarden_report::text::escape;
use heapwarden_report::{Change, Finding, Frame, Kind, Report, describe};
use serde_json::{Value, json};

use crate::VERSION;

const SCHEMA: &str = "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json";
const SOURCE_ROOT: &str = "%SRCROOT%";

/// Files under `root`, the top of the repository, get relative addresses, which is what code scanning services need.
pub fn render(report: &Report, root: Option<&str>) -> String {
    let files = Files { root: root.map(|root| root.trim_end_matches('/')), directory: report.directory.as_deref() };
    let kinds: Vec<&Kind> = BTreeSet::from_iter(report.findings.iter().map(|f| &f.kind)).into_iter().collect();
    let results = report.findings.iter().zip(fingerprints(&report.findings)).map(|(finding, fingerprint)| {
        result(finding, kinds.iter().position(|kind| **kind == finding.kind), &fingerprint, &files)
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

fn level(kind: &Kind) -> &'static str {
    if *kind == Kind::Stale { "warning" } else { "error" }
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
        Kind::Uninitialized => ("Use of uninitialised heap memory", Some(908)),
        Kind::MismatchedFree => ("A heap block is released by the wrong function", Some(762)),
        Kind::Leak => ("Heap blocks that nothing points to any more", Some(401)),
        Kind::Stale => ("Heap blocks that stay reachable but unused", Some(401)),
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

fn result(finding: &Finding, rule_index: Option<usize>, fingerprint: &str, files: &Files) -> Value {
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
        if !std::ptr::eq(frames, finding.stacks.primary()) {
            let mut location = files.location(&frames[Frame::first_of_user(frames).unwrap_or(0)]);
            (location["id"], location["message"]) = (json!(related.len() + 1), title);
            related.push(location);
        }
    }
    let mut result = json!({
        "ruleId": escape(finding.kind.name()),
        "ruleIndex": rule_index,
        "level": level(&finding.kind),
        "message": message(&format!("{}: {}{site}.", finding.kind.name(), describe::headline(finding))),
        "locations": culprit.map(|frame| files.location(frame)).into_iter().collect::<Value>(),
        "relatedLocations": related,
        "stacks": stacks,
        "partialFingerprints": {"heapwarden/v1": fingerprint},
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
        if let Some(path) = frame.file.as_ref().or(frame.module.as_ref()) {
            location["physicalLocation"] = json!({"artifactLocation": self.artifact(path)});
            if let Some(line) = frame.line.filter(|&line| line > 0 && frame.file.is_some()) {
                location["physicalLocation"]["region"] = json!({"startLine": line});
            }
        }
        location
    }

    fn artifact(&self, path: &str) -> Value {
        let path = normalise(path);
        let under = |top: &str| path.strip_prefix(top)?.strip_prefix('/');
        // A report from another machine was most likely made in that machine's checkout.
        match self.root.and_then(under).or_else(|| self.directory.filter(|top| !top.is_empty()).and_then(under)) {
            None if path.starts_with('/') => json!({"uri": format!("file://{}", percent_encode(&path))}),
            relative => json!({"uri": percent_encode(relative.unwrap_or(&path)), "uriBaseId": SOURCE_ROOT}),
        }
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
