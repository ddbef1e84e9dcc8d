//! Makes the detours for the entry points of one object: for all that matter, or for none.

use core::sync::atomic::Ordering::SeqCst;

use heapwarden_allocators::{Action, Argument, Entry, Family, Kind, Shape};
use heapwarden_arch::decode::{self, Instruction};
use heapwarden_arch::detour::{Detour, FUNCTION_ALIGNMENT, Handlers, JUMP_BYTES, REACH, Route, STUB_BYTES};
use heapwarden_arch::{Call, entry};
use heapwarden_heap::State;
use heapwarden_protocol::Gap;
use heapwarden_sys::area::Scratch;
use heapwarden_sys::code;

use super::record::{Original, Record};
use super::{control, general};
use crate::alloc;
use crate::interpose::malloc;
use crate::parts::{HEAP, HOST, LINK, MEMORY};
use crate::rivals::RIVALS;

pub const MOST_ENTRIES: usize = 512;

pub struct Plan {
    pub detours: Scratch<Detour>,
    records: &'static [Record],
    entries: Scratch<Entry>,
}

impl Plan {
    /// The entries lie in one object. Their stubs get a place, and nothing is written yet. If the object
    /// `is_interposed`, calls by the standard names never get to it.
    pub fn new(entries: &[Entry], is_interposed: bool) -> Option<Self> {
        let object = HOST.find_whole(HOST.find(entries.first()?.address)?.object())?;
        RIVALS.gate.heap_start.store(HEAP.extent().start, SeqCst);
        RIVALS.gate.heap_length.store(HEAP.extent().len(), SeqCst);
        let stubs = code::map_near(object.start..object.end, entries.len() * STUB_BYTES, REACH)?;
        let records = MEMORY.take(entries.len() * size_of::<Record>())?.cast::<Record>();
        // One address for both `free` and `delete` does not say which the program wrote.
        let is_ambiguous = entries.iter().any(|entry| entry.ambiguous != 0);
        let is_mixed = is_ambiguous && !is_interposed || RIVALS.families_mixed.get();
        let (mut detours, mut turned) =
            (Scratch::with_capacity(entries.len())?, Scratch::with_capacity(entries.len())?);
        for entry in entries {
            let (shape, index) = (*entry.shape(), detours.len());
            let family = match shape.family {
                _ if is_mixed => State::Malloc,
                // What is left are calls such as `mi_new` and `mi_free`, which go with any other.
                _ if is_ambiguous && (shape.throws || shape.action == Action::Free) => State::AnyFamily,
                Family::New => State::New,
                Family::NewArray => State::NewArray,
                Family::Malloc => State::Malloc,
            };
            let end = (entry.address + entry.size as usize).next_multiple_of(FUNCTION_ALIGNMENT);
            let end = end.max(entry.address + JUMP_BYTES);
            (object.is_code(entry.address) && object.is_code(end - 1)).then_some(())?;
            // SAFETY: the bytes lie in the object's code.
            let bytes = unsafe { core::slice::from_raw_parts(entry.address as *const u8, end - entry.address) };
            let handlers = Handlers {
                gate: (&raw const RIVALS.gate) as usize,
                direct: direct(&shape, family),
                general: general::enter as *const () as usize,
                record: records.wrapping_add(index) as usize,
            };
            let stub = stubs + index * STUB_BYTES;
            match Detour::new(entry.address, bytes, entry.size as usize, stub, route(&shape), &handlers) {
                Some(detour) => {
                    let original = Original(detour.original);
                    let record = Record { shape, family, original, free: None, usable_size: None, translate: None };
                    // SAFETY: there is room for a record for each entry.
                    unsafe { records.add(index).write(record) };
                    detours.push(detour);
                    turned.push(*entry);
                }
                None if !shape.is_essential() || only_leads_to_another(entry, bytes, entries) => {}
                None => return None,
            }
        }
        // SAFETY: that many were written, and the memory is never given back.
        let records = unsafe { core::slice::from_raw_parts_mut(records, detours.len()) };
        introduce(records, &turned);
        if is_mixed && !RIVALS.families_mixed.get() {
            RIVALS.families_mixed.set(true);
            LINK.note_gap(Gap::OwnOperators);
        }
        Some(Self { detours, records, entries: turned })
    }

    /// Whether the program has given the allocator hooks already. The detours must not be in place yet.
    pub fn finds_hooks(&self) -> bool {
        let controls = self.entries.iter().filter(|entry| entry.shape().action == Action::Control);
        controls.into_iter().any(|entry| control::has_hooked_arenas(Original(entry.address)))
    }

