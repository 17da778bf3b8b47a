//! Adjacency lists in compressed sparse rows.

use std::ops::Range;

use crate::memory::huge_filled;

/// One entry of a row: the vertex at the edge's other end, and perhaps a weight.
/// Entries order by that vertex, then by weight.
pub(crate) trait Entry: Copy + Ord + Default + Send + Sync {
    const WEIGHTED: bool;
    fn new(end: u32, weight: f32) -> Self;
    fn end(self) -> u32;
    fn weight(self) -> f32;
}

impl Entry for u32 {
    const WEIGHTED: bool = false;

    #[inline]
    fn new(end: u32, _: f32) -> Self {
        end
    }

    #[inline]
    fn end(self) -> u32 {
        self
    }

    #[inline]
    fn weight(self) -> f32 {
        1.0
    }
}

/// Floats without a sign order as their bits do; `abs` is there for -0.
impl Entry for u64 {
    const WEIGHTED: bool = true;

    #[inline]
    fn new(end: u32, weight: f32) -> Self {
        u64::from(end) << 32 | u64::from(weight.abs().to_bits())
    }

    #[inline]
    fn end(self) -> u32 {
        (self >> 32) as u32
    }

    #[inline]
    fn weight(self) -> f32 {
        f32::from_bits(self as u32)
    }
}

/// Edges as `[source, target]`. `weights` is empty if they all weigh 1.
#[derive(Default)]
pub(crate) struct EdgeList {
    pub ends: Vec<[u32; 2]>,
    pub weights: Vec<f32>,
}

pub(crate) struct Rows<E> {
    starts: Vec<usize>,
    entries: Vec<E>,
}

impl<E: Entry> Rows<E> {
    /// Row `target` lists its sources in order. Parallel edges collapse to the lightest.
    pub fn by_target(rows: usize, edges: EdgeList) -> Self {
        let mut lengths = huge_filled(0, rows + 1);
        for &[_, target] in &edges.ends {
            lengths[target as usize + 1] += 1;
        }
        let mut built = Self::unfilled(lengths);
        for (edge, &[source, target]) in edges.ends.iter().enumerate() {
            let weight = if E::WEIGHTED {
                edges.weights[edge]
            } else {
                1.0
            };
            built.append(target, E::new(source, weight));
        }
        drop(edges);
        built.sort_and_collapse();
        built
    }

    /// The same edges, turned round.
    pub fn transposed(&self) -> Self {
        let mut lengths = huge_filled(0, self.starts.len());
        for entry in &self.entries {
            lengths[entry.end() as usize + 1] += 1;
        }
        let mut built = Self::unfilled(lengths);
        for (row, entry) in self.edges() {
            built.append(entry.end(), E::new(row, entry.weight()));
        }
        built
    }

    /// Each row as it is, followed by the edges that lead the other way. Self-loops stay single.
    pub fn symmetrised(&self) -> Self {
        let reversible = || self.edges().filter(|(row, entry)| *row != entry.end());
        let mut lengths = huge_filled(0, self.starts.len());
        for row in self.ids() {
            lengths[row as usize + 1] = self.row(row).len();
        }
        reversible().for_each(|(_, entry)| lengths[entry.end() as usize + 1] += 1);
        let mut built = Self::unfilled(lengths);
        self.edges()
            .for_each(|(row, entry)| built.append(row, entry));
        reversible()
            .for_each(|(row, entry)| built.append(entry.end(), E::new(row, entry.weight())));
        built
    }

    /// Makes room for `lengths[row + 1]` entries in each row. `starts[row + 1]` serves as the
    /// row's cursor, and so becomes its end once the row is full.
    fn unfilled(mut lengths: Vec<usize>) -> Self {
        let mut total = 0;
        for length in &mut lengths {
            total += std::mem::replace(length, total);
        }
        Self {
            starts: lengths,
            entries: huge_filled(E::default(), total),
        }
    }

    #[inline]
    fn append(&mut self, row: u32, entry: E) {
        let cursor = &mut self.starts[row as usize + 1];
        self.entries[*cursor] = entry;
        *cursor += 1;
    }

    fn sort_and_collapse(&mut self) {
        let (mut start, mut kept) = (0, 0);
        for end in &mut self.starts[1..] {
            self.entries[start..*end].sort_unstable();
            let mut previous = u32::MAX;
            for index in start..*end {
                let entry = self.entries[index];
                self.entries[kept] = entry;
                kept += usize::from(entry.end() != previous);
                previous = entry.end();
            }
            start = std::mem::replace(end, kept);
        }
        self.entries.truncate(kept);
        self.entries.shrink_to_fit();
    }

    pub fn ids(&self) -> Range<u32> {
        0..(self.starts.len() - 1) as u32
    }

    pub fn entries(&self) -> &[E] {
        &self.entries
    }

    #[inline]
    pub fn row(&self, row: u32) -> &[E] {
        &self.entries[self.starts[row as usize]..self.starts[row as usize + 1]]
    }

    #[inline]
    pub fn degree(&self, row: u32) -> usize {
        self.starts[row as usize + 1] - self.starts[row as usize]
    }

    /// Each entry, with its row.
    pub fn edges(&self) -> impl DoubleEndedIterator<Item = (u32, E)> {
        self.ids()
            .flat_map(|row| self.row(row).iter().map(move |&entry| (row, entry)))
    }
}
