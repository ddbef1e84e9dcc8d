//! Stored reports: reading any number of them as one, and naming the frames of stripped programs afterwards.
#![forbid(unsafe_code)]

mod debug_files;
mod debuginfod;
mod loader;
mod symbolise;

pub use loader::Loader;

/// The error is for the user: it names the cause and the fix.
pub type Result<T> = std::result::Result<T, String>;

/// Tells the user of trouble that the work goes on past.
pub type Warn = fn(&str);
