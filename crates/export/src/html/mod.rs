//! One self-contained page. It is complete without its script, which adds search, filters and zoom.
//!
//! Every string from the report goes through `text`; nothing from the report reaches the script or the style.

mod finding;
mod flame;
mod growth;
mod pictures;
mod plot;
mod stack;

use std::collections::BTreeMap;

use heapwarden_report::source::Sources;
use heapwarden_report::units::{counted, number, shell_word, size};
use heapwarden_report::{Finding, Kind, Report, describe};

use crate::{VERSION, program_name, sum};

/// Beyond this a browser crawls, and nobody reads.
const MAX_FINDINGS: usize = 5000;
const OPEN_FINDINGS: usize = 5;
const MAX_HOLDERS: usize = 20;

pub fn render(report: &Report) -> String {
    let title = text(program_name(report).unwrap_or("report"));
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'">
<meta name="generator" content="heapwarden {VERSION}">
<title>heapwarden: {title}</title>
<style>{style}</style>
</head>
<body>
{header}<main>
{growth}{flame}{findings}{model}{holders}{remarks}</main>
<script>{script}</script>
</body>
</html>
"#,
        style = include_str!("page.css"),
        script = include_str!("page.js"),
        header = header(report),
        growth = growth::render(report),
        model = model(report),
        flame = flame::render(&report.findings),
        findings = findings(report),
        holders = holders(report),
        remarks = remarks(report),
    )
}

/// Text that stays text, in an element or in a quoted attribute.
fn text(raw: &str) -> String {
    let visible = heapwarden_report::text::escape(raw);
    visible
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

fn list(class: &str, items: impl IntoIterator<Item = String>) -> String {
    let items: String = items.into_iter().map(|item| format!("<li>{}</li>", text(&item))).collect();
    if items.is_empty() { items } else { format!("<ul class=\"{class}\">{items}</ul>\n") }
}

/// The class that gives a kind its colour.
fn tone(kind: &Kind) -> &'static str {
    match kind {
        Kind::Leak | Kind::PossiblyLost => "leak",
        Kind::Stale | Kind::Reachable => "stale",
        _ => "error",
    }
}

fn header(report: &Report) -> String {
    let words = report.mode.iter().cloned().chain(report.command.iter().map(|word| shell_word(word)));
    let host = report.host.as_ref().map(|host| format!(" on {host}")).unwrap_or_default();
    let of = |wanted: &'static str| report.findings.iter().filter(move |finding| tone(&finding.kind) == wanted);
    let coverage = report.coverage();
    // Where nobody looked, zero would be a claim.
    let figure = |wanted, looked: u64| match of(wanted).count() {
        0 if looked == 0 => "unknown".to_owned(),
        count if wanted == "error" => number(count as u64),
        _ => size(sum(of(wanted).map(|finding| finding.bytes))),
    };
    let processes = format!("{} of {}", number(coverage.watched), number(sum([coverage.watched, coverage.unwatched])));
    let figures = [
        ("error", "errors", figure("error", coverage.watched)),
        ("leak", "leaked", figure("leak", coverage.scanned)),
        ("stale", "stale", figure("stale", u64::from(report.aging.is_some() && report.looked_for_stale()))),
        ("", "processes watched", processes),
    ]
    .map(|(tone, name, value)| format!("<div class=\"{tone}\"><dt>{name}</dt><dd>{value}</dd></div>"));
    let next = report.next_command().map(|command| format!(" Next: <code>{}</code>", text(&command)));
    format!(
        "<header>\n<div class=\"bar\"><h1>heapwarden</h1><code>{}{}</code>\
         <button id=\"theme\" hidden>Light / dark</button></div>\n\
         <dl class=\"figures\">{}</dl>\n<p>{}; {}.{}</p>\n{}</header>\n",
        text(&words.collect::<Vec<_>>().join(" ")),
        text(&host),
        figures.concat(),
        text(&report.tally()),
        text(&report.scope()),
        next.unwrap_or_default(),
        list("gaps", report.gaps()),
    )
}

fn findings(report: &Report) -> String {
    if report.findings.is_empty() {
        return String::new();
    }
    let shown = &report.findings[..report.findings.len().min(MAX_FINDINGS)];
    let mut kinds = BTreeMap::new();
    shown.iter().for_each(|finding| *kinds.entry(&finding.kind).or_insert(0) += 1);
    let filters = kinds.iter().map(|(kind, count)| {
        let (tone, name) = (tone(kind), text(kind.name()));
        format!("<button class=\"{tone}\" data-kind=\"{name}\" aria-pressed=\"false\">{name} {count}</button>")
    });
    let sources = Sources::default();
    let card = |(index, finding): (usize, &Finding)| {
        finding::render(finding, index + 1, index < OPEN_FINDINGS, &sources, report.directory.as_deref())
    };
    let rest = (report.findings.len() - shown.len()) as u64;
    let rest = (rest > 0).then(|| format!("{} of lower rank: see --format json", counted(rest, "more finding")));
    format!(
        "<section>\n<h2>Findings</h2>\n<div id=\"tools\" role=\"search\" hidden>\
         <input id=\"search\" type=\"search\" aria-label=\"Search the findings\" \
         placeholder=\"Search functions, files, hosts\">{}<output id=\"shown\"></output>\
         <span class=\"keys\"><kbd>/</kbd> search <kbd>j</kbd> <kbd>k</kbd> move <kbd>Enter</kbd> open</span></div>\n\
         {}{}</section>\n",
        filters.collect::<String>(),
        shown.iter().enumerate().map(card).collect::<String>(),
        list("gaps", rest),
    )
}

fn model(report: &Report) -> String {
    let Some(table) = heapwarden_model::stored::describe(report) else { return String::new() };
    let lines: Vec<String> = table.trim_start_matches("heapwarden: ").trim_end().lines().map(text).collect();
    format!("<section id=\"model\">\n<h2>Hardware model</h2>\n<pre>{}</pre>\n</section>\n", lines.join("\n"))
}

fn holders(report: &Report) -> String {
    let row = |holder: &heapwarden_report::Holder| {
        let (bytes, blocks) =
            (size(holder.bytes), if holder.count > 0 { number(holder.count) } else { "-".to_owned() });
        format!("<tr><td>{bytes}</td><td>{blocks}</td><td>{}</td></tr>\n", text(&describe::calls(&holder.allocated, 3)))
    };
    match report.holders.iter().take(MAX_HOLDERS).map(row).collect::<String>() {
        rows if rows.is_empty() => rows,
        rows => format!(
            "<section>\n<h2>Sites that held the most memory</h2>\n<table>\
             <tr><th>Size</th><th>Blocks</th><th>Allocated at</th></tr>\n{rows}</table>\n</section>\n"
        ),
    }
}

fn remarks(report: &Report) -> String {
    let fixed = report.fixed.iter().map(|finding| format!("no longer seen: {}", describe::one_line(finding)));
    let suppressed = report.suppressed.iter().map(describe::suppressed);
    match list("notes", report.remarks().into_iter().chain(suppressed).chain(fixed)) {
        notes if notes.is_empty() => notes,
        notes => format!("<section>\n<h2>Notes</h2>\n{notes}</section>\n"),
    }
}
