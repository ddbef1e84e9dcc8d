//! The `siginfo_t` of the signals with which heapwarden interrupts a thread.

const SI_QUEUE: i32 = -1;

/// Besides the request, it names the system call that the sender saw the thread blocked in. That is a last resort for
/// resuming a hand-written call, whose number the thread's own state no longer holds.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Interruption {
    signal: i32,
    errno: i32,
    code: i32,
    sender: [u32; 3],
    value: usize,
    call_number: u64,
    /// The kernel delivers no word after this one.
    call_digest: u64,
    unused: [u64; 10],
}

fn digest(words: impl Iterator<Item = u64>) -> u64 {
    words.fold(1, |hash, word| (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

impl Interruption {
    /// `syscall_file` is the text of /proc/PID/task/TID/syscall, or empty if that cannot be read.
    pub fn new(signal: i32, value: usize, syscall_file: &str) -> Self {
        let mut fields = syscall_file.split_ascii_whitespace();
        let call_number = fields.next().and_then(|number| number.parse().ok()).unwrap_or_default();
        let call_digest = digest(fields.map_while(|text| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok()));
        Self { signal, errno: 0, code: SI_QUEUE, sender: [0; 3], value, call_number, call_digest, unused: [0; 10] }
    }

    pub fn asks_for(&self, value: usize) -> bool {
        self.code == SI_QUEUE && self.value == value
    }

    /// The number of the call that the sender saw, if it had these very arguments, stack pointer and return address.
    pub fn call_seen(&self, arguments: [usize; 6], sp: usize, after: usize) -> Option<u64> {
        let words = arguments.into_iter().chain([sp, after]).map(|word| word as u64);
        (digest(words) == self.call_digest).then_some(self.call_number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_of_another_thread_through_the_same_instruction_is_not_this_one() {
        let sent = Interruption::new(32, 0, "7 0x1 0x2 0x3 0x0 0x0 0x0 0x7000 0x401000\n");
        assert_eq!(sent.call_seen([1, 2, 3, 0, 0, 0], 0x7000, 0x40_1000), Some(7));
        assert_eq!(sent.call_seen([1, 2, 3, 0, 0, 0], 0x9000, 0x40_1000), None);
        assert_eq!(sent.call_seen([1, 2, 4, 0, 0, 0], 0x7000, 0x40_1000), None);
        assert_eq!(Interruption::new(32, 0, "running").call_seen([0; 6], 0, 0), None);
    }
}
