//! The `siginfo_t` of the signals with which heapwarden interrupts a thread.

const SI_QUEUE: i32 = -1;

/// Besides the request, it names the system call that the thread was blocked in. The kernel does not tell a handler,
/// and the runtime needs it to resume the call in place of an EINTR that the program never expected.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Request {
    signal: i32,
    errno: i32,
    code: i32,
    sender: [u32; 3],
    value: usize,
    call_number: u64,
    call_return_address: u64,
    unused: [u64; 10],
}

impl Request {
    /// `syscall_file` is the text of /proc/PID/task/TID/syscall, or empty if that cannot be read.
    pub fn new(signal: i32, value: usize, syscall_file: &str) -> Self {
        let mut fields = syscall_file.split_ascii_whitespace();
        let number = fields.next().and_then(|number| number.parse().ok());
        let address = fields.next_back().and_then(|text| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok());
        let (call_number, call_return_address) = number.zip(address).unwrap_or_default();
        Self {
            signal,
            errno: 0,
            code: SI_QUEUE,
            sender: [0; 3],
            value,
            call_number,
            call_return_address,
            unused: [0; 10],
        }
    }

    pub fn asks_for(&self, value: usize) -> bool {
        self.code == SI_QUEUE && self.value == value
    }

    /// The number of the system call that returns to `address`, if the sender saw it.
    pub fn call_returning_to(&self, address: u64) -> Option<u64> {
        (self.call_return_address == address).then_some(self.call_number)
    }
}
