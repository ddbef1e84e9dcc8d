//! glibc's descriptors of the threads whose stacks it allocated. It keeps those of ended threads, until they are joined
//! and then for reuse.

use core::ffi::CStr;
use core::ops::Range;

use heapwarden_sys::memory::{holds, is_readable};

use super::Host;
use crate::elf::Object;

const MOST_THREADS: usize = 1 << 20;
const ALIGNMENT: usize = 64;
const JOINED: i32 = -1;

/// Where fields lie in `struct pthread`.
#[derive(Clone, Copy)]
struct Layout {
    link: usize,
    id: usize,
    routine: usize,
}

/// From 2.28 to 2.33, which tell it only to a debugger that has their symbol table.
const OLD: Layout = Layout { link: 0x2c0, id: 0x2d0, routine: 0x640 };
const OLD_USER_STACK: usize = 0x612;
const OLD_JOINER: usize = 0x628;

pub struct Descriptor {
    pub address: usize,
    /// The kernel has cleared its id. So does glibc, for the threads that did not come along through a fork.
    pub has_no_id: bool,
    pub is_joined: bool,
    /// Its result, routine and argument, once nobody can ask for the result.
    pub dead_fields: Option<Range<usize>>,
}

/// Whether a thread still has a stack to itself: it runs, or has ended and nobody has joined it. It may be going away.
/// A stack that the program supplied counts only while its thread runs.
pub fn holds_a_stack(descriptor: usize, is_supplied: bool) -> bool {
    // The id has not moved since 2.28, and a descriptor starts with its own address.
    let has_id = |id: i32| holds(descriptor.wrapping_add(OLD.id), id as u32);
    holds(descriptor, descriptor as u32) == Some(true)
        && has_id(JOINED) == Some(false)
        && (!is_supplied || has_id(0) == Some(false))
}

pub fn for_each(host: &Host, mut visit: impl FnMut(Descriptor)) -> Option<()> {
    let library = host.thread_library()?;
    let object = library.object();
    match object.symbol(c"__nptl_rtld_global") {
        Some(loader) => for_each_published(object, word_at(loader)?, &mut visit),
        None if super::is_libc(object) => None,
        None => {
            // The heads of the lists are private variables of libpthread, and in 2.33 one is the loader's.
            let loader = super::objects::all().find_map(|object| object.extent_of(c"_rtld_global"));
            let words = library
                .writable_segments()
                .chain(loader)
                .flat_map(|range| (range.start.next_multiple_of(8)..range.end - 15).step_by(8));
            // SAFETY: the word is in the data of a library that is never unloaded.
            let first = |head: usize| unsafe { (head as *const usize).read_volatile() };
            words.filter(|&head| is_old_head(head, first(head))).for_each(|head| _ = for_each_old(head, &mut visit));
            Some(())
        }
    }
}

fn for_each_published(libc: &Object, loader: usize, visit: &mut impl FnMut(Descriptor)) -> Option<()> {
    // SAFETY: each such symbol is a size, a count and an offset.
    let offset =
        |field: &CStr| libc.symbol(field).map(|address| unsafe { (address as *const [u32; 3]).read() }[2] as usize);
    let in_use = loader + offset(c"_thread_db_rtld_global__dl_stack_used")?;
    // This list's head follows that of the stacks that the program supplied.
    let cached = loader + offset(c"_thread_db_rtld_global__dl_stack_user")? + 16;
    let layout = Layout {
        link: offset(c"_thread_db_pthread_list")?,
        id: offset(c"_thread_db_pthread_tid")?,
        routine: offset(c"_thread_db_pthread_start_routine")?,
    };
    for head in [in_use, cached] {
        for address in layout.list(head) {
            visit(layout.describe(address, head == cached)?);
        }
    }
    Some(())
}

fn is_old_head(head: usize, first: usize) -> bool {
    let descriptor = first.wrapping_sub(OLD.link);
    descriptor.is_multiple_of(ALIGNMENT) && word_at(descriptor) == Some(descriptor) && word_at(first + 8) == Some(head)
}

fn for_each_old(head: usize, visit: &mut impl FnMut(Descriptor)) -> Option<()> {
    for address in OLD.list(head) {
        let has_user_stack = word_at(address + (OLD_USER_STACK & !7))?.to_le_bytes()[OLD_USER_STACK % 8] != 0;
        let is_detached = word_at(address + OLD_JOINER)? == address;
        if !has_user_stack {
            visit(OLD.describe(address, is_detached)?);
        }
    }
    Some(())
}

impl Layout {
    fn list(self, head: usize) -> impl Iterator<Item = usize> {
        let nodes = core::iter::successors(word_at(head), |&node| word_at(node)).take_while(move |&node| node != head);
        let descriptors = nodes.take(MOST_THREADS).map(move |node| node.wrapping_sub(self.link));
        descriptors.take_while(|&descriptor| word_at(descriptor) == Some(descriptor))
    }

    fn describe(self, address: usize, is_released: bool) -> Option<Descriptor> {
        let (id, routine) = (word_at(address + self.id)? as i32, address + self.routine);
        // Its result lies two words before its routine, and its argument just after.
        let dead_fields = (is_released || id == JOINED).then_some(routine - 16..routine + 16);
        Some(Descriptor { address, has_no_id: id == 0, is_joined: id == JOINED, dead_fields })
    }
}

fn word_at(address: usize) -> Option<usize> {
    // SAFETY: the word was just found readable.
    (address.is_multiple_of(8) && is_readable(address)).then(|| unsafe { (address as *const usize).read_volatile() })
}
