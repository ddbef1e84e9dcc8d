//! Turns a monitor's objection into a named bug, and folds repeats.

use crate::address_map::AddressMap;
use crate::call_stacks::CallStacks;
use crate::event::{Access, AccessKind, Block, Site};
use crate::ledger::{Ledger, Record};
use crate::settings::Design;

const FRAMES: usize = 16;
/// Repeats fold when this many innermost frames agree.
const TELLING_FRAMES: usize = 4;
/// Distinct bugs kept of each kind, so that HeapMon's many uninitialised reads crowd nothing else out.
const MOST_OF_A_KIND: usize = 1000;
const SMALLEST_VECTOR: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum BugKind {
    Overflow,
    Underflow,
    UseAfterFree,
    DoubleFree,
    InvalidFree,
    Uninitialized,
    WildAccess,
}

/// The first occurrence of a bug, and how many there were.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bug {
    pub kind: BugKind,
    pub count: u64,
    /// The first byte objected to, or the pointer freed.
    pub address: u64,
    pub access: Option<Access>,
    /// The return addresses above the access, innermost first.
    pub callers: Vec<u64>,
    /// For a bad free, where it was called.
    pub call: Option<Site>,
    pub block: Option<Block>,
    pub freed: Option<Site>,
    pub found_by: Vec<Design>,
}

#[derive(PartialEq, Eq, Hash)]
struct Identity {
    kind: BugKind,
    place: [u64; TELLING_FRAMES],
    allocated: Option<Site>,
}

#[derive(Default)]
pub struct BugLog {
    pub bugs: Vec<Bug>,
    /// Occurrences that found the log full.
    pub dropped: u64,
    known: AddressMap<Identity, usize>,
    kept: [usize; 7],
}

/// Which designs object, indexed by [`Design`].
pub type Objectors = [bool; 2];

impl BugLog {
    pub fn unallocated(&mut self, access: &Access, address: u64, by: Objectors, ledger: &Ledger, stacks: &CallStacks) {
        let start = ledger.holding(access.address).filter(|record| record.freed.is_none());
        // Vector code reads a whole aligned vector that holds a block's last bytes; that cannot fault, and is no bug.
        let is_vector = (SMALLEST_VECTOR..=64).contains(&access.size) && access.size.is_power_of_two();
        if start.is_some() && access.kind == AccessKind::Read && is_vector && access.address.is_multiple_of(access.size)
        {
            return;
        }
        let record = start.or_else(|| ledger.nearest(address));
        let kind = match record {
            None => BugKind::WildAccess,
            Some(Record { freed: Some(_), .. }) => BugKind::UseAfterFree,
            Some(Record { block, .. }) if address < block.address => BugKind::Underflow,
            Some(_) => BugKind::Overflow,
        };
        self.bad_access(kind, access, address, record, by, stacks);
    }

    pub fn uninitialized(&mut self, access: &Access, address: u64, ledger: &Ledger, stacks: &CallStacks) {
        self.bad_access(BugKind::Uninitialized, access, address, ledger.nearest(address), [true, false], stacks);
    }

    pub fn bad_free(&mut self, address: u64, call: Site, by: Objectors, ledger: &Ledger) {
        let record = ledger.holding(address);
        let again = record.is_some_and(|record| record.block.address == address);
        let kind = if again { BugKind::DoubleFree } else { BugKind::InvalidFree };
        self.record(kind, [call.into(); TELLING_FRAMES], address, record, by, |bug| bug.call = Some(call));
    }

    fn bad_access(
        &mut self,
        kind: BugKind,
        access: &Access,
        address: u64,
        record: Option<Record>,
        by: Objectors,
        stacks: &CallStacks,
    ) {
        let mut place = [access.pc; TELLING_FRAMES];
        place[1..].iter_mut().zip(stacks.return_addresses()).for_each(|(frame, caller)| *frame = caller);
        self.record(kind, place, address, record, by, |bug| {
            bug.access = Some(*access);
            bug.callers = stacks.return_addresses().take(FRAMES - 1).collect();
        });
    }

    fn record(
        &mut self,
        kind: BugKind,
        place: [u64; TELLING_FRAMES],
        address: u64,
        record: Option<Record>,
        by: Objectors,
        describe: impl FnOnce(&mut Bug),
    ) {
        let (block, freed) = (record.map(|record| record.block), record.and_then(|record| record.freed));
        let identity = Identity { kind, place, allocated: block.map(|block| block.site) };
        let index = match self.known.get(&identity) {
            Some(&index) => index,
            None if self.kept[kind as usize] == MOST_OF_A_KIND => return self.dropped += 1,
            None => {
                let (callers, found_by) = (Vec::new(), Vec::new());
                let mut bug =
                    Bug { kind, count: 0, address, access: None, callers, call: None, block, freed, found_by };
                describe(&mut bug);
                self.kept[kind as usize] += 1;
                self.known.insert(identity, self.bugs.len());
                self.bugs.push(bug);
                self.bugs.len() - 1
            }
        };
        let bug = &mut self.bugs[index];
        bug.count += 1;
        for design in Design::ALL {
            if by[design as usize] && !bug.found_by.contains(&design) {
                bug.found_by.push(design);
            }
        }
    }
}
