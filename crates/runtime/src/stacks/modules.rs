//! The executable and libraries that frames lie in. A record outlives its library, so that frames in an unloaded one
//! can still be named.

use core::ops::Range;

use heapwarden_heap::{Flag, U16, Usize};
use heapwarden_protocol::{Frame, Message};
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::file;
use heapwarden_sys::lock::Lock;

use crate::boot::MEMORY;
use crate::elf::{self, Found};

const LONGEST_PATH: usize = 1024;

/// Written once, before `COUNT` includes it, apart from the flags.
#[derive(Default)]
struct Module {
    start: Usize,
    end: Usize,
    bias: Usize,
    /// The build id, then the path.
    text: Usize,
    build_id_length: U16,
    path_length: U16,
    loaded: Flag,
    announced: Flag,
    split_off_libc: Flag,
}

// SAFETY: a module is made of integers.
static MODULES: Area<Module> = unsafe { Area::new() };
/// Module 0 is none.
static COUNT: Usize = Usize::new(1);
pub static ADDING: Lock<()> = Lock::new(());
static OWN: Usize = Usize::new(0);
static OWN_END: Usize = Usize::new(0);
static LOADER: U16 = U16::new(0);
static LIBC: U16 = U16::new(0);

unsafe extern "C" {
    fn __tls_get_addr();
}

pub fn start(window: &mut Window) {
    MODULES.place(window, 1 << 16);
    let own = elf::find(start as *const () as usize).expect("the loader knows this library");
    OWN.set(own.start);
    OWN_END.set(own.end);
    LIBC.set(frame_at(libc::gnu_get_libc_version as *const () as usize).module());
    LOADER.set(frame_at(__tls_get_addr as *const () as usize).module());
}

#[inline(always)]
pub fn own_range() -> Range<usize> {
    OWN.get()..OWN_END.get()
}

pub fn is_in_loader(frame: Frame) -> bool {
    frame.module() == LOADER.get()
}

pub fn is_in_glibc(frame: Frame) -> bool {
    [LOADER.get(), LIBC.get()].contains(&frame.module())
        || MODULES.as_slice().get(usize::from(frame.module())).is_some_and(|module| module.split_off_libc.get())
}

fn all() -> impl Iterator<Item = (u16, &'static Module)> {
    (0..).zip(MODULES.as_slice()).take(COUNT.get()).skip(1)
}

impl Module {
    fn build_id_and_path(&self) -> (&[u8], &[u8]) {
        let (first, second) = (usize::from(self.build_id_length.get()), usize::from(self.path_length.get()));
        // SAFETY: `add` stored that many bytes there, for good.
        unsafe { core::slice::from_raw_parts(self.text.get() as *const u8, first + second) }.split_at(first)
    }

    fn lies_at(&self, found: &Found) -> bool {
        (self.start.get(), self.end.get()) == (found.start, found.end)
    }
}

pub fn frame_at(address: usize) -> Frame {
    Frame::new(elf::find(address).map_or(0, |found| id_of(&found)), address as u64)
}

pub fn id_of(found: &Found) -> u16 {
    let known = || all().find(|(_, module)| module.loaded.get() && module.lies_at(found)).map(|(id, _)| id);
    known().unwrap_or_else(|| {
        let _adding = ADDING.lock();
        known().or_else(|| add(found)).unwrap_or(0)
    })
}

#[inline(never)]
fn add(found: &Found) -> Option<u16> {
    let mut link = [0; LONGEST_PATH];
    let path = file::absolute::<LONGEST_PATH>(match found.object().name().to_bytes() {
        b"" => file::read_link(c"/proc/self/exe", &mut link).unwrap_or(b"/"),
        name => name,
    });
    let (build_id, path) = (&found.build_id()[..found.build_id().len().min(64)], path.as_bytes());
    if let Some((id, module)) =
        all().find(|(_, module)| module.lies_at(found) && module.build_id_and_path() == (build_id, path))
    {
        module.loaded.set(true);
        return Some(id);
    }
    let id = u16::try_from(COUNT.get()).ok().filter(|&id| id < u16::MAX)?;
    let module = MODULES.get_or_grow(id.into())?;
    // SAFETY: zero is a valid byte.
    let text = unsafe { MEMORY.take_slice::<u8>(build_id.len() + path.len()) }?;
    text.iter_mut().zip(build_id.iter().chain(path)).for_each(|(place, &byte)| *place = byte);
    module.start.set(found.start);
    module.end.set(found.end);
    module.bias.set(found.object().bias);
    module.text.set(text.as_ptr() as usize);
    module.build_id_length.set(build_id.len() as u16);
    module.path_length.set(path.len() as u16);
    module.split_off_libc.set(crate::glibc::is_split_off(path));
    module.loaded.set(true);
    COUNT.set(usize::from(id) + 1);
    Some(id)
}

/// Returns whether any library has gone since the last call. The loader allocates before it maps a new one, so a call
/// at each of its allocations sees a library gone before another can take its address.
pub fn notice_unloading() -> bool {
    let is_gone = |module: &Module| elf::find(module.start.get()).is_none_or(|found| !module.lies_at(&found));
    all()
        .filter(|(_, module)| module.loaded.get() && is_gone(module))
        .map(|(_, module)| module.loaded.set(false))
        .count()
        > 0
}

/// The caller holds the link's writer.
pub fn announce_once(id: u16, send: impl FnOnce(&Message) -> bool) {
    let module = MODULES.as_slice().get(usize::from(id)).filter(|module| id != 0 && !module.announced.get());
    if let Some(module) = module {
        let (build_id, path) = module.build_id_and_path();
        module.announced.set(send(&Message::Module { id, bias: module.bias.get() as u64, build_id, path }));
    }
}

pub fn forget_announcements() {
    all().filter(|(_, module)| module.announced.get()).for_each(|(_, module)| module.announced.set(false));
}

/// A frame in each module.
pub fn one_frame_each() -> impl Iterator<Item = u64> {
    all().map(|(id, module)| Frame::new(id, module.start.get() as u64).0)
}
