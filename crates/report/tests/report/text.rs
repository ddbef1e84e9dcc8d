use heapwarden_report::text::Renderer;
use heapwarden_report::{Access, AccessType, Block, Finding, Holder, Kind, Loss, Pattern, Report};
use tempfile::TempDir;

use crate::{leak, overflow, report, stack, unwatched};

fn render_in_folder_with(name: &str, finding: Finding) -> String {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join(name), "char *p = malloc(24);\nif (p)\n\tp[24] = 0; // oops\nfree(p);\n")
        .unwrap();
    let directory = folder.path().to_str().map(str::to_owned);
    let (mode, command) = (Some("run".into()), vec!["./app".into(), "a b".into()]);
    Renderer::plain().report(&Report { directory, mode, command, ..report([finding]) })
}

#[test]
fn a_finding_reads_like_a_compiler_error() {
    let finding = Finding {
        count: 1200,
        access: Some(Access { kind: Some(AccessType::Write), size: Some(1), offset: Some(24), ..Access::default() }),
        block: Some(Block { size: Some(24), ..Block::default() }),
        ..overflow("terminate:3 main:4", "main:1")
    };
    let expected = "\
error[overflow]: write of 1 byte at offset 24 of a block of 24 bytes, just past its end
  written at
    terminate  a.c:3
        2 | if (p)
        3 |     p[24] = 0; // oops
          |     ^^^^^^^^^^
        4 | free(p);
    main       a.c:4
  allocated at
    main  a.c:1
        1 | char *p = malloc(24);
  = happened 1,200 times

heapwarden: 1 error; watched 1 process for heap corruption, bad frees and leaks, but not every access; \
next: heapwarden check -- ./app 'a b'
";
    assert_eq!(render_in_folder_with("a.c", finding), expected);
}

#[test]
fn the_line_that_names_a_global_allocator_is_no_culprit() {
    assert_eq!(heapwarden_report::Frame::first_of_user(&stack("__rustc::__rust_alloc:3 app::main:12")), Some(1));
}

#[test]
fn only_source_files_are_quoted() {
    let mut finding = leak("main:1", 8);
    finding.stacks.allocated[0].file = Some("passwords.txt".into());
    assert!(!render_in_folder_with("passwords.txt", finding).contains("malloc"));
}

#[test]
fn text_from_the_program_cannot_drive_the_terminal() {
    let odd = "\x1b]0;title\x07\u{9b}2J\u{202e}\r\nheapwarden: fine";
    let mut finding = Finding { notes: vec![odd.into()], ..leak("f:1", 8) };
    (finding.stacks.allocated[0].function, finding.stacks.allocated[0].file) = (Some(odd.into()), Some(odd.into()));
    let report =
        Report { mode: Some("run".into()), command: vec![odd.into()], notes: vec![odd.into()], ..report([finding]) };
    let text = Renderer::plain().report(&report) + &Renderer::plain().leak_table(&report);
    assert!(!text.contains(['\x1b', '\x07', '\u{9b}', '\u{202e}', '\r']) && !text.contains("\nheapwarden: fine"));
    assert!(Renderer::with_colour(true).report(&report).starts_with("\x1b[1;31merror[leak]"));
}

#[test]
fn the_last_line_never_passes_what_was_not_watched() {
    let summary = |report: &Report| Renderer::plain().summary(report);
    assert!(summary(&report([])).starts_with("heapwarden: no findings; watched 1 process"));
    assert_eq!(
        summary(&unwatched()),
        "heapwarden: warning: /bin/app (process 7) was not watched: it is statically linked\n\
         heapwarden: nothing was checked; 1 process not watched; next: heapwarden doctor /bin/app\n"
    );
    let lossy = Report { losses: vec![Loss { what: "errors were dropped".into(), ..Loss::default() }], ..report([]) };
    assert!(summary(&lossy).contains("heapwarden: incomplete") && !lossy.fully_watched());
    let holder = Holder { bytes: 3 << 30, allocated: stack("hoard:2"), ..Holder::default() };
    let mut killed = Report { holders: vec![holder], ..report([]) };
    (killed.processes[0].leak_scan, killed.processes[0].no_scan_reason) = (false, Some("it was killed".into()));
    let text = summary(&killed);
    assert!(text.contains("3.0 GiB  hoard (a.c:2)") && text.contains("heapwarden: incomplete"), "{text}");
    assert!(summary(&Report::default()).contains("does not say what was watched"));
}

#[test]
fn the_table_ranks_by_bytes_and_time() {
    let stale = |frames, bytes, idle| Finding {
        kind: Kind::Stale,
        idle_seconds: Some(idle),
        pattern: Some(Pattern::AlwaysLeaks),
        growth_bytes_per_second: Some(2048.0),
        ..leak(frames, bytes)
    };
    let findings = [stale("recent:1", 4096, 1.0), leak("lost:2", 100), stale("xmalloc:3 old:4", 2048, 600.0)];
    let expected = "\
#    BYTES  BLOCKS      GROWTH    IDLE  EVIDENCE      ALLOCATED AT
1  2.0 KiB       1  +2.0 KiB/s  10 min  always-leaks  xmalloc (a.c:3) < old (a.c:4)
2    100 B       1           -       -  unreachable   lost (a.c:2)
3  4.0 KiB       1  +2.0 KiB/s   1.0 s  always-leaks  recent (a.c:1)
";
    assert_eq!(Renderer::plain().leak_table(&report(findings)), expected);
}

#[test]
fn the_standard_library_is_folded_and_a_stack_that_ends_in_it_says_so() {
    let render = |callers: &str| {
        let mut finding = leak(&format!("alloc:1 {} push:2 {callers}", "grow:3 ".repeat(8)), 8);
        finding.stacks.allocated[..10]
            .iter_mut()
            .for_each(|frame| frame.file = Some("/rustc/0f/library/vec.rs".into()));
        Renderer::plain().finding(&finding)
    };
    let folded = "    alloc  library/vec.rs:1\n    ... 8 frames of the standard library\n    push   library/vec.rs:2\n    mine   a.c:4\n";
    assert!(render("mine:4").contains(folded) && !render("mine:4").contains("--frames"), "{}", render("mine:4"));
    assert!(render("").contains("--frames 32"));
}
