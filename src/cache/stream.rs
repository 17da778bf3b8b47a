//! A batch of invalidations that are issued as they are found.
//!
//! Decoding a log then overlaps with the flushes, and nothing needs sorting.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::{Backend, Cache, Event, Flush, LINE, cpu};

const REMEMBERED: usize = 64;

pub(crate) struct Invalidations<'a> {
    cache: &'a Cache,
    flush: Flush,
    /// Single lines that are in the batch already: a hot link is logged again and again.
    recent: [usize; REMEMBERED],
    lines: u64,
}

impl Invalidations<'_> {
    /// Adds single lines by their numbers, but none that was added just now.
    #[inline(always)]
    pub(crate) fn add_lines(&mut self, lines: impl Iterator<Item = usize>) {
        let (cache, recent) = (self.cache, &mut self.recent);
        let is_new =
            |line: &usize| std::mem::replace(&mut recent[line % REMEMBERED], *line) != *line;
        let (lines, mut count) = (lines.filter(is_new), 0);
        match &cache.backend {
            // All that does not change from line to line stays out of the loop.
            Backend::Hardware { .. } => {
                let (base, end) = (cache.base().cast_const(), cache.len / LINE);
                let address = |line: usize| {
                    assert!(line < end, "a line is outside the pool");
                    count += 1;
                    base.wrapping_add(line * LINE)
                };
                // SAFETY: the CPU has the instruction, and the lines are inside the mapping.
                unsafe { cpu::issue(self.flush, lines.map(address)) }
            }
            Backend::Emulated(emulator) => lines.for_each(|line| {
                let runs = [cache.checked(line..line + 1)];
                count += 1;
                cache.note(Event::Invalidate(&runs));
                emulator.invalidate(&runs);
            }),
        }
        self.lines += count;
    }

    /// Adds lines by their numbers.
    #[inline(always)]
    pub(crate) fn add_run(&mut self, run: Range<usize>) {
        let run = self.cache.checked(run);
        self.lines += run.len() as u64;
        match &self.cache.backend {
            Backend::Hardware { .. } => {
                let base = self.cache.base().cast_const();
                // SAFETY: the CPU has the instruction, and the lines are inside the mapping.
                unsafe { cpu::issue(self.flush, run.map(|line| base.add(line * LINE))) }
            }
            Backend::Emulated(emulator) => {
                let runs = [run];
                self.cache.note(Event::Invalidate(&runs));
                emulator.invalidate(&runs);
            }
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
            flush: Flush::current().invalidating(),
            recent: [usize::MAX; REMEMBERED],
            lines: 0,
        };
        cpu::fence();
        find(&mut batch);
        if batch.lines > 0 {
            cpu::fence();
            self.counts.invalidated.fetch_add(batch.lines, Relaxed);
            self.counts.fences.fetch_add(1, Relaxed);
        }
    }
}
