//! Feeds the accesses that a program records to the hardware model, as it runs, and brings the results into its report.

mod hook;
mod process;
mod progress;
mod segment;
mod worker;

use heapwarden_model::{Configuration, Window};
use heapwarden_monitor::{Error, Launch, Result, Settings};

/// What to model.
pub struct Job {
    pub configurations: Vec<Configuration>,
    pub window: Window,
}

impl Job {
    /// Starts the model, and sets up a session that is about to begin to feed it.
    pub fn join(self, launch: &mut Launch, settings: &mut Settings) -> Result<()> {
        let (trace, name) = segment::create().map_err(|error| {
            Error::new(format!("cannot make a System V shared memory segment: {error}; see the limits with `ipcs -l`"))
        })?;
        let progress = (!settings.quiet).then(|| progress::Progress::new(self.window));
        let server = worker::Server::new(trace, self);
        let worker = server.start(progress).map_err(|error| Error::new(format!("cannot start a thread: {error}")))?;
        settings.options.stale_after_millis = 0;
        // First, so that suppressions and exports see what it adds.
        settings.hooks.insert(0, Box::new(hook::ModelHook::new(worker, trace, settings.quiet)));
        launch.extra_options.push("tool=record".into());
        launch.extra_environment.push((heapwarden_trace::VARIABLE.into(), name.into()));
        Ok(())
    }
}
