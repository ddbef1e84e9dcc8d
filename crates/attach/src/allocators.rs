//! The allocators of another process: their entry points, and the code that a thread must not be borrowed in.

use std::ops::Range;
use std::path::PathBuf;

use heapwarden_allocators::{Entry, Kind, Survey, Symbol, elf, has_inlined_free, may_carry_allocator};
use heapwarden_arch::code::direct_branches;
use heapwarden_symbols::{Function, ModuleId};
use object::elf::PT_TLS;

use crate::loader::{is_libc, is_loader};
use crate::module::Module;
use crate::process::Process;

/// A function this many places from one that is named as an allocator's may be a private one of it.
const NEIGHBOURS: usize = 64;

#[derive(Default)]
pub struct Allocators {
    pub entries: Vec<Entry>,
    pub has_hidden: bool,
    /// Code that is an allocator's.
    pub certain: Vec<Range<usize>>,
    /// The modules with one somewhere in them, and their functions that are no part of it.
    pub suspect: Vec<Range<usize>>,
    pub cleared: Vec<Range<usize>>,
}

impl Allocators {
    pub fn find(process: &Process, modules: &[Module], debug_dirs: &[PathBuf]) -> Self {
        let debug_dirs = [debug_dirs, &[process.path("root/usr/lib/debug")]].concat();
        let mut found = Self::default();
        for (index, module) in modules.iter().enumerate().filter(|(_, module)| is_candidate(module)) {
            let is_library = index > 0;
            let path = process.path(&if is_library { format!("root{}", module.path) } else { "exe".into() });
            let id = ModuleId { path, build_id: module.build_id.clone() };
            let functions = (!is_libc(module)).then(|| heapwarden_symbols::functions(&id, &debug_dirs)).flatten();
            let mut survey = Survey::new(module.range.start.wrapping_sub(module.bias) as u64, is_library);
            match &functions {
                Some(all) => all.iter().map(symbol).for_each(|symbol| survey.see(symbol)),
                None => module.exported_functions().for_each(|symbol| survey.see(symbol)),
            }
            let mut entries: Vec<Entry> = survey.entries(module.bias).collect();
            let is_inlined = !entries.is_empty() && functions.as_ref().is_some_and(|all| inlines_free(&id, all));
            entries.retain(|_| !is_inlined);
            let has_malloc = module.symbol("malloc").is_some();
            let is_hidden =
                is_inlined || entries.is_empty() && functions.is_none() && !is_library && has_signature(&id);
            match functions.filter(|_| !entries.is_empty() && !survey.has_unknown_malloc()) {
                _ if is_libc(module) => {}
                Some(functions) => found.tell_apart(module, &functions, &entries),
                None if is_library && !entries.is_empty() => found.certain.push(module.range.clone()),
                None if has_malloc || is_hidden || !entries.is_empty() => found.suspect.push(module.range.clone()),
                None => {}
            }
            found.has_hidden |= is_hidden;
            found.entries.extend(entries);
        }
        found
    }

    /// `functions` are in the order of their addresses. A linker keeps those of one file together.
    fn tell_apart(&mut self, module: &Module, functions: &[Function], entries: &[Entry]) {
        let range = |one: &Function| {
            let start = module.bias.wrapping_add(one.start as usize);
            start..start.saturating_add(one.size as usize)
        };
        let is_named = |one: &Function| {
            ["je_", "_rjem_", "mi_", "_mi_", "tc_"].iter().any(|prefix| one.name.starts_with(prefix))
                || ["8tcmalloc", "TCMalloc"].iter().any(|part| one.name.contains(part))
                || entries.iter().any(|entry| entry.address == range(one).start)
        };
        let named: Vec<bool> = functions.iter().map(is_named).collect();
        let is_in_c = entries.iter().all(|entry| entry.kind() != Kind::Tcmalloc);
        for (index, function) in functions.iter().enumerate() {
            let neighbours = &named[index.saturating_sub(NEIGHBOURS)..named.len().min(index + NEIGHBOURS)];
            let is_mangled = function.name.starts_with("_Z") || function.name.starts_with("_R");
            if named[index] {
                self.certain.push(range(function));
            } else if function.name == "main" || is_in_c && is_mangled || !neighbours.contains(&true) {
                self.cleared.push(range(function));
            }
        }
        self.suspect.push(module.range.clone());
    }
}

fn is_candidate(module: &Module) -> bool {
    let has_thread_locals = module.ranges(PT_TLS, 0).next().is_some();
    match module.symbol("malloc") {
        Some(_) => !is_loader(module),
        // Python carries a mimalloc that only its own hooks lead to.
        None => {
            may_carry_allocator(has_thread_locals, |name| module.imports(name))
                && module.symbol("Py_IsInitialized").is_none()
        }
    }
}

fn symbol(function: &Function) -> Symbol<'_> {
    Symbol { name: function.name.as_bytes(), value: function.start, size: function.size }
}

fn inlines_free(id: &ModuleId, functions: &[Function]) -> bool {
    let bytes = std::fs::read(&id.path).unwrap_or_default();
    let (code, address) = elf::File(&bytes).code().unwrap_or_default();
    has_inlined_free(|| functions.iter().map(symbol), direct_branches(code, address))
}

fn has_signature(id: &ModuleId) -> bool {
    let bytes = std::fs::read(&id.path).unwrap_or_default();
    let constants = elf::File(&bytes).section(".rodata").unwrap_or_default();
    elf::SIGNATURES.iter().any(|text| memchr::memmem::find(constants, text).is_some())
}
