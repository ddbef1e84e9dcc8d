//! Valgrind's flags, and what each means here.

use heapwarden_export::valgrind::{LeakCheck, LeakKind, LeakKinds};
use heapwarden_monitor::hooks::{Destination, LogSettings};
use heapwarden_protocol::{Heuristics, MAX_FRAMES};

/// Flags that tune Valgrind's own workings, or ask for what we always do. Any value is taken.
const WITHOUT_EFFECT: &str = "-v --verbose --error-limit --read-var-info --read-inline-info --keep-debuginfo \
    --smc-check --fair-sched --max-stackframe --max-threads --valgrind-stacksize --expensive-definedness-checks \
    --freelist-big-blocks --keep-stacktraces --dsymutil --sigill-diagnostics --show-emwarns --sim-hints \
    --num-transtab-sectors --avg-transtab-entry-size --vex-iropt-register-updates --px-default --px-file-backed \
    --command-line-only --input-fd --vgdb-poll --vgdb-prefix --leak-resolution";

/// Flags that are taken with this value alone, which is what we do.
const FIXED: [(&str, &str); 14] = [
    ("--tool", "memcheck"),
    ("--vgdb", "no"),
    ("--vgdb-stop-at", "none"),
    ("--partial-loads-ok", "yes"),
    ("--show-below-main", "no"),
    ("--alignment", "16"),
    ("--redzone-size", "16"),
    ("--merge-recursive-frames", "0"),
    ("--workaround-gcc296-bugs", "no"),
    ("--xtree-leak", "no"),
    ("--xtree-memory", "none"),
    ("--realloc-zero-bytes-frees", "yes"),
    ("--show-realloc-size-zero", "no"),
    ("--allow-mismatched-debuginfo", "no"),
];

const REFUSED: &str = "--vgdb-error --vgdb-shadow-registers --trace-children-skip-by-arg --xtree-leak-file \
    --xtree-memory-file --ignore-ranges --ignore-range-below-sp --soname-synonyms --require-text-symbol \
    --debuginfo-server --kernel-variant --aspace-minaddr --trace-malloc --trace-syscalls --trace-signals --stats \
    --unw-stack-scan-thresh --unw-stack-scan-frames --db-attach --db-command --modify-fds";

/// What the flags so far amount to. Later ones override earlier ones.
pub struct Flags {
    pub log: LogSettings,
    pub log_to: Destination,
    pub writes_xml: bool,
    pub xml_to: Option<Destination>,
    pub error_exit_code: u8,
    pub exits_on_first_error: bool,
    pub follows_values: bool,
    pub is_strict: bool,
    pub traces_children: bool,
    pub skipped_programs: Option<String>,
    /// Whether standard input, output and error are among the descriptors, if those are followed at all.
    pub descriptors: Option<bool>,
    pub frees_libraries: bool,
    pub stack_bytes: Option<u64>,
    /// Flags of `heapwarden check` that mean the same.
    pub native: Vec<String>,
    /// Settings for the runtime, each `name=value`.
    pub runtime: Vec<String>,
    /// Whether there was a flag that only Valgrind has.
    pub is_valgrinds: bool,
}

impl Default for Flags {
    fn default() -> Self {
        Self {
            log: LogSettings::default(),
            log_to: Destination::Descriptor(libc::STDERR_FILENO),
            writes_xml: false,
            xml_to: None,
            error_exit_code: 0,
            exits_on_first_error: false,
            follows_values: true,
            is_strict: false,
            traces_children: false,
            skipped_programs: None,
            descriptors: None,
            frees_libraries: true,
            stack_bytes: None,
            native: Vec::new(),
            runtime: Vec::new(),
            is_valgrinds: false,
        }
    }
}

fn is_among(name: &str, names: &str) -> bool {
    names.split_whitespace().any(|known| known == name)
}

