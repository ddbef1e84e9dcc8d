//! The executable and libraries that frames lie in. A record outlives its library, so that frames in an unloaded one
//! can still be named.

use core::ops::Range;

use heapwarden_host::{self as host, Found, Host};
use heapwarden_protocol::{Frame, Message};
use heapwarden_sys::area::{Bump, Window};
use heapwarden_sys::cell::{Flag, U16, Usize};
use heapwarden_sys::file;
use heapwarden_sys::lock::Lock;
use heapwarden_sys::table::Table;

use crate::scripts::Scripts;

const LONGEST_PATH: usize = 1024;

/// Written once, before the count includes it, apart from the flags.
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

pub struct Modules {
    host: &'static Host,
    memory: &'static Bump,
    table: Table<Module>,
    /// Module 0 is none.
    count: Usize,
    pub adding: Lock<()>,
    own_start: Usize,
    own_end: Usize,
    loader: U16,
    libc: U16,
    scripts: Scripts,
}

impl Modules {
    pub const fn new(host: &'static Host, memory: &'static Bump) -> Self {
        Self {
            host,
            memory,
            // SAFETY: a module is made of integers.
            table: unsafe { Table::new() },
            count: Usize::new(1),
            adding: Lock::new(()),
            own_start: Usize::new(0),
            own_end: Usize::new(0),
            loader: U16::new(0),
            libc: U16::new(0),
            scripts: Scripts::new(),
        }
    }

    pub fn start(&self, window: &mut Window) {
        self.table.place(window, 64, 1 << 16);
        self.scripts.place(window);
        let own = self.host.find(Self::start as *const () as usize).expect("the loader knows this library");
        self.own_start.set(own.start);
        self.own_end.set(own.end);
        self.libc.set(self.frame_at(host::libc_address()).module());
        self.loader.set(self.frame_at(host::loader_address()).module());
    }

    #[inline(always)]
    pub fn own_range(&self) -> Range<usize> {
        self.own_start.get()..self.own_end.get()
    }

    pub fn is_in_loader(&self, frame: Frame) -> bool {
        frame.module() == self.loader.get()
    }

    pub fn is_in_glibc(&self, frame: Frame) -> bool {
        [self.loader.get(), self.libc.get()].contains(&frame.module())
            || self.table.get(usize::from(frame.module())).is_some_and(|module| module.split_off_libc.get())
    }

    fn all(&self) -> impl Iterator<Item = (u16, &Module)> {
        (0..).zip(self.table.iter()).take(self.count.get()).skip(1)
    }

    pub fn frame_at(&self, address: usize) -> Frame {
        Frame::new(self.host.find(address).map_or(0, |found| self.id_of(&found)), address as u64)
    }

    pub fn id_of(&self, found: &Found) -> u16 {
        let known = || self.all().find(|(_, module)| module.loaded.get() && module.lies_at(found)).map(|(id, _)| id);
        known().unwrap_or_else(|| {
            let _adding = self.adding.lock();
            known().or_else(|| self.add(found)).unwrap_or(0)
        })
    }

    #[inline(never)]
    fn add(&self, found: &Found) -> Option<u16> {
        let mut link = [0; LONGEST_PATH];
        let path = file::absolute::<LONGEST_PATH>(match found.object().name().to_bytes() {
            b"" => file::read_link(c"/proc/self/exe", &mut link).unwrap_or(b"/"),
            name => name,
        });
        let (build_id, path) = (&found.build_id()[..found.build_id().len().min(64)], path.as_bytes());
        if let Some((id, module)) =
            self.all().find(|(_, module)| module.lies_at(found) && module.build_id_and_path() == (build_id, path))
        {
            module.loaded.set(true);
            return Some(id);
        }
        let id = u16::try_from(self.count.get()).ok().filter(|&id| id < u16::MAX)?;
        let module = self.table.get_or_grow(id.into())?;
        // SAFETY: zero is a valid byte.
        let text = unsafe { self.memory.take_slice::<u8>(build_id.len() + path.len()) }?;
        text.iter_mut().zip(build_id.iter().chain(path)).for_each(|(place, &byte)| *place = byte);
        module.start.set(found.start);
        module.end.set(found.end);
        module.bias.set(found.object().bias);
        module.text.set(text.as_ptr() as usize);
        module.build_id_length.set(build_id.len() as u16);
        module.path_length.set(path.len() as u16);
        module.split_off_libc.set(host::is_split_off(path));
        module.loaded.set(true);
        self.count.set(usize::from(id) + 1);
        Some(id)
    }

    /// Returns whether any library has gone since the last call. The loader allocates before it maps a new one, so a call
    /// at each of its allocations sees a library gone before another can take its address.
    pub fn notice_unloading(&self) -> bool {
        let is_gone = |module: &Module| self.host.find(module.start.get()).is_none_or(|found| !module.lies_at(&found));
        self.all()
            .filter(|(_, module)| module.loaded.get() && is_gone(module))
            .map(|(_, module)| module.loaded.set(false))
            .count()
            > 0
    }

    /// The frame for a line of a script that `key` stands for. `describe` is called only for a new key, and passes the
    /// function, the file and the line number on.
    pub fn script_frame(
        &self,
        key: u64,
        describe: impl FnOnce(&dyn Fn(&[u8], &[u8], u32) -> Option<Frame>) -> Option<Frame>,
    ) -> Option<Frame> {
        self.scripts.find(key).or_else(|| {
            describe(&|function, file, line| {
                let _adding = self.adding.lock();
                self.scripts.add(self.memory, key, function, file, line)
            })
        })
    }

    /// Tells of a frame's module, or of its line in a script. The caller holds the link's writer.
    pub fn announce_once(&self, frame: Frame, send: impl FnOnce(&Message) -> bool) {
        let id = frame.module();
        if id == Frame::SCRIPT {
            return self.scripts.announce_once(frame, send);
        }
        let module = self.table.get(usize::from(id)).filter(|module| id != 0 && !module.announced.get());
        if let Some(module) = module {
            let (build_id, path) = module.build_id_and_path();
            module.announced.set(send(&Message::Module { id, bias: module.bias.get() as u64, build_id, path }));
        }
    }

    pub fn forget_announcements(&self) {
        self.scripts.forget_announcements();
        self.all().filter(|(_, module)| module.announced.get()).for_each(|(_, module)| module.announced.set(false));
    }

    /// A frame in each module.
    pub fn one_frame_each(&self) -> impl Iterator<Item = u64> {
        self.all().map(|(id, module)| Frame::new(id, module.start.get() as u64).0)
    }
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
