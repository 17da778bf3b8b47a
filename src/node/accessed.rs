//! The working set of a node that invalidates what it accessed.
//!
//! Prefetch can leave any line stale, accessed or not. So a pass keeps fresh what was read since
//! the previous pass and forgets the rest, and reading something outside the set invalidates it.

use std::io;
use std::ops::Range;

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::cache::{Cache, LINE, Lines, lines_of};
use crate::words::Words;

const READ_LATELY: u64 = 1;

pub(crate) struct AccessedSet {
    /// A word for each line of the pool: how many lines from it on are kept fresh, then one flag.
    states: Words,
    /// The lines whose word is not 0. Holding the lock keeps additions and passes apart.
    members: Mutex<Vec<usize>>,
}

impl AccessedSet {
    pub(crate) fn new(pool_bytes: usize) -> io::Result<AccessedSet> {
        Ok(AccessedSet {
            states: Words::zeros(pool_bytes / LINE)?,
            members: Mutex::default(),
        })
    }

    fn members(&self) -> MutexGuard<'_, Vec<usize>> {
        self.members.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes `bytes` at least as fresh as the latest pass.
    pub(crate) fn admit(&self, cache: &Cache, bytes: Range<usize>) {
        let run = lines_of(bytes.clone());
        let (state, wanted) = (&self.states[run.start], (run.len() as u64) << 1);
        let old = state.load(Acquire);
        let mark = || {
            state
                .compare_exchange(old, old | READ_LATELY, AcqRel, Acquire)
                .is_ok()
        };
        if old >= wanted && (old & READ_LATELY != 0 || mark()) {
            return;
        }
        let mut members = self.members();
        cache.invalidate(bytes);
        let old = state.load(Acquire);
        state.store(old.max(wanted) | READ_LATELY, Release);
        if old == 0 {
            members.push(run.start);
        }
    }

    pub(crate) fn refresh(&self, cache: &Cache, stale: &mut Lines) {
        let mut members = self.members();
        members.retain(|line| {
            let age = |old: u64| {
                Some(if old & READ_LATELY == 0 {
                    0
                } else {
                    old ^ READ_LATELY
                })
            };
            let (Ok(old) | Err(old)) = self.states[*line].fetch_update(AcqRel, Acquire, age);
            let is_kept = old & READ_LATELY != 0;
            if is_kept {
                stale.add_run(*line..line + (old >> 1) as usize);
            }
            is_kept
        });
        cache.invalidate_all(stale);
    }
}
