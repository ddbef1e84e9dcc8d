//! Hardware watchpoints through perf. The kernel writes each hit, with a copy of the stack, to a ring that we read
//! later: the program gets no signal, and the mapping keeps the watchpoint alive without a descriptor.

use core::ops::Range;

use heapwarden_arch as arch;
use heapwarden_protocol::Features;
use heapwarden_stacks::{Frames, Walker};
use heapwarden_sys::file::File;
use heapwarden_sys::{Errno, PAGE, memory, process, syscall, tasks};
use heapwarden_unwind::{Registers, Stack, Use};

use super::Guarding;

/// The kernel turns a watchpoint off after this many hits, which bounds its cost. They all fit in the ring.
pub const MOST_HITS: usize = 15;
const STACK_BYTES: usize = 4096;
const RING_BYTES: usize = 17 * PAGE;
/// Debug registers belong to a thread; only this many threads are watched.
const MOST_THREADS: usize = 8;

const TYPE_BREAKPOINT: u64 = 5;
const SAMPLE_REGISTERS_AND_STACK: u64 = 1 << 12 | 1 << 13;
const DISABLED_AND_USER_ONLY: u64 = 1 | 1 << 5 | 1 << 6;
const CLOSE_ON_EXEC: usize = 8;
const IOC_REFRESH: usize = 0x2402;
const RECORD_SAMPLE: u32 = 9;
const DATA_HEAD_WORD: usize = 128;
/// Stands for the saved frame pointer's address, which is not on the copied stack.
const BP_PLACE: usize = 8;

#[derive(Clone, Copy)]
#[repr(u64)]
pub enum Trigger {
    Write = 2,
    ReadOrWrite = 3,
}

pub struct Watchpoint {
    rings: [usize; MOST_THREADS],
}

/// One access, just after it happened.
pub struct Hit<'a> {
    bp: usize,
    sp: usize,
    pub after_instruction: usize,
    stack: &'a [usize],
}

fn open_ring(thread: u32, bytes: &Range<usize>, trigger: Trigger) -> heapwarden_sys::Result<usize> {
    // `struct perf_event_attr`, by words.
    let mut attributes = [0u64; 12];
    attributes[0] = TYPE_BREAKPOINT | (size_of_val(&attributes) as u64) << 32;
    (attributes[2], attributes[3], attributes[5]) = (1, SAMPLE_REGISTERS_AND_STACK, DISABLED_AND_USER_ONLY);
    (attributes[6], attributes[7], attributes[8]) = ((trigger as u64) << 32, bytes.start as u64, bytes.len() as u64);
    (attributes[10], attributes[11]) = (arch::PERF_FRAME_REGISTERS, STACK_BYTES as u64);
    // SAFETY: the attributes have the size that they state; the descriptor is new, and the mapping replaces nothing.
    unsafe {
        let event = File::adopt(syscall!(
            SYS_perf_event_open,
            attributes.as_ptr(),
            thread,
            usize::MAX,
            usize::MAX,
            CLOSE_ON_EXEC
        )?);
        let ring = syscall!(SYS_mmap, 0, RING_BYTES, memory::READ_WRITE, libc::MAP_SHARED, event.descriptor(), 0)?;
        let _ = syscall!(SYS_ioctl, event.descriptor(), IOC_REFRESH, MOST_HITS);
        Ok(ring)
    }
}

impl Guarding {
    pub(super) fn has_watchpoints(&self) -> bool {
        self.options.may_use(Features::WATCHPOINTS) && !self.lacks_watchpoints.get()
    }

    /// `bytes` is 1 or 8 long, and aligned to that.
    pub(super) fn set_watchpoint(&self, bytes: Range<usize>, trigger: Trigger) -> Option<Watchpoint> {
        self.has_watchpoints().then_some(())?;
        // A filter that the process inherited cannot be read, and systemd's kill for this call.
        let own = if self.started_filtered.get() { Err(Errno(libc::EPERM)) } else { open_ring(0, &bytes, trigger) };
        let busy = matches!(own, Err(Errno(libc::ENOSPC | libc::EMFILE)));
        if !busy {
            self.lacks_watchpoints.set(own.is_err());
            self.link.note_feature(Features::WATCHPOINTS, own.is_ok());
        }
        let (mut watchpoint, own_id) = (Watchpoint { rings: [0; MOST_THREADS] }, process::thread_id());
        watchpoint.rings[0] = own.ok()?;
        if !self.host.is_single_threaded() {
            let mut places = watchpoint.rings[1..].iter_mut();
            let _ = tasks::for_each(|id| {
                if let Some(place) = (id != own_id).then(|| places.next()).flatten() {
                    *place = open_ring(id, &bytes, trigger).unwrap_or(0);
                }
            });
        }
        Some(watchpoint)
    }
}

impl Watchpoint {
    /// Thread by thread, oldest first. Nothing is ever consumed, so the rings never wrap.
    pub fn hits(&self) -> impl Iterator<Item = Hit<'_>> {
        self.rings.iter().filter(|&&ring| ring != 0).flat_map(|&ring| {
            // SAFETY: the ring is mapped, and the kernel no longer changes what lies before its head.
            let mut records = unsafe {
                let written = (ring as *const usize).add(DATA_HEAD_WORD).read_volatile().min(RING_BYTES - PAGE);
                core::slice::from_raw_parts((ring + PAGE) as *const usize, written / 8)
            };
            core::iter::from_fn(move || records.split_off(..(records.first()? >> 48).max(8) / 8)).filter_map(|record| {
                match *record {
                    [header, _abi, bp, sp, after_instruction, _, ref stack @ .., copied]
                        if header as u32 == RECORD_SAMPLE =>
                    {
                        Some(Hit { bp, sp, after_instruction, stack: stack.get(..copied / 8)? })
                    }
                    _ => None,
                }
            })
        })
    }
}

impl Drop for Watchpoint {
    fn drop(&mut self) {
        for ring in self.rings.into_iter().filter(|&ring| ring != 0) {
            // SAFETY: the rings are this value's alone.
            unsafe { memory::unmap(ring..ring + RING_BYTES) };
        }
    }
}

impl Stack for Hit<'_> {
    fn read(&mut self, address: usize, _: Use) -> Option<usize> {
        if address == BP_PLACE { Some(self.bp) } else { self.stack.get(address.checked_sub(self.sp)? / 8).copied() }
    }
}

impl Hit<'_> {
    pub fn frames(mut self, walker: &Walker) -> Frames {
        walker.frames_from_any_instruction(
            Registers { pc: self.after_instruction - 1, sp: self.sp, bp_stored_at: BP_PLACE },
            &mut self,
        )
    }
}
