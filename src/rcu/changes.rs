//! What one batch has done so far. Other threads and nodes can see none of it until it commits.

use std::collections::BTreeMap;
use std::ops::Range;

use hashbrown::HashMap;

use super::heap::Block;
use super::link::RawLink;
use crate::cache::Lines;

/// Emptying a table takes time by its capacity, so one that a large batch grew is dropped.
const KEPT_CAPACITY: usize = 1024;

#[derive(Default)]
pub(crate) struct Changes {
    pub(crate) allocated: Vec<Block>,
    /// The lines that the new objects fill.
    pub(crate) born: Lines,
    /// Start to end, for the new objects that have links.
    born_with_links: BTreeMap<usize, usize>,
    /// Places in published objects and the links that they are to hold, in the order first assigned.
    pub(crate) assigned: Vec<(usize, RawLink)>,
    /// Indexes into `assigned`, kept only once it is too long to search.
    assigned_index: HashMap<usize, usize>,
    pub(crate) freed: Vec<Block>,
}

impl Changes {
    const SEARCHED: usize = 8;

    pub(crate) fn is_empty(&self) -> bool {
        self.allocated.is_empty() && self.assigned.is_empty() && self.freed.is_empty()
    }

    pub(crate) fn note_born(&mut self, block: Block, filled: Range<usize>, has_links: bool) {
        self.allocated.push(block);
        if has_links {
            self.born_with_links.insert(filled.start, filled.end);
        }
        self.born.add(filled);
    }

    /// Whether the link at `place` is in an object of this batch.
    pub(crate) fn is_unpublished(&self, place: usize) -> bool {
        self.born_with_links
            .range(..=place)
            .next_back()
            .is_some_and(|(_, end)| place < *end)
    }

    #[inline]
    fn position(&self, place: usize) -> Option<usize> {
        if self.assigned.len() <= Changes::SEARCHED {
            self.assigned
                .iter()
                .position(|(assigned, _)| *assigned == place)
        } else {
            self.assigned_index.get(&place).copied()
        }
    }

    #[inline]
    pub(crate) fn assigned_at(&self, place: usize) -> Option<RawLink> {
        self.position(place)
            .map(|position| self.assigned[position].1)
    }

    pub(crate) fn assign(&mut self, place: usize, link: RawLink) {
        if let Some(position) = self.position(place) {
            return self.assigned[position].1 = link;
        }
        self.assigned.push((place, link));
        if self.assigned.len() > Changes::SEARCHED {
            for (position, (place, _)) in self
                .assigned
                .iter()
                .enumerate()
                .skip(self.assigned_index.len())
            {
                self.assigned_index.insert(*place, position);
            }
        }
    }

    pub(crate) fn clear(&mut self) {
        if self
            .allocated
            .len()
            .max(self.assigned.len())
            .max(self.freed.len())
            > KEPT_CAPACITY
        {
            return *self = Changes::default();
        }
        self.allocated.clear();
        self.born.clear();
        self.born_with_links.clear();
        self.assigned.clear();
        self.assigned_index.clear();
        self.freed.clear();
    }
}
