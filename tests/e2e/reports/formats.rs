//! `heapwarden report` on stored reports.

use std::fs;

use heapwarden_report::Report;
use serde_json::{Value, json};

use super::{assert_has, have_module, published_crate, script, succeed};
use crate::harness::{Session, have, source_path};

const MARKUP: &str = "</script><img src=x onerror=alert(1)>\"'&[link](x){0}\x1b[2J";

fn sample() -> Value {
    serde_json::from_slice(&fs::read(source_path("reports/format-1.json")).unwrap()).unwrap()
}

/// With the additions to format 1 that tell of growth.
fn growing_sample() -> Value {
    let growth: Value = serde_json::from_slice(&fs::read(source_path("reports/growth.json")).unwrap()).unwrap();
    let mut report = sample();
    ["growth", "memory"].into_iter().for_each(|field| report[field] = growth[field].clone());
    report
}

/// A script with `odd.json`: the sample, with markup in a function, a path, an argument, a host and a note.
fn with_odd_names(text: &str) -> Session {
    let (mut report, session) = (growing_sample(), script(text));
    for pointer in [
        "/command/0",
        "/host",
        "/notes/0",
        "/findings/4/stacks/allocated/0/function",
        "/findings/0/stacks/at/0/function",
        "/findings/0/stacks/at/0/file",
        "/processes/2/reason",
        "/growth/0/cause/0/function",
        "/growth/0/root_path/0/name",
        "/memory/0/program",
        "/memory/0/timeline/layers/0/name",
    ] {
        *report.pointer_mut(pointer).unwrap() = json!(MARKUP);
    }
    fs::write(session.folder.path().join("odd.json"), report.to_string()).unwrap();
    session
}

#[test]
fn format_1_still_loads_whole() {
    let report = Report::load(&source_path("reports/format-1.json")).unwrap();
    assert_eq!(serde_json::to_value(&report).unwrap(), sample());
    assert!(!format!("{report:?}").contains("extra: {\""), "a field of format 1 is no longer known");
    let text = succeed(script("heapwarden report $SAMPLE")).stdout;
    assert_has(
        &text,
        &["error[use-after-free]: read of 8 bytes at offset 16", "the global order_history", "not watched"],
    );
}

#[test]
fn growth_reads_in_the_units_of_a_dashboard() {
    let text = succeed(script("heapwarden report $GROWTH").env("GROWTH", source_path("reports/growth.json"))).stdout;
    let lines = [
        "shop (pid 41), watched for 60 s: 8.7 MiB resident, growing 351.6 MiB an hour\n",
        "at this rate its cgroup reaches its limit of 64.0 MiB in 9 min\n",
        "its peak was 18.3 MiB, after 30 s; 12.4 MiB from reload\n",
        "5.9 MiB in 6,000 blocks   remember (shop.c:40)\n",
        "not touched for 48 s; kept reachable by the global `sessions`",
        "2. +18 descriptors a minute",
    ];
    assert_has(&text, &lines);
}

#[test]
fn the_page_works_by_keyboard_in_chromium_and_names_stay_text() {
    if have("chromedriver") {
        let session = with_odd_names("heapwarden report odd.json -o page.html; python3 $TEST page.html");
        succeed(session.env("TEST", source_path("reports/browser.py")));
    }
}

#[test]
fn sarif_has_relative_paths_and_says_what_was_missed() {
    let text = succeed(with_odd_names("heapwarden report odd.json --format sarif --source-root /srv")).stdout;
    let run = &serde_json::from_str::<Value>(&text).unwrap()["runs"][0];
    let place =
        json!({"artifactLocation": {"uri": "shop/src/shop.c", "uriBaseId": "%SRCROOT%"}, "region": {"startLine": 43}});
    assert_eq!(run["results"][4]["locations"][0]["physicalLocation"], place);
    assert_has(run["results"][0]["message"]["text"].as_str().unwrap(), &[r"\[link\](x){{0}}\\u{{1b}}"]);
    assert_eq!(run["invocations"][0]["executionSuccessful"], false);
}

#[test]
fn sarif_is_valid_against_its_schema() {
    let Some(source) = published_crate("serde-sarif", "0.8.0").filter(|_| have_module("jsonschema")) else { return };
    let text = r#"
        echo '{"format": 1, "findings": []}' > empty.json
        echo '{"format": 1, "findings": [{"kind": "later"}, {"kind": "leak", "stacks": {"allocated": [{}, {}]}}]}' > bare.json
        heapwarden diff empty.json $SAMPLE -o diff.sarif --error-exitcode 0
        for name in odd empty bare; do heapwarden report $name.json -o $name.sarif; done
        /usr/bin/python3 -m jsonschema -i odd.sarif -i empty.sarif -i bare.sarif -i diff.sarif $SCHEMA
        sed 's/"level": "error"/"level": "grave"/' odd.sarif > wrong.sarif
        if /usr/bin/python3 -m jsonschema -i wrong.sarif $SCHEMA 2> /dev/null; then exit 1; fi"#;
    succeed(with_odd_names(text).env("SCHEMA", source.join("src/schema.json")));
}

