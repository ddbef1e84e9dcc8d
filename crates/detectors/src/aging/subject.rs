//! Questions about spans that need no state of our own.

use heapwarden_heap::{Heap, Span, SpanKind, class};
use heapwarden_link::Link;
use heapwarden_protocol::{Features, Options};
use heapwarden_stacks::Sites;
use heapwarden_sys::cell::StartValue;
use heapwarden_sys::time;

use crate::Layers;

/// The heap, as aging looks at it.
#[derive(Clone, Copy)]
pub struct Subject {
    pub options: &'static StartValue<Options>,
    pub heap: &'static Heap,
    pub sites: &'static Sites,
    pub link: &'static Link,
}

impl Subject {
    pub const fn new(layers: &Layers) -> Self {
        Self { options: layers.options, heap: layers.heap, sites: layers.sites, link: layers.link }
    }

    /// Never under a checker, which finds stale blocks in its own way.
    pub fn stale_after(&self) -> u32 {
        if self.heap.is_checked() { u32::MAX } else { self.options.stale_after_millis.min(u32::MAX.into()) as u32 }
    }

    pub fn seal_after(&self) -> u32 {
        seal_after(self.options)
    }

    pub fn is_aging(&self) -> bool {
        self.may_watch() && !self.heap.is_checked()
    }

    pub fn may_watch(&self) -> bool {
        self.options.stale_after_millis > 0 && self.options.may_use(Features::PAGE_AGING) && self.link.is_open()
    }

    /// Returns the CPU time in microseconds.
    pub fn advance_clock(&self) -> u64 {
        let now = time::cpu_micros();
        self.heap.set_clock(now / 1000);
        now
    }

    /// The site's own group that a span counts in.
    pub fn group_of(&self, span: &Span) -> Option<u16> {
        match span.is(SpanKind::Large) {
            true => self.sites.group(self.sites.get(self.heap.block(span, 0).tag.site()), class::LARGE),
            false => Some(span.group()).filter(|&group| usize::from(group) > class::LARGE),
        }
        .filter(|_| !self.heap.is_inherited(span))
    }

    /// Counts whole slots, those in quarantine too: near enough for statistics, and it needs no look at each block.
    pub fn live_bytes(&self, span: &Span) -> u64 {
        if span.is(SpanKind::Small) {
            return (span.occupied_slots() * span.slot_size()) as u64;
        }
        let block = span.is(SpanKind::Large).then(|| self.heap.block(span, 0));
        block.filter(|block| block.tag.is_live()).map_or(0, |block| block.size as u64)
    }
}

/// The age, in milliseconds of CPU time, at which a site's span takes no new blocks.
pub fn seal_after(options: &Options) -> u32 {
    match options.stale_after_millis.min(u32::MAX.into()) as u32 {
        0 => u32::MAX,
        millis => millis / 4,
    }
}
