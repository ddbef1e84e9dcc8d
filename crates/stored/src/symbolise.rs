//! Naming the frames of a stripped program afterwards, by build id.

use std::collections::HashMap;
use std::path::PathBuf;

use heapwarden_report::{Frame, Report, RootKind, RootStep};
use heapwarden_symbols::{ModuleId, Symbolizer, unhex};

use crate::debug_files::DebugFiles;
use crate::debuginfod::Debuginfod;
use crate::{Result, Warn};

pub struct Symboliser {
    symbolizer: Symbolizer,
    debug_files: DebugFiles,
    debuginfod: Debuginfod,
    /// Where to read about each build id.
    modules: HashMap<String, ModuleId>,
    named: HashMap<(String, u64), Vec<Frame>>,
    warn: Warn,
}

impl Symboliser {
    /// `None` when there is nowhere to look.
    pub fn new(directories: &[PathBuf], servers: &[String], warn: Warn) -> Result<Option<Self>> {
        let directories: Vec<PathBuf> =
            directories.iter().filter(|path| !path.as_os_str().is_empty()).cloned().collect();
        if let Some(missing) = directories.iter().find(|directory| !directory.is_dir()) {
            return Err(format!("--debug-dir {} is not a directory", missing.display()));
        }
        let debuginfod = Debuginfod::new(servers, warn);
        Ok((!directories.is_empty() || debuginfod.has_servers()).then(|| Self {
            symbolizer: Symbolizer::new(directories.clone()),
            debug_files: DebugFiles::new(directories),
            debuginfod,
            modules: HashMap::new(),
            named: HashMap::new(),
            warn,
        }))
    }

    pub fn report(&mut self, report: &mut Report) {
        for finding in &mut report.findings {
            finding.stacks.all_mut().into_iter().for_each(|stack| self.stack(stack));
            for step in &mut finding.root_path {
                self.stack(&mut step.allocated);
                self.global(step, &finding.stacks.allocated);
            }
        }
        for growth in &mut report.growth {
            self.stack(&mut growth.stacks.allocated);
            self.stack(&mut growth.cause);
            growth.sites.iter_mut().for_each(|site| self.stack(&mut site.allocated));
            for step in &mut growth.root_path {
                self.stack(&mut step.allocated);
                self.global(step, &growth.stacks.allocated);
            }
        }
        let at_peaks = report.memory.iter_mut().flat_map(|memory| &mut memory.peak).flat_map(|peak| &mut peak.holders);
        report.holders.iter_mut().chain(at_peaks).for_each(|holder| self.stack(&mut holder.allocated));
    }

    fn stack(&mut self, stack: &mut Vec<Frame>) {
        let mut named = Vec::with_capacity(stack.len());
        // The frames of one instruction stand or fall together.
        for known in stack.split_inclusive(|frame| !frame.inlined) {
            match known.iter().all(|frame| frame.line.is_none()).then(|| self.look_up(&known[0])).flatten() {
                Some(better) => named.extend(better),
                None => named.extend_from_slice(known),
            }
        }
        // The stack of a program with symbols would have ended there, and both must get the same fingerprint.
        named.truncate(Frame::up_to_main(&named).len());
        *stack = named;
    }

    fn look_up(&mut self, frame: &Frame) -> Option<Vec<Frame>> {
        let key = (frame.build_id.clone()?, frame.offset?);
        if !self.named.contains_key(&key) {
            let module = self.module(frame, key.1)?;
            self.named.insert(key.clone(), self.symbolizer.frames(&module, None, key.1));
        }
        let found = Some(&self.named[&key]).filter(|found| found.iter().any(|named| named.function.is_some()))?;
        let in_place =
            |named: &Frame| Frame { module: frame.module.clone(), extra: frame.extra.clone(), ..named.clone() };
        Some(found.iter().map(in_place).collect())
    }

    /// Looks in the given directories, then on this machine, then on the servers.
    fn module(&mut self, frame: &Frame, offset: u64) -> Option<ModuleId> {
        let hex = frame.build_id.as_ref()?;
        if let Some(module) = self.modules.get(hex) {
            return Some(module.clone());
        }
        let build_id = unhex(hex).filter(|id| !id.is_empty())?;
        let path = self.debug_files.find(&build_id).unwrap_or_else(|| frame.module.clone().unwrap_or_default().into());
        let mut module = ModuleId { path, build_id };
        if self.symbolizer.locate(&module, None, offset).iter().all(|location| location.line.is_none()) {
            match self.debuginfod.fetch(&module.build_id) {
                Some(path) => module.path = path,
                None if frame.function.is_none() && !frame.is_runtime() => {
                    let name = frame.module_name().unwrap_or("a module");
                    (self.warn)(&format!("found no debug information for {name}, whose build id is {hex}"));
                }
                None => {}
            }
        }
        self.modules.insert(hex.clone(), module.clone());
        Some(module)
    }

    /// A step has no build id of its own, but a frame in the same module has.
    fn global(&mut self, step: &mut RootStep, frames: &[Frame]) -> Option<()> {
        let offset = step.offset.filter(|_| step.kind == RootKind::Global && step.name.is_none())?;
        let module = self.modules.get(frames.iter().find(|frame| frame.module == step.module)?.build_id.as_ref()?)?;
        let global = self.symbolizer.global(module, None, offset)?;
        (step.name, step.offset) = (Some(global.name), Some(global.offset));
        Some(())
    }
}
