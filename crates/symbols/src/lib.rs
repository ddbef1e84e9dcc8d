//! Turns addresses into functions, files and lines, and tells whether an executable can be watched.
//!
//! Files are read on first use and never mapped, so one that is truncated under us cannot raise SIGBUS.
//! Every file is distrusted: damage costs detail, nothing else.
#![forbid(unsafe_code)]

mod debug_file;
mod demangle;
mod dwarf;
mod elf;
mod frames;
mod module;
mod program;
mod table;
mod units;

use std::collections::HashMap;
use std::path::PathBuf;

pub use demangle::demangle;
use module::Module;
pub use program::{Obstacle, inspect, is_go};

/// Modules kept in memory at once; a build that runs thousands of programs must not grow us without bound.
const MAX_OPEN_MODULES: usize = 128;

/// A file as a process loaded it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ModuleId {
    pub path: PathBuf,
    /// Empty when the module has none.
    pub build_id: Vec<u8>,
}

/// One source-level frame. What is unknown is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    pub function: Option<String>,
    /// The name that the linker knows, when it is not the same.
    pub symbol: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub column: Option<u32>,
    /// The compiler inlined this function into the next location.
    pub inlined: bool,
}

/// A global variable, and a position in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Global {
    pub name: String,
    pub offset: u64,
}

/// Looks addresses up. They are the file's own virtual addresses: run-time address minus load bias.
pub struct Symbolizer {
    debug_dirs: Vec<PathBuf>,
    modules: HashMap<ModuleId, Module>,
    /// The first few processes, and the latest.
    relatives: Vec<u32>,
}

impl Symbolizer {
    /// `debug_dirs` are searched for separate debug files before `/usr/lib/debug`.
    pub fn new(mut debug_dirs: Vec<PathBuf>) -> Self {
        debug_dirs.push("/usr/lib/debug".into());
        Self { debug_dirs, modules: HashMap::new(), relatives: Vec::new() }
    }

    /// A process in whose root to look for the files of another that has ended.
    pub fn note_process(&mut self, pid: u32) {
        const FIRST: usize = 8;
        const MOST: usize = 32;
        if self.relatives.len() == MOST {
            self.relatives.remove(FIRST);
        }
        self.relatives.push(pid);
    }

    /// The frames at an instruction, innermost first; empty when nothing is known.
    ///
    /// Pass a return address minus one. `pid` is a process that may still have a deleted module open.
    pub fn locate(&mut self, module: &ModuleId, pid: Option<u32>, address: u64) -> Vec<Location> {
        self.module(module, pid).locate(address)
    }

    /// The global variable that holds `address`.
    pub fn global(&mut self, module: &ModuleId, pid: Option<u32>, address: u64) -> Option<Global> {
        self.module(module, pid).global(address)
    }

    /// Whether the module has a function whose linker symbol is `wanted`.
    pub fn defines(&mut self, module: &ModuleId, pid: Option<u32>, wanted: fn(&str) -> bool) -> bool {
        self.module(module, pid).table().has_function(wanted)
    }

    fn module(&mut self, id: &ModuleId, pid: Option<u32>) -> &mut Module {
        if !self.modules.contains_key(id) {
            if self.modules.len() >= MAX_OPEN_MODULES {
                self.modules.clear();
            }
            let pids = Vec::from_iter(pid.into_iter().chain(self.relatives.iter().copied()));
            self.modules.insert(id.clone(), Module::open(id, &pids, &self.debug_dirs));
        }
        self.modules.get_mut(id).expect("inserted above")
    }
}

pub struct Function {
    /// As the linker knows it.
    pub name: String,
    pub start: u64,
    pub size: u64,
}

/// All functions of a module, by address; none if it is stripped and has no debug file.
pub fn functions(module: &ModuleId, debug_dirs: &[PathBuf]) -> Option<Vec<Function>> {
    let module = Module::open(module, &[], &Symbolizer::new(debug_dirs.to_vec()).debug_dirs);
    Some(
        module
            .table()
            .all_functions()?
            .map(|(name, start, size)| Function { name: name.into(), start, size })
            .collect(),
    )
}

/// Lower-case hexadecimal, the way build ids are written.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The inverse of [`hex`].
pub fn unhex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}
