//! Test programs, compiled once for each text and set of flags.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, PoisonError};

use heapwarden_report::Frame;

/// One lock for each executable being built, so that tests wait for each other's builds and do not repeat them.
static BUILDS: Mutex<Vec<(PathBuf, Arc<Mutex<()>>)>> = Mutex::new(Vec::new());

pub struct Program {
    pub path: PathBuf,
    pub source: PathBuf,
    pub text: String,
}

/// `name` is relative to `tests/`.
pub fn source_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(name)
}

impl Program {
    /// Builds a C, C++ or Rust file, named relative to `tests/`, unoptimised and with debug information.
    pub fn build(name: &str) -> Self {
        Self::build_with(name, "")
    }

    pub fn build_with(name: &str, flags: &str) -> Self {
        let (source, headers) = (source_path(name), source_path("cases"));
        let text = fs::read_to_string(&source).unwrap();
        let mut hasher = DefaultHasher::new();
        let included = ["cases/case.h", "cases/lacks.h", "cases/old_glibc.h", "../include/heapwarden.h"]
            .map(|name| fs::read(source_path(name)).unwrap());
        (&source, &text, flags, included).hash(&mut hasher);
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{:016x}", hasher.finish()));
        let path = folder.join(source.file_stem().unwrap());

        let lock = lock_for(&path);
        let _building = lock.lock().unwrap_or_else(PoisonError::into_inner);
        if !path.exists() {
            fs::create_dir_all(&folder).unwrap();
            let scratch = tempfile::tempdir_in(&folder).unwrap();
            let fresh = scratch.path().join(source.file_stem().unwrap());
            let mut compiler = compiler(&source, &headers);
            compiler.arg("-g").arg(&source).args(flags.split_whitespace()).arg("-o").arg(&fresh);
            // Before glibc 2.34, these are libraries of their own.
            let built =
                compiler.args(["-ldl", "-lrt", "-lutil"].iter().filter(|_| !name.ends_with(".rs"))).output().unwrap();
            assert!(built.status.success(), "{name} does not build:\n{}", String::from_utf8_lossy(&built.stderr));
            fs::rename(fresh, &path).unwrap();
        }
        Self { path, source, text }
    }

    /// The number of the line that ends in `// MARK`.
    #[track_caller]
    pub fn line(&self, mark: &str) -> u32 {
        let comment = format!("// {mark}");
        let marked: Vec<u32> =
            (1..).zip(self.text.lines()).filter(|(_, text)| text.ends_with(&comment)).map(|(line, _)| line).collect();
        assert_eq!(marked.len(), 1, "lines marked {mark:?}");
        marked[0]
    }

    pub fn has_line(&self, stack: &[Frame], line: u32) -> bool {
        stack.iter().any(|frame| frame.line == Some(line) && frame.file.as_deref() == self.source.to_str())
    }

    #[track_caller]
    pub fn assert_in(&self, stack: &[Frame], mark: &str) {
        assert!(self.has_line(stack, self.line(mark)), "the line marked {mark:?} is not in {stack:#?}");
    }
}

fn lock_for(path: &Path) -> Arc<Mutex<()>> {
    let mut builds = BUILDS.lock().unwrap();
    let known = builds.iter().find(|(built, _)| built == path).map(|(_, lock)| Arc::clone(lock));
    known.unwrap_or_else(|| {
        let lock = Arc::default();
        builds.push((path.into(), Arc::clone(&lock)));
        lock
    })
}

fn compiler(source: &Path, headers: &Path) -> Command {
    let (name, standard) = match source.extension().and_then(|extension| extension.to_str()) {
        Some("c") => ("gcc", "-std=gnu17"),
        Some("cpp") => ("g++", "-std=c++20"),
        Some("rs") => ("rustc", "--edition=2021"),
        _ => panic!("no compiler for {}", source.display()),
    };
    let mut command = Command::new(name);
    command.arg(standard);
    if name != "rustc" {
        command.args(["-w", "-pthread", "-I"]).arg(headers).arg("-I").arg(source_path("../include"));
    }
    command
}
