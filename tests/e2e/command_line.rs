//! Exit status, mistakes on the command line, and what the program inherits.

use std::os::unix::process::ExitStatusExt;

use crate::harness::{Program, Session, machine_lacks};

#[test]
fn the_status_is_the_programs_own() {
    Session::new("run").args(["sh", "-c", "exit 42"]).output().assert_code(42);
    for signal in [libc::SIGKILL, libc::SIGTERM, libc::SIGPIPE, libc::SIGSEGV] {
        let outcome = Session::new("run").args(["sh", "-c", &format!("kill -{signal} $$")]).output();
        assert_eq!((outcome.status.signal(), outcome.status.core_dumped()), (Some(signal), false));
        assert_eq!(outcome.report().exit.unwrap().signal, Some(signal));
    }
}

#[test]
fn error_exitcode_applies_only_to_findings() {
    let program = Program::build("programs/sessions.c");
    for (case, code) in [("nothing", 0), ("free_twice", 7), ("lose", 7), ("crash", 7)] {
        Session::new("run --error-exitcode 7").case(&program, case).output().assert_code(code);
    }
    Session::new("run").case(&program, "free_twice").output().assert_code(0);
}

#[test]
fn quiet_prints_nothing_but_findings() {
    let program = Program::build("programs/sessions.c");
    let clean = Session::new("run -q").case(&program, "nothing").output();
    assert_eq!((clean.stdout.as_str(), clean.stderr.as_str()), ("done\n", ""));
    let faulty = Session::new("run -q").case(&program, "free_twice").output();
    faulty.assert_says("freed again");
    assert!(!faulty.stderr.contains("watched 1 process") && !faulty.stderr.contains('\x1b'), "{}", faulty.stderr);
    Session::new("run").case(&program, "nothing").output().assert_says("no findings; watched 1 process");
}

#[test]
fn mistakes_are_named_before_anything_runs() {
    for (script, code, message) in [
        ("heapwarden run -- no-such-program", 127, "no such program in PATH"),
        ("touch here; heapwarden run -- here", 127, "write ./here"),
        ("heapwarden run -- ./missing", 127, "no such file"),
        ("touch plain; heapwarden run -- ./plain", 126, "chmod +x"),
        ("heapwarden run -- /tmp", 126, "directory"),
        ("echo '#!/missing' > s; chmod +x s; heapwarden run -- ./s", 126, "interpreter is missing"),
        ("heapwarden run --json missing/r.json -- touch ran", 125, "cannot write the report to missing/r.json"),
        ("echo '{' > r; heapwarden run --guard-from r -- touch ran", 125, "r"),
        ("heapwarden run --library-dir 'a b' -- touch ran", 125, "a space"),
        ("heapwarden run --stale-after soon -- touch ran", 2, "such as 500ms"),
        ("heapwarden run --frames 0 -- touch ran", 2, "1..=64"),
        ("HEAPWARDEN_DISABLE=nonsense heapwarden run -- touch ran", 2, "watchpoints"),
    ] {
        let outcome = Session::shell(script).output();
        outcome.assert_code(code);
        outcome.assert_says(message);
        assert!(!outcome.folder.path().join("ran").exists(), "{script}");
    }
}

/// Runs `command` after `setup`, with and without heapwarden.
#[track_caller]
fn assert_same_output(setup: &str, command: &str) {
    let [bare, watched] =
        ["", "heapwarden run -q --"].map(|prefix| Session::shell(&format!("{setup}\n{prefix} {command}")).output());
    assert!(!bare.stdout.is_empty(), "{}", bare.stderr);
    assert_eq!((watched.stdout, watched.status), (bare.stdout, bare.status), "{}", watched.stderr);
}

#[test]
fn signal_dispositions_and_the_mask_are_inherited_unchanged() {
    for setup in ["", "trap '' PIPE HUP INT CHLD"] {
        // The last seven digits leave out signal 32, which is libc's own and carries snapshot requests.
        assert_same_output(setup, r"sed -nE 's/^Sig(Blk|Ign):.*(.{7})$/\2/p' /proc/self/status");
    }
    let blocked = "env --block-signal=USR1,TERM heapwarden run -q -- grep SigBlk /proc/self/status";
    assert_eq!(Session::shell(blocked).output().stdout, "SigBlk:\t0000000000004200\n");
}

#[test]
fn descriptors_arguments_and_variables_are_inherited_unchanged() {
    assert_same_output("exec 7</dev/null", "ls /proc/self/fd");
    assert_same_output("", "ls -U /proc/self/fd <&- 2>&- | wc -l");
    assert_same_output("", "printf '[%s]' '' -q --json $'\\xff\\n' | od -c");
    let few_variables = "export -n $(compgen -e); export PATH Z=1 ODD=$'\\xfe=\\n' A=2";
    assert_same_output(few_variables, "env -u _ -u LD_PRELOAD | grep -av ^HEAPWARDEN_ | od -c");
    assert_same_output("echo 'echo no first line' > s; chmod +x s", "./s");
}

#[test]
fn the_users_own_preload_is_kept() {
    let outcome =
        Session::new("run").args(["grep", "-c", "libm.so", "/proc/self/maps"]).env("LD_PRELOAD", "libm.so.6").output();
    outcome.assert_code(0);
    assert!(outcome.report().fully_watched());
}

#[test]
fn the_library_goes_to_a_private_cache_or_a_fallback() {
    let script = r#"for home in home 'a b' c:d; do
        mkdir "$home"; HOME="$PWD/$home" XDG_CACHE_HOME= heapwarden run -q --error-exitcode 9 -- true || exit
    done; stat -c %a home/.cache/heapwarden; ls home/.cache/heapwarden"#;
    let outcome = Session::shell(script).output();
    outcome.assert_code(0);
    assert!(outcome.stdout.starts_with("700\nlibheapwarden-run-"), "{}", outcome.stdout);
}

#[test]
fn the_library_is_served_from_memory_when_every_directory_is_noexec() {
    if !Session::shell("unshare --map-root-user --mount mount -t tmpfs none /tmp").output().status.success() {
        return machine_lacks("user namespaces");
    }
    let script = r#"exec 9<"$(command -v heapwarden)"
        exec env -i PATH="$PATH" unshare --map-root-user --mount sh -ec 'cd /
            for folder in /var/cache /var/tmp /dev/shm /tmp; do mount -t tmpfs -o noexec none $folder; done
            /proc/self/fd/9 run --error-exitcode 9 -- printenv LD_PRELOAD'"#;
    let outcome = Session::shell(script).output();
    outcome.assert_code(0);
    assert!(outcome.stdout.starts_with("/proc/"), "{}", outcome.stdout);
}

#[test]
fn the_report_can_go_to_a_stream_or_be_named_by_pid() {
    let streamed = Session::shell("heapwarden run -q --json /dev/fd/5 -- true 5>&1 | cat > report.json").output();
    streamed.assert_clean();
    let named = Session::shell("heapwarden run -q --json %n-%p.json -- sh -c 'printf $$'").output();
    assert_eq!(named.load(&format!("sh-{}.json", named.stdout)).processes[0].pid.to_string(), named.stdout);
}
