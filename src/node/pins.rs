//! Pins: values that stay in place after the section that found them has ended.
//!
//! Pinning touches only process memory. The engine publishes the pins that it meets as holds, before
//! it acknowledges anything.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use hashbrown::{HashMap, HashSet};

use crate::cache::{Lines, Rule};
use crate::heap::holds::{Hold, OVERFLOW_AT, VERSION_AT};
use crate::pool::View;

#[derive(Default)]
pub(crate) struct Pins(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// How many pins each has, and whether the publisher knows of it.
    counts: HashMap<Hold, (usize, bool)>,
    /// Those that the publisher has yet to add, or to take away.
    changed: HashSet<Hold>,
}

impl Pins {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The caller is in the section that found the value, or has pinned it already.
    pub(crate) fn pin(&self, hold: Hold) {
        let table = &mut *self.table();
        let (count, is_known) = table.counts.entry(hold).or_default();
        *count += 1;
        match (*count, *is_known) {
            (1, false) => table.changed.insert(hold),
            (1, true) => table.changed.remove(&hold),
            _ => false,
        };
    }

    pub(crate) fn unpin(&self, hold: Hold) {
        let table = &mut *self.table();
        let (count, is_known) = table.counts.get_mut(&hold).expect("it was pinned");
        *count -= 1;
        match (*count, *is_known) {
            (0, false) => table.counts.remove(&hold).is_some() && table.changed.remove(&hold),
            (0, true) => table.changed.insert(hold),
            _ => false,
        };
    }

    /// Each change, and whether it is a new hold. The ends come first, since they make room.
    fn take_changes(&self) -> Vec<(bool, Hold)> {
        let Table { counts, changed } = &mut *self.table();
        let take = |hold| match counts.get_mut(&hold) {
            Some((1.., is_known)) => (!std::mem::replace(is_known, true), hold),
            _ => (counts.remove(&hold).is_none(), hold),
        };
        let mut changes: Vec<_> = std::mem::take(changed).into_iter().map(take).collect();
        changes.sort_unstable();
        changes
    }
}

/// This node's holds, as the pool has them.
#[derive(Default)]
pub(super) struct Publisher {
    slots: HashMap<Hold, usize>,
    /// The unused slots among the first `count`.
    vacant: BTreeSet<usize>,
    count: usize,
    overflow: BTreeSet<Hold>,
}

impl Publisher {
    /// All pins that were made before this call are in memory when it returns.
    pub(super) fn publish(&mut self, view: View<'_>, node: usize, pins: &Pins) {
        let changes = pins.take_changes();
        if changes.is_empty() {
            return;
        }
        let (View { cache, layout }, count) = (view, self.count);
        let (line, slots) = (layout.hold_line(node), layout.hold_slots(node));
        let mut stores: Vec<_> = (changes.into_iter())
            .filter_map(|(is_new, hold)| match is_new {
                true => Some((self.add(hold, slots.len() / 8)?, hold.0)),
                false => Some((self.remove(hold)?, 0)),
            })
            .collect();
        // The hold around these shrinks only after their slots are in memory.
        while !self.vacant.is_empty()
            && let Some(hold) = self.overflow.pop_last()
        {
            stores.extend(self.add(hold, slots.len() / 8).map(|slot| (slot, hold.0)));
        }
        if self.count > count {
            // It tells an evictor on this host, which flushes this line first, which slots may be dirty.
            cache.store(line, self.count as u64);
        }
        let mut dirty = Lines::default();
        for (slot, word) in stores {
            cache.store(slots.start + slot * 8, word);
            dirty.add_word(slots.start + slot * 8);
        }
        if cache.keeps(Rule::HoldWriteBack) {
            cache.write_back_all(&mut dirty);
        }
        while self.overflow.is_empty() && self.vacant.remove(&self.count.wrapping_sub(1)) {
            self.count -= 1;
        }
        let end = self.overflow.iter().map(|hold| hold.bytes().end).max();
        let around = (self.overflow.first().zip(end))
            .map_or(0, |(first, end)| Hold::on(&(first.bytes().start..end)).0);
        cache.store(line, self.count as u64);
        cache.store(line + OVERFLOW_AT, around);
        let version = cache.load(line + VERSION_AT).wrapping_add(1);
        cache.publish(line + VERSION_AT, version);
    }

    fn add(&mut self, hold: Hold, most: usize) -> Option<usize> {
        if self.vacant.is_empty() && self.count < most {
            self.vacant.insert(self.count);
            self.count += 1;
        }
        let slot = self.vacant.pop_first();
        match slot {
            Some(slot) => _ = self.slots.insert(hold, slot),
            None => _ = self.overflow.insert(hold),
        }
        slot
    }

    fn remove(&mut self, hold: Hold) -> Option<usize> {
        self.overflow.remove(&hold);
        (self.slots.remove(&hold)).inspect(|slot| _ = self.vacant.insert(*slot))
    }
}
