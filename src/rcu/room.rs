//! A full heap: finding the room that nodes hold, and giving up what this one holds.
//!
//! A node that is short starts a round of asking, in its head line. Each other node then gives back
//! its pouch and, after a grace period, all that it had freed, and says so. It goes on giving back
//! after each pass until the heap has room again.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Rcu;
use super::writer::Writer;
use crate::cache::LINE;
use crate::heap::{Effort, Heap, HeapUsage, Need, ROOMY, Shortage, Totals};
use crate::node::Core;
use crate::node::members::{Member, Progress};
use crate::node::wait::Waiter;
use crate::{Error, Result};

/// Another node may take the room that a round has brought, so there is a second.
const ROUNDS: u8 = 2;

/// What a writer owes those who have asked.
#[derive(Default)]
pub(super) struct Debt {
    answered: u64,
    /// A round, and the position up to which the answer must cover what was freed.
    open: Option<(u64, u64)>,
    /// The count of engine passes when this was last seen to.
    passes: u64,
}

/// What one update has tried so far.
#[derive(Default)]
pub(super) struct Attempts {
    start: Option<Instant>,
    waiter: Option<Waiter>,
    has_tidied: bool,
    rounds: u8,
    pub(super) is_last_resort: bool,
}

impl Writer {
    /// A writer that is never idle answers between its batches, once for each pass.
    #[inline]
    pub(super) fn owes_an_answer(&self, core: &Core) -> bool {
        core.asked.load(Relaxed) > self.debt.answered
            && core.tallies.passes.load(Relaxed) != self.debt.passes
    }

    pub(super) fn relieve(&mut self, core: &Rcu) -> Result<()> {
        let (view, asked) = (core.view(), core.asked.load(Relaxed));
        self.debt.passes = core.tallies.passes.load(Relaxed);
        let is_new = self.debt.open.is_none() && asked > self.debt.answered;
        if is_new {
            self.debt.open = Some((asked, self.log.head()));
            self.heap.catch_up(view);
        }
        let has_work = self.heap.holds_lines();
        if has_work {
            self.collect(core, Effort::BRIEF)?;
            self.heap.give_back(view, Effort::BRIEF)?;
        }
        if let Some((round, position)) = self.debt.open
            && self.heap.has_given_back(position)
        {
            self.heap.answer(view, round);
            (self.debt.answered, self.debt.open) = (round, None);
        }
        let roomy = core.layout.heap().len() / ROOMY;
        if (is_new || has_work) && self.heap.seems_to_have(view, roomy) {
            core.relieved.store(self.debt.answered, Relaxed);
        }
        Ok(())
    }

    /// Starts a round. The heads of the first `ids` nodes are fresh.
    pub(crate) fn ask(&self, core: &Core, ids: usize) -> u64 {
        let Core { cache, layout, .. } = core;
        let latest = (0..ids).map(|node| cache.load(layout.asked(node))).max();
        let round = latest.unwrap_or(0).saturating_add(1);
        // The flush is a hint from a caller that gives up. One that waits flushes the line as it polls.
        cache.publish(layout.asked(core.id), round);
        round
    }

    /// A member that has yet to answer `round`, or the one that it is waiting for.
    fn debtor(&mut self, core: &Core, round: u64) -> Option<usize> {
        let (view, Core { cache, layout, .. }) = (core.view(), core);
        let debtor = (0..self.heap.survey(view)).find(|node| {
            *node != core.id
                && Totals::cached(view, *node).held_lines > 0
                && Heap::answered(view, *node) < round
                && Member::cached(cache, layout, *node).is_live()
        })?;
        let head = cache.load(layout.head(debtor));
        let slowest = Progress::of_another(view, &mut self.roster, debtor, head).acknowledged;
        let is_waiting = cache.load(layout.awaiting_bytes(debtor)) > 0 && slowest.position < head;
        Some(if is_waiting { slowest.node } else { debtor })
    }
}

impl Rcu {
    /// An engine pass, and then what this node owes those who are short of room.
    pub(crate) fn run_engine_and_answer(&self) -> Result<()> {
        self.run_engine()?;
        self.answer()
    }

