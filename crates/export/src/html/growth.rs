//! Resident memory, and a card for each cause of growth.

use heapwarden_report::source::Sources;
use heapwarden_report::units::{duration, size};
use heapwarden_report::{Growth, Memory, Report, describe, growth_words as words};

use super::stack::stack;
use super::{list, plot, text};

const MAX_PROCESSES: usize = 4;
const MAX_CAUSES: usize = 100;
const OPEN_CAUSES: usize = 2;

pub fn render(report: &Report) -> String {
    let sources = Sources::default();
    let processes = report.memory.iter().take(MAX_PROCESSES).map(|memory| process(memory, report));
    let card = |(index, growth)| cause(growth, index < OPEN_CAUSES, &sources, report.directory.as_deref());
    let causes = match report.growth.iter().take(MAX_CAUSES).enumerate().map(card).collect::<String>() {
        cards if cards.is_empty() => cards,
        cards => format!("<section id=\"growth\">\n<h2>What is growing</h2>\n{cards}</section>\n"),
    };
    processes.chain([causes]).collect()
}

fn process(memory: &Memory, report: &Report) -> String {
    let peak = memory.peak.iter().flat_map(|peak| peak.holders.iter().map(move |holder| (peak, holder)));
    let peak = peak.take(3).map(|(peak, holder)| {
        let (time, held) = (duration(peak.seconds), size(holder.bytes));
        format!("at the peak, after {time}: {held} from {}", describe::calls(&holder.allocated, 3))
    });
    format!(
        "<section class=\"memory\">\n<h2>{}</h2>\n{}{}</section>\n",
        text(&words::process(memory)),
        memory.timeline.as_ref().and_then(plot::render).unwrap_or_default(),
        list("notes", [words::parts(memory)].into_iter().chain(words::remarks(memory, report)).chain(peak)),
    )
}

fn cause(growth: &Growth, open: bool, sources: &Sources, directory: Option<&str>) -> String {
    let frames = &growth.stacks.allocated;
    let culprit = frames.iter().position(|frame| Some(frame) == growth.culprit());
    let path = match list("path", growth.root_path.iter().map(describe::root_step)) {
        steps if steps.is_empty() => steps,
        steps => format!("<h3>kept reachable by</h3>{steps}"),
    };
    let fingerprint = format!("fingerprint {}", growth.compute_fingerprint());
    format!(
        "<details class=\"cause leak\"{open}><summary><span class=\"kind\">{rate}</span> <strong>{amount}</strong> \
         <code>{site}</code></summary>\n<div class=\"body\"><div><h3>{title}</h3>{stack}</div>\n\
         <div>{path}{notes}</div></div></details>\n",
        open = if open { " open" } else { "" },
        rate = text(&words::rate(growth)),
        amount = text(&words::amount(growth)),
        site = text(&words::site(growth)),
        title = words::stack_title(growth),
        stack = stack(frames, culprit, 2, sources, directory),
        notes = list("notes", [words::evidence(growth)].into_iter().chain(words::sites(growth)).chain([fingerprint])),
    )
}
