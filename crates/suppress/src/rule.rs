//! Which findings a rule is about.

use heapwarden_report::{AccessType, Finding, Frame, Kind};

use crate::glob::Template;
use crate::is_indirect_leak;
use crate::stack::{self, FramePattern, Hidden};

pub struct Rule {
    pub name: String,
    pub test: Test,
}

pub enum Test {
    /// LeakSanitizer's: any function, file or module of the allocation's stack.
    Anywhere(Template),
    /// Valgrind's: the innermost frames of a stack.
    Stack(Subject, Vec<FramePattern>),
}

pub enum Subject {
    Leak(LeakKinds),
    /// A bad access of this many bytes.
    Access(u64),
    Jump,
    Free,
    /// An uninitialised value used for a branch or an address.
    Uninitialized(&'static str),
    Syscall(String),
    /// What a client request found.
    Requested,
    /// `Heapwarden:KIND`, which may match any of the finding's stacks.
    Own(Kind),
}

#[derive(Clone, Copy, Default)]
pub struct LeakKinds {
    pub direct: bool,
    pub indirect: bool,
    pub possible: bool,
    pub reachable: bool,
}

impl Rule {
    pub fn matches(&self, finding: &Finding) -> bool {
        match &self.test {
            Test::Anywhere(template) => {
                let matches = |frame: &Frame| {
                    [&frame.function, &frame.file, &frame.module]
                        .into_iter()
                        .flatten()
                        .any(|text| template.matches(text))
                };
                finding.kind.is_waste() && finding.stacks.allocated.iter().any(matches)
            }
            Test::Stack(subject, patterns) if subject.covers(finding) => {
                let matches = |name, frames| stack::matches(patterns, Hidden::above(finding, name), frames);
                match subject {
                    Subject::Own(_) if finding.stacks.primary().is_empty() => matches("at", &[]),
                    Subject::Own(_) => finding.stacks.named().any(|(name, frames)| matches(name, frames)),
                    Subject::Leak(_) => matches("allocated", &finding.stacks.allocated),
                    _ => matches("at", &finding.stacks.at),
                }
            }
            Test::Stack(..) => false,
        }
    }
}

impl Subject {
    fn covers(&self, finding: &Finding) -> bool {
        let access = finding.access.as_ref();
        let is_jump = access.is_some_and(|access| access.kind == Some(AccessType::Execute));
        let is_access =
            matches!(finding.kind, Kind::Overflow | Kind::Underflow | Kind::UseAfterFree | Kind::WildAccess);
        match self {
            Self::Leak(kinds) => match finding.kind {
                Kind::Leak if is_indirect_leak(finding) => kinds.indirect,
                Kind::Leak => kinds.direct,
                Kind::PossiblyLost => kinds.possible,
                Kind::Reachable => kinds.reachable,
                // Under `run`, a pointer into the middle of a block keeps it reachable.
                Kind::Stale => kinds.reachable || kinds.possible,
                _ => false,
            },
            Self::Own(kind) => finding.kind == *kind,
            Self::Requested => finding.was_requested() && !finding.kind.is_waste(),
            Self::Syscall(name) => finding.syscall.as_ref() == Some(name),
            _ if finding.syscall.is_some() => false,
            Self::Access(size) => is_access && !is_jump && single_size(finding).is_none_or(|ours| ours == *size),
            Self::Jump => is_jump,
            Self::Free => matches!(finding.kind, Kind::DoubleFree | Kind::InvalidFree | Kind::MismatchedFree),
            Self::Uninitialized(usage) => {
                finding.kind == Kind::Uninitialized && finding.used_for.as_ref().is_none_or(|ours| ours == usage)
            }
        }
    }
}

/// The size of the access, if Valgrind would see the same. It takes string functions and instructions apart where we
/// report their whole range, and a guard page does not tell the size at all.
pub fn single_size(finding: &Finding) -> Option<u64> {
    let size = finding.access.as_ref()?.size.filter(|size| size.is_power_of_two() && *size <= 32)?;
    (!finding.stacks.at.first()?.is_runtime()).then_some(size)
}
