//! Unmodified programs do real work with the same output and status, and are not blamed for errors.

use heapwarden_report::{Finding, Frame, Kind};

use crate::harness::{Session, have, skip, source_path};

/// Runs `script` bare and watched. Many of these programs do leak at exit, so only leaks are let through.
#[track_caller]
fn assert_unchanged(tool: &str, flags: &str, script: &str) {
    if have(tool) {
        let bare = Session::bare("bash").args(["-ec", script]).output();
        let watched = Session::new(&format!("run {flags}")).args(["bash", "-ec", script]).output();
        assert!(bare.status.success() && !bare.stdout.is_empty(), "{}", bare.stderr);
        assert_eq!((&watched.stdout, watched.status), (&bare.stdout, bare.status), "{}", watched.stderr);
        let report = watched.report();
        assert!(report.findings.iter().all(|finding| finding.kind == Kind::Leak), "{}", watched.stderr);
        assert!(report.fully_watched(), "{:#?}", report.gaps());
    }
}

#[test]
fn git() {
    let script = "export GIT_CONFIG_GLOBAL=/dev/null GIT_AUTHOR_DATE=@1000000000 GIT_COMMITTER_DATE=@1000000000
        git init -q r; cd r; git config user.name test; git config user.email test@example.org
        for i in 1 2 3; do seq $i 7 9000 > numbers; git add .; git commit -qm $i; done
        git repack -adq; git log --stat; git fsck";
    assert_unchanged("git", "", script);
}

#[test]
fn make_and_gcc() {
    let script = r#"printf '#include <stdio.h>\nint main(void) { printf("%%d", 6 * 7); }' > a.c
        make -s -j2 CFLAGS=-O2 a; ./a"#;
    assert_unchanged("make", "", script);
}

#[test]
fn bash_tar_and_gzip() {
    let script = "declare -A seen; for i in {1..3000}; do seen[k$i]=$((i * i)); done; echo ${seen[k2999]}
        mkdir d; seq 200000 > d/n; tar cz d | gzip -d | tar xO | sort -r | sha256sum";
    assert_unchanged("tar", "", script);
}

#[test]
fn python() {
    let script = r#"PYTHONMALLOC=malloc /usr/bin/python3 -c "
import json, multiprocessing.dummy, re, subprocess
rows = multiprocessing.dummy.Pool(4).map(lambda i: json.dumps({'n': [i] * 9}), range(5000))
print(len(re.findall('7+', ''.join(rows))), subprocess.check_output(['echo', 'child']))""#;
    assert_unchanged("/usr/bin/python3", "", script);
    assert_unchanged("/usr/bin/python3", "--guard all", script);
}

#[test]
fn perl() {
    assert_unchanged(
        "perl",
        "",
        r#"perl -e '$h{$_ % 977} .= $_ for 1..100000; fork ? wait : exit; print length join ",", sort values %h'"#,
    );
}

#[test]
fn sqlite() {
    let script =
        "sqlite3 db 'create table t as with recursive n(i) as (select 1 union all select i + 1 from n limit 50000)
        select i, hex(i * i) h from n; create index x on t(h); select count(*), max(h) from t'";
    assert_unchanged("sqlite3", "", script);
}

/// The WebAssembly module reads out of bounds, which node catches with a SIGSEGV handler of its own.
#[test]
fn node() {
    let script = r#"node -e '
        const code = "0061736d010000000105016000017f030201000503010001070501016600000a09010700417f2802000b";
        const { f } = new WebAssembly.Instance(new WebAssembly.Module(Buffer.from(code, "hex"))).exports;
        try { f() } catch (error) { console.log(error.message) }
        require("zlib").gzip(Buffer.alloc(1e6), (_, packed) => console.log(packed.length))'"#;
    assert_unchanged("node", "", script);
}

/// Null checks and safepoints are the JVM's own SIGSEGVs.
#[test]
fn java() {
    let script = r#"echo 'class A { public static void main(String[] none) { int caught = 0;
        for (int i = 0; i < 200000; i++) try { (i % 1000 == 0 ? null : "x").length(); } catch (NullPointerException e) { caught++; }
        System.out.println(caught); } }' > A.java; java -Xshare:auto -XX:TieredStopAtLevel=1 A.java"#;
    assert_unchanged("javac", "", script);
}

