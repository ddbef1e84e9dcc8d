//! Seeded random programs must leave the same registers, flags and memory natively and translated.

use heapwarden_sys::memory::READ_WRITE;
use heapwarden_sys::{PAGE, sparse, syscall};
use heapwarden_translator::iced_x86::{Decoder, DecoderOptions, InstructionInfoFactory, OpAccess, Register};
use heapwarden_translator::{self as translator, Context, Emitter, Instrumenter, Step, Tool};

const PROGRAMS: u64 = 600;
const CODE_BYTES: u64 = 0x4000;
const DATA_BYTES: usize = 1024;

/// Spoils the flags wherever the translator says that they are dead, and makes a round trip through the host.
struct Vandal;

impl Tool for Vandal {
    fn instrumenter(&self, _: u64, _: Context) -> Option<Box<dyn Instrumenter>> {
        Some(Box::new(Vandal))
    }
}

impl Instrumenter for Vandal {
    fn before(&mut self, out: &mut Emitter, step: &Step) {
        if !step.flags_live() {
            out.bytes(&[0x40, 0x80, 0xfc, 0x83, 0xf5]); // cmp spl, 0x83; cmc
        }
        if step.instruction.ip().is_multiple_of(7) {
            let exit = out.new_exit(step.instruction.ip(), 0, 0);
            out.jump_to_exit(None, exit);
            out.resume_here(exit);
        }
    }
}

/// `r15` points into the data, which follows the code.
struct Generator {
    random: u64,
    code: Vec<u8>,
    info: InstructionInfoFactory,
}

impl Generator {
    fn below(&mut self, limit: u64) -> u64 {
        self.random = self.random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.random >> 33) % limit
    }

    fn candidate(&mut self) -> Vec<u8> {
        const ONE_BYTE: &[u8] = b"\x00\x01\x03\x09\x0b\x11\x13\x19\x1b\x21\x23\x29\x2b\x31\x33\x38\x39\x3b\x63\x69\x6b\
            \x80\x81\x83\x84\x85\x86\x87\x88\x89\x8a\x8b\xc1\xc6\xc7\xd1\xd3\xfe\xf5\xf8\xf9";
        const TWO_BYTE: &[u8] = b"\x10\x11\x14\x2a\x2e\x40\x42\x44\x47\x4c\x4f\x57\x6e\x70\x7e\x90\x92\x94\x9a\x9f\
            \xaf\xb1\xb6\xb7\xba\xbe\xbf\xc1\xc6\xd4\xef";
        let mut bytes = vec![0x66; usize::from(self.below(5) == 0)];
        let (rex, form) = (0x40 | self.below(16) as u8, self.below(3));
        bytes.push(if form == 0 { rex | 1 } else { rex });
        match self.below(3) {
            0 => bytes.extend([0x0f, TWO_BYTE[self.below(TWO_BYTE.len() as u64) as usize]]),
            _ => bytes.push(ONE_BYTE[self.below(ONE_BYTE.len() as u64) as usize]),
        }
        let reg = (self.below(8) as u8) << 3;
        match form {
            0 => bytes.extend([0x47 | reg, self.below(128) as u8]),
            1 => {
                let distance = CODE_BYTES + 256 + 16 * self.below(16) - (self.code.len() + bytes.len() + 5) as u64;
                bytes.push(5 | reg);
                bytes.extend((distance as u32).to_le_bytes());
            }
            _ => bytes.push(0xc0 | reg | self.below(8) as u8),
        }
        bytes.extend((0..4).map(|_| self.below(256) as u8));
        bytes
    }

    fn straight(&mut self) {
        loop {
            let bytes = self.candidate();
            let instruction = Decoder::new(64, &bytes, DecoderOptions::NONE).decode();
            let info = self.info.info(&instruction);
            let reserved = info.used_registers().iter().any(|used| match used.register().full_register() {
                Register::RSP => true,
                Register::R15 => used.access() != OpAccess::Read,
                other => other.is_mm(),
            });
            let misaligned = instruction.memory_size().size() == 16 && !matches!(bytes[2], 0x10 | 0x11);
            let transactional =
                instruction.cpuid_features().iter().any(|&feature| format!("{feature:?}").contains("RTM"));
            if !(instruction.is_invalid() || reserved || misaligned || transactional) {
                self.code.extend(&bytes[..instruction.len()]);
                if instruction.rflags_undefined() != 0 {
                    self.set_flags();
                }
                return;
            }
        }
    }

    fn set_flags(&mut self) {
        self.code.extend([0x48, 0x39, 0xd8]);
    }

    /// Emits `opcode` with a distance that leads past `body`.
    fn over(&mut self, opcode: &[u8], body: impl FnOnce(&mut Self)) {
        self.code.extend(opcode);
        let field = self.code.len();
        self.code.extend([0; 4]);
        body(self);
        let distance = (self.code.len() - field - 4) as u32;
        self.code[field..field + 4].copy_from_slice(&distance.to_le_bytes());
    }

    fn sequence(&mut self, depth: u32) {
        for _ in 0..=self.below(if depth == 0 { 40 } else { 5 }) {
            let inner = |generator: &mut Self| generator.sequence(depth + 1);
            match if depth > 2 || self.code.len() > 0x3000 { 99 } else { self.below(20) } {
                0..3 => {
                    let condition = 0x80 | self.below(16) as u8;
                    self.over(&[0x0f, condition], inner);
                }
                3 => self.over(&[0xe3, 0x05, 0xe9], inner), // jrcxz into the body
                4 => self.over(&[0x48, 0x8d, 0x0d], |generator| {
                    generator.code.extend([0xff, 0xe1]); // jmp rcx
                    inner(generator);
                }),
                5 | 6 => self.subroutine(depth),
                7 => {
                    self.code.extend([0x6a, 3]); // push 3
                    let top = self.code.len();
                    inner(self);
                    self.code.extend([0xff, 0x0c, 0x24, 0x0f, 0x85]); // dec dword [rsp]; jnz
                    self.code.extend((top.wrapping_sub(self.code.len() + 4) as u32).to_le_bytes());
                    self.code.push(0x5a);
                }
                _ => self.straight(),
            }
        }
    }

    fn subroutine(&mut self, depth: u32) {
        let (start, returns_flags) = (self.code.len() + 5, self.below(2) == 0);
        self.over(&[0xe9], |generator| {
            generator.set_flags();
            generator.sequence(depth + 1);
            generator.set_flags();
            generator.code.extend([0x49, 0x8b, 0x17, 0xc3]); // mov rdx, [r15]; ret
        });
        let indirect = self.below(2) == 0;
        self.code.extend(if indirect { &[0x48, 0x8d, 0x35][..] } else { &[0xe8] });
        self.code.extend((start.wrapping_sub(self.code.len() + 4) as u32).to_le_bytes());
        if indirect {
            self.code.extend([0xff, 0xd6]);
        }
        if !returns_flags {
            self.set_flags();
        }
    }
}

