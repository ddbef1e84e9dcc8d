//! A stack, with the source under the frame to look at first.

use heapwarden_report::outline::{Line, outline_around};
use heapwarden_report::source::Sources;
use heapwarden_report::{Frame, describe};

use super::text;

pub fn stack(
    frames: &[Frame],
    culprit: Option<usize>,
    context: usize,
    sources: &Sources,
    directory: Option<&str>,
) -> String {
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
    format!("<ol class=\"stack\">{}</ol>", outline_around(frames, culprit).into_iter().map(item).collect::<String>())
}

fn snippet(frame: &Frame, lines: &[(usize, String)]) -> String {
    let line = |(number, code): &(usize, String)| {
        let tag = if frame.line == Some(*number as u32) { "mark" } else { "span" };
        format!("<{tag}><i>{number}</i>{}</{tag}>", text(code))
    };
    if lines.is_empty() { String::new() } else { format!("<pre>{}</pre>", lines.iter().map(line).collect::<String>()) }
}
