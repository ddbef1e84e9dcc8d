//! The threads of this process, as /proc shows them.

use crate::file::{self, File};
use crate::text::{Text, leading_number};
use crate::{Errno, signal};

const PF_IO_WORKER: u64 = 0x10;
/// Fields of `stat`.
const STATE: usize = 3;
const FLAGS: usize = 9;
const START_OF_STACK: usize = 28;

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
    shows_deaf_sleep(read(id, "status", &mut [0; 2048]), number)
}

fn shows_deaf_sleep(status: &[u8], number: i32) -> bool {
    let field = |name: &[u8]| status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(name));
    let blocked = field(b"SigBlk:\t").map_or(0, |mask| leading_number(mask, 16));
    field(b"State:\tS").is_some() && blocked & signal::bit(number) != 0
}

/// A field of a `stat` file after the name, by its number in proc(5). The name may hold any byte.
fn stat_field(stat: &[u8], number: usize) -> Option<&[u8]> {
    let after_name = stat.rsplit(|&byte| byte == b')').next()?.trim_ascii_start();
    after_name.split(|&byte| byte == b' ').nth(number - STATE)
}

/// Whether a thread has ended, or is one that the kernel runs for io_uring.
pub fn runs_no_program_code(id: u32) -> bool {
    let mut buffer = [0; 256];
    let stat = read(id, "stat", &mut buffer);
    matches!(stat_field(stat, STATE), Some(b"Z" | b"X"))
        || stat_field(stat, FLAGS).is_some_and(|flags| leading_number(flags, 10) & PF_IO_WORKER != 0)
        || signal::send(id, 0) == Err(Errno(libc::ESRCH))
}

/// Where the stack that the kernel made for this process begins.
///
/// Emulators forge `/proc/self/stat`, and leave a thread's own file alone.
pub fn first_stack() -> Option<usize> {
    let mut buffer = [0; 640];
    let field = stat_field(file::read_start(c"/proc/thread-self/stat", &mut buffer).ok()?, START_OF_STACK)?;
    Some(leading_number(field, 10) as usize).filter(|&start| start != 0)
}

/// The inode that identifies the process's PID namespace.
pub fn pid_namespace() -> u64 {
    let mut buffer = [0; 32];
    let link = file::read_link(c"/proc/self/ns/pid", &mut buffer).unwrap_or_default();
    link.strip_prefix(b"pid:[").map_or(0, |digits| leading_number(digits, 10))
}

#[cfg(test)]
mod tests {
    use heapwarden_fuzz::{fuzz, mutate};

    use super::*;

    #[test]
    fn no_name_of_a_thread_passes_for_a_field_and_no_text_is_fatal() {
        const TOKENS: [&str; 7] = [")", ") Z ", "(", " ", "\n", "State:\tS", "SigBlk:\tff"];
        // SAFETY: takes no arguments.
        let (id, stack) = (unsafe { libc::gettid() } as u32, first_stack().unwrap());
        fuzz(1000, |random| {
            let name = [mutate(random, b"a) Z 1", &TOKENS), vec![0]].concat();
            // SAFETY: the name is terminated.
            assert_eq!(unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) }, 0);
            assert!(!runs_no_program_code(id) && !sleeps_deaf(id, 1) && first_stack() == Some(stack), "{name:?}");
            stat_field(&mutate(random, read(id, "stat", &mut [0; 640]), &TOKENS), START_OF_STACK);
            shows_deaf_sleep(&mutate(random, read(id, "status", &mut [0; 2048]), &TOKENS), 1);
        });
        assert!(shows_deaf_sleep(b"State:\tS (sleeping)\nSigBlk:\t0000000100000000\n", 33));
    }
}
