//! What the kernel tells about other processes.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open, test_kill_process};

/// A process that has ended counts as gone even before its parent reaps it.
pub fn is_alive(pid: u32) -> bool {
    let Some(pid) = i32::try_from(pid).ok().and_then(Pid::from_raw) else { return false };
    match pidfd_open(pid, PidfdFlags::empty()) {
        Ok(handle) => poll(&mut [PollFd::new(&handle, PollFlags::IN)], Some(&Timespec::default())) != Ok(1),
        Err(_) => test_kill_process(pid) != Err(Errno::SRCH),
    }
}

/// The value of a line in /proc/PID/status.
pub fn status(pid: u32, field: &str) -> Option<String> {
    let text = fs::read(format!("/proc/{pid}/status")).ok()?;
    let text = String::from_utf8_lossy(&text);
    text.lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.trim().to_owned()))
}

/// A signal set in /proc/PID/status; empty if that cannot be read.
pub fn signal_set(pid: u32, field: &str) -> u64 {
    status(pid, field).and_then(|set| u64::from_str_radix(&set, 16).ok()).unwrap_or(0)
}

pub fn signal_bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// The oldest thread that has not ended and does not block the signal; or else the oldest that has not ended.
pub fn thread_to_signal(pid: u32, signal: i32) -> Option<u32> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten();
    let threads = threads.filter_map(|thread| thread.file_name().to_str()?.parse().ok());
    let mut alive = threads.filter(|&id| status(id, "State").is_some_and(|state| !state.starts_with(['Z', 'X'])));
    let oldest = alive.next()?;
    [oldest].into_iter().chain(alive).find(|&id| signal_set(id, "SigBlk") & signal_bit(signal) == 0).or(Some(oldest))
}

pub fn command(pid: u32) -> Vec<String> {
    let text = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let words = text.split(|&byte| byte == 0).filter(|word| !word.is_empty());
    words.map(|word| String::from_utf8_lossy(word).trim_end().to_owned()).collect()
}

pub fn processes() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc").into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

pub fn parent(pid: u32) -> Option<u32> {
    status(pid, "PPid")?.parse().ok()
}

/// The process and its ancestors, the nearest first.
pub fn lineage(pid: u32) -> impl Iterator<Item = u32> {
    std::iter::successors(Some(pid), |&pid| parent(pid).filter(|&parent| parent > 0))
}

/// The thread's place in its process's list, from zero. gdb numbers threads in this order when it attaches.
pub fn thread_index(pid: u32, thread: u32) -> Option<usize> {
    fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten().position(|task| task.file_name() == *thread.to_string())
}

pub fn own_pid_namespace() -> u64 {
    fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino())
}

/// Our number for the process that calls itself `pid` in a nested pid namespace.
pub fn outer_pid(namespace: u64, pid: u32) -> Option<u32> {
    processes()
        .filter(|outer| fs::metadata(format!("/proc/{outer}/ns/pid")).is_ok_and(|found| found.ino() == namespace))
        .find(|&outer| {
            status(outer, "NSpid").is_some_and(|pids| pids.split('\t').next_back() == Some(&pid.to_string()))
        })
}

/// The ids of the keyless System V segments that a process maps. Only its owner can read them.
pub fn private_segments(pid: u32) -> Option<Vec<i32>> {
    // The map of a thread that has ended is empty, even the main thread's.
    let mut threads = fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten();
    let maps = threads.find_map(|thread| fs::read(thread.path().join("maps")).ok().filter(|maps| !maps.is_empty()))?;
    let maps = String::from_utf8_lossy(&maps);
    let segments = maps.lines().filter(|line| line.ends_with(" /SYSV00000000 (deleted)"));
    Some(segments.filter_map(|line| line.split_ascii_whitespace().nth(4)?.parse().ok()).collect())
}
