//! The runtime's hooks, as records.

use core::sync::atomic::Ordering::*;

use heapwarden_runtime::checker::{self, Hooks};
use heapwarden_trace::Kind;

use super::inline::send_as_guest;
use crate::RECORDER;

pub const HOOKS: Hooks = Hooks {
    allocated: |start, size, slot_end, zeroed, site| {
        send_block(if zeroed { Kind::AllocateZeroed } else { Kind::Allocate }, start, size, slot_end, site);
    },
    resized: |start, _, size, slot_end, site| send_block(Kind::Resize, start, size, slot_end, site),
    moved: |from, to, bytes| send_as_guest(from as u64, to as u64, bytes as u64, Kind::Move as u32),
    freed: |start, _, site| send_free(start, site),
    // Judging it is the modelled monitors' job, as long as they are listening.
    refused_free: |address, site| {
        send_free(address, site);
        RECORDER.outlet.is_heard()
    },
    before_scan: |_| RECORDER.announcer.flush(),
    forked: || RECORDER.outlet.name_image(),
    ..Hooks::QUIET
};

fn send_block(kind: Kind, start: usize, size: usize, slot_end: usize, site: u32) {
    describe(site);
    let padding = u32::try_from(slot_end.saturating_sub(start + size)).unwrap_or(0);
    send_as_guest(start as u64, size as u64, u64::from(padding) << 32 | u64::from(site), kind as u32);
}

fn send_free(address: usize, site: u32) {
    describe(site);
    send_as_guest(address as u64, site.into(), 0, Kind::Free as u32);
}

fn describe(site: u32) {
    RECORDER.announcer.flush();
    let (word, bit) = (RECORDER.described.get(site as usize / 64), 1 << (site % 64));
    if word.is_none_or(|word| word.load(Relaxed) & bit == 0) {
        for (index, &frame) in (0..).zip(checker::site_frames(site)) {
            send_as_guest(site.into(), index, frame, Kind::Frame as u32);
        }
        word.map(|word| word.fetch_or(bit, Relaxed));
    }
}
