//! Allocating and resizing, in all the forms that the allocators have for them. None passes a call on.

use core::ffi::c_char;

use heapwarden_allocators::{Argument, Shape};
use heapwarden_arch::Call;
use heapwarden_arch::stack::without_traces;
use heapwarden_heap::State;
use heapwarden_protocol::Gap;
use heapwarden_sys::{PAGE, memory};

use super::record::Record;
use crate::alloc::{self, ALIGNMENT, BlockSpec};
use crate::hooks;
use crate::parts::LINK;
use crate::rivals::RIVALS;

/// The parts of jemalloc's flags.
const LOG_OF_ALIGNMENT: u32 = 0x3f;
const ZEROED: u32 = 0x40;
const ARENA: u32 = !0 << 20;
/// A large block of the old allocator's is moved this much at a time, so that it is never in memory twice.
const MOVED_AT_ONCE: usize = 4 << 20;

/// None for what only the old allocator can make, or should refuse in its own way.
#[inline(always)]
fn wanted(shape: &Shape, family: State, arguments: &[usize; 6]) -> Option<BlockSpec> {
    let get = |argument| shape.get(argument, arguments);
    let flags = get(Argument::Flags).unwrap_or(0) as u32;
    if flags & ARENA != 0 || get(Argument::Heap).is_some() {
        LINK.note_gap(Gap::PrivateHeap);
        return None;
    }
    let size = get(Argument::Size)?.checked_mul(get(Argument::Count).unwrap_or(1))?;
    let size = if shape.whole_pages { size.checked_next_multiple_of(PAGE)? } else { size };
    let alignment =
        get(Argument::Alignment).unwrap_or(if shape.paged { PAGE } else { 1 << (flags & LOG_OF_ALIGNMENT) });
    let least = if get(Argument::Place).and(get(Argument::Alignment)).is_some() { size_of::<usize>() } else { 1 };
    let is_sound = alignment.is_power_of_two() && alignment >= least;
    (is_sound && get(Argument::Offset).unwrap_or(0) & (alignment - 1) == 0).then_some(())?;
    Some(BlockSpec { size, alignment: alignment.max(ALIGNMENT), family, zeroed: shape.zeroed || flags & ZEROED != 0 })
}

#[inline(always)]
fn make(spec: BlockSpec, call: &Call) -> Option<usize> {
    match spec.alignment {
        ALIGNMENT => Some(alloc::allocate_plain(spec.size, spec.family, spec.zeroed, call)).filter(|&block| block != 0),
        _ => alloc::allocate(spec, call).map(without_traces),
    }
}

/// Stores a result for the program, if it asked for it.
pub fn store(place: Option<usize>, value: usize) {
    if let Some(place) = place.filter(|&place| place != 0) {
        // SAFETY: the program passed this pointer for a word.
        unsafe { (place as *mut usize).write_unaligned(value) };
        hooks::installed().inspect(|hooks| (hooks.wrote)(place, size_of::<usize>()));
    }
}

fn hand_over(block: usize, shape: &Shape, arguments: &[usize; 6]) -> usize {
    if let Some(place) = shape.get(Argument::NewSize, arguments) {
        store(Some(place), alloc::usable_size(block));
    }
    let place = shape.get(Argument::Place, arguments);
    store(place, block);
    if place.is_some() { 0 } else { block }
}

pub fn allocate(arguments: &[usize; 6], record: &Record, call: &Call) -> Option<usize> {
    let block = make(wanted(&record.shape, record.family, arguments)?, call)?;
    Some(hand_over(block, &record.shape, arguments))
}

pub fn duplicate(text: usize, most: Option<usize>, call: &Call) -> Option<usize> {
    // SAFETY: the program passed a string, or that many bytes.
    let length = (text != 0).then(|| unsafe { libc::strnlen(text as *const c_char, most.unwrap_or(usize::MAX)) })?;
    let block = make(BlockSpec { zeroed: true, ..BlockSpec::plain(length + 1, State::Malloc) }, call)?;
    // SAFETY: the new block has room for them.
    unsafe { core::ptr::copy_nonoverlapping(text as *const u8, block as *mut u8, length) };
    Some(block)
}

