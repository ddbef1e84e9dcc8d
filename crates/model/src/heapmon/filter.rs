//! HeapMon's memory hierarchy: a filter bit for each word in L1 and L2, and the victim filter cache behind them.

use std::ops::Range;

use super::state::word_mask;
use crate::cache::{Cache, units};
use crate::processor::Processor;
use crate::settings::Settings;

/// The filter bits of one line. A set bit says that the word is initialised, so that any access to it is legal.
#[derive(Clone, Copy, Default)]
pub struct FilterBits {
    pub set: u64,
    /// Bits in replies that are still on their way, and when the last of them arrives.
    pub promised: u64,
    pub arrival: f64,
}

/// Where an access found its line's filter bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    L1,
    L2,
    Victim,
    Nowhere,
}

pub struct Hierarchy {
    l1: Cache<FilterBits>,
    l2: Cache<FilterBits>,
    victims: Option<Cache<FilterBits>>,
    l1_filter: bool,
    l2_filter: bool,
    line_shift: u32,
}

impl Hierarchy {
    pub fn new(settings: &Settings) -> Self {
        let victim_lines = settings.vfc_size / settings.filter_bytes_per_line();
        Self {
            l1: Cache::new(settings.l1_size / settings.line_size, settings.l1_ways),
            l2: Cache::new(settings.l2_size / settings.line_size, settings.l2_ways),
            victims: (settings.filter && victim_lines > 0).then(|| Cache::new(victim_lines, settings.vfc_ways)),
            l1_filter: settings.filter && settings.l1_filter,
            l2_filter: settings.filter && settings.l2_filter,
            line_shift: settings.line_size.trailing_zeros(),
        }
    }

    /// Brings a line into L1 at the program's expense.
    #[inline]
    pub fn load(&mut self, line: u64, processor: &mut Processor) -> Level {
        if self.l1.touch(line) { Level::L1 } else { self.miss_l1(line, processor) }
    }

    /// The innermost filter bits of a line just loaded from `level`, and the level that deserves the credit.
    #[inline]
    pub fn bits(&mut self, line: u64, level: Level) -> Option<(&mut FilterBits, Level)> {
        if self.l1_filter {
            Some((self.l1.newest(), level))
        } else if self.l2_filter {
            Some((self.l2.peek(line)?, if level == Level::L1 { Level::L2 } else { level }))
        } else {
            None
        }
    }

    #[inline(never)]
    fn miss_l1(&mut self, line: u64, processor: &mut Processor) -> Level {
        let hit_without_helper = processor.miss_l1(line);
        let hit = self.l2.touch(line);
        if hit_without_helper && !hit {
            processor.delay += processor.memory_penalty;
        }
        let (bits, level) = if hit && self.l2_filter {
            (*self.l2.newest(), Level::L2)
        } else {
            let saved = self.victims.as_mut().and_then(|victims| victims.remove(line));
            saved.map_or((FilterBits::default(), Level::Nowhere), |bits| (bits, Level::Victim))
        };
        if !hit {
            self.fill_l2(line, bits);
        }
        if let Some((evicted, bits)) = self.l1.insert(line, bits).filter(|_| self.l1_filter) {
            match self.l2.peek(evicted).filter(|_| self.l2_filter) {
                Some(outer) => *outer = bits,
                None => self.save(evicted, bits),
            }
        }
        level
    }

    fn fill_l2(&mut self, line: u64, bits: FilterBits) {
        if let Some((evicted, bits)) = self.l2.insert(line, bits).filter(|_| self.l2_filter) {
            self.save(evicted, bits);
        }
    }

    fn save(&mut self, line: u64, bits: FilterBits) {
        let Some(victims) = self.victims.as_mut().filter(|_| bits.set | bits.promised != 0) else { return };
        if !victims.touch(line) {
            victims.insert(line, bits);
        }
        *victims.newest() = bits;
    }

    /// The helper misses in its own L1 and takes room in the shared L2.
    pub fn share_l2(&mut self, line: u64) {
        if !self.l2.touch(line) {
            self.fill_l2(line, FilterBits::default());
        }
    }

    /// Clears the bits of `bytes` everywhere, those on their way included.
    pub fn clear(&mut self, bytes: &Range<u64>) {
        if bytes.is_empty() {
            return;
        }
        let shift = self.line_shift;
        for cache in [&mut self.l1, &mut self.l2].into_iter().chain(&mut self.victims) {
            cache.visit(units(bytes, shift), |line, bits| {
                let kept = !word_mask(bytes, line, shift);
                bits.set &= kept;
                bits.promised &= kept;
            });
        }
    }
}
