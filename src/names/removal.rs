//! Removing a name, and freeing what has none once nobody holds it.

use std::time::Duration;

use super::entry::SERIAL_AT;
use super::holds::held_in;
use super::table::{Editor, bit, slots_in};
use super::{Holdings, RootEntry, RootKind, Walk};
use crate::cache::LINE;
use crate::heap::Role;
use crate::pool::NAME_GROUP;
use crate::rcu::link::RawLink;
use crate::{Batch, Error, Node, Result, crash};

/// How long a drop or the keeper waits for the pool lock. What it leaves, a sweep finds.
const BRIEFLY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effort {
    /// It waits for no update, and for no memory.
    Brief,
    Full,
}

impl Node {
    /// Removes the name of a structure of any type, and says whether there was one.
    ///
    /// The name is free at once. Handles that are open, on any node, go on working with the old
    /// structure. All its memory returns when the last is dropped, or its node is evicted. A lock
    /// lasts until the structures that it guards have gone too.
    ///
    /// Of a [`Root`](crate::Root), only the value itself is freed. Unlink and free what its links
    /// lead to first. This works in a full heap.
    ///
    /// ```
    /// use bounded_incoherence::{Cell, emulate};
    ///
    /// let [a, b] = emulate()?;
    /// let old = Cell::create(&a, "limit", 10_u32)?;
    /// assert!(b.remove_name("limit")?);
    /// Cell::create(&b, "limit", 0.5_f64)?;
    /// assert_eq!((old.get()?, old.is_removed()?), (10, true));
    /// # Ok::<(), bounded_incoherence::Error>(())
    /// ```
    pub fn remove_name(&self, name: &str) -> Result<bool> {
        let timeout = self.core.options.timeout;
        let slot = self.update(|batch| Editor::new(batch, timeout)?.remove_name(name))?;
        crash::point("root:removed");
        slot.inspect(|slot| self.holdings().collect_if_possible(*slot));
        Ok(slot.is_some())
    }
}

impl Holdings {
    /// Ends the holds that have been dropped, and frees what only they kept.
    #[cold]
    pub(super) fn let_go(&self, patience: Duration) {
        for slot in self.release(patience).unwrap_or_default() {
            if self.table().is_unnamed(slot) {
                self.note(self.collect(slot, Effort::Brief));
            }
        }
    }

    /// The caller's own work is done whatever comes of this.
    pub(super) fn collect_if_possible(&self, slot: usize) {
        self.note(self.collect(slot, Effort::Full));
    }

    fn note(&self, outcome: Result<()>) {
        if let Err(Error::Damaged { part }) = outcome {
            self.rcu.note_damage(part);
        }
    }

    /// Frees what an evicted node held last, or another had no chance to free.
    pub(crate) fn sweep(&self) -> Result<()> {
        self.sweep_with(Effort::Brief)
    }

    /// The same, for a caller that may wait.
    pub(crate) fn sweep_thoroughly(&self) -> Result<()> {
        self.rcu.check_member()?;
        self.rcu.refuse_reentry()?;
        self.release(self.rcu.options.timeout)?;
        if self
            .table()
            .states()?
            .iter()
            .all(|[_, unnamed]| *unnamed == 0)
        {
            return Ok(());
        }
        self.rcu.evict_the_dead()?;
        self.sweep_with(Effort::Full)
    }

    fn sweep_with(&self, effort: Effort) -> Result<()> {
        for (group, [_, unnamed]) in self.table().states()?.into_iter().enumerate() {
            if unnamed == 0 {
                continue;
            }
            for slot in slots_in(group, unnamed & !held_in(self.rcu.view(), group)) {
                match self.collect(slot, effort) {
                    // One damaged structure must not keep the others.
                    Err(Error::Damaged { part }) => self.rcu.note_damage(part),
                    outcome => outcome?,
                }
            }
        }
        Ok(())
    }

    /// Frees `slot`, if it has no name and no user, and then the same for its lock.
    fn collect(&self, slot: usize, effort: Effort) -> Result<()> {
        if slot >= self.rcu.layout.root_capacity {
            return Err(super::DAMAGED);
        }
        if self.is_in_use(slot) {
            return Ok(());
        }
        let freed = match effort {
            Effort::Brief => (self.rcu)
                .update_at_once(|batch| self.free(batch, slot, BRIEFLY))?
                .flatten(),
            Effort::Full => {
                (self.rcu).try_update(|batch| self.free(batch, slot, self.rcu.options.timeout))?
            }
        };
        let lock = freed.and_then(|entry| entry.lock);
        lock.map_or(Ok(()), |lock| self.collect(lock, effort))
    }

    /// A no counts only under the pool lock.
    fn is_in_use(&self, slot: usize) -> bool {
        !self.table().is_unnamed(slot)
            || held_in(self.rcu.view(), slot / NAME_GROUP) & bit(slot) != 0
            || self.table().dependents(slot) > 0
    }

    /// A large structure takes long to walk, so the pool lock is not held meanwhile. Nobody can
    /// change the structure any more, and if a rival frees it, the batch's section delays its reuse.
    fn free(
        &self,
        batch: &Batch<'_>,
        slot: usize,
        patience: Duration,
    ) -> Result<Option<RootEntry>> {
        let (table, lock) = (self.table(), self.rcu.lock_pool(patience)?);
        if self.is_in_use(slot) {
            return Ok(None);
        }
        let (entry, serial) = (table.entry(slot)?, table.field(slot, SERIAL_AT));
        // The states have no checksum, and one bad bit must not cost a whole structure.
        if table
            .find(&entry.name)?
            .is_some_and(|named| named.slot == slot)
        {
            return Err(super::DAMAGED);
        }
        drop(lock);

        let mut walk = Walk::new(table.view);
        if !matches!(entry.kind, RootKind::Value { .. }) {
            walk.structure(&entry, self.trace);
        }
        if !walk.faults.is_empty() {
            let part = "structure that was removed";
            return Err(Error::Damaged { part });
        }
        let editor = Editor::new(batch, patience)?;
        if !table.is_unnamed(slot) || table.field(slot, SERIAL_AT) != serial {
            return Ok(None);
        }
        if entry.has_header {
            let header = entry.area.start - LINE;
            table.refresh(header..header + 8);
            walk.links.push((0, RawLink::new(header, 0, 0)));
        } else {
            batch.free_bulk(entry.area.clone());
        }
        for (_, link) in walk.links {
            // SAFETY: no name leads to the root and no node has a handle, so only sections that are
            // open can reach these. No other batch frees them: this one frees the slot, under the
            // pool lock. Their first lines are fresh.
            unsafe { batch.free_block(link, Role::Block)? };
        }
        editor.free_slot(&entry);
        crash::point("root:freeing");
        Ok(Some(entry))
    }
}
