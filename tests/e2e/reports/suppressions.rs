//! Suppression files in real runs, ours and Valgrind's.

use heapwarden_report::Kind;

use super::{assert_has, script, succeed};
use crate::harness::have;

#[test]
fn generated_suppressions_hide_those_findings_and_no_others() {
    let text = "heapwarden run -q --gen-suppressions known.supp -- $SHOP overflow twice labels 2> /dev/null
                heapwarden run --suppressions known.supp --error-exitcode 9 -- $SHOP overflow twice labels
                heapwarden run -q --suppressions known.supp --json report.json -- $SHOP labels receipts=3 2> /dev/null";
    let outcome = succeed(script(text));
    assert!(!outcome.stderr.contains("error["), "{}", outcome.stderr);
    assert_has(&outcome.stderr, &["no findings, 3 suppressed", "(80 bytes): leak in print_labels"]);
    assert_eq!(outcome.only(Kind::Leak).bytes, 360);
}

#[test]
fn valgrind_and_heapwarden_read_each_others_files() {
    if !have("valgrind") {
        return;
    }
    let text = r#"
        bugs="$SHOP twice labels receipts=3"
        valgrind -q --leak-check=full --gen-suppressions=all $bugs 2>&1 | grep -v '^==' > theirs.supp
        shipped=$(find /usr/lib*/valgrind -name '*.supp' -printf '--suppressions %p ')
        heapwarden run $shipped --gen-suppressions ours.supp -- $bugs 2>&1 | tail -n 1
        heapwarden run $shipped --suppressions theirs.supp --error-exitcode 9 -- $bugs
        valgrind -q --leak-check=full --error-exitcode=9 --suppressions=ours.supp $bugs"#;
    let outcome = succeed(script(text));
    assert_has(&outcome.stdout, &["1 error, 2 leaks"]);
    outcome.assert_says("3 suppressed");
}

#[test]
fn a_sanitizer_file_applies_to_a_run_and_to_a_stored_report() {
    let text = r"printf '\xef\xbb\xbf# ours\r\nleak:print_lab' > lsan.supp
                 heapwarden run --suppressions lsan.supp --error-exitcode 9 -- $SHOP labels
                 heapwarden report $SAMPLE --suppressions lsan.supp";
    let outcome = succeed(script(text));
    outcome.assert_says("1 suppressed");
    assert!(outcome.stdout.contains("2 suppressed") && !outcome.stdout.contains("error[leak]"), "{}", outcome.stdout);
}

#[test]
fn a_malformed_file_stops_the_run_before_it_starts() {
    let outcome =
        script(r"printf 'leak:a\nleek:b' > bad.supp; heapwarden run --suppressions bad.supp -- echo ran").output();
    outcome.assert_code(125);
    outcome.assert_says("bad.supp:2: ");
    assert_eq!(outcome.stdout, "");
}

#[test]
fn halt_passes_a_suppressed_error_and_stops_at_the_next() {
    let text = r"printf '{\nknown\nMemcheck:Free\nfun:free\nfun:close_basket\n}' > free.supp
                 heapwarden run --halt --suppressions free.supp --json report.json -- $SHOP twice overflow labels";
    let outcome = script(text).output();
    assert!(!outcome.status.success());
    outcome.only(Kind::Overflow);
}
