//! What a finding says, and when.

use std::os::unix::process::ExitStatusExt;

use heapwarden_report::{AccessType, Frame, Kind};

use crate::harness::{Program, Session, send_signal};

fn functions(stack: &[Frame]) -> Vec<&str> {
    stack.iter().map(|frame| frame.function.as_deref().unwrap_or("?")).collect()
}

#[test]
fn a_finding_is_printed_and_saved_while_the_program_runs() {
    let program = Program::build("programs/sessions.c");
    let running = Session::new("run").case(&program, "error_then_wait").spawn();
    running.await_stderr("freed again");
    assert!(running.await_report(|report| report.findings.len() == 1).snapshot);
    let outcome = running.finish();
    let finding = outcome.only(Kind::DoubleFree);
    assert_eq!(functions(&finding.stacks.at), ["free_twice", "error_then_wait", "main"]);
    program.assert_in(&finding.stacks.allocated, "twice allocated");
    program.assert_in(&finding.stacks.freed, "twice freed");
    assert_eq!(finding.block.unwrap().size, Some(24));
    assert_eq!(outcome.stderr.matches("is freed again").count(), 1, "{}", outcome.stderr);
}

#[test]
fn frames_sets_the_depth() {
    let outcome =
        Session::new("run --frames 2").case(&Program::build("programs/sessions.c"), "error_then_wait").output();
    assert_eq!(functions(&outcome.only(Kind::DoubleFree).stacks.allocated), ["free_twice", "error_then_wait"]);
}

#[test]
fn a_leak_has_its_blocks_and_bytes() {
    let program = Program::build("programs/sessions.c");
    let leak = Session::new("run").case(&program, "lose").output().only(Kind::Leak);
    assert_eq!((leak.count, leak.bytes), (100, 2400));
    program.assert_in(&leak.stacks.allocated, "lost");
}

#[test]
fn optimised_rust_has_names_and_inlined_frames() {
    let program = Program::build_with("programs/forgets.rs", "-O");
    let stack = Session::new("run").args([&program.path]).output().only(Kind::Leak).stacks.allocated;
    program.assert_in(&stack, "allocated");
    assert!(
        stack.iter().any(|frame| frame.inlined && frame.function.as_deref() == Some("forgets::store::make")),
        "{stack:#?}"
    );
}

#[test]
fn stripped_code_has_a_module_an_offset_and_a_build_id() {
    let program = Program::build_with("programs/sessions.c", "-s -Wl,--build-id");
    let frame = Session::new("run").case(&program, "free_twice").output().only(Kind::DoubleFree).stacks.at.remove(0);
    assert_eq!((frame.function, frame.module.as_deref()), (None, program.path.to_str()));
    assert!(frame.offset.is_some_and(|offset| offset < 1 << 20) && frame.build_id.is_some());
}

#[test]
fn a_program_deleted_while_it_runs_still_has_lines() {
    let program = Program::build_with("programs/sessions.c", "-Wl,--build-id");
    let script = r#"cp "$1" copy; exec heapwarden run --json report.json -- ./copy error_between_waits 1"#;
    let mut running = Session::shell(script).args([&program.path]).spawn();
    running.await_ready();
    std::fs::remove_file(running.path("copy")).unwrap();
    running.send_line();
    running.await_stderr("freed again");
    program.assert_in(&running.finish().only(Kind::DoubleFree).stacks.at, "twice at");
}

#[test]
fn crashes_and_stray_frees_say_what_the_address_is() {
    let program = Program::build("programs/sessions.c");
    let run = |case| Session::new("run").case(&program, case).output();
    let crashed = run("crash");
    assert_eq!(crashed.status.signal(), Some(libc::SIGSEGV));
    program.assert_in(&crashed.only(Kind::WildAccess).stacks.at, "crash");
    crashed.assert_says("a null pointer");
    program.assert_in(&run("give_up").only(Kind::Crash).stacks.at, "abort");
    run("free_a_global").assert_says("at offset 16 of the global forgotten");
}

#[test]
fn a_million_errors_fold_into_one() {
    let outcome = Session::new("run").case(&Program::build("programs/sessions.c"), "flood").output();
    assert_eq!(outcome.only(Kind::InvalidFree).count, 1_000_000);
    outcome.assert_says("1,000,000 times");
}

/// More processes than there are slots.
#[test]
fn one_error_in_many_processes_is_one_finding() {
    let outcome = Session::new("run").case(&Program::build("programs/sessions.c"), "many_children").output();
    assert_eq!(outcome.only(Kind::DoubleFree).count, 1500);
    assert!(outcome.report().fully_watched(), "{}", outcome.stderr);
}

#[test]
fn after_sigkill_there_are_the_findings_so_far_and_the_largest_sites() {
    let program = Program::build("programs/sessions.c");
    let running = Session::new("run").case(&program, "hoard_then_wait").spawn();
    send_signal(running.await_ready(), libc::SIGKILL);
    let outcome = running.finish();
    outcome.only(Kind::DoubleFree);
    outcome.assert_says("was not scanned for leaks: it was killed by SIGKILL");
    let largest = outcome.report().holders.remove(0);
    program.assert_in(&largest.allocated, "hoarded");
    assert!(largest.bytes >= 60 << 20, "{}", largest.bytes);
}

#[test]
fn halt_ends_the_program_at_the_first_error() {
    let outcome = Session::new("run --halt").case(&Program::build("programs/sessions.c"), "free_twice").output();
    outcome.only(Kind::DoubleFree);
    assert_eq!((outcome.status.signal(), outcome.stdout.as_str()), (Some(libc::SIGABRT), ""));
}

#[test]
fn a_librarys_private_operators_are_no_mismatch() {
    let library =
        Program::build_with("programs/private_operators.cpp", "-DLIBRARY -O2 -fno-inline -shared -fPIC -Wl,-Bsymbolic");
    let user = Program::build_with("programs/private_operators.cpp", &library.path.display().to_string());
    Session::new("run").args([&user.path]).output().assert_clean();
}

#[test]
fn a_call_of_a_bad_address_is_an_execute_access() {
    let program = Program::build("programs/wild_call.c");
    let finding = Session::new("run").args([&program.path]).output().only(Kind::WildAccess);
    assert_eq!(finding.access.unwrap().kind, Some(AccessType::Execute));
    program.assert_in(&finding.stacks.at, "called");
}
