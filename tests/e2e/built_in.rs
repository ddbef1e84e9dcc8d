//! Programs that carry jemalloc, mimalloc or tcmalloc.

use heapwarden_report::{Gap, Kind};

use crate::harness::{Program, Session};

const SOURCE: &str = "programs/built_in.cpp";
pub const JEMALLOC: &str = "-DJEMALLOC -l:libjemalloc_pic.a";
/// Debian has no static mimalloc.
pub const MIMALLOC: &str = "-DMIMALLOC -lmimalloc";
pub const TCMALLOC: &str = "-DTCMALLOC -l:libtcmalloc_minimal.a";
const MODES: &[&str] = if cfg!(feature = "check") { &["run", "check"] } else { &["run"] };

#[track_caller]
fn assert_finds_the_bugs(session: Session, program: &Program) {
    let outcome = session.output();
    let findings = outcome.report().findings;
    assert!(findings.len() == 3 && outcome.report().fully_watched(), "{}", outcome.stderr);
    let stacks = |kind| &findings.iter().find(|finding| finding.kind == kind).unwrap().stacks;
    program.assert_in(&stacks(Kind::UseAfterFree).allocated, "freed block");
    program.assert_in(&stacks(Kind::InvalidFree).at, "stack address");
    program.assert_in(&stacks(Kind::Leak).allocated, "lost block");
}

#[test]
fn each_allocator_is_watched_and_answers_as_it_did() {
    for program in [JEMALLOC, MIMALLOC, TCMALLOC].map(|flags| Program::build_with(SOURCE, flags)) {
        for mode in MODES {
            assert_finds_the_bugs(Session::new(mode).case(&program, "bugs"), &program);
            for case in ["the_standard_interface", "its_own_interface"] {
                Session::bare(&program.path).args([case, "24"]).output().assert_code(0);
                Session::new(mode).case(&program, case).output().assert_clean();
            }
        }
    }
}

#[test]
fn a_mismatch_is_told_by_jemallocs_operators_and_by_the_names_that_a_library_is_called_by() {
    for program in [JEMALLOC, MIMALLOC, "-DTCMALLOC -ltcmalloc_minimal"].map(|flags| Program::build_with(SOURCE, flags))
    {
        for mode in MODES {
            for case in ["a_mismatch", "another_mismatch"] {
                Session::new(mode).case(&program, case).output().only(Kind::MismatchedFree);
            }
            Session::new(mode).case(&program, "its_own_interface").output().assert_clean();
        }
    }
}

#[test]
fn a_linked_tcmalloc_leaves_no_trace_of_a_mismatch_and_that_is_stated() {
    let [right, wrong] =
        ["", "-DWRONG"].map(|flag| Program::build_with("programs/twins.cpp", &format!("{flag} {TCMALLOC}")));
    let code = |program: &Program| {
        Session::shell(r#"objdump -d --disassemble=main "$1" | grep '^ '"#).args([&program.path]).output().stdout
    };
    assert!(code(&right).contains("call") && code(&right) == code(&wrong), "{}{}", code(&right), code(&wrong));
    let report = Session::new("run").args([&wrong.path]).output().report();
    assert!(report.findings.is_empty() && report.has_gap(Gap::OwnOperators));
}

#[test]
fn a_stripped_program_is_watched_only_with_its_debug_file() {
    let program = Program::build_with(SOURCE, JEMALLOC);
    let script = |flags: &str| {
        let split =
            r#"mkdir d; objcopy --only-keep-debug "$1" d/p.debug; objcopy -S --add-gnu-debuglink d/p.debug "$1" p"#;
        Session::shell(&format!("{split}; heapwarden run --json report.json {flags}")).args([&program.path])
    };
    assert_finds_the_bugs(script("--debug-dir d ./p bugs 24"), &program);
    for flags in ["./p", "--keep-allocator --debug-dir d ./p"] {
        let outcome = script(&format!("{flags} the_standard_interface 24")).output();
        assert!(outcome.stdout == "done\n" && outcome.report().has_gap(Gap::OwnAllocator), "{}", outcome.stderr);
    }
}

#[test]
fn what_we_cannot_honour_stays_the_allocators_and_is_stated() {
    for (flags, case, gap) in
        [(JEMALLOC, "extent_hooks", Gap::OwnAllocator), (MIMALLOC, "a_heap_of_its_own", Gap::PrivateHeap)]
    {
        let outcome = Session::new("run").case(&Program::build_with(SOURCE, flags), case).output();
        let report = outcome.report();
        assert!(outcome.stdout == "done\n" && report.findings.is_empty() && report.has_gap(gap), "{}", outcome.stderr);
    }
}
