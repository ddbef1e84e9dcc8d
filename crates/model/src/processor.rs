//! The timing model of the program's own core: a fixed issue rate, plus a penalty for each cache miss.

use crate::cache::Cache;
use crate::settings::Settings;

pub struct Processor {
    /// Cycles so far without any monitor.
    pub alone: f64,
    /// Cycles that the monitor has added.
    pub delay: f64,
    pub instructions: u64,
    pub cycles_per_instruction: f64,
    l2_penalty: f64,
    /// What a miss in L2 costs beyond a hit there.
    pub memory_penalty: f64,
    /// L2 as it would be if only the program used it.
    undisturbed_l2: Cache<()>,
}

impl Processor {
    pub fn new(settings: &Settings) -> Self {
        let overlap = settings.miss_overlap as f64;
        Self {
            alone: 0.0,
            delay: 0.0,
            instructions: 0,
            cycles_per_instruction: 1.0 / settings.ipc as f64,
            l2_penalty: settings.l2_cycles as f64 / overlap,
            memory_penalty: settings.memory_cycles as f64 / overlap,
            undisturbed_l2: Cache::new(settings.l2_size / settings.line_size, settings.l2_ways),
        }
    }

    #[inline]
    pub fn now(&self) -> f64 {
        self.alone + self.delay
    }

    #[inline]
    pub fn execute(&mut self, instructions: u32) {
        self.instructions += u64::from(instructions);
        self.alone += f64::from(instructions) * self.cycles_per_instruction;
    }

    /// Charges a miss in L1. Returns whether L2 would have had the line without a monitor.
    #[inline(never)]
    pub fn miss_l1(&mut self, line: u64) -> bool {
        let hit = self.undisturbed_l2.access(line);
        self.alone += self.l2_penalty + if hit { 0.0 } else { self.memory_penalty };
        hit
    }

    /// Returns how long the program waited.
    pub fn wait_until(&mut self, time: f64) -> f64 {
        let waited = (time - self.now()).max(0.0);
        self.delay += waited;
        waited
    }
}
