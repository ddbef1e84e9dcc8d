//! A process that has been looked over, and the steps of attaching to it.

use std::mem::offset_of;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use heapwarden_protocol::{Handover, Options, SessionId};

use crate::allocators::Allocators;
use crate::errand::Errand;
use crate::library::{Library, Order, is_attached_library};
use crate::loader::{self, Libc};
use crate::module::Module;
use crate::process::{Process, mappings, status};
use crate::redirect::{Redirection, read_detours};
use crate::refusal::{Refusal, Result};
use crate::safe_point::Judge;
use crate::sandbox;
use crate::tracee::tracing;

/// For a process that has only just been started, or is loading a library.
const LOADING_PATIENCE: Duration = Duration::from_secs(3);

/// How much of us is in a process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Absent,
    Preloaded,
    /// Now, or at some time.
    Attached,
}

pub fn presence(pid: u32) -> Presence {
    let mappings = mappings(pid);
    match mappings.iter().find(|mapping| mapping.name.contains("libheapwarden-")) {
        Some(ours) if is_attached_library(&ours.name) => Presence::Attached,
        Some(_) => Presence::Preloaded,
        None => Presence::Absent,
    }
}

pub struct Target<'a> {
    process: Process,
    library: Library<'a>,
    modules: Vec<Module>,
    libc: Libc,
    allocators: Allocators,
    filters: Vec<u64>,
}

pub struct Attached {
    /// Whether its new blocks are ours.
    pub takes_over: bool,
    /// Whether it had the library already, and so keeps the options that it was first given.
    pub rejoined: bool,
    /// The longest that any of its threads was kept from its work, in all.
    pub pause: Duration,
}

impl<'a> Target<'a> {
    /// Changes nothing. `library` is the runtime's file.
    pub fn examine(pid: u32, library: &'a [u8], debug_dirs: &[PathBuf]) -> Result<Self> {
        let (library, start) = (Library::new(library), Instant::now());
        let (process, modules) = loop {
            let process = Process::open(pid)?;
            match loader::modules(&process) {
                Err(Refusal::StillLoading) if start.elapsed() < LOADING_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(5))
                }
                modules => break (process, modules?),
            }
        };
        let libc = Libc::find(&process, &modules)?;
        if modules.iter().any(|module| is_attached_library(&module.path) && !library.is(module)) {
            return Err(Refusal::OtherVersion);
        }
        // It has a number in each pid namespace, and a /proc of any of them will do.
        let numbers = status(pid, "NSpid").unwrap_or_else(|| pid.to_string());
        if !numbers.split('\t').any(|number| process.path(&format!("root/proc/{number}/task")).exists()) {
            return Err(Refusal::NoProc);
        }
        let (allocators, filters) = (Allocators::find(&process, &modules, debug_dirs), sandbox::filters(pid)?);
        Ok(Self { process, library, modules, libc, allocators, filters })
    }

    /// After an error, the process may have joined the session all the same, with its allocator as it was.
    pub fn attach(&self, session: SessionId, options: &Options) -> Result<Attached> {
        let Self { process, library, modules, libc, allocators, filters } = self;
        let (session, options) = (&session.to_string(), &options.to_string());
        let order = Order {
            session,
            options,
            entries: &allocators.entries,
            filters,
            has_hidden_allocator: allocators.has_hidden,
        };
        let loaded = modules.iter().find(|module| is_attached_library(&module.path));
        let (handover, mut pause) = tracing(|| {
            let thread = Judge::new(process, modules, allocators).borrow_thread(order.bytes())?;
            let (since, errand) = (thread.since, Errand::new(process, libc, thread));
            let handover = match loaded {
                Some(module) => library.rejoin(process, errand, &order, module.bias),
                None => library.load(process, libc, errand, &order),
            };
            handover.map(|handover| (handover, since.elapsed()))
        })?;

        let field = |offset: usize| process.word(handover + offset).ok_or(Refusal::NoSuchProcess);
        let takes_over = match field(offset_of!(Handover, outcome))? {
            Handover::TAKES_OVER => true,
            Handover::LEAVES_ALONE => false,
            _ => return Err(Refusal::NoSession),
        };
        let count = offset_of!(Handover, detour_count);
        if field(count)? != 0 {
            let detours = read_detours(process, field(offset_of!(Handover, detours))?, field(count)?)?;
            let fork = modules.iter().find_map(|module| module.extent_of("_Fork")).unwrap_or(0..0);
            pause += Redirection { process, detours, fork, segv_blocked: field(offset_of!(Handover, segv_blocked))? }
                .apply()?;
            process.write(handover + count, &0usize.to_ne_bytes())?;
        }
        if takes_over {
            process.write(field(offset_of!(Handover, gate))?, &[1])?;
        }
        Ok(Attached { takes_over, rejoined: loaded.is_some(), pause })
    }
}
