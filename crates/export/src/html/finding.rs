//! One finding's card.

use heapwarden_report::source::Sources;
use heapwarden_report::{Finding, describe};

use super::stack::stack;
use super::{list, pictures, text, tone};

pub fn render(finding: &Finding, rank: usize, open: bool, sources: &Sources, directory: Option<&str>) -> String {
    let stacks = finding.stacks.named().map(|(name, frames)| {
        let context = if std::ptr::eq(frames, finding.stacks.primary()) { 2 } else { 0 };
        format!(
            "<h3>{}</h3>{}\n",
            describe::stack_title(finding, name),
            stack(frames, None, context, sources, directory)
        )
    });
    let path = match list("path", finding.root_path.iter().map(describe::root_step)) {
        steps if steps.is_empty() => steps,
        steps => format!("<h3>kept reachable by</h3>{steps}"),
    };
    let notes = describe::notes(finding).into_iter().chain([format!("fingerprint {}", finding.compute_fingerprint())]);
    format!(
        "<details class=\"finding {tone}\" id=\"finding-{rank}\" data-kind=\"{kind}\" data-hosts=\"{hosts}\"{open}>\
         <summary><span class=\"kind\">{kind}</span> <strong>{headline}</strong> <code>{site}</code></summary>\n\
         <div class=\"body\"><div>{stacks}</div>\n<div>{access}{growth}{path}{notes}</div></div></details>\n",
        tone = tone(&finding.kind),
        kind = text(finding.kind.name()),
        hosts = text(&finding.hosts.join(" ")),
        open = if open { " open" } else { "" },
        headline = text(&describe::headline(finding)),
        site = text(&finding.stacks.culprit().map(describe::site).unwrap_or_default()),
        stacks = stacks.collect::<String>(),
        access = pictures::access(finding).unwrap_or_default(),
        growth = pictures::growth(&finding.history).unwrap_or_default(),
        notes = list("notes", notes),
    )
}
