//! A debuginfod client. It shares its cache with gdb's and elfutils'.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use heapwarden_export::http::Endpoint;
use tempfile::NamedTempFile;

use crate::Warn;
use crate::debug_files::identify;

const DEFAULT_STALL_TIMEOUT: Duration = Duration::from_secs(90);
const DEFAULT_MAX_BYTES: u64 = 8 << 30;

pub struct Debuginfod {
    servers: Vec<String>,
    warn: Warn,
}

impl Debuginfod {
    pub fn new(servers: &[String], warn: Warn) -> Self {
        let named = servers.iter().filter(|server| !server.is_empty()).map(|server| server.trim_end_matches('/'));
        let with_scheme =
            |server: &str| if server.contains("://") { server.into() } else { format!("http://{server}") };
        Self { servers: named.map(with_scheme).collect(), warn }
    }

    pub fn has_servers(&self) -> bool {
        !self.servers.is_empty()
    }

    /// A server that fails is reported once, and not asked again.
    pub fn fetch(&mut self, build_id: &[u8]) -> Option<PathBuf> {
        let hex = heapwarden_symbols::hex(build_id);
        let path = cache(self.warn)?.join(&hex).join("debuginfo");
        let mut found = is_for(&path, build_id);
        self.servers.retain(|server| {
            if found {
                return true;
            }
            let endpoint = Endpoint {
                url: format!("{server}/buildid/{hex}/debuginfo"),
                timeout: seconds("DEBUGINFOD_MAXTIME"),
                stall_timeout: seconds("DEBUGINFOD_TIMEOUT").or(Some(DEFAULT_STALL_TIMEOUT)),
                ..Endpoint::default()
            };
            let outcome = download(&endpoint, build_id, &path).map(|exists| found = exists);
            outcome.map_err(|error| (self.warn)(&format!("debuginfod at {}: {error}", endpoint.origin()))).is_ok()
        });
        found.then_some(path)
    }
}

/// Whether the server has it.
fn download(endpoint: &Endpoint, build_id: &[u8], path: &Path) -> Result<bool, Box<dyn Error>> {
    let directory = path.parent().expect("the path is in the cache");
    let top = directory.parent().expect("so is its directory");
    let file = fs::create_dir_all(top).and_then(|()| NamedTempFile::new_in(top));
    let mut file =
        file.map_err(|error| format!("cannot write to {}: {error}; set DEBUGINFOD_CACHE_PATH", top.display()))?;
    match endpoint.download(&mut file, limit("DEBUGINFOD_MAXSIZE").unwrap_or(DEFAULT_MAX_BYTES))? {
        200 if is_for(file.path(), build_id) => {
            fs::create_dir_all(directory)?;
            file.persist(path)?;
            Ok(true)
        }
        200 => Err("it sent a file with another build id".into()),
        404 => Ok(false),
        status => Err(format!("it answered with status {status}").into()),
    }
}

fn is_for(path: &Path, build_id: &[u8]) -> bool {
    identify(path).is_some_and(|(found, _)| found == build_id)
}

fn cache(warn: Warn) -> Option<PathBuf> {
    let directory = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let caches = directory("XDG_CACHE_HOME").or_else(|| Some(directory("HOME")?.join(".cache")));
    let cache = directory("DEBUGINFOD_CACHE_PATH").or_else(|| Some(caches?.join("debuginfod_client")));
    cache.or_else(|| {
        warn("debuginfod needs a cache; set HOME or DEBUGINFOD_CACHE_PATH");
        None
    })
}

fn limit(variable: &str) -> Option<u64> {
    env::var(variable).ok()?.parse().ok().filter(|&limit| limit > 0)
}

fn seconds(variable: &str) -> Option<Duration> {
    limit(variable).map(|seconds| Duration::from_secs(seconds.min(u32::MAX.into())))
}
