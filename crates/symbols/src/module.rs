//! Everything known about one loaded file.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use crate::dwarf::Dwarf;
use crate::elf::Elf;
use crate::table::Table;
use crate::{Global, Location, ModuleId, debug_file, demangle};

pub(crate) struct Module {
    /// The separate debug file, then the binary, as far as they were found.
    files: Vec<Elf>,
    supplement: Option<Elf>,
    table: OnceCell<Table>,
    dwarf: Option<Option<Dwarf>>,
}

impl Module {
    /// `pids` are processes that may have the file, where we cannot see it.
    pub fn open(id: &ModuleId, pids: &[u32], debug_dirs: &[PathBuf]) -> Self {
        let binary = loaded_file(id, pids);
        let build_id = binary.as_ref().map_or(&id.build_id, |binary| &binary.build_id);
        let debug = match &binary {
            Some(binary) if binary.has_dwarf => None,
            _ => debug_file::by_build_id(build_id, debug_dirs)
                .or_else(|| debug_file::by_link(binary.as_ref()?, debug_dirs)),
        };
        let files: Vec<Elf> = debug.into_iter().chain(binary).collect();
        let supplement = files.first().and_then(|debug| debug_file::supplement(debug, debug_dirs));
        Self { files, supplement, table: OnceCell::new(), dwarf: None }
    }

    pub fn locate(&mut self, address: u64) -> Vec<Location> {
        // A decoder that panics on damaged input must not take the report with it.
        let mut found =
            catch_unwind(AssertUnwindSafe(|| self.locate_in_dwarf(address))).ok().flatten().unwrap_or_default();
        if found.is_empty() {
            found.push(Location::default());
        }
        if let Some(outermost) = found.last_mut().filter(|outermost| outermost.symbol.is_none())
            && let Some(symbol) = self.table().function(address)
        {
            improve_name(outermost, symbol);
        }
        found.retain(|location| *location != Location::default());
        found
    }

    pub fn global(&self, address: u64) -> Option<Global> {
        self.table().variable(address).map(|(symbol, offset)| Global { name: demangle(symbol), offset })
    }

    pub fn table(&self) -> &Table {
        self.table.get_or_init(|| Table::read(&self.files.iter().collect::<Vec<_>>()))
    }

    fn locate_in_dwarf(&mut self, address: u64) -> Option<Vec<Location>> {
        let debug = self.files.iter().find(|file| file.has_dwarf)?;
        let dwarf = self.dwarf.get_or_insert_with(|| Dwarf::read(debug)).as_mut()?;
        Some(dwarf.locate(address, debug, self.supplement.as_ref()))
    }
}

/// The symbol table has the full names of gcc's static C++ functions and lambdas, which have no linkage name, and the
/// public names of libc's, which DWARF knows as `__GI___strdup`.
fn improve_name(location: &mut Location, symbol: &str) {
    let name = demangle(symbol);
    let mangled = symbol.starts_with("_Z") || symbol.starts_with("_R");
    if mangled && name != symbol {
        location.function = name.split(" [clone ").next().map(str::to_owned);
        location.symbol = Some(symbol.to_owned());
    } else if location
        .function
        .as_ref()
        .is_none_or(|function| function.starts_with("__") || function.starts_with("_IO_"))
    {
        // Suffixes such as `.cold` and `.isra.0` are the optimiser's, but Go's names have dots of their own.
        let end = [".cold", ".isra.", ".part.", ".constprop.", ".lto_priv."]
            .iter()
            .filter_map(|suffix| name.find(suffix))
            .min();
        location.function = Some(name[..end.unwrap_or(name.len())].to_owned());
    }
}

/// The very file that was loaded: a newer build at the same path would give wrong lines.
fn loaded_file(id: &ModuleId, pids: &[u32]) -> Option<Elf> {
    let matching = |path: PathBuf| Elf::open(&path).filter(|elf| id.build_id.is_empty() || elf.build_id == id.build_id);
    let through = |pid: &u32| {
        let in_its_root =
            PathBuf::from(format!("/proc/{pid}/root")).join(id.path.strip_prefix("/").unwrap_or(&id.path));
        matching(in_its_root).or_else(|| matching(format!("/proc/{pid}/exe").into()))
    };
    matching(id.path.clone()).or_else(|| pids.iter().filter(|_| !id.build_id.is_empty()).find_map(through))
}
