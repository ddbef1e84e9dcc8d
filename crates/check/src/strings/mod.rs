//! Exact stand-ins for the C library's string functions, which read whole vectors past the end of their strings.
//!
//! They run as uninstrumented guest code. We replace what each `ifunc` resolves to, so the library's own calls are
//! caught as well, and a program that brings its own `strlen` keeps it.

mod functions;

mod scan;

use core::sync::atomic::{AtomicU64, Ordering};

use functions::*;
use heapwarden_translator::asm::{RDI, RDX, RSI, Reg};

use crate::blame::Blame;
use crate::shadow::Glance;
use crate::{CHECKER, STAND_INS, frames, overlap};

/// A call of a stand-in.
pub struct Caller {
    /// In [`FUNCTIONS`].
    index: usize,
    /// As they were at the function's first instruction.
    pub sp: u64,
    pub bp: u64,
}

/// Takes the place of the checks, for another tool: address, length, and whether it is written.
pub type Observer = fn(&Caller, u64, u64, bool);

impl Caller {
    fn name(&self) -> &'static str {
        FUNCTIONS[self.index].0
    }

    #[inline(always)]
    fn blame(&self) -> Blame {
        let pc = STAND_INS.originals[self.index].load(Ordering::Relaxed);
        Blame { pc, sp: self.sp, bp: self.bp, detail: self.name(), is_stand_in: true, is_at_exit: false }
    }

    #[inline(always)]
    fn observed(&self, address: u64, length: u64, write: bool) -> bool {
        // SAFETY: zero, or what `observe` stored.
        let observer: Option<Observer> = unsafe { core::mem::transmute(STAND_INS.observer.load(Ordering::Relaxed)) };
        observer.map(|observer| observer(self, address, length, write)).is_some()
    }

    #[inline(always)]
    fn glance(&self, address: u64, length: u64) -> Option<Glance> {
        CHECKER.shadow.glance(address, length).filter(|_| STAND_INS.observer.load(Ordering::Relaxed) == 0)
    }

    #[inline(always)]
    fn is_clear(&self, address: u64, length: u64) -> bool {
        self.glance(address, length).is_some_and(Glance::is_clear)
    }

    /// False, with nothing changed, if there may be more to a write than making the bytes initialised.
    #[inline(always)]
    fn try_define(&self, address: u64, length: u64) -> bool {
        !frames::is_just_below(address, self.sp) && self.glance(address, length).is_some_and(Glance::define)
    }

    #[inline(always)]
    fn read(&self, address: u64, length: u64) {
        if !self.is_clear(address, length) {
            self.read_carefully(address, length);
        }
    }

    #[inline(always)]
    fn write(&self, address: u64, length: u64) {
        if !self.try_define(address, length) {
            self.write_carefully(address, length);
        }
    }

    #[inline(always)]
    fn copy(&self, to: u64, from: u64, length: u64) {
        if !(self.is_clear(from, length) && self.try_define(to, length)) {
            self.copy_carefully(to, from, length);
        }
    }

    #[cold]
    #[inline(never)]
    fn read_carefully(&self, address: u64, length: u64) {
        if !self.observed(address, length, false) {
            CHECKER.read(address, length, &self.blame());
        }
    }

    #[cold]
    #[inline(never)]
    fn write_carefully(&self, address: u64, length: u64) {
        if !self.observed(address, length, true) {
            CHECKER.write(address, length, &self.blame());
        }
    }

    /// The function may not be given ranges that overlap.
    #[inline(always)]
    fn apart(&self, to: u64, written: u64, from: u64, read: u64) {
        if overlap::overlap(to, written, from, read) {
            self.report_overlap(to, from, read);
        }
    }

    #[cold]
    #[inline(never)]
    fn report_overlap(&self, to: u64, from: u64, read: u64) {
        if STAND_INS.observer.load(Ordering::Relaxed) == 0 {
            match self.name() {
                "memcpy" | "memmove" => CHECKER.overlaps.report_unless_moved(to, from, read, &self.blame()),
                _ => overlap::report(to, from, read, &self.blame()),
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn copy_carefully(&self, to: u64, from: u64, length: u64) {
        if !(self.observed(from, length, false) && self.observed(to, length, true)) {
            CHECKER.copy(to, from, length, &self.blame());
        }
    }
}

const fn position(names: &[&str], name: &str) -> usize {
    let mut index = 0;
    while !names[index].eq_ignore_ascii_case(name) {
        index += 1;
    }
    index
}

macro_rules! stand_ins {
    (|$caller:ident, $a:ident, $b:ident, $c:ident, $d:ident| $($name:literal => $body:expr,)*) => {{
        const NAMES: &[&str] = &[$($name),*];
        &[$(($name, {
            #[allow(unused_variables)]
            unsafe extern "C" fn body($a: u64, $b: u64, $c: u64, $d: u64, sp: u64, bp: u64) -> u64 {
                let $caller = &Caller { index: const { position(NAMES, $name) }, sp, bp };
                // SAFETY: the program has called the C function of this name.
                unsafe { $body }
            }
            #[unsafe(naked)]
            extern "C" fn entry() {
                core::arch::naked_asm!("mov r8, rsp", "mov r9, rbp", "jmp {}", sym body)
            }
            entry
        }),)*]
    }};
}

fn first<T>(first: u64, _: T) -> u64 {
    first
}

const FUNCTIONS: &[(&str, extern "C" fn())] = stand_ins! { |caller, a, b, c, d|
    "memcpy" => copy_apart(caller, a, b, c),
    "memmove" => copy(caller, a, b, c),
    "mempcpy" => copy_apart(caller, a, b, c) + c,
    "memset" => fill(caller, a, b, c),
    "memcmp" => compare::<u8>(caller, a, b, c, false),
    "__memcmpeq" => compare::<u8>(caller, a, b, c, false),
    "memchr" => search_memory::<u8>(caller, a, b, c),
    "rawmemchr" => search_memory::<u8>(caller, a, b, UNLIMITED),
    "memrchr" => search_memory_backward(caller, a, b, c),
    "strlen" => length::<u8>(caller, a, UNLIMITED),
    "strnlen" => length::<u8>(caller, a, b),
    "strcmp" => compare::<u8>(caller, a, b, UNLIMITED, true),
    "strncmp" => compare::<u8>(caller, a, b, c, true),
    "strcasecmp" => compare_ignoring_case(caller, a, b, UNLIMITED, None),
    "strcasecmp_l" => compare_ignoring_case(caller, a, b, UNLIMITED, Some(c)),
    "strncasecmp" => compare_ignoring_case(caller, a, b, c, None),
    "strncasecmp_l" => compare_ignoring_case(caller, a, b, c, Some(d)),
    "strchr" => search::<u8>(caller, a, b),
    "strchrnul" => search_or_end::<u8>(caller, a, b),
    "strrchr" => search_backward::<u8>(caller, a, b),
    "strspn" => span(caller, a, b, true),
    "strcspn" => span(caller, a, b, false),
    "strpbrk" => search_set(caller, a, b),
    "strstr" => search_string(caller, a, b),
    "strcpy" => first(a, copy_string::<u8>(caller, a, b)),
    "stpcpy" => copy_string::<u8>(caller, a, b),
    "strncpy" => first(a, copy_padded::<u8>(caller, a, b, c)),
    "stpncpy" => copy_padded::<u8>(caller, a, b, c),
    "strcat" => append::<u8>(caller, a, b, UNLIMITED),
    "strncat" => append::<u8>(caller, a, b, c),
    "wmemcmp" => compare::<i32>(caller, a, b, c, false),
    "wmemchr" => search_memory::<i32>(caller, a, b, c),
    "wcslen" => length::<i32>(caller, a, UNLIMITED),
    "wcsnlen" => length::<i32>(caller, a, b),
    "wcscmp" => compare::<i32>(caller, a, b, UNLIMITED, true),
    "wcsncmp" => compare::<i32>(caller, a, b, c, true),
    "wcschr" => search::<i32>(caller, a, b),
    "wcsrchr" => search_backward::<i32>(caller, a, b),
    "wcscpy" => first(a, copy_string::<i32>(caller, a, b)),
    "wcpcpy" => copy_string::<i32>(caller, a, b),
    "wcsncpy" => first(a, copy_padded::<i32>(caller, a, b, c)),
    "wcpncpy" => copy_padded::<i32>(caller, a, b, c),
    "wcscat" => append::<i32>(caller, a, b, UNLIMITED),
    "wcsncat" => append::<i32>(caller, a, b, c),
};

pub struct StandIns {
    /// Where the C library has each of [`FUNCTIONS`].
    originals: [AtomicU64; FUNCTIONS.len()],
    observer: AtomicU64,
}

impl StandIns {
    pub const fn new() -> Self {
        Self { originals: [const { AtomicU64::new(0) }; FUNCTIONS.len()], observer: AtomicU64::new(0) }
    }

    pub fn observe(&self, observer: Observer) {
        self.observer.store(observer as *const () as u64, Ordering::Relaxed);
    }

    /// Finds the functions to replace. Call it before anything is translated.
    pub fn locate(&self) {
        crate::modules::for_each_indirect_function(|name, resolve| {
            if let Some(index) = FUNCTIONS.iter().position(|entry| entry.0.as_bytes() == name) {
                self.originals[index].store(resolve(), Ordering::Relaxed);
            }
        });
    }

    /// For the stand-in that starts at `pc`: the C library's function, and the registers that it acts on.
    pub fn arguments(&self, pc: u64) -> Option<(u64, &'static [Reg])> {
        let index = FUNCTIONS.iter().position(|entry| entry.1 as *const () as u64 == pc)?;
        let name = FUNCTIONS[index].0;
        let is_counted = name.trim_start_matches(['_', 'w']).starts_with("mem") || name.as_bytes()[3] == b'n';
        let registers: &[Reg] = match name {
            "memset" => &[RDI, RDX],
            _ if name.ends_with("len") => &[RDI, RSI][..=is_counted.into()],
            _ => &[RDI, RSI, RDX][..2 + usize::from(is_counted)],
        };
        Some((self.originals[index].load(Ordering::Relaxed), registers))
    }

    /// The stand-in for the function that starts at `pc`.
    pub fn replacement(&self, pc: u64) -> Option<u64> {
        if !pc.is_multiple_of(16) || pc == 0 {
            return None;
        }
        let index = self.originals.iter().position(|original| original.load(Ordering::Relaxed) == pc)?;
        Some(FUNCTIONS[index].1 as *const () as u64)
    }
}
