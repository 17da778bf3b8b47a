//! Adding values, and removing them.

use hashbrown::HashSet;

use super::entry::{Extent, Key};
use super::local::{FRESH, lock};
use super::room::{Purpose, Room};
use super::stats::Counter;
use super::{KEYS_AT_ONCE, Store};
use crate::Result;
use crate::cache::Event;

/// The values of a batch are added once they take this share of the capacity, so that it can evict them.
const BATCH_SHARE: usize = 16;

impl Store {
    /// Copies `value` into the store, and returns `true`. If `key` has a value already, that one stays,
    /// and this returns `false`. Puts of one key that overlap may both return `true`; once both have
    /// returned, all gets find the same one.
    ///
    /// While there is room, it waits for no other node. Otherwise it evicts, and waits for each member
    /// to acknowledge that. It fails with [`Error::Lagging`](crate::Error::Lagging) if one does not within the node's
    /// [timeout](crate::NodeOptions::timeout), and with [`Error::StoreFull`](crate::Error::StoreFull) if nothing can be evicted.
    pub fn put(&self, key: impl AsRef<[u8]>, value: &[u8]) -> Result<bool> {
        Ok(self.put_all(&[self.key(key.as_ref())?], &[value])?[0])
    }

    /// As [`put`](Store::put) for each of `entries` in turn, but they share fences. After an error, some
    /// may have been put.
    pub fn put_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Result<Vec<bool>> {
        let (keys, values): (Vec<K>, Vec<V>) = entries.into_iter().unzip();
        let values: Vec<&[u8]> = values.iter().map(V::as_ref).collect();
        let mut values = values.chunks(KEYS_AT_ONCE);
        self.in_batches(keys, |keys| {
            self.put_all(keys, values.next().unwrap_or_default())
        })
    }

    /// Takes `key` out, and returns whether it was there. It waits for no other node, whoever put the
    /// value. Another node may still find it until its next engine pass, and pins keep its bytes.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.remove_all(&[self.key(key.as_ref())?])?[0])
    }

    /// As [`remove`](Store::remove) for each of `keys`, which share their fences.
    pub fn remove_many<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<bool>> {
        self.in_batches(keys, |keys| self.remove_all(keys))
    }

    fn remove_all(&self, keys: &[Key<'_>]) -> Result<Vec<bool>> {
        let (rcu, local) = (self.node().rcu(), self.local());
        let removed = local.index.remove(rcu, keys)?;
        let (mut were_there, mut seen) = (vec![false; keys.len()], HashSet::new());
        for (at, _) in &removed {
            were_there[*at] |= seen.insert(keys[*at].bytes);
        }
        local.discard(rcu, removed.into_iter().map(|(_, name)| name).collect());
        Ok(were_there)
    }

    /// Which of `keys` memory has. It also refreshes what the room is reckoned from.
    pub(super) fn present(&self, keys: &[Key<'_>]) -> Result<Vec<bool>> {
        self.node().rcu().refuse_reentry()?;
        let (guard, index) = (self.node().bi_enter(), &self.local().index);
        let mut present = vec![false; keys.len()];
        let claims = |ids, stale: &mut crate::cache::Lines| stale.add(index.root.claim_lines(ids));
        (index.live(&guard, keys, claims)?.iter()).for_each(|(at, _)| present[*at] = true);
        Ok(present)
    }

    fn put_all(&self, keys: &[Key<'_>], values: &[&[u8]]) -> Result<Vec<bool>> {
        let (core, local) = (&*self.node().core, self.local());
        let mut are_new: Vec<bool> = self.present(keys)?.iter().map(|is_in| !is_in).collect();
        if keys.len() > 1 {
            let mut seen = HashSet::new();
            (keys.iter().zip(&mut are_new)).for_each(|(key, new)| *new &= seen.insert(key.bytes));
        }
        let (mut filled, mut bytes) = (Vec::new(), 0);
        for at in 0..keys.len() {
            if !are_new[at] {
                continue;
            }
            let len = values[at].len();
            let is_batched = bytes > 0 && bytes + len <= local.capacity / BATCH_SHARE;
            let spare = is_batched.then(|| self.spare_room(len)).transpose()?;
            let room = match spare.flatten() {
                Some(room) => room,
                None => {
                    self.add_filled(keys, std::mem::take(&mut filled), &mut are_new)?;
                    bytes = 0;
                    self.make_room(len, Purpose::Put)?
                }
            };
            core.cache.note(Event::BodyBegins(room.extent.bytes()));
            // SAFETY: the pages are reserved for this call alone.
            unsafe { core.cache.stream_bytes(room.extent.start, values[at]) };
            bytes += room.extent.pages().len();
            filled.push((at, room));
        }
        self.add_filled(keys, filled, &mut are_new)?;
        Ok(are_new)
    }

    /// Adds the value in each room, which is in memory, under the key at its position.
    pub(super) fn add_filled(
        &self,
        keys: &[Key<'_>],
        filled: Vec<(usize, Room)>,
        are_new: &mut [bool],
    ) -> Result<()> {
        if filled.is_empty() {
            return Ok(());
        }
        let (rcu, local) = (self.node().rcu(), self.local());
        let values: Vec<(Key<'_>, Extent)> = (filled.iter())
            .map(|(at, room)| (keys[*at], room.extent))
            .collect();
        (values.iter()).for_each(|(_, extent)| local.note(*extent, FRESH));
        let added = self.with_room_for_entries(|| local.index.add(rcu, &values))?;
        let mut bytes = 0;
        for ((at, room), added) in filled.into_iter().zip(added) {
            are_new[at] = added.is_new;
            if added.is_new {
                bytes += room.keep();
                local.count(Counter::Puts, 1);
                if added.is_contested {
                    lock(&local.agenda).suspect(keys[at].bytes.to_vec());
                }
            }
        }
        self.evict_ahead(bytes);
        Ok(())
    }
}
