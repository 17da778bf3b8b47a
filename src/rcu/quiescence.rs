//! What a writer can learn about the members, and how it waits for them.

use std::time::{Duration, Instant};

use super::Rcu;
use super::writer::{Writer, awaiting_limit};
use crate::heap::{Effort, holds};
use crate::node::ExclusiveGuard;
use crate::node::footprint::Footprint;
use crate::node::members::Slowest;
use crate::node::pulse;
use crate::node::wait::{PATIENCE_WITH_RIVAL, Waiter};
use crate::{Error, Result};

/// A moment in one node's history of updates. Times of different nodes have no order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogicalTime(u64);

impl Rcu {
    /// Takes over what the previous holder of this id held. `author` is random.
    pub(crate) fn open_heap(&self, author: u64) -> Result<()> {
        let (mut writer, mut waiter) = (self.writer.lock()?, Waiter::new(self.options.timeout));
        while let Some(heir) = writer.heap.heir(self.view()) {
            if self.options.period.is_some() {
                // It has no thread yet, and a silent member gets its host fenced.
                pulse::beat(&self.cache, &self.layout, self.id);
            }
            self.pause_for(heir, &mut waiter, "give back what this id held before")?;
        }
        Footprint::reset(self.view(), self.id);
        holds::reset(self.view(), self.id);
        match writer.heap.open(self.view(), self.incarnation, author) {
            Err(Error::Damaged { part }) => self.note_damage(part),
            outcome => outcome?,
        }
        Ok(())
    }

    /// The last that a node writes before it leaves.
    pub(crate) fn close_heap(&self) {
        if let Some(mut writer) = self.writer.try_lock() {
            // What cannot be reused yet is left to the others.
            let _ = writer
                .heap
                .holds_lines()
                .then(|| writer.collect(self, Effort::FULL));
            writer.heap.close(self.view());
        }
    }