pub fn resize(arguments: &mut [usize; 6], record: &Record, call: &Call) -> Option<usize> {
    let (shape, given) = (&record.shape, *arguments);
    let place = shape.get(Argument::Place, &given);
    // SAFETY: the program passed the address of its pointer.
    let kept_at = |place| (place != 0).then(|| unsafe { (place as *const usize).read_unaligned() });
    let old = place.map_or(shape.get(Argument::Block, &given), kept_at)?;
    if old == 0 || !alloc::is_ours(old) && RIVALS.may_own(old) {
        let spec = RIVALS.is_open().then(|| wanted(shape, State::Malloc, &given))??;
        let block = if old == 0 { make(spec, call)? } else { adopt(old, spec, record, &given, call)? };
        if old == 0 {
            store(shape.get(Argument::OldSize, &given), 0);
        }
        return Some(hand_over(block, shape, &given));
    }
    let old_size = alloc::usable_size(old);
    store(shape.get(Argument::OldSize, &given), old_size);
    // A block that is ours stays so, whichever of jemalloc's arenas is named.
    let mut anywhere = given;
    shape.position(Argument::Flags).inspect(|&flags| anywhere[flags] &= !ARENA as usize);
    let block = match wanted(shape, State::Malloc, &anywhere) {
        Some(spec) if spec.alignment == ALIGNMENT && !spec.zeroed => {
            match alloc::reallocate(old, spec.size.max(shape.keeps_empty.into()), call) {
                0 if spec.size != 0 => None,
                block => Some(block),
            }
        }
        Some(spec) => make(spec, call).inspect(|&block| move_ours(old, block, old_size.min(spec.size), call)),
        None if shape.get(Argument::Heap, &given).or(shape.get(Argument::Offset, &given)).is_some() => {
            anywhere[shape.position(Argument::Block)?] = 0;
            let size =
                shape.get(Argument::Size, &given)?.saturating_mul(shape.get(Argument::Count, &given).unwrap_or(1));
            // SAFETY: it is the program's own call but for the block, without which mimalloc makes a new one.
            let block = Some(unsafe { record.original.call(&anywhere) }).filter(|&block| block != 0);
            block.inspect(|&block| move_ours(old, block, old_size.min(size), call))
        }
        None => None,
    };
    match block {
        Some(block) => Some(hand_over(block, shape, &given)),
        None if shape.throws => {
            // The old allocator fails as well, and knows what to throw.
            arguments[shape.position(Argument::Block)?] = 0;
            arguments[shape.position(Argument::Size)?] = usize::MAX;
            None
        }
        None => {
            if shape.frees_on_failure {
                alloc::free(old, State::Malloc, call);
            }
            Some(alloc::or_no_memory(None) + if place.is_some() { libc::ENOMEM as usize } else { 0 })
        }
    }
}

fn move_ours(from: usize, to: usize, bytes: usize, call: &Call) {
    // SAFETY: both blocks have that many bytes.
    unsafe { core::ptr::copy_nonoverlapping(from as *const u8, to as *mut u8, bytes) };
    hooks::installed().inspect(|hooks| (hooks.moved)(from, to, bytes));
    alloc::free(from, State::Malloc, call);
}

/// Moves a block of the old allocator's into our heap. A buffer that only ever grows would otherwise never be seen.
fn adopt(old: usize, spec: BlockSpec, record: &Record, arguments: &[usize; 6], call: &Call) -> Option<usize> {
    let (free, usable_size) = (record.free?, record.usable_size?);
    let block = (spec.size != 0).then(|| make(spec, call))??;
    // SAFETY: the block is the old allocator's, and the program is giving it up. Only whole pages inside it, past where
    // an allocator keeps its links, are dropped.
    unsafe {
        let old_size = usable_size.call(&[old]);
        store(record.shape.get(Argument::OldSize, arguments), old_size);
        let bytes = old_size.min(spec.size);
        for done in (0..bytes).step_by(MOVED_AT_ONCE) {
            let (from, length) = (old + done, MOVED_AT_ONCE.min(bytes - done));
            core::ptr::copy_nonoverlapping(from as *const u8, (block + done) as *mut u8, length);
            if length == MOVED_AT_ONCE {
                let _ = memory::advise(
                    (from + 1).next_multiple_of(PAGE)..(from + length) / PAGE * PAGE,
                    libc::MADV_DONTNEED,
                );
            }
        }
        hooks::installed().inspect(|hooks| (hooks.wrote)(block, bytes));
        free.call(&[old]);
    }
    Some(block)
}
