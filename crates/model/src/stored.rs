//! The model's statistics in a report: as JSON, and from there as a table.

use std::time::Duration;

use heapwarden_report::Report;
use heapwarden_report::text::escape;
use serde_json::{Map, Value, json};

use crate::{Design, Run, Statistic, Unit, table};

pub struct Modelled {
    pub pid: u32,
    pub program: String,
    pub runs: Vec<Run>,
    pub accesses: u64,
    pub skipped_accesses: u64,
    pub reached_limit: bool,
    pub busy: Duration,
}

pub fn to_json(modelled: u64, busiest: &[Modelled]) -> Value {
    json!({"modelled_processes": modelled, "processes": busiest.iter().map(process_json).collect::<Vec<_>>()})
}

fn process_json(process: &Modelled) -> Value {
    json!({
        "pid": process.pid,
        "program": process.program,
        "accesses": process.accesses,
        "skipped_accesses": process.skipped_accesses,
        "reached_limit": process.reached_limit,
        "seconds": process.busy.as_secs_f64(),
        "runs": process.runs.iter().map(run_json).collect::<Vec<_>>(),
    })
}

fn run_json(Run { configuration, statistics }: &Run) -> Value {
    let settings: Map<_, _> =
        configuration.values().into_iter().map(|(key, value)| (key.into(), value.into())).collect();
    let number = |it: &Statistic| if it.unit == Unit::Count { json!(it.value as u64) } else { json!(it.value) };
    let statistics: Map<_, _> = statistics.iter().map(|it| (it.key.into(), number(it))).collect();
    json!({"design": configuration.design.id(), "varied": configuration.varied, "settings": settings, "statistics": statistics})
}

/// The table for the process with the most accesses, if the report has statistics.
pub fn describe(report: &Report) -> Option<String> {
    let model = report.model.as_ref()?;
    let process = model["processes"].get(0)?;
    let runs = process["runs"].as_array()?.iter().map(run_from_json).collect::<Option<Vec<_>>>()?;
    let others = model["modelled_processes"].as_u64().filter(|&count| count > 1);
    let among = others.map_or(String::new(), |count| format!(", the busiest of {count}"));
    let (program, pid) = (escape(process["program"].as_str()?), process["pid"].as_u64()?);
    Some(format!("heapwarden: model of {program} (process {pid}{among})\n\n{}", table(&runs)))
}

fn run_from_json(json: &Value) -> Option<Run> {
    let mut run = Run::empty(json["design"].as_str()?.parse::<Design>().ok()?);
    let varied = json["varied"].as_array()?.iter().filter_map(Value::as_str);
    run.configuration.varied = varied.map(|text| escape(text).to_string()).collect();
    for statistic in &mut run.statistics {
        statistic.value = json["statistics"][statistic.key].as_f64().unwrap_or(f64::NAN);
    }
    Some(run)
}
