//! The syntax of both tools. Each entry shows whose it is, so one file may mix them.

use heapwarden_report::Kind;

use crate::glob::Template;
use crate::rule::{LeakKinds, Rule, Subject, Test};
use crate::stack::FramePattern;

/// A line's number, and what is wrong there.
type Fault = (usize, String);
type Line<'a> = (usize, &'a str);

/// Entries that files shared with the other sanitizers hold, about checks that we do not make.
const OTHER_SANITIZERS: &str = "interceptor_name interceptor_via_fun interceptor_via_lib odr_violation \
                                alloc_dealloc_mismatch race race_top mutex thread signal deadlock called_from_lib";
/// Likewise, Memcheck's.
const OTHER_MEMCHECK_KINDS: &str = "CoreMem ReallocZero BadSize CoreError FdBadUse";

const ALL_LEAKS: LeakKinds = LeakKinds { direct: true, indirect: true, possible: true, reachable: true };

/// Harmless in a comment or a name, but such a pattern would silently match nothing.
const NOT_UTF8: &str = "this pattern is not UTF-8; save the file as UTF-8";

pub fn rules(text: &str) -> Result<Vec<Rule>, Fault> {
    let text = text.replace("\r\n", "\n");
    // Files joined with `cat` have byte-order marks in the middle.
    let is_blank = |c: char| c.is_whitespace() || c == '\u{feff}' || c == '\x1a';
    let lines = (1..).zip(text.split(['\n', '\r']).map(|line| line.trim_matches(is_blank)));
    let mut lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let mut rules = Vec::new();
    while let Some((number, line)) = lines.next() {
        if line != "{" {
            rules.extend(sanitizer_rule(line).map_err(|cause| (number, cause))?);
            continue;
        }
        let mut body = Vec::new();
        loop {
            match lines.next() {
                Some((_, "}")) => break,
                Some((_, "{")) | None => return Err((number, "this `{` has no closing `}`".to_owned())),
                Some(line) => body.push(line),
            }
        }
        rules.extend(valgrind_rule(number, &body)?);
    }
    Ok(rules)
}

fn sanitizer_rule(line: &str) -> Result<Option<Rule>, String> {
    match line.split_once(':').map(|(kind, pattern)| (kind.trim(), pattern.trim())) {
        Some(("leak", "")) => Err("`leak:` needs a function, file or library after it".to_owned()),
        Some(("leak", pattern)) if pattern.contains(char::REPLACEMENT_CHARACTER) => Err(NOT_UTF8.to_owned()),
        Some(("leak", pattern)) => {
            Ok(Some(Rule { name: format!("leak:{pattern}"), test: Test::Anywhere(Template::new(pattern)) }))
        }
        Some((kind, _)) if is_among(kind, OTHER_SANITIZERS) => Ok(None),
        _ => Err(expected("`{` alone on a line, or `leak:PATTERN`", line)),
    }
}

fn valgrind_rule(start: usize, body: &[Line]) -> Result<Option<Rule>, Fault> {
    let [(_, name), (number, heading), rest @ ..] = body else {
        return Err((start, "an entry needs a name, a line such as `Memcheck:Leak` and at least one frame".to_owned()));
    };
    let heading_parts =
        heading.split_once(':').filter(|(tools, _)| !["fun", "obj", "src", "match-leak-kinds"].contains(tools));
    let Some((tools, kind)) = heading_parts else {
        return Err((*number, expected("the entry's name and then a line such as `Memcheck:Leak`", heading)));
    };
    let is_for = |tool: &str| tools.split(',').any(|named| named.trim().eq_ignore_ascii_case(tool));
    let (kind, mut rest) = (kind.trim(), rest);
    let subject = if is_for("Heapwarden") {
        let unknown = || (*number, expected("a finding's kind, such as `overflow`, after `Heapwarden:`", kind));
        Subject::Own(Kind::ALL.into_iter().find(|known| known.name() == kind).ok_or_else(unknown)?)
    } else if is_for("CoreError") && is_among(kind, "FdBadClose FdNotClosed")
        || is_for("Memcheck") && !is_among(kind, OTHER_MEMCHECK_KINDS)
    {
        memcheck_subject((*number, kind), &mut rest)?
    } else {
        return Ok(None);
    };
    if rest.is_empty() {
        return Err((start, "this entry has no frames; add a line such as `fun:main`".to_owned()));
    }
    let frames = rest.iter().map(|&(number, line)| frame(line).map_err(|cause| (number, cause)));
    Ok(Some(Rule { name: (*name).to_owned(), test: Test::Stack(subject, frames.collect::<Result<_, _>>()?) }))
}

