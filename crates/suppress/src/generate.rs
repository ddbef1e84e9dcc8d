//! Writing suppressions, in Valgrind's syntax.

use std::collections::HashSet;

use std::path::Path;

use heapwarden_report::outline::without_startup;
use heapwarden_report::{AccessType, Detection, Finding, Frame, Kind};

use crate::is_indirect_leak;
use crate::rule::single_size;
use crate::stack::Hidden;

/// Valgrind reads no more than 24 lines of frames.
const MAX_FRAMES: usize = 12;

/// A file that suppresses these findings. Valgrind can read it too, and skips the entries that are not for it.
pub fn generate(findings: &[Finding]) -> String {
    let mut seen = HashSet::new();
    let mut file = String::new();
    for finding in findings.iter().flat_map(Finding::with_related) {
        let (heading, stack, frames) = subject(finding);
        let mut lines = vec![heading];
        if !Hidden::above(finding, stack).0.is_empty() {
            // We know the allocator's family, but not which of its functions was called.
            lines.push("fun:*".to_owned());
        }
        // However deep the standard library's part is, the entry must reach the program's own code.
        let shown = without_startup(frames);
        let skipped = Frame::first_of_user(shown).filter(|&user| user > MAX_FRAMES / 2).map_or(0, |user| user - 1);
        lines.extend((skipped > 0).then(|| "...".to_owned()));
        lines.extend(shown[skipped..].iter().filter(|frame| !frame.script).take(MAX_FRAMES).map(pattern));
        let body = lines.join("\n").replace('\n', "\n   ");
        let site = finding.stacks.culprit().map_or("unknown code".to_owned(), Frame::name);
        let name = one_line(&format!("{} in {site}", finding.kind.name()));
        if frames.is_empty() {
            file += &format!("# {name}: it has no stack, so an entry for it would hide every other of its kind\n");
        } else if seen.insert(body.clone()) {
            file += &format!("{{\n   {name}\n   {body}\n}}\n");
        }
    }
    file
}

/// The entry's kind, and the stack that it names.
fn subject(finding: &Finding) -> (String, &'static str, &[Frame]) {
    let (at, allocated) = (&finding.stacks.at[..], &finding.stacks.allocated[..]);
    let own = format!("Heapwarden:{}", one_line(finding.kind.name()));
    let leak = |kinds: &str| (format!("Memcheck:Leak\nmatch-leak-kinds: {kinds}"), "allocated", allocated);
    let access = finding.access.as_ref();
    // The next run may notice a sampled write only afterwards, when all that it knows is the allocation.
    let is_sampled_write = matches!(finding.detected_by, Some(Detection::GuardPage | Detection::Watchpoint))
        && access.is_some_and(|access| access.kind == Some(AccessType::Write));
    let heading = match (&finding.kind, &finding.syscall, finding.used_for.as_deref()) {
        (Kind::Leak, ..) if is_indirect_leak(finding) => return leak("indirect"),
        (Kind::Leak, ..) => return leak("definite,indirect"),
        (Kind::PossiblyLost, ..) => return leak("possible"),
        (Kind::Stale | Kind::Reachable, ..) => return leak("reachable"),
        _ if (at.is_empty() || is_sampled_write) && !allocated.is_empty() => return (own, "allocated", allocated),
        _ if at.is_empty() => return (own, "noticed", finding.stacks.primary()),
        (_, Some(_), _) => own,
        _ if finding.was_requested() => "Memcheck:User".to_owned(),
        (Kind::Overlap, ..) => "Memcheck:Overlap".to_owned(),
        (Kind::DoubleFree | Kind::InvalidFree | Kind::MismatchedFree, ..) => "Memcheck:Free".to_owned(),
        (Kind::Uninitialized, _, Some("branch")) => "Memcheck:Cond".to_owned(),
        (Kind::Uninitialized, _, Some("address")) => "Memcheck:Value8".to_owned(),
        (Kind::Overflow | Kind::Underflow | Kind::UseAfterFree, ..) => {
            single_size(finding).map_or(own, |size| format!("Memcheck:Addr{size}"))
        }
        _ => own,
    };
    (heading, "at", at)
}

fn pattern(frame: &Frame) -> String {
    one_line(&match (&frame.symbol, &frame.function, &frame.module) {
        // The C library's inner names depend on the processor and on its debug package.
        (_, Some(function), _) if function.starts_with("__") && frame.module_name() == Some("libc.so.6") => {
            "obj:*/libc.so.6*".to_owned()
        }
        // Rust's mangled names hold hashes that change with every compiler and dependency.
        (Some(symbol), Some(function), _) if symbol.starts_with("_R") => format!("fun:{function}"),
        (Some(symbol), ..) => match symbol.rsplit_once("17h") {
            Some((path, hash)) if hash.len() >= 17 && hash.as_bytes()[16] == b'E' => format!("fun:{path}17h*"),
            _ => format!("fun:{symbol}"),
        },
        (None, Some(function), _) if !function.trim().is_empty() => format!("fun:{function}"),
        (.., Some(_)) => format!("obj:*/{}*", frame.module_name().unwrap_or_default()),
        _ => "obj:*".to_owned(),
    })
}

/// A name must not start a new line, nor an entry. `*` matches whatever it replaces.
fn one_line(text: &str) -> String {
    text.replace(|c: char| c.is_control() || c == '@', "*")
}

/// Writes suppressions for the findings. The error is for the user.
pub fn save_generated(findings: &[Finding], path: &Path) -> Result<(), String> {
    heapwarden_report::write_atomically(path, generate(findings).as_bytes())
        .map_err(|error| format!("cannot write {}: {error}; give another path", path.display()))
}
