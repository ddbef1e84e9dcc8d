//! Where another process's resident memory is, and what limits it. It needs only the pid, and never stops the process.

mod cgroup;
mod glibc;
mod maps;
mod pages;

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

pub use cgroup::Cgroup;
use heapwarden_report::{Memory, Part, Parts};
use pages::Pages;

/// A range that is known to belong to a part. Where two overlap, the one that starts first wins.
pub type Claim = (Range<u64>, Part);

/// The account of a process of which nothing else is known.
pub fn account(pid: u32) -> Option<Memory> {
    let parts = Probe::open(pid)?.parts(Vec::new())?;
    Some(Memory { limit: Cgroup::of(pid).and_then(|group| group.limit()), ..Memory::new(pid, &parts) })
}

/// Tells the free part of glibc's heap from the rest. That reads the whole heap, so it is not for every sample.
pub fn tell_free_from_used(memory: &mut Memory) {
    let (used, free) = (Part::UnwatchedHeap.name(), Part::UnwatchedHeapFree.name());
    let Some(&all @ 1..) = memory.parts.get(used) else { return };
    let Some(Probe { folder, pages: Some(pages) }) = Probe::open(memory.pid) else { return };
    let maps = fs::read(folder.join("maps")).unwrap_or_default();
    let pieces = maps::divide(&String::from_utf8_lossy(&maps), Vec::new());
    let heaps = pieces.into_iter().filter(|(_, part)| *part == Part::UnwatchedHeap).map(|(range, _)| range);
    let bytes = glibc::free_bytes(&folder.join("mem"), &pages, heaps).min(all);
    memory.parts.extend([(used.to_owned(), all - bytes), (free.to_owned(), bytes)]);
}

/// A look at one process. It holds a descriptor, so keep it no longer than the look takes.
pub struct Probe {
    folder: PathBuf,
    /// Only who may trace a process may read these.
    pages: Option<Pages>,
}

impl Probe {
    /// None once the process has let go of its memory.
    pub fn open(pid: u32) -> Option<Self> {
        let main = PathBuf::from(format!("/proc/{pid}"));
        // A main thread that has ended shows no memory, although the others have it.
        let threads = std::iter::once_with(|| fs::read_dir(main.join("task"))).flatten().flatten().flatten();
        let mut folders = [main.clone()].into_iter().chain(threads.map(|thread| thread.path()));
        let folder = folders.find(|folder| sizes(folder).is_some())?;
        Some(Self { pages: Pages::open(&folder.join("pagemap")), folder })
    }

    /// None if the process has ended, in which case whatever was measured before this call may be short.
    pub fn resident(&self) -> Option<u64> {
        sizes(&self.folder).map(|(resident, _)| resident)
    }

    /// How many descriptors are open.
    pub fn descriptors(&self) -> Option<u64> {
        let folder = self.folder.join("fd");
        // Since Linux 6.2 the folder's size is their number.
        let size = Some(fs::metadata(&folder).ok()?.len()).filter(|&size| size > 0);
        size.or_else(|| Some(fs::read_dir(&folder).ok()?.count() as u64))
    }

    /// The cost follows the resident pages and not the length.
    pub fn resident_in(&mut self, range: Range<u64>) -> Option<u64> {
        self.pages.as_mut()?.resident(range)
    }

    /// Adds up to the resident size. What is not claimed is told by the look of its mapping.
    pub fn parts(&mut self, claims: Vec<Claim>) -> Option<Parts> {
        let maps = fs::read(self.folder.join("maps")).unwrap_or_default();
        let mut parts = Parts::default();
        for (range, part) in maps::divide(&String::from_utf8_lossy(&maps), claims) {
            parts[part] += self.resident_in(range).unwrap_or(0);
        }
        let (resident, of_files) = sizes(&self.folder)?;
        if self.pages.is_none() {
            parts[Part::Files] = of_files;
        }
        Some(parts.fitted_to(resident))
    }
}

/// All resident bytes, and those of files and shared memory.
fn sizes(folder: &std::path::Path) -> Option<(u64, u64)> {
    let text = fs::read_to_string(folder.join("statm")).ok()?;
    let mut sizes = text.split(' ').skip(1).map_while(|pages| Some(pages.parse::<u64>().ok()? * pages::size()));
    sizes.next().filter(|&resident| resident > 0).zip(sizes.next())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_accounted_for_by_its_pid_alone() {
        let block = std::hint::black_box(vec![1u8; 48 << 20]);
        let memory = account(std::process::id()).unwrap();
        assert_eq!(memory.parts.values().sum::<u64>(), memory.resident);
        assert!(memory.parts["mappings"] >= 47 << 20 && memory.parts["files"] > 0, "{:?}", memory.parts);

        let start = block.as_ptr() as u64;
        let claim = (start..start + block.len() as u64, Part::HeapInUse);
        let parts = Probe::open(std::process::id()).unwrap().parts(vec![claim]).unwrap();
        assert!(parts[Part::HeapInUse].abs_diff(48 << 20) < 1 << 20, "{parts:?}");
        assert_eq!(account(1 << 30), None);
    }
}
