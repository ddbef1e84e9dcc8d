//! What a configuration measured, and the table that shows it.

use crate::monitor;
use crate::processor::Processor;
use crate::settings::{Configuration, Design};

const COLUMNS_PER_TABLE: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Count,
    Percent,
    Mean,
}

#[derive(Clone, Debug)]
pub struct Statistic {
    /// The name in JSON.
    pub key: &'static str,
    pub label: &'static str,
    pub value: f64,
    pub unit: Unit,
}

impl Statistic {
    pub(crate) fn count(key: &'static str, label: &'static str, value: u64) -> Self {
        Self { key, label, value: value as f64, unit: Unit::Count }
    }

    pub(crate) fn mean(key: &'static str, label: &'static str, total: f64, over: f64) -> Self {
        Self { key, label, value: if over > 0.0 { total / over } else { 0.0 }, unit: Unit::Mean }
    }

    pub(crate) fn percent(key: &'static str, label: &'static str, part: f64, whole: f64) -> Self {
        Self { unit: Unit::Percent, ..Self::mean(key, label, 100.0 * part, whole) }
    }

    /// The rows that end both designs' tables. The run is over when the monitor is, at `end`.
    pub(crate) fn timing(processor: &Processor, end: f64) -> [Self; 3] {
        let alone = processor.alone;
        [
            Self::count("instructions", "instructions", processor.instructions),
            Self::count("estimated_cycles_unmonitored", "cycles without a monitor (estimate)", alone as u64),
            Self::percent("estimated_slowdown_percent", "slowdown (estimate)", end - alone, alone),
        ]
    }

    fn shown(&self) -> String {
        match self.unit {
            Unit::Percent => format!("{:.1}%", self.value),
            Unit::Mean => format!("{:.2}", self.value),
            Unit::Count => {
                let digits = format!("{:.0}", self.value);
                let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
                groups.collect::<Vec<_>>().join(",")
            }
        }
    }
}

/// One configuration's results.
#[derive(Clone, Debug)]
pub struct Run {
    pub configuration: Configuration,
    pub statistics: Vec<Statistic>,
}

impl Run {
    /// The design's rows before any event, to be filled from stored results.
    pub fn empty(design: Design) -> Self {
        let configuration = Configuration::of(design);
        Self { statistics: monitor::build(&configuration, 0..0).statistics(), configuration }
    }

    pub fn get(&self, key: &str) -> Option<f64> {
        self.statistics.iter().find(|statistic| statistic.key == key).map(|statistic| statistic.value)
    }
}

/// A table for each design, with a column for each configuration.
pub fn table(runs: &[Run]) -> String {
    let mut text = String::new();
    for design in Design::ALL {
        let own: Vec<_> = runs.iter().filter(|run| run.configuration.design == design).collect();
        for runs in own.chunks(COLUMNS_PER_TABLE) {
            let headings = runs.iter().map(|run| run.configuration.varied.len()).max().unwrap_or(0).max(1);
            let mut labels = vec![design.to_string()];
            labels.resize(headings, String::new());
            labels.extend(runs[0].statistics.iter().map(|statistic| format!("  {}", statistic.label)));
            let width = widest(&labels);
            let mut rows: Vec<_> = labels.iter().map(|label| format!("{label:width$}")).collect();
            for run in runs {
                let mut cells = run.configuration.varied.clone();
                cells.resize(headings, String::new());
                cells.extend(run.statistics.iter().map(Statistic::shown));
                let width = widest(&cells) + 2;
                rows.iter_mut().zip(cells).for_each(|(row, cell)| *row += &format!("{cell:>width$}"));
            }
            text.extend(rows.iter().flat_map(|row| [row.trim_end(), "\n"]));
            text.push('\n');
        }
    }
    text
}

fn widest(cells: &[String]) -> usize {
    cells.iter().map(String::len).max().unwrap_or(0)
}
