//! Picks an object's entry points out of its symbols.

use crate::shape::{Action, Family, Shape};
use crate::table::{Interface, ROWS};

/// jemalloc's build can put one of these before every public name.
const PREFIXES: [&[u8]; 3] = [b"", b"je_", b"_rjem_"];
const FILTER_WORDS: usize = 256;

/// A function that an object defines.
#[derive(Clone, Copy)]
pub struct Symbol<'a> {
    /// It ends at its first NUL, if it has one.
    pub name: &'a [u8],
    pub value: u64,
    pub size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Glibc,
    Jemalloc,
    Mimalloc,
    Tcmalloc,
}

/// An entry point. It is plain integers, so that it can be handed to another process.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub address: usize,
    pub size: u32,
    row: u16,
    /// Tells the allocators of one object apart.
    pub allocator: u8,
    /// Not zero if it also goes by a name of another [`Family`].
    pub ambiguous: u8,
}

impl Entry {
    pub fn shape(&self) -> &'static Shape {
        &ROWS[usize::from(self.row)].shape
    }

    pub fn name(&self) -> &'static str {
        ROWS[usize::from(self.row)].name
    }

    pub fn kind(&self) -> Kind {
        ALLOCATORS[usize::from(self.allocator)].0
    }
}

/// Each with its own interface, and its prefix.
const ALLOCATORS: [(Kind, Interface, u8); 6] = [
    (Kind::Glibc, Interface::Glibc, 0),
    (Kind::Jemalloc, Interface::Jemalloc, 0),
    (Kind::Jemalloc, Interface::Jemalloc, 1),
    (Kind::Jemalloc, Interface::Jemalloc, 2),
    (Kind::Mimalloc, Interface::Mimalloc, 0),
    (Kind::Tcmalloc, Interface::Tcmalloc, 0),
];

