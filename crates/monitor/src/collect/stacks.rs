//! Gives names to the addresses that a process sends.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use heapwarden_protocol::{self as wire, MAX_FRAMES};
use heapwarden_report::Frame;
use heapwarden_symbols::{Global, ModuleId, Symbolizer};

use crate::launch::LIBRARY_PREFIX;

const MAX_CACHED_FRAMES: usize = 50_000;
const MAX_MODULES: usize = 8192;
const MAX_SCRIPT_FRAMES: usize = 1 << 16;

struct Module {
    id: ModuleId,
    /// The same in every process that loads this file.
    identity: u64,
    bias: u64,
}

/// The modules that one process image has announced, unloaded ones included.
#[derive(Default)]
pub struct Modules {
    by_number: HashMap<u16, Module>,
    scripts: HashMap<u64, Frame>,
    pub pid: Option<u32>,
    /// Goes into every key, to keep this process's findings apart from those of others.
    pub owner: Option<u32>,
}

impl Modules {
    pub fn add(&mut self, number: u16, bias: u64, build_id: &[u8], path: &[u8]) {
        let id = ModuleId { path: OsStr::from_bytes(path).into(), build_id: build_id.into() };
        if self.by_number.len() < MAX_MODULES {
            self.by_number.insert(number, Module { identity: hash(&id), id, bias });
        }
    }

    pub fn add_script(&mut self, id: u32, line: u32, function: &[u8], file: &[u8]) {
        let text = |bytes| Some(String::from_utf8_lossy(bytes).into_owned());
        let named = Frame {
            function: text(function),
            file: text(file),
            line: (line > 0).then_some(line),
            script: true,
            ..Frame::default()
        };
        if self.scripts.len() < MAX_SCRIPT_FRAMES {
            let frame = wire::Frame::new(wire::Frame::SCRIPT, id.into());
            self.scripts.insert(frame.0, named);
        }
    }

    /// Identifies a stack across processes, whatever their load addresses. A script's lines are taken only now and
    /// then, so they do not count.
    pub fn key(&self, stack: &[u64]) -> u64 {
        hash(&stack.iter().filter(|&&frame| !is_script(frame)).map(|&frame| self.place(frame)).collect::<Vec<_>>())
    }

    pub fn path(&self, frame: u64) -> Option<String> {
        Some(self.resolve(frame)?.0.id.path.to_string_lossy().into_owned())
    }

    /// The frame for a bare code address, taking it to be in the nearest announced module below it.
    pub fn frame_at(&self, address: u64) -> u64 {
        let below = self.by_number.iter().filter(|(_, module)| module.bias <= address);
        let nearest = below.max_by_key(|&(&number, module)| (module.bias, number));
        wire::Frame::new(nearest.map_or(0, |(&number, _)| number), address).0
    }

    fn place(&self, frame: u64) -> (u64, u64) {
        self.resolve(frame).map_or((0, wire::Frame(frame).address()), |(module, offset)| (module.identity, offset))
    }

    fn resolve(&self, frame: u64) -> Option<(&Module, u64)> {
        let frame = wire::Frame(frame);
        let module = self.by_number.get(&frame.module())?;
        Some((module, frame.address().wrapping_sub(module.bias)))
    }
}

pub fn is_script(frame: u64) -> bool {
    wire::Frame(frame).module() == wire::Frame::SCRIPT
}

pub fn hash(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A symbolizer that remembers its answers.
pub struct Names {
    symbolizer: Symbolizer,
    cache: HashMap<(u64, u64), Vec<Frame>>,
}

impl Names {
    pub fn new(debug_dirs: Vec<PathBuf>) -> Self {
        Self { symbolizer: Symbolizer::new(debug_dirs), cache: HashMap::new() }
    }

    pub fn note_process(&mut self, pid: u32) {
        self.symbolizer.note_process(pid);
    }

    /// The stack down to `main`, without our own frames.
    pub fn stack(&mut self, modules: &Modules, stack: &[u64]) -> Vec<Frame> {
        if self.cache.len() > MAX_CACHED_FRAMES {
            self.cache.clear();
        }
        let mut named = Vec::new();
        for &frame in stack.iter().take(MAX_FRAMES) {
            match modules.resolve(frame) {
                Some((module, _)) if is_ours(&module.id) => {}
                Some((module, offset)) => {
                    let look_up = || self.symbolizer.frames(&module.id, modules.pid, offset);
                    named.extend_from_slice(self.cache.entry((module.identity, offset)).or_insert_with(look_up));
                }
                None if let Some(script) = modules.scripts.get(&frame) => named.push(script.clone()),
                None => named.push(Frame { offset: Some(wire::Frame(frame).address()), ..Frame::default() }),
            }
            if named.last().is_some_and(|frame| frame.function.as_deref() == Some("main") && !frame.script) {
                break;
            }
        }
        named
    }

    /// The variable at a data address; its offset in the module when it has no name.
    pub fn global(&mut self, modules: &Modules, frame: u64) -> Result<Global, u64> {
        let (module, offset) = modules.resolve(frame).ok_or(wire::Frame(frame).address())?;
        self.symbolizer.global(&module.id, modules.pid, offset).ok_or(offset)
    }

    /// Whether the module that `frame` is in has a function whose symbol is `wanted`.
    pub fn module_defines(&mut self, modules: &Modules, frame: u64, wanted: fn(&str) -> bool) -> bool {
        modules.resolve(frame).is_some_and(|(module, _)| self.symbolizer.defines(&module.id, modules.pid, wanted))
    }
}

fn is_ours(module: &ModuleId) -> bool {
    module.path.file_name().is_some_and(|name| name.as_bytes().starts_with(LIBRARY_PREFIX.as_bytes()))
}