    /// It waits for nothing, so it fits between two passes.
    pub(crate) fn answer(&self) -> Result<()> {
        if self.asked.load(Relaxed) > self.relieved.load(Relaxed)
            && let Some(mut writer) = self.writer.try_lock()
        {
            self.check_member()?;
            writer.relieve(self)?;
        }
        self.chores.run(self)
    }

    /// Does the next thing that may help an update that fell short. Returns whether to run it again.
    #[cold]
    pub(super) fn make_room(&self, shortage: Shortage, attempts: &mut Attempts) -> Result<bool> {
        let (view, timeout) = (self.view(), self.options.timeout);
        let bytes = shortage.lines.saturating_mul(LINE);
        if bytes > self.layout.heap().len() {
            return Ok(false);
        }
        let mut writer = self.lock_writer()?;
        let ids = writer.heap.survey(view);
        let is_ordinary = matches!(shortage.need, Some(Need::Any | Need::Name));
        if is_ordinary && bytes > HeapUsage::cached(view, ids).free_bytes {
            // Not even all that the nodes hold would do. They are to know, for the next try.
            writer.ask(self, ids);
            return Ok(false);
        }
        if !std::mem::replace(&mut attempts.has_tidied, true) {
            let awaiting = writer.heap.awaiting_bytes();
            self.collect(&mut writer)?;
            let has_ripened = writer.heap.awaiting_bytes() < awaiting;
            if writer.heap.give_back(view, Effort::FULL)? || has_ripened {
                return Ok(true);
            }
        }
        // Other threads of this node may keep the heap full, so these retries end with the timeout.
        let has_time = attempts.start.is_none_or(|start| start.elapsed() < timeout);
        attempts.start.get_or_insert_with(Instant::now);
        let awaited = writer.heap.last_retirement().filter(|_| has_time);
        drop(writer);
        if let Some(position) = awaited {
            let mut writer =
                self.await_reuse(timeout, |_, acknowledged| acknowledged >= position)?;
            writer.heap.give_back(view, Effort::FULL)?;
            return Ok(true);
        }
        if let Some(blocker) = shortage.blocker {
            let waiter = attempts.waiter.get_or_insert_with(|| Waiter::new(timeout));
            return self.pause_for_memory(blocker, bytes, waiter).map(|()| true);
        }
        if attempts.rounds < ROUNDS {
            attempts.rounds += 1;
            if !self.await_others(bytes, attempts.rounds < ROUNDS)? {
                attempts.rounds = ROUNDS;
            }
            return Ok(true);
        }
        let has_one_more = shortage.need == Some(Need::Removal) && !attempts.is_last_resort;
        attempts.is_last_resort = true;
        Ok(has_one_more)
    }

    /// Waits until all that the others hold is in the map or, if `may_stop_early`, `bytes` of it.
    /// Returns whether it had to wait for any.
    pub(crate) fn await_others(&self, bytes: usize, may_stop_early: bool) -> Result<bool> {
        let (view, mut waiter) = (self.view(), Waiter::new(self.options.timeout));
        let mut round = None;
        loop {
            let mut writer = self.lock_writer()?;
            let ids = writer.heap.survey(view);
            let round = *round.get_or_insert_with(|| writer.ask(self, ids));
            let free = writer.heap.free_bytes(view);
            // Before and after, so that a node which leaves or joins meanwhile is not passed over.
            let debtor = writer.debtor(self, round);
            let obstacles = writer.heap.settle_estates(view)?;
            let in_the_way = obstacles.rival.or(obstacles.laggard).or(debtor);
            let in_the_way = in_the_way.or_else(|| writer.debtor(self, round));
            writer.heap.catch_up(view);
            let now_free = writer.heap.free_bytes(view);
            drop(writer);
            let Some(node) = in_the_way else {
                return Ok(waiter.has_paused());
            };
            if may_stop_early && now_free > free && now_free >= bytes {
                return Ok(true);
            }
            // They may be waiting for this node to acknowledge, or to answer.
            self.run_engine_and_answer()?;
            if node == self.id && self.is_thread_in_section() && waiter.has_paused() {
                return Err(Error::InsideSection);
            }
            self.pause_for_memory(node, bytes, &mut waiter)?;
        }
    }
}
