//! The table that divides the heap among the nodes. It is written under the pool lock.
//!
//! A run of segments has one word, that of its first segment, so one store takes or frees it.

use std::ops::Range;

use super::Layout;
use crate::cache::{Cache, LINE};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// One segment of equal blocks, each of `lines`.
    Slab { lines: usize },
    /// One block.
    Large,
    /// The data of an array or channel. It has no links, so engines leave it alone.
    Bulk,
}

#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub(crate) segments: Range<usize>,
    pub(crate) purpose: Purpose,
    pub(crate) owner: usize,
}

impl Run {
    pub(crate) fn bytes(&self, layout: &Layout) -> Range<usize> {
        layout.segment(self.segments.start)..layout.segment(self.segments.end)
    }

    /// The offset of each block.
    pub(crate) fn blocks(&self, layout: &Layout) -> impl Iterator<Item = usize> + use<> {
        let (bytes, size) = (self.bytes(layout), self.block_bytes(layout));
        let count = if self.purpose == Purpose::Bulk {
            0
        } else {
            bytes.len() / size
        };
        bytes.step_by(size).take(count)
    }

    pub(crate) fn block_bytes(&self, layout: &Layout) -> usize {
        match self.purpose {
            Purpose::Slab { lines } => lines * LINE,
            Purpose::Large | Purpose::Bulk => self.bytes(layout).len(),
        }
    }
}

const DAMAGED: Error = Error::Damaged {
    part: "segment table",
};

pub(crate) struct Segments<'a> {
    cache: &'a Cache,
    layout: &'a Layout,
    high_water: usize,
}

impl<'a> Segments<'a> {
    /// Reads the table from memory. Without the pool lock, it still shows each run that is in use
    /// from before this call until the end of the walk.
    pub(crate) fn read(cache: &'a Cache, layout: &'a Layout) -> Result<Segments<'a>> {
        let high_water = cache.load_fresh(Layout::HIGH_WATER) as usize;
        if high_water > layout.segments {
            return Err(DAMAGED);
        }
        cache.invalidate(layout.segment_entry(0)..layout.segment_entry(high_water));
        Ok(Segments {
            cache,
            layout,
            high_water,
        })
    }

    /// The run that starts at `first`.
    pub(crate) fn run(&self, first: usize) -> Result<Option<Run>> {
        let entry = self.cache.load(self.layout.segment_entry(first));
        let (size, owner) = ((entry >> 32) as usize, usize::from((entry >> 16) as u16));
        let (purpose, count) = match entry as u16 {
            0 if entry == 0 => return Ok(None),
            1 if size <= self.layout.segment_bytes / LINE / 2 => (Purpose::Slab { lines: size }, 1),
            2 => (Purpose::Large, size),
            3 => (Purpose::Bulk, size),
            _ => return Err(DAMAGED),
        };
        if size == 0 || first + count > self.layout.segments || owner >= self.layout.nodes {
            return Err(DAMAGED);
        }
        Ok(Some(Run {
            segments: first..first + count,
            purpose,
            owner,
        }))
    }

    pub(crate) fn runs(&self) -> Result<Vec<Run>> {
        let (mut runs, mut next) = (Vec::new(), 0);
        while next < self.high_water {
            let run = self.run(next)?;
            next = run.as_ref().map_or(next + 1, |run| run.segments.end);
            runs.extend(run);
        }
        Ok(runs)
    }

    /// The first `count` free segments in a row, from `start` on. No run may straddle `start`.
    pub(crate) fn find_free(&self, mut start: usize, count: usize) -> Result<Option<Range<usize>>> {
        let mut next = start;
        while next < self.high_water && next - start < count {
            next = match self.run(next)? {
                Some(run) => {
                    start = run.segments.end;
                    start
                }
                None => next + 1,
            };
        }
        Ok((count <= self.layout.segments - start).then(|| start..start + count))
    }

    /// Records that `segments` are about to be written. Returns those that have been in use before.
    pub(crate) fn raise_high_water(&mut self, segments: &Range<usize>) -> Range<usize> {
        let used_before = segments.start..segments.end.min(self.high_water).max(segments.start);
        if segments.end > self.high_water {
            self.high_water = segments.end;
            self.cache.publish(Layout::HIGH_WATER, segments.end as u64);
        }
        used_before
    }

    pub(crate) fn record(&self, run: &Run) {
        let (kind, size) = match run.purpose {
            Purpose::Slab { lines } => (1, lines),
            Purpose::Large => (2, run.segments.len()),
            Purpose::Bulk => (3, run.segments.len()),
        };
        let entry = size << 32 | run.owner << 16 | kind;
        self.cache
            .publish(self.layout.segment_entry(run.segments.start), entry as u64);
    }

    pub(crate) fn release(&self, first: usize) {
        self.cache.publish(self.layout.segment_entry(first), 0);
    }
}
