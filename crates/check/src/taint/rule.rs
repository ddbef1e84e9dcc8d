//! Choosing the rule for an instruction.

use core::fmt::Write;

use heapwarden_translator::iced_x86::{Instruction, InstructionInfo, Mnemonic, OpKind, Register};

use super::lanes::{self, Exact, Lanes};
use super::operands::Operands;
use super::places::is_x87;
use super::shuffles::{self, Shuffle};
use super::{integer, x87};

#[derive(Clone, Copy)]
pub enum Rule {
    /// All that the instruction writes becomes initialised.
    Unknown,
    Integer,
    /// Of a whole vector.
    Move,
    Shuffle(Shuffle),
    Lanes(Lanes),
    X87(x87::Stack),
}

impl Rule {
    pub fn of(instruction: &Instruction, info: &InstructionInfo) -> Self {
        let registers = || (0..instruction.op_count()).map(|operand| instruction.op_register(operand));
        let is_masked = instruction.op_mask() != Register::None || instruction.is_broadcast();
        if is_masked
            || instruction.is_string_instruction()
            || registers().any(|it| it.is_mm() || it.is_zmm() || it.is_k())
        {
            Self::Unknown
        } else if is_x87(instruction) {
            Self::X87(x87::Stack::used_by(info))
        } else if instruction.mnemonic() == Mnemonic::Vzeroupper {
            Self::Lanes(Lanes::ClearUpperHalves)
        } else if !registers().any(Register::is_vector_register) && !converts(instruction) {
            Self::Integer
        } else {
            // The families of vector instructions show in their names, and VEX only adds a letter.
            let mut name = Name::default();
            _ = write!(name, "{:?}", instruction.mnemonic());
            let name = str::from_utf8(&name.letters[..name.length]).unwrap_or_default();
            let name = name.strip_prefix('v').unwrap_or(name);
            let moves = ["movap", "movup", "movdq", "movnt", "lddqu"].iter().any(|start| name.starts_with(start));
            let shuffle = || shuffle(name, instruction).map(Self::Shuffle);
            moves
                .then_some(Self::Move)
                .or_else(shuffle)
                .or_else(|| lanes(name, instruction).map(Self::Lanes))
                .unwrap_or(Self::Unknown)
        }
    }

    #[inline(always)]
    pub fn apply(self, operands: &mut Operands) {
        match self {
            Self::Unknown => {}
            Self::Integer => integer::apply(operands),
            Self::Move => {
                let bytes = operands.bytes(1);
                operands.set_bytes(bytes);
            }
            Self::Shuffle(shuffle) => shuffles::apply(operands, shuffle),
            Self::Lanes(lanes) => lanes::apply(operands, lanes),
            Self::X87(stack) => x87::apply(operands, stack),
        }
    }
}

/// In lower case.
#[derive(Default)]
struct Name {
    letters: [u8; 24],
    length: usize,
}

impl Write for Name {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        for (place, letter) in self.letters[self.length..].iter_mut().zip(text.bytes()) {
            *place = letter.to_ascii_lowercase();
            self.length += 1;
        }
        Ok(())
    }
}

/// From a float to an integer, which names no vector register if the float is in memory.
fn converts(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    matches!(
        instruction.mnemonic(),
        Cvtsd2si | Cvtss2si | Cvttsd2si | Cvttss2si | Vcvtsd2si | Vcvtss2si | Vcvttsd2si | Vcvttss2si
    )
}

/// The size of element that the end of a name stands for.
fn width(suffix: &str) -> Option<u8> {
    Some(match suffix {
        "b" | "bw" => 1,
        "w" | "wd" => 2,
        "d" | "dq" | "ps" | "ss" => 4,
        "q" | "qdq" | "pd" | "sd" => 8,
        "i128" | "f128" => 16,
        _ => return None,
    })
}

/// The size of element in the rest of a name that starts in one of these ways.
fn family(name: &str, starts: &[&str]) -> Option<u8> {
    starts.iter().find_map(|start| width(name.strip_prefix(start)?))
}

