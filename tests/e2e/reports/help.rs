//! `doctor`, the manual page and completions.

use super::{assert_has, script, succeed};
use crate::harness::{Program, have};

#[test]
fn doctor_tries_the_machine_and_examines_a_program() {
    let healthy = succeed(script("heapwarden doctor $SHOP")).stdout;
    assert_has(&healthy, &["a trial run was watched", "guard-regions", "watchpoints", "debug information was found"]);
    let stripped = succeed(script("strip $SHOP -o stripped; heapwarden doctor ./stripped")).stdout;
    assert_has(&stripped, &["stripped: addresses only", "build id"]);
    let own_allocator = Program::build("programs/own_allocator.c");
    for (program, reason) in
        [(Program::build_with("programs/shop.c", "-static"), "statically"), (own_allocator, "own malloc")]
    {
        let outcome = script("heapwarden doctor $PROGRAM").env("PROGRAM", program.path).output();
        outcome.assert_code(1);
        assert_has(&outcome.stdout, &["BLOCKED", reason, "fix: "]);
    }
    script("HEAPWARDEN_LIBRARY_DIR=$SAMPLE heapwarden doctor").output().assert_code(1);
}

#[test]
fn the_manual_page_has_every_flag_and_formats_without_warnings() {
    if !have("man") {
        return;
    }
    let page = succeed(script("heapwarden man | LC_ALL=C MANWIDTH=200 man --warnings -l -"));
    assert_eq!(page.stderr, "");
    let help = succeed(script("for command in run leaks report diff env; do heapwarden $command --help; done")).stdout;
    let flags: Vec<&str> = help.split([' ', '\n', ',', ';', ']']).filter(|word| word.starts_with("--")).collect();
    assert!(flags.len() > 40);
    assert_has(&page.stdout, &flags);
}

#[test]
fn bash_completes_flags_and_values() {
    let text = r#"
        set +u; source <(heapwarden completions bash)
        offer() { COMP_WORDS=(heapwarden "$@") COMP_CWORD=$#; _heapwarden heapwarden "${!#}" "${@: -2:1}"; echo "${COMPREPLY[*]}"; }
        offer run --supp
        offer report --format s"#;
    assert_eq!(succeed(script(text)).stdout, "--suppressions\nsarif\n");
}
