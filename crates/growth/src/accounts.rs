//! The accounts of one process, and their history.
//!
//! Once an account is suspected, what it allocates goes to accounts with deeper stacks. It and they are a family,
//! whose sum runs on unbroken.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use heapwarden_protocol::Resource;
use heapwarden_report::RootStep;

use crate::history::History;

/// Stays the same when an account leaves the process's ledger and comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AccountId(u64);

#[derive(Clone, Copy, Debug, Default)]
pub struct Holding {
    /// Resident, where that is known.
    pub bytes: u64,
    pub count: u64,
    pub use_test: UseTest,
}

/// What became of a sample of an account's pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct UseTest {
    pub idle_bytes: u64,
    pub idle_seconds: f64,
    pub touched_bytes: u64,
}

/// What a scan found of an account's blocks.
#[derive(Clone, Debug, Default)]
pub struct Reach {
    pub lost_bytes: u64,
    pub kept_bytes: u64,
    pub root_path: Vec<RootStep>,
}

pub struct Account {
    pub resource: Resource,
    pub stack: Vec<u64>,
    /// The first of its family, which may be itself.
    pub root: AccountId,
    pub holding: Holding,
    pub reach: Option<Reach>,
}

/// One account, or a family by its first.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Scope {
    Family(AccountId),
    Alone(AccountId),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Measure {
    Bytes,
    Count,
}

#[derive(Default)]
pub struct Family {
    /// Without the first.
    pub children: Vec<AccountId>,
    pub bytes: u64,
    pub count: u64,
    /// When either was last seen to rise.
    pub rose_at: f64,
}

#[derive(Default)]
pub struct Accounts {
    pub by_id: BTreeMap<AccountId, Account>,
    pub families: BTreeMap<AccountId, Family>,
    pub history: History<(Scope, Measure)>,
}

impl Accounts {
    pub fn declare(&mut self, resource: Resource, parent: Option<AccountId>, stack: &[u64]) -> AccountId {
        let root = parent.and_then(|parent| self.by_id.get(&parent)).map(|parent| parent.root);
        let id = AccountId(BuildHasherDefault::<DefaultHasher>::new().hash_one((resource as u8, root, stack)));
        self.by_id.entry(id).or_insert_with(|| {
            self.families.entry(root.unwrap_or(id)).or_default().children.extend(root.map(|_| id));
            Account {
                resource,
                stack: stack.into(),
                root: root.unwrap_or(id),
                holding: Holding::default(),
                reach: None,
            }
        });
        id
    }

    /// An account that is left out holds nothing.
    pub fn record(&mut self, seconds: f64, holdings: &[(AccountId, Holding)]) {
        self.by_id.values_mut().for_each(|account| account.holding = Holding::default());
        for (id, holding) in holdings {
            if let Some(Account { holding: sum, .. }) = self.by_id.get_mut(id) {
                let (bytes, count) = (sum.bytes.saturating_add(holding.bytes), sum.count.saturating_add(holding.count));
                *sum = Holding { bytes, count, ..*holding };
            }
        }
        let mut values = Vec::new();
        let mut add = |scope, bytes, count| {
            values.extend([((scope, Measure::Bytes), bytes), ((scope, Measure::Count), count)]);
        };
        for (&root, family) in &mut self.families {
            let (mut bytes, mut count) = (0u64, 0u64);
            for &id in [root].iter().chain(&family.children) {
                let holding = self.by_id[&id].holding;
                (bytes, count) = (bytes.saturating_add(holding.bytes), count.saturating_add(holding.count));
                if !family.children.is_empty() {
                    add(Scope::Alone(id), holding.bytes, holding.count);
                }
            }
            if bytes > family.bytes || count > family.count {
                family.rose_at = seconds;
            }
            if (bytes, count) != (family.bytes, family.count) {
                (family.bytes, family.count) = (bytes, count);
                add(Scope::Family(root), bytes, count);
            }
        }
        self.history.record(seconds, values);
    }

    /// Forgets all but these, and the firsts of their families.
    pub fn keep_only(&mut self, kept: impl Iterator<Item = AccountId>) {
        let kept: HashSet<AccountId> = kept.filter_map(|id| Some([id, self.by_id.get(&id)?.root])).flatten().collect();
        self.by_id.retain(|id, _| kept.contains(id));
        self.families.retain(|root, _| kept.contains(root));
        self.families.values_mut().for_each(|family| family.children.retain(|id| kept.contains(id)));
        self.history.retain(|(Scope::Family(id) | Scope::Alone(id), _)| kept.contains(id));
    }

    /// The member whose stack stands for the whole family: a deep one, where that leaves little out.
    pub fn spokesman(&self, root: AccountId) -> AccountId {
        let family = &self.families[&root];
        let speaks = |id: &&AccountId| family.children.len() == 1 || self.by_id[*id].holding.bytes > family.bytes / 2;
        family.children.iter().find(speaks).copied().unwrap_or(root)
    }
}
