//! A finding as Memcheck would word it.

use heapwarden_report::units::number;
use heapwarden_report::{AccessType, Finding, Frame, Kind};

/// One error or loss record, for the log or the XML.
pub struct Entry<'a> {
    pub finding: &'a Finding,
    /// Its name in the XML.
    pub kind: &'static str,
    pub what: String,
    /// Bytes and blocks.
    pub leaked: Option<(u64, u64)>,
    pub stack: &'a [Frame],
    /// Further lines, each with a stack that may be empty.
    pub more: Vec<(String, &'a [Frame])>,
}

impl<'a> Entry<'a> {
    /// None for what is no error to Memcheck: blocks that are left over, and a signal.
    pub fn of_error(finding: &'a Finding) -> Option<Self> {
        let (kind, what) = heading(finding)?;
        let stacks = &finding.stacks;
        let mut entry = Self { finding, kind, what, leaked: None, stack: stacks.primary(), more: Vec::new() };
        match finding.kind {
            Kind::Uninitialized if !stacks.allocated.is_empty() => {
                let source = if finding.block.is_some() { "heap" } else { "stack" };
                entry
                    .more
                    .push((format!("Uninitialised value was created by a {source} allocation"), &stacks.allocated));
            }
            Kind::DoubleClose => {
                entry.more =
                    vec![("Previously closed".into(), &stacks.freed), ("Originally opened".into(), &stacks.allocated)];
            }
            Kind::Uninitialized | Kind::Overlap | Kind::DescriptorLeak => {}
            Kind::BadSize if finding.block.is_none() => {}
            _ => entry.more = whereabouts(finding),
        }
        Some(entry)
    }
}

fn heading(finding: &Finding) -> Option<(&'static str, String)> {
    let (access, address) = (finding.access.as_ref(), finding.address.unwrap_or(0));
    let size = access.and_then(|access| access.size);
    let parameter = finding.syscall.as_deref().map(parameter);
    let argument = finding.argument.as_ref();
    let value = argument.map_or(0, |argument| argument.value);
    let diagnosis = finding.diagnosis.as_deref().unwrap_or_default();
    let fixed = |kind, what: &str| (kind, what.to_owned());
    Some(match (&finding.kind, parameter) {
        (Kind::Leak | Kind::PossiblyLost | Kind::Reachable | Kind::Stale | Kind::Crash, _) => return None,
        (Kind::Uninitialized, Some(parameter)) => {
            ("SyscallParam", format!("Syscall param {parameter} points to uninitialised byte(s)"))
        }
        (_, Some(parameter)) => ("SyscallParam", format!("Syscall param {parameter} points to unaddressable byte(s)")),
        (Kind::Uninitialized, _) if finding.was_requested() => {
            fixed("ClientCheck", "Uninitialised byte(s) found during client check request")
        }
        _ if finding.was_requested() => fixed("ClientCheck", "Unaddressable byte(s) found during client check request"),
        (Kind::Uninitialized, _) if finding.used_for.as_deref() == Some("address") => {
            fixed("UninitValue", "Use of uninitialised value of size 8")
        }
        (Kind::Uninitialized, _) => {
            fixed("UninitCondition", "Conditional jump or move depends on uninitialised value(s)")
        }
        (Kind::DoubleFree | Kind::InvalidFree, _) => {
            fixed("InvalidFree", "Invalid free() / delete / delete[] / realloc()")
        }
        (Kind::MismatchedFree, _) => fixed("MismatchedFree", "Mismatched free() / delete / delete []"),
        (Kind::Overlap, _) => {
            let arguments = format!("{address:#x}, {value:#x}, {}", size.unwrap_or(0));
            ("Overlap", format!("Source and destination overlap in {diagnosis}({arguments})"))
        }
        (Kind::BadSize, _) => match (argument.is_some_and(|argument| argument.name == "size"), &finding.block) {
            (true, None) => (
                "FishyValue",
                format!("Argument 'size' of function malloc has a fishy (possibly negative) value: {value}"),
            ),
            (true, Some(_)) => {
                ("MismatchedAllocateDeallocateSize", format!("Mismatched new/delete size value: {value}"))
            }
            (false, None) => ("InvalidAlignment", format!("Invalid alignment value: {value} (should be a power of 2)")),
            (false, Some(_)) => {
                ("MismatchedAllocateDeallocateAlignment", format!("Mismatched new/delete alignment value: {value}"))
            }
        },
        (Kind::DoubleClose, _) => ("FdBadClose", format!("File descriptor {value} is already closed")),
        (Kind::DescriptorLeak, _) => ("FdNotClosed", format!("Open file descriptor {value}: {diagnosis}")),
        // A fault does not tell the size of its access.
        _ => match access.and_then(|access| access.kind.as_ref()) {
            Some(AccessType::Execute) => fixed("InvalidJump", "Jump to the invalid address stated on the next line"),
            Some(AccessType::Write) => ("InvalidWrite", format!("Invalid write of size {}", size.unwrap_or(1))),
            _ => ("InvalidRead", format!("Invalid read of size {}", size.unwrap_or(1))),
        },
    })
}

/// We know the call and not which of its arguments it was, so only the obvious are named.
fn parameter(call: &str) -> String {
    let name = match call {
        "read" | "write" | "pread64" | "pwrite64" | "recvfrom" => "buf",
        "sendto" => "msg",
        "readv" | "writev" => "vector[...]",
        _ => "...",
    };
    format!("{call}({name})")
}

fn whereabouts(finding: &Finding) -> Vec<(String, &[Frame])> {
    let (stacks, address) = (&finding.stacks, finding.address.unwrap_or(0));
    let offset = finding.access.as_ref().and_then(|access| access.offset);
    let Some((offset, size)) = offset.zip(finding.block.as_ref().and_then(|block| block.size)) else {
        let what = finding.diagnosis.as_ref().map(|diagnosis| format!(" ({diagnosis})")).unwrap_or_default();
        return vec![(format!("Address {address:#x} is not stack'd, malloc'd or (recently) free'd{what}"), &[])];
    };
    let (distance, side) = match u64::try_from(offset) {
        Ok(offset) if offset >= size => (offset - size, "after"),
        Ok(offset) => (offset, "inside"),
        Err(_) => (offset.unsigned_abs(), "before"),
    };
    let place = format!("Address {address:#x} is {} bytes {side} a block of size {}", number(distance), number(size));
    if matches!(finding.kind, Kind::UseAfterFree | Kind::DoubleFree) {
        vec![(place + " free'd", &stacks.freed), ("Block was alloc'd at".into(), &stacks.allocated)]
    } else {
        vec![(place + " alloc'd", &stacks.allocated)]
    }
}
