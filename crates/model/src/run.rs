//! Each configuration's results, and the table that shows them.

use crate::designs;
use crate::settings::{Configuration, Design};
use crate::statistics::Statistic;

const COLUMNS_PER_TABLE: usize = 6;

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
        Self { statistics: designs::build(&configuration, 0..0).statistics(), configuration }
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
