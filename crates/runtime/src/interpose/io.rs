//! The common calls that hand the kernel a buffer. The kernel raises no signal at a guard: the call would only fail
//! or come up short. So a guard in its way is opened, and the access is reported if it then happens.

use core::ops::Range;

use heapwarden_arch::Call;
use heapwarden_errors::{self as errors, Incident};
use heapwarden_heap::Block;
use heapwarden_host::next;
use heapwarden_protocol::{Access, Detector};

use super::buffers::{Arguments, Buffer, Buffers};
use crate::parts::{ERRORS, GUARDING, HEAP};

type Transfer = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize, usize) -> isize;

/// Defines an entry that jumps straight to libc's function unless a buffer meets a guard.
macro_rules! transfers {
    ($($name:ident $symbol:literal $buffers:expr, fills: $fills:literal;)*) => {$(
        #[unsafe(naked)]
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            extern "C" fn choose(arguments: &Arguments) -> usize {
                let mut meets_guard = false;
                $buffers.visit(arguments, |buffer| meets_guard |= guarded_in_the_way(buffer).is_some());
                if meets_guard {
                    return 0;
                }
                // SAFETY: the function is only jumped to, with the caller's own arguments.
                unsafe { next!(fn() -> (), $symbol) as usize }
            }
            extern "C" fn guarded(arguments: &Arguments, call: &Call, seventh: usize) -> isize {
                // SAFETY: the function takes at most seven arguments, all integers or pointers.
                let real = unsafe { next!(fn(usize, usize, usize, usize, usize, usize, usize) -> isize, $symbol) };
                transfer(real, (arguments, seventh), $buffers, $fills, $symbol.to_bytes(), call)
            }
            heapwarden_arch::diverting_stub!(choose, guarded)
        }
    )*};
}

transfers! {
    read c"read" Buffers::At(1), fills: true;
    pread c"pread" Buffers::At(1), fills: true;
    pread64 c"pread64" Buffers::At(1), fills: true;
    recv c"recv" Buffers::At(1), fills: true;
    recvfrom c"recvfrom" Buffers::At(1), fills: true;
    readlink c"readlink" Buffers::At(1), fills: true;
    readlinkat c"readlinkat" Buffers::At(2), fills: true;
    getrandom c"getrandom" Buffers::At(0), fills: true;
    readv c"readv" Buffers::Vector, fills: true;
    preadv c"preadv" Buffers::Vector, fills: true;
    preadv64 c"preadv64" Buffers::Vector, fills: true;
    recvmsg c"recvmsg" Buffers::Message, fills: true;
    preadv2 c"preadv2" Buffers::Vector, fills: true;
    preadv64v2 c"preadv64v2" Buffers::Vector, fills: true;
    recvmmsg c"recvmmsg" Buffers::Messages, fills: true;
    getcwd c"getcwd" Buffers::Path, fills: true;
    epoll_wait c"epoll_wait" Buffers::Events, fills: true;
    epoll_pwait c"epoll_pwait" Buffers::Events, fills: true;
    fread c"fread" Buffers::Items(1), fills: true;
    fread_unlocked c"fread_unlocked" Buffers::Items(1), fills: true;
    __read_chk c"__read_chk" Buffers::At(1), fills: true;
    __pread_chk c"__pread_chk" Buffers::At(1), fills: true;
    __pread64_chk c"__pread64_chk" Buffers::At(1), fills: true;
    __recv_chk c"__recv_chk" Buffers::At(1), fills: true;
    __recvfrom_chk c"__recvfrom_chk" Buffers::At(1), fills: true;
    __readlink_chk c"__readlink_chk" Buffers::At(1), fills: true;
    __readlinkat_chk c"__readlinkat_chk" Buffers::At(2), fills: true;
    __getcwd_chk c"__getcwd_chk" Buffers::Path, fills: true;
    __fread_chk c"__fread_chk" Buffers::Items(2), fills: true;
    __fread_unlocked_chk c"__fread_unlocked_chk" Buffers::Items(2), fills: true;
    write c"write" Buffers::At(1), fills: false;
    pwrite c"pwrite" Buffers::At(1), fills: false;
    pwrite64 c"pwrite64" Buffers::At(1), fills: false;
    send c"send" Buffers::At(1), fills: false;
    sendto c"sendto" Buffers::At(1), fills: false;
    writev c"writev" Buffers::Vector, fills: false;
    pwritev c"pwritev" Buffers::Vector, fills: false;
    pwritev64 c"pwritev64" Buffers::Vector, fills: false;
    sendmsg c"sendmsg" Buffers::Message, fills: false;
    pwritev2 c"pwritev2" Buffers::Vector, fills: false;
    pwritev64v2 c"pwritev64v2" Buffers::Vector, fills: false;
    sendmmsg c"sendmmsg" Buffers::Messages, fills: false;
    fwrite c"fwrite" Buffers::Items(1), fills: false;
    fwrite_unlocked c"fwrite_unlocked" Buffers::Items(1), fills: false;
}

#[inline]
fn guarded_in_the_way(Buffer { start, length, .. }: Buffer) -> Option<Block<'static>> {
    if !HEAP.guarded_range().contains(&start) || length == 0 || heapwarden_sys::lock::any_held() {
        return None;
    }
    let in_the_way =
        |block: &Block| HEAP.is_guarding(block, start) || start.saturating_add(length) > block.start + block.room;
    HEAP.block_at(start).filter(in_the_way)
}

#[cold]
fn transfer(
    real: Transfer,
    (arguments, seventh): (&Arguments, usize),
    buffers: Buffers,
    fills: bool,
    name: &[u8],
    call: &Call,
) -> isize {
    const MOST_REPORTED: usize = 4;
    // Noted beforehand: while the call waits, another thread may free a buffer that it then never touches.
    let mut opened = [None; MOST_REPORTED];
    let mut places = opened.iter_mut();
    buffers.visit(arguments, |buffer| {
        if let Some(block) = guarded_in_the_way(buffer) {
            open_guards(&block, buffer.start..buffer.start.saturating_add(buffer.length));
            if let Some(place) = places.next() {
                *place = Some((block, buffer));
            }
        }
    });
    let &[a, b, c, d, e, f] = arguments;
    // SAFETY: this is the program's own call.
    let result = unsafe { real(a, b, c, d, e, f, seventh) };
    for (block, buffer) in opened.into_iter().flatten() {
        let (start, end) = (buffer.start, buffer.start + buffers.transferred(arguments, result, buffer));
        let first_bad = if block.tag.is_live() && start >= block.start { start.max(block.range().end) } else { start };
        if end > first_bad {
            let kind = errors::kind_of_access(&block, first_bad);
            let incident = Incident::new(kind, Detector::GuardPage, first_bad, Some(call.caller()));
            let access = Some(Access { write: fills, size: (end - first_bad) as u64 });
            ERRORS.report(&Incident { access, block: Some(block), detail: name, ..incident });
            GUARDING.culprit_named(HEAP.site_of(&block));
        }
    }
    result
}

fn open_guards(block: &Block, buffer: Range<usize>) {
    let guard_page = block.start + block.room;
    // SAFETY: the block is guarded, and both addresses lie in its span.
    unsafe {
        if buffer.start < guard_page && HEAP.is_guarding(block, buffer.start) {
            HEAP.open_guard(block, buffer.start);
        }
        if buffer.end > guard_page {
            HEAP.open_guard(block, guard_page);
        }
    }
}
