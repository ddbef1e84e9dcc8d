//! Errors that a checker describes itself, because the heap does not know what they are about.

use heapwarden_errors::{self as errors, Incident, Occurrence};
use heapwarden_protocol::{self as protocol, Access, Detector, Error, ErrorKind, Place};
use heapwarden_stacks::{Frames, Memory};
use heapwarden_sys::process;

use crate::checker::{BlockView, NEARBY, Origin};
use crate::parts::{ERRORS, HEAP, SITES, WALKER};

/// Sites are numbers from [`site_of`](crate::checker::site_of), and zero for none.
#[derive(Clone, Copy)]
pub struct ToolError<'a> {
    pub kind: ErrorKind,
    pub address: usize,
    pub access: Option<Access>,
    pub block: Option<protocol::Block>,
    pub at: Option<Origin>,
    pub allocated: u32,
    pub freed: u32,
    pub detail: &'a [u8],
}

impl ToolError<'_> {
    pub fn new(kind: ErrorKind, address: usize, at: Option<Origin>) -> Self {
        Self { kind, address, access: None, block: None, at, allocated: 0, freed: 0, detail: b"" }
    }

    pub fn report(&self) {
        let Self { kind, address, access, block, detail, .. } = *self;
        let stopped = self.at.as_ref().map(Origin::registers);
        let at = stopped.map_or(Frames::NONE, |at| WALKER.frames_from_any_instruction(at, &mut { Memory::UNTRUSTED }));
        let (at, allocated, detector) = (at.as_stack(), SITES.frames(self.allocated), Detector::Translator);
        ERRORS.fold(Occurrence { kind, detector, fatal: false, at, allocated, stopped }, |send| {
            send(Error {
                kind,
                detector,
                thread: process::thread_id(),
                address: address as u64,
                place: Place::Unknown,
                access,
                block,
                fatal_signal: 0,
                at,
                allocated,
                freed: SITES.frames(self.freed),
                noticed: &[],
                detail,
            });
        });
    }
}

/// The blocks on either side of an address that is in none.
pub fn neighbours(address: usize) -> [Option<BlockView>; 2] {
    let used = |address| HEAP.block_at(address).filter(|block| block.tag.0 != 0);
    let steps = (0..NEARBY).step_by(16);
    let before = steps.clone().filter_map(|step| used(address.wrapping_sub(step))).find(|block| block.start <= address);
    let after = steps.filter_map(|step| used(address.wrapping_add(step + 16))).find(|block| block.start > address);
    [before, after].map(|block| block.map(BlockView::from))
}

/// Reports a bad access as one that was meant for the block at `start`.
pub fn report_against(start: usize, address: usize, access: Access, origin: &Origin, detail: &[u8]) {
    let block = HEAP.block_at(start);
    let kind = block.map_or(ErrorKind::WildAccess, |block| errors::kind_of_access(&block, address));
    let incident = Incident::new(kind, Detector::Translator, address, Some(origin.registers()));
    ERRORS.report(&Incident { access: Some(access), block, detail, ..incident });
}

/// Stops reporting the calling thread's errors, until as many calls of [`unmute`]. False if that cannot be done.
pub fn mute() -> bool {
    ERRORS.muted.mute()
}

pub fn unmute() {
    ERRORS.muted.unmute();
}

/// How many errors this process has had, repeats included.
pub fn count() -> usize {
    ERRORS.count()
}
