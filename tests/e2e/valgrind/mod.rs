//! Valgrind's command line, log and XML.

mod clients;

use std::fs;

use heapwarden_report::Kind;

use crate::harness::{Outcome, Program, Session, have};

/// A script in which `valgrind` is a link to us, and `$P` the program.
pub fn shell(script: &str) -> Outcome {
    let link = r#"mkdir bin; ln -s "$(command -v heapwarden)" bin/valgrind; PATH=$PWD/bin:$PATH; export HOME=$PWD/bin"#;
    let session = Session::shell(&format!("{link}\n{script}")).env("VALGRIND_OPTS", "");
    session.env("P", Program::build("programs/habits.c").path).output()
}

fn read(outcome: &Outcome, name: &str) -> String {
    fs::read_to_string(outcome.folder.path().join(name))
        .unwrap_or_else(|error| panic!("{name}: {error}\n{}", outcome.stderr))
}

/// Without pids, addresses, the banner, and the allocator's own frames.
fn essence(log: &str) -> Vec<String> {
    let lines = log.lines().skip_while(|line| !line.contains("Command: ")).filter(|line| !line.contains("vg_replace"));
    let is_noise = |word: &&str| word.starts_with("==") || word.starts_with("0x") || ["at", "by"].contains(word);
    let lines = lines.filter(|line| !line.contains("vgpreload") && !line.contains("Parent PID"));
    lines.map(|line| line.split_whitespace().filter(|word| !is_noise(word)).collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn the_log_is_memchecks_own_line_for_line() {
    if !have("valgrind") {
        return;
    }
    let theirs = heapwarden_monitor::find_program("valgrind".as_ref()).unwrap();
    for (flags, case) in [("", "overflow"), ("--leak-check=full --show-leak-kinds=all", "lose")] {
        let flags = format!("--read-inline-info=no --vgdb=no {flags}");
        let outcome = shell(&format!(
            "valgrind {flags} --log-file=ours $P {case}; {theirs:?} {flags} --log-file=theirs $P {case}"
        ));
        assert_eq!(outcome.stderr, "");
        assert_eq!(essence(&read(&outcome, "ours")), essence(&read(&outcome, "theirs")));
    }
}

#[test]
fn a_program_needs_no_subcommand() {
    let outcome = shell("heapwarden --json report.json --error-exitcode 7 $P overflow");
    outcome.assert_code(7);
    outcome.assert_says("error[overflow]");
    assert_eq!(outcome.report().mode.as_deref(), Some("check"));
    shell("heapwarden chekc $P").assert_says("a similar subcommand exists");
    shell("heapwarden check --leak-check=full $P lose").assert_says("48 (16 direct, 32 indirect) bytes in 1 blocks");
}

#[test]
fn a_stack_overflow_before_the_first_allocation_is_reported() {
    shell("ulimit -s 1024; valgrind -q $P recurse").assert_says("(a stack overflow)");
}

#[test]
fn a_requested_search_that_fails_is_stated() {
    shell("heapwarden $P ask_in_vain").assert_says("a search for leaks that it asked for failed");
}

#[test]
fn a_program_that_crashes_is_searched_for_leaks() {
    let report = shell("heapwarden --json report.json $P lose_and_crash").report();
    let leaks = report.findings.iter().filter(|finding| finding.kind == Kind::Leak);
    assert_eq!(leaks.map(|leak| leak.bytes).sum::<u64>(), 48);
    assert!(report.findings.iter().any(|finding| finding.kind == Kind::Crash) && report.gaps().is_empty());
}

#[test]
fn a_block_whose_free_was_refused_is_lost_only_in_valgrinds_log() {
    shell("heapwarden --json report.json $P misfree").only(Kind::InvalidFree);
    shell("valgrind --leak-check=full $P misfree").assert_says("24 bytes in 1 blocks are definitely lost");
}

#[test]
fn leaks_fail_a_run_as_the_flags_say() {
    for (flags, code) in [
        ("", 0),
        ("--leak-check=full", 3),
        ("--leak-check=full --errors-for-leak-kinds=none", 0),
        ("--leak-check=full --show-leak-kinds=none --errors-for-leak-kinds=reachable", 3),
    ] {
        shell(&format!("valgrind -q --error-exitcode=3 {flags} $P lose")).assert_code(code);
    }
    let asked = shell("valgrind --leak-check=no --error-exitcode=3 $P ask");
    asked.assert_code(3);
    asked.assert_says("** step 1 of <two>");
    shell("valgrind --error-exitcode=3 $P crash; exit $?").assert_code(128 + libc::SIGSEGV);
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name() {
    for flag in ["--tool=helgrind", "--vgdb-error=0", "--leak-check=most", "--no-such-flag", "--xml=yes"] {
        let outcome = shell(&format!("valgrind {flag} $P nothing"));
        outcome.assert_code(2);
        outcome.assert_says(flag);
        assert_eq!(outcome.stdout, "");
    }
    shell("VALGRIND_OPTS=--xtree-leak=yes valgrind $P nothing").assert_says("(it is in VALGRIND_OPTS)");
}

#[test]
fn defaults_come_from_two_files_and_a_variable() {
    let outcome = shell(
        "echo --error-exitcode=3 --leak-check=full --log-file=wrong > ~/.valgrindrc
        echo '--memcheck:log-file=log.%q{TAG} --massif:depth=3' > .valgrindrc
        TAG=x VALGRIND_OPTS='--error-exitcode=4 --log-file=wrong' valgrind $P lose",
    );
    outcome.assert_code(4);
    assert!(read(&outcome, "log.x").contains("ERROR SUMMARY: 2 errors from 2 contexts"));
    let writable = shell("echo --tool=none > .valgrindrc; chmod o+w .valgrindrc; valgrind --malloc-fill=0x5a $P fill");
    writable.assert_says(".valgrindrc was not read");
    assert_eq!(writable.stdout, "fill\n5a\n");
}

#[test]
fn children_are_followed_and_logged_as_the_flags_say() {
    for (flags, code) in
        [("", 0), ("--trace-children=yes", 3), ("--trace-children=yes '--trace-children-skip=*/hab*'", 0)]
    {
        shell(&format!("valgrind -q --error-exitcode=3 {flags} $P spawn")).assert_code(code);
    }
    let replaced = shell("valgrind -q env $P overflow");
    replaced.assert_says("--trace-children");
    assert!(!replaced.stderr.contains("Invalid write"));
    let outcome = shell("valgrind --log-file=log.%p $P fork; grep -h SUMMARY: log.* | cut -d' ' -f2-5 | sort");
    assert_eq!(
        outcome.stdout,
        "fork\nERROR SUMMARY: 0 errors\nERROR SUMMARY: 1 errors\nHEAP SUMMARY:\nHEAP SUMMARY:\n"
    );
}

#[test]
fn the_xml_parses_and_its_suppressions_work() {
    let script = r#"for case in overflow lose; do valgrind --xml=yes --xml-file=$case.xml --gen-suppressions=all $P $case; done
        python3 - <<'END' > made.supp
import sys, xml.etree.ElementTree as tree
for name in "overflow", "lose":
    for error in tree.parse(name + ".xml").iter("error"):
        print(error.findtext("kind"), error.findtext("stack/frame/fn"), error.findtext("xwhat/leakedbytes"), file=sys.stderr)
        print(error.findtext("suppression/rawtext"))
END
        for case in overflow lose; do valgrind -q --leak-check=full --suppressions=made.supp $P $case; done"#;
    if have("python3") {
        let errors = "InvalidWrite overflow None\nLeak_DefinitelyLost lose 48\n";
        assert_eq!(shell(script).stderr, format!("{errors}Leak_PossiblyLost lose 100\n"));
    }
}

#[test]
fn descriptors_and_kept_blocks_are_reported_on_request() {
    let program = Program::build("programs/habits.c");
    let run = |flags: &str, case| Session::new(&format!("check {flags}")).args([&program.path]).args([case]).output();
    run("", "descriptors").assert_clean();
    let findings = run("--also descriptors", "descriptors").report().findings;
    assert_eq!(
        findings.iter().map(|finding| &finding.kind).collect::<Vec<_>>(),
        [&Kind::DoubleClose, &Kind::DescriptorLeak]
    );
    program.assert_in(&findings[0].stacks.freed, "closed");
    program.assert_in(&findings[1].stacks.allocated, "left open");
    shell("valgrind --track-fds=yes $P descriptors").assert_says(": /dev/null");

    let findings = run("--also possibly-lost,reachable", "lose").report().findings;
    for (kind, mark) in [(Kind::PossiblyLost, "interior"), (Kind::Reachable, "reachable")] {
        let found: Vec<_> = findings.iter().filter(|finding| finding.kind == kind).collect();
        assert_eq!(found.len(), 1);
        program.assert_in(&found[0].stacks.allocated, mark);
    }
}

#[test]
fn one_cause_is_one_finding_and_comes_first() {
    let outcome = shell("heapwarden --json report.json $P cascade");
    let (program, findings) = (Program::build("programs/habits.c"), outcome.report().findings);
    assert_eq!(findings.iter().map(|finding| &finding.kind).collect::<Vec<_>>(), [&Kind::Overflow, &Kind::DoubleFree]);
    program.assert_in(&findings[0].stacks.at, "cause");
    assert!(findings[0].related.len() > 3 && outcome.stderr.matches("error[").count() == 2, "{}", outcome.stderr);
    let known = "heapwarden -q --json old.json --gen-suppressions all.supp $P cascade 2>/dev/null
        heapwarden -q --baseline old.json $P cascade; heapwarden -q --suppressions all.supp $P cascade";
    assert_eq!(shell(known).stderr, "");
}

#[test]
fn only_the_largest_leaks_are_printed() {
    let brief = shell("heapwarden run $P many");
    assert_eq!(brief.stderr.matches("error[leak]").count(), 5);
    brief.assert_says("and 7 more leaks, 109 bytes in 7 blocks; --show-all prints them");
    assert_eq!(shell("heapwarden run --show-all $P many").stderr.matches("error[leak]").count(), 12);
}
