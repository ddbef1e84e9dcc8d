//! What follows the findings.

use super::{Renderer, Style, escape};
use crate::units::{counted, size};
use crate::{Report, describe};

const MAX_LISTED: usize = 20;
const MAX_HOLDERS: usize = 5;

impl Renderer {
    /// Notes, what was suppressed and what was missed; then a last line with the tally, the scope and the next command.
    pub fn summary(&self, report: &Report) -> String {
        let mut out = String::new();
        // Without a leak scan, as after an OOM kill, the largest sites are the best lead there is.
        if report.coverage().unscanned > 0 && report.growth.is_empty() {
            out += &self.holders(report);
        }
        // Absence from a run with gaps proves nothing.
        let (style, gone) = if report.has_gaps() { (Style::Warning, "not seen") } else { (Style::Good, "fixed") };
        out += &self.list(style, gone, &report.fixed.iter().map(describe::one_line).collect::<Vec<_>>());
        let suppressed = report.suppressed.iter().map(describe::suppressed);
        out += &self.list(Style::Strong, "note", &report.remarks());
        out += &self.list(Style::Strong, "note", &suppressed.collect::<Vec<_>>());
        out += &self.warnings(report);
        let style = match (
            report.findings.is_empty(),
            report.fully_watched() && !report.has_gaps() && report.growth.is_empty(),
        ) {
            (true, true) => Style::Good,
            (true, false) => Style::Warning,
            (false, _) => Style::Error,
        };
        let next = report.next_command().map(|command| format!("; next: {command}")).unwrap_or_default();
        let tally = self.paint(style, &report.tally());
        out + &format!("heapwarden: {tally}; {}{}\n", escape(&report.scope()), escape(&next))
    }

    /// Only what was not watched, not scanned, lost or weakened.
    pub fn warnings(&self, report: &Report) -> String {
        self.list(Style::Warning, "warning", &report.gaps())
    }

    fn list(&self, style: Style, label: &str, items: &[String]) -> String {
        let more = (items.len() > MAX_LISTED).then(|| format!("and {} more in the JSON", items.len() - MAX_LISTED));
        let shown = items.iter().take(MAX_LISTED).chain(&more);
        shown.map(|item| format!("heapwarden: {}: {}\n", self.paint(style, label), escape(item))).collect()
    }

    fn holders(&self, report: &Report) -> String {
        if report.holders.is_empty() {
            return String::new();
        }
        let mut out = self.paint(Style::Strong, "The sites that held the most memory:") + "\n";
        for holder in report.holders.iter().take(MAX_HOLDERS) {
            let site = describe::calls(&holder.allocated, 3);
            let blocks =
                if holder.count > 0 { format!(" in {}", counted(holder.count, "block")) } else { String::new() };
            out += &format!("{:>12}{blocks}  {}\n", size(holder.bytes), escape(&site));
        }
        out + "\n"
    }
}
