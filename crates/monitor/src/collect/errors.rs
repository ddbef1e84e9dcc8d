//! Turns an error message into a finding.

use heapwarden_protocol::{self as wire, BadArgument, Detector, ErrorKind, Family, Place};
use heapwarden_report::{Access, AccessType, Argument, Block, Detection, Finding, Frame, Kind, Signal, Stacks};

use super::stacks::{Modules, Names, hash};

/// Equal for errors that are repeats of each other, in any process.
pub fn key(error: &wire::Error, modules: &Modules) -> u64 {
    let stacks = [error.at, error.allocated, error.freed].map(|stack| modules.key(stack));
    hash(&(
        kind(error.kind),
        error.detector as u8,
        error.access.map(|access| access.write),
        error.fatal_signal,
        stacks,
        modules.owner,
    ))
}

/// A module with its own hidden `operator new` and `operator delete` calls `malloc` and `free` on their behalf, so
/// objects that it exchanges with other modules look mismatched and are not.
pub fn is_false_mismatch(error: &wire::Error, modules: &Modules, names: &mut Names) -> bool {
    let ErrorKind::MismatchedFree { allocated_by, freed_by } = error.kind else { return false };
    let in_operator_new = allocated_by == Family::Malloc && {
        let caller = names.stack(modules, error.allocated.get(..1).unwrap_or_default());
        caller.iter().any(is_in_replaceable_new)
    };
    // `operator delete` jumps to `free` and leaves no frame, so having one is all that can be seen.
    in_operator_new
        || freed_by == Family::Malloc
            && error.at.first().is_some_and(|&caller| {
                // A built-in jemalloc's operators have been taken over.
                names.module_defines(modules, caller, is_replaceable_delete)
                    && !names.module_defines(modules, caller, heapwarden_allocators::marks_operators)
            })
}

fn is_in_replaceable_new(frame: &Frame) -> bool {
    match &frame.symbol {
        Some(symbol) => has_replaceable_form(symbol, &["_Znwm", "_Znam"]),
        // Without the parameters, it may be any form.
        None => frame.function.as_ref().is_some_and(|name| name.starts_with("operator new")),
    }
}

fn is_replaceable_delete(symbol: &str) -> bool {
    has_replaceable_form(symbol, &["_ZdlPv", "_ZdlPvm", "_ZdaPv", "_ZdaPvm"])
}

/// Whether the symbol is one of `stems` with no further parameters but an alignment and `nothrow`. Any other makes it
/// a placement form, which replaces nothing. A suffix marks a compiler's clone or a version.
fn has_replaceable_form(symbol: &str, stems: &[&str]) -> bool {
    const ENDINGS: [&str; 4] = ["", "St11align_val_t", "RKSt9nothrow_t", "St11align_val_tRKSt9nothrow_t"];
    let name = symbol.split(['.', '@']).next().unwrap_or(symbol);
    stems.iter().filter_map(|stem| name.strip_prefix(stem)).any(|ending| ENDINGS.contains(&ending))
}

pub fn describe(error: &wire::Error, modules: &Modules, names: &mut Names) -> Finding {
    let mut finding = Finding {
        thread: Some(error.thread).filter(|&thread| thread != 0),
        detected_by: Some(detection(error.detector)),
        address: (error.kind != ErrorKind::Crash
            && !matches!(error.place, Place::NoAddress | Place::Local | Place::Forgotten))
        .then_some(error.address),
        access: access(error),
        block: error.block.map(|block| describe_block(block, error.kind)),
        signal: (error.fatal_signal != 0).then(|| signal(error.fatal_signal as i32)),
        diagnosis: error.block.is_none().then(|| diagnosis(error, modules, names)).flatten(),
        stacks: Stacks {
            at: names.stack(modules, error.at),
            allocated: names.stack(modules, error.allocated),
            freed: names.stack(modules, error.freed),
            noticed: names.stack(modules, error.noticed),
            ..Stacks::default()
        },
        ..Finding::new(kind(error.kind))
    };
    if error.place == Place::Local {
        // The frame belongs to the function that the others were inlined into.
        finding.stacks.allocated.retain(|frame| !frame.inlined);
    }
    if let Some((name, value)) = argument(error.kind) {
        finding.argument = Some(Argument { name: name.into(), value: value as i64, ..Argument::default() });
        finding.address = finding.address.filter(|&address| address != 0);
        finding.diagnosis = Some(String::from_utf8_lossy(error.detail).into_owned()).filter(|text| !text.is_empty());
        return finding;
    }
    add_detail(&mut finding, &String::from_utf8_lossy(error.detail));
    finding
}

fn argument(kind: ErrorKind) -> Option<(&'static str, u64)> {
    Some(match kind {
        ErrorKind::Overlap { source } => ("source", source),
        ErrorKind::BadSize { argument: BadArgument::Size, value } => ("size", value),
        ErrorKind::BadSize { argument: BadArgument::Alignment, value } => ("alignment", value),
        ErrorKind::DoubleClose { descriptor } | ErrorKind::DescriptorLeak { descriptor } => {
            ("descriptor", descriptor.into())
        }
        _ => return None,
    })
}

fn add_detail(finding: &mut Finding, detail: &str) {
    let uninitialized = finding.kind == Kind::Uninitialized;
    if let Some(call) = detail.strip_prefix("system call ") {
        finding.syscall = Some(call.into());
        finding.used_for = uninitialized.then(|| "system call".into());
    } else if detail == wire::CHECKED_ON_REQUEST {
        finding.detected_by = Some(Detection::Request);
    } else if let Some(fault) = detail.strip_prefix("injected ") {
        finding.injected = Some(fault.into());
    } else if uninitialized && ["branch", "address"].contains(&detail) {
        finding.used_for = Some(detail.into());
    } else if !detail.is_empty() {
        finding.notes.push(detail.into());
    }
}

