//! What a writer can learn about the members, and how it waits for them.

use std::time::Duration;

use super::writer::Writer;
use crate::node::wait::Waiter;
use crate::node::{Core, ExclusiveGuard};
use crate::{Error, Node, Result};

/// A moment in one node's history of updates. Times of different nodes have no order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogicalTime(u64);

impl Core {
    pub(super) fn lock_writer(&self) -> Result<ExclusiveGuard<'_, Writer>> {
        self.check_process()?;
        self.engine.refuse_holder()?;
        let writer = self.writer.lock()?;
        self.check_member_afresh()?;
        Ok(writer)
    }

    /// The writer, once it is within its limit of memory awaiting reuse.
    pub(super) fn writer_with_room(&self) -> Result<ExclusiveGuard<'_, Writer>> {
        let limit = self.awaiting_limit();
        let mut writer = self.lock_writer()?;
        if writer.is_collection_due() {
            self.collect(&mut writer)?;
        }
        if writer.awaiting_bytes <= limit {
            return Ok(writer);
        }
        drop(writer);
        self.await_reuse(self.options.timeout, |writer, _| {
            writer.awaiting_bytes <= limit
        })
    }

    /// Collects, and does not let this node's own engine be the one that is late.
    fn collect(&self, writer: &mut Writer) -> Result<crate::node::members::Slowest> {
        let slowest = writer.collect(self)?.acknowledged;
        let is_own_engine_late = slowest.node == self.id && slowest.position < writer.log.head();
        if !is_own_engine_late || writer.awaiting_bytes == 0 {
            return Ok(slowest);
        }
        self.run_engine()?;
        Ok(writer.collect(self)?.acknowledged)
    }

    /// Collects until `is_enough`, which also gets the position that all members have acknowledged.
    pub(super) fn await_reuse(
        &self,
        timeout: Duration,
        is_enough: impl Fn(&Writer, u64) -> bool,
    ) -> Result<ExclusiveGuard<'_, Writer>> {
        let mut waiter = Waiter::new(timeout);
        loop {
            // Two on-demand writers may be waiting for each other.
            self.writer.refuse_holder()?;
            self.run_engine()?;
            let mut writer = self.lock_writer()?;
            let slowest = self.collect(&mut writer)?;
            if is_enough(&writer, slowest.position) {
                return Ok(writer);
            }
            let lagging = Error::Lagging {
                node: slowest.node,
                bytes: writer.awaiting_bytes,
            };
            drop(writer);
            if slowest.node == self.id && self.is_thread_in_section() {
                return Err(Error::InsideSection);
            }
            self.pause_for(slowest.node, &mut waiter, "acknowledge")
                .map_err(|error| match error {
                    Error::TimedOut { .. } => lagging,
                    other => other,
                })?;
        }
    }

    /// Pauses, unless `node` turns out to be gone.
    fn pause_for(&self, node: usize, waiter: &mut Waiter, action: &'static str) -> Result<()> {
        let is_gone = waiter.should_check_peers() && !self.check_on(node)?.is_live();
        if is_gone {
            Ok(())
        } else {
            waiter.pause(node, action)
        }
    }

    /// What an idle writer owes the others: its clock moves on, and its spare memory goes back.
    pub(crate) fn tidy_heap(&self) -> Result<()> {
        let Some(mut writer) = self.writer.try_lock() else {
            return Ok(());
        };
        self.check_member()?;
        if writer.heap.is_sweep_due(self) {
            writer.heap.sweep(self, false)?;
        }
        if writer.log.head() > 0 {
            writer.collect(self).map(drop)
        } else {
            Ok(())
        }
    }
}

impl Node {
    /// The time of this node's latest update.
    pub fn now(&self) -> Result<LogicalTime> {
        Ok(LogicalTime(self.core.lock_writer()?.log.head()))
    }

    /// The newest time of this node that every member has acknowledged: no node can reach what was
    /// freed up to then. It waits for no other node.
    pub fn synchronize_bi(&self) -> Result<LogicalTime> {
        let mut writer = self.core.lock_writer()?;
        self.core.run_engine()?;
        Ok(LogicalTime(
            writer.synchronize(&self.core)?.acknowledged.position,
        ))
    }

    /// Reuses what every member has acknowledged, and returns its size in bytes. It waits for no
    /// acknowledgement. Updates, and a periodic node's threads, also do this as they go.
    pub fn bi_reclaim(&self) -> Result<usize> {
        let core = &*self.core;
        let mut writer = core.lock_writer()?;
        let before = writer.awaiting_bytes;
        let mut slowest = core.collect(&mut writer)?;
        while writer.awaiting_bytes > 0 && !core.check_on(slowest.node)?.is_live() {
            slowest = core.collect(&mut writer)?;
        }
        Ok(before.saturating_sub(writer.awaiting_bytes))
    }

    /// Waits for a grace period: no section on any node can then reach what this node has unlinked,
    /// and all that it has freed is reused. It also gives empty slabs back to the pool, for which
    /// it reads the header of each block that this node owns.
    ///
    /// Fails with [`Error::Lagging`] after `timeout`, and with [`Error::InsideSection`] at once.
    pub fn reclaim_all(&self, timeout: Duration) -> Result<()> {
        let core = &*self.core;
        core.check_process()?;
        if core.is_thread_in_section() {
            return Err(Error::InsideSection);
        }
        let mut writer = core.lock_writer()?;
        core.evict_the_dead()?;
        writer.heap.sweep(core, true)?;
        let position = writer.last_retirement().unwrap_or(0).max(writer.log.head());
        drop(writer);
        core.await_reuse(timeout, |_, acknowledged| acknowledged >= position)?
            .heap
            .release_empty(core, 0)
    }

    /// Waits until every member sees all updates that this node has finished. Open sections do not
    /// delay that, but an on-demand node that does not run its engine does.
    ///
    /// Fails after `timeout` with [`Error::TimedOut`], which names a node that is behind.
    pub fn wait_until_visible(&self, timeout: Duration) -> Result<()> {
        let (core, mut waiter) = (&*self.core, Waiter::new(timeout));
        let LogicalTime(position) = self.now()?;
        loop {
            let slowest = core.lock_writer()?.synchronize(core)?.seen;
            if slowest.position >= position {
                return Ok(());
            }
            core.pause_for(slowest.node, &mut waiter, "run its engine")?;
            if core.options.period.is_none() {
                // The other node may be in this same wait.
                core.run_engine()?;
            }
        }
    }
}
