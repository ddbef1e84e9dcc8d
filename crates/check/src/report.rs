//! Findings, on their way to the runtime.

use heapwarden_protocol::{Access, Block, ErrorKind};
use heapwarden_runtime::checker::{self, Unset};
use heapwarden_runtime::tool_errors::{ToolError, report_against};
use heapwarden_sys::text::Text;
use heapwarden_translator::exclusive;

use crate::blame::Blame;
use crate::checker::Checker;
use crate::host_call::as_host;
use crate::intent::intended_block;
use crate::layout::in_heap;
use crate::notes::containing;
use crate::origins::{Origin, Source};
use crate::pools::Chunk;
use crate::shadow::{self, Shadow};

pub fn chunk_error<'a>(
    kind: ErrorKind,
    address: u64,
    chunk: Option<Chunk>,
    blame: &Blame,
    detail: &'a [u8],
) -> ToolError<'a> {
    ToolError {
        block: chunk.map(|chunk| Block { start: chunk.start, size: chunk.size, pooled: true }),
        allocated: chunk.map_or(0, |chunk| chunk.site),
        freed: chunk.and_then(|chunk| chunk.freed).unwrap_or(0),
        detail,
        ..ToolError::new(kind, address as usize, Some(blame.origin()))
    }
}

impl Checker {
    fn report(&self, blame: &Blame, kind: Option<ErrorKind>, address: u64, access: Option<Access>, detail: &str) {
        let (detail, end) = self.injector.detected(&self.shadow, address).unwrap_or((detail, None));
        let end = end.map(|end| end as usize);
        checker::report_ending_at(end, kind, address as usize, access, &blame.origin(), detail.as_bytes());
    }

    /// `address` is the first byte without access.
    #[cold]
    pub fn report_bad_access(&self, address: u64, size: u64, write: bool, blame: &Blame) {
        if self.report_as_declared(address, Access { write, size }, blame) {
            return;
        }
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
        match kind.is_none().then(|| intended_block(address, size, blame)).flatten() {
            Some(block) => report_against(
                block.start,
                address as usize,
                Access { write, size },
                &blame.origin(),
                detail.as_bytes(),
            ),
            None => self.report(blame, kind, address, Some(Access { write, size }), detail),
        }
    }

    fn live_chunk_at(&self, address: u64, blame: &Blame) -> Option<Chunk> {
        let look_up = || exclusive(|_| self.pools.lock().live_at(address));
        if blame.is_stand_in { as_host(look_up) } else { look_up() }
    }

    /// Deals with the access, if the program's client requests say what the address is.
    fn report_as_declared(&self, address: u64, access: Access, blame: &Blame) -> bool {
        let look_up = || {
            exclusive(|_| {
                let (pools, mut detail) = (self.pools.lock(), Text::<200>::new());
                match pools.description(address).filter(|_| blame.note().is_empty()) {
                    Some(name) => [b"the program calls this memory: ", name].iter().for_each(|part| detail.push(part)),
                    None => detail.push(blame.note().as_bytes()),
                }
                (pools.is_excused(address), pools.chunk_for(address), detail)
            })
        };
        let (is_excused, chunk, detail) = if blame.is_stand_in { as_host(look_up) } else { look_up() };
        let kind = match chunk {
            _ if is_excused => return true,
            // A chunk means nothing once the arena has been freed, nor beyond that.
            _ if in_heap(address) && containing(address).is_none() => return false,
            Some(Chunk { freed: Some(_), .. }) => ErrorKind::UseAfterFree,
            Some(chunk) if address < chunk.start => ErrorKind::Underflow,
            Some(_) => ErrorKind::Overflow,
            None => return false,
        };
        ToolError { access: Some(access), ..chunk_error(kind, address, chunk, blame, detail.as_bytes()) }.report();
        true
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
        if let Unset::Heap { address, .. } | Unset::Memory { address } = from
            && let Some(chunk) = self.live_chunk_at(address as u64, blame)
        {
            return chunk_error(ErrorKind::Uninitialized, address as u64, Some(chunk), blame, detail.as_bytes())
                .report();
        }
        checker::report_uninitialised(from, &blame.origin(), detail.as_bytes());
    }
}
