//! What a configuration measured.

use crate::processor::Processor;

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

    pub(crate) fn shown(&self) -> String {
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
