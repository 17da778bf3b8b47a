//! A writer's ring of changes. Positions count entries from the pool's creation, and never wrap.
//!
//! The writer never waits for space. It writes at most a quarter of the ring past its published
//! head, so a reader that finds that head at most three quarters ahead has read intact entries.

use std::ops::Range;

use crate::cache::{Cache, Lines};
use crate::pool::Layout;

const LINE_BITS: u32 = 34;
const MAX_RUN: usize = (1 << (62 - LINE_BITS)) - 1;
/// Far beyond any real position or clock. A larger one is damage.
pub(crate) const MAX_POSITION: u64 = (1 << 62) - 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    /// The lines, by number, of new objects.
    Born(Range<usize>),
    /// The lines of changed links.
    Modified(Range<usize>),
    /// Every object stamped with this time or an earlier one has been logged.
    Clock(u64),
}

impl Entry {
    /// Splits `run` into the pieces that one entry can hold.
    pub(crate) fn pieces(run: &Range<usize>) -> impl Iterator<Item = Range<usize>> + use<> {
        let end = run.end;
        run.clone()
            .step_by(MAX_RUN)
            .map(move |start| start..end.min(start + MAX_RUN))
    }

    fn encode(&self) -> u64 {
        let lines = |run: &Range<usize>| (run.len() << LINE_BITS | run.start) as u64;
        match self {
            Entry::Born(run) => lines(run) << 2 | 1,
            Entry::Modified(run) => lines(run) << 2 | 2,
            Entry::Clock(clock) => clock << 2 | 3,
        }
    }

    /// The line of an entry that names just one, which most do. This is much shorter than `decode`.
    #[inline]
    pub(crate) fn decode_line(word: u64, heap: &Range<usize>) -> Option<usize> {
        // With any other length, this is outside the heap. Tag 0 borrows, and so looks like tag 3.
        let fields = word.wrapping_sub(1 << (2 + LINE_BITS) | 1);
        let line = (fields >> 2) as usize;
        (fields & 2 == 0 && heap.contains(&line)).then_some(line)
    }

    /// `heap` is in lines. `None` is a word that no writer could have written.
    #[inline]
    pub(crate) fn decode(word: u64, heap: &Range<usize>) -> Option<Entry> {
        let first = (word >> 2) as usize & ((1 << LINE_BITS) - 1);
        let run = first..first + (word >> (2 + LINE_BITS)) as usize;
        let in_heap = heap.start <= run.start && run.end <= heap.end && !run.is_empty();
        match word & 3 {
            1 if in_heap => Some(Entry::Born(run)),
            2 if in_heap => Some(Entry::Modified(run)),
            3 => Some(Entry::Clock(word >> 2)),
            _ => None,
        }
    }
}

/// Whether the entries from `position` on may have been overwritten, given the published `head`.
pub(crate) fn is_lapped(layout: &Layout, position: u64, head: u64) -> bool {
    // Only damage puts a head behind a position.
    head.checked_sub(position)
        .is_none_or(|ahead| ahead > (layout.log_entries - lookahead(layout)) as u64)
}

fn lookahead(layout: &Layout) -> usize {
    layout.log_entries / 4
}

/// The bytes that hold `positions`, of which there are at most a ring's worth: up to the ring's end,
/// then from its start.
pub(crate) fn ring_bytes(
    layout: &Layout,
    writer: usize,
    positions: Range<u64>,
) -> [Range<usize>; 2] {
    let ring = layout.log(writer);
    let start = layout.log_entry(writer, positions.start);
    let end = start + (positions.end - positions.start) as usize * 8;
    [
        start..end.min(ring.end),
        ring.start..ring.start + end.saturating_sub(ring.end),
    ]
}

pub(crate) fn add_ring_lines(
    layout: &Layout,
    writer: usize,
    positions: Range<u64>,
    lines: &mut Lines,
) {
    for bytes in ring_bytes(layout, writer, positions) {
        lines.add(bytes);
    }
}

/// Makes every reader treat `writer` as having lapped it. The caller has taken over its lines.
pub(crate) fn lap(cache: &Cache, layout: &Layout, writer: usize) {
    let head = cache.load_fresh(layout.head(writer));
    cache.publish(
        layout.head(writer),
        head.wrapping_add(layout.log_entries as u64),
    );
}

/// The writing end of a ring.
pub(crate) struct Log {
    writer: usize,
    head: u64,
}

impl Log {
    pub(crate) fn resume(writer: usize, head: u64) -> Log {
        Log { writer, head }
    }

    pub(crate) fn head(&self) -> u64 {
        self.head
    }

    /// Writes as many of `entries` as may go past the head, and adds their lines to `dirty`.
    /// Readers do not see them yet, so this can share the fence of the objects themselves.
    pub(crate) fn stage(
        &self,
        cache: &Cache,
        layout: &Layout,
        entries: &[Entry],
        dirty: &mut Lines,
    ) {
        let staged = &entries[..entries.len().min(lookahead(layout))];
        for (position, entry) in (self.head..).zip(staged) {
            cache.store(layout.log_entry(self.writer, position), entry.encode());
        }
        add_ring_lines(
            layout,
            self.writer,
            self.head..self.head + staged.len() as u64,
            dirty,
        );
    }

    /// Publishes `entries`, which were staged and written back. Writes back `dirty` too.
    pub(crate) fn publish(
        &mut self,
        cache: &Cache,
        layout: &Layout,
        entries: &[Entry],
        dirty: &mut Lines,
    ) {
        for (index, chunk) in entries.chunks(lookahead(layout)).enumerate() {
            if index > 0 {
                self.stage(cache, layout, chunk, dirty);
                cache.write_back_all(dirty);
            }
            self.head += chunk.len() as u64;
            cache.store(layout.head(self.writer), self.head);
            dirty.add_word(layout.head(self.writer));
            cache.write_back_all(dirty);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_decoding_takes_exactly_the_valid_single_lines() {
        let last = (1 << LINE_BITS) - 1;
        for heap in [0..100, 64..100, 64..last + 1] {
            for line in [0, 1, 63, 64, 65, 99, 100, last] {
                for len in [0, 1, 2, 3, MAX_RUN] {
                    for tag in 0..4 {
                        let word = ((len << LINE_BITS | line) << 2 | tag) as u64;
                        let expected = match Entry::decode(word, &heap) {
                            Some(Entry::Born(run) | Entry::Modified(run)) if len == 1 => {
                                Some(run.start)
                            }
                            _ => None,
                        };
                        assert_eq!(Entry::decode_line(word, &heap), expected, "{word:#x}");
                    }
                }
            }
        }
    }
}
