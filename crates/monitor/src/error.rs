//! Failures of heapwarden itself.

use std::fmt::{self, Display};

pub type Result<T> = std::result::Result<T, Error>;

/// Names the cause and the fix. The exit codes are those of `env` and `timeout`.
#[derive(Debug)]
pub struct Error {
    message: String,
    pub exit_code: u8,
}

impl Error {
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), exit_code: 125 }
    }

    pub fn wrong_flag(message: impl Display) -> Self {
        Self { exit_code: 2, ..Self::new(message) }
    }

    pub(crate) fn cannot_execute(message: impl Display) -> Self {
        Self { exit_code: 126, ..Self::new(message) }
    }

    pub(crate) fn not_found(message: impl Display) -> Self {
        Self { exit_code: 127, ..Self::new(message) }
    }
}

impl Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
