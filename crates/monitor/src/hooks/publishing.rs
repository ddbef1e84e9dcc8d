//! Suppressions, baselines, metrics and OTLP logs while a program runs.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use heapwarden_export::otlp::Exporter;
use heapwarden_export::server::Server;
use heapwarden_report::{Finding, Report};
use heapwarden_suppress::{Filter, save_generated};

use crate::console::tell;
use crate::{Error, Hook, Result};

/// The least time between scans. The monitor stretches it for a heap that takes long to scan.
const SNAPSHOT_INTERVAL: Duration = Duration::from_secs(2);

/// Filters the findings, and sends out those that remain.
pub struct Publisher {
    filter: Filter,
    /// Where to write suppressions for the findings that remain.
    generated: Option<PathBuf>,
    address: Option<SocketAddr>,
    server: Option<Server>,
    exporter: Option<Exporter>,
    /// What went wrong in the background, where only the report can say so.
    trouble: Option<String>,
}

impl Publisher {
    pub fn new(
        filter: Filter,
        generated: Option<PathBuf>,
        metrics: Option<SocketAddr>,
        exporter: Option<Exporter>,
    ) -> Self {
        Self { filter, generated, address: metrics, server: None, exporter, trouble: None }
    }

    /// Takes the port for metrics now. Otherwise that waits until the monitor has gone to the background.
    pub fn serve(&mut self) -> Result<()> {
        let Some(address) = self.address else { return Ok(()) };
        let server = self.server.take().map_or_else(|| Server::start(address), Server::restart);
        let server = server
            .map_err(|error| Error::new(format!("cannot serve metrics on {address}: {error}; give another address")))?;
        if address.port() == 0 {
            tell("note", &format!("metrics are at http://{}/metrics", server.address()));
        }
        self.server = Some(server);
        Ok(())
    }
}

impl Hook for Publisher {
    fn keep(&mut self, finding: &Finding) -> bool {
        let keep = self.filter.surely_keeps(finding);
        if let Some(exporter) = self.exporter.as_mut().filter(|_| keep) {
            exporter.finding(finding);
        }
        keep
    }

    fn finish(&mut self, report: &mut Report) {
        self.filter.apply(report);
        report.notes.extend(self.trouble.clone());
        self.exporter.iter_mut().for_each(|exporter| exporter.findings(report));
    }

    /// A snapshot pauses and forks the program, so it takes a flag: the `OTEL_` variables may be the program's own.
    fn wants_snapshots(&self) -> Option<Duration> {
        self.address.map(|_| SNAPSHOT_INTERVAL)
    }

    fn snapshot(&mut self, report: &Report) {
        self.server.iter().for_each(|server| server.publish(report.clone()));
        self.exporter.iter_mut().for_each(|exporter| exporter.report(report));
    }

    fn conclude(&mut self, report: &Report) {
        if let Some(Err(error)) = self.generated.as_ref().map(|path| save_generated(&report.findings, path)) {
            tell("warning", &error);
        }
        if let Some(exporter) = &mut self.exporter {
            exporter.report(report);
            exporter.flush().unwrap_or_else(|loss| tell("warning", &loss));
        }
    }

    fn detached(&mut self) {
        self.trouble = self.serve().err().map(|error| error.to_string());
    }
}
