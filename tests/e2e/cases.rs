//! The programs in `tests/cases`, in every mode.
//!
//! The comment above a case names the finding and the modes that owe it; a case without one is a correct program. A
//! marked line must be in that stack of the finding. `HEAPWARDEN_TEST_SEED` picks other block sizes.

use std::hash::{DefaultHasher, Hash, Hasher};

use heapwarden_report::{Finding, Kind};

use crate::harness::{Outcome, Program, Session};

#[derive(Default)]
struct Case<'a> {
    name: &'a str,
    kind: Option<&'a str>,
    modes: Vec<&'a str>,
    marks: Vec<(&'a str, u32)>,
}

/// Runs the cases of `file` that `mode` owes and `chosen` accepts, under `heapwarden WORDS`.
///
/// `mode` is run, guard, lean, check or model.
pub fn score(file: &str, mode: &str, words: &str, chosen: impl Fn(&str) -> bool) {
    let programs = ["-O2", "-O0"].map(|level| move || Program::build_with(file, level));
    let plugin = Program::build_with("cases/plugin.c", "-shared -fPIC");
    let optimised = programs[0]();
    let cases: Vec<Case> =
        parse(&optimised.text).into_iter().filter(|case| case.applies(mode) && chosen(case.name)).collect();
    assert!(!cases.is_empty(), "no case of {file} applies to {mode}");
    let mut faults = Vec::new();
    for case in &cases {
        for (program, size) in case.trials().into_iter().map(|(level, size)| (programs[level](), size)) {
            let stale_after = if case.kind == Some("stale") { "--stale-after 1s" } else { "" };
            let session = Session::new(&format!("{words} {stale_after}"))
                .args([&program.path])
                .args([case.name, &size.to_string()]);
            std::fs::copy(&plugin.path, session.folder.path().join("plugin.so")).unwrap();
            let outcome = session.output();
            if outcome.could_not_run() {
                break;
            }
            if let Err(fault) = case.judge(mode, &program, &outcome) {
                faults.push(format!("{} {} {size}: {fault}\n{}", program.path.display(), case.name, outcome.stderr));
                break;
            }
        }
    }
    assert!(faults.is_empty(), "{} of {} cases failed:\n{}", faults.len(), cases.len(), faults.join("\n"));
}

fn parse(text: &str) -> Vec<Case<'_>> {
    let (mut cases, mut previous) = (Vec::<Case>::new(), "");
    for (number, line) in (1..).zip(text.lines()) {
        if let Some((name, _)) = line.strip_prefix("CASE(").and_then(|rest| rest.split_once(')')) {
            let header = previous.strip_prefix("// ").and_then(|comment| comment.split_once(": "));
            let modes = header.map(|(_, modes)| modes.split(' ').collect()).unwrap_or_default();
            cases.push(Case { name, kind: header.map(|(kind, _)| kind), modes, ..Case::default() });
        } else if let Some((_, mark @ ("allocated" | "freed" | "at" | "guilty" | "innocent"))) = line.rsplit_once("// ")
        {
            cases.last_mut().expect("a mark is inside a case").marks.push((mark, number));
        }
        previous = line;
    }
    cases
}

impl Case<'_> {
    fn applies(&self, mode: &str) -> bool {
        let owes = |mode| self.modes.iter().any(|owed| owed.trim_end_matches("+at") == mode);
        self.kind.is_none() || owes(mode) || mode == "guard" && owes("run") && self.kind != Some("stale")
    }

    /// Pairs of a build (0 is the optimised one) and a block size.
    fn trials(&self) -> Vec<(usize, u64)> {
        let mut hasher = DefaultHasher::new();
        (std::env::var("HEAPWARDEN_TEST_SEED").ok(), self.name).hash(&mut hasher);
        let random = hasher.finish();
        let sizes = [1 + random % 199, 16 << ((random >> 16) % 9), 5000 + (random >> 24) % 295_000];
        let any = (random >> 56) as usize;
        match self.kind {
            Some("stale") => vec![(0, random % 400)],
            Some(_) => vec![(0, sizes[any % 3]), (1, sizes[(any + 1) % 3]), (0, sizes[(any + 2) % 3])],
            None => vec![(0, sizes[0]), (1, sizes[any % 3])],
        }
    }

    fn judge(&self, mode: &str, program: &Program, outcome: &Outcome) -> Result<(), String> {
        let mut findings = outcome.report().findings;
        // HeapMon's own rule flags harmless copies too.
        findings.retain(|finding| {
            mode != "model" || self.kind == Some("uninitialized") || finding.kind != Kind::Uninitialized
        });
        if let Some(other) = findings.iter().find(|finding| Some(finding.kind.name()) != self.kind) {
            return Err(format!("a false {}", other.kind.name()));
        }
        if matches!(self.kind, None | Some("stale"))
            && !(outcome.status.success() && outcome.stdout.ends_with("done\n"))
        {
            return Err(format!("the program did not finish: {}", outcome.status));
        }
        let has = |finding: &Finding, stack, line| {
            finding.stacks.named().any(|(name, frames)| name == stack && program.has_line(frames, line))
        };
        match self.kind {
            None => Ok(()),
            Some("stale") => {
                let blamed = |line| findings.iter().any(|finding| has(finding, "allocated", line));
                let wrong = self.marks.iter().find(|&&(mark, line)| blamed(line) != (mark == "guilty"));
                wrong.map_or(Ok(()), |(mark, line)| Err(format!("wrong about the {mark} line {line}")))
            }
            Some(kind) => {
                let owed: Vec<_> = self.marks.iter().filter(|(mark, _)| self.owes_stack(mode, mark)).collect();
                let complete =
                    findings.iter().any(|finding| owed.iter().all(|&&(mark, line)| has(finding, mark, line)));
                complete.then_some(()).ok_or(format!("no {kind} with {owed:?}"))
            }
        }
    }

    fn owes_stack(&self, mode: &str, stack: &str) -> bool {
        let exact = matches!(mode, "check" | "model") || mode == "guard" && self.modes.contains(&"guard");
        exact || stack == "allocated" || stack == "at" && self.modes.contains(&"run+at")
    }
}

#[test]
fn run_finds_the_bugs() {
    score("cases/bugs.cpp", "run", "run", |_| true);
}

#[test]
fn guards_find_the_bugs() {
    score("cases/bugs.cpp", "guard", "run --guard all", |_| true);
}

#[test]
fn guards_find_the_bugs_without_optional_kernel_features() {
    score("cases/bugs.cpp", "guard", "run --guard all --disable all", |name| name != "write_past_again_and_again");
}

#[test]
fn correct_programs_are_clean_under_run() {
    score("cases/clean.cpp", "run", "run", |_| true);
}

#[test]
fn correct_programs_are_clean_under_guards() {
    score("cases/clean.cpp", "guard", "run --guard all", |_| true);
}

#[test]
fn correct_programs_are_clean_when_lean_and_without_optional_kernel_features() {
    score("cases/clean.cpp", "lean", "run --lean --disable all", |_| true);
}

#[test]
fn stale_memory_is_named() {
    score("cases/aging.cpp", "run", "run", |name| !name.starts_with("only_"));
}

#[test]
fn memory_that_others_use_is_not_stale() {
    score("cases/aging.cpp", "run", "run", |name| name.starts_with("only_"));
}

/// Each case takes four CPU seconds, so one that is guilty beside an innocent site stands for the rest.
#[test]
fn stale_memory_is_named_when_lean() {
    score("cases/aging.cpp", "lean", "run --lean", |name| name.starts_with("a_log_nobody_reads"));
}
