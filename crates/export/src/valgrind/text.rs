//! The log. Every function returns whole lines, without the `==PID==` that [`prefixed`] adds.

use heapwarden_report::text::escape;
use heapwarden_report::units::number;
use heapwarden_report::{Finding, Frame, Process, Suppressed};

use super::leaks::records;
use super::{Entry, LeakCheck, LeakKind, Style};
use crate::{VERSION, sum};

pub fn prefixed(prefix: &str, lines: &str) -> String {
    lines.lines().map(|line| format!("{prefix} {line}\n")).collect()
}

pub fn banner(command: &[String]) -> [String; 3] {
    [
        "Memcheck, a memory error detector".into(),
        format!("This is heapwarden {VERSION} in Valgrind's place; rerun with -h for its flags"),
        format!("Command: {}", escape(&command.join(" "))),
    ]
}

impl Style {
    pub(super) fn function<'a>(&self, frame: &'a Frame) -> Option<&'a str> {
        frame.symbol.as_deref().filter(|_| !self.demangles).or(frame.function.as_deref())
    }

    pub(super) fn frames<'a>(&self, stack: &'a [Frame]) -> impl Iterator<Item = &'a Frame> {
        Frame::up_to_main(stack).iter().take(self.callers)
    }

    fn place(&self, frame: &Frame) -> String {
        let shortened = |file: &'_ str| match self.path_prefixes.as_slice() {
            [] => file.rsplit('/').next().unwrap_or(file).to_owned(),
            prefixes => {
                prefixes.iter().find_map(|prefix| file.split_once(prefix)).map_or(file, |(_, rest)| rest).to_owned()
            }
        };
        match (frame.file.as_deref().zip(frame.line), &frame.module) {
            (Some((file, line)), _) => format!(" ({}:{line})", shortened(file)),
            (None, Some(module)) => format!(" (in {module})"),
            (None, None) => String::new(),
        }
    }

    pub fn stack(&self, stack: &[Frame]) -> String {
        let line = |(index, frame): (usize, &Frame)| {
            let (word, address) = (if index == 0 { "at" } else { "by" }, frame.offset.unwrap_or(0));
            let name = format!("{}{}", self.function(frame).unwrap_or("???"), self.place(frame));
            format!("   {word} {address:#X}: {}\n", escape(&name))
        };
        self.frames(stack).enumerate().map(line).collect()
    }

    pub fn entry(&self, entry: &Entry) -> String {
        let [begin, end] =
            self.markers.each_ref().map(|marker| marker.as_ref().map_or(String::new(), |line| format!("{line}\n")));
        let more: String =
            entry.more.iter().map(|(line, stack)| format!(" {}\n{}", escape(line), self.stack(stack))).collect();
        format!("{begin}{}\n{}{more}\n{end}", escape(&entry.what), self.stack(entry.stack))
    }

    pub fn fatal_signal(&self, finding: &Finding) -> Option<String> {
        let signal = finding.signal.as_ref()?;
        let (number, name) = (signal.number, escape(signal.name.as_deref().unwrap_or("unknown")));
        Some(format!(
            "\nProcess terminating with default action of signal {number} ({name})\n{}",
            self.stack(&finding.stacks.at)
        ))
    }

    /// Empty unless the process was scanned.
    pub fn heap_summary(&self, process: &Process) -> String {
        let Some((bytes, blocks)) = process.live_bytes.zip(process.live_blocks).filter(|_| !self.quiet) else {
            return String::new();
        };
        let (allocations, allocated) = process.allocated.as_ref().map_or((0, 0), |all| (all.count, all.bytes));
        format!(
            "\nHEAP SUMMARY:\n    in use at exit: {} bytes in {} blocks\n  total heap usage: {} allocs, {} frees, {} bytes allocated\n\n",
            number(bytes),
            number(blocks),
            number(allocations),
            number(allocations.saturating_sub(blocks)),
            number(allocated),
        )
    }

    pub fn leak_summary(&self, process: &Process, findings: &[&Finding], suppressed: &[Suppressed]) -> String {
        let live = process.live_bytes.zip(process.live_blocks);
        let Some(live) = live.filter(|_| !self.quiet && self.leak_check != LeakCheck::No) else { return String::new() };
        let records = records(findings);
        if live.1 == 0 && records.is_empty() {
            return "All heap blocks were freed -- no leaks are possible\n\n".into();
        }
        let total = |kind| {
            let records = records.iter().filter(|record| record.kind == kind);
            (sum(records.clone().map(|record| record.bytes)), sum(records.map(|record| record.blocks)))
        };
        let hidden = suppressed.iter().filter(|rule| rule.bytes > 0);
        let hidden = (sum(hidden.clone().map(|rule| rule.bytes)), sum(hidden.map(|rule| rule.count)));
        let mut rows = LeakKind::ALL.map(|kind| (kind.words(), total(kind))).to_vec();
        rows.push(("suppressed", hidden));
        // Reachable blocks are listed only when they are to be shown. Otherwise they are all the rest.
        if !self.lists_reachable() {
            let rest = |left: (u64, u64), &(_, row): &(_, (u64, u64))| {
                (left.0.saturating_sub(row.0), left.1.saturating_sub(row.1))
            };
            rows[LeakKind::Reachable as usize].1 = rows.iter().fold(live, rest);
        }
        let row = |(name, (bytes, blocks)): &(&str, _)| {
            format!("{name:>18}: {} bytes in {} blocks\n", number(*bytes), number(*blocks))
        };
        let advice = match self.leak_check {
            LeakCheck::Summary => "Rerun with --leak-check=full to see details of leaked memory\n",
            _ if self.lists_reachable() || rows[LeakKind::Reachable as usize].1.1 == 0 => "",
            _ => {
                "Reachable blocks (those to which a pointer was found) are not shown.\n\
                  To see them, rerun with: --leak-check=full --show-leak-kinds=all\n"
            }
        };
        format!("LEAK SUMMARY:\n{}{advice}\n", rows.iter().map(row).collect::<String>())
    }

    /// Whether reachable blocks are wanted site by site.
    pub fn lists_reachable(&self) -> bool {
        let is_wanted = [self.shown_leaks, self.failing_leaks].iter().any(|kinds| kinds.contains(LeakKind::Reachable));
        is_wanted && self.leak_check == LeakCheck::Full
    }

    pub fn error_summary(&self, findings: &[&Finding], suppressed: &[Suppressed]) -> String {
        let (errors, contexts) = self.tally(findings);
        let hidden = |rule: &Suppressed| if rule.bytes > 0 { rule.findings } else { rule.count };
        let (times, places) = (sum(suppressed.iter().map(hidden)), sum(suppressed.iter().map(|rule| rule.findings)));
        let summary =
            format!("ERROR SUMMARY: {errors} errors from {contexts} contexts (suppressed: {times} from {places})\n");
        if !self.lists_errors {
            let advice = "For lists of detected and suppressed errors, rerun with: -s\n";
            return if self.quiet { String::new() } else { format!("{advice}{summary}") };
        }
        let listed =
            findings.iter().filter_map(|finding| Entry::of_error(finding)).zip(1..).map(|(entry, position)| {
                format!("\n{} errors in context {position} of {contexts}:\n{}", entry.finding.count, self.entry(&entry))
            });
        let used =
            suppressed.iter().map(|rule| format!("used_suppression: {:>6} {}\n", hidden(rule), escape(&rule.name)));
        let list: String = listed.chain(used).collect();
        if list.is_empty() { summary } else { format!("{summary}{list}\n{summary}") }
    }
}
