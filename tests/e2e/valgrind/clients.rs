//! The tools that start Valgrind, each given our link in its place.

use super::shell;
use crate::harness::have;

#[test]
fn ctest_counts_our_defects() {
    let script = r#"cat > CMakeLists.txt <<END
cmake_minimum_required(VERSION 3.13)
project(habits NONE)
include(CTest)
foreach(case nothing overflow lose)
    add_test(NAME \${case} COMMAND $P \${case})
endforeach()
END
        cmake -B build -DMEMORYCHECK_COMMAND="$PWD/bin/valgrind" > /dev/null && cd build && ctest -T memcheck"#;
    if have("ctest") && have("make") {
        let outcome = shell(script);
        let (tests, results) = outcome.stdout.split_once("Memory checking results:\n").expect(&outcome.stderr);
        assert_eq!(results, "IPW - 1\nMemory Leak - 1\nPotential Memory Leak - 2\n");
        assert_eq!(tests.matches("Defects:").count(), 2, "{tests}");
    }
}

#[test]
fn meson_fails_the_tests_with_errors() {
    let script = r#"cat > meson.build <<END
project('habits')
foreach case : ['nothing', 'overflow', 'lose']
    test(case, find_program('$P'), args: case)
endforeach
END
        meson setup build > /dev/null
        meson test -C build --wrapper 'heapwarden --leak-check=full --error-exitcode=1' | awk '/^[1-3]\/3/ {print $2, $3}' | sort -u
        grep -q 'Invalid write of size 1' build/meson-logs/testlog*.txt"#;
    if have("meson") && have("ninja") {
        let outcome = shell(script);
        outcome.assert_code(0);
        assert_eq!(outcome.stdout, "lose FAIL\nnothing OK\noverflow FAIL\n");
    }
}

#[test]
fn cargo_valgrind_reads_our_xml() {
    let script = r#"mkdir src; printf '[package]\nname = "habits"\nedition = "2021"\n[workspace]\n' > Cargo.toml
        echo 'fn main() { for _ in std::env::args().skip(1) { std::mem::forget(vec![1u8; 77]) } }' > src/main.rs
        HOME=$REAL_HOME; unset CARGO_TARGET_DIR
        cargo valgrind run -q --offline && cargo valgrind run -q --offline -- leak"#;
    if have("cargo-valgrind") {
        let outcome = shell(&script.replace("$REAL_HOME", &std::env::var("HOME").unwrap_or_default()));
        outcome.assert_code(127);
        outcome.assert_says("leaked 77 B in 1 block");
        outcome.assert_says("habits::main (main.rs:1)");
        outcome.assert_says("Leaked 77 B total (0 other errors)");
    }
}
