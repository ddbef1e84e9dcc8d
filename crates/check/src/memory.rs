//! The copying and filling that compiled code would otherwise ask the C library for.

use core::arch::asm;

type Chunk = core::mem::MaybeUninit<[u8; 16]>;

/// `memmove`, with no vector register that the host does not save.
///
/// # Safety
/// As for [`core::ptr::copy`].
#[inline(always)]
pub unsafe fn copy(to: *mut u8, from: *const u8, length: usize) {
    #[inline(always)]
    unsafe fn ends<T>(to: *mut u8, from: *const u8, length: usize) {
        let last = length - size_of::<T>();
        // SAFETY: both ends are inside the caller's ranges, and are read before either is written.
        unsafe {
            let (head, tail) = (from.cast::<T>().read_unaligned(), from.add(last).cast::<T>().read_unaligned());
            to.cast::<T>().write_unaligned(head);
            to.add(last).cast::<T>().write_unaligned(tail);
        }
    }
    // SAFETY: the caller's ranges.
    unsafe {
        match length {
            8..=16 => ends::<u64>(to, from, length),
            17..=32 => ends::<Chunk>(to, from, length),
            4..8 => ends::<u32>(to, from, length),
            2..4 => ends::<u16>(to, from, length),
            1 => to.write(from.read()),
            0 => {}
            33..=64 => ends::<[Chunk; 2]>(to, from, length),
            _ => copy_long(to, from, length),
        }
    }
}

/// In assembly, as the compiler would turn a loop back into a call of `memmove`.
unsafe fn copy_long(to: *mut u8, from: *const u8, length: usize) {
    let distance = to.addr().wrapping_sub(from.addr());
    // SAFETY: the caller's ranges, in the direction that overlap allows; the far end is loaded first and stored last.
    unsafe {
        if distance < length {
            asm!("movups {a}, [rsi]", "movups {b}, [rsi + 16]",
                "2:", "movups {c}, [rsi + rcx - 16]", "movups {d}, [rsi + rcx - 32]",
                "movups [rdi + rcx - 16], {c}", "movups [rdi + rcx - 32], {d}", "sub rcx, 32", "cmp rcx, 32", "ja 2b",
                "movups [rdi], {a}", "movups [rdi + 16], {b}",
                in("rdi") to, in("rsi") from, inout("rcx") length => _,
                a = out(xmm_reg) _, b = out(xmm_reg) _, c = out(xmm_reg) _, d = out(xmm_reg) _, options(nostack));
        } else if length < 2048 || distance.wrapping_neg() < length {
            asm!("movups {a}, [rsi + rdx]", "movups {b}, [rsi + rdx + 16]",
                "2:", "movups {c}, [rsi + rcx]", "movups {d}, [rsi + rcx + 16]",
                "movups [rdi + rcx], {c}", "movups [rdi + rcx + 16], {d}", "add rcx, 32", "cmp rcx, rdx", "jb 2b",
                "movups [rdi + rdx], {a}", "movups [rdi + rdx + 16], {b}",
                in("rdi") to, in("rsi") from, inout("rcx") 0usize => _, in("rdx") length - 32,
                a = out(xmm_reg) _, b = out(xmm_reg) _, c = out(xmm_reg) _, d = out(xmm_reg) _, options(nostack));
        } else {
            asm!("rep movsb", inout("rdi") to => _, inout("rsi") from => _, inout("rcx") length => _, options(nostack));
        }
    }
}

/// `memset`.
///
/// # Safety
/// As for [`core::ptr::write_bytes`].
#[inline(always)]
pub unsafe fn fill(to: *mut u8, byte: u8, length: usize) {
    #[inline(always)]
    unsafe fn ends<T: Copy>(to: *mut u8, value: T, length: usize) {
        // SAFETY: both ends are inside the caller's range.
        unsafe {
            to.cast::<T>().write_unaligned(value);
            to.add(length - size_of::<T>()).cast::<T>().write_unaligned(value);
        }
    }
    let word = u64::from(byte) * 0x0101_0101_0101_0101;
    // SAFETY: the caller's range.
    unsafe {
        match length {
            16..=32 => ends(to, [word; 2], length),
            33..=64 => ends(to, [word; 4], length),
            8..16 => ends(to, word, length),
            4..8 => ends(to, word as u32, length),
            2..4 => ends(to, word as u16, length),
            1 => to.write(byte),
            0 => {}
            65..2048 => asm!("movq {a}, {word}", "punpcklqdq {a}, {a}",
                "2:", "movups [rdi + rcx - 16], {a}", "movups [rdi + rcx - 32], {a}", "sub rcx, 32", "cmp rcx, 32", "ja 2b",
                "movups [rdi], {a}", "movups [rdi + 16], {a}",
                in("rdi") to, inout("rcx") length => _, word = in(reg) word, a = out(xmm_reg) _, options(nostack)),
            _ => asm!("rep stosb", inout("rdi") to => _, inout("rcx") length => _, in("al") byte, options(nostack)),
        }
    }
}

/// Hidden symbols, which bind the library's own calls and nobody else's.
#[cfg(heapwarden_preload)]
mod builtins {
    unsafe extern "C" fn copy(to: *mut u8, from: *const u8, length: usize) -> *mut u8 {
        // SAFETY: memmove's contract.
        unsafe { super::copy(to, from, length) };
        to
    }

    unsafe extern "C" fn fill(to: *mut u8, byte: u8, length: usize) -> *mut u8 {
        // SAFETY: memset's contract.
        unsafe { super::fill(to, byte, length) };
        to
    }

    core::arch::global_asm!(
        ".globl memcpy, memmove, memset, memcmp, bcmp, strlen",
        ".hidden memcpy, memmove, memset, memcmp, bcmp, strlen",
        "memcpy:", "memmove: jmp {copy}",
        "memset: jmp {fill}",
        "memcmp:", "bcmp: xor eax, eax", "xor ecx, ecx",
        "2: cmp rcx, rdx", "je 3f",
        "movzx eax, byte ptr [rdi + rcx]", "movzx r8d, byte ptr [rsi + rcx]", "inc rcx", "sub eax, r8d", "je 2b",
        "3: ret",
        "strlen: mov rax, -1", "4: inc rax", "cmp byte ptr [rdi + rax], 0", "jne 4b", "ret",
        copy = sym copy, fill = sym fill,
    );
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    #[test]
    fn copying_and_filling_agree_with_the_standard_ones() {
        let original: Vec<u8> = (0..9000u32).map(|index| (index * 7 + index / 256) as u8).collect();
        for length in (0..200).chain([2047, 2048, 3000]) {
            for to in [0, 2970, 2999, 3000, 3001, 3040, 6000] {
                let (mut ours, mut expected) = (original.clone(), original.clone());
                expected.copy_within(3000..3000 + length, to);
                let start = ours.as_mut_ptr();
                // SAFETY: inside the vector.
                unsafe { super::copy(start.add(to), start.add(3000), length) };
                assert!(ours == expected, "copying {length} bytes to {to}");
                expected[to..to + length].fill(9);
                // SAFETY: inside the vector.
                unsafe { super::fill(ours.as_mut_ptr().add(to), 9, length) };
                assert!(ours == expected, "filling {length} bytes at {to}");
            }
        }
    }
}