/// A function of the data's address, which loads every register from there and stores them all back.
fn program(seed: u64) -> Vec<u8> {
    let transfer = |code: &mut Vec<u8>, general: u8, vector: u8| {
        for register in (0..15u8).filter(|&register| register != 4) {
            code.extend([0x49 | register >> 3 << 2, general, 0x87 | (register & 7) << 3]);
            code.extend((512 + 8 * u32::from(register)).to_le_bytes());
        }
        for register in 0..16u8 {
            code.extend([0x41 | register >> 3 << 2, 0x0f, vector, 0x87 | (register & 7) << 3]);
            code.extend((768 + 16 * u32::from(register)).to_le_bytes());
        }
    };
    let code = b"\x53\x55\x41\x54\x41\x55\x41\x56\x41\x57\x49\x89\xff".to_vec();
    let mut generator = Generator { random: seed, code, info: InstructionInfoFactory::new() };
    transfer(&mut generator.code, 0x8b, 0x10);
    generator.set_flags();
    generator.sequence(0);
    transfer(&mut generator.code, 0x89, 0x11);
    generator.code.extend(b"\x9c\x41\x8f\x47\x70\x41\x5f\x41\x5e\x41\x5d\x41\x5c\x5d\x5b\xc3");
    generator.code
}

/// Maps the program as a library would be, or as generated code.
fn load(address: u64, code: &[u8], from_file: bool) {
    let protection = READ_WRITE | if from_file { 0 } else { libc::PROT_EXEC };
    let page = sparse::reserve(address as usize, CODE_BYTES as usize + PAGE, protection).expect("the address is free");
    // SAFETY: fills the mapping just made, directly or from a file.
    unsafe {
        if !from_file {
            return (page as *mut u8).copy_from(code.as_ptr(), code.len());
        }
        let file = syscall!(SYS_memfd_create, c"program".as_ptr(), 0).unwrap();
        syscall!(SYS_write, file, code.as_ptr(), code.len()).unwrap();
        syscall!(SYS_ftruncate, file, CODE_BYTES).unwrap();
        let (protection, flags) = (libc::PROT_READ | libc::PROT_EXEC, libc::MAP_PRIVATE | libc::MAP_FIXED);
        assert_eq!(syscall!(SYS_mmap, page, CODE_BYTES, protection, flags, file, 0), Ok(page));
        syscall!(SYS_close, file).unwrap();
    }
}

fn run(address: u64, seed: u64, translated: bool) -> [u8; DATA_BYTES] {
    let data = (address + CODE_BYTES) as *mut [u8; DATA_BYTES];
    // SAFETY: `load` put a function there that touches only the data after it.
    unsafe {
        data.write(std::array::from_fn(|index| ((index as u64 + seed).wrapping_mul(0x9e37_79b9) >> 20) as u8));
        let function: extern "C" fn(*mut [u8; DATA_BYTES]) = std::mem::transmute(address);
        if translated {
            translator::enter();
        }
        function(data);
        translator::leave();
        data.read()
    }
}

#[test]
fn random_programs_behave_the_same_when_translated() {
    let tables =
        sparse::reserve(0, translator::TABLE_BYTES as usize, READ_WRITE).expect("memory for the tables") as u64;
    // SAFETY: the only test of this executable, with memory that nothing else uses.
    unsafe { translator::install(&Vandal, tables + translator::TABLE_BYTES, 0) }.expect("the translator starts");
    // Data is reached through rip, an absolute address or a borrowed register, depending on where it lies.
    let bases = [(tables & !0xfff_ffff) - (1 << 30), 0x4000_0000, 0x1234_8000_0000];
    for seed in 0..PROGRAMS {
        let address = bases[seed as usize % 3] + seed * 0x8000;
        load(address, &program(seed), !seed.is_multiple_of(4));
        let native = run(address, seed, false);
        for round in ["first translated", "linked"] {
            let translated = run(address, seed, true);
            let difference = native.iter().zip(translated).position(|(&native, translated)| native != translated);
            assert_eq!(difference, None, "seed {seed} leaves other data when {round}: {:02x?}", program(seed));
        }
    }
}