    pub(crate) fn lock_writer(&self) -> Result<ExclusiveGuard<'_, Writer>> {
        self.check_process()?;
        self.engine.refuse_holder()?;
        let writer = self.writer.lock()?;
        self.cache
            .invalidate_for_commit(self.layout.member_line(self.id));
        writer.prefetch(self);
        self.check_member()?;
        Ok(writer)
    }

    /// The writer, once it is within its limit of memory awaiting reuse.
    pub(super) fn writer_with_room(&self) -> Result<ExclusiveGuard<'_, Writer>> {
        let limit = awaiting_limit(self);
        let mut writer = self.lock_writer()?;
        if writer.owes_an_answer(self) {
            writer.relieve(self)?;
        }
        if writer.is_collection_due() {
            self.collect(&mut writer)?;
        }
        if writer.heap.awaiting_bytes() <= limit {
            return Ok(writer);
        }
        drop(writer);
        self.await_reuse(self.options.timeout, |writer, _| {
            writer.heap.awaiting_bytes() <= limit
        })
    }

    /// Collects, and does not let this node's own engine be the one that is late.
    pub(crate) fn collect(&self, writer: &mut Writer) -> Result<Slowest> {
        let slowest = writer.collect(self, Effort::FULL)?.acknowledged;
        let is_own_engine_late = slowest.node == self.id && slowest.position < writer.log.head();
        if !is_own_engine_late || writer.heap.awaiting_bytes() == 0 {
            return Ok(slowest);
        }
        self.run_engine()?;
        Ok(writer.collect(self, Effort::FULL)?.acknowledged)
    }

    /// Collects until `is_enough`, which also gets the position that all members have acknowledged.
    pub(crate) fn await_reuse(
        &self,
        timeout: Duration,
        is_enough: impl Fn(&Writer, u64) -> bool,
    ) -> Result<ExclusiveGuard<'_, Writer>> {
        let mut waiter = Waiter::new(timeout);
        loop {
            // Two on-demand writers may be waiting for each other.
            self.writer.refuse_holder()?;
            self.run_engine_and_answer()?;
            let mut writer = self.lock_writer()?;
            let slowest = self.collect(&mut writer)?;
            if is_enough(&writer, slowest.position) {
                return Ok(writer);
            }
            let bytes = writer.heap.awaiting_bytes();
            drop(writer);
            if slowest.node == self.id && self.is_thread_in_section() {
                return Err(Error::InsideSection);
            }
            self.pause_for_memory(slowest.node, bytes, &mut waiter)?;
        }
    }

    pub(crate) fn pause_for_memory(
        &self,
        node: usize,
        bytes: usize,
        waiter: &mut Waiter,
    ) -> Result<()> {
        self.pause_for(node, waiter, "")
            .map_err(|error| match error {
                Error::TimedOut { .. } => Error::Lagging { node, bytes },
                other => other,
            })
    }

    /// Pauses, unless `node` turns out to be gone.
    fn pause_for(&self, node: usize, waiter: &mut Waiter, action: &'static str) -> Result<()> {
        let is_gone = waiter.should_check_peers() && !self.check_on(node)?.is_live();
        if is_gone && waiter.excuses() {
            Ok(())
        } else {
            waiter.pause(node, action)
        }
    }

    /// What an idle writer owes the others: its clock moves on, and spare memory goes back.
    pub(crate) fn tidy_heap(&self) -> Result<()> {
        let Some(mut writer) = self.writer.try_lock() else {
            return Ok(());
        };
        self.check_member()?;
        writer.heap.settle_estates(self.view())?;
        if writer.log.head() > 0 {
            writer.collect(self, Effort::FULL)?;
        }
        Ok(())
    }

    pub(crate) fn now(&self) -> Result<LogicalTime> {
        Ok(LogicalTime(self.lock_writer()?.log.head()))
    }

    pub(crate) fn synchronize_bi(&self) -> Result<LogicalTime> {
        let mut writer = self.lock_writer()?;
        self.run_engine()?;
        Ok(LogicalTime(writer.synchronize(self)?.acknowledged.position))
    }

    pub(crate) fn bi_reclaim(&self) -> Result<usize> {
        let mut writer = self.lock_writer()?;
        let before = writer.heap.awaiting_bytes();
        let mut slowest = self.collect(&mut writer)?;
        while writer.heap.awaiting_bytes() > 0 && !self.check_on(slowest.node)?.is_live() {
            slowest = self.collect(&mut writer)?;
        }
        Ok(before.saturating_sub(writer.heap.awaiting_bytes()))
    }

    pub(crate) fn reclaim_all(&self, timeout: Duration) -> Result<()> {
        self.check_process()?;
        if self.is_thread_in_section() {
            return Err(Error::InsideSection);
        }
        let (start, position) = (Instant::now(), self.lock_writer()?.log.head());
        self.evict_the_dead()?;
        let mut writer = self.await_reuse(timeout, |_, acknowledged| acknowledged >= position)?;
        writer.heap.keep_nothing();
        writer.heap.give_back(self.view(), Effort::FULL)?;
        drop(writer);
        self.settle_estates(timeout.saturating_sub(start.elapsed()))
    }

    /// What a rival has not given back in good time is left to that rival.
    fn settle_estates(&self, timeout: Duration) -> Result<()> {
        let mut waiter = Waiter::new(timeout.min(PATIENCE_WITH_RIVAL));
        loop {
            let obstacles = self.lock_writer()?.heap.settle_estates(self.view())?;
            let Some(rival) = obstacles.rival else {
                return Ok(());
            };
            match self.pause_for(rival, &mut waiter, "") {
                Err(Error::TimedOut { .. }) => return Ok(()),
                outcome => outcome?,
            }
        }
    }

    pub(crate) fn wait_until_visible(&self, timeout: Duration) -> Result<()> {
        let mut waiter = Waiter::new(timeout);
        let LogicalTime(position) = self.now()?;
        loop {
            let slowest = self.lock_writer()?.synchronize(self)?.seen;
            if slowest.position >= position {
                return Ok(());
            }
            self.pause_for(slowest.node, &mut waiter, "run its engine")?;
            if self.options.period.is_none() {
                // The other node may be in this same wait.
                self.run_engine_and_answer()?;
            }
        }
    }
}
