//! A batch of invalidations that are issued as they are found.
//!
//! Decoding a log then overlaps with the flushes, and nothing needs sorting.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::{Backend, Cache, x86};

const REMEMBERED: usize = 64;

pub(crate) struct Invalidations<'a> {
    cache: &'a Cache,
    /// Single lines that are in the batch already: a hot link is logged again and again.
    recent: [usize; REMEMBERED],
    lines: u64,
}

impl Invalidations<'_> {
    /// Adds one line by its number, unless it was added just now.
    #[inline(always)]
    pub(crate) fn add_line(&mut self, line: usize) {
        if std::mem::replace(&mut self.recent[line % REMEMBERED], line) != line {
            self.add_run(line..line + 1);
        }
    }

    /// Adds lines by their numbers.
    #[inline(always)]
    pub(crate) fn add_run(&mut self, run: Range<usize>) {
        let run = self.cache.checked(run);
        self.lines += run.len() as u64;
        match &self.cache.backend {
            // SAFETY: the lines were checked to be inside the mapping.
            Backend::Hardware { instructions, .. } => unsafe {
                instructions.start_invalidating(self.cache.base(), &[run])
            },
            Backend::Emulated(emulator) => emulator.invalidate(&[run]),
        }
    }
}

impl Cache {
    /// Invalidates what `find` adds, under one fence. It is ordered after what came before this
    /// call, but not after the loads of `find`.
    #[inline]
    pub(crate) fn invalidate_as_found(&self, find: impl FnOnce(&mut Invalidations<'_>)) {
        let mut batch = Invalidations {
            cache: self,
            recent: [usize::MAX; REMEMBERED],
            lines: 0,
        };
        x86::fence();
        find(&mut batch);
        if batch.lines > 0 {
            x86::fence();
            self.counts.invalidated.fetch_add(batch.lines, Relaxed);
            self.counts.fences.fetch_add(1, Relaxed);
        }
    }
}
