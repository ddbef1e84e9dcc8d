//! Programs that announce their own allocator's blocks through `include/heapwarden.h`.

use heapwarden_report::Kind;

use crate::harness::{Program, Session, source_path};

#[test]
fn bad_frees_and_leaks_of_pool_blocks_are_reported() {
    let program = Program::build("programs/pool.c");
    let run = |case| Session::new("run").case(&program, case).output();
    run("correct").assert_clean();
    run("lose and clear").assert_clean();
    let twice = run("twice").only(Kind::DoubleFree);
    program.assert_in(&twice.stacks.allocated, "allocated");
    program.assert_in(&twice.stacks.freed, "freed");
    program.assert_in(&twice.stacks.at, "again");
    program.assert_in(&run("inside").only(Kind::InvalidFree).stacks.at, "inside");
    let leak = run("lose").only(Kind::Leak);
    assert_eq!((leak.count, leak.bytes, leak.block.unwrap().pool), (10, 240, true));
}

#[test]
fn the_header_works_however_it_is_linked_and_does_nothing_alone() {
    for flags in ["-O2", "-O2 -no-pie -fno-pic", "-O2 -masm=intel", "-O2 -flto -fvisibility=hidden"] {
        let program = Program::build_with("programs/pool.c", flags);
        assert_eq!(Session::new("run").case(&program, "twice").output().stdout, "refused\ndone\n", "{flags}");
        assert_eq!(Session::bare("env").case(&program, "twice").output().stdout, "done\n", "{flags}");
    }
    for flags in ["-static", "-DHEAPWARDEN_DISABLED"] {
        let program = Program::build_with("programs/pool.c", flags);
        assert_eq!(Session::new("run").case(&program, "twice").output().stdout, "done\n", "{flags}");
    }
}

#[test]
fn the_header_is_strict_c89_and_cpp() {
    let script = r#"for language in 'c -std=c89' 'c++ -std=c++98'; do
        echo 'int main(void) { return !heapwarden_pool_free(0, 0); }' |
            gcc -Wall -Wextra -pedantic -Werror -include "$1" -x $language - -o a && ./a || exit
    done"#;
    Session::shell(script).args([source_path("../include/heapwarden.h")]).output().assert_code(0);
}