const fn filter_bit(name: &[u8]) -> usize {
    let (mut hash, mut index) = (0u64, 0);
    while index < 8 && index < name.len() && name[index] != 0 {
        (hash, index) = (hash << 8 | name[index] as u64, index + 1);
    }
    (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % (64 * FILTER_WORDS)
}

/// Spares nearly all of a large program's symbols the search of the table.
static FILTER: [u64; FILTER_WORDS] = {
    let (mut filter, mut row) = ([0; FILTER_WORDS], 0);
    while row < ROWS.len() {
        let bit = filter_bit(ROWS[row].name.as_bytes());
        filter[bit / 64] |= 1 << (bit % 64);
        row += 1;
    }
    filter
};

fn row_of(name: &[u8]) -> Option<usize> {
    let bit = filter_bit(name);
    (FILTER[bit / 64] >> (bit % 64) & 1 != 0).then_some(())?;
    let name = name.split(|&byte| byte == 0).next()?;
    ROWS.iter().position(|row| row.name.as_bytes() == name)
}

pub fn is_entry_point(name: &[u8]) -> bool {
    row_of(name).is_some()
}

/// Whether a function shows that its object's C++ operators are an allocator's.
pub fn marks_operators(name: &str) -> bool {
    row_of(name.as_bytes()).is_some_and(|row| ROWS[row].shape.action == Action::MarksOperators)
}

/// A quick test by what an object imports, which every one of the allocators passes.
pub fn may_carry_allocator(has_thread_locals: bool, imports: impl Fn(&[u8]) -> bool) -> bool {
    has_thread_locals
        && imports(b"madvise")
        && imports(b"pthread_setspecific")
        && (imports(b"sbrk") || imports(b"getrusage") || imports(b"sched_getcpu"))
}

/// Sees each function of one object, and then knows its entry points.
pub struct Survey {
    /// The value and size of each name, by prefix and row; zero if it is not there.
    found: [[(u32, u32); ROWS.len()]; PREFIXES.len()],
    /// Values are kept as distances from this.
    base: u64,
    is_library: bool,
}

impl Survey {
    /// `base` is below the values of all its functions.
    pub fn new(base: u64, is_library: bool) -> Self {
        Self { found: [[(0, 0); ROWS.len()]; PREFIXES.len()], base, is_library }
    }

    pub fn see(&mut self, Symbol { name, value, size }: Symbol) {
        for (found, prefix) in self.found.iter_mut().zip(PREFIXES) {
            if let Some(row) = name.strip_prefix(prefix).and_then(row_of)
                && let (Ok(distance), Ok(size)) = (value.wrapping_sub(self.base).try_into(), size.try_into())
            {
                found[row] = (distance, size);
            }
        }
    }

    fn rows(&self, prefix: u8) -> impl Iterator<Item = usize> + Clone {
        (0..ROWS.len()).filter(move |&row| self.found[usize::from(prefix)][row].0 != 0)
    }

    fn has(&self, name: &str) -> bool {
        self.rows(0).any(|row| ROWS[row].name == name)
    }

    fn carries(&self, (kind, interface, prefix): (Kind, Interface, u8)) -> bool {
        let rows = || self.rows(prefix).map(|row| &ROWS[row]);
        match kind {
            Kind::Glibc => self.has("gnu_get_libc_version"),
            // The prefix of a jemalloc's private names is `je_`, and other allocators borrow `sdallocx` or `mallctl`.
            Kind::Jemalloc => {
                let own = rows().filter(|row| row.interface == interface).count();
                let allocates = rows().any(|row| ["malloc", "mallocx"].contains(&row.name));
                allocates
                    && (own >= 2 || prefix == 2)
                    && rows().any(|row| row.shape.action == Action::Marks || prefix != 0)
            }
            Kind::Mimalloc => self.has("mi_free"),
            Kind::Tcmalloc => self.has("tc_free"),
        }
    }

    /// The allocator whose `malloc` the object defines, if it defines one that we know.
    fn standard(&self) -> Option<usize> {
        let shares = |name: &str, other: &str| {
            let value = |name| self.rows(0).find(|&row| ROWS[row].name == name).map(|row| self.found[0][row].0);
            value(name).is_some() && value(name) == value(other)
        };
        ALLOCATORS.iter().position(|&allocator| {
            let is_its_own = match allocator.0 {
                Kind::Glibc | Kind::Jemalloc => allocator.2 == 0,
                Kind::Mimalloc => shares("malloc", "mi_malloc") || self.has("vfree") || self.has("reallocf"),
                Kind::Tcmalloc => shares("malloc", "tc_malloc"),
            };
            is_its_own && self.carries(allocator)
        })
    }

    /// Whether the object defines a `malloc` that is none of those that we know.
    pub fn has_unknown_malloc(&self) -> bool {
        self.has("malloc") && self.standard().is_none()
    }

    /// Whether the object's `operator new` is the allocator's, and not the program's own.
    pub fn has_allocators_operators(&self) -> bool {
        let marked = self.rows(0).any(|row| ROWS[row].shape.action == Action::MarksOperators);
        let is_known = |index: usize| self.is_library || marked || ALLOCATORS[index].0 != Kind::Jemalloc;
        self.has("_Znwm") && self.standard().is_some_and(is_known)
    }

    /// One for each address. `bias` is what the loader added to the symbols' values.
    pub fn entries(&self, bias: usize) -> impl Iterator<Item = Entry> {
        let (standard, has_operators) = (self.standard(), self.has_allocators_operators());
        let carried = (0..).zip(ALLOCATORS).filter(|&(_, allocator)| self.carries(allocator));
        carried.flat_map(move |(allocator, (_, interface, prefix))| {
            let is_standard = prefix != 0 || standard == Some(usize::from(allocator));
            let belongs = move |&row: &usize| match ROWS[row].interface {
                _ if matches!(ROWS[row].shape.action, Action::Marks | Action::MarksOperators) => false,
                Interface::Standard => is_standard,
                Interface::Operators => is_standard && has_operators && prefix == 0,
                other => other == interface,
            };
            let (rows, found) = (self.rows(prefix).filter(belongs), &self.found[usize::from(prefix)]);
            rows.clone().filter_map(move |row| {
                let aliases = rows.clone().filter(|&other| found[other].0 == found[row].0);
                // The name that promises most stands for them all.
                let rank = |&row: &usize| {
                    (
                        !ROWS[row].shape.throws || ROWS[row].shape.action == Action::Free,
                        !ROWS[row].shape.keeps_empty,
                        row,
                    )
                };
                (aliases.clone().min_by_key(rank) == Some(row)).then(|| {
                    let family = |row: usize| -> Family { ROWS[row].shape.family };
                    Entry {
                        address: bias.wrapping_add((self.base + u64::from(found[row].0)) as usize),
                        size: found[row].1,
                        row: row as u16,
                        allocator,
                        ambiguous: aliases.clone().any(|other| family(other) != family(row)).into(),
                    }
                })
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Names joined by `=` share an address.
    fn survey(functions: &str) -> Survey {
        let mut survey = Survey::new(0, false);
        for (value, names) in (1..).zip(functions.split(' ')) {
            names.split('=').for_each(|name| survey.see(Symbol { name: name.as_bytes(), value, size: 9 }));
        }
        survey
    }

    fn names(functions: &str) -> Vec<&'static str> {
        survey(functions).entries(0).map(|entry| entry.name()).collect()
    }

    #[test]
    fn a_malloc_that_only_looks_like_a_known_one_is_left_alone() {
        for functions in ["malloc free", "malloc free sdallocx mallctl", "malloc free mi_malloc mi_free"] {
            assert!(survey(functions).has_unknown_malloc() && !names(functions).contains(&"malloc"), "{functions}");
        }
    }

    #[test]
    fn jemalloc_is_found_under_each_prefix_and_its_private_names_are_no_second_one() {
        assert_eq!(names("_rjem_malloc _rjem_sdallocx main free"), ["malloc", "sdallocx"]);
        assert_eq!(names("je_malloc je_free je_mallocx je_mallctl"), ["malloc", "free", "mallocx", "mallctl"]);
        let plain = names("malloc free mallocx malloc_stats_print je_sdallocx_noflags je_jemalloc_prefork");
        assert_eq!(plain, ["malloc", "free", "mallocx", "je_sdallocx_noflags"]);
    }

    #[test]
    fn a_programs_own_operators_stay_its_own() {
        assert!(!names("malloc mallocx malloc_stats_print _Znwm").contains(&"_Znwm"));
        assert!(names("malloc mallocx malloc_stats_print _Znwm _ZL9handleOOMmb").contains(&"_Znwm"));
    }

    #[test]
    fn names_of_two_families_at_one_address_are_one_ambiguous_entry() {
        let entries: Vec<_> = survey("malloc=tc_malloc free=tc_free=tc_delete").entries(0).collect();
        assert_eq!(
            entries.iter().map(|entry| (entry.name(), entry.ambiguous)).collect::<Vec<_>>(),
            [("malloc", 0), ("free", 1)]
        );
    }

    #[test]
    fn no_name_is_listed_twice() {
        assert!(ROWS.iter().enumerate().all(|(index, row)| row_of(row.name.as_bytes()) == Some(index)));
    }
}
