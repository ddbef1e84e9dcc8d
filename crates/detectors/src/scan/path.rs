//! Sleigh's stale roots: the shortest chain of pointers that keeps a block reachable.

use heapwarden_heap::Block;
use heapwarden_protocol::{Frame, Message, Step};

use super::Scanner;
use super::mark::Marker;
use super::roots::Roots;

/// Half of these are kept at each end of a longer path.
const MOST_STEPS: usize = 12;

#[derive(Clone, Copy, Default)]
struct Holder {
    site: u32,
    size: usize,
    offset: usize,
    blocks: u64,
}

impl Scanner {
    pub fn send_path(&self, marker: &Marker, roots: &Roots, block: &Block) {
        let Some(mut word) = marker.referrer(block) else { return };
        // Nearest to the stale block first.
        let (mut holders, mut count, mut left_out) = ([Holder::default(); MOST_STEPS], 0, 0);
        while let Some(block) = self.heap.block_at(word) {
            let mut holder =
                Holder { site: self.heap.site_of(&block), size: block.size, offset: word - block.start, blocks: 1 };
            if count > 0 && self.sites.plain(holders[count - 1].site) == self.sites.plain(holder.site) {
                count -= 1;
                holder.blocks += holders[count].blocks;
            } else if count == MOST_STEPS {
                left_out += holders[MOST_STEPS / 2].blocks;
                holders.copy_within(MOST_STEPS / 2 + 1.., MOST_STEPS / 2);
                count -= 1;
            }
            holders[count] = holder;
            count += 1;
            match marker.referrer(&block) {
                Some(next) => word = next,
                // Inherited from the parent process, and so a root itself.
                None => break,
            }
        }
        if !self.heap.extent().contains(&word) {
            let global = self.modules.frame_at(word);
            let step = match (global, roots.thread_at(word)) {
                (Frame(address), _) if global.module() != 0 => Step::Global { address },
                (_, Some(thread)) => Step::Thread { thread },
                _ => Step::Mapping { address: word as u64 },
            };
            self.link.queue(&[&[global.0]], &Message::Path { step });
        }
        for (index, holder) in holders[..count].iter().enumerate().rev() {
            let allocated = self.sites.frames(holder.site);
            let step = Step::Block {
                allocated,
                size: holder.size as u64,
                offset: holder.offset as u64,
                blocks: holder.blocks,
            };
            self.link.queue(&[allocated], &Message::Path { step });
            if index == MOST_STEPS / 2 && left_out > 0 {
                self.link.queue(&[], &Message::Path { step: Step::Gap { blocks: left_out } });
            }
        }
    }
}
