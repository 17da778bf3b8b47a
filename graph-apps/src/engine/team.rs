//! The threads of one node.

use anyhow::{Context, Result};
use rayon::prelude::*;

/// Runs the parts of a phase, on the calling thread if the node has only one.
pub(crate) struct Team(Option<rayon::ThreadPool>);

impl Team {
    /// Thread `i` is pinned to `cores[i]`, if there is one.
    pub fn new(threads: usize, cores: Vec<core_affinity::CoreId>) -> Result<Self> {
        let pin = move |thread: usize| {
            if let Some(&core) = cores.get(thread) {
                core_affinity::set_for_current(core);
            }
        };
        let builder = rayon::ThreadPoolBuilder::new().num_threads(threads);
        let pool = (threads > 1).then(|| builder.start_handler(pin).build());
        Ok(Self(
            pool.transpose()
                .context("cannot start the node's threads")?,
        ))
    }

    pub fn threads(&self) -> usize {
        self.0.as_ref().map_or(1, |pool| pool.current_num_threads())
    }

    /// The results come in the order of the parts, however they were scheduled.
    pub fn map<T: Send, R: Send>(&self, parts: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        match &self.0 {
            Some(pool) if parts.len() > 1 => {
                pool.install(|| parts.into_par_iter().with_max_len(1).map(&work).collect())
            }
            _ => parts.into_iter().map(work).collect(),
        }
    }

    /// Maps over pieces of `items`; `work` also gets the index at which its piece starts.
    pub fn map_pieces<T: Send, R: Send>(
        &self,
        items: &mut [T],
        work: impl Fn(u32, &mut [T]) -> R + Sync,
    ) -> Vec<R> {
        const LONGEST: usize = 8192;
        let (mut pieces, mut rest, mut start) = (Vec::new(), items, 0);
        while !rest.is_empty() {
            // Hubs come first, and are the most work, so the first pieces are short.
            let len = (start / 8 + 16).min(LONGEST).min(rest.len());
            let (piece, tail) = rest.split_at_mut(len);
            pieces.push((start as u32, piece));
            (rest, start) = (tail, start + len);
        }
        self.map(pieces, |(start, piece)| work(start, piece))
    }
}
