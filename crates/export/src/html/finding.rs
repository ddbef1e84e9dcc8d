//! One finding's card.

use heapwarden_report::outline::{Line, outline};
use heapwarden_report::source::Sources;
use heapwarden_report::{Finding, Frame, describe};

use super::{list, pictures, text, tone};

pub fn render(finding: &Finding, rank: usize, open: bool, sources: &Sources, directory: Option<&str>) -> String {
    let stacks = finding.stacks.named().map(|(name, frames)| {
        let context = if std::ptr::eq(frames, finding.stacks.primary()) { 2 } else { 0 };
        format!("<h3>{}</h3>{}\n", describe::stack_title(finding, name), stack(frames, context, sources, directory))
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

fn stack(frames: &[Frame], context: usize, sources: &Sources, directory: Option<&str>) -> String {
    let item = |line| {
        let (frame, class, snippet) = match line {
            Line::Folded(count) => return format!("<li class=\"runtime\">{}</li>", describe::folded(count)),
            Line::Frame { frame, is_first_of_user: true } => {
                (frame, "user", snippet(frame, &sources.around(frame, directory, context)))
            }
            Line::Frame { frame, .. } => (frame, if frame.is_runtime() { "runtime" } else { "" }, String::new()),
        };
        let location = text(&describe::location(frame, directory).unwrap_or_default());
        let inlined = if frame.inlined { " (inlined)" } else { "" };
        format!("<li class=\"{class}\"><b>{}</b> <span>{location}{inlined}</span>{snippet}</li>", text(&frame.name()))
    };
    format!("<ol class=\"stack\">{}</ol>", outline(frames).into_iter().map(item).collect::<String>())
}

fn snippet(frame: &Frame, lines: &[(usize, String)]) -> String {
    let line = |(number, code): &(usize, String)| {
        let tag = if frame.line == Some(*number as u32) { "mark" } else { "span" };
        format!("<{tag}><i>{number}</i>{}</{tag}>", text(code))
    };
    if lines.is_empty() { String::new() } else { format!("<pre>{}</pre>", lines.iter().map(line).collect::<String>()) }
}
