//! Sizes and alignments that cannot be meant. Only a checker reports them.

use heapwarden_arch::Call;
use heapwarden_errors::Incident;
use heapwarden_heap::State;
use heapwarden_protocol::{BadArgument, Detector, ErrorKind, Place};

use crate::hooks;
use crate::parts::{ERRORS, HEAP};

const LARGEST: usize = isize::MAX as usize;

#[cold]
pub fn refuse(argument: BadArgument, value: usize, call: &Call) {
    if hooks::installed().is_some_and(|hooks| !(hooks.is_trial)(call.return_address, value)) {
        let kind = ErrorKind::BadSize { argument, value: value as u64 };
        let incident = Incident::new(kind, Detector::Translator, 0, Some(call.caller()));
        ERRORS.report(&Incident { place: Some(Place::Unknown), ..incident });
    }
}

/// `new` that fails goes on to the C++ library's, which asks `malloc`; so it is reported then.
#[inline(always)]
pub fn is_possible(size: usize, family: State, call: &Call) -> bool {
    if size > LARGEST && family == State::Malloc {
        refuse(BadArgument::Size, size, call);
    }
    size <= LARGEST
}

/// A product that overflows is what `calloc` is there to refuse, and no negative size.
#[inline(always)]
pub fn product(count: usize, size: usize) -> usize {
    match count.checked_mul(size) {
        Some(bytes @ ..=LARGEST) => bytes,
        _ => count.max(size).max(LARGEST),
    }
}

/// The size and alignment that the program gives along with a block that it releases.
#[inline(always)]
pub fn check_release(address: usize, family: State, size: Option<usize>, alignment: Option<usize>, call: &Call) {
    if hooks::installed().is_some() {
        compare(address, family, size, alignment, call);
    }
}

#[inline(never)]
fn compare(address: usize, family: State, size: Option<usize>, alignment: Option<usize>, call: &Call) {
    // Any other fault is the release's own to report.
    let Some(block) = HEAP.block_at(address).filter(|block| block.start == address && block.tag.is(family)) else {
        return;
    };
    let misfit = alignment.filter(|&alignment| !alignment.is_power_of_two() || !address.is_multiple_of(alignment));
    let kind = match (size.filter(|&size| size != block.size), misfit) {
        (Some(size), _) => ErrorKind::BadSize { argument: BadArgument::Size, value: size as u64 },
        (_, Some(alignment)) => ErrorKind::BadSize { argument: BadArgument::Alignment, value: alignment as u64 },
        _ => return,
    };
    let incident = Incident::new(kind, Detector::Translator, address, Some(call.caller()));
    ERRORS.report(&Incident { block: Some(block), ..incident });
}
