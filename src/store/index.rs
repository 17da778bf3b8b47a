//! Finding a key: its entries may be in any lane, and each lane has an index of its own.
//!
//! Two puts of one key that overlap may both add an entry. The one in the lowest lane counts. A put
//! names its key in its claim before it looks, so a reader can tell when no further entry can come.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::entry::{Entry, Key};
use super::root::StoreRoot;
use super::trie::{Pair, Spot};
use crate::Result;
use crate::cache::{Lines, Rule};
use crate::collections::hash::hasher::Hasher;
use crate::node::roster::Roster;
use crate::node::{Core, Exclusive};
use crate::rcu::Guard;

/// One node's side of the lanes.
pub(crate) struct Index {
    pub(super) root: StoreRoot,
    hasher: Hasher,
    /// No lane or node from this one on had been used at the latest look.
    ids: AtomicUsize,
    /// A node has one claim, so its threads take turns. This comes before the writer.
    pub(super) turn: Exclusive<()>,
    /// Counts puts and uses of values, roughly over all nodes.
    pub(super) clock: AtomicU64,
}

/// An entry that a probe found, with the position of its hash among those asked for.
pub(super) type Found = (usize, Entry);

/// What a look at memory says of a key.
#[derive(Clone, Copy)]
pub(crate) struct Verdict {
    pub(crate) entry: Entry,
    /// Whether every node that looks will find the same, until that is removed.
    pub(crate) is_final: bool,
    pub(crate) has_rivals: bool,
}

impl Index {
    pub(crate) fn new(root: StoreRoot, seed: u64) -> Index {
        Index {
            root,
            hasher: Hasher::new(seed),
            ids: AtomicUsize::new(1),
            turn: Exclusive::new(()),
            clock: AtomicU64::new(0),
        }
    }

