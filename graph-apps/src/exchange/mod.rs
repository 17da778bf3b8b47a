//! Moving data between nodes.
//!
//! A [`Post`] carries messages, for setting a run up and for its results. A [`Lane`] carries one
//! kind of vertex data in every round: by reads of the pool, or by messages for the baseline.

mod mailboxes;
mod message_lane;
#[cfg(feature = "mpi")]
mod mpi;
mod packing;
mod pool_lane;
mod post;
mod subscriber;
#[cfg(test)]
mod tests;

use anyhow::Result;
use bounded_incoherence::{Plain, PoolOptions};

pub(crate) use message_lane::MessageLane;
pub(crate) use pool_lane::PoolLane;
pub(crate) use post::Post;

const LINE: usize = 64;
/// The most updates that a lane delivers at a time.
pub(crate) const BATCH: usize = 256;

/// A pool for the nodes' mailboxes, and for lanes that hold `lane_bytes` in all.
pub(crate) fn pool_options(nodes: usize, lane_bytes: usize) -> PoolOptions {
    let data = mailboxes::bytes(nodes) + lane_bytes;
    // The logs of modified lines, the library's own tables, and rounding up.
    let overhead = data / 3 + (2 << 20) + nodes * (64 << 10);
    PoolOptions::new(data + overhead)
        .nodes(nodes)
        .log_entries(64)
}

/// What a node tells all the others at a barrier.
#[derive(Clone, Copy, Plain)]
#[repr(C)]
pub(crate) struct Summary {
    pub changed: u64,
    /// The lowest priority of any vertex that has yet to scatter.
    pub lowest: u64,
    /// 1 for each node that has work, and more if one may be giving work to another.
    pub busy: u64,
    /// The most rounds that any node has run.
    pub rounds: u64,
    pub totals: [f64; 2],
}

impl Summary {
    pub const IDLE: Self = Self {
        changed: 0,
        lowest: u64::MAX,
        busy: 0,
        rounds: 0,
        totals: [0.0; 2],
    };

    #[inline]
    pub fn merge(&mut self, other: &Self) {
        self.changed += other.changed;
        self.lowest = self.lowest.min(other.lowest);
        self.busy += other.busy;
        self.rounds = self.rounds.max(other.rounds);
        self.totals[0] += other.totals[0];
        self.totals[1] += other.totals[1];
    }

    /// Every node must merge in the same order, so that they all round alike and decide alike.
    pub fn of_all(summaries: impl IntoIterator<Item = Self>) -> Self {
        let mut all = Self::IDLE;
        summaries
            .into_iter()
            .for_each(|summary| all.merge(&summary));
        all
    }
}

/// Which of a node's slots have changed since it last published them.
#[derive(Clone, Copy)]
pub(crate) enum Changed<'a> {
    All,
    Only(&'a [u32]),
}

/// A replica on this node that follows a slot on another.
#[derive(Clone, Copy)]
pub(crate) struct Subscription {
    pub slot: u32,
    pub replica: u32,
}

/// Who reads what in a lane. The lists are indexed by the other node, and sorted by slot.
pub(crate) struct Routes {
    /// This node's slots that the other follows.
    pub to: Vec<Vec<u32>>,
    /// The other's slots that this node follows.
    pub from: Vec<Vec<Subscription>>,
}

impl Routes {
    pub fn new(nodes: usize) -> Self {
        Self {
            to: vec![Vec::new(); nodes],
            from: vec![Vec::new(); nodes],
        }
    }

    /// The number of this node's slots, up to the last that anybody follows.
    fn slots(&self) -> usize {
        let ends = self.to.iter().filter_map(|slots| slots.last());
        ends.max().map_or(0, |&last| last as usize + 1)
    }
}

/// Collects updates before any is used, so that the misses of reading them overlap.
struct Batches<T, F> {
    batch: Vec<(u32, T)>,
    deliver: F,
}

impl<T, F: FnMut(&[(u32, T)])> Batches<T, F> {
    fn new(deliver: F) -> Self {
        Self {
            batch: Vec::with_capacity(BATCH),
            deliver,
        }
    }

    #[inline]
    fn extend(&mut self, count: usize, update: impl Fn(usize) -> (u32, T)) {
        let mut start = 0;
        while start < count {
            let end = count.min(start + BATCH - self.batch.len());
            self.batch.extend((start..end).map(&update));
            start = end;
            if self.batch.len() == BATCH {
                self.flush();
            }
        }
    }

    fn flush(&mut self) {
        (self.deliver)(&self.batch);
        self.batch.clear();
    }
}

/// Each node has an array of slots, and follows some slots of the others.
///
/// A run's two lanes take turns, so the barrier of one keeps the other's readers and writers apart.
pub(crate) enum Lane<T: Plain + Copy> {
    Pool(Box<PoolLane<T>>),
    Messages(MessageLane),
}

impl<T: Plain + Copy> Lane<T> {
    /// Waits until every node has published, and returns their summaries merged.
    pub fn publish(
        &mut self,
        slots: impl Fn(u32) -> T,
        changed: Changed,
        own: Summary,
        post: &mut Post,
    ) -> Result<Summary> {
        match self {
            Self::Pool(lane) => lane.publish(slots, changed, own),
            Self::Messages(lane) => lane.publish(slots, changed, own, post),
        }
    }

    /// Delivers `(replica, slot's contents)` for each subscription that changed, and perhaps for
    /// others. Unless `fresh`, contents may be old, and a change may be left for a later read.
    /// Under a dense schedule each subscription is delivered exactly once.
    pub fn read(&mut self, fresh: bool, post: &Post, deliver: impl FnMut(&[(u32, T)])) {
        let mut batches = Batches::new(deliver);
        match self {
            Self::Pool(lane) => lane.read(fresh, &mut batches),
            Self::Messages(lane) => lane.read(post, &mut batches),
        }
        batches.flush();
    }
}
