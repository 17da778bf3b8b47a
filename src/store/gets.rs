//! Looking values up.

use super::entry::{Entry, Key};
use super::local::{FINAL, lock};
use super::pinned::Pin;
use super::stats::Counter;
use super::{Pinned, Store};
use crate::Result;
use crate::cache::Event;
use crate::rcu::Guard;

/// Listing takes the hashes in this many sections, so that it holds back no memory for long.
const LISTING_BITS: u32 = 6;

impl Store {
    /// The value of `key`, read in place. It finds every put that has returned, on any node, unless that
    /// value was removed or evicted. It may find one that another node has taken out since this node's
    /// latest engine pass.
    ///
    /// A node's first get of a value invalidates it. A repeated one flushes nothing.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Pinned>> {
        Ok(self.get_all(&[self.key(key.as_ref())?])?.pop().flatten())
    }

    /// As [`get`](Store::get) for each of `keys`, which share their fences.
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Pinned>>> {
        self.in_batches(keys, |keys| self.get_all(keys))
    }

    /// Whether [`get`](Store::get) would find `key`. This reads no value, and does not count as a use.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.contains_all(&[self.key(key.as_ref())?])?[0])
    }

    /// As [`contains`](Store::contains) for each of `keys`, which share their fences.
    pub fn contains_many<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<bool>> {
        self.in_batches(keys, |keys| self.contains_all(keys))
    }

    /// Counts as a use of each of `keys` that this node knew of at its latest engine pass, so that
    /// their values are evicted later. It reads no value, and is neither a hit nor a miss.
    pub fn touch_many<K: AsRef<[u8]>>(&self, keys: impl IntoIterator<Item = K>) -> Result<()> {
        let local = self.local();
        let touch = |keys: &[Key<'_>]| {
            let guard = self.node().bi_enter();
            let cached = keys.iter().map(|key| local.index.cached(&guard, *key));
            let entries = cached.collect::<Result<Vec<_>>>()?;
            if local.evicts {
                lock(&local.agenda).note_uses(entries.iter().flatten().map(Entry::name));
            }
            Ok(entries)
        };
        self.in_batches(keys, touch).map(drop)
    }

    /// The keys, each once and in no order. It has all that are present from the call to its return,
    /// and perhaps some that come or go meanwhile. It runs an engine pass.
    pub fn keys(&self) -> Result<Vec<Vec<u8>>> {
        let (core, index) = (&*self.node().core, &self.local().index);
        core.run_engine()?;
        index.refresh(core, |_, _| {});
        let mut keys = Vec::new();
        for first in (0..1 << LISTING_BITS).map(|part: u64| part << (64 - LISTING_BITS)) {
            let (guard, hashes) = (Guard::new(core), first..=first | u64::MAX >> LISTING_BITS);
            index.scan(&guard, hashes, |lane, (hash, link)| {
                let entry = Entry::read(&guard, lane, hash, link)?;
                keys.extend(entry.is_live().then(|| entry.key(&core.cache)));
                Ok(())
            })?;
        }
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    fn contains_all(&self, keys: &[Key<'_>]) -> Result<Vec<bool>> {
        let (guard, index) = (self.node().bi_enter(), &self.local().index);
        let is_cached = |key: &Key<'_>| Ok(index.cached(&guard, *key)?.is_some());
        let mut present = keys.iter().map(is_cached).collect::<Result<Vec<bool>>>()?;
        let missing: Vec<usize> = (0..keys.len()).filter(|at| !present[*at]).collect();
        if !missing.is_empty() {
            let keys: Vec<Key<'_>> = missing.iter().map(|at| keys[*at]).collect();
            let found = index.live(&guard, &keys, |_, _| {})?;
            found
                .iter()
                .for_each(|(at, _)| present[missing[*at]] = true);
        }
        Ok(present)
    }

    fn get_all(&self, keys: &[Key<'_>]) -> Result<Vec<Option<Pinned>>> {
        let values = self.find_all(keys)?;
        let misses = values.iter().filter(|value| value.is_none()).count();
        self.local().count(Counter::Misses, misses);
        Ok(values)
    }

    /// Counts the hits, but not the misses.
    pub(super) fn find_all(&self, keys: &[Key<'_>]) -> Result<Vec<Option<Pinned>>> {
        let (node, local) = (self.node(), self.local());
        let guard = node.bi_enter();
        let entries = self.decide_all(&guard, keys)?;
        let pin = |entry: &Option<Entry>| entry.map(|entry| Pin::new(node, entry.extent));
        let pins: Vec<Option<Pin>> = entries.iter().map(pin).collect();
        drop(guard);
        local.open(&node.core, pins.iter().flatten().map(|pin| pin.extent));
        let hits = entries.iter().flatten();
        (hits.clone()).for_each(|hit| node.core.cache.note(Event::BodyRead(hit.extent.bytes())));
        local.count(Counter::Hits, hits.clone().count());
        if local.evicts {
            lock(&local.agenda).note_uses(hits.map(Entry::name));
        }
        // SAFETY: each was pinned in the section that found its entry, and has been opened.
        let value = |pin| unsafe { Pinned::new(pin) };
        Ok(pins.into_iter().map(|pin| pin.map(value)).collect())
    }

    fn decide_all(&self, guard: &Guard<'_>, keys: &[Key<'_>]) -> Result<Vec<Option<Entry>>> {
        let local = self.local();
        let (mut entries, mut open) = (Vec::with_capacity(keys.len()), Vec::new());
        for (at, key) in keys.iter().enumerate() {
            // A second value may have come after a removal of the first that is not yet logged.
            let (entry, count) = local.index.cached_and_count(guard, *key)?;
            if count > 1 || !entry.is_some_and(|entry| local.knows(entry.extent, FINAL)) {
                open.push(at);
            }
            entries.push(entry);
        }
        // What only the first look finds takes a second to be final.
        for _ in 0..2 {
            if open.is_empty() {
                break;
            }
            let (keys, seen): (Vec<_>, Vec<_>) =
                open.iter().map(|at| (keys[*at], entries[*at])).unzip();
            let verdicts = local.index.decide(guard, &keys, &seen)?;
            for (at, verdict) in std::mem::take(&mut open).into_iter().zip(verdicts) {
                entries[at] = verdict.map(|verdict| verdict.entry);
                let Some(verdict) = verdict else { continue };
                match verdict.is_final {
                    true => local.note(verdict.entry.extent, FINAL),
                    false => open.push(at),
                }
                if verdict.has_rivals {
                    lock(&local.agenda).suspect(verdict.entry.key(&guard.core.cache));
                }
            }
        }
        Ok(entries)
    }
}