    pub(crate) fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        let hash = self.hasher.hash(bytes);
        Key { bytes, hash }
    }

    pub(super) fn ids(&self) -> usize {
        self.ids.load(Relaxed)
    }

    /// Invalidates what `add` names for the ids that have been used, and returns their count.
    pub(super) fn refresh(&self, core: &Core, add: impl FnMut(usize, &mut Lines)) -> usize {
        let ids = Roster::from_count(self.ids()).refresh(core.view(), &mut Lines::default(), add);
        self.ids.fetch_max(ids, Relaxed);
        ids
    }

    /// The entries with `hash`, as this node has them cached, from the lowest lane.
    pub(super) fn each_cached(
        &self,
        guard: &Guard<'_>,
        hash: u64,
        mut visit: impl FnMut(Entry),
    ) -> Result<()> {
        for lane in 0..self.ids() {
            let leaf = Spot::top(self.root.lane(lane)).descend(guard, hash)?;
            for (_, link) in leaf.pairs(guard).filter(|pair| pair.0 == hash) {
                visit(Entry::read(guard, lane, hash, link)?);
            }
        }
        Ok(())
    }

    /// The value of `key`, as this node has it cached.
    pub(crate) fn cached(&self, guard: &Guard<'_>, key: Key<'_>) -> Result<Option<Entry>> {
        Ok(self.cached_and_count(guard, key)?.0)
    }

    /// The same, and how many values the key seems to have.
    pub(super) fn cached_and_count(
        &self,
        guard: &Guard<'_>,
        key: Key<'_>,
    ) -> Result<(Option<Entry>, usize)> {
        // Takes in the lanes of nodes that the engine has seen join.
        if Roster::from_count(self.ids()).seems_outgrown(guard.core.view()) {
            self.refresh(guard.core, |_, _| {});
        }
        let (mut first, mut count) = (None, 0);
        self.each_cached(guard, key.hash, |entry| {
            if entry.is_live() && entry.has_key(&guard.core.cache, key.bytes) {
                (first, count) = (first.or(Some(entry)), count + 1);
            }
        })?;
        Ok((first, count))
    }

    /// Visits the cached pairs of all lanes that have one of `hashes`.
    pub(super) fn scan(
        &self,
        guard: &Guard<'_>,
        hashes: RangeInclusive<u64>,
        mut visit: impl FnMut(usize, Pair) -> Result<()>,
    ) -> Result<()> {
        (0..self.ids()).try_for_each(|lane| {
            let top = Spot::top(self.root.lane(lane));
            top.each(guard, hashes.clone(), &mut |pair| visit(lane, pair))
        })
    }

    /// The entries that memory has for `hashes`, in that order and then from the lowest lane. It also
    /// refreshes the lanes' totals, and what `also` names.
    pub(super) fn probe(
        &self,
        guard: &Guard<'_>,
        hashes: &[u64],
        also: impl Fn(usize, &mut Lines),
    ) -> Result<Vec<Found>> {
        let (core, mut stale) = (guard.core, Lines::default());
        core.check_member()?;
        let (mut walks, mut lanes) = (Vec::new(), 0);
        let mut outcome = Ok(());
        self.refresh(core, |ids, stale| {
            for lane in std::mem::replace(&mut lanes, ids)..ids {
                for (index, hash) in hashes.iter().enumerate() {
                    let mut spot = Spot::top(self.root.lane(lane));
                    if let Err(error) = spot.descend(guard, *hash) {
                        outcome = Err(error);
                    }
                    walks.push((index, lane, spot));
                }
            }
            if core.cache.keeps(Rule::DataInvalidate) {
                stale.add(self.root.lanes(ids));
                (walks.iter()).for_each(|(.., spot)| stale.add_word(spot.place));
            }
            also(ids, stale);
        });
        outcome?;
        let mut found = Vec::new();
        while !walks.is_empty() {
            for (index, lane, mut spot) in std::mem::take(&mut walks) {
                let (fresh, hash) = (spot, hashes[index]);
                let leaf = spot.descend(guard, hash)?;
                if spot != fresh {
                    stale.add_word(spot.place);
                    walks.push((index, lane, spot));
                    continue;
                }
                for (_, link) in leaf.pairs(guard).filter(|pair| pair.0 == hash) {
                    let entry = Entry::read(guard, lane, hash, link)?;
                    stale.add_word(entry.state_at());
                    found.push((index, entry));
                }
            }
            core.cache.invalidate_all(&mut stale);
        }
        for (_, entry) in &mut found {
            entry.state = core.cache.load(entry.state_at());
        }
        found.sort_by_key(|(index, entry)| (*index, entry.lane));
        Ok(found)
    }

    /// The same for `keys`, and only the values that have not been removed.
    pub(super) fn live(
        &self,
        guard: &Guard<'_>,
        keys: &[Key<'_>],
        also: impl Fn(usize, &mut Lines),
    ) -> Result<Vec<Found>> {
        let hashes: Vec<u64> = keys.iter().map(|key| key.hash).collect();
        let mut found = self.probe(guard, &hashes, also)?;
        let cache = &guard.core.cache;
        found.retain(|(index, entry)| entry.is_live() && entry.has_key(cache, keys[*index].bytes));
        Ok(found)
    }

    /// The value of each of `keys`, from memory. `seen` has what this section has found for each so far.
    ///
    /// A value is final if it was there, then no put of its key was under way, and then it still came
    /// first. Any later put finds it.
    pub(crate) fn decide(
        &self,
        guard: &Guard<'_>,
        keys: &[Key<'_>],
        seen: &[Option<Entry>],
    ) -> Result<Vec<Option<Verdict>>> {
        let is_being_put = match guard.core.cache.keeps(Rule::Agreement) {
            true if seen.iter().any(Option::is_some) => self.puts_under_way(guard.core, keys),
            _ => vec![false; keys.len()],
        };
        let mut verdicts = vec![None; keys.len()];
        let found = self.live(guard, keys, |_, _| {})?;
        for rivals in found.chunk_by(|a, b| a.0 == b.0) {
            let (index, entry) = rivals[0];
            let was_seen = seen[index].is_some_and(|seen| seen.extent == entry.extent);
            verdicts[index] = Some(Verdict {
                entry,
                is_final: was_seen && !is_being_put[index],
                has_rivals: rivals.len() > 1,
            });
        }
        Ok(verdicts)
    }
}
