//! The replicas that have yet to scatter, by priority.

use std::collections::BTreeMap;

use crate::memory::Bits;

/// A replica whose priority improves is listed again; its older entry is skipped when reached.
pub(super) struct Agenda {
    buckets: BTreeMap<u32, Vec<u32>>,
    waiting: Bits,
}

impl Agenda {
    pub fn new(replicas: usize) -> Self {
        Self {
            buckets: BTreeMap::new(),
            waiting: Bits::new(replicas),
        }
    }

    #[inline]
    pub fn add(&mut self, replica: u32, priority: u32) {
        self.waiting.insert(replica);
        self.buckets.entry(priority).or_default().push(replica);
    }

    /// The lowest priority at which a replica waits.
    pub fn lowest(&mut self) -> Option<u32> {
        while let Some(mut bucket) = self.buckets.first_entry() {
            while let Some(&replica) = bucket.get().last() {
                if self.waiting.contains(replica) {
                    return Some(*bucket.key());
                }
                bucket.get_mut().pop();
            }
            bucket.remove();
        }
        None
    }

    /// Replaces `frontier` with the replicas whose priority is at most `due`, and returns their
    /// cost. Later priorities join them while the cost stays within `spare`: doing a little work
    /// early, and perhaps twice, is cheaper than giving it a round of its own.
    pub fn take(
        &mut self,
        due: u64,
        spare: usize,
        cost: impl Fn(u32) -> usize,
        frontier: &mut Vec<u32>,
    ) -> usize {
        frontier.clear();
        let mut total = 0;
        while let Some(bucket) = self.buckets.first_entry() {
            let within_spare = |sum: usize, &replica: &u32| {
                Some(sum + 1 + cost(replica)).filter(|&sum| sum <= spare)
            };
            let is_due = u64::from(*bucket.key()) <= due;
            if !is_due && bucket.get().iter().try_fold(total, within_spare).is_none() {
                break;
            }
            for replica in bucket.remove() {
                if self.waiting.remove(replica) {
                    total += cost(replica);
                    frontier.push(replica);
                }
            }
        }
        total
    }
}
