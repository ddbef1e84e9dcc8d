//! What can be told about a program without running it.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use heapwarden_allocators::{Survey, Symbol};
use heapwarden_monitor::find_program;
use heapwarden_symbols::{ModuleId, Obstacle, Symbolizer, hex, inspect};
use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection, ObjectSymbol, ReadCache};

use super::Check;

type Elf<'a> = ElfFile64<'a, LittleEndian, &'a ReadCache<File>>;

/// A symbol that shows part of the program's memory to be out of our sight, what it is, and the way in.
const PRIVATE_HEAPS: [(&str, &str, &str); 3] = [
    ("_cgo_topofstack", "Go's own heap is not watched, only that of its C code", "use Go's pprof for the rest"),
    ("Py_BytesMain", "Python keeps small objects in pools of its own", "run it with PYTHONMALLOC=malloc"),
    ("zend_mm_gc", "PHP keeps its values in pools of its own", "run it with USE_ZEND_ALLOC=0"),
];

pub fn checks(path: &Path) -> Vec<Check> {
    if let Some(obstacle) = inspect(path) {
        return vec![blocked_by(obstacle)];
    }
    let interpreter = interpreter(path);
    let mut checks =
        Vec::from_iter(interpreter.iter().map(|path| Check::good("script", format!("run by {}", path.display()))));
    let path = interpreter.as_deref().unwrap_or(path);
    if let Some(obstacle) = inspect(path) {
        checks.push(blocked_by(obstacle));
        return checks;
    }
    let data = File::open(path).map(ReadCache::new);
    match data.as_ref().ok().and_then(|data| Elf::parse(data).ok()) {
        Some(elf) => {
            checks.push(Check::good("loading", "dynamically linked x86-64, so heapwarden can be preloaded"));
            checks.extend([allocator(&elf), unwinding(&elf), symbols(path, &elf)]);
        }
        None => checks.push(Check::limited("loading", "not a readable ELF file", "name the program that runs it")),
    }
    checks
}

fn blocked_by(obstacle: Obstacle) -> Check {
    const PRIVILEGE: &str = "watch a copy without the privilege, or run it as a user who has it already";
    let (state, advice) = match obstacle {
        Obstacle::Static => ("it is statically linked", "link it dynamically: drop -static, or use the -gnu target"),
        Obstacle::Setuid => ("it is setuid, so the loader ignores LD_PRELOAD", PRIVILEGE),
        Obstacle::Setgid => ("it is setgid, so the loader ignores LD_PRELOAD", PRIVILEGE),
        Obstacle::FileCapabilities => ("it has file capabilities, so the loader ignores LD_PRELOAD", PRIVILEGE),
        Obstacle::ThirtyTwoBit => ("it is a 32-bit program", "build it for x86-64"),
        Obstacle::UnsupportedLibc => ("it is linked to musl or to an old glibc", "use glibc 2.28 or later"),
        Obstacle::ForeignMachine => ("it is not an x86-64 program", "build it for x86-64"),
    };
    Check::blocked("loading", state, advice)
}

/// The program that a script's `#!` line names, through `env` if need be.
fn interpreter(path: &Path) -> Option<PathBuf> {
    let mut line = String::new();
    BufReader::new(File::open(path).ok()?.take(256)).read_line(&mut line).ok()?;
    let mut words = line.strip_prefix("#!")?.split_whitespace();
    let name = words.find(|word| !word.ends_with("/env") && !word.starts_with('-') && !word.contains('='))?;
    find_program(name.as_ref()).ok()
}

fn allocator(elf: &Elf) -> Check {
    const SUBJECT: &str = "allocator";
    let has = |name: &str| elf.dynamic_symbols().chain(elf.symbols()).any(|symbol| symbol.name() == Ok(name));
    if ["__asan_init", "__tsan_init", "__lsan_init", "__msan_init"].into_iter().any(has) {
        return Check::blocked(
            SUBJECT,
            "it is built with a sanitizer, which takes over malloc",
            "build without -fsanitize",
        );
    }
    let mut survey = Survey::new(0, false);
    for symbol in elf.dynamic_symbols().chain(elf.symbols()).filter(|symbol| symbol.is_definition()) {
        survey.see(Symbol {
            name: symbol.name_bytes().unwrap_or_default(),
            value: symbol.address(),
            size: symbol.size(),
        });
    }
    if survey.has_unknown_malloc()
        && elf.dynamic_symbols().any(|symbol| symbol.is_definition() && symbol.name() == Ok("malloc"))
    {
        let advice = "if that is jemalloc, mimalloc or tcmalloc, keep its symbols or give --debug-dir; or build with the system's allocator";
        return Check::blocked(SUBJECT, "it defines its own malloc", advice);
    } else if let Some(entry) = survey.entries(0).next() {
        return Check::good(
            SUBJECT,
            format!("it has a built-in {:?}, which heapwarden takes over", entry.kind()).to_lowercase(),
        );
    }
    match PRIVATE_HEAPS.into_iter().find(|(symbol, ..)| has(symbol)) {
        Some((_, state, advice)) => Check::limited(SUBJECT, state, advice),
        None => Check::good(SUBJECT, "no built-in allocator was recognised"),
    }
}

fn unwinding(elf: &Elf) -> Check {
    match elf.section_by_name(".eh_frame_hdr") {
        Some(_) => Check::good("stacks", "it has unwind tables"),
        None => {
            Check::limited("stacks", "no unwind tables: stacks end early", "build with -fasynchronous-unwind-tables")
        }
    }
}

fn symbols(path: &Path, elf: &Elf) -> Check {
    const SUBJECT: &str = "source lines";
    const SAMPLES: u64 = 64;
    let build_id = elf.build_id().ok().flatten().unwrap_or_default().to_vec();
    let directories = std::env::var_os("HEAPWARDEN_DEBUG_DIR").unwrap_or_default();
    let mut symbolizer = Symbolizer::new(std::env::split_paths(&directories).collect());
    let module = ModuleId { path: path.into(), build_id };
    let (start, size) = elf.section_by_name(".text").map_or((0, 0), |text| (text.address(), text.size()));
    let mut samples =
        (0..SAMPLES).flat_map(|n| symbolizer.locate(&module, None, start.wrapping_add(size / SAMPLES * n)));
    if samples.any(|location| location.line.is_some()) {
        return Check::good(SUBJECT, "debug information was found");
    }
    let state =
        if elf.symbol_table().is_some() { "no debug information: functions only" } else { "stripped: addresses only" };
    let later = match hex(&module.build_id) {
        none if none.is_empty() => "; link with --build-id to name frames later".to_owned(),
        id => format!(", or name frames later with `heapwarden report --debug-dir` or debuginfod (build id {id})"),
    };
    Check::limited(SUBJECT, state, format!("build with -g{later}"))
}
