//! The site that opened each descriptor. It takes no lock, apart from growing.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::cell::{U32, Usize};
use heapwarden_sys::file;

const MOST: usize = 1 << 20;
/// Some calls close descriptors behind our back, so each survey asks the kernel about this many.
const VERIFIED: usize = 2048;

pub struct Descriptors {
    sites: Area<U32>,
    end: AtomicUsize,
    next_verified: Usize,
}

impl Descriptors {
    /// Most short programs never get this far, and so pay nothing. One that leaks soon does.
    pub const FIRST: usize = 8;

    pub(super) const fn new() -> Self {
        // SAFETY: zero is a valid word.
        Self { sites: unsafe { Area::new() }, end: AtomicUsize::new(0), next_verified: Usize::new(0) }
    }

    pub(super) fn place(&self, window: &mut Window) {
        self.sites.place(window, MOST);
    }

    pub fn opened(&self, descriptor: usize, site: u32) {
        if let Some(place) = (descriptor < MOST).then(|| self.sites.get_or_grow(descriptor)).flatten() {
            place.set(site);
            if descriptor >= self.end.load(Relaxed) {
                self.end.fetch_max(descriptor + 1, Relaxed);
            }
        }
    }

    /// `is_ours` says whether the table of descriptors is this process's, and not a `vfork` child's.
    #[inline]
    pub fn closing(&self, descriptor: usize, is_ours: impl FnOnce() -> bool) {
        self.sites.as_slice().get(descriptor).filter(|site| site.get() != 0 && is_ours()).inspect(|site| site.set(0));
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(u32)) {
        let sites = &self.sites.as_slice()[..self.end.load(Relaxed).min(self.sites.as_slice().len())];
        let first = Some(self.next_verified.get()).filter(|&first| first < sites.len()).unwrap_or(0);
        self.next_verified.set(first + VERIFIED);
        for (descriptor, site) in sites.iter().enumerate().filter(|(_, site)| site.get() != 0) {
            if (first..first + VERIFIED).contains(&descriptor) && file::is_closed(descriptor) {
                site.set(0);
            } else {
                visit(site.get());
            }
        }
    }
}
