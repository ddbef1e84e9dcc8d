//! The [`Hook`](crate::Hook)s that the command line's flags stand for.

mod checking;
mod publishing;

pub use checking::{CheckNotes, SpeculatedConversions};
pub use publishing::Publisher;
