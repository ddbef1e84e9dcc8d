//! Version 4 of Valgrind's XML protocol, in pieces, so that a reader sees each error when it happens.

use std::time::Duration;

use heapwarden_report::text::escape;
use heapwarden_report::{Finding, Frame, Suppressed};

use super::text::banner;
use super::{Entry, Style};

/// Control characters are spelt out, since XML cannot hold them.
fn element(indent: usize, name: &str, text: impl ToString) -> String {
    let text = escape(&text.to_string()).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("{:indent$}<{name}>{}</{name}>\n", "", text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}"))
}

fn nest(indent: usize, name: &str, inside: &str) -> String {
    format!("{:indent$}<{name}>\n{inside}{:indent$}</{name}>\n", "", "")
}

/// `00:00:01:02.003`, from days to milliseconds.
pub fn clock(elapsed: Duration) -> String {
    let (seconds, millis) = (elapsed.as_secs(), elapsed.subsec_millis());
    format!(
        "{:02}:{:02}:{:02}:{:02}.{millis:03}",
        seconds / 86_400,
        seconds / 3600 % 24,
        seconds / 60 % 60,
        seconds % 60
    )
}

pub fn status(state: &str, elapsed: Duration) -> String {
    nest(0, "status", &(element(2, "state", state) + &element(2, "time", clock(elapsed) + " "))) + "\n"
}

fn command_line(name: &str, words: &[String]) -> String {
    let word = |(index, word): (usize, &String)| element(4, if index == 0 { "exe" } else { "arg" }, word);
    nest(2, name, &words.iter().enumerate().map(word).collect::<String>())
}

/// Each error's count by its number, what was suppressed, and the end of the document.
pub fn ending(counts: &[(usize, u64)], suppressed: &[Suppressed]) -> String {
    let pair = |count, rest: String| nest(2, "pair", &(element(4, "count", count) + &rest));
    let counts: String =
        counts.iter().map(|&(unique, count)| pair(count, element(4, "unique", format!("{unique:#x}")))).collect();
    let rules: String = suppressed.iter().map(|rule| pair(rule.count, element(4, "name", &rule.name))).collect();
    format!("{}\n{}\n</valgrindoutput>\n\n", nest(0, "errorcounts", &counts), nest(0, "suppcounts", &rules))
}

impl Style {
    /// `ours` is the command line up to the program.
    pub fn xml_beginning(&self, pid: u32, parent: u32, ours: &[String], command: &[String]) -> String {
        [
            "<?xml version=\"1.0\"?>\n\n<valgrindoutput>\n".to_owned(),
            element(0, "protocolversion", 4) + &element(0, "protocoltool", "memcheck"),
            nest(0, "preamble", &banner(command).map(|line| element(2, "line", line)).concat()),
            element(0, "pid", pid) + &element(0, "ppid", parent) + &element(0, "tool", "memcheck"),
            // Verbatim, as Valgrind has it: the comment may be XML of its own.
            self.xml_comment.as_ref().map(|text| format!("<usercomment>{text}</usercomment>\n")).unwrap_or_default(),
            nest(0, "args", &(command_line("vargv", ours) + &command_line("argv", command))),
            status("RUNNING", Duration::ZERO),
        ]
        .join("\n")
    }

    /// Readers expect at least one frame.
    fn xml_stack(&self, stack: &[Frame]) -> String {
        let unknown = [Frame::default()];
        let frame = |frame: &Frame| {
            let (directory, file) = match frame.file.as_deref().map(|file| (file.rsplit_once('/'), file)) {
                Some((Some((directory, file)), _)) => (Some(directory), Some(file)),
                other => (None, other.map(|(_, file)| file)),
            };
            let (address, line) =
                (format!("{:#X}", frame.offset.unwrap_or(0)), frame.line.map(|line| line.to_string()));
            let parts =
                [Some(&*address), frame.module.as_deref(), self.function(frame), directory, file, line.as_deref()];
            let parts = ["ip", "obj", "fn", "dir", "file", "line"].into_iter().zip(parts);
            nest(4, "frame", &parts.filter_map(|(name, text)| Some(element(6, name, text?))).collect::<String>())
        };
        nest(2, "stack", &self.frames(if stack.is_empty() { &unknown } else { stack }).map(frame).collect::<String>())
    }

    /// `suppression` is an entry of a suppression file.
    pub fn xml_error(&self, entry: &Entry, unique: usize, suppression: Option<&str>) -> String {
        let mut inside =
            element(2, "unique", format!("{unique:#x}")) + &thread(entry.finding) + &element(2, "kind", entry.kind);
        inside += &match entry.leaked {
            Some((bytes, blocks)) => {
                let amounts = element(4, "leakedbytes", bytes) + &element(4, "leakedblocks", blocks);
                nest(2, "xwhat", &(element(4, "text", &entry.what) + &amounts))
            }
            None => element(2, "what", &entry.what),
        };
        inside += &self.xml_stack(entry.stack);
        for (line, stack) in &entry.more {
            inside += &element(2, "auxwhat", line);
            inside.extend((!stack.is_empty()).then(|| self.xml_stack(stack)));
        }
        inside.extend(suppression.map(describe_suppression));
        nest(0, "error", &inside) + "\n"
    }

    pub fn xml_fatal_signal(&self, finding: &Finding) -> Option<String> {
        let signal = finding.signal.as_ref()?;
        let name = element(2, "signame", signal.name.as_deref().unwrap_or("unknown"));
        let inside =
            thread(finding) + &element(2, "signo", signal.number) + &name + &self.xml_stack(&finding.stacks.at);
        Some(nest(0, "fatal_signal", &inside) + "\n")
    }

    pub fn xml_message(&self, text: &str, stack: &[Frame]) -> String {
        let stack = if stack.is_empty() { String::new() } else { self.xml_stack(stack) };
        nest(0, "clientmsg", &(element(2, "tid", 1) + &element(2, "text", text.trim_end()) + &stack)) + "\n"
    }
}

/// Valgrind numbers threads from 1. We know which is the first, and the kernel's ids of the others.
fn thread(finding: &Finding) -> String {
    element(2, "tid", finding.thread.filter(|&thread| Some(thread) != finding.pid).unwrap_or(1))
}

fn describe_suppression(entry: &str) -> String {
    let lines = entry.lines().map(str::trim).filter(|line| !["{", "}"].contains(line));
    let part = |(index, line): (usize, &str)| match (index, line.split_once(':')) {
        (0, _) => element(4, "sname", line),
        (1, _) => element(4, "skind", line),
        (_, Some((kind @ ("fun" | "obj"), name))) => nest(4, "sframe", &element(6, kind, name)),
        _ if line == "..." => String::new(),
        _ => element(4, "skaux", line),
    };
    let raw = entry.replace("]]>", "]]]]><![CDATA[>");
    nest(
        2,
        "suppression",
        &format!(
            "{}    <rawtext>\n<![CDATA[\n{raw}]]>\n    </rawtext>\n",
            lines.enumerate().map(part).collect::<String>()
        ),
    )
}
