//! Keeps the sites that hold the most memory in shared memory, where they outlive a SIGKILL.

use core::sync::atomic::Ordering::*;

use heapwarden_protocol::{HOLDER_FRAMES, HOLDERS, Slot};
use heapwarden_sys::lock::Lock;

use crate::link;
use crate::stacks::sites;

const WORTH_LISTING: isize = 256 << 10;

pub struct Listed {
    sites: [u32; HOLDERS],
    count: usize,
    /// What the least of a full list held when last looked at.
    least: isize,
}

pub static LISTED: Lock<Listed> = Lock::new(Listed { sites: [0; HOLDERS], count: 0, least: 0 });

pub fn change(id: u32, bytes: isize) {
    let (site, Some(slot), 1..) = (sites::get(id), link::slot(), id) else { return };
    let held = site.held.fetch_add(bytes, Relaxed) + bytes;
    match site.holder.get().checked_sub(1) {
        Some(index) => slot.holders[usize::from(index)].bytes.store(held.max(0) as u64, Relaxed),
        None if bytes > 0 && held >= WORTH_LISTING => LISTED.lock().offer(slot, id, held),
        None => {}
    }
}

impl Listed {
    fn offer(&mut self, slot: &Slot, id: u32, held: isize) {
        if held <= self.least || sites::get(id).holder.get() != 0 {
            self.least -= self.least / 16;
            return;
        }
        let index = if self.count < HOLDERS {
            self.count += 1;
            self.count - 1
        } else {
            let holdings = self.sites.iter().map(|&id| sites::get(id).held.load(Relaxed));
            let Some((least, index)) = holdings.zip(0..).min() else { return };
            self.least = least;
            if held <= least {
                return;
            }
            sites::get(self.sites[index]).holder.set(0);
            index
        };
        self.sites[index] = id;
        sites::get(id).holder.set(index as u8 + 1);
        self.publish(slot, index);
    }

    fn publish(&self, slot: &Slot, index: usize) {
        let (id, holder) = (self.sites[index], &slot.holders[index]);
        let frames = &sites::frames(id)[..sites::frames(id).len().min(HOLDER_FRAMES)];
        link::introduce(frames);
        holder.frames.iter().zip(frames.iter().chain(&[0])).for_each(|(place, &frame)| place.store(frame, Relaxed));
        holder.bytes.store(sites::get(id).held.load(Relaxed).max(0) as u64, Relaxed);
        slot.holder_count.fetch_max(index as u32 + 1, Release);
    }
}

/// Fills in the new slot of a copy of the process.
pub fn publish_all() {
    let listed = LISTED.lock();
    link::slot().inspect(|slot| (0..listed.count).for_each(|index| listed.publish(slot, index)));
}
