//! Suppressions, baselines, metrics and OTLP logs while a program runs.

use std::net::SocketAddr;
use std::time::Duration;

use clap::Args;
use heapwarden_export::otlp::{Config, Exporter};
use heapwarden_export::server::{Server, parse_address};
use heapwarden_monitor::{Error, Hook, Result, Settings};
use heapwarden_report::{Finding, Report};

use super::filter::{Filter, FilterFlags};
use super::inputs::Loader;
use super::tell;

/// The least time between scans. The monitor stretches it for a heap that takes long to scan.
const SNAPSHOT_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct SessionFlags {
    #[command(flatten)]
    pub filter: FilterFlags,
    /// Serve /metrics and /debug/pprof/heap on PORT (loopback only) or HOST:PORT
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    metrics: Option<SocketAddr>,
}

impl SessionFlags {
    /// Adds our part to the session, if it has any. Without `program`, as under `env`, the session has not begun, and
    /// no port is taken until its monitor has gone to the background.
    pub fn join(&self, settings: &mut Settings, program: Option<&str>) -> Result<()> {
        // The variables may be meant for the program alone, so they never stop it from running.
        let otlp = Config::from_variables(|name| std::env::var(name).ok()).unwrap_or_else(|cause| {
            settings.notes.push(format!("findings are not sent as OTLP logs: {cause}"));
            None
        });
        if !self.filter.is_used() && self.metrics.is_none() && otlp.is_none() {
            return Ok(());
        }
        let mut session = Session {
            filter: self.filter.load(&mut Loader::default(), program.unwrap_or("service"))?,
            address: self.metrics,
            server: None,
            exporter: otlp.map(|config| Exporter::new(config, program)),
            trouble: None,
        };
        if program.is_some() {
            session.serve()?;
        }
        settings.hooks.push(Box::new(session));
        Ok(())
    }
}

struct Session {
    filter: Filter,
    address: Option<SocketAddr>,
    server: Option<Server>,
    exporter: Option<Exporter>,
    /// What went wrong in the background, where only the report can say so.
    trouble: Option<String>,
}

impl Session {
    fn serve(&mut self) -> Result<()> {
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

impl Hook for Session {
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
        if let Err(error) = self.filter.write_suppressions(report) {
            tell("warning", &error.to_string());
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
