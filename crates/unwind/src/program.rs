//! Runs call frame instructions up to an address.

use heapwarden_arch::dwarf::{FRAME_POINTER, RETURN_ADDRESS, STACK_POINTER};

use crate::Rule;
use crate::reader::Reader;
use crate::rule::{Base, SavedBp};

const OP_BREG_FRAME_POINTER: u8 = 0x70 + FRAME_POINTER as u8;
const OP_DEREF: u8 = 0x06;

/// What a common information entry says.
pub struct Common<'a> {
    pub code_alignment: usize,
    pub data_alignment: i64,
    pub pointer_encoding: u8,
    pub augmented: bool,
    pub signal_frame: bool,
    pub instructions: Reader<'a>,
}

#[derive(Clone, Copy)]
struct Row {
    base: Base,
    offset: i64,
    bp: SavedBp,
    /// Whether the return address is where a `call` put it.
    returns_normally: bool,
}

pub struct Machine<'a> {
    common: &'a Common<'a>,
    location: usize,
    row: Row,
    initial: Row,
    remembered: [Row; 4],
    depth: usize,
}

impl<'a> Machine<'a> {
    pub fn new(common: &'a Common<'a>, location: usize) -> Self {
        let row = Row { base: Base::End, offset: 0, bp: SavedBp::Unchanged, returns_normally: false };
        Self { common, location, row, initial: row, remembered: [row; 4], depth: 0 }
    }

    pub fn run_to(mut self, pc: usize, instructions: Reader) -> Option<Rule> {
        self.run(pc, self.common.instructions)?;
        self.initial = self.row;
        self.run(pc, instructions)?;
        Rule::new(self.row.base, self.row.offset, self.row.bp).filter(|_| self.row.returns_normally)
    }

    fn run(&mut self, pc: usize, mut code: Reader) -> Option<()> {
        while !code.bytes.is_empty() && self.location <= pc {
            self.execute(&mut code)?;
        }
        Some(())
    }

    /// Operation codes are those of DWARF 5, section 7.24.
    fn execute(&mut self, code: &mut Reader) -> Option<()> {
        let alignment = self.common.data_alignment;
        match code.u8()? {
            operation @ 0x40..0x80 => self.advance((operation & 0x3f).into()),
            operation @ 0x80..0xc0 => self.saved_at((operation & 0x3f).into(), code.unsigned()? as i64),
            operation @ 0xc0.. => self.restore((operation & 0x3f).into()),
            0x00 => {}
            0x01 => self.location = code.pointer(self.common.pointer_encoding)?,
            0x02 => self.advance(code.u8()?.into()),
            0x03 => self.advance(code.u16()?.into()),
            0x04 => self.advance(code.u32()? as usize),
            0x05 => self.saved_at(code.unsigned()?, code.unsigned()? as i64),
            0x06 | 0x08 => self.restore(code.unsigned()?),
            0x07 => self.set(code.unsigned()?, SavedBp::Lost),
            0x09 | 0x14 | 0x15 | 0x2f => {
                self.set(code.unsigned()?, SavedBp::Lost);
                code.unsigned()?;
            }
            0x0a => {
                *self.remembered.get_mut(self.depth)? = self.row;
                self.depth += 1;
            }
            0x0b => {
                self.depth = self.depth.checked_sub(1)?;
                self.row = self.remembered[self.depth];
            }
            0x0c => (self.row.base, self.row.offset) = (base(code.unsigned()?), code.unsigned()? as i64),
            0x0d => self.row.base = base(code.unsigned()?),
            0x0e => self.row.offset = code.unsigned()? as i64,
            0x0f => {
                // The one expression that compilers use, in functions that realign their stack.
                (self.row.base, self.row.offset) = match from_bp(code.block()?) {
                    Some((offset, [OP_DEREF])) => (Base::StoredNearBp, offset),
                    _ => (Base::End, 0),
                }
            }
            0x10 => {
                let register = code.unsigned()?;
                let at_bp = matches!(from_bp(code.block()?), Some((0, [])));
                self.set(register, if at_bp { SavedBp::AtBp } else { SavedBp::Lost });
            }
            0x11 => self.saved_at(code.unsigned()?, code.signed()?),
            0x12 => (self.row.base, self.row.offset) = (base(code.unsigned()?), code.signed()?.wrapping_mul(alignment)),
            0x13 => self.row.offset = code.signed()?.wrapping_mul(alignment),
            0x16 => {
                self.set(code.unsigned()?, SavedBp::Lost);
                code.block()?;
            }
            0x2e => drop(code.unsigned()?),
            _ => return None,
        }
        Some(())
    }

    fn advance(&mut self, steps: usize) {
        self.location = self.location.saturating_add(steps.saturating_mul(self.common.code_alignment));
    }

    fn saved_at(&mut self, register: u64, steps: i64) {
        let offset = i16::try_from(steps.wrapping_mul(self.common.data_alignment));
        self.set(register, offset.map_or(SavedBp::Lost, SavedBp::InFrame));
    }

    fn set(&mut self, register: u64, place: SavedBp) {
        match register {
            FRAME_POINTER => self.row.bp = place,
            RETURN_ADDRESS => self.row.returns_normally = place == SavedBp::InFrame(-8),
            _ => {}
        }
    }

    fn restore(&mut self, register: u64) {
        match register {
            FRAME_POINTER => self.row.bp = self.initial.bp,
            RETURN_ADDRESS => self.row.returns_normally = self.initial.returns_normally,
            _ => {}
        }
    }
}

fn base(register: u64) -> Base {
    match register {
        STACK_POINTER => Base::Sp,
        FRAME_POINTER => Base::Bp,
        _ => Base::End,
    }
}

/// Splits an expression that starts with "rbp plus an offset" into that offset and the rest.
fn from_bp(mut expression: Reader<'_>) -> Option<(i64, &[u8])> {
    (expression.u8()? == OP_BREG_FRAME_POINTER).then_some(())?;
    Some((expression.signed()?, expression.bytes))
}
