//! The flags for where reports come from, what is left out of them, and where they go.

pub mod filter;
pub mod inputs;
pub mod output;
pub mod session;

use std::io::{self, Write};
use std::path::Path;

use heapwarden_monitor::{Error, Result};

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
pub fn print(bytes: &[u8]) -> Result<()> {
    match io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::new(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

fn warn(text: &str) {
    heapwarden_monitor::tell("warning", text);
}

fn cannot_write(path: &Path, error: &io::Error) -> Error {
    Error::new(format!("cannot write {}: {error}; give another path", path.display()))
}

/// Refuses to replace a file that the same command reads.
fn refuse_overwrite<'a>(output: &Path, mut inputs: impl Iterator<Item = &'a Path>, flag: &str) -> Result<()> {
    let target = output.canonicalize().ok().filter(|target| target.is_file());
    if target.is_some() && inputs.any(|input| input.canonicalize().ok() == target) {
        return Err(Error::new(format!(
            "{flag} would replace {}, which is also read; give another file",
            output.display()
        )));
    }
    Ok(())
}
