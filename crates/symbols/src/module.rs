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
    dwarf: OnceCell<Option<Dwarf>>,
}

impl Module {
    pub fn open(id: &ModuleId, pid: Option<u32>, debug_dirs: &[PathBuf]) -> Self {
        let binary = loaded_file(id, pid);
        let build_id = binary.as_ref().map_or(&id.build_id, |binary| &binary.build_id);
        let debug = match &binary {
            Some(binary) if binary.has_dwarf => None,
            _ => debug_file::by_build_id(build_id, debug_dirs)
                .or_else(|| debug_file::by_link(binary.as_ref()?, debug_dirs)),
        };
        let files: Vec<Elf> = debug.into_iter().chain(binary).collect();
        let supplement = files.first().and_then(|debug| debug_file::supplement(debug, debug_dirs));
        Self { files, supplement, table: OnceCell::new(), dwarf: OnceCell::new() }
    }

    pub fn locate(&self, address: u64) -> Vec<Location> {
        // A decoder that panics on damaged input must not take the report with it.
        let mut found =
            catch_unwind(AssertUnwindSafe(|| Some(self.dwarf()?.locate(address)))).ok().flatten().unwrap_or_default();
        if found.is_empty() {
            found.push(Location::default());
        }
        if let Some(location) = found.last_mut().filter(|outermost| outermost.symbol.is_none())
            && let Some(symbol) = self.table().function(address)
        {
            // gcc gives static C++ functions and lambdas no linkage name, but their symbols have the full one.
            let name = demangle(symbol);
            if location.function.is_none() || symbol.starts_with("_Z") && name != symbol {
                location.function = Some(name.split(" [clone ").next().unwrap_or(&name).to_owned());
                location.symbol = (name != symbol).then(|| symbol.to_owned());
            }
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

    fn dwarf(&self) -> Option<&Dwarf> {
        let read = || Dwarf::read(self.files.iter().find(|file| file.has_dwarf)?, self.supplement.as_ref());
        self.dwarf.get_or_init(|| catch_unwind(AssertUnwindSafe(read)).ok().flatten()).as_ref()
    }
}

/// The very file that was loaded: a newer build at the same path would give wrong lines.
fn loaded_file(id: &ModuleId, pid: Option<u32>) -> Option<Elf> {
    let matching = |path: PathBuf| Elf::open(&path).filter(|elf| id.build_id.is_empty() || elf.build_id == id.build_id);
    matching(id.path.clone()).or_else(|| {
        let pid = pid.filter(|_| !id.build_id.is_empty())?;
        let in_its_root =
            PathBuf::from(format!("/proc/{pid}/root")).join(id.path.strip_prefix("/").unwrap_or(&id.path));
        matching(in_its_root).or_else(|| matching(format!("/proc/{pid}/exe").into()))
    })
}
