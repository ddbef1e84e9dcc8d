//! What instrumenting keeps from one instruction, and one trace, to the next.

use alloc::vec::Vec;

use heapwarden_translator::Exit;
use heapwarden_translator::asm::Mem;
use heapwarden_translator::iced_x86::InstructionInfoFactory;

use crate::event::Event;
use crate::vacate::RedZoneUsers;

/// Buffers are kept, since a lock or an allocation is slow beside new code.
pub struct Workshop {
    pub info: Option<InstructionInfoFactory>,
    pub clean: Vec<Clean>,
    pub red_zone_users: RedZoneUsers,
}

impl Workshop {
    pub const fn new() -> Self {
        Self { info: None, clean: Vec::new(), red_zone_users: RedZoneUsers::new() }
    }
}

/// An operand whose shadow is known to be zero.
pub struct Clean {
    pub mem: Mem,
    pub size: u32,
    /// That of the check that has shown it.
    pub exit: Option<&'static Exit>,
}

impl Clean {
    pub fn covers(&self, mem: Mem, size: u32) -> bool {
        let offset = i64::from(mem.displacement) - i64::from(self.mem.displacement);
        Mem { displacement: mem.displacement, ..self.mem } == mem
            && offset >= 0
            && offset + i64::from(size) <= self.size.into()
    }

    pub fn rely_on(&self) {
        if let Some(exit) = self.exit
            && let Event::Step { memory_check, flags_live, .. } = Event::decode(exit.data())
        {
            exit.set_data(Event::Step { memory_check, flags_live, is_relied_on: true }.encode());
        }
    }
}
