//! The allocators' statistics and controls. They answer as before, with our heap added to their totals.

use core::ffi::{CStr, c_char};

use heapwarden_sys::cell::Flag;
use heapwarden_sys::text::Text;

use super::calls::store;
use super::record::{Original, Record};
use crate::interpose::malloc::mallinfo2;
use crate::parts::HEAP;
use crate::rivals::RIVALS;
use crate::{alloc, hooks};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Meaning {
    InUse,
    Held,
    /// It is given the address of a block.
    ArenaOfBlock,
    UseOfBlocks,
    NewArena,
    ArenaHooks,
    ThreadsArena,
}

const CONTROLS: [(&CStr, Meaning); 11] = [
    (c"stats.allocated", Meaning::InUse),
    (c"stats.active", Meaning::Held),
    (c"stats.resident", Meaning::Held),
    (c"stats.mapped", Meaning::Held),
    (c"arenas.lookup", Meaning::ArenaOfBlock),
    (c"experimental.utilization.query", Meaning::UseOfBlocks),
    (c"experimental.utilization.batch_query", Meaning::UseOfBlocks),
    (c"arenas.create", Meaning::NewArena),
    (c"experimental.arenas_create_ext", Meaning::ArenaHooks),
    (c"arena.0.extent_hooks", Meaning::ArenaHooks),
    (c"thread.arena", Meaning::ThreadsArena),
];

const PROPERTIES: [(&CStr, Meaning); 3] = [
    (c"generic.current_allocated_bytes", Meaning::InUse),
    (c"generic.heap_size", Meaning::Held),
    (c"generic.total_physical_bytes", Meaning::Held),
];

static HAS_OWN_ARENAS: Flag = Flag::new(false);

/// # Safety
/// The address is that of a string.
unsafe fn name_at<'a>(address: usize) -> Option<&'a CStr> {
    // SAFETY: passed on to the caller.
    (address != 0).then(|| unsafe { CStr::from_ptr(address as *const c_char) })
}

/// # Safety
/// The address is that of a word.
unsafe fn word_at(address: usize) -> usize {
    // SAFETY: passed on to the caller.
    unsafe { (address as *const usize).read_unaligned() }
}

fn our_share(meaning: Meaning) -> usize {
    if meaning == Meaning::InUse {
        return mallinfo2().uordblks;
    }
    let footprint = HEAP.footprint();
    footprint.in_spans + footprint.dirty
}

/// The address of something of ours that the allocator's code is to read, and a checker must take for initialised.
fn lend<T>(value: &mut T) -> usize {
    let address = core::ptr::from_mut(value) as usize;
    hooks::installed().inspect(|hooks| (hooks.wrote)(address, size_of::<T>()));
    address
}

pub fn by_name(arguments: &[usize; 6], record: &Record) -> Option<usize> {
    // SAFETY: `mallctl` takes a name first.
    let name = unsafe { name_at(arguments[0]) }?;
    let listed = CONTROLS.iter().find(|(known, _)| *known == name).map(|&(_, meaning)| meaning);
    let meaning = listed.or(name.to_bytes().ends_with(b".extent_hooks").then_some(Meaning::ArenaHooks))?;
    control(meaning, *arguments[1..].first_chunk()?, arguments, record)
}

pub fn by_numbers(arguments: &[usize; 6], record: &Record) -> Option<usize> {
    // SAFETY: `mallctlbymib` takes an array and its length first.
    let given = (arguments[0] != 0)
        .then(|| unsafe { core::slice::from_raw_parts(arguments[0] as *const usize, arguments[1]) })?;
    let translate = record.translate.filter(|_| given.len() <= 3)?;
    let is_meant = |(name, _): &&(&CStr, Meaning)| {
        let (mut numbers, mut count) = ([0usize; 4], 4usize);
        // SAFETY: these are the arguments of `mallctlnametomib`.
        let error = unsafe { translate.call(&[name.as_ptr() as usize, lend(&mut numbers), lend(&mut count)]) } as i32;
        if name.to_bytes().starts_with(b"arena.0") {
            numbers[1] = given.get(1).copied().unwrap_or(0);
        }
        error == 0 && numbers.get(..count) == Some(given)
    };
    control(CONTROLS.iter().find(is_meant)?.1, *arguments[2..].first_chunk()?, arguments, record)
}

