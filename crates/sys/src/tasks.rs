//! The threads of this process, as /proc shows them.

use crate::file::{self, File};
use crate::text::{Text, leading_number};
use crate::{Errno, signal};

const PF_IO_WORKER: u64 = 0x10;

/// Visits the id of every thread.
pub fn for_each(mut visit: impl FnMut(u32)) -> crate::Result<()> {
    File::open(c"/proc/self/task")?
        .for_each_entry(|name| Some(leading_number(name, 10) as u32).filter(|&id| id != 0).map_or((), &mut visit))
}

pub fn read<'a>(id: u32, name: &str, buffer: &'a mut [u8]) -> &'a [u8] {
    file::read_start(Text::<64>::format(format_args!("/proc/self/task/{id}/{name}")).as_c_str(), buffer)
        .unwrap_or_default()
}

/// Whether a thread sleeps with a signal blocked, which takes a raw system call or a hand-made mask.
pub fn sleeps_deaf(id: u32, number: i32) -> bool {
    let mut buffer = [0; 2048];
    let status = read(id, "status", &mut buffer);
    let field = |name: &[u8]| status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(name));
    let blocked = field(b"SigBlk:\t").map_or(0, |mask| leading_number(mask, 16));
    field(b"State:\tS").is_some() && blocked & signal::bit(number) != 0
}

/// Whether a thread has ended, or is one that the kernel runs for io_uring.
pub fn runs_no_program_code(id: u32) -> bool {
    let mut buffer = [0; 256];
    let after_name = read(id, "stat", &mut buffer).rsplit(|&byte| byte == b')').next().unwrap_or_default();
    let mut fields = after_name.split(|&byte| byte == b' ').skip(1);
    matches!(fields.next(), Some(b"Z" | b"X"))
        || fields.nth(5).is_some_and(|flags| leading_number(flags, 10) & PF_IO_WORKER != 0)
        || signal::send(id, 0) == Err(Errno(libc::ESRCH))
}

/// Where the stack that the kernel made for this process begins.
///
/// Emulators forge `/proc/self/stat`, and leave a thread's own file alone.
pub fn first_stack() -> Option<usize> {
    const FIELDS_BETWEEN_NAME_AND_STACK: usize = 25;
    let mut buffer = [0; 640];
    let text = file::read_start(c"/proc/thread-self/stat", &mut buffer).ok()?;
    let after_name = text.rsplit(|&byte| byte == b')').next()?.trim_ascii_start();
    let field = after_name.split(|&byte| byte == b' ').nth(FIELDS_BETWEEN_NAME_AND_STACK)?;
    Some(leading_number(field, 10) as usize).filter(|&start| start != 0)
}

/// The inode that identifies the process's PID namespace.
pub fn pid_namespace() -> u64 {
    let mut buffer = [0; 32];
    let link = file::read_link(c"/proc/self/ns/pid", &mut buffer).unwrap_or_default();
    link.strip_prefix(b"pid:[").map_or(0, |digits| leading_number(digits, 10))
}
