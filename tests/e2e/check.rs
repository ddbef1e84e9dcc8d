//! `heapwarden check`

use heapwarden_report::Kind;

use crate::cases::score;
use crate::harness::{Outcome, Program, Session, have};

#[test]
fn finds_the_bugs() {
    score("cases/bugs.cpp", "check", "check", |_| true);
}

#[test]
fn finds_bugs_in_unusual_accesses() {
    score("cases/accesses.cpp", "check", "check", |_| true);
}

#[test]
fn follows_uninitialised_values_everywhere() {
    score("cases/unset.cpp", "check", "check", |_| true);
}

#[test]
fn short_cuts_and_the_end_of_a_process_hide_nothing() {
    score("cases/unusual.cpp", "check", "check", |_| true);
    score("cases/unusual.cpp", "run", "run", |name| name.contains("exit"));
}

#[test]
fn a_report_names_the_function_whose_local_was_never_set() {
    let outcome = run_case("check", "cases/unset.cpp", "a_local_where_an_earlier_frame_was");
    outcome.assert_says("an uninitialised value from a local of unset_local_of_a_leaf");
}

#[test]
fn finds_bad_calls_and_serves_client_requests() {
    score("cases/calls.cpp", "check", "check", |_| true);
}

#[test]
fn a_collectors_scan_of_its_stack_is_counted_and_shown_on_request() {
    let program = Program::build_with("programs/collector.c", "-O2");
    let report = Session::new("check").args([&program.path]).output().report();
    assert!(report.findings.is_empty() && report.check.is_some_and(|figures| figures["uses_by_collectors"] == 20));
    Session::new("check --uninit strict").args([&program.path]).output().only(Kind::Uninitialized);
}

#[test]
fn a_function_with_a_replacement_for_valgrind_is_excused_and_no_other() {
    let program = Program::build_with("programs/replaced.c", "-O2 -rdynamic");
    let report = Session::new("check").args([&program.path]).output().report();
    let is_guilty = |stack| program.has_line(stack, program.line("wrong guilty"));
    assert!(matches!(&report.findings[..], [only] if is_guilty(&only.stacks.at)), "{:?}", report.findings);
    assert!(report.check.is_some_and(|figures| figures["branches_in_replaced_functions"] == 1));
}

#[test]
fn a_runtime_is_recognised_when_its_program_headers_have_been_moved() {
    let program = Program::build_with("programs/collector.c", "-O2");
    let mut file = std::fs::read(&program.path).unwrap();
    move_program_headers(&mut file);
    let folder = tempfile::tempdir().unwrap();
    let (bytes, moved) = (folder.path().join("bytes"), folder.path().join("moved"));
    std::fs::write(&bytes, file).unwrap();
    // By another process: a child that a test forks meanwhile would hold our descriptor, and the file would be busy.
    Session::bare("install").args([&bytes, &moved]).output().assert_code(0);
    let report = Session::new("check").args([&moved]).output().report();
    assert!(report.findings.is_empty() && report.check.is_some_and(|figures| figures["uses_by_collectors"] == 20));
}

/// As BOLT does: to a new last segment, whose address is its offset. The segment takes the header of a note.
fn move_program_headers(file: &mut Vec<u8>) {
    const MOVED_TO: u64 = 1 << 20;
    let count = usize::from(file[0x38]);
    let mut headers: Vec<[u8; 56]> = file[0x40..].as_chunks().0[..count].to_vec();
    let bytes = 56 * count as u64;
    let header =
        |kind: u64| [kind | 4 << 32, MOVED_TO, MOVED_TO, MOVED_TO, bytes, bytes, 8].map(u64::to_le_bytes).concat();
    let position =
        |headers: &[[u8; 56]], kind: u32| headers.iter().position(|it| it[..4] == kind.to_le_bytes()).unwrap();
    let own = position(&headers, libc::PT_PHDR);
    headers[own].copy_from_slice(&header(libc::PT_PHDR.into()));
    headers.remove(position(&headers, libc::PT_NOTE));
    file[0x20..0x28].copy_from_slice(&MOVED_TO.to_le_bytes());
    file.resize(MOVED_TO as usize, 0);
    file.extend([headers.concat(), header(libc::PT_LOAD.into())].concat());
}

#[test]
fn the_first_frame_is_sound_at_the_border_of_two_chunks_of_shadow() {
    let outcome = Session::new("check").args([&Program::build("programs/near_a_border.c").path]).output();
    if outcome.status.code() == Some(77) {
        return crate::harness::machine_lacks("a way to turn address randomisation off");
    }
    outcome.assert_code(0);
    assert!(outcome.report().findings.is_empty(), "{}", outcome.stderr);
}

