//! What makes two findings the same one, and which comes first.

use std::cmp::Reverse;

use crate::{Finding, Frame, Kind, Report};

/// Enough to see through allocation wrappers; few enough to survive a cut-off stack or a change far up the calls.
pub(crate) const FRAMES: usize = 4;

/// FNV-1a over the parts. Stored in reports and baselines, so it must never change.
pub fn stable_hash<T: AsRef<[u8]>>(parts: impl IntoIterator<Item = T>) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    parts.into_iter().fold(0xcbf2_9ce4_8422_2325, |hash, part| step(part.as_ref().iter().fold(hash, step), &0))
}

impl Finding {
    /// A hash of the kind and of function names: no line, path, size or address.
    pub fn compute_fingerprint(&self) -> String {
        let names = stable_names(self.identifying_stack());
        format!("{:016x}", stable_hash([self.kind.name()].into_iter().chain(names.iter().map(String::as_str))))
    }

    /// Whether an access is seen at its instruction depends on sampling, but the allocation is always known.
    pub(crate) fn identifying_stack(&self) -> &[Frame] {
        if self.stacks.allocated.is_empty() { self.stacks.primary() } else { &self.stacks.allocated }
    }

    /// Sorts errors first: causes before their consequences where their order is known, and else by gravity and count.
    /// Then waste by bytes, and stale memory by bytes times idle time.
    pub(crate) fn rank(&self) -> ((u8, u64), Kind, Reverse<u64>) {
        let weight = match self.kind {
            Kind::Leak | Kind::PossiblyLost | Kind::Reachable => self.bytes,
            Kind::Stale => (self.bytes as f64 * self.idle_seconds.unwrap_or(1.0).max(1.0)) as u64,
            _ => self.count,
        };
        // A branch on an unset value damages nothing by itself, and whatever ends the process comes of the rest.
        let tier = match self.order {
            None => 3,
            Some(_) if self.signal.is_some() => 2,
            Some(_) => u8::from(self.kind == Kind::Uninitialized && self.used_for.as_deref() != Some("address")),
        };
        ((tier, self.order.unwrap_or(0)), self.kind.clone(), Reverse(weight))
    }
}

impl Report {
    /// Fingerprints and ranks the findings and the growth. Call it once their stacks have names.
    pub fn finish(&mut self) {
        for finding in &mut self.findings {
            finding.fingerprint = Some(finding.compute_fingerprint());
        }
        self.findings.sort_by_key(Finding::rank);
        self.fold_growth();
        self.holders.sort_by_key(|holder| Reverse(holder.bytes));
    }
}

/// The innermost functions outside the standard libraries, without what a rebuild changes.
pub(crate) fn stable_names(frames: &[Frame]) -> Vec<String> {
    let all_runtime = frames.iter().all(Frame::is_system);
    let mut names = Vec::new();
    // A script's frames are not always taken, and stored baselines have none.
    for frame in frames.iter().filter(|frame| !frame.script).filter(|frame| all_runtime || !frame.is_system()) {
        let name = frame.function.as_deref().map_or_else(|| stable_module(frame).to_owned(), stable_function);
        let outermost = name == "main" || name.split_once("::").is_some_and(|(_, rest)| rest == "main");
        // Recursion, and a function split in two by the optimiser, count once.
        if names.last() != Some(&name) {
            names.push(name);
        }
        if outermost || names.len() == FRAMES {
            break;
        }
    }
    names
}

/// Without a library's version or the hash that cargo appends to a test's name.
fn stable_module(frame: &Frame) -> &str {
    let name = frame.module_name().unwrap_or("?");
    without_hash(name.split(".so").next().unwrap_or(name), "-")
}

fn without_hash<'a>(name: &'a str, separator: &str) -> &'a str {
    match name.rsplit_once(separator) {
        Some((stem, hash)) if hash.len() == 16 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()) => stem,
        _ => name,
    }
}

fn stable_function(name: &str) -> String {
    let suffixes = [" [clone ", ".isra", ".constprop", ".part", ".cold", ".llvm.", ".lto_priv", "@"];
    let end = suffixes.iter().filter_map(|suffix| name.find(suffix)).min().unwrap_or(name.len());
    let name = without_parameters(without_hash(&name[..end], "::h"));
    // Once inlined, a lambda or a function in an anonymous namespace loses its scope in gcc's debug information.
    if (name.ends_with("operator()") || name.ends_with("::_FUN")) && (name.contains("{lambda(") || name.contains("$_"))
    {
        return "operator()".to_owned();
    }
    let name = name.rsplit("(anonymous namespace)::").next().unwrap_or(name).replace("{{closure}}", "{closure#}");
    // Closures are numbered in source order: `{closure#2}`.
    let mut stable = String::with_capacity(name.len());
    for character in name.chars() {
        if !(character.is_ascii_digit() && stable.ends_with('#')) {
            stable.push(character);
        }
    }
    stable
}

/// Debug information names an inlined static function `f` where the symbol table says `f(int)`.
fn without_parameters(name: &str) -> &str {
    let signature = name.trim_end_matches(" const");
    if !signature.ends_with(')') || signature.ends_with("operator()") {
        return name;
    }
    let mut depth = 0;
    for (index, byte) in signature.bytes().enumerate().rev() {
        depth += i32::from(byte == b')') - i32::from(byte == b'(');
        if depth == 0 {
            return &signature[..index];
        }
    }
    name
}

#[cfg(test)]
mod tests {
    use super::stable_function;

    #[test]
    fn names_lose_what_a_rebuild_changes() {
        for (name, stable) in [
            ("parse.constprop.0.isra.0", "parse"),
            ("ns::parse(char const*, void (*)(int)) const [clone .cold]", "ns::parse"),
            ("(anonymous namespace)::f(int)", "f"),
            ("run(int)::{lambda()#2}::operator()() const", "operator()"),
            ("app::run::{{closure}}", "app::run::{closure#}"),
            ("app::run::h0123456789abcdef", "app::run"),
            ("app::run::{closure#12}", "app::run::{closure#}"),
            ("Less::operator()", "Less::operator()"),
            ("sha256", "sha256"),
        ] {
            assert_eq!(stable_function(name), stable);
        }
    }
}
