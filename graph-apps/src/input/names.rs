//! The names that vertices have in their file.

use super::Error;
use super::error::shown;
use super::parse::{name, number, records::trim};

/// The name of each vertex. Numbers are in ascending order, and text in order of appearance.
#[derive(Clone, Debug)]
pub struct Names(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Range { first: u64, count: u32 },
    Numbers(Vec<u64>),
    Text(Texts),
}

impl Names {
    pub(super) fn range(first: u64, count: u32) -> Self {
        Self(Kind::Range { first, count })
    }

    pub(super) fn numbers(ascending: Vec<u64>) -> Self {
        match ascending[..] {
            [first, .., last] if last - first >= ascending.len() as u64 => {
                Self(Kind::Numbers(ascending))
            }
            _ => Self::range(
                ascending.first().copied().unwrap_or(0),
                ascending.len() as u32,
            ),
        }
    }

    pub(super) fn text(texts: Texts) -> Self {
        Self(Kind::Text(texts))
    }

    /// The number of vertices.
    pub(super) fn count(&self) -> u32 {
        match &self.0 {
            Kind::Range { count, .. } => *count,
            Kind::Numbers(ids) => ids.len() as u32,
            Kind::Text(texts) => texts.len() as u32,
        }
    }

    /// Appends a vertex's name to `out`, as UTF-8 with no control character.
    ///
    /// # Panics
    /// If there is no such vertex.
    pub(crate) fn write(&self, vertex: u32, out: &mut Vec<u8>) {
        assert!(vertex < self.count(), "no vertex {vertex}");
        match &self.0 {
            Kind::Range { first, .. } => write_number(first + u64::from(vertex), out),
            Kind::Numbers(ids) => write_number(ids[vertex as usize], out),
            Kind::Text(texts) => out.extend_from_slice(texts.get(vertex as usize)),
        }
    }

    /// A vertex's name.
    ///
    /// # Panics
    /// If there is no such vertex.
    pub fn name(&self, vertex: u32) -> String {
        let mut name = Vec::new();
        self.write(vertex, &mut name);
        String::from_utf8_lossy(&name).into_owned()
    }

    /// The vertex that a user means by `name`. The error says what the names are like.
    pub fn find(&self, name: &str) -> Result<u32, Error> {
        let text = trim(name.as_bytes());
        let id = number::whole(text);
        let found = match &self.0 {
            Kind::Range { first, count } => id
                .and_then(|id| u32::try_from(id.checked_sub(*first)?).ok())
                .filter(|vertex| vertex < count),
            Kind::Numbers(ids) => id
                .and_then(|id| ids.binary_search(&id).ok())
                .map(|vertex| vertex as u32),
            Kind::Text(texts) => name::clean(text, false)
                .ok()
                .and_then(|name| texts.position(|other| *other == *name.text)),
        };
        found.ok_or_else(|| {
            Error::new(format!(
                "the graph has no vertex {}; {}",
                shown(text),
                self.hint(text)
            ))
        })
    }

    fn hint(&self, missing: &[u8]) -> String {
        let Kind::Text(texts) = &self.0 else {
            let (first, last) = (self.name(0), self.name(self.count() - 1));
            let gaps = if matches!(self.0, Kind::Numbers(_)) {
                ", with gaps"
            } else {
                ""
            };
            return format!("its vertices are numbered from {first} to {last}{gaps}");
        };
        let id = number::whole(missing);
        let alike = |other: &[u8]| {
            other.eq_ignore_ascii_case(missing) || id.is_some() && number::whole(other) == id
        };
        match texts.position(alike) {
            Some(vertex) => format!("did you mean {}?", shown(texts.get(vertex as usize))),
            None => format!("its vertices have names such as {}", shown(texts.get(0))),
        }
    }
}

/// Many strings in one allocation.
#[derive(Clone, Debug, Default)]
pub(super) struct Texts {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Texts {
    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn push(&mut self, text: &[u8]) {
        self.bytes.extend_from_slice(text);
        self.ends.push(self.bytes.len());
    }

    pub(super) fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[start..self.ends[index]]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    fn position(&self, wanted: impl FnMut(&[u8]) -> bool) -> Option<u32> {
        self.iter().position(wanted).map(|index| index as u32)
    }
}

fn write_number(number: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}
