//! How the nodes share each line, by structure.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use hashbrown::HashSet;
use serde::{Serialize, Serializer};

use crate::index::{Index, Slot};

const OFFENDERS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    Private,
    /// Nobody wrote it once a second node had touched it.
    ReadShared,
    WrittenShared,
    /// Written while shared, yet no node touched a byte that another wrote meanwhile.
    FalselyShared,
}

#[derive(Debug, Default, Serialize)]
pub struct Structure {
    pub name: Option<String>,
    pub private: u64,
    pub read_shared: u64,
    pub written_shared: u64,
    pub falsely_shared: u64,
    /// Accesses to a line that another node had written since this node last touched it.
    pub sharing_misses: u64,
    pub worst: Vec<Offender>,
}

#[derive(Debug, Serialize)]
pub struct Offender {
    #[serde(serialize_with = "hexadecimal")]
    pub address: u64,
    pub class: Class,
    pub nodes: u16,
    pub writes: u64,
    pub sharing_misses: u64,
}

/// As text, since many readers of JSON round a number above 2⁵³.
fn hexadecimal<S: Serializer>(address: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{address:#x}"))
}

/// The masks have a bit for each byte, or for each 64th of a longer line.
#[derive(Clone, Copy, Default)]
struct Line {
    /// What its first node did while it was private, such as initialising it.
    touched_early: u64,
    written_early: u64,
    /// What has happened since.
    touched: u64,
    touched_by_two: u64,
    written: u64,
    writes: u64,
    sharing_misses: u64,
    nodes: u16,
    /// Whether two nodes have touched it since, so that it was not simply handed over.
    is_contended: bool,
}

impl Line {
    fn class(&self) -> Class {
        let conflicts = match self.is_contended {
            true => self.written & self.touched_by_two,
            false => self.written_early & self.touched | self.touched_early & self.written,
        };
        if self.nodes == 1 {
            Class::Private
        } else if self.written == 0 {
            Class::ReadShared
        } else if conflicts != 0 {
            Class::WrittenShared
        } else {
            Class::FalselyShared
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Seen {
    /// Since the line was shared.
    touched: u64,
    /// One more than the line's writes at this node's last access, or 0 before its first.
    version: u64,
}

#[derive(Default)]
pub struct Sharing {
    lines: Vec<Line>,
    slots: Vec<Seen>,
    /// From each of these addresses to the next, whose memory it is. The latest name stands.
    owners: BTreeMap<u64, Option<Rc<str>>>,
    names: HashSet<Rc<str>>,
}

impl Sharing {
    pub fn grow(&mut self, index: &Index) {
        self.lines.resize(index.numbers.len(), Line::default());
        self.slots.push(Seen::default());
    }

    #[inline]
    pub fn warm(&self, slot: Slot) {
        std::hint::black_box((self.lines[slot.line as usize], self.slots[slot.id as usize]));
    }

    #[inline]
    pub fn access(&mut self, slot: Slot, mask: u64, is_write: bool) {
        let line = &mut self.lines[slot.line as usize];
        let seen = &mut self.slots[slot.id as usize];
        if seen.version == 0 {
            line.nodes += 1;
        } else if seen.version <= line.writes {
            line.sharing_misses += 1;
        }
        line.writes += u64::from(is_write);
        seen.version = line.writes + 1;
        let written = if is_write { mask } else { 0 };
        if line.nodes == 1 {
            line.touched_early |= mask;
            line.written_early |= written;
        } else {
            line.is_contended |= seen.touched == 0 && line.touched != 0;
            line.touched_by_two |= mask & !seen.touched & line.touched;
            line.touched |= mask;
            line.written |= written;
            seen.touched |= mask;
        }
    }

    fn owner(&self, address: u64) -> Option<Rc<str>> {
        self.owners.range(..=address).next_back()?.1.clone()
    }

    pub fn name(&mut self, bytes: Range<u64>, name: &str) {
        let name = (self.names.get_or_insert_with(name, |name| name.into())).clone();
        let after = self.owner(bytes.end);
        while let Some((&start, _)) = self.owners.range(bytes.clone()).next() {
            self.owners.remove(&start);
        }
        self.owners.insert(bytes.start, Some(name));
        self.owners.insert(bytes.end, after);
    }

    /// The structures, with the most sharing misses first.
    pub fn structures(&self, index: &Index, line_bytes: u64) -> Vec<Structure> {
        let mut by_name = BTreeMap::<Option<Rc<str>>, Structure>::new();
        let touched = (self.lines.iter().zip(&index.numbers)).filter(|(line, _)| line.nodes > 0);
        for (line, number) in touched {
            let (address, class) = (number * line_bytes, line.class());
            let structure = by_name.entry(self.owner(address)).or_default();
            *match class {
                Class::Private => &mut structure.private,
                Class::ReadShared => &mut structure.read_shared,
                Class::WrittenShared => &mut structure.written_shared,
                Class::FalselyShared => &mut structure.falsely_shared,
            } += 1;
            structure.sharing_misses += line.sharing_misses;
            if line.sharing_misses > 0 {
                structure.worst.push(Offender {
                    address,
                    class,
                    nodes: line.nodes,
                    writes: line.writes,
                    sharing_misses: line.sharing_misses,
                });
                (structure.worst).sort_by_key(|line| (Reverse(line.sharing_misses), line.address));
                structure.worst.truncate(OFFENDERS);
            }
        }
        let named = by_name.into_iter().map(|(name, structure)| Structure {
            name: name.as_deref().map(str::to_owned),
            ..structure
        });
        let mut structures: Vec<_> = named.collect();
        structures.sort_by_key(|structure| Reverse(structure.sharing_misses));
        structures
    }
}
