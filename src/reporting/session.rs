//! The flags for suppressions, baselines, metrics and OTLP logs while a program runs.

use std::net::SocketAddr;

use clap::Args;
use heapwarden_export::otlp::{Config, Exporter};
use heapwarden_export::server::parse_address;
use heapwarden_monitor::hooks::Publisher;
use heapwarden_monitor::{Result, Settings};
use heapwarden_stored::Loader;

use super::filter::FilterFlags;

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
        let filter = self.filter.load(&mut Loader::plain())?;
        let generated = self.filter.generated(program.unwrap_or("service"))?;
        let mut publisher =
            Publisher::new(filter, generated, self.metrics, otlp.map(|config| Exporter::new(config, program)));
        if program.is_some() {
            publisher.serve()?;
        }
        settings.hooks.push(Box::new(publisher));
        Ok(())
    }
}
