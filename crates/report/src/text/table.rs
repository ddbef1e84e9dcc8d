//! Leaks and stale groups as a ranked table.

use std::cmp::Reverse;

use super::{Renderer, Style, escape};
use crate::units::{duration, number, rate, size};
use crate::{Finding, Kind, Report, describe};

const HEADINGS: [&str; 7] = ["#", "BYTES", "BLOCKS", "GROWTH", "IDLE", "EVIDENCE", "ALLOCATED AT"];
/// The columns before it hold numbers.
const FIRST_TEXT_COLUMN: usize = 5;
const MAX_ROWS: usize = 30;

impl Renderer {
    /// A row for each unreachable or stale group, ranked by wasted bytes times time. Empty when there is none.
    pub fn leak_table(&self, report: &Report) -> String {
        let mut groups: Vec<&Finding> = report.findings.iter().filter(|finding| finding.kind.is_waste()).collect();
        if groups.is_empty() {
            return String::new();
        }
        // An unreachable block will never be used again, so it counts as idle as the idlest.
        let longest = groups.iter().filter_map(|group| group.idle_seconds).fold(1.0, f64::max);
        groups.sort_by_key(|group| Reverse((group.bytes as f64 * group.idle_seconds.unwrap_or(longest)) as u64));
        let mut rows = vec![HEADINGS.map(str::to_owned)];
        rows.extend(groups.iter().take(MAX_ROWS).enumerate().map(|(index, group)| row(index + 1, group)));
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let mut out = String::new();
        for (index, row) in rows.iter().enumerate() {
            let cells = row.iter().enumerate().map(|(column, cell)| match width(column) {
                width if column < FIRST_TEXT_COLUMN => format!("{cell:>width$}"),
                _ if column + 1 == HEADINGS.len() => cell.clone(),
                width => format!("{cell:<width$}"),
            });
            let line = cells.collect::<Vec<_>>().join("  ");
            out += &if index == 0 { self.paint(Style::Strong, &line) } else { escape(&line).into_owned() };
            out.push('\n');
        }
        if groups.len() > MAX_ROWS {
            out += &format!("and {} smaller groups; --json saves them all\n", groups.len() - MAX_ROWS);
        }
        out
    }
}

fn row(rank: usize, group: &Finding) -> [String; 7] {
    let about = if group.estimate.is_some() { "~" } else { "" };
    let evidence = match &group.pattern {
        _ if group.kind == Kind::Leak => "unreachable",
        Some(pattern) => pattern.name(),
        None => "unused",
    };
    [
        rank.to_string(),
        format!("{about}{}", size(group.bytes)),
        format!("{about}{}", number(group.count)),
        group.growth_bytes_per_second.map_or("-".to_owned(), rate),
        group.idle_seconds.map_or("-".to_owned(), duration),
        evidence.to_owned(),
        describe::calls(group.stacks.primary(), 2),
    ]
}