fn kind(kind: ErrorKind) -> Kind {
    match kind {
        ErrorKind::Overflow => Kind::Overflow,
        ErrorKind::Underflow => Kind::Underflow,
        ErrorKind::UseAfterFree => Kind::UseAfterFree,
        ErrorKind::DoubleFree => Kind::DoubleFree,
        ErrorKind::InvalidFree => Kind::InvalidFree,
        ErrorKind::MismatchedFree { .. } => Kind::MismatchedFree,
        ErrorKind::Uninitialized => Kind::Uninitialized,
        ErrorKind::WildAccess => Kind::WildAccess,
        ErrorKind::Crash => Kind::Crash,
        ErrorKind::Overlap { .. } => Kind::Overlap,
        ErrorKind::BadSize { .. } => Kind::BadSize,
        ErrorKind::DoubleClose { .. } => Kind::DoubleClose,
        ErrorKind::DescriptorLeak { .. } => Kind::DescriptorLeak,
    }
}

fn detection(detector: Detector) -> Detection {
    match detector {
        Detector::Canary => Detection::Canary,
        Detector::Poison => Detection::Poison,
        Detector::GuardPage => Detection::GuardPage,
        Detector::Watchpoint => Detection::Watchpoint,
        Detector::RefusedFree => Detection::RefusedFree,
        Detector::Signal => Detection::Signal,
        Detector::Translator => Detection::Translator,
        Detector::Model => Detection::Model,
    }
}

fn access(error: &wire::Error) -> Option<Access> {
    let offset = error.block.map(|block| error.address.wrapping_sub(block.start) as i64);
    let kind = match (error.access, error.kind) {
        (_, ErrorKind::DoubleFree | ErrorKind::InvalidFree | ErrorKind::MismatchedFree { .. }) => {
            Some(AccessType::Free)
        }
        (Some(access), _) => Some(if access.write { AccessType::Write } else { AccessType::Read }),
        (None, _) => is_jump(error).then_some(AccessType::Execute),
    };
    let size = error.access.map(|access| access.size).filter(|&size| size > 0);
    (kind.is_some() || offset.is_some()).then(|| Access { kind, size, offset, ..Access::default() })
}

/// Whether the address that faulted is that of the instruction itself.
fn is_jump(error: &wire::Error) -> bool {
    let has_address = error.detector == Detector::Signal && error.kind != ErrorKind::Crash;
    has_address
        && error.place != Place::NoAddress
        && error.at.first().is_some_and(|&at| wire::Frame(at).address() == error.address)
}

fn describe_block(block: wire::Block, kind: ErrorKind) -> Block {
    let mut described =
        Block { size: Some(block.size), address: Some(block.start), pool: block.pooled, ..Block::default() };
    if let ErrorKind::MismatchedFree { allocated_by, freed_by } = kind {
        described.allocated_with = Some(functions(allocated_by).0.into());
        described.released_with = Some(functions(freed_by).1.into());
    }
    described
}

fn functions(family: Family) -> (&'static str, &'static str) {
    match family {
        Family::Malloc => ("malloc", "free"),
        Family::New => ("new", "delete"),
        Family::NewArray => ("new[]", "delete[]"),
        Family::Pool => ("a pool", "a pool's free"),
    }
}

fn diagnosis(error: &wire::Error, modules: &Modules, names: &mut Names) -> Option<String> {
    Some(match error.place {
        Place::Heap if error.kind == ErrorKind::Uninitialized => "from a heap block".into(),
        Place::Forgotten => "from too long ago to say where".into(),
        Place::Local => match names.stack(modules, error.allocated).pop().and_then(|frame| frame.function) {
            Some(function) => format!("from a local of {function}"),
            None => "from a local".into(),
        },
        Place::Unknown => return None,
        Place::NearNull => "a null pointer".into(),
        Place::Unmapped => "unmapped memory".into(),
        Place::NoAddress => "a non-canonical pointer or a misaligned vector".into(),
        Place::Protected => "memory that forbids this access".into(),
        Place::Stack => "on a thread's stack".into(),
        Place::StackOverflow => "a stack overflow".into(),
        Place::Heap => "unallocated heap memory".into(),
        Place::Module { address } => match names.global(modules, address) {
            Ok(global) => format!("at offset {} of the global {}", global.offset, global.name),
            Err(_) => format!("in {}", modules.path(address)?),
        },
    })
}

fn signal(number: i32) -> Signal {
    Signal { number, name: signal_name(number).map(str::to_owned), ..Signal::default() }
}

pub fn signal_name(number: i32) -> Option<&'static str> {
    const NAMES: &str = "SIGHUP SIGINT SIGQUIT SIGILL SIGTRAP SIGABRT SIGBUS SIGFPE SIGKILL SIGUSR1 SIGSEGV SIGUSR2 \
        SIGPIPE SIGALRM SIGTERM SIGSTKFLT SIGCHLD SIGCONT SIGSTOP SIGTSTP SIGTTIN SIGTTOU SIGURG SIGXCPU SIGXFSZ \
        SIGVTALRM SIGPROF SIGWINCH SIGIO SIGPWR SIGSYS";
    NAMES.split(' ').nth(usize::try_from(number).ok()?.checked_sub(1)?)
}
