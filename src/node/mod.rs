//! A node: one member of a pool, with its cache, its readers and its engine.

mod accessed;
mod acknowledger;
pub(crate) mod admission;
pub(crate) mod bakery;
pub(crate) mod bodies;
mod counters;
mod engine;
pub(crate) mod eviction;
mod exclusive;
pub(crate) mod footprint;
pub(crate) mod fork;
pub(crate) mod log;
mod lookout;
mod membarrier;
pub(crate) mod members;
mod options;
mod pins;
mod pool_lock;
pub(crate) mod pulse;
pub(crate) mod readers;
pub(crate) mod roster;
pub(crate) mod seats;
pub(crate) mod stamp;
mod sweep;
mod tail;
pub(crate) mod thread_slots;
pub(crate) mod threads;
pub(crate) mod wait;
mod young_memo;

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use crate::cache::Cache;
use crate::pool::{Layout, View};
use crate::{Error, Pool, Result};
pub use counters::Counters;
pub use engine::{Hook, Stale};
#[cfg(feature = "cli")]
pub(crate) use eviction::Coroner;
pub(crate) use exclusive::{Exclusive, ExclusiveGuard};
use members::{Member, State};
pub(crate) use options::ObserverSource;
pub use options::{Backend, Invalidation, NodeOptions};
pub(crate) use pool_lock::PoolLock;

/// A node's state, which its handles share with its threads. What a read needs comes first.
#[repr(C)]
pub(crate) struct Core {
    /// Tells this node from all others that this process has had.
    key: u64,
    pub(crate) heap_start: usize,
    pub(crate) heap_bytes: usize,
    pub(crate) readers: readers::Readers,
    pub(crate) horizons: stamp::Horizons,
    pub(crate) cache: Cache,

    pub(crate) layout: Layout,
    pub(crate) id: usize,
    pub(crate) incarnation: u64,
    pub(crate) pool: Pool,
    pub(crate) options: NodeOptions,
    pub(crate) accessed: Option<accessed::AccessedSet>,
    pub(crate) doubt: sweep::Doubt,
    pub(crate) bodies: bodies::Bodies,
    pub(crate) pins: pins::Pins,
    /// Rises before each acknowledgement is published.
    pub(crate) acknowledgements: AtomicU64,
    /// The latest round in which a node asked for room.
    pub(crate) asked: AtomicU64,
    fork_depth: u64,
    joined_at: Instant,
    /// The first damage that a background thread met.
    pub(crate) damage: OnceLock<&'static str>,

    pub(crate) tallies: counters::Tallies,
    pub(crate) engine: Exclusive<engine::Engine>,
    footprint: footprint::Footprint,
    lookout: Exclusive<lookout::Lookout>,
}

impl Core {
    #[inline]
    pub(crate) fn view(&self) -> View<'_> {
        View {
            cache: &self.cache,
            layout: &self.layout,
        }
    }

    /// Comes before this node first stores to `bytes` of a root, other than through a batch.
    pub(crate) fn will_dirty(&self, bytes: std::ops::Range<usize>) {
        self.footprint.add(self.view(), self.id, bytes);
    }

    pub(crate) fn note_damage(&self, part: &'static str) {
        let _ = self.damage.set(part);
    }

    pub(crate) fn is_forked(&self) -> bool {
        self.fork_depth != fork::depth()
    }

    /// Comes before taking any mutex: in a forked child, its holder may not exist.
    pub(crate) fn check_process(&self) -> Result<()> {
        if self.is_forked() {
            Err(Error::Forked)
        } else {
            Ok(())
        }
    }

    /// Fails if this node knows that it is no longer a member.
    #[inline]
    pub(crate) fn check_member(&self) -> Result<()> {
        self.check_process()?;
        let expected = Member {
            state: State::Live,
            incarnation: self.incarnation,
        };
        if Member::cached(&self.cache, &self.layout, self.id) != expected || self.cache.is_cut_off()
        {
            self.horizons.divert_all_reads();
            return Err(Error::Evicted { node: self.id });
        }
        Ok(())
    }

    pub(crate) fn check_member_afresh(&self) -> Result<()> {
        self.check_process()?;
        Member::fresh(&self.cache, &self.layout, self.id);
        self.check_member()
    }
}
