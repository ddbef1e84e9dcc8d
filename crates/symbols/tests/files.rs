//! Looks up addresses in files that gcc and binutils make, whole and damaged.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use heapwarden_symbols::{Location, ModuleId, Obstacle, Symbolizer, hex, inspect};
use object::{Object, ObjectSymbol};
use tempfile::TempDir;

const SOURCE: &str = "\
volatile int table[8];
static inline __attribute__((always_inline)) void inner(void) { table[3] = 1; }
__attribute__((noinline)) static void outer(void) { inner(); }
void exported(void) {}
int main(void) { outer(); }
";

struct Built {
    folder: TempDir,
    id: ModuleId,
    outer: u64,
    table: u64,
}

impl Built {
    fn new(flags: &str) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("a.c"), SOURCE).unwrap();
        let mut built = Self { id: ModuleId::default(), outer: 0, table: 0, folder };
        built.shell(&format!("gcc -O2 -g -fcf-protection=none -rdynamic -Wl,--build-id {flags} a.c -o a"));
        let bytes = fs::read(built.path("a")).unwrap();
        let file = object::File::parse(&*bytes).unwrap();
        built.id = ModuleId { path: built.path("a"), build_id: file.build_id().unwrap().unwrap_or_default().into() };
        built.outer = file.symbol_by_name("outer").unwrap().address();
        built.table = file.symbol_by_name("table").unwrap().address();
        built
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn shell(&self, script: &str) {
        assert!(
            Command::new("sh").args(["-ec", script]).current_dir(&self.folder).status().unwrap().success(),
            "{script}"
        );
    }

    fn locate(&self) -> Vec<Location> {
        Symbolizer::new(vec![self.path("debug")]).locate(&self.id, None, self.outer)
    }

    fn assert_lines_are_known(&self) {
        let found = self.locate();
        let brief: Vec<_> = found.iter().map(|at| (at.function.as_deref(), at.line, at.inlined)).collect();
        assert_eq!(brief, [(Some("inner"), Some(2), true), (Some("outer"), Some(3), false)]);
        assert!(found[0].file.as_ref().unwrap().ends_with("/a.c"));
    }
}

#[test]
fn every_dwarf_version_and_compression() {
    Built::new("-gdwarf-4").assert_lines_are_known();
    Built::new("-flto").assert_lines_are_known();
    let built = Built::new("-gdwarf-5");
    built.assert_lines_are_known();
    for method in ["zlib", "zlib-gnu", "zstd"] {
        built.shell(&format!("objcopy --decompress-debug-sections a; objcopy --compress-debug-sections={method} a"));
        built.assert_lines_are_known();
    }
}

#[test]
fn debug_file_by_build_id_even_after_the_binary_is_gone() {
    let built = Built::new("");
    let id = hex(&built.id.build_id);
    let folder = format!("debug/.build-id/{}", &id[..2]);
    built.shell(&format!("mkdir -p {folder}; objcopy --only-keep-debug a {folder}/{}.debug; strip a", &id[2..]));
    built.assert_lines_are_known();
    built.shell("rm a");
    built.assert_lines_are_known();
}

#[test]
fn debug_link_is_checked_by_its_checksum() {
    let built = Built::new("-Wl,--build-id=none");
    built
        .shell("mkdir .debug; objcopy --only-keep-debug a .debug/a.dbg; objcopy -S --add-gnu-debuglink=.debug/a.dbg a");
    built.assert_lines_are_known();
    built.shell("echo changed >> .debug/a.dbg");
    assert_eq!(built.locate(), []);
}

#[test]
fn entries_moved_out_by_dwz() {
    let built = Built::new("");
    built.shell("cp a b; dwz -m common.debug a b");
    built.assert_lines_are_known();
}

#[test]
fn symbol_tables_name_only_what_they_cover() {
    let built = Built::new("-fno-toplevel-reorder");
    built.shell("strip -g a");
    assert_eq!(built.locate(), [Location { function: Some("outer".into()), ..Location::default() }]);
    built.shell("strip a");
    assert_eq!(built.locate(), []);
    let global = Symbolizer::new(vec![]).global(&built.id, None, built.table + 12).unwrap();
    assert_eq!((global.name.as_str(), global.offset), ("table", 12));
}

#[test]
fn a_rebuilt_file_is_not_believed() {
    let built = Built::new("");
    built.shell("(echo; cat a.c; echo 'int more;') > b.c; gcc -O2 -g -Wl,--build-id b.c -o a");
    assert_eq!(built.locate(), []);
}

#[test]
fn a_fifo_or_a_huge_file_does_not_hold_us_up() {
    let built = Built::new("");
    built.shell("truncate -s 200G a");
    built.assert_lines_are_known();
    built.shell("rm a; mkfifo a");
    assert_eq!((built.locate(), inspect(&built.id.path)), (vec![], None));
}

#[test]
fn damaged_files_cost_only_detail() {
    for flags in ["-Wl,-z,noseparate-code", "-gz -Wl,-z,noseparate-code"] {
        let built = Built::new(flags);
        let whole = fs::read(&built.id.path).unwrap();
        let (mut understood, mut rounds) = (0, 0);
        heapwarden_fuzz::fuzz(1500, |random| {
            rounds += 1;
            let mut bytes = whole.clone();
            for _ in 0..random.usize(1..24) {
                let at = random.usize(..bytes.len());
                bytes[at] = [0, 0xff, 0x7f, random.u8(..)][random.usize(..4)];
            }
            if random.u8(..10) == 0 {
                bytes.truncate(random.usize(..whole.len()));
            }
            fs::write(&built.id.path, bytes).unwrap();
            understood += usize::from(built.locate().len() == 2);
            Symbolizer::new(vec![]).global(&built.id, None, built.table);
            inspect(&built.id.path);
        });
        assert!(0 < understood && understood < rounds, "the damage reached the decoders in some rounds: {understood}");
    }
}

#[test]
fn programs_that_refuse_a_preloaded_library() {
    let built = Built::new("");
    built.shell("gcc -static a.c -o static; gcc -static-pie a.c -o pie; echo \"#! $PWD/static -x\" > script");
    built.shell("echo '#!/bin/sh' > plain; echo \"#!$PWD/loop\" > loop");
    built.shell("echo '.globl _start; _start: ret' | as --32 -o small.o; ld -m elf_i386 small.o -o small");
    for name in ["static", "pie", "script"] {
        assert_eq!(inspect(&built.path(name)), Some(Obstacle::Static), "{name}");
    }
    assert_eq!(inspect(&built.path("small")), Some(Obstacle::ThirtyTwoBit));
    for name in ["a", "plain", "loop", "missing", "/lib64/ld-linux-x86-64.so.2"] {
        assert_eq!(inspect(&built.path(name)), None, "{name}");
    }
    built.shell("chmod u+s a");
    assert_eq!(inspect(&built.id.path), None, "setuid to ourselves gains nothing");
}
