//! `diff` and `--baseline` across real rebuilds.

use heapwarden_report::Change;

use super::{assert_has, script, succeed};

/// Records a baseline, then rebuilds with every line moved, under another name and with other flags.
const REBUILD: &str = r#"
    heapwarden run -q --json old.json -- $SHOP overflow receipts=10 2> /dev/null
    { printf '\n\n\n// moved\n'; cat $SOURCE; } > moved.c
    gcc -w -g -O1 -fno-builtin -no-pie moved.c -o moved
"#;

#[test]
fn diff_passes_a_rebuild_and_fails_on_what_is_new_or_grown() {
    let text = r#"
        for words in "overflow receipts=10" "receipts=20 labels"; do
            heapwarden run -q --guard off --json new.json -- ./moved $words 2> /dev/null
            heapwarden diff old.json new.json && echo "status 0" || echo "status $?"
        done"#;
    let stdout = succeed(script(&format!("{REBUILD}{text}"))).stdout;
    let (same, changed) = stdout.split_once("status 0\n").expect(&stdout);
    assert_has(same, &["no new findings, 2 known"]);
    assert_has(changed, &["grown: this site had 1,200 bytes", "new: ", "print_labels", "fixed: overflow", "status 1"]);
}

#[test]
fn a_baseline_hides_only_what_it_has() {
    let run = |rest: &str| {
        script(&format!("{REBUILD} heapwarden run --baseline old.json --error-exitcode 9 {rest}")).output()
    };
    let known = run("--tolerance 50 -- ./moved overflow receipts=15");
    known.assert_code(0);
    assert!(known.stderr.contains("2 known") && !known.stderr.contains("error["), "{}", known.stderr);
    let worse = run("--json report.json -- ./moved overflow twice receipts=15");
    worse.assert_code(9);
    let changes: Vec<_> = worse.report().findings.into_iter().map(|finding| finding.change.unwrap()).collect();
    assert_eq!(changes, [Change::New, Change::Grown]);
    assert_has(&worse.stderr, &["error[double-free]", "error[leak]"]);
    run("--json old.json -- ./moved").assert_says("--json would replace old.json");
}

#[test]
fn a_program_that_is_no_longer_watched_has_fixed_nothing() {
    let text = "heapwarden run -q --json old.json -- $SHOP labels
                gcc -w -static $SOURCE -o static
                heapwarden run -q --json new.json -- ./static labels
                heapwarden diff old.json new.json";
    let outcome = script(text).output();
    outcome.assert_code(1);
    assert!(outcome.stdout.contains("not seen: leak") && !outcome.stdout.contains("fixed"), "{}", outcome.stdout);
}