/// Takes the extra line that some kinds have from the front of `rest`.
fn memcheck_subject((number, kind): Line, rest: &mut &[Line]) -> Result<Subject, Fault> {
    let size = |prefix| kind.strip_prefix(prefix).and_then(|size: &str| size.parse::<u64>().ok());
    Ok(match kind {
        "Leak" => match rest.first().and_then(|(at, line)| Some((*at, line.strip_prefix("match-leak-kinds:")?))) {
            Some((number, kinds)) => {
                *rest = &rest[1..];
                Subject::Leak(leak_kinds(kinds).map_err(|cause| (number, cause))?)
            }
            None => Subject::Leak(ALL_LEAKS),
        },
        "Param" => match rest.split_off_first() {
            Some((_, line)) if frame(line).is_err() => Subject::Syscall(syscall_name(line).to_owned()),
            _ => return Err((number, "`Param` needs the parameter on the next line, such as `write(buf)`".to_owned())),
        },
        "Free" | "Mempool" => Subject::Free,
        "User" => Subject::Requested,
        "Overlap" => Subject::Own(Kind::Overlap),
        "FishyValue" | "BadAlign" | "SizeMismatch" | "AlignMismatch" => {
            // The line that names the argument.
            *rest = &rest[usize::from(rest.first().is_some_and(|(_, line)| frame(line).is_err()))..];
            Subject::Own(Kind::BadSize)
        }
        "FdBadClose" => Subject::Own(Kind::DoubleClose),
        "FdNotClosed" => Subject::Own(Kind::DescriptorLeak),
        "Jump" => Subject::Jump,
        "Cond" | "Value0" => Subject::Uninitialized("branch"),
        _ if size("Value").is_some() => Subject::Uninitialized("address"),
        _ => Subject::Access(size("Addr").ok_or_else(|| {
            (number, expected("Leak, Free, Cond, Param, Jump, AddrN or ValueN after `Memcheck:`", kind))
        })?),
    })
}

/// `write(buf)` is write's, and `socketcall.sendto(msg)` is sendto's.
fn syscall_name(parameter: &str) -> &str {
    let call = parameter.split('(').next().unwrap_or(parameter);
    call.strip_prefix("socketcall.").unwrap_or(call).trim()
}

fn leak_kinds(list: &str) -> Result<LeakKinds, String> {
    let mut kinds = LeakKinds::default();
    for word in list.split(',').map(str::trim) {
        match word {
            "definite" => kinds.direct = true,
            "indirect" => kinds.indirect = true,
            "possible" => kinds.possible = true,
            "reachable" => kinds.reachable = true,
            "all" => kinds = ALL_LEAKS,
            "none" => {}
            _ => return Err(expected("definite, indirect, possible, reachable, all or none", word)),
        }
    }
    Ok(kinds)
}

fn frame(line: &str) -> Result<FramePattern, String> {
    match line.split_once(':').map(|(kind, pattern)| (kind.trim(), pattern.trim())) {
        _ if line.contains(char::REPLACEMENT_CHARACTER) => Err(NOT_UTF8.to_owned()),
        None if line == "..." => Ok(FramePattern::Any),
        Some(("fun", name)) if !name.is_empty() => Ok(FramePattern::Function(name.to_owned())),
        Some(("obj", path)) if !path.is_empty() => Ok(FramePattern::Object(path.to_owned())),
        Some(("src", place)) if !place.is_empty() => Ok(match place.rsplit_once(':') {
            Some((file, line)) => {
                FramePattern::Source(file.to_owned(), Some(line.parse().map_err(|_| expected("a line number", line))?))
            }
            None => FramePattern::Source(place.to_owned(), None),
        }),
        _ => Err(expected("`fun:NAME`, `obj:PATH`, `src:FILE`, `...` or `}`", line)),
    }
}

fn is_among(word: &str, words: &str) -> bool {
    words.split(' ').any(|known| known == word)
}

fn expected(what: &str, found: &str) -> String {
    format!("expected {what}, found `{}`", found.chars().take(80).collect::<String>())
}
