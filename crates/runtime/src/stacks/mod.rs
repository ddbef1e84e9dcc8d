//! Call stacks: walking them, naming each distinct one as a site, and recognising one again without a walk.

pub mod contexts;
pub mod modules;
pub mod sites;
pub mod walk;

use heapwarden_sys::area::Window;
use heapwarden_unwind::Registers;

/// What an entry stub leaves on the stack: the caller's frame pointer, under the address that it will return to.
#[repr(C)]
pub struct Call {
    frame_pointer: usize,
    pub return_address: usize,
}

impl Call {
    #[inline(always)]
    pub fn address(&self) -> usize {
        core::ptr::from_ref(self).expose_provenance()
    }

    pub fn caller(&self) -> Registers {
        Registers {
            pc: self.return_address.wrapping_sub(1),
            sp: self.address() + size_of::<Self>(),
            bp_stored_at: self.address(),
        }
    }
}

/// The registers of the code that a signal interrupted.
pub fn interrupted(context: &libc::ucontext_t) -> Registers {
    let register = |number: i32| &context.uc_mcontext.gregs[number as usize];
    let bp_stored_at = core::ptr::from_ref(register(libc::REG_RBP)).expose_provenance();
    Registers { pc: *register(libc::REG_RIP) as usize, sp: *register(libc::REG_RSP) as usize, bp_stored_at }
}

pub fn start(window: &mut Window) {
    walk::start(window);
    sites::start(window);
    modules::start(window);
}
