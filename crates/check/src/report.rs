//! Findings, on their way to the runtime.

use heapwarden_protocol::{Access, ErrorKind};
use heapwarden_runtime::checker::{self, Unset};

use crate::blame::Blame;
use crate::checker::Checker;
use crate::origins::{Origin, Source};
use crate::shadow::{self, Shadow};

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
    pub fn report_returned_frame(&self, address: u64, size: u64, write: bool, blame: &Blame) {
        let detail = "this is below the stack pointer, in the frame of a function that has returned";
        self.report(blame, Some(ErrorKind::WildAccess), address, Some(Access { write, size }), detail);
    }

    /// The byte at `address` decides something.
    #[cold]
    pub fn report_uninitialised(&self, address: u64, blame: &Blame) {
        let state = self.shadow.of(address, 1).map_or(0, |shadow| shadow.get(0));
        self.origin_at(address, state, blame).into_iter().for_each(|origin| self.report_use(origin, blame));
    }

    #[cold]
    pub fn report_use(&self, origin: Origin, blame: &Blame) {
        let from = match origin.source() {
            Source::Outside { address } => {
                let offset = self.shadow.of(address, 32).and_then(Shadow::first_forbidden).unwrap_or(0);
                return self.report_bad_access(address + offset, (offset + 1).next_power_of_two(), false, blame);
            }
            _ if !self.settings.tracks_uninitialised() || self.is_collectors_use(origin, blame.pc) => return,
            Source::Heap { address, site } => {
                // A register's origin is that of its first byte, which may have been set.
                let word = self.shadow.of(address, 8);
                let end = word.and_then(Shadow::first_forbidden).unwrap_or(8);
                let offset = word.and_then(Shadow::first_uninitialised).filter(|&offset| offset < end).unwrap_or(0);
                Unset::Heap { address: (address + offset) as usize, site }
            }
            Source::Local { pc } => Unset::Local { pc: pc as usize },
            Source::Memory { address } => Unset::Memory { address: address as usize },
            Source::Forgotten | Source::Unknown => Unset::Unknown,
        };
        let injected = if let Unset::Heap { address, .. } = from {
            self.injector.detected(&self.shadow, address as u64)
        } else {
            None
        };
        let detail = injected.map_or(if blame.is_stand_in { "branch" } else { blame.detail }, |fault| fault.0);
        checker::report_uninitialised(from, &blame.origin(), detail.as_bytes());
    }
}
