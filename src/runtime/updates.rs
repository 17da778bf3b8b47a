//! A node's sections, updates and grace periods.

use std::time::Duration;

use super::Node;
use crate::rcu::{Batch, Guard, LogicalTime};
use crate::{Error, Result};

impl Node {
    /// Opens a read section. This flushes nothing, fences nothing, and writes nothing in the pool.
    #[inline(always)]
    pub fn bi_enter(&self) -> Guard<'_> {
        Guard::new(&self.core)
    }

    /// Runs `changes` and publishes what it did, unless it fails or panics: then nothing happens.
    ///
    /// When this returns, the changes are in memory. They are visible on this node at once, and on
    /// each other node after its next engine pass. A reader may see any mix of a batch's old and
    /// new links, so every such mix must be a valid structure. One node's updates take turns.
    ///
    /// If this node dies meanwhile, its evictor finishes the batch or takes all of it back.
    ///
    /// If the heap is full while some node holds memory that is free or has been freed, this waits for
    /// that memory and **runs `changes` again**. It fails with [`Error::Lagging`] if a member holds the
    /// memory back for longer than the node's [timeout](crate::NodeOptions::timeout).
    ///
    /// ```
    /// use bounded_incoherence::{Link, Root, Tracking, emulate};
    ///
    /// let [node] = emulate()?;
    /// let greeting = Root::create(&node, "greeting", Link::<[u8]>::null())?;
    /// for text in ["hello", "goodbye"] {
    ///     node.update(|batch| {
    ///         let old = batch.bi_dereference(&greeting)?;
    ///         let new = batch.bi_alloc_slice(text.as_bytes(), Tracking::Tracked)?;
    ///         batch.bi_assign_pointer(&greeting, Some(new))?;
    ///         // SAFETY: only this node writes the root, which held the one link to `old`.
    ///         old.map_or(Ok(()), |old| unsafe { batch.bi_free(old) })
    ///     })?;
    /// }
    /// let guard = node.bi_enter();
    /// assert_eq!(guard.bi_dereference(&greeting)?.as_deref(), Some(&b"goodbye"[..]));
    /// # Ok::<(), bounded_incoherence::Error>(())
    /// ```
    pub fn update<R>(&self, changes: impl FnMut(&Batch<'_>) -> Result<R>) -> Result<R> {
        self.try_update(changes)
    }

    /// As [`update`](Node::update), for `changes` that may give up with an error of your own.
    ///
    /// ```
    /// use bounded_incoherence::{Cell, emulate};
    ///
    /// let [node] = emulate()?;
    /// let balance = Cell::create(&node, "balance", 10_i64)?;
    /// let outcome: Result<(), Box<dyn std::error::Error>> = node.try_update(|batch| {
    ///     balance.set_in(batch, -5)?;
    ///     Err("no funds".into())
    /// });
    /// assert!(outcome.is_err());
    /// assert_eq!(balance.get()?, 10);
    /// # Ok::<(), bounded_incoherence::Error>(())
    /// ```
    pub fn try_update<R, E: From<Error>>(
        &self,
        changes: impl FnMut(&Batch<'_>) -> Result<R, E>,
    ) -> Result<R, E> {
        let outcome = self.rcu().try_update(changes);
        self.holdings().catch_up();
        outcome
    }

    /// The time of this node's latest update.
    pub fn now(&self) -> Result<LogicalTime> {
        self.rcu().now()
    }

    /// The newest time of this node that every member has acknowledged: no node can reach what was
    /// freed up to then. It waits for no other node.
    pub fn synchronize_bi(&self) -> Result<LogicalTime> {
        self.rcu().synchronize_bi()
    }

    /// Reuses what every member has acknowledged, and returns its size in bytes. It waits for no
    /// acknowledgement. Updates, and a periodic node's threads, also do this as they go.
    pub fn bi_reclaim(&self) -> Result<usize> {
        self.rcu().bi_reclaim()
    }

    /// Waits for a grace period: no section on any node can then reach what this node has unlinked,
    /// and all that it has freed is reused. It also gives back to the pool the free memory that this
    /// node holds, and what departed nodes held, [removed](Node::remove_name) structures included.
    /// If another node is giving that back just then, it waits for up to a second.
    ///
    /// Fails with [`Error::Lagging`] after `timeout`, and with [`Error::InsideSection`] at once.
    pub fn reclaim_all(&self, timeout: Duration) -> Result<()> {
        if !self.core.is_thread_in_section() {
            self.holdings().sweep_thoroughly()?;
        }
        self.rcu().reclaim_all(timeout)
    }

    /// Waits until every member sees all updates that this node has finished. Open sections do not
    /// delay that, but an on-demand node that does not run its engine does.
    ///
    /// Fails after `timeout` with [`Error::TimedOut`], which names a node that is behind.
    pub fn wait_until_visible(&self, timeout: Duration) -> Result<()> {
        self.rcu().wait_until_visible(timeout)
    }
}
