//! Memcheck's four kinds of leak, and its loss records.

use heapwarden_report::units::number;
use heapwarden_report::{Detection, Finding, Kind, LeakShare};

use super::{Entry, Style};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeakCheck {
    No,
    Summary,
    Full,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeakKind {
    Definite,
    Indirect,
    Possible,
    Reachable,
}

#[derive(Clone, Copy, Default)]
pub struct LeakKinds(u8);

impl LeakKind {
    pub const ALL: [Self; 4] = [Self::Definite, Self::Indirect, Self::Possible, Self::Reachable];

    pub fn words(self) -> &'static str {
        ["definitely lost", "indirectly lost", "possibly lost", "still reachable"][self as usize]
    }

    fn xml_name(self) -> &'static str {
        ["Leak_DefinitelyLost", "Leak_IndirectlyLost", "Leak_PossiblyLost", "Leak_StillReachable"][self as usize]
    }
}

impl LeakKinds {
    pub fn of(kinds: &[LeakKind]) -> Self {
        kinds.iter().fold(Self(0), |set, &kind| set.with(kind, true))
    }

    pub fn with(self, kind: LeakKind, included: bool) -> Self {
        Self(self.0 & !(1 << kind as u8) | u8::from(included) << kind as u8)
    }

    pub fn contains(self, kind: LeakKind) -> bool {
        self.0 & 1 << kind as u8 != 0
    }
}

/// The blocks of one kind from one site.
pub struct Record<'a> {
    pub kind: LeakKind,
    pub blocks: u64,
    pub bytes: u64,
    /// The bytes that only these blocks lead to.
    dependent: u64,
    finding: &'a Finding,
}

/// The smallest first.
pub fn records<'a>(findings: &[&'a Finding]) -> Vec<Record<'a>> {
    let mut records = Vec::new();
    for &finding in findings {
        let whole = LeakShare::new(finding.count, finding.bytes);
        let shares = match finding.kind {
            Kind::Leak => vec![
                (LeakKind::Definite, finding.direct.as_ref().or(Some(&whole))),
                (LeakKind::Indirect, finding.indirect.as_ref()),
            ],
            Kind::PossiblyLost => vec![(LeakKind::Possible, Some(&whole))],
            Kind::Reachable => vec![(LeakKind::Reachable, Some(&whole))],
            _ => continue,
        };
        for (kind, share) in shares {
            let dependent = if kind == LeakKind::Definite { finding.dependent_bytes } else { 0 };
            let share = share.filter(|share| share.count > 0);
            records.extend(share.map(|share| Record {
                kind,
                blocks: share.count,
                bytes: share.bytes,
                dependent,
                finding,
            }));
        }
    }
    records.sort_by_key(Record::total);
    records
}

impl Record<'_> {
    fn total(&self) -> u64 {
        self.bytes.saturating_add(self.dependent)
    }

    /// A search that the program asked for is a full one, whatever the flag says.
    pub fn is_among(&self, kinds: LeakKinds, style: &Style) -> bool {
        let was_requested = self.finding.detected_by == Some(Detection::Request);
        kinds.contains(self.kind) && (style.leak_check == LeakCheck::Full || was_requested)
    }
}

impl Style {
    /// The loss records to show, of one process's findings.
    pub fn leak_entries<'a>(&self, findings: &[&'a Finding]) -> Vec<Entry<'a>> {
        let records = records(findings);
        let entry = |(position, record): (u64, &Record<'a>)| {
            let split = format!(" ({} direct, {} indirect)", number(record.bytes), number(record.dependent));
            let what = format!(
                "{}{} bytes in {} blocks are {} in loss record {} of {}",
                number(record.total()),
                if record.dependent > 0 { &split } else { "" },
                number(record.blocks),
                record.kind.words(),
                number(position),
                number(records.len() as u64),
            );
            let (finding, leaked) = (record.finding, Some((record.total(), record.blocks)));
            Entry {
                finding,
                kind: record.kind.xml_name(),
                what,
                leaked,
                stack: &finding.stacks.allocated,
                more: Vec::new(),
            }
        };
        (1..).zip(&records).filter(|(_, record)| record.is_among(self.shown_leaks, self)).map(entry).collect()
    }
}
