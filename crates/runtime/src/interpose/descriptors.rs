//! Notes who opens each descriptor.

use heapwarden_arch::Call;
use heapwarden_detectors::growth::Descriptors;
use heapwarden_host::descriptor_of_stream;

use super::buffers::Arguments;
use super::resources::{Real, always, pass_on, recorded_calls, with_site};
use crate::parts::{GROWTH, LINK};

recorded_calls! {
    open c"open", always, returned;
    open64 c"open64", always, returned;
    openat c"openat", always, returned;
    openat64 c"openat64", always, returned;
    __open_2 c"__open_2", always, returned;
    __open64_2 c"__open64_2", always, returned;
    __openat_2 c"__openat_2", always, returned;
    __openat64_2 c"__openat64_2", always, returned;
    creat c"creat", always, returned;
    creat64 c"creat64", always, returned;
    mkstemp c"mkstemp", always, returned;
    mkstemp64 c"mkstemp64", always, returned;
    mkostemp c"mkostemp", always, returned;
    mkostemp64 c"mkostemp64", always, returned;
    memfd_create c"memfd_create", always, returned;
    socket c"socket", always, returned;
    accept c"accept", always, returned;
    accept4 c"accept4", always, returned;
    dup c"dup", always, returned;
    dup2 c"dup2", always, returned;
    dup3 c"dup3", always, returned;
    fcntl c"fcntl", duplicates, returned;
    fcntl64 c"fcntl64", duplicates, returned;
    eventfd c"eventfd", always, returned;
    epoll_create c"epoll_create", always, returned;
    epoll_create1 c"epoll_create1", always, returned;
    timerfd_create c"timerfd_create", always, returned;
    signalfd c"signalfd", always, returned;
    inotify_init c"inotify_init", always, returned;
    inotify_init1 c"inotify_init1", always, returned;
    pipe c"pipe", always, pair_at::<0>;
    pipe2 c"pipe2", always, pair_at::<0>;
    socketpair c"socketpair", always, pair_at::<3>;
    fopen c"fopen", always, stream;
    fopen64 c"fopen64", always, stream;
    tmpfile c"tmpfile", always, stream;
    tmpfile64 c"tmpfile64", always, stream;
    opendir c"opendir", always, folder;
    close c"close", |arguments: &Arguments| closing(arguments[0] as i32), pass_on;
    fclose c"fclose", |arguments: &Arguments| closing(of_stream(arguments[0])), pass_on;
    pclose c"pclose", |arguments: &Arguments| closing(of_stream(arguments[0])), pass_on;
    closedir c"closedir", |arguments: &Arguments| closing(of_folder(arguments[0])), pass_on;
}

fn duplicates(arguments: &Arguments) -> bool {
    [libc::F_DUPFD, libc::F_DUPFD_CLOEXEC].contains(&(arguments[1] as i32))
}

#[inline]
fn opened(descriptor: i32, call: &Call) {
    if descriptor >= Descriptors::FIRST as i32 {
        with_site(call, 0, |site| GROWTH.descriptors.opened(descriptor as usize, site));
    }
}

fn closing(descriptor: i32) -> bool {
    GROWTH.descriptors.closing(descriptor as usize, || LINK.is_own_process());
    false
}

fn of_stream(stream: usize) -> i32 {
    // SAFETY: libc has just opened the stream, or is about to read the same field.
    if stream == 0 { -1 } else { unsafe { descriptor_of_stream(stream) } }
}

fn of_folder(folder: usize) -> i32 {
    // SAFETY: as for a stream.
    if folder == 0 { -1 } else { unsafe { libc::dirfd(folder as *mut _) } }
}

fn returned(_: &Arguments, call: &Call, real: Real) -> usize {
    let descriptor = real();
    opened(descriptor as i32, call);
    descriptor
}

fn pair_at<const ARGUMENT: usize>(arguments: &Arguments, call: &Call, real: Real) -> usize {
    let result = real();
    if result as i32 == 0 {
        // SAFETY: the kernel has just written the pair.
        let pair = unsafe { (arguments[ARGUMENT] as *const [i32; 2]).read_unaligned() };
        pair.into_iter().for_each(|descriptor| opened(descriptor, call));
    }
    result
}

pub(super) fn stream(_: &Arguments, call: &Call, real: Real) -> usize {
    let stream = real();
    opened(of_stream(stream), call);
    stream
}

fn folder(_: &Arguments, call: &Call, real: Real) -> usize {
    let folder = real();
    opened(of_folder(folder), call);
    folder
}
