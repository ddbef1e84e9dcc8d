//! The stored report in other people's formats, and the little HTTP that carries them.

mod background;
mod format;
pub mod html;
pub mod http;
pub mod metrics;
pub mod otlp;
pub mod pprof;
mod protobuf;
pub mod sarif;
pub mod server;
pub mod valgrind;

pub use format::Format;

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn sum(values: impl IntoIterator<Item = u64>) -> u64 {
    values.into_iter().fold(0, u64::saturating_add)
}

/// At most `limit` characters, with an ellipsis if there were more.
fn shorten(text: &str, limit: usize) -> String {
    text.char_indices().nth(limit).map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

/// The file name of the report's program.
fn program_name(report: &heapwarden_report::Report) -> Option<&str> {
    report.command.first()?.rsplit('/').next()
}

/// The size of the watched heaps: at least that of the sites that the report lists.
fn heap_bytes(report: &heapwarden_report::Report) -> u64 {
    let running = report.processes.iter().filter(|process| !report.snapshot || process.exit.is_none());
    let live = sum(running.filter_map(|process| process.live_bytes));
    let held = sum(report.holders.iter().map(|holder| holder.bytes));
    live.max(held)
}