    /// Writes the detours, while the gate is closed.
    ///
    /// # Safety
    /// No other thread exists.
    pub unsafe fn apply(self) -> Option<()> {
        // SAFETY: passed on to the caller. A stub is written before the jump to it.
        unsafe {
            for detour in self.detours.iter() {
                code::overwrite(detour.stub, &detour.code).ok()?;
                code::overwrite(detour.function, &detour.jump()).ok()?;
            }
            // tcmalloc counts on its first allocation to set up what its control calls use.
            let mut all = self.entries.iter().zip(self.records);
            if let Some((_, record)) = all.find(|(entry, _)| entry.kind() == Kind::Tcmalloc && entry.name() == "malloc")
            {
                record.free?.call(&[record.original.call(&[1])]);
            }
        }
        Some(())
    }
}

fn only_leads_to_another(entry: &Entry, code: &[u8], entries: &[Entry]) -> bool {
    let Some(Instruction { length, kind: decode::Kind::Jump { distance } }) = decode::decode(code) else {
        return false;
    };
    entries.iter().any(|other| other.address == (entry.address + length).wrapping_add_signed(distance as isize))
}

/// Tells each record of the other functions of its allocator.
fn introduce(records: &mut [Record], entries: &[Entry]) {
    for (index, entry) in entries.iter().enumerate() {
        let sibling = |names: &[&str]| {
            let is_wanted = |other: &Entry| other.allocator == entry.allocator && names.contains(&other.name());
            entries.iter().position(is_wanted).map(|index| records[index].original)
        };
        let free = sibling(&["free", "dallocx", "mi_free", "tc_free"]);
        let usable_size = sibling(&["malloc_usable_size", "sallocx", "mi_usable_size", "tc_malloc_size"]);
        records[index] = Record { free, usable_size, translate: sibling(&["mallctlnametomib"]), ..records[index] };
    }
}

fn route(shape: &Shape) -> Route {
    match (shape.action, shape.position(Argument::Block)) {
        (action, Some(argument)) => Route::ByBlock { argument, passes: action != Action::Resize },
        (Action::Allocate | Action::RoundSize | Action::Duplicate, None) => Route::WhileOpen,
        _ => Route::Always,
    }
}

/// The busiest entry points go straight to a function of their own type.
fn direct(shape: &Shape, family: State) -> Option<usize> {
    const CALLOC: Shape = Shape::new(Action::Allocate, "nsZ");
    const MALLOC_ALIGNED: Shape = Shape::new(Action::Allocate, "sa");
    let is_plain = shape.simple && !shape.zeroed && shape.position(Argument::Block).unwrap_or(0) == 0;
    let function: unsafe extern "C" fn() = match (shape.action, family) {
        (Action::Allocate, _) if is_plain && !shape.throws => malloc::malloc,
        (Action::Allocate, _) if *shape == CALLOC => malloc::calloc,
        (Action::Allocate, _) if *shape == MALLOC_ALIGNED => heapwarden_malloc_aligned,
        (Action::Resize, _) if is_plain && !shape.keeps_empty => malloc::realloc,
        (Action::Free, State::New) if is_plain => heapwarden_delete,
        (Action::Free, State::NewArray) if is_plain => heapwarden_delete_array,
        (Action::Free, State::AnyFamily) if is_plain => heapwarden_free_any,
        (Action::Free, _) if is_plain => malloc::free,
        (Action::UsableSize, _) if is_plain => return Some(usable_size as *const () as usize),
        _ => return None,
    };
    Some(function as usize)
}

entry! {
    heapwarden_delete(1) => delete_object;
    heapwarden_delete_array(1) => delete_array;
    heapwarden_free_any(1) => free_any;
    heapwarden_malloc_aligned(2) => malloc_aligned;
}

/// Rust makes all its blocks with this one of mimalloc's.
extern "C" fn malloc_aligned(size: usize, alignment: usize, call: &Call) -> usize {
    match alignment {
        _ if !alignment.is_power_of_two() => 0,
        ..=alloc::ALIGNMENT => alloc::allocate_plain(size, State::Malloc, false, call),
        _ => alloc::or_no_memory(malloc::aligned(alignment, size, State::Malloc, call)),
    }
}

extern "C" fn delete_object(address: usize, call: &Call) {
    alloc::free(address, State::New, call);
}

extern "C" fn delete_array(address: usize, call: &Call) {
    alloc::free(address, State::NewArray, call);
}

extern "C" fn free_any(address: usize, call: &Call) {
    alloc::free(address, alloc::family_at(address), call);
}

extern "C" fn usable_size(address: usize) -> usize {
    alloc::usable_size(address)
}
