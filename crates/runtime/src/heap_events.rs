//! Passes what the heap notices on to the parts that deal with it.

use heapwarden_arch::Call;
use heapwarden_errors::Incident;
use heapwarden_heap::{Damage, DamageKind, Observer, Span};
use heapwarden_protocol::{Access, Detector, ErrorKind};

use crate::parts::{ALIASES, ERRORS, GUARDING, HEAP, HOLDERS};

/// Hears from the heap, during one of the program's calls or during a scan.
pub struct HeapEvents<'a>(Option<&'a Call>);

impl<'a> HeapEvents<'a> {
    pub const NONE: Self = Self(None);

    #[inline(always)]
    pub fn during(call: &'a Call) -> Self {
        Self(Some(call))
    }
}

impl Observer for HeapEvents<'_> {
    #[inline]
    fn held(&self, site: u32, bytes: isize) {
        HOLDERS.change(site, bytes);
    }

    #[cold]
    fn damaged(&self, damage: Damage) {
        // A child's copy of merged pages is from just before the fork, and so may be older than its tags.
        if damage.block.span.frozen.get() && HEAP.is_inherited(damage.block.span) {
            return;
        }
        let (kind, detector) = match damage.kind {
            DamageKind::Overflow => (ErrorKind::Overflow, Detector::Canary),
            DamageKind::Underflow => (ErrorKind::Underflow, Detector::Canary),
            DamageKind::WriteAfterFree => (ErrorKind::UseAfterFree, Detector::Poison),
        };
        ERRORS.report(&Incident {
            noticed: self.0.map(Call::caller),
            access: Some(Access { write: true, size: damage.bytes.len() as u64 }),
            block: Some(damage.block),
            freed_by: Some(damage.freed_by).filter(|&freed_by| freed_by != 0),
            ..Incident::new(kind, detector, damage.bytes.start, None)
        });
        GUARDING.escalate(&damage);
    }

    fn thaw(&self, span: &Span) -> bool {
        ALIASES.thaw(span)
    }
}
