//! Our interpreter of seccomp filters, against the kernel's.

use heapwarden_fuzz::{Rng, fuzz, word};
use heapwarden_sys::seccomp::Filters;
use heapwarden_sys::syscall::call_for_program;
use libc::*;

/// It takes no arguments and changes nothing, so a filter may see any.
const PROBE: c_long = SYS_getppid;

fn instruction(code: u32, [yes, no]: [u8; 2], operand: u32) -> u64 {
    u64::from(code) | u64::from(yes) << 16 | u64::from(no) << 24 | u64::from(operand) << 32
}

/// Computes at random, and then allows or refuses the probe by one bit of the result. All other calls are allowed.
fn valid_filter(random: &mut Rng) -> Vec<u64> {
    let plain = |code, operand| instruction(code, [0; 2], operand);
    let (allow, refuse) = (plain(BPF_RET, SECCOMP_RET_ALLOW), plain(BPF_RET, SECCOMP_RET_ERRNO | EDOM as u32));
    let mut filter = vec![plain(BPF_LD | BPF_ABS, 0), instruction(BPF_JMP | BPF_JEQ, [1, 0], PROBE as u32), allow];
    filter.extend([plain(BPF_LDX | BPF_IMM, 3), plain(BPF_ST, 0), plain(BPF_STX, 1)]);
    for left in (0..random.u8(1..24)).rev() {
        let (number, source) = (word(random) as u32, [BPF_K, BPF_X][random.usize(..2)]);
        let (cell, jumps) = (random.u32(..2), [(); 2].map(|()| random.u8(..=left.min(3))));
        let mut any = |codes: &[u32]| codes[random.usize(..codes.len())];
        filter.push(match any(&[0, 0, 1, 2, 3, 3, 3, 4, 5, 6, 7, 8, 9]) {
            // All but the instruction pointer, which we only approximate.
            0 => plain(BPF_LD | BPF_ABS, 4 * any(&[0, 1, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15])),
            1 => plain(any(&[BPF_LD, BPF_LDX]) | any(&[BPF_IMM, BPF_LEN]), number),
            2 => plain(any(&[BPF_LD | BPF_MEM, BPF_LDX | BPF_MEM, BPF_ST, BPF_STX]), cell),
            3 => plain(BPF_ALU | any(&[BPF_ADD, BPF_SUB, BPF_MUL, BPF_OR, BPF_AND, BPF_XOR]) | source, number),
            4 => plain(BPF_ALU | any(&[BPF_LSH, BPF_RSH]) | source, number % 32),
            // A division by zero would kill the thread.
            5 => plain(BPF_ALU | any(&[BPF_DIV, BPF_NEG]), number.max(1)),
            6 => plain(BPF_MISC | any(&[BPF_TAX, BPF_TXA]), 0),
            7 => plain(BPF_JMP | BPF_JA, jumps[0].into()),
            _ => instruction(BPF_JMP | any(&[BPF_JEQ, BPF_JGT, BPF_JGE, BPF_JSET]) | source, jumps, number),
        });
    }
    filter.extend([instruction(BPF_JMP | BPF_JSET, [0, 1], 1 << random.u32(..32)), allow, refuse]);
    filter
}

/// Filters belong to the thread that installs them, and end with it.
fn kernel_allows(filters: &[Vec<u64>], calls: &[[usize; 6]]) -> Vec<bool> {
    // SAFETY: each program has the length that it states, and the probe ignores its arguments.
    let in_own_thread = || unsafe {
        assert_eq!(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        for filter in filters {
            let program = sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut().cast() };
            assert_eq!(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &raw const program), 0, "{filter:x?}");
        }
        calls.iter().map(|&arguments| call_for_program(PROBE, arguments).is_ok()).collect()
    };
    std::thread::scope(|scope| scope.spawn(in_own_thread).join().unwrap())
}

#[test]
fn we_allow_exactly_what_the_kernel_does() {
    let mut verdicts = [0; 2];
    fuzz(300, |random| {
        let (ours, filters) = (Filters::new(), Vec::from_iter((0..random.u8(1..3)).map(|_| valid_filter(random))));
        filters.iter().for_each(|filter| ours.remember(filter.iter().copied()));
        let calls = [(); 32].map(|()| [(); 6].map(|()| word(random) as usize));
        for (arguments, allowed) in calls.iter().zip(kernel_allows(&filters, &calls)) {
            assert_eq!(ours.allows(PROBE, arguments), allowed, "{filters:x?} {arguments:x?}");
            verdicts[usize::from(allowed)] += 1;
        }
    });
    assert!(verdicts.iter().all(|&count| count > 1000), "{verdicts:?}");
}

/// The program may change a filter between the kernel's reading and ours.
#[test]
fn a_damaged_filter_ends_and_allows_nothing_unless_it_can_return() {
    fuzz(2000, |random| {
        let (ours, mut filter) = (Filters::new(), valid_filter(random));
        for _ in 0..random.u8(1..5) {
            let at = random.usize(..filter.len());
            filter[at] = word(random) << 32 | u64::from(random.u32(..));
        }
        let can_return = random.bool();
        filter.retain(|&word| can_return || word as u32 & 7 != BPF_RET);
        ours.remember(filter.into_iter());
        assert!(!ours.allows(PROBE, &[(); 6].map(|()| word(random) as usize)) || can_return);
    });
}
