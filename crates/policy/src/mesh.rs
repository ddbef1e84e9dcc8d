//! Chooses sparse pages that can share one physical page: Hound's virtual compaction.

pub const GRANULE: usize = 16;
const GRANULES: usize = 256;
/// How many shared pages are open for more tenants at a time.
const OPEN_HOSTS: usize = 256;

/// Which granules of a page hold blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Occupancy([u64; GRANULES / 64]);

impl Occupancy {
    pub fn add(&mut self, granules: core::ops::Range<usize>) {
        granules.for_each(|granule| self.0[granule / 64] |= 1 << (granule % 64));
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    pub fn granules(&self) -> impl Iterator<Item = usize> {
        (0..GRANULES).filter(|granule| self.0[granule / 64] >> (granule % 64) & 1 != 0)
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).fold(0, |common, (ours, theirs)| common | ours & theirs) != 0
    }
}

/// Assigns pages, one by one, to numbered hosts, so that no two tenants of a host overlap.
pub struct Packer {
    open: [(u32, Occupancy); OPEN_HOSTS],
    hosts: u32,
}

impl Default for Packer {
    fn default() -> Self {
        Self { open: [Default::default(); OPEN_HOSTS], hosts: 0 }
    }
}

impl Packer {
    /// Hosts are numbered from zero, in order of first use.
    pub fn place(&mut self, page: &Occupancy) -> u32 {
        let open = &mut self.open[..OPEN_HOSTS.min(self.hosts as usize)];
        if let Some((host, taken)) = open.iter_mut().find(|(_, taken)| !taken.overlaps(page)) {
            taken.0.iter_mut().zip(page.0).for_each(|(ours, theirs)| *ours |= theirs);
            return *host;
        }
        let fullest = || (0..OPEN_HOSTS).max_by_key(|&index| self.open[index].1.count()).unwrap_or(0);
        let index = if (self.hosts as usize) < OPEN_HOSTS { self.hosts as usize } else { fullest() };
        self.open[index] = (self.hosts, *page);
        self.hosts += 1;
        self.hosts - 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    #[test]
    fn sparse_pages_share_hosts_and_never_a_granule() {
        let (mut random, mut packer) = (Random(3), Packer::default());
        let mut taken = std::collections::HashSet::new();
        for _ in 0..3000 {
            let mut page = Occupancy::default();
            (0..64).filter(|_| random.below(10) == 0).for_each(|slot| page.add(slot * 4..slot * 4 + 4));
            let host = packer.place(&page);
            assert!(page.granules().all(|granule| taken.insert((host, granule))));
        }
        assert!(packer.hosts < 1000, "{}", packer.hosts);
    }
}
