//! Suppression files against findings.

use std::path::Path;

use heapwarden_report::{Finding, Report};
use heapwarden_suppress::{Suppressions, generate};
use serde_json::{Value, json};

fn frames(functions: &str) -> Value {
    let frame = |name| json!({"function": name, "file": "/src/a.c", "line": 12, "module": "/lib/libapp.so.1"});
    functions.split_whitespace().map(frame).collect()
}

/// `fields` are added to a finding of this kind and stack.
fn finding(kind: &str, stack: &str, functions: &str, mut fields: Value) -> Finding {
    (fields["kind"], fields["pid"], fields["stacks"]) = (json!(kind), json!(7), json!({stack: frames(functions)}));
    serde_json::from_value(fields).unwrap()
}

fn leak(functions: &str) -> Finding {
    let fields = json!({"bytes": 8, "block": {"allocated_with": "malloc"}, "direct": {"count": 1, "bytes": 8}});
    finding("leak", "allocated", functions, fields)
}

fn indirect(functions: &str) -> Finding {
    finding("leak", "allocated", functions, json!({"bytes": 8, "indirect": {"count": 1, "bytes": 8}}))
}

fn parse(bytes: &[u8]) -> Result<Suppressions, String> {
    let mut suppressions = Suppressions::default();
    suppressions.add(Path::new("my.supp"), bytes).map(|()| suppressions).map_err(|error| error.to_string())
}

/// Whether the entry with these lines, separated by `;`, hides the finding.
fn hides(lines: &str, finding: &Finding) -> bool {
    parse(format!("{{\nname\n{}\n}}", lines.replace(';', "\n")).as_bytes()).unwrap().matching(finding).is_some()
}

#[test]
fn frames_match_as_in_valgrind() {
    let leak = leak("copy parse load main");
    for (frames, expected) in [
        ("fun:malloc;fun:copy;fun:parse", true),
        ("fun:calloc;fun:c?py;fun:p*", true),
        ("fun:malloc;fun:realloc;fun:copy", true),
        ("obj:*/vgpreload_memcheck*;obj:/usr/lib/libapp.so*;src:a.c:12", true),
        ("fun:*alloc;...;fun:main", true),
        ("...;fun:load", true),
        ("...;fun:malloc;fun:copy", true),
        ("fun:malloc;fun:copy.isra.0", true),
        ("fun:malloc;fun:copy;fun:parse;fun:load;fun:main;fun:(below main)", true),
        ("fun:malloc;fun:parse", false),
        ("fun:*;fun:parse", false),
        ("fun:_Znwm;fun:copy", false),
        ("fun:malloc;fun:cop", false),
        ("fun:malloc;src:a.c:13", false),
        ("fun:malloc;...;fun:other", false),
        ("fun:malloc;...;fun:load;fun:parse", false),
    ] {
        assert_eq!(hides(&format!("Memcheck:Leak;{frames}"), &leak), expected, "{frames}");
    }
}

#[test]
fn mangled_inlined_and_aliased_names_match() {
    let mut leak = leak("__GI___strdup app::Cache::put(int) app::run()");
    leak.stacks.allocated[0].module = Some("/lib/libc.so.6".into());
    leak.stacks.allocated[1].inlined = true;
    leak.stacks.allocated[2].symbol = Some("_ZN3app3runEv".into());
    assert!(hides("Memcheck:Leak;fun:malloc;fun:strdup@@GLIBC_2.2.5;fun:put;fun:_ZN3app3runEv", &leak));
    assert!(hides("Memcheck:Leak;fun:malloc;fun:strdup;fun:_ZN3app3runEv", &leak));
    assert!(!hides("Memcheck:Leak;fun:malloc;fun:_ZN3app3runEv", &leak));
}

#[test]
fn string_functions_and_libraries_match_under_valgrinds_names() {
    let mut copy = finding("overflow", "at", "__memmove_evex_unaligned f", json!({"access": {"size": 16}}));
    copy.stacks.at[0].module = Some("/lib/libc.so.6".into());
    assert!(hides("Memcheck:Addr1;fun:memcpy@@GLIBC_2.14;obj:/usr/lib/libapp.so.1.2.3", &copy));
    assert!(
        !hides("Memcheck:Addr1;fun:memset;fun:f", &copy) && !hides("Memcheck:Addr1;fun:*;obj:*/libapp.so.2.1", &copy)
    );
    copy.stacks.at[0].function = None;
    assert!(hides("Memcheck:Addr8;fun:memcpy;fun:f", &copy) && !hides("Memcheck:Addr8;fun:printf;fun:f", &copy));
}

