//! What GitHub's code scanning asks of SARIF beyond the schema.

use std::collections::HashSet;
use std::fs;

use serde_json::{Value, json};

use super::{script, succeed};

/// The results for a report with these findings, in a checkout that has `a.c` and a pipe named `pipe.c`.
fn results(findings: Value) -> Vec<Value> {
    let session = script("mkfifo pipe.c; heapwarden report in.json --format sarif --source-root .");
    let report = json!({"format": 1, "command": ["./app"], "directory": "/build", "findings": findings});
    fs::write(session.folder.path().join("in.json"), report.to_string()).unwrap();
    fs::write(session.folder.path().join("a.c"), " a\nb\n  \t\tc\n d").unwrap();
    let sarif: Value = serde_json::from_str(&succeed(session).stdout).unwrap();
    sarif["runs"][0]["results"].as_array().unwrap().clone()
}

fn leak(function: &str, file: &str, line: u32) -> Value {
    json!({"kind": "leak", "stacks": {"allocated": [{"function": function, "file": file, "line": line}]}})
}

#[test]
fn every_location_has_a_file_and_a_line() {
    let results = results(json!([
        {"kind": "crash"},
        {"kind": "leak", "stacks": {"allocated": [{"module": "/build/lib.so", "offset": 16}]}},
        {"kind": "double-free", "stacks": {"at": [{}], "freed": [{}], "allocated": [{"file": "a.c", "line": 3}]}},
    ]));
    let place = |location: &Value| {
        let place = &location["physicalLocation"];
        format!("{}:{}", place["artifactLocation"]["uri"].as_str().unwrap(), place["region"]["startLine"])
    };
    let all = |list: &str| -> HashSet<String> {
        results.iter().flat_map(|result| result[list].as_array().unwrap()).map(place).collect()
    };
    assert_eq!(all("locations"), ["app:1", "lib.so:1", "a.c:3"].map(String::from).into());
    assert_eq!(all("relatedLocations"), ["a.c:3".to_owned()].into());
}

#[test]
fn the_line_hash_is_githubs_where_the_source_is_and_tells_all_findings_apart() {
    let results = results(json!([
        leak("first", "/build/a.c", 2),
        leak("inlined_at_the_same_line", "a.c", 2),
        leak("past_the_end", "a.c", 99),
        leak("absent", "b.c", 1),
        leak("unreadable", "pipe.c", 1),
        {"kind": "crash"},
    ]));
    let prints = |result: &Value, name: &str| result["partialFingerprints"][name].as_str().unwrap().to_owned();
    let ours: HashSet<String> = results.iter().map(|result| prints(result, "heapwarden/v1")).collect();
    let hashes: HashSet<String> = results.iter().map(|result| prints(result, "primaryLocationLineHash")).collect();
    assert_eq!((ours.len(), hashes.len()), (6, 6));
    assert_eq!(hashes.difference(&ours).collect::<Vec<_>>(), ["54703d4cd895b18:1"]);
}
