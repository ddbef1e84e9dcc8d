//! What a fault's address and registers say about its cause.

use heapwarden_arch::context;
use heapwarden_errors::{self as errors, Incident};
use heapwarden_heap::{Block, State};
use heapwarden_protocol::{Access, Detector, ErrorKind, Place};
use heapwarden_sys::PAGE;
use heapwarden_sys::memory::{self, is_readable};

use crate::parts::{ERRORS, HEAP};

const SI_KERNEL: i32 = 0x80;
/// How far from the stack pointer a fault still counts as the stack running out.
const STACK_REACH: usize = 64 << 10;
const JUMPED: &[u8] = b"the program jumped there";

pub fn address_of(info: &libc::siginfo_t) -> usize {
    // SAFETY: the union is plain data, and holds an address for a fault.
    unsafe { info.si_addr() as usize }
}

pub fn access_of(context: &libc::ucontext_t) -> Option<Access> {
    context::faulted_on_write(context).map(|write| Access { write, size: 0 })
}

/// The block that an access has run on from, past its own opened guard page and into the next block's.
pub fn runaway(address: usize) -> Option<Block<'static>> {
    let before = HEAP.block_at(address / PAGE * PAGE - 1).filter(|block| HEAP.was_hit(block))?;
    // An underflow of the next block hits the far end of this page, and the earlier hit may have been elsewhere.
    let came_through = address % PAGE < PAGE / 2 && is_readable(before.span.range().end - 1);
    (before.span.range().end == address / PAGE * PAGE && came_through).then_some(before)
}

pub fn hit<'a>(block: Block<'a>, address: usize, context: &libc::ucontext_t) -> Incident<'a> {
    let incident = Incident::new(
        errors::kind_of_access(&block, address),
        Detector::GuardPage,
        address,
        Some(context::interrupted(context)),
    );
    Incident { access: access_of(context), block: Some(block), ..incident }
}

pub fn diagnose<'a>(number: i32, info: &libc::siginfo_t, context: &libc::ucontext_t) -> Incident<'a> {
    let (address, at) = (address_of(info), context::interrupted(context));
    if info.si_code <= 0 || ![libc::SIGSEGV, libc::SIGBUS].contains(&number) {
        return Incident {
            place: Some(Place::Unknown),
            ..Incident::new(ErrorKind::Crash, Detector::Signal, 0, Some(at))
        };
    }
    if let Some(block) = HEAP.guarded_range().contains(&address).then(|| runaway(address)).flatten() {
        return Incident { detail: b"the access ran on past the guard page", ..hit(block, address, context) };
    }
    if let Some(block) = HEAP.block_at(address).filter(|block| address == at.pc && block.tag.is(State::Quarantined)) {
        return Incident { detector: Detector::Signal, detail: JUMPED, ..hit(block, address, context) };
    }
    let place = match ERRORS.place_of(address, at.sp) {
        _ if info.si_code == SI_KERNEL => Place::NoAddress,
        Place::Stack | Place::Unmapped | Place::Unknown
            if address.abs_diff(at.sp) < STACK_REACH && !is_readable(at.sp - 256) =>
        {
            Place::StackOverflow
        }
        Place::Unknown if number == libc::SIGSEGV => Place::Protected,
        Place::Heap if !memory::is_mapped(address) => Place::Unmapped,
        Place::Heap if !HEAP.guarded_range().contains(&address) => Place::Protected,
        place => place,
    };
    let holds_poison =
        context::general_registers(context).iter().any(|&value| heapwarden_heap::is_poison(value as usize));
    let detail: &[u8] = match place {
        Place::NoAddress if holds_poison => b"a register holds bytes that were read from a freed block",
        Place::Heap => b"a block that was there was freed long ago",
        _ if address == at.pc => JUMPED,
        _ => b"",
    };
    Incident {
        place: Some(place),
        access: access_of(context),
        detail,
        ..Incident::new(ErrorKind::WildAccess, Detector::Signal, address, Some(at))
    }
}
