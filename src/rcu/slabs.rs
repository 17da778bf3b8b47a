//! Which blocks of this node's slabs are free. It is process memory, rebuilt from block headers.

use hashbrown::HashMap;

use crate::cache::LINE;
use crate::pool::Layout;

/// The lines in a block that holds `bytes`: any number up to 8, then four sizes for each doubling.
#[inline]
pub(crate) fn class_lines(bytes: usize) -> usize {
    let lines = bytes.div_ceil(LINE);
    if lines <= 8 {
        lines
    } else {
        lines.next_multiple_of(1 << ((lines - 1).ilog2() - 2))
    }
}

#[inline]
fn class_index(lines: usize) -> usize {
    if lines <= 8 {
        return lines;
    }
    let shift = (lines - 1).ilog2() - 2;
    4 * shift as usize + (lines >> shift)
}

struct Slab {
    lines: usize,
    blocks: usize,
    free_count: usize,
    /// A set bit for each free block.
    free: Vec<u64>,
    /// No word before this one has a set bit.
    cursor: usize,
}

#[derive(Default)]
struct Class {
    /// The segments that have a free block.
    open: Vec<usize>,
    slabs: usize,
}

#[derive(Default)]
pub(crate) struct Slabs {
    by_segment: HashMap<usize, Slab>,
    classes: Vec<Class>,
    empty: usize,
}

impl Slabs {
    pub(crate) fn len(&self) -> usize {
        self.by_segment.len()
    }

    pub(crate) fn empty_count(&self) -> usize {
        self.empty
    }

    pub(crate) fn count_of(&self, lines: usize) -> usize {
        self.classes
            .get(class_index(lines))
            .map_or(0, |class| class.slabs)
    }

    pub(crate) fn owns(&self, segment: usize) -> bool {
        self.by_segment.contains_key(&segment)
    }

    /// Adds a slab, none of whose blocks is free yet.
    pub(crate) fn add(&mut self, layout: &Layout, segment: usize, lines: usize) {
        let (blocks, index) = (layout.segment_bytes / LINE / lines, class_index(lines));
        self.classes
            .resize_with(self.classes.len().max(index + 1), Class::default);
        self.classes[index].slabs += 1;
        self.by_segment.insert(
            segment,
            Slab {
                lines,
                blocks,
                free_count: 0,
                free: vec![0; blocks.div_ceil(64)],
                cursor: 0,
            },
        );
    }

    /// The offset of a block of `lines`, which is no longer free.
    #[inline]
    pub(crate) fn take(&mut self, layout: &Layout, lines: usize) -> Option<usize> {
        let open = &mut self.classes.get_mut(class_index(lines))?.open;
        let segment = *open.last()?;
        let slab = self.by_segment.get_mut(&segment)?;
        slab.cursor += slab.free[slab.cursor..]
            .iter()
            .position(|word| *word != 0)?;
        let word = &mut slab.free[slab.cursor];
        let block = slab.cursor * 64 + word.trailing_zeros() as usize;
        *word &= *word - 1;
        self.empty -= usize::from(slab.free_count == slab.blocks);
        slab.free_count -= 1;
        if slab.free_count == 0 {
            open.pop();
        }
        Some(layout.segment(segment) + block * lines * LINE)
    }

    /// Frees the block at `offset`. Returns false if no block of an owned slab is in use there.
    #[inline]
    pub(crate) fn put(&mut self, layout: &Layout, offset: usize) -> bool {
        let segment = layout.segment_of(offset);
        let Some(slab) = self.by_segment.get_mut(&segment) else {
            return false;
        };
        let line = ((offset - layout.segment(segment)) / LINE) as u32;
        let block = (line / slab.lines as u32) as usize;
        if block * slab.lines != line as usize || block >= slab.blocks || slab.is_free(block) {
            return false;
        }
        slab.free[block / 64] |= 1 << (block % 64);
        slab.cursor = slab.cursor.min(block / 64);
        slab.free_count += 1;
        self.empty += usize::from(slab.free_count == slab.blocks);
        if slab.free_count == 1 {
            self.classes[class_index(slab.lines)].open.push(segment);
        }
        true
    }

    /// The owned segments, in order.
    pub(crate) fn segments(&self) -> Vec<usize> {
        let mut segments: Vec<usize> = self.by_segment.keys().copied().collect();
        segments.sort_unstable();
        segments
    }

    /// The offset and size of each block of `segment` that is not known to be free.
    pub(crate) fn taken(&self, layout: &Layout, segment: usize) -> Vec<(usize, usize)> {
        let slab = &self.by_segment[&segment];
        let place = |block: usize| {
            (
                layout.segment(segment) + block * slab.lines * LINE,
                slab.lines * LINE,
            )
        };
        (0..slab.blocks)
            .filter(|block| !slab.is_free(*block))
            .map(place)
            .collect()
    }

    /// Gives up all empty slabs but the `keep` lowest, and returns their segments.
    pub(crate) fn remove_empty(&mut self, keep: usize) -> Vec<usize> {
        let is_empty = |segment: &usize| {
            self.by_segment[segment].free_count == self.by_segment[segment].blocks
        };
        let removed: Vec<usize> = self
            .segments()
            .into_iter()
            .filter(is_empty)
            .skip(keep)
            .collect();
        for slab in removed
            .iter()
            .filter_map(|segment| self.by_segment.remove(segment))
        {
            self.classes[class_index(slab.lines)].slabs -= 1;
        }
        self.empty -= removed.len();
        for class in &mut self.classes {
            class
                .open
                .retain(|segment| self.by_segment.contains_key(segment));
        }
        removed
    }
}

impl Slab {
    fn is_free(&self, block: usize) -> bool {
        self.free[block / 64] >> (block % 64) & 1 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_fit_waste_little_and_have_indexes_of_their_own() {
        let mut previous = (0, 0);
        for lines in 1..100_000 {
            let class = class_lines(lines * LINE);
            assert!(class >= lines && class * 4 <= lines * 5 + 3);
            assert_eq!(class_lines(class * LINE), class);
            assert_eq!(
                class_index(class),
                previous.1 + usize::from(class != previous.0)
            );
            previous = (class, class_index(class));
        }
    }
}