#[test]
fn correct_programs_are_clean() {
    score("cases/clean.cpp", "check", "check", |_| true);
}

#[test]
fn programs_that_stress_the_translator_are_clean() {
    score("cases/translated.cpp", "check", "check", |_| true);
}

/// Each case takes four CPU seconds, so one that is guilty beside an innocent site stands for the rest.
#[test]
fn stale_memory_is_named() {
    score("cases/aging.cpp", "check", "check", |name| name.starts_with("a_log_nobody_reads"));
}

fn run_case(words: &str, file: &str, name: &str) -> Outcome {
    Session::new(words).case(&Program::build_with(file, "-O2"), name).output()
}

#[test]
fn uninit_loads_flags_a_harmless_copy() {
    let report = run_case("check --uninit loads", "cases/clean.cpp", "padding_and_unset_fields_are_copied").report();
    assert!(!report.findings.is_empty() && report.findings.iter().all(|finding| finding.kind == Kind::Uninitialized));
}

#[test]
fn uninit_off_still_checks_bounds() {
    run_case("check --uninit off", "cases/bugs.cpp", "branch_on_a_fresh_byte").assert_clean();
    run_case("check --uninit off", "cases/bugs.cpp", "wide_read_across_the_end").only(Kind::Overflow);
}

#[test]
fn a_block_that_has_left_the_quarantine_is_reused() {
    let case = "read_after_the_size_was_allocated_again";
    assert!(run_case("check", "cases/bugs.cpp", case).only(Kind::UseAfterFree).stacks.freed.len() > 1);
    let report = run_case("check --quarantine 1", "cases/bugs.cpp", case).report();
    assert!(report.findings.iter().all(|finding| finding.stacks.freed.is_empty()));
}

#[test]
fn halt_stops_before_the_program_goes_on() {
    let outcome = run_case("check --halt", "cases/bugs.cpp", "write_one_past");
    outcome.only(Kind::Overflow);
    assert!(outcome.stdout.is_empty() && !outcome.status.success());
}

#[test]
fn what_is_not_modelled_is_stated() {
    if have("perl") {
        let outcome = Session::new("check").args(["perl", "-e", "syscall 999, 1, 2, 3 for 1..2"]).output();
        outcome.assert_says("no model for 2 system calls (number 999)");
    }
}

#[test]
fn injected_bugs_are_detected_and_leave_the_result_alone() {
    if !have("perl") {
        return;
    }
    for (bug, kind) in
        [("short-alloc", Kind::Overflow), ("early-free", Kind::UseAfterFree), ("skip-init", Kind::Uninitialized)]
    {
        let script = "$h{$_} = {$_ => [$_]} for 1..3000; print scalar keys %h";
        let outcome = Session::new(&format!("check --inject {bug} --seed 1")).args(["perl", "-e", script]).output();
        assert_eq!(outcome.stdout, "3000");
        let report = outcome.report();
        let count = |name| report.check.as_ref().and_then(|figures| figures[name].as_u64()).unwrap_or(0);
        assert!(
            0 < count("detected") && count("detected") <= count("reached") && count("reached") <= count("injected")
        );
        assert!(report.findings.iter().any(|finding| finding.kind == kind && finding.injected.as_deref() == Some(bug)));
    }
}

#[test]
fn real_programs_do_the_same_work_and_get_no_error() {
    let script = r#"seq 50000 | gzip | gzip -d | sort -r | sha256sum
        perl -e '$h{$_ % 977} .= $_ for 1..20000; print length join ",", sort values %h'
        PYTHONMALLOC=malloc /usr/bin/python3 -c 'import json, threading
threading.Thread(target=lambda: print(len(json.dumps([{"n": i / 7} for i in range(9000)])))).start()'
        sqlite3 :memory: 'select sum(length(hex(randomblob(9)))) from (values (1), (2))'"#;
    if ["perl", "/usr/bin/python3", "sqlite3"].into_iter().all(have) {
        let bare = Session::bare("bash").args(["-ec", script]).output();
        let checked = Session::new("check").args(["bash", "-ec", script]).output();
        assert!(bare.status.success() && checked.status.success(), "{}", checked.stderr);
        assert_eq!(checked.stdout, bare.stdout);
        assert!(checked.report().findings.iter().all(|finding| finding.kind == Kind::Leak), "{}", checked.stderr);
    }
}

#[test]
fn optimised_rust_is_clean() {
    for level in ["-Copt-level=3", "-Copt-level=s"] {
        let program = Program::build_with("programs/enums.rs", level);
        let outcome = Session::new("check").args([&program.path]).output();
        assert_eq!(outcome.stdout, "368 101 101 68\n");
        assert!(outcome.report().findings.is_empty(), "{}", outcome.stderr);
    }
}
