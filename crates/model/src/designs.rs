//! The monitor that a configuration stands for.

use std::ops::Range;

use crate::heapmon::HeapMon;
use crate::monitor::Monitor;
use crate::pesticide::Pesticide;
use crate::settings::{Configuration, Design};

pub fn build(Configuration { design, settings, .. }: &Configuration, heap: Range<u64>) -> Box<dyn Monitor> {
    match design {
        Design::HeapMon => Box::new(HeapMon::new(settings, heap)),
        Design::Pesticide => Box::new(Pesticide::new(settings, heap)),
    }
}
