//! The flame graph of leaked and stale bytes, callers on top.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use heapwarden_report::outline::{Line, outline};
use heapwarden_report::units::size;
use heapwarden_report::{Finding, Kind};

use super::text;

const MAX_DEPTH: usize = 48;
/// Narrower frames are left out: they would not fill a pixel.
const MIN_SHARE: f64 = 0.001;

#[derive(Default)]
struct Node {
    leaked: u64,
    stale: u64,
    callees: BTreeMap<String, Node>,
}

pub fn render(findings: &[Finding]) -> String {
    let mut root = Node::default();
    for finding in findings.iter().filter(|finding| matches!(finding.kind, Kind::Leak | Kind::Stale)) {
        let mut node = root.count(finding);
        for line in outline(&finding.stacks.allocated).iter().take(MAX_DEPTH).rev() {
            if let Line::Frame { frame, .. } = line {
                node = node.callees.entry(frame.name()).or_default().count(finding);
            }
        }
    }
    if root.bytes() == 0.0 {
        return String::new();
    }
    let mut boxes = String::new();
    let rows = root.draw("all", 0.0, 0, root.bytes(), &mut boxes);
    format!(
        "<section>\n<h2>Wasted memory by call stack <small><span class=\"leak\">leaked</span> \
         <span class=\"stale\">stale</span></small></h2>\n\
         <div id=\"flame\" role=\"group\" aria-label=\"Flame graph; arrow keys move, Enter zooms\" \
         style=\"--rows:{rows}\">\n{boxes}</div>\n</section>\n"
    )
}

impl Node {
    fn count(&mut self, finding: &Finding) -> &mut Self {
        let total = if finding.kind == Kind::Leak { &mut self.leaked } else { &mut self.stale };
        *total = total.saturating_add(finding.bytes);
        self
    }

    fn bytes(&self) -> f64 {
        self.leaked as f64 + self.stale as f64
    }

    /// `left` is a share of the whole width. Returns the number of rows down to its deepest callee.
    fn draw(&self, name: &str, mut left: f64, row: usize, total: f64, out: &mut String) -> usize {
        let (name, width, leaked) = (text(name), self.bytes() / total, self.leaked as f64 / self.bytes());
        let label = format!("{name}: {} leaked, {} stale", size(self.leaked), size(self.stale));
        *out += &format!(
            "<button style=\"--left:{left:.6};--width:{width:.6};--row:{row};--leaked:{leaked:.3}\" \
             title=\"{label}\" aria-label=\"{label}\">{name}</button>\n"
        );
        let mut callees = Vec::from_iter(self.callees.iter().filter(|(_, node)| node.bytes() / total >= MIN_SHARE));
        callees.sort_by_key(|(_, node)| Reverse(node.bytes() as u64));
        let mut rows = row + 1;
        for (name, node) in callees {
            rows = rows.max(node.draw(name, left, row + 1, total, out));
            left += node.bytes() / total;
        }
        rows
    }
}