fn shuffle(name: &str, instruction: &Instruction) -> Option<Shuffle> {
    use Shuffle::*;
    let has_immediate = instruction.op_kind(instruction.op_count().saturating_sub(1)) == OpKind::Immediate8;
    let extend = |start, signed| {
        let (from, to) = name.strip_prefix(start)?.split_at_checked(1)?;
        Some(Extend { from: width(from)?, to: width(to)?, signed })
    };
    Some(match name {
        "movd" | "movq" | "movss" | "movsd" => Low { width: width(&name[3..])?, merges: name.len() == 5 },
        "movlps" | "movlpd" | "movhps" | "movhpd" => Half { high: name.starts_with("movh") },
        "movhlps" => HighToLow,
        "movlhps" => Unpack { width: 8, high: false },
        "pshufd" | "permilps" | "shufps" if has_immediate => Fours { width: 4, offset: 0, split: name == "shufps" },
        "pshuflw" | "pshufhw" => Fours { width: 2, offset: if name == "pshufhw" { 8 } else { 0 }, split: false },
        "permq" | "permpd" if has_immediate => Fours { width: 8, offset: 0, split: false },
        "shufpd" | "permilpd" if has_immediate => Pairs { split: name == "shufpd" },
        "movddup" => Duplicate { width: 8, odd: false },
        "movsldup" | "movshdup" => Duplicate { width: 4, odd: name == "movshdup" },
        "pshufb" => Indexed { width: 1, lane: 16 },
        "permilps" => Indexed { width: 4, lane: 16 },
        "permd" | "permps" => Indexed { width: 4, lane: 32 },
        "perm2i128" | "perm2f128" => Halves,
        "palignr" => Align,
        "pslldq" | "psrldq" => ShiftBytes { left: name == "pslldq" },
        "insertps" => InsertSingle,
        _ => {
            return (family(name, &["punpckl", "unpckl"]).map(|width| Unpack { width, high: false }))
                .or(family(name, &["punpckh", "unpckh"]).map(|width| Unpack { width, high: true }))
                .or(family(name, &["pblend", "blend"]).map(Blend))
                .or(family(name, &["pblendv", "blendv"]).map(BlendBySign))
                .or(family(name, &["pinsr", "insert"]).map(Insert))
                .or(family(name, &["pextr", "extract"]).map(Extract))
                .or(family(name, &["pbroadcast", "broadcast"]).map(Broadcast))
                .or(extend("pmovzx", false))
                .or(extend("pmovsx", true));
        }
    })
}

fn lanes(name: &str, instruction: &Instruction) -> Option<Lanes> {
    let starts = |starts: &[&str]| starts.iter().any(|start| name.starts_with(start));
    let (memory, exact) =
        (instruction.memory_size(), |start, it| family(name, &[start]).map(|width| Lanes::Exact(it, width)));
    let (size, scalar) = (memory.element_size().clamp(1, 8) as u8, !memory.is_packed());
    let whole = |inputs, from, to| Lanes::Whole { inputs, from, to, scalar };
    let shift = |start, left, signed| family(name, &[start]).map(|width| Lanes::Shift { width, left, signed });
    let by_size = (exact("padd", Exact::Add).or(exact("psub", Exact::Subtract)))
        .or(exact("pcmpeq", Exact::Equal).or(exact("pcmpgt", Exact::Greater)).or(exact("pminu", Exact::Least)))
        .or(shift("psll", true, false).or(shift("psrl", false, false)).or(shift("psra", false, true)))
        .or(family(name, &["pmovmsk", "movmsk"]).map(Lanes::Signs))
        .or(family(name, &["comi", "ucomi"]).map(Lanes::Compare))
        .or(family(name, &["hadd", "hsub", "phadd", "phsub"])
            .map(|width| Lanes::Narrow(2 * width))
            .filter(|_| !name.ends_with("pd")));
    by_size.or_else(|| {
        Some(match name {
            _ if starts(&["pandn", "andnp"]) => Lanes::Exact(Exact::AndNot, 8),
            _ if starts(&["pand", "andp"]) => Lanes::Exact(Exact::And, 8),
            _ if starts(&["por", "orp"]) => Lanes::Exact(Exact::Or, 8),
            _ if starts(&["pxor", "xorp"]) => Lanes::Exact(Exact::Xor, 8),
            "pmuludq" | "pmuldq" => Lanes::Exact(Exact::MultiplyHalves, 8),
            "ptest" => Lanes::Test,
            "packsswb" | "packuswb" => Lanes::Narrow(2),
            "packssdw" | "packusdw" => Lanes::Narrow(4),
            "haddpd" | "hsubpd" => Lanes::Narrow(16),
            "pmaddwd" | "pmaddubsw" => whole(2, 2 * size, 2 * size),
            "psadbw" => whole(2, 8, 8),
            _ if starts(&["cvt"]) => match name.rsplit('2').next()? {
                "si" => whole(1, size, 8),
                to => whole(1, size, width(to)?),
            },
            _ if starts(&["fmadd", "fmsub", "fnmadd", "fnmsub"]) && instruction.op_count() == 3 => whole(3, size, size),
            _ if starts(&["sqrt", "rsqrt", "rcp", "round", "pabs"]) => whole(1, size, size),
            _ if starts(&["add", "sub", "mul", "div", "min", "max", "cmpp", "cmps"]) => whole(2, size, size),
            _ if starts(&["padd", "psub", "pmul", "pavg", "pmin", "pmax", "psign", "psllv", "psrlv", "psrav"]) => {
                whole(2, size, size)
            }
            _ => return None,
        })
    })
}
