//! A writer's ring of changes. Positions count entries from the pool's creation, and never wrap.
//!
//! The writer never waits for space. It writes at most a quarter of the ring past its published
//! head, so a reader that finds that head at most three quarters ahead has read intact entries.

use std::ops::Range;

use crate::cache::{Cache, LINE, Lines};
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

    /// Reads entries as this node has them cached. `None` is one that no writer could have written.
    #[inline]
    pub(crate) fn read(
        cache: &Cache,
        layout: &Layout,
        writer: usize,
        positions: Range<u64>,
    ) -> impl Iterator<Item = Option<Entry>> {
        let (layout, heap) = (
            *layout,
            layout.heap().start / LINE..layout.heap().end / LINE,
        );
        positions.map(move |position| {
            Entry::decode(cache.load(layout.log_entry(writer, position)), &heap)
        })
    }

    #[inline]
    fn decode(word: u64, heap: &Range<usize>) -> Option<Entry> {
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

/// Adds the lines of the ring that hold `positions`, of which there are at most a ring's worth.
pub(crate) fn add_ring_lines(
    layout: &Layout,
    writer: usize,
    positions: Range<u64>,
    lines: &mut Lines,
) {
    let ring = layout.log(writer);
    let start = layout.log_entry(writer, positions.start);
    let end = start + (positions.end - positions.start) as usize * 8;
    lines.add(start..end.min(ring.end));
    lines.add(ring.start..ring.start + end.saturating_sub(ring.end));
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