fn control(meaning: Meaning, values: [usize; 4], arguments: &[usize; 6], record: &Record) -> Option<usize> {
    let [old, old_length, new, new_length] = values;
    // SAFETY: the program passed that many bytes.
    let mut new_words = (0..if new == 0 { 0 } else { new_length / 8 }).map(|index| unsafe { word_at(new + 8 * index) });
    // SAFETY: the program passed the length of its buffer.
    let wants = |bytes| old != 0 && old_length != 0 && unsafe { word_at(old_length) } == bytes;
    match meaning {
        // SAFETY: it is the program's own call, and has stored a word if it succeeds.
        Meaning::InUse | Meaning::Held if wants(size_of::<usize>()) => unsafe {
            let error = record.original.call(arguments);
            if error as i32 == 0 {
                store(Some(old), word_at(old) + our_share(meaning));
            }
            return Some(error);
        },
        Meaning::ArenaOfBlock | Meaning::UseOfBlocks if new_words.clone().any(alloc::is_ours) => {
            if meaning == Meaning::UseOfBlocks || !wants(size_of::<u32>()) {
                return Some(libc::EINVAL as usize);
            }
            // SAFETY: the buffer has room for an arena's number.
            unsafe { (old as *mut u32).write_unaligned(0) };
            hooks::installed().inspect(|hooks| (hooks.wrote)(old, size_of::<u32>()));
            return Some(0);
        }
        Meaning::NewArena | Meaning::ArenaHooks if new_words.any(|hooks| hooks != 0) => RIVALS.leave_alone(),
        Meaning::NewArena => HAS_OWN_ARENAS.set(true),
        // It may mean to reset that arena, and so free every block at once.
        Meaning::ThreadsArena if new != 0 && HAS_OWN_ARENAS.get() => RIVALS.leave_alone(),
        _ => {}
    }
    None
}

/// Whether any of jemalloc's arenas has other hooks than the first.
pub fn has_hooked_arenas(mallctl: Original) -> bool {
    let read = |name: &CStr, mut length: usize| {
        let mut value = 0usize;
        // SAFETY: these are the arguments of `mallctl`, for a value of at most a word.
        let error = unsafe { mallctl.call(&[name.as_ptr() as usize, lend(&mut value), lend(&mut length)]) };
        (error as i32 == 0).then_some(value)
    };
    let arenas = 0..read(c"arenas.narenas", size_of::<u32>()).unwrap_or(0);
    let name = |arena| Text::<48>::format(format_args!("arena.{arena}.extent_hooks"));
    let mut hooks = arenas.filter_map(|arena| read(name(arena).as_c_str(), size_of::<usize>()));
    hooks.next().is_some_and(|first| hooks.any(|other| other != first))
}

pub fn property(arguments: &[usize; 6], record: &Record) -> Option<usize> {
    // SAFETY: the method takes a name and a place for a word, and says whether it has stored one.
    unsafe {
        let &(_, meaning) = PROPERTIES.iter().find(|(known, _)| Some(*known) == name_at(arguments[1]))?;
        let is_known = record.original.call(arguments) as u8 != 0;
        if is_known {
            store(Some(arguments[2]), word_at(arguments[2]) + our_share(meaning));
        }
        Some(is_known.into())
    }
}

/// `mallinfo` returns its ten fields in memory, at its hidden first argument.
pub fn describe(arguments: &[usize; 6], record: &Record, field_bytes: usize) -> usize {
    // SAFETY: it is the program's own call, which fills the fields.
    unsafe {
        let (fields, ours) = (record.original.call(arguments), mallinfo2());
        for (index, bytes) in [(0, ours.arena), (7, ours.uordblks), (8, ours.fordblks)] {
            let field = fields + index * field_bytes;
            match field_bytes {
                4 => *(field as *mut u32) = (*(field as *const u32)).wrapping_add(bytes as u32),
                _ => *(field as *mut usize) += bytes,
            }
        }
        fields
    }
}