/// Some builds of rustc have jemalloc inside.
#[test]
fn rustc() {
    let script = r#"echo 'fn main() { println!("{}", (1..9).map(|n| n.to_string()).collect::<String>()) }' > a.rs; rustc a.rs; ./a"#;
    let outcome = Session::new("run").args(["bash", "-ec", script]).output();
    assert_eq!(outcome.stdout, "12345678\n", "{}", outcome.stderr);
    let report = outcome.report();
    assert!(report.findings.iter().all(|finding| finding.kind == Kind::Leak), "{}", outcome.stderr);
    assert!(report.fully_watched(), "{:#?}", report.gaps());
}

/// Go insists on SA_ONSTACK handlers, and turns a nil dereference into a panic.
#[test]
fn go_with_cgo() {
    if !have("go") {
        return;
    }
    let source = source_path("programs/cgo.go");
    let cache = format!("{}/go", env!("CARGO_TARGET_TMPDIR"));
    let built = Session::bare("go")
        .args(["build", "-o", "cgo"])
        .args([source])
        .env("GOCACHE", cache)
        .env("CGO_ENABLED", "1")
        .output();
    built.assert_code(0);
    for words in ["run", "run --guard all"] {
        let outcome = Session::new(words).args([built.folder.path().join("cgo")]).output();
        assert_eq!(outcome.stdout, "recovered 8000\n", "{}", outcome.stderr);
        assert!(outcome.status.success() && outcome.report().findings.is_empty(), "{}", outcome.stderr);
    }
}

/// Two bugs of Python 3.11's bytearray, where a callback frees the buffer that the method goes on reading.
fn buggy_python_commands() -> Vec<[String; 4]> {
    if !Session::bare("sh").args(["-c", "/usr/bin/python3 -V"]).output().stdout.starts_with("Python 3.11.2") {
        skip("it needs Debian 12's python3");
        return Vec::new();
    }
    let triggers = [
        "class X:\n def __index__(self): b.clear(); return 97\nb.count(X())",
        "class S(bytes):\n def __len__(self): b.clear(); return 1\nb.hex(S(b':'))",
    ];
    let command =
        |trigger| ["/usr/bin/python3", "-S", "-c", &format!("b = bytearray(b'a' * 3000)\n{trigger}")].map(String::from);
    triggers.map(command).into()
}

#[test]
fn real_use_after_free_in_python() {
    for command in buggy_python_commands() {
        let session = Session::new("run --guard all").args(&command);
        let outcome = session.env("PYTHONMALLOC", "malloc").output();
        let findings = outcome.report().findings;
        let found = findings
            .iter()
            .find(|finding| finding.kind == Kind::UseAfterFree)
            .unwrap_or_else(|| panic!("{}", outcome.stderr));
        assert_eq!(found.block.as_ref().unwrap().size, Some(3001));
        assert!(
            [&found.stacks.at, &found.stacks.freed, &found.stacks.allocated].iter().all(|stack| stack.len() > 1),
            "{found:#?}"
        );
    }
}

/// The addresses in Python's own code, which is not relocated, of each stack of Memcheck's first error.
fn first_stacks_of_memcheck(output: &str) -> Vec<Vec<u64>> {
    let first_error = output.split("== \n").next().unwrap();
    let address = |line: &str| u64::from_str_radix(line.split_once(" 0x")?.1.split_once(':')?.0, 16).ok();
    let addresses = |stack: &str| stack.lines().filter(|line| line.contains("/python3")).filter_map(address).collect();
    first_error.replace("   at 0x", "\0 0x").split('\0').skip(1).map(addresses).collect()
}

#[test]
fn check_gives_the_same_stacks_as_memcheck() {
    if !have("valgrind") {
        return;
    }
    for command in buggy_python_commands() {
        let memcheck = Session::bare("valgrind").args(["-q", "--undef-value-errors=no"]).args(&command);
        let expected = first_stacks_of_memcheck(&memcheck.env("PYTHONMALLOC", "malloc").output().stderr);
        let mut report = Session::new("check").args(&command).env("PYTHONMALLOC", "malloc").output().report();
        report.unfold_related();
        let agrees = |finding: &Finding| {
            let stacks = [&finding.stacks.at, &finding.stacks.freed, &finding.stacks.allocated];
            let same = |(ours, theirs): (&&Vec<Frame>, &Vec<u64>)| {
                let ours = Vec::from_iter(ours.iter().filter(|frame| !frame.script));
                ours.len() == 8 && ours.iter().zip(theirs).filter(|(frame, at)| frame.offset == Some(**at)).count() == 8
            };
            finding.kind == Kind::UseAfterFree && stacks.iter().zip(&expected).all(same)
        };
        assert!(expected.len() == 3 && report.findings.iter().any(agrees), "{expected:x?}\n{:#x?}", report.findings);
    }
}
