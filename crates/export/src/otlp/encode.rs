//! Findings as log records. Field numbers are those of OpenTelemetry's `logs.proto` and `common.proto`.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use heapwarden_report::text::escape;
use heapwarden_report::{Finding, Frame, Growth, describe, growth_words};

use crate::protobuf::{Message, int64};
use crate::{VERSION, shorten};

const MAX_TEXT_CHARS: usize = 8192;
const WARN: (u64, &str) = (13, "WARN");
const ERROR: (u64, &str) = (17, "ERROR");

/// An `ExportLogsServiceRequest`.
pub fn request(resource: &BTreeMap<String, String>, records: &[Message]) -> Message {
    let attributes: Vec<Message> = resource.iter().map(|(key, value)| text(key, value)).collect();
    let scope = Message::default().text(1, "heapwarden").text(2, VERSION);
    let logs = Message::default()
        .child(1, &Message::default().children(1, &attributes))
        .child(2, &Message::default().child(1, &scope).children(2, records));
    Message::default().child(1, &logs)
}

pub fn finding(finding: &Finding) -> Message {
    let mut attributes = vec![
        text("heapwarden.kind", finding.kind.name()),
        text("heapwarden.fingerprint", &finding.compute_fingerprint()),
        number("heapwarden.count", finding.count),
        number("heapwarden.bytes", finding.bytes),
    ];
    attributes.extend(finding.pid.map(|pid| number("process.pid", pid.into())));
    attributes.extend(finding.pattern.as_ref().map(|pattern| text("heapwarden.pattern", pattern.name())));
    attributes.extend(finding.stacks.culprit().map(|frame| code(frame, finding.stacks.primary())).unwrap_or_default());
    attributes
        .extend(finding.stacks.named().map(|(name, frames)| text(&format!("heapwarden.stack.{name}"), &stack(frames))));
    let severity = if finding.kind.is_warning() { WARN } else { ERROR };
    let body = format!("{}: {}", finding.kind.name(), describe::headline(finding));
    record("heapwarden.finding", severity, &body, &attributes)
}

pub fn growth(growth: &Growth) -> Message {
    let mut attributes = vec![
        text("heapwarden.what", growth.what.name()),
        text("heapwarden.use", growth.usage.name()),
        text("heapwarden.fingerprint", &growth.compute_fingerprint()),
        number("heapwarden.count", growth.count),
        number("heapwarden.bytes", growth.bytes),
        real("heapwarden.count_per_second", growth.count_per_second),
        real("heapwarden.bytes_per_second", growth.bytes_per_second),
    ];
    attributes.extend(growth.pid.map(|pid| number("process.pid", pid.into())));
    attributes.extend(growth.culprit().map(|frame| code(frame, &growth.stacks.allocated)).unwrap_or_default());
    record("heapwarden.growth", WARN, &format!("growth: {}", growth_words::one_line(growth)), &attributes)
}

fn code(culprit: &Frame, frames: &[Frame]) -> Vec<Message> {
    let mut attributes = vec![text("code.function.name", &escape(&culprit.name()))];
    attributes.extend(culprit.file.as_ref().map(|file| text("code.file.path", &escape(file))));
    attributes.extend(culprit.line.map(|line| number("code.line.number", line.into())));
    attributes.push(text("code.stacktrace", &stack(frames)));
    attributes
}

/// Something that was not watched, so that silence in the logs is not taken for health.
pub fn gap(sentence: &str) -> Message {
    record("heapwarden.gap", WARN, sentence, &[])
}

fn record(event: &str, (severity, severity_name): (u64, &str), body: &str, attributes: &[Message]) -> Message {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
    Message::default()
        .fixed64(1, now)
        .number(2, severity)
        .text(3, severity_name)
        .child(5, &string_value(&escape(body)))
        .children(6, attributes)
        .fixed64(11, now)
        .text(12, event)
}

fn stack(frames: &[Frame]) -> String {
    let line = |frame: &Frame| {
        let location = describe::location(frame, None).map(|place| format!(" at {place}")).unwrap_or_default();
        escape(&(frame.name() + &location)).into_owned()
    };
    frames.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn string_value(value: &str) -> Message {
    Message::default().text(1, &shorten(value, MAX_TEXT_CHARS))
}

fn text(key: &str, value: &str) -> Message {
    Message::default().text(1, key).child(2, &string_value(value))
}

fn number(key: &str, value: u64) -> Message {
    Message::default().text(1, key).child(2, &Message::default().number(3, int64(value)))
}

fn real(key: &str, value: f64) -> Message {
    Message::default().text(1, key).child(2, &Message::default().fixed64(4, value.to_bits()))
}
