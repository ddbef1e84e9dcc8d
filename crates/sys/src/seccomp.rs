//! Runs the program's own seccomp filters on our system calls before the kernel does, so that we never make one for
//! which the program would be killed.

use core::sync::atomic::Ordering::*;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

/// Above every real error number.
pub const FORBIDDEN: crate::Errno = crate::Errno(5000);

/// The kernel's limit for all of a thread's filters together.
const ROOM: usize = 32768;

/// In this order, what every call reads shares a page with other statics.
#[repr(C)]
pub struct Filters {
    used: AtomicUsize,
    forbids_all: AtomicBool,
    /// Each filter's length, then its instructions.
    words: [AtomicU64; ROOM],
}

impl Default for Filters {
    fn default() -> Self {
        Self::new()
    }
}

/// They belong to the process, as they do in the kernel: every system call of ours consults them.
pub static INSTALLED: Filters = Filters::new();

impl Filters {
    pub const fn new() -> Self {
        Self {
            words: [const { AtomicU64::new(0) }; ROOM],
            used: AtomicUsize::new(0),
            forbids_all: AtomicBool::new(false),
        }
    }

    /// Records a filter that the kernel has accepted. Each word is a `struct sock_filter`.
    pub fn remember(&self, filter: impl ExactSizeIterator<Item = u64>) {
        let length = filter.len();
        let start = self.used.fetch_add(1 + length, AcqRel);
        let Some([header, body @ ..]) = self.words.get(start..start + 1 + length) else { return self.forbid_all() };
        body.iter().zip(filter).for_each(|(place, instruction)| place.store(instruction, Relaxed));
        header.store(length as u64, Release);
    }

    /// For seccomp's strict mode.
    pub fn forbid_all(&self) {
        self.forbids_all.store(true, Release);
    }

    pub fn allows(&self, number: libc::c_long, arguments: &[usize; 6]) -> bool {
        let mut rest = &self.words[..self.used.load(Acquire).min(ROOM)];
        while let [header, after @ ..] = rest {
            // A length of zero is a filter that another thread is still recording.
            let Some((filter, later)) = after.split_at_checked(header.load(Acquire) as usize) else { return false };
            let fetch = |index: usize| filter.get(index).map(|word| word.load(Relaxed));
            let verdict =
                evaluate(fetch, number as u32, arguments).map(|action| action & libc::SECCOMP_RET_ACTION_FULL);
            if !matches!(verdict, Some(libc::SECCOMP_RET_ALLOW | libc::SECCOMP_RET_LOG)) {
                return false;
            }
            rest = later;
        }
        !self.forbids_all.load(Acquire)
    }
}

pub fn allows(number: libc::c_long, arguments: &[usize; 6]) -> bool {
    INSTALLED.allows(number, arguments)
}

/// Interprets classic BPF over `struct seccomp_data`. Jumps only go forward, so it ends.
fn evaluate(fetch: impl Fn(usize) -> Option<u64>, number: u32, arguments: &[usize; 6]) -> Option<u32> {
    // Near enough to the instruction that makes our calls, for a filter that asks which library it is in.
    let caller = arithmetic as *const () as usize;
    let data = |offset: u32| match offset {
        0 => Some(number),
        4 => Some(heapwarden_arch::AUDIT_ARCH),
        8 | 12 => Some((caller >> (offset % 8 * 8)) as u32),
        _ => Some((arguments.get((offset as usize / 8).checked_sub(2)?)? >> (offset % 8 * 8)) as u32),
    };
    let (mut a, mut x, mut scratch, mut next) = (0u32, 0u32, [0u32; 16], 0);
    loop {
        let word = fetch(next)?;
        let (code, k) = (u32::from(word as u16), (word >> 32) as u32);
        let operand = if code & libc::BPF_X != 0 { x } else { k };
        let load = || match code & 0xe0 {
            libc::BPF_IMM => Some(k),
            libc::BPF_ABS => data(k),
            libc::BPF_MEM => scratch.get(k as usize).copied(),
            libc::BPF_LEN => Some(64),
            _ => None,
        };
        next += 1;
        match code & 7 {
            libc::BPF_LD => a = load()?,
            libc::BPF_LDX => x = load()?,
            libc::BPF_ST => *scratch.get_mut(k as usize)? = a,
            libc::BPF_STX => *scratch.get_mut(k as usize)? = x,
            libc::BPF_ALU => a = arithmetic(code & 0xf0, a, operand)?,
            libc::BPF_JMP if code & 0xf0 == libc::BPF_JA => next += k as usize,
            libc::BPF_JMP => next += usize::from((word >> if holds(code & 0xf0, a, operand)? { 16 } else { 24 }) as u8),
            libc::BPF_RET => return Some(if code & 0x10 != 0 { a } else { k }),
            _ if code & 0x80 != 0 => a = x,
            _ => x = a,
        }
    }
}

fn arithmetic(operation: u32, a: u32, operand: u32) -> Option<u32> {
    Some(match operation {
        libc::BPF_ADD => a.wrapping_add(operand),
        libc::BPF_SUB => a.wrapping_sub(operand),
        libc::BPF_MUL => a.wrapping_mul(operand),
        libc::BPF_DIV => a.checked_div(operand)?,
        libc::BPF_OR => a | operand,
        libc::BPF_AND => a & operand,
        libc::BPF_XOR => a ^ operand,
        libc::BPF_LSH => a.wrapping_shl(operand),
        libc::BPF_RSH => a.wrapping_shr(operand),
        libc::BPF_NEG => a.wrapping_neg(),
        _ => return None,
    })
}

fn holds(comparison: u32, a: u32, operand: u32) -> Option<bool> {
    match comparison {
        libc::BPF_JEQ => Some(a == operand),
        libc::BPF_JGT => Some(a > operand),
        libc::BPF_JGE => Some(a >= operand),
        libc::BPF_JSET => Some(a & operand != 0),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use libc::*;

    #[test]
    fn a_filter_decides_by_number_and_masked_argument() {
        let op = |code: u32, yes: u64, no: u64, k: u32| u64::from(code) | yes << 16 | no << 24 | u64::from(k) << 32;
        let kills_executable_mappings = [
            op(BPF_LD | BPF_ABS, 0, 0, 0),
            op(BPF_JMP | BPF_JEQ, 0, 4, SYS_mmap as u32),
            op(BPF_LD | BPF_ABS, 0, 0, 16 + 2 * 8),
            op(BPF_ALU | BPF_AND, 0, 0, PROT_EXEC as u32),
            op(BPF_JMP | BPF_JEQ, 1, 0, 0),
            op(BPF_RET, 0, 0, SECCOMP_RET_KILL_PROCESS),
            op(BPF_RET, 0, 0, SECCOMP_RET_ALLOW),
        ];
        let verdict = |number: c_long, protection: c_int| {
            let arguments = [0, 0, protection as usize, 0, 0, 0];
            evaluate(|index| kills_executable_mappings.get(index).copied(), number as u32, &arguments)
        };
        assert_eq!(verdict(SYS_mmap, PROT_READ), Some(SECCOMP_RET_ALLOW));
        assert_eq!(verdict(SYS_mmap, PROT_READ | PROT_EXEC), Some(SECCOMP_RET_KILL_PROCESS));
        assert_eq!(verdict(SYS_read, PROT_EXEC), Some(SECCOMP_RET_ALLOW));
    }
}
