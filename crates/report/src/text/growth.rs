//! The answer to "why is it growing?".

use std::collections::HashSet;

use super::{Renderer, Style, escape};
use crate::units::{duration, size};
use crate::{Gap, Kind, Memory, Report, describe, growth_words as words};

const MAX_PROCESSES: usize = 4;
const MAX_CAUSES: usize = 10;
const MAX_STACKS: usize = 3;
const MAX_FLAT: usize = 3;
const NOTABLE_PEAK: u64 = 64 << 20;

impl Renderer {
    /// The processes' memory, each cause of growth, and what is large but flat. Empty if the report has none of that,
    /// or is the last word of a run in which nothing grew, was large or was killed.
    pub fn growth(&self, report: &Report, with_stacks: bool) -> String {
        let is_news = |memory: &&Memory| {
            let has_peak = memory.peak.iter().any(|peak| peak.resident >= NOTABLE_PEAK && !peak.holders.is_empty());
            report.snapshot || report.has_gap(Gap::Killed) || memory.bytes_per_second.is_some() || has_peak
        };
        let mut lines = Vec::new();
        let shown = report.memory.iter().filter(|memory| !report.growth.is_empty() || is_news(memory));
        for memory in shown.take(MAX_PROCESSES) {
            lines.push(self.paint(Style::Strong, &words::process(memory)));
            let details = [words::parts(memory)].into_iter().chain(words::remarks(memory, report));
            lines.extend(details.map(|line| format!("   {}", escape(&line))));
        }
        if lines.is_empty() && report.growth.is_empty() {
            return String::new();
        }
        lines.extend((!lines.is_empty()).then(String::new));
        self.causes(&mut lines, report, with_stacks);
        lines.join("\n").trim_end().to_owned() + "\n\n"
    }

    fn causes(&self, lines: &mut Vec<String>, report: &Report, with_stacks: bool) {
        if report.growth.is_empty() {
            return lines.extend((report.snapshot && report.mode.is_some()).then(|| words::nothing_grows(report)));
        }
        let causes = &report.growth[..report.growth.len().min(MAX_CAUSES)];
        let widest = |text: fn(_) -> String| causes.iter().map(|growth| text(growth).len()).max().unwrap_or(0);
        let (rates, amounts) = (widest(words::rate), widest(words::amount));
        for (rank, growth) in (1..).zip(causes) {
            let rate = self.paint(Style::Warning, &format!("{:rates$}", words::rate(growth)));
            let site = self.paint(Style::Strong, &words::site(growth));
            lines.push(format!("{rank}. {rate}   {:amounts$}   {site}", words::amount(growth)));
            lines.push(format!("     {}", escape(&words::evidence(growth))));
            if with_stacks && rank <= MAX_STACKS && !growth.stacks.allocated.is_empty() {
                lines.push(format!("  {}", self.paint(Style::Margin, words::stack_title(growth))));
                let mut named = growth.stacks.allocated.iter();
                let culprit = named.position(|frame| Some(frame) == growth.culprit());
                self.stack(lines, &growth.stacks.allocated, culprit, report.directory.as_deref(), Some(Style::Warning));
                lines.extend(
                    words::sites(growth)
                        .iter()
                        .map(|site| format!("  {} {}", self.paint(Style::Margin, "="), escape(site))),
                );
                lines.push(String::new());
            }
        }
        let more = report.growth.len() - causes.len();
        lines.extend((more > 0).then(|| format!("and {more} slower causes; --json saves them all")));
        lines.extend(lines.last().is_some_and(|last| !last.is_empty()).then(String::new));
        if report.snapshot {
            lines.extend(flat(report).take(MAX_FLAT).map(|line| format!("not growing: {}", escape(&line))));
        }
    }
}

/// What is no part of the growth: stale memory, then the sites that hold a tenth or more of all.
fn flat(report: &Report) -> impl Iterator<Item = String> {
    let stale = report.findings.iter().filter(|finding| finding.kind == Kind::Stale).map(|finding| {
        let idle = finding.idle_seconds.map(|idle| format!(" for {} of CPU time", duration(idle))).unwrap_or_default();
        (finding.bytes, &finding.stacks.allocated, format!(", unused{idle}"))
    });
    let least = report.memory.iter().map(|memory| memory.resident / 10).max().unwrap_or(u64::MAX);
    let large = report.holders.iter().filter(move |holder| holder.bytes >= least);
    let mut named = HashSet::new();
    let all = stale.chain(large.map(|holder| (holder.bytes, &holder.allocated, String::new())));
    all.filter(|(_, stack, _)| !report.growth.iter().any(|growth| growth.includes(stack))).filter_map(move |flat| {
        let calls = describe::calls(flat.1, 2);
        named.insert(calls.clone()).then(|| format!("{} from {calls}{}", size(flat.0), flat.2))
    })
}
