//! Keeps the sites that hold the most memory in shared memory, where they outlive a SIGKILL.

use core::sync::atomic::Ordering::*;

use heapwarden_protocol::{HOLDER_FRAMES, HOLDERS, Slot};
use heapwarden_stacks::Sites;
use heapwarden_sys::lock::Lock;

use crate::link::Link;

const WORTH_LISTING: isize = 256 << 10;

pub struct Listed {
    sites: [u32; HOLDERS],
    count: usize,
    /// What the least of a full list held when last looked at.
    least: isize,
}

pub struct Holders {
    sites: &'static Sites,
    link: &'static Link,
    pub listed: Lock<Listed>,
}

impl Holders {
    pub const fn new(sites: &'static Sites, link: &'static Link) -> Self {
        Self { sites, link, listed: Lock::new(Listed { sites: [0; HOLDERS], count: 0, least: 0 }) }
    }

    pub fn change(&self, id: u32, bytes: isize) {
        let (site, Some(slot), 1..) = (self.sites.get(id), self.link.slot(), id) else { return };
        let held = site.held.fetch_add(bytes, Relaxed) + bytes;
        match site.holder.get().checked_sub(1) {
            Some(index) => slot.holders[usize::from(index)].bytes.store(held.max(0) as u64, Relaxed),
            None if bytes > 0 && held >= WORTH_LISTING => self.offer(&mut self.listed.lock(), slot, id, held),
            None => {}
        }
    }

    fn offer(&self, listed: &mut Listed, slot: &Slot, id: u32, held: isize) {
        if held <= listed.least || self.sites.get(id).holder.get() != 0 {
            listed.least -= listed.least / 16;
            return;
        }
        let index = if listed.count < HOLDERS {
            listed.count += 1;
            listed.count - 1
        } else {
            let holdings = listed.sites.iter().map(|&id| self.sites.get(id).held.load(Relaxed));
            let Some((least, index)) = holdings.zip(0..).min() else { return };
            listed.least = least;
            if held <= least {
                return;
            }
            self.sites.get(listed.sites[index]).holder.set(0);
            index
        };
        listed.sites[index] = id;
        self.sites.get(id).holder.set(index as u8 + 1);
        self.publish(listed, slot, index);
    }

    fn publish(&self, listed: &Listed, slot: &Slot, index: usize) {
        let (id, holder) = (listed.sites[index], &slot.holders[index]);
        let frames = &self.sites.frames(id)[..self.sites.frames(id).len().min(HOLDER_FRAMES)];
        self.link.introduce(frames);
        holder.frames.iter().zip(frames.iter().chain(&[0])).for_each(|(place, &frame)| place.store(frame, Relaxed));
        holder.bytes.store(self.sites.get(id).held.load(Relaxed).max(0) as u64, Relaxed);
        slot.holder_count.fetch_max(index as u32 + 1, Release);
    }

    /// Fills in the new slot of a copy of the process.
    pub fn publish_all(&self) {
        let listed = self.listed.lock();
        self.link.slot().inspect(|slot| (0..listed.count).for_each(|index| self.publish(&listed, slot, index)));
    }
}
