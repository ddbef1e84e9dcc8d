//! The recipes of docs/ci.md, exactly as written there, on projects with one test that leaks.

use std::fs;

use heapwarden_report::Report;

use super::{assert_has, have_module, script};
use crate::harness::{have, source_path};

/// Runs the first shell block under `heading` in a project made by `setup`. Returns its output and its reports.
fn follow(heading: &str, setup: &str) -> (String, Vec<Report>) {
    let manual = fs::read_to_string(source_path("../docs/ci.md")).unwrap();
    let section = manual.split_once(&format!("\n### {heading}\n")).unwrap().1;
    let recipe = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    let outcome = script(&format!("exec 2>&1\n{setup}\n{recipe}")).output();
    assert!(!outcome.status.success(), "a leak must fail the tests:\n{}", outcome.stdout);
    let files = fs::read_dir(outcome.folder.path().join("reports")).expect(&outcome.stdout);
    (outcome.stdout, files.map(|file| Report::load(&file.unwrap().path()).unwrap()).collect())
}

fn count_leaking(reports: &[Report]) -> usize {
    reports.iter().filter(|report| !report.findings.is_empty()).count()
}

#[test]
fn cargo_test() {
    let setup = r#"
        unset CARGO_TARGET_DIR CARGO_BUILD_TARGET_DIR; mkdir tests
        printf '[package]\nname = "app"\nedition = "2021"\n[workspace]\n' > Cargo.toml
        echo '#[test] fn tidy() { assert_eq!(vec![1; 99].len(), 99); }' > tests/tidy.rs
        echo '#[test] fn forgets() { for _ in 0..9 { std::mem::forget(vec![1; 99]); } }' > tests/forgets.rs"#;
    let (output, reports) = follow("cargo test", setup);
    assert_eq!((reports.len(), count_leaking(&reports)), (2, 1), "{output}");
    assert_has(&output, &["tests/forgets.rs:1", "exit status: 99"]);
}

#[test]
fn ctest() {
    if !have("ctest") {
        return;
    }
    let setup = r#"cp $SOURCE shop.c; cat > CMakeLists.txt <<'END'
        cmake_minimum_required(VERSION 3.16)
        project(shop C)
        enable_testing()
        add_executable(shop shop.c)
        foreach(word labels a b c d e f g)
            add_test(NAME ${word} COMMAND shop ${word})
        endforeach()
END"#;
    let (output, reports) = follow("CTest", setup);
    assert_eq!((reports.len(), count_leaking(&reports)), (8, 1), "{output}");
    assert_has(&output, &["1 tests failed out of 8", "print_labels"]);
}

#[test]
fn pytest() {
    if !have_module("pytest, xdist") {
        return;
    }
    let setup = r#"
        mkdir bin; ln -s /usr/bin/python3 bin; PATH=$PWD/bin:$PATH
        echo 'void *malloc(unsigned long); void lose(void) { for (int i = 0; i < 9; i++) malloc(777); }' > native.c
        gcc -w -g -shared -fPIC native.c -o native.so
        printf 'import ctypes\ndef test_native(): ctypes.CDLL("./native.so").lose()\ndef test_sum(): assert 1 + 1 == 2\n' > test_app.py"#;
    let (output, reports) = follow("pytest", setup);
    let [report] = &reports[..] else { panic!("{output}") };
    assert!(report.coverage().watched >= 3, "the workers are watched too");
    assert_has(&output, &["2 passed", "native.c:1"]);
}
