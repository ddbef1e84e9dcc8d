//! What breaks other tools of this kind. `cases` and `real_programs` cover the rest.

use heapwarden_report::Kind;

use crate::cases::score;
use crate::harness::{Program, Session};

#[test]
fn sandboxes_and_limits_under_run() {
    score("programs/hostile.cpp", "run", "run", |_| true);
}

#[test]
fn sandboxes_and_limits_under_guards() {
    score("programs/hostile.cpp", "guard", "run --guard all", |_| true);
}

#[test]
fn sandboxes_and_limits_under_guards_that_cost_mappings() {
    score("programs/hostile.cpp", "guard", "run --guard all --disable guard-regions", |_| true);
}

#[test]
fn a_scan_that_a_sandbox_forbids_is_stated() {
    let program = Program::build_with("programs/hostile.cpp", "-O2");
    let outcome = Session::new("run").case(&program, "a_sandbox_kills_for_unusual_calls").output();
    outcome.assert_code(0);
    outcome.assert_says("seccomp");
    assert!(!outcome.report().fully_watched());
}

#[test]
fn an_address_space_limit_set_outside_or_inside() {
    let program = Program::build("programs/sessions.c");
    for script in [
        r#"ulimit -v 200000; heapwarden run --json report.json -- "$@""#,
        r#"heapwarden run --json report.json -- sh -c 'ulimit -v 200000; exec "$@"' sh "$@""#,
    ] {
        Session::shell(script).case(&program, "lose").output().only(Kind::Leak);
    }
}

#[test]
fn static_tls_is_left_alone_and_an_unloaded_library_keeps_its_name() {
    let library = Program::build_with("programs/plugins.c", "-DLIBRARY -shared -fPIC");
    let successor = Program::build_with("cases/plugin.c", "-shared -fPIC");
    let outcome =
        Session::new("run").args([&Program::build("programs/plugins.c").path, &library.path, &successor.path]).output();
    outcome.assert_code(0);
    library.assert_in(&outcome.only(Kind::Leak).stacks.allocated, "lost");
}
