//! Tells the executable's build script where this crate is, in a checkout or unpacked from a registry.

fn main() {
    println!("cargo::metadata=source={}", env!("CARGO_MANIFEST_DIR"));
    println!("cargo::rerun-if-changed=build.rs");
}
