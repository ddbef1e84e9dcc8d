//! Programs that keep objects where the leak scan cannot see them, and what can.

use std::{env, fs};

use heapwarden_report::{Gap, GapRecord};

struct Interpreter {
    /// Of its executable or library, without a version.
    names: &'static [&'static str],
    /// Where it keeps its objects.
    store: &'static str,
    remedy: Remedy,
}

enum Remedy {
    /// Makes it call `malloc` for every object. A value that merely starts so does too, as `malloc_debug` does.
    Variable(&'static str),
    Tool(&'static str),
}

const INTERPRETERS: [Interpreter; 7] = [
    Interpreter {
        names: &["python", "libpython"],
        store: "Python's pools",
        remedy: Remedy::Variable("PYTHONMALLOC=malloc"),
    },
    Interpreter {
        names: &["php", "php-fpm", "php-cgi", "libphp"],
        store: "PHP's pools",
        remedy: Remedy::Variable("USE_ZEND_ALLOC=0"),
    },
    Interpreter {
        names: &["node", "nodejs", "libnode"],
        store: "the JavaScript heap",
        remedy: Remedy::Tool("node --heapsnapshot-signal=SIGUSR2"),
    },
    Interpreter {
        names: &["java", "libjvm"],
        store: "the Java heap",
        remedy: Remedy::Tool("jcmd PID GC.class_histogram"),
    },
    Interpreter {
        names: &["ruby", "libruby"],
        store: "Ruby's collected heap",
        remedy: Remedy::Tool("ObjectSpace.dump_all"),
    },
    Interpreter { names: &["dotnet", "libcoreclr"], store: "the .NET heap", remedy: Remedy::Tool("dotnet-gcdump") },
    Interpreter { names: &["libgc"], store: "Boehm's collected heap", remedy: Remedy::Tool("GC_FIND_LEAK=1") },
];

/// Every Go program carries its runtime, under a name of its own.
const GO: Interpreter =
    Interpreter { names: &[], store: "Go's collected heap", remedy: Remedy::Tool("go tool pprof -inuse_space") };

/// The gap of a process that has the file at `path` for its program or among its libraries, if that makes one.
pub fn hidden_blocks(path: &str, pid: Option<u32>) -> Option<GapRecord> {
    let Interpreter { store, remedy, .. } = identify(path)?;
    let (Remedy::Variable(means) | Remedy::Tool(means)) = *remedy;
    let variable = matches!(remedy, Remedy::Variable(_)).then(|| means.to_owned());
    let what = format!("the leak scan cannot see into {store}, but `{means}` can");
    (variable.is_none() || !is_set(means, pid))
        .then(|| GapRecord { variable, ..GapRecord::from(Gap::HiddenBlocks).saying(what) })
}

/// Where that program or library keeps its objects, unless the ledger tells those pools from other mappings.
pub fn mapped_store(path: &str) -> Option<&'static str> {
    identify(path).filter(|interpreter| !interpreter.names.contains(&"python")).map(|interpreter| interpreter.store)
}

fn identify(path: &str) -> Option<&'static Interpreter> {
    // The system's libraries have versions, and are not worth opening.
    let may_be_go = path.starts_with('/') && !path.contains(".so.");
    recognise(path).or_else(|| (may_be_go && heapwarden_symbols::is_go(path.as_ref())).then_some(&GO))
}

fn recognise(path: &str) -> Option<&'static Interpreter> {
    let file = path.rsplit('/').next()?;
    let name = file.split(|letter: char| letter.is_ascii_digit() || letter == '.').next()?;
    let is_version = |rest: &str| rest.is_empty() || rest.starts_with(".so") || !rest.starts_with('.');
    let name = Some(name.trim_end_matches('-')).filter(|_| is_version(&file[name.len()..]))?;
    INTERPRETERS.iter().find(|interpreter| interpreter.names.contains(&name))
}

/// Our own environment stands in for that of a process which has ended.
fn is_set(assignment: &str, pid: Option<u32>) -> bool {
    let its_own = pid.and_then(|pid| fs::read(format!("/proc/{pid}/environ")).ok()).filter(|text| !text.is_empty());
    match its_own {
        Some(text) => text.split(|&byte| byte == 0).any(|entry| entry.starts_with(assignment.as_bytes())),
        None => {
            assignment.split_once('=').is_some_and(|(name, value)| env::var(name).is_ok_and(|it| it.starts_with(value)))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::recognise;

    #[test]
    fn interpreters_are_known_by_any_version_of_their_name() {
        for path in
            ["python", "/usr/bin/python3.11", "/lib/libpython3.13t.so.1.0", "libruby-3.1.so.3.1", "libnode.so.108"]
        {
            assert!(recognise(path).is_some(), "{path}");
        }
        for path in ["", "/python/server", "node_exporter", "libgcc_s.so.1", "python.test", "javac"] {
            assert!(recognise(path).is_none(), "{path}");
        }
    }
}
