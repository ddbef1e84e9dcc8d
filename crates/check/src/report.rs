//! Findings, on their way to the runtime.

use heapwarden_protocol::{Access, ErrorKind};
use heapwarden_runtime::checker;

use crate::blame::Blame;
use crate::checker::Checker;
use crate::shadow;

impl Checker {
    fn report(&self, blame: &Blame, kind: Option<ErrorKind>, address: u64, access: Option<Access>, detail: &str) {
        let (detail, end) = self.injector.detected(&self.shadow, address).unwrap_or((detail, None));
        let end = end.map(|end| end as usize);
        checker::report_ending_at(end, kind, address as usize, access, &blame.origin(), detail.as_bytes());
    }

    /// `address` is the first byte without access.
    #[cold]
    pub fn report_bad_access(&self, address: u64, size: u64, write: bool, blame: &Blame) {
        let inside =
            |block: checker::BlockView| block.live && (address as usize).wrapping_sub(block.start) < block.size;
        let (kind, detail) = match (checker::describe(address as usize).is_some_and(inside), self.shadow.of(address, 1))
        {
            (true, Some(shadow)) if shadow.get(0) == shadow::FREED_PART => {
                (Some(ErrorKind::UseAfterFree), "the program's own allocator had freed this part of the block")
            }
            (true, _) => (Some(ErrorKind::Overflow), "the program had marked this part of the block as inaccessible"),
            (false, _) if matches!(blame.detail, "branch" | "address") => {
                (None, "an aligned load went past the block, and the bytes outside were used here")
            }
            (false, _) => (None, blame.note()),
        };
        self.report(blame, kind, address, Some(Access { write, size }), detail);
    }

    #[cold]
    pub fn report_uninitialised(&self, address: u64, blame: &Blame) {
        if self.settings.tracks_uninitialised() {
            let detail = if blame.is_stand_in { "branch" } else { blame.detail };
            self.report(blame, Some(ErrorKind::Uninitialized), self.origins.trace(&self.shadow, address), None, detail);
        }
    }
}
