//! A [`Node`], which puts the layers together, and how one comes and goes.

mod alarms;
mod background;
mod join;
#[cfg(test)]
mod leaving_tests;
mod outside;
mod passes;
mod tasks;
mod updates;
mod watcher;

use std::fmt;
use std::sync::Arc;

use crate::names::{Holdings, Names, RootEntry, RootKind, Walk};
use crate::node::{Core, Counters};
use crate::rcu::{Rcu, SpareSlots};
use crate::{Error, Pool, Result};
use alarms::Alarms;
use background::Background;
pub use join::{emulate, emulate_hosts};
pub use watcher::{WatchEvent, Watcher};

/// One member of a [`Pool`]: a set of threads whose caches are coherent with each other.
///
/// Clones are the same node. It leaves the pool when the last clone, and the last structure opened
/// through it, is dropped.
///
/// | To | Use |
/// |---|---|
/// | read | [`bi_enter`](Node::bi_enter) |
/// | write | [`update`](Node::update) |
/// | see others' updates now | [`reader_engine`](Node::reader_engine), [`catch_up_within`](Node::catch_up_within) |
/// | know that others see this node's | [`wait_until_visible`](Node::wait_until_visible) |
/// | get freed memory back | [`bi_reclaim`](Node::bi_reclaim), [`reclaim_all`](Node::reclaim_all) |
#[derive(Clone)]
pub struct Node {
    pub(crate) core: Arc<Core>,
    layers: Arc<Layers>,
}

/// Shows a walk the links of any structure.
pub(crate) fn trace(walk: &mut Walk<'_>, root: &RootEntry) {
    match root.kind {
        RootKind::Store => crate::store::trace(walk, root),
        _ => crate::collections::trace(walk, root),
    }
}

/// The node leaves the pool when this is dropped.
struct Layers {
    rcu: Arc<Rcu>,
    holdings: Arc<Holdings>,
    spare_slots: SpareSlots,
    alarms: Alarms,
    background: Background,
}

fn recover(
    pool: &Pool,
    cache: &crate::cache::Cache,
    dead: crate::node::eviction::Deceased,
) -> Result<bool> {
    if dead.is_local
        && !crate::rmc::remains::put_to_rest(pool, cache, dead.node)?
        && !dead.is_cut_off
    {
        return Ok(false);
    }
    let may_be_cached_here = dead.is_local && pool.may_span_hosts();
    crate::rcu::recovery::recover(cache, &pool.header.layout, dead.node, may_be_cached_here);
    Ok(true)
}

impl Node {
    #[inline]
    pub(crate) fn rcu(&self) -> &Rcu {
        &self.layers.rcu
    }

    pub(crate) fn names(&self) -> Names<'_> {
        Names { node: self }
    }

    #[inline]
    pub(crate) fn holdings(&self) -> &Holdings {
        &self.layers.holdings
    }

    pub(crate) fn spare_slots(&self) -> &SpareSlots {
        &self.layers.spare_slots
    }

    /// The id under which this node joined.
    pub fn id(&self) -> usize {
        self.core.id
    }

    /// The pool that this node has joined.
    pub fn pool(&self) -> &Pool {
        &self.core.pool
    }

    /// The ids of the members, this node included, after evicting any that are proven dead.
    ///
    /// If another process is evicting one, this waits for up to a second, and then lists that one too.
    pub fn members(&self) -> Result<Vec<usize>> {
        self.core.evict_the_dead()?;
        self.core.live_ids()
    }

    /// Fails if this node has been evicted, or if one of its threads has met damage in the pool.
    ///
    /// Fails with [`Error::Removed`] if the pool's file has been deleted, renamed, replaced or
    /// overwritten: the node still works, but whoever opens the path now does not meet it. This
    /// makes a few system calls.
    pub fn health(&self) -> Result<()> {
        self.core.check_process()?;
        self.core.pool.check_reachable()?;
        self.core.check_member_afresh()?;
        self.core
            .damage
            .get()
            .map_or(Ok(()), |part| Err(Error::Damaged { part }))
    }

    /// Reads the counters. This takes no lock and flushes nothing.
    pub fn counters(&self) -> Counters {
        self.core.counters()
    }

    /// Ends this emulated node as SIGKILL would, for a test. It stays a member until it is evicted,
    /// and its host has proof of its death. Its handles get [`Error::Evicted`].
    ///
    /// On an emulated [`Host`](crate::Host) its dirty lines linger. Elsewhere they are lost.
    pub fn kill(&self) -> Result<()> {
        self.core.kill()
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("id", &self.id())
            .field("pool", self.pool())
            .finish_non_exhaustive()
    }
}