#[test]
fn each_kind_hides_only_its_own_findings() {
    let table = [
        ("Memcheck:Addr4", finding("overflow", "at", "f", json!({"access": {"type": "read", "size": 4}}))),
        ("drd,Memcheck:Addr8", finding("use-after-free", "at", "f", json!({"access": {"size": 8}}))),
        ("Memcheck:Jump", finding("wild-access", "at", "f", json!({"access": {"type": "execute"}}))),
        ("Memcheck:Cond", finding("uninitialized", "at", "f", json!({"used_for": "branch"}))),
        ("Memcheck:Value8", finding("uninitialized", "at", "f", json!({"used_for": "address"}))),
        ("Memcheck:Param;socketcall.sendto(msg)", finding("uninitialized", "at", "f", json!({"syscall": "sendto"}))),
        ("Memcheck:Free;fun:free", finding("double-free", "at", "f", json!({}))),
        ("Memcheck:Leak;match-leak-kinds: definite;fun:malloc", leak("f")),
        ("Memcheck:Leak;match-leak-kinds: indirect;fun:malloc", indirect("f")),
        (
            "Memcheck:Leak;match-leak-kinds: possible, reachable;fun:malloc",
            finding("stale", "allocated", "f", json!({})),
        ),
        ("Heapwarden:underflow", finding("underflow", "allocated", "f", json!({}))),
    ];
    for (rule, (heading, _)) in table.iter().enumerate() {
        for (index, (_, finding)) in table.iter().enumerate() {
            assert_eq!(hides(&format!("{heading};fun:f"), finding), rule == index, "{heading} on {finding:?}");
            assert!(!hides("Helgrind:Race;...", finding) && !hides("Memcheck:Overlap;...", finding));
        }
    }
}

#[test]
fn sanitizer_patterns_match_anywhere_in_a_leak() {
    let hides = |line: &str, finding: &Finding| parse(line.as_bytes()).unwrap().matching(finding).is_some();
    let leak = leak("copy parse_header main");
    for line in ["leak:se_head", "leak:^parse_header$", "leak:p*_h", "leak:libapp.so", "leak:src/a.c"] {
        assert!(hides(line, &leak), "{line}");
    }
    for line in ["leak:^header", "leak:parse$", "leak:c?py", "race:copy", "# leak:copy"] {
        assert!(!hides(line, &leak), "{line}");
    }
    assert!(!hides("leak:f", &finding("overflow", "allocated", "f", json!({}))));
}

#[test]
fn a_suppressed_head_takes_its_structure_along_and_is_counted() {
    let apply = |findings: Vec<Finding>| {
        let mut report = Report { findings, ..Report::default() };
        parse(b"leak:head").unwrap().apply(&mut report);
        report
    };
    let report = apply(vec![leak("head"), indirect("node")]);
    let rule = &report.suppressed[0];
    assert_eq!((report.findings.len(), rule.name.as_str(), rule.findings, rule.bytes), (0, "leak:head", 2, 16));
    assert_eq!(apply(vec![leak("head"), leak("other"), indirect("node")]).findings.len(), 2);
    assert_eq!(apply(vec![leak("head"), Finding { pid: Some(8), ..indirect("node") }]).findings.len(), 1);
}

