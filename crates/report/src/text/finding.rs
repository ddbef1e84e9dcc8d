//! One finding, in the shape of a compiler error.

use super::{Renderer, Style, escape};
use crate::outline::{Line, outline_around};
use crate::{Finding, Frame, describe};

/// Longer names push their own location to the right, not everybody's.
const NAME_COLUMN: usize = 40;

impl Renderer {
    /// The finding, and an empty line after it.
    pub fn finding(&self, finding: &Finding) -> String {
        self.finding_from(finding, None)
    }

    pub(super) fn finding_from(&self, finding: &Finding, directory: Option<&str>) -> String {
        let (level, style) =
            if finding.kind.is_warning() { ("warning", Style::Warning) } else { ("error", Style::Error) };
        let mut lines = vec![format!(
            "{}: {}",
            self.paint(style, &format!("{level}[{}]", finding.kind.name())),
            self.paint(Style::Strong, &describe::headline(finding))
        )];
        for (name, frames) in finding.stacks.named() {
            lines.push(format!("  {}", self.paint(Style::Margin, describe::stack_title(finding, name))));
            let is_primary = std::ptr::eq(frames, finding.stacks.primary());
            self.stack(&mut lines, frames, None, directory, is_primary.then_some(style));
        }
        if !finding.root_path.is_empty() {
            lines.push(format!("  {}", self.paint(Style::Margin, "kept reachable by")));
        }
        for (index, step) in finding.root_path.iter().enumerate() {
            lines.push(format!("    {}{}", if index > 0 { "-> " } else { "" }, escape(&describe::root_step(step))));
        }
        for note in describe::notes(finding) {
            lines.push(format!("  {} {}", self.paint(Style::Margin, "="), escape(&note)));
        }
        lines.join("\n") + "\n\n"
    }

    /// The frames, with the source under `culprit` or else the user's first. `emphasis` adds context lines and an underline.
    pub(super) fn stack(
        &self,
        lines: &mut Vec<String>,
        frames: &[Frame],
        culprit: Option<usize>,
        directory: Option<&str>,
        emphasis: Option<Style>,
    ) {
        let outline = outline_around(frames, culprit);
        let width = |frame: &Frame| escape(&frame.name()).chars().count();
        let widths = outline.iter().filter_map(|line| match line {
            Line::Frame { frame, .. } => Some(width(frame)),
            Line::Folded(_) => None,
        });
        let column = widths.filter(|&width| width <= NAME_COLUMN).max().unwrap_or(0);
        for line in outline {
            let (frame, is_first_of_user) = match line {
                Line::Frame { frame, is_first_of_user } => (frame, is_first_of_user),
                Line::Folded(count) => {
                    lines.push(format!("    {}", self.paint(Style::Faint, &describe::folded(count))));
                    continue;
                }
            };
            let name = match frame.name() {
                name if is_first_of_user => self.paint(Style::Strong, &name),
                name if frame.is_runtime() => self.paint(Style::Faint, &name),
                name => escape(&name).into_owned(),
            };
            let location = describe::location(frame, self.directory.as_deref()).unwrap_or_default();
            let inlined = if frame.inlined { " (inlined)" } else { "" };
            let padding = " ".repeat(column.saturating_sub(width(frame)));
            lines.push(format!("    {name}{padding}  {}{inlined}", escape(&location)).trim_end().to_owned());
            if is_first_of_user {
                self.snippet(lines, frame, directory, emphasis);
            }
        }
    }

    fn snippet(&self, lines: &mut Vec<String>, frame: &Frame, directory: Option<&str>, emphasis: Option<Style>) {
        let source = self.sources.around(frame, directory, usize::from(emphasis.is_some()));
        for (number, text) in &source {
            let margin = self.paint(Style::Margin, &format!("{number:>9} |"));
            lines.push(format!("{margin} {}", escape(text)).trim_end().to_owned());
            if let Some(style) = emphasis.filter(|_| frame.line == Some(*number as u32)) {
                let code = text.trim_start().split(" //").next().unwrap_or_default().trim_end();
                let indent = " ".repeat(text.len() - text.trim_start().len());
                let underline = self.paint(style, &"^".repeat(escape(code).chars().count().max(1)));
                lines.push(format!("{} {indent}{underline}", self.paint(Style::Margin, "          |")));
            }
        }
    }
}
