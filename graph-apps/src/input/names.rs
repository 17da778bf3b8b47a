//! The names that vertices have in their file.

use super::Error;

/// The name of each vertex. Numbers are in ascending order, and text in order of appearance.
#[derive(Clone, Debug)]
pub struct Names(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Range { first: u64, count: u32 },
    Numbers(Vec<u64>),
}

impl Names {
    pub(super) fn range(first: u64, count: u32) -> Self {
        Self(Kind::Range { first, count })
    }

    pub(super) fn numbers(ascending: Vec<u64>) -> Self {
        Self(Kind::Numbers(ascending))
    }

    /// The number of vertices.
    pub fn count(&self) -> u32 {
        match &self.0 {
            Kind::Range { count, .. } => *count,
            Kind::Numbers(ids) => ids.len() as u32,
        }
    }

    /// Appends a vertex's name to `out`, as UTF-8 with no control character.
    ///
    /// # Panics
    /// If there is no such vertex.
    pub fn write(&self, vertex: u32, out: &mut Vec<u8>) {
        assert!(vertex < self.count(), "no vertex {vertex}");
        match &self.0 {
            Kind::Range { first, .. } => write_number(first + u64::from(vertex), out),
            Kind::Numbers(ids) => write_number(ids[vertex as usize], out),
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
        let id = name.trim().parse::<u64>().ok();
        let found = id.and_then(|id| match &self.0 {
            Kind::Range { first, count } => {
                id.checked_sub(*first).filter(|&v| v < u64::from(*count))
            }
            Kind::Numbers(ids) => ids.binary_search(&id).ok().map(|v| v as u64),
        });
        found
            .map(|v| v as u32)
            .ok_or_else(|| Error::new(format!("the graph has no vertex {name:?}")))
    }
}

fn write_number(mut number: u64, out: &mut Vec<u8>) {
    let mut digits = [0; 20];
    let mut start = digits.len();
    loop {
        start -= 1;
        digits[start] = b'0' + (number % 10) as u8;
        number /= 10;
        if number == 0 {
            return out.extend_from_slice(&digits[start..]);
        }
    }
}