#[test]
fn untidy_files_read_like_clean_ones() {
    let clean = "# größe\n{\n   known\n   Memcheck:Leak\n   fun:malloc\n   fun:f\n}\nleak:g$\n";
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let texts =
        [&marked, &clean.replace("   ", "\t").replace('\n', " \t\n"), &clean.replace('\n', "\r"), clean.trim_end()];
    let wide = [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        clean.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for bytes in texts.map(|text| text.as_bytes().to_vec()).into_iter().chain(wide) {
        let suppressions = parse(&bytes).unwrap();
        let names = ["f", "g", "h"].map(|function| suppressions.matching(&leak(function)));
        assert_eq!(names, [Some("known"), Some("leak:g$"), None]);
    }
}

#[test]
fn a_malformed_file_gets_its_line_and_the_cause() {
    for (text, line, cause) in [
        ("leak:a\n{\nname\nMemcheck:Leak\nfun:f\n", 2, "no closing"),
        ("{\nname\nMemcheck:Leak\nfun:f\n{\nnext\nMemcheck:Leak\nfun:f\n}", 1, "no closing"),
        ("{\nMemcheck:Leak\nfun:f\nfun:g\n}", 3, "the entry's name"),
        ("{\r\nname\r\nMemcheck:Leek\r\nfun:f\r\n}", 3, "found `Leek`"),
        ("{\nname\nMemcheck:Leak\n\nfunc:f\n}", 5, "`fun:NAME`"),
        ("{\nname\nMemcheck:Leak\nmatch-leak-kinds: lost\nfun:f\n}", 4, "definite"),
        ("{\nname\nMemcheck:Param\nfun:write\n}", 3, "write(buf)"),
        ("{\nname\nMemcheck:Cond\n}", 1, "no frames"),
        ("{\nname\nHeapwarden:oops\nfun:f\n}", 3, "kind"),
        ("# fine\nleaks:f", 2, "leak:PATTERN"),
        ("leak:", 1, "needs a function"),
    ] {
        let error = parse(text.as_bytes()).err().expect(text);
        assert!(error.starts_with(&format!("my.supp:{line}: ")) && error.contains(cause), "{error}");
    }
    assert!(parse(b"# caf\xe9\nleak:caf\xe9").err().unwrap().starts_with("my.supp:2: "));
}

#[test]
fn a_generated_entry_hides_its_finding_and_no_other() {
    let mut odd_name = leak("x main");
    odd_name.stacks.allocated[0].function = Some("two\n}\nlines@plt".into());
    let mut rust = leak("app::run main");
    rust.stacks.allocated[0].symbol = Some("_ZN3app3run17h0123456789abcdefE".into());
    let through_library = |caller: &str| {
        let mut leak = leak(&format!("{} {caller}", "grow ".repeat(20)));
        leak.stacks.allocated[..20].iter_mut().for_each(|frame| frame.file = Some("/usr/include/c++/vector".into()));
        leak
    };
    let findings = [
        through_library("one"),
        through_library("other"),
        leak("main"),
        leak("f main"),
        odd_name,
        rust,
        finding("stale", "allocated", "f main", json!({})),
        finding("overflow", "allocated", "f main", json!({"detected_by": "canary"})),
        finding("use-after-free", "at", "g main", json!({"access": {"size": 4}})),
        finding("uninitialized", "at", "g main", json!({"syscall": "write"})),
        finding("invalid-free", "at", "g main", json!({})),
        finding("crash", "at", "g main", json!({})),
    ];
    for (index, finding) in findings.iter().enumerate() {
        let file = generate(std::slice::from_ref(finding));
        let suppressions = parse(file.as_bytes()).unwrap();
        let hidden: Vec<usize> =
            (0..findings.len()).filter(|&n| suppressions.matching(&findings[n]).is_some()).collect();
        assert_eq!(hidden, [index], "{file}");
        assert!(!file.contains("0123456789abcdef"));
    }
    assert!(parse(generate(&[leak("")]).as_bytes()).unwrap().is_empty(), "no stack, no blanket entry");
}

#[test]
fn any_file_is_applied_or_refused_with_its_line() {
    const SAMPLE: &str = "# both tools\nleak:^parse*$\nrace:x\n{\n a\n Memcheck:Leak\n match-leak-kinds: definite,all\n \
        fun:malloc\n ...\n fun:par?e*\n}\n{\n b\n Memcheck:Param\n write(buf)\n obj:/lib/*.so.1.2\n src:a.c:12\n}\n\
        {\n c\n Heapwarden,Memcheck:overflow\n fun:f.isra.0@V1\n}\n";
    const TOKENS: [&str; 12] = ["{", "}", "\n", "\r", "*", "...", ":", "é", "\u{feff}", "\x1b", ".so.", "Addr"];
    let findings = vec![leak("parse main"), indirect("parse main"), finding("overflow", "at", "f main", json!({}))];
    let (mut refused, mut hidden) = (0, 0);
    heapwarden_fuzz::fuzz(5000, |random| {
        let mut report = Report { findings: findings.clone(), ..Report::default() };
        match parse(&heapwarden_fuzz::mutate(random, SAMPLE.as_bytes(), &TOKENS)) {
            Ok(suppressions) => suppressions.apply(&mut report),
            Err(error) => {
                assert!(!error.contains(char::is_control), "{error:?}");
                refused += 1;
            }
        }
        let suppressed: u64 = report.suppressed.iter().map(|rule| rule.findings).sum();
        assert_eq!(report.findings.len() + suppressed as usize, findings.len());
        hidden += suppressed;
    });
    assert!(refused > 500 && hidden > 500, "{refused} files were refused, and {hidden} findings hidden");
}