fn choice<T: Copy>(value: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| *name == value).map(|&(_, chosen)| chosen);
    found.ok_or_else(|| format!("give one of {}", choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")))
}

fn switch(value: &str) -> Result<bool, String> {
    choice(value, &[("yes", true), ("no", false)])
}

fn number<T: std::str::FromStr>(value: &str) -> Result<T, String> {
    value.parse().map_err(|_| "give a number in its range".into())
}

/// The positions in `names` of a list's members.
fn members(list: &str, names: [&str; 4]) -> Result<Vec<usize>, String> {
    match list {
        "all" => Ok((0..4).collect()),
        "none" | "" => Ok(Vec::new()),
        _ => list.split(',').map(|member| choice(member, &[0, 1, 2, 3].map(|at| (names[at], at)))).collect(),
    }
}

fn leak_kinds(list: &str) -> Result<LeakKinds, String> {
    let members = members(list, ["definite", "indirect", "possible", "reachable"])?;
    Ok(members.into_iter().fold(LeakKinds::default(), |kinds, at| kinds.with(LeakKind::ALL[at], true)))
}

impl Flags {
    /// Returns false for a flag that is not Valgrind's. The error names the flag and the fix.
    pub fn take(&mut self, flag: &str) -> Result<bool, String> {
        let (name, value) = flag.split_once('=').unwrap_or((flag, ""));
        // `--memcheck:leak-check=full` is for one tool, in a file that all of them read.
        if let Some((tool, name)) = name.strip_prefix("--").and_then(|name| name.split_once(':')) {
            return if tool == "memcheck" { self.take(&format!("--{name}={value}")) } else { Ok(true) };
        }
        let taken = match self.take_shared(flag, name, value) {
            Ok(false) => self.take_own(name, value).inspect(|&taken| self.is_valgrinds |= taken),
            other => other,
        };
        taken.map_err(|fix| format!("cannot honour Valgrind's {flag}: {fix}"))
    }

    /// The flags that `heapwarden check` has too.
    fn take_shared(&mut self, flag: &str, name: &str, value: &str) -> Result<bool, String> {
        match (name, value) {
            ("-q" | "--quiet", "") => self.log.style.quiet = true,
            ("--error-exitcode", _) if flag != name => self.error_exit_code = number(value)?,
            ("--gen-suppressions", "yes" | "all" | "no") => self.log.prints_suppressions = value != "no",
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn take_own(&mut self, name: &str, value: &str) -> Result<bool, String> {
        let style = &mut self.log.style;
        match name {
            "--leak-check" => {
                use LeakCheck::*;
                style.leak_check = choice(value, &[("no", No), ("summary", Summary), ("yes", Full), ("full", Full)])?;
            }
            "--show-leak-kinds" => style.shown_leaks = leak_kinds(value)?,
            "--errors-for-leak-kinds" => style.failing_leaks = leak_kinds(value)?,
            "--show-reachable" if switch(value)? => style.shown_leaks = LeakKinds::of(&LeakKind::ALL),
            "--show-reachable" => {
                style.shown_leaks = style.shown_leaks.with(LeakKind::Reachable, false).with(LeakKind::Indirect, false)
            }
            "--show-possibly-lost" => style.shown_leaks = style.shown_leaks.with(LeakKind::Possible, switch(value)?),
            "--leak-check-heuristics" => {
                let known = [
                    Heuristics::STD_STRING,
                    Heuristics::LENGTH_64,
                    Heuristics::NEW_ARRAY,
                    Heuristics::MULTIPLE_INHERITANCE,
                ];
                let members = members(value, ["stdstring", "length64", "newarray", "multipleinheritance"])?;
                self.set_runtime("heuristics", members.into_iter().fold(0, |bits, at| bits | known[at].0));
            }
            // Origins are always tracked.
            "--track-origins" => _ = switch(value)?,
            "--undef-value-errors" => self.follows_values = switch(value)?,
            "--default-suppressions" => self.is_strict = !switch(value)?,
            "--show-mismatched-frees" => self.log.hides_mismatches = !switch(value)?,
            "--track-fds" => {
                self.descriptors = choice(value, &[("no", None), ("yes", Some(false)), ("all", Some(true))])?
            }
            "--freelist-vol" => self.native.push(format!("--quarantine={}", number::<u64>(value)?.max(1))),
            "--malloc-fill" | "--free-fill" => {
                let byte = u8::from_str_radix(value.trim_start_matches("0x"), 16)
                    .map_err(|_| "give a byte, in hexadecimal")?;
                self.set_runtime(&name[2..], byte);
            }
            "--run-libc-freeres" => self.frees_libraries = switch(value)?,
            "--run-cxx-freeres" => _ = switch(value)?,
            "--main-stacksize" => self.stack_bytes = Some(number(value)?),
            "--exit-on-first-error" => self.exits_on_first_error = switch(value)?,

            "--trace-children" => self.traces_children = switch(value)?,
            "--trace-children-skip" => self.skipped_programs = Some(value.into()),
            "--child-silent-after-fork" => self.log.children_are_silent = switch(value)?,

            "--num-callers" => style.callers = number::<std::num::NonZeroUsize>(value)?.get().min(MAX_FRAMES),
            "--demangle" => style.demangles = switch(value)?,
            "--fullpath-after" => style.path_prefixes.push(value.into()),
            "--extra-debuginfo-path" => self.native.push(format!("--debug-dir={value}")),
            "--error-markers" => {
                let (begin, end) = value.split_once(',').unwrap_or((value, ""));
                style.markers = [begin, end].map(|marker| (!marker.is_empty()).then(|| marker.to_owned()));
            }
            "-s" => style.lists_errors = true,
            "--show-error-list" => style.lists_errors = choice(value, &[("no", false), ("yes", true), ("all", true)])?,
            "--time-stamp" => self.log.time_stamps = switch(value)?,
            "--xml" => self.writes_xml = switch(value)?,
            "--xml-user-comment" => style.xml_comment = Some(value.into()),
            "--log-file" | "--log-fd" | "--log-socket" => self.log_to = destination(name, value)?,
            "--xml-file" | "--xml-fd" | "--xml-socket" => self.xml_to = Some(destination(name, value)?),

            _ if is_among(name, WITHOUT_EFFECT) => {}
            _ if is_among(name, REFUSED) => return Err("heapwarden has nothing like it; leave it out".into()),
            _ => match FIXED.iter().find(|(fixed, _)| *fixed == name) {
                Some((_, only)) if *only != value => return Err(format!("heapwarden has only {name}={only}")),
                found => return Ok(found.is_some()),
            },
        }
        Ok(true)
    }

    fn set_runtime(&mut self, name: &str, value: u8) {
        self.runtime.retain(|setting| !setting.starts_with(name));
        self.runtime.push(format!("{name}={value}"));
    }
}

fn destination(name: &str, value: &str) -> Result<Destination, String> {
    match name.rsplit('-').next() {
        _ if value.is_empty() => Err("give a destination after =".into()),
        Some("fd") => number(value).map(Destination::Descriptor),
        Some("socket") => Ok(Destination::Socket(value.into())),
        _ => Ok(Destination::File(value.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_word_is_taken_or_refused_with_its_name() {
        let samples =
            ["--memcheck:show-leak-kinds=indirect,all", "--malloc-fill=0x1f", "--error-markers=a,b", "--xml-fd=3"];
        heapwarden_fuzz::fuzz(20_000, |random| {
            let sample = samples[random.usize(..samples.len())].as_bytes();
            let word = heapwarden_fuzz::mutate(random, sample, &["=", ":", ",", "--", "memcheck:", "é"]);
            let taken = Flags::default().take(&String::from_utf8_lossy(&word));
            assert!(taken.err().is_none_or(|error| error.starts_with("cannot honour Valgrind's -")));
        });
    }

    #[test]
    fn a_flag_is_taken_refused_by_name_or_left_for_check() {
        let mut flags = Flags::default();
        assert_eq!(
            ["-q", "--json", "--helgrind:history-level=none"].map(|flag| flags.take(flag)),
            [Ok(true), Ok(false), Ok(true)]
        );
        assert!(!flags.is_valgrinds);
        assert_eq!(flags.take("--memcheck:show-leak-kinds=indirect,reachable"), Ok(true));
        assert_eq!(LeakKind::ALL.map(|kind| flags.log.style.shown_leaks.contains(kind)), [false, true, false, true]);
        assert!(flags.is_valgrinds);
        for flag in ["--tool=massif", "--vgdb-error=0", "--leak-check=most", "--num-callers=0", "--log-file"] {
            assert!(flags.take(flag).is_err_and(|error| error.contains(flag)), "{flag}");
        }
    }
}
