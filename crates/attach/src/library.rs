//! Hands the library, and a request for it, to a process through a borrowed thread.

use std::fs::{self, File};
use std::io::{self, Write};
use std::mem::offset_of;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use heapwarden_allocators::Entry;
use heapwarden_protocol::{ATTACHED_NAME, Array, HANDOVER_SYMBOL, Handover, REJOIN_SYMBOL, Request};
use object::{Object, ObjectSection, ObjectSymbol};

use crate::errand::Errand;
use crate::loader::Libc;
use crate::module::Module;
use crate::process::{Process, mappings, threads};
use crate::refusal::{Refusal, Result};

const PATIENCE: Duration = Duration::from_secs(10);
/// The loader knows a library by its path, so this must be none that the program might use for one of its own.
const FOLDER: &str = "/proc/thread-self/fd/./././././././././././";
const PATH_BYTES: usize = 64;

/// The runtime's file.
pub struct Library<'a> {
    bytes: &'a [u8],
    build_id: Vec<u8>,
    /// From the library's first byte, in memory and in the file.
    handover: (usize, u64),
    rejoin: usize,
}

/// What goes into a [`Request`].
pub struct Order<'a> {
    pub session: &'a str,
    pub options: &'a str,
    pub entries: &'a [Entry],
    pub filters: &'a [u64],
    pub has_hidden_allocator: bool,
}

/// # Safety
/// The type has no padding.
unsafe fn bytes_of<T>(values: &[T]) -> &[u8] {
    // SAFETY: passed on to the caller.
    unsafe { std::slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values)) }
}

impl Order<'_> {
    /// The most that it takes of a stack, with the thread's own registers.
    pub fn bytes(&self) -> usize {
        size_of_val(self.entries) + size_of_val(self.filters) + (8 << 10)
    }

    fn put(&self, errand: &mut Errand) -> Result<usize> {
        let mut put = |bytes: &[u8], length| errand.put(bytes).map(|start| Array { start, length });
        // SAFETY: entries and a request are integers without gaps.
        unsafe {
            let request = Request {
                session: put(self.session.as_bytes(), self.session.len())?,
                options: put(self.options.as_bytes(), self.options.len())?,
                entries: put(bytes_of(self.entries), self.entries.len())?,
                filters: put(bytes_of(self.filters), self.filters.len())?,
                has_hidden_allocator: self.has_hidden_allocator.into(),
            };
            errand.put(bytes_of(&[request]))
        }
    }
}

pub fn is_attached_library(path: &str) -> bool {
    path.starts_with("/memfd:") && path.contains(&*ATTACHED_NAME.to_string_lossy())
}

impl<'a> Library<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let read = || {
            // The parser wants its bytes aligned.
            let aligned = bytes.to_vec();
            let file = object::File::parse(&*aligned).ok()?;
            let symbol = |name| file.dynamic_symbols().find(|symbol| symbol.name() == Ok(name));
            let handover = symbol(HANDOVER_SYMBOL)?;
            let section = file.section_by_index(handover.section_index()?).ok()?;
            let handover =
                (handover.address() as usize, section.file_range()?.0 + handover.address() - section.address());
            let (build_id, rejoin) =
                (file.build_id().ok()?.unwrap_or_default().to_vec(), symbol(REJOIN_SYMBOL)?.address() as usize);
            Some(Self { bytes, build_id, handover, rejoin })
        };
        read().expect("the runtime exports its handover")
    }

    pub fn is(&self, module: &Module) -> bool {
        module.build_id == self.build_id && module.symbol(HANDOVER_SYMBOL) == Some(module.bias + self.handover.0)
    }

    /// For a process that has the library at `base` already. Returns the address of the handover, once it is answered.
    pub fn rejoin(&self, process: &Process, mut errand: Errand, order: &Order, base: usize) -> Result<usize> {
        let (handover, request) = (base + self.handover.0, order.put(&mut errand)?);
        let outcome = handover + offset_of!(Handover, outcome);
        process.write(outcome, &0usize.to_ne_bytes())?;
        errand.begin_with(base + self.rejoin, [request, 0, 0, 0])?;
        drop(errand);
        wait_until(process, || process.word(outcome) != Some(0)).map(|()| handover)
    }

    /// Returns the address of the handover, once it is answered.
    pub fn load(&self, process: &Process, libc: &Libc, mut errand: Errand, order: &Order) -> Result<usize> {
        let (request, name) = (order.put(&mut errand)?, errand.put(ATTACHED_NAME.to_bytes_with_nul())?);
        let path = errand.put(&[0; PATH_BYTES])?;
        let descriptor = match errand.make_memory_file(name)? {
            error @ ..0 => return Err(Refusal::NoMemoryFile(io::Error::from_raw_os_error(-error as i32))),
            descriptor => descriptor as usize,
        };
        libc.dlerror.map_or(Ok(()), |dlerror| errand.precede(dlerror, [0; 4]))?;

        let link = format!("/proc/{}/fd/{descriptor}", errand.thread.tracee.id);
        let fill = |mut file: File| {
            file.write_all(self.bytes)?;
            file.write_all_at(&request.to_ne_bytes(), self.handover.1 + offset_of!(Handover, request) as u64)
        };
        File::options().write(true).open(&link).and_then(fill).map_err(Refusal::while_trying("write the library"))?;
        process.write(path, format!("{FOLDER}{descriptor}").as_bytes())?;
        errand.begin_with(libc.dlopen, [path, libc.flags, 0, 0])?;
        drop(errand);

        wait_until(process, || !fs::read_link(&link).is_ok_and(|file| is_attached_library(&file.to_string_lossy())))?;
        let first = mappings(process.pid).into_iter().find(|mapping| is_attached_library(&mapping.name));
        Ok(first.ok_or(Refusal::NotLoaded)?.range.start + self.handover.0)
    }
}

fn wait_until(process: &Process, is_done: impl Fn() -> bool) -> Result<()> {
    let start = Instant::now();
    while !is_done() {
        if start.elapsed() > PATIENCE {
            return Err(Refusal::NoAnswer);
        }
        std::thread::sleep(Duration::from_micros(200));
    }
    if threads(process.pid).is_empty() { Err(Refusal::NoSuchProcess) } else { Ok(()) }
}
