//! Builds the libraries that run inside the watched process, for the executable to embed.
//!
//! They need a profile of their own (no unwinding, always optimised), so a nested cargo builds them from a generated
//! manifest. Each library's root crate is an ordinary dependency whose build script says where its source is, which
//! works the same in a checkout and from packaged crates.

#[path = "build/decoys.rs"]
mod decoys;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const PROFILE: &str = r#"
[profile.release]
panic = "abort"
lto = true
codegen-units = 1
strip = "debuginfo"
"#;

const RUSTFLAGS: [&str; 7] = [
    "--cfg=heapwarden_preload",
    "-Cforce-unwind-tables=yes",
    // Lazy binding would run the loader inside malloc.
    "-Clink-arg=-Wl,-z,now",
    // Our fork handlers must be the innermost, and our exit handler the last.
    "-Clink-arg=-Wl,-z,initfirst",
    "-Clink-arg=-Wl,-z,nodelete",
    "-Clink-arg=-Wl,-Bsymbolic-functions",
    "-Clink-arg=-lc",
];

fn main() {
    let target = ["CARGO_CFG_TARGET_ARCH", "CARGO_CFG_TARGET_OS", "CARGO_CFG_TARGET_ENV"].map(variable);
    assert!(target == ["x86_64", "linux", "gnu"], "heapwarden builds only for x86_64-unknown-linux-gnu");
    build("run", "runtime");
    if env::var_os("CARGO_FEATURE_CHECK").is_some() && env::var_os("DEP_HEAPWARDEN_CHECK_SOURCE").is_some() {
        build("check", "check");
    }
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo did not set {name}"))
}

fn build(library: &str, root: &str) {
    let source = PathBuf::from(variable(&format!("DEP_HEAPWARDEN_{}_SOURCE", root.to_uppercase())));
    let project = Path::new(&variable("OUT_DIR")).join(library);
    let mut crates = BTreeMap::new();
    find_crates(root, source, &mut crates);
    write_project(&project, library, root, &crates);

    // The outer build has fetched every dependency, though under `cargo install` perhaps not at the locked version.
    let is_fetched = || cargo(&project, "fetch").arg("--offline").output().is_ok_and(|fetch| fetch.status.success());
    let offline = is_fetched() || fs::remove_file(project.join("Cargo.lock")).is_ok() && is_fetched();
    let mut command = cargo(&project, "build");
    command.args(["--release", "--target-dir", "target"]).args(offline.then_some("--offline"));
    assert!(command.status().expect("cannot start cargo").success(), "cannot build the {library} library");

    let linked = project.join(format!("target/{}/release/libheapwarden_{library}_preload.so", variable("TARGET")));
    let mut bytes = fs::read(linked).expect("the library was just built");
    decoys::hide_from_glibc(&mut bytes);
    let file = project.with_extension("so");
    fs::write(&file, &bytes).expect("OUT_DIR is writable");
    println!("cargo::rustc-env=HEAPWARDEN_{}_LIBRARY={}", library.to_uppercase(), file.display());
    let hash = fnv1a(&bytes);
    println!("cargo::rustc-env=HEAPWARDEN_{}_HASH={hash:016x}", library.to_uppercase());
}

/// A cargo command that takes no profile, feature or compiler flag from the outer build.
fn cargo(project: &Path, subcommand: &str) -> Command {
    let mut command = Command::new(variable("CARGO"));
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if ["CARGO_PROFILE_", "CARGO_BUILD_", "CARGO_CFG_", "CARGO_FEATURE_"].iter().any(|p| text.starts_with(p)) {
            command.env_remove(&name);
        }
    }
    command
        .args([subcommand, "--target", &variable("TARGET")])
        .current_dir(project)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env("CARGO_INCREMENTAL", "0")
        .env("CARGO_ENCODED_RUSTFLAGS", RUSTFLAGS.join("\x1f"));
    command
}

/// Collects a crate and those of ours that it depends on. They lie side by side: as `NAME` in a checkout, and as
/// `heapwarden-NAME`, with or without the version, once packaged.
fn find_crates(name: &str, folder: PathBuf, found: &mut BTreeMap<String, PathBuf>) {
    let manifest = fs::read_to_string(folder.join("Cargo.toml")).expect("a crate has a manifest");
    println!("cargo::rerun-if-changed={}", folder.join("src").display());
    println!("cargo::rerun-if-changed={}", folder.join("Cargo.toml").display());
    found.insert(name.to_owned(), folder.clone());
    let dependencies = manifest.lines().filter_map(|line| {
        let rest = line.strip_prefix("[dependencies.").unwrap_or(line).strip_prefix("heapwarden-")?;
        rest.split([' ', ']', '.']).next()
    });
    for dependency in dependencies {
        let packaged = format!("heapwarden-{dependency}");
        let names = [format!("{packaged}-{}", variable("CARGO_PKG_VERSION")), packaged, dependency.to_owned()];
        let sibling =
            names.iter().map(|name| folder.with_file_name(name)).find(|path| path.join("Cargo.toml").exists());
        if let Some(sibling) = sibling.filter(|_| !found.contains_key(dependency)) {
            find_crates(dependency, sibling, found);
        }
    }
}

fn write_project(project: &Path, library: &str, root: &str, crates: &BTreeMap<String, PathBuf>) {
    let mut manifest = format!(
        "[workspace]\n[package]\nname = \"heapwarden-{library}-preload\"\nedition = \"2024\"\n\
         [lib]\ncrate-type = [\"cdylib\"]\npath = \"lib.rs\"\n\
         [dependencies]\nheapwarden-{root} = \"*\"\n{PROFILE}\n[patch.crates-io]\n"
    );
    for (name, folder) in crates {
        writeln!(manifest, "heapwarden-{name} = {{ path = {:?} }}", folder.to_string_lossy()).unwrap();
    }
    fs::create_dir_all(project).expect("OUT_DIR is writable");
    write_if_changed(&project.join("Cargo.toml"), &manifest);
    write_if_changed(&project.join("lib.rs"), &format!("#![no_std]\nextern crate heapwarden_{root};\n"));
    // Pins third-party crates to the versions of the outer build.
    if let Ok(lock) = fs::read_to_string("Cargo.lock") {
        write_if_changed(&project.join("Cargo.lock"), &lock);
    }
}

fn write_if_changed(path: &Path, text: &str) {
    if fs::read_to_string(path).ok().as_deref() != Some(text) {
        fs::write(path, text).expect("OUT_DIR is writable");
    }
}

fn fnv1a(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}
