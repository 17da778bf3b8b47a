//! Who writes a structure that has no lock.
//!
//! The table names one incarnation of one id. That word changes only under the pool lock, and only
//! once the incarnation is over, so an owner that has seen itself there need never look again. A
//! later holder of the same id takes its place by writing, and any other node by asking.

use std::sync::atomic::Ordering::Relaxed;

use super::entry::OWNER_AT;
use super::{DAMAGED, Hold, Table};
use crate::cache::{Event, Rule};
use crate::{Batch, Error, Result, crash};

impl Table<'_> {
    /// The id of the owner of `slot`, and its incarnation.
    pub(super) fn owner(self, slot: usize) -> Result<(usize, u64)> {
        let word = self.field(slot, OWNER_AT);
        let id = usize::from(word as u8);
        (id < self.view.layout.nodes)
            .then_some((id, word >> 8))
            .ok_or(DAMAGED)
    }
}

impl Hold {
    /// Succeeds if no other node writes the structure for as long as this one is a member.
    #[inline]
    pub(crate) fn check_owner(&self, batch: &Batch<'_>) -> Result<()> {
        match self.0.is_owner.load(Relaxed) {
            true => Ok(()),
            false => self.become_owner(batch, false),
        }
    }

    pub(crate) fn take_over(&self) -> Result<()> {
        let node = &self.0.node;
        node.core.check_member()?;
        node.core
            .evict_if_dead(self.table().owner(self.slot())?.0)?;
        node.update(|batch| self.become_owner(batch, true))
    }

    /// The batch makes this node's threads take turns. The change does not wait for its commit.
    #[cold]
    fn become_owner(&self, batch: &Batch<'_>, from_any_id: bool) -> Result<()> {
        let (core, table, slot) = (batch.core, self.table(), self.slot());
        loop {
            let (owner, incarnation) = table.owner(slot)?;
            if (owner, incarnation) == (core.id, core.incarnation) {
                self.0.is_owner.store(true, Relaxed);
                return Ok(());
            }
            // Joining has done all this for an earlier holder of the same id.
            if owner != core.id {
                if !from_any_id || !core.check_on(owner)?.outlived(incarnation) {
                    return Err(Error::NotOwner { owner });
                }
                core.cache.note(Event::Departures);
                if core.cache.keeps(Rule::TakeOver) {
                    core.run_engine()?;
                }
            }
            let _lock = core.lock_pool(core.options.timeout)?;
            if table.owner(slot)? == (owner, incarnation) {
                let place = core.layout.root_entry(slot) + OWNER_AT;
                core.will_dirty(place..place + 8);
                (core.cache).publish(place, core.incarnation << 8 | core.id as u64);
                crash::point("root:taken-over");
            }
        }
    }
}
