//! The [`Hook`](crate::Hook)s that the command line's flags stand for.

mod checking;
mod log_sink;
mod publishing;
mod valgrind_log;

pub use checking::{CheckNotes, SpeculatedConversions};
pub use log_sink::{Destination, Sink};
pub use publishing::Publisher;
pub use valgrind_log::{LogSettings, ValgrindLog};