#[test]
fn go_tool_pprof_reads_each_sample_type() {
    if !have("go") {
        return;
    }
    let text = "heapwarden report $SAMPLE --format pprof > heap.pb.gz
                for type in inuse leaked stale; do go tool pprof -top -lines -unit B -sample_index ${type}_space heap.pb.gz; done";
    let outcome = succeed(script(text));
    let tops: Vec<&str> = outcome.stdout.split("Type: ").skip(1).collect();
    assert_has(tops[0], &["of 6000000B total", "4200000B", "[other sites]"]);
    assert_has(tops[1], &["of 840000B total", "print_labels /srv/shop/src/shop.c:43"]);
    assert_has(tops[2], &["of 3000000B total", "remember_order"]);
    assert_eq!(outcome.stderr, "");
}

#[test]
fn a_directory_merges_and_each_run_counts_once() {
    let session = script("heapwarden report . --format json");
    let leak = json!([sample()["findings"][4]]);
    let runs = [("a", 1.0, true), ("a", 2.0, false), ("b", 1.0, true), ("b", 2.0, true), ("c", 1.0, false)];
    for (host, ended, snapshot) in runs {
        let report =
            json!({"format": 1, "host": host, "started": 0.5, "ended": ended, "snapshot": snapshot, "findings": leak});
        fs::write(session.folder.path().join(format!("{host}{ended}.json")), report.to_string()).unwrap();
    }
    let merged = Report::from_json(succeed(session).stdout.as_bytes()).unwrap();
    let [leak] = &merged.findings[..] else { panic!("{merged:#?}") };
    assert_eq!((leak.bytes, leak.reports, leak.hosts.len()), (3 * 840_000, Some(3), 3));
}

#[test]
fn a_bad_file_among_many_is_named_and_nothing_is_lost() {
    let prepare =
        "cp $SAMPLE good.json; head -c 999 $SAMPLE > cut.json; echo old > page.html; trap 'cat page.html' EXIT";
    let refused = script(&format!("{prepare}; heapwarden report *.json -o page.html")).output();
    refused.assert_code(125);
    assert_has(&refused.stderr, &["cut.json", "truncated"]);
    assert_eq!(refused.stdout, "old\n");
    let partial = succeed(script(&format!("{prepare}; heapwarden report *.json --keep-going")));
    assert_has(&partial.stdout, &["some reports could not be read (1)", "error[leak]"]);
    script("cp $SAMPLE a.json; heapwarden report a.json --format html -o a.json").output().assert_says("also read");
    script("mkdir none; heapwarden report none").output().assert_says("no .json report");
}

#[test]
fn a_report_holds_no_environment_and_no_heap_contents() {
    let outcome =
        succeed(script("TOKEN=hunter2 heapwarden run --json report.json -- $SHOP overflow labels; cat report.json"));
    assert_eq!(outcome.report().findings.len(), 2);
    assert!(["hunter2", "fragile", "24 characters"].iter().all(|secret| !outcome.stdout.contains(secret)));
}

/// Every leaf of the JSON, as a pointer.
fn leaves(value: &Value, at: &str) -> Vec<String> {
    match value {
        Value::Object(fields) => fields.iter().flat_map(|(key, field)| leaves(field, &format!("{at}/{key}"))).collect(),
        Value::Array(items) => (0..).zip(items).flat_map(|(n, item)| leaves(item, &format!("{at}/{n}"))).collect(),
        _ => vec![at.to_owned()],
    }
}

#[test]
fn extreme_values_render_merge_and_compare_in_every_format() {
    let session = script(
        "for format in text html sarif pprof json; do
             for files in 0.json 1.json 2.json .; do heapwarden report $files --format $format > /dev/null; done
         done
         heapwarden diff 0.json 1.json --error-exitcode 0; heapwarden report . --gen-suppressions all
         heapwarden report 1.json",
    );
    let extremes = [[json!(0), json!("")], [json!(u64::MAX), json!("é")], [json!(i64::MIN), json!("(/")]];
    for (number, values) in extremes.iter().enumerate() {
        let mut report = growing_sample();
        for pointer in leaves(&report, "").iter().filter(|pointer| !pointer.ends_with("/kind")) {
            for value in values {
                let before = std::mem::replace(report.pointer_mut(pointer).unwrap(), value.clone());
                if serde_json::from_value::<Report>(report.clone()).map_or(true, |report| report.format != 1) {
                    *report.pointer_mut(pointer).unwrap() = before;
                }
            }
        }
        fs::write(session.folder.path().join(format!("{number}.json")), report.to_string()).unwrap();
    }
    assert_has(&succeed(session).stdout, &["16.0 EiB in 18,446,744,073,709,551,615 blocks"]);
}
