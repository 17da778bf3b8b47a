//! What a node does for a store after an engine pass: it tells the others what it has read, and finishes
//! what could not be done at once.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError, RwLock};

use hashbrown::HashMap;

use super::KEYS_AT_ONCE;
use super::entry::{Extent, Name, assign_stamp, load_stamp, state_at};
use super::local::{Local, lock};
use crate::Result;
use crate::node::log::Entry as LogEntry;
use crate::rcu::chores::Chore;
use crate::rcu::link::RawLink;
use crate::rcu::{Guard, Rcu};

/// Beyond this many, uses are not noted until some have been published.
const MOST_USES: usize = 1 << 14;
/// A use is not published while the value is among this share of the most recent.
const RECENT_SHARE: usize = 16;
/// Each costs every pass a few fences. A loser that is not noted goes when it is evicted or removed.
const MOST_SUSPECTS: usize = 64;
/// A lane is held for microseconds, so one that is taken is worth a few more tries.
const TRIES: usize = 4;

/// The values that one key has been seen to have, if any, and a later position in this node's log.
type Sighting = Option<(Vec<Name>, u64)>;

#[derive(Default)]
pub(super) struct Agenda {
    /// The values that were read, by their start, each with its place in the order of reading.
    uses: HashMap<usize, (u64, Name)>,
    order: u64,
    /// Entries to take out once their lanes are free.
    doomed: Vec<Name>,
    /// Reservations that were dropped inside an update.
    pub(super) cancelled: Vec<Extent>,
    /// Those whose notices could not be closed then, each with the state that closes it.
    pub(super) unclosed: Vec<(Name, RawLink, u64)>,
    /// Keys that may have two values.
    suspects: HashMap<Vec<u8>, Sighting>,
}

impl Agenda {
    pub(super) fn note_uses(&mut self, names: impl Iterator<Item = Name>) {
        for name in names.take(MOST_USES.saturating_sub(self.uses.len())) {
            self.order += 1;
            self.uses.insert(name.extent.start, (self.order, name));
        }
    }

    pub(super) fn suspect(&mut self, key: Vec<u8>) {
        if self.suspects.len() < MOST_SUSPECTS {
            self.suspects.entry(key).or_default();
        }
    }
}

/// The chore of one handle. It ends before the handle does, since the store may then be freed.
pub(super) struct Upkeep(RwLock<Option<Arc<Local>>>);

impl Upkeep {
    pub(super) fn start(rcu: &Rcu, local: &Arc<Local>) -> Arc<Upkeep> {
        let upkeep = Arc::new(Upkeep(RwLock::new(Some(local.clone()))));
        rcu.chores.add(Arc::downgrade(&upkeep) as _);
        upkeep
    }

    /// Waits for a run that is under way.
    pub(super) fn end(&self) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = None;
    }
}

impl Chore for Upkeep {
    fn run(&self, rcu: &Rcu) -> Result<()> {
        let local = self.0.try_read().ok();
        (local.as_deref().and_then(Option::as_ref)).map_or(Ok(()), |local| local.keep_up(rcu))
    }
}

impl Local {
    pub(super) fn keep_up(&self, rcu: &Rcu) -> Result<()> {
        if rcu.refuse_reentry().is_err() {
            return Ok(());
        }
        self.publish_counters(rcu);
        self.publish_uses(rcu)?;
        self.drop_losers(rcu)?;
        self.close_notices(rcu)?;
        if !lock(&self.agenda).cancelled.is_empty()
            && let Some(mut writer) = rcu.writer.try_lock()
        {
            let cancelled = std::mem::take(&mut lock(&self.agenda).cancelled);
            (cancelled.iter()).for_each(|extent| writer.heap.cancel(extent.pages()));
        }
        let doomed = std::mem::take(&mut lock(&self.agenda).doomed);
        self.unlink_or_defer(rcu, doomed, false);
        Ok(())
    }

    fn close_notices(&self, rcu: &Rcu) -> Result<()> {
        let unclosed = std::mem::take(&mut lock(&self.agenda).unclosed);
        for (name, link, state) in unclosed {
            let closed = rcu.update_at_once(|batch| {
                batch.assign_word(state_at(link), state);
                Ok(())
            })?;
            let mut agenda = lock(&self.agenda);
            if closed.is_some() {
                agenda.doomed.push(name);
                agenda.cancelled.push(name.extent);
            } else {
                agenda.unclosed.push((name, link, state));
            }
        }
        Ok(())
    }

    /// Takes out entries that no lookup finds any more, now or after a later pass.
    pub(super) fn discard(&self, rcu: &Rcu, names: Vec<Name>) {
        self.unlink_or_defer(rcu, names, true);
    }

    fn unlink_or_defer(&self, rcu: &Rcu, mut names: Vec<Name>, is_patient: bool) {
        names.sort_unstable_by_key(|name| name.lane);
        let lanes = names.chunk_by(|a, b| a.lane == b.lane);
        for names in lanes.flat_map(|names| names.chunks(KEYS_AT_ONCE)) {
            let tries = std::iter::repeat_with(|| self.index.unlink(rcu, names, is_patient));
            let outcome = (tries.take(TRIES)).find(|outcome| !matches!(outcome, Ok(Err(_))));
            if !matches!(outcome, Some(Ok(_))) {
                lock(&self.agenda).doomed.extend(names);
            }
        }
    }

    /// Stamps the values that this node has read with the time.
    pub(super) fn publish_uses(&self, rcu: &Rcu) -> Result<()> {
        let (index, cache) = (&self.index, &rcu.cache);
        if lock(&self.agenda).uses.is_empty() {
            return Ok(());
        }
        let stamped = rcu.update_at_once(|batch| {
            let uses = std::mem::take(&mut lock(&self.agenda).uses);
            let mut uses: Vec<(u64, Name)> = uses.into_values().collect();
            uses.sort_unstable_by_key(|(order, _)| *order);
            let _ = index.look(rcu);
            let recent = (index.root.totals(cache, index.ids()).values / RECENT_SHARE) as u64;
            let mut is_any = false;
            for (_, name) in uses {
                let mut found = None;
                index.each_cached(batch, name.hash, |entry| {
                    found = found.or(Some(entry).filter(|entry| entry.name() == name));
                })?;
                let Some(entry) = found else { continue };
                let place = entry.stamp_at(batch)?;
                if index
                    .clock
                    .load(Relaxed)
                    .saturating_sub(load_stamp(cache, place))
                    > recent
                {
                    assign_stamp(batch, place, index.clock.fetch_add(1, Relaxed) + 1);
                    is_any = true;
                }
            }
            Ok(is_any)
        })?;
        if stamped == Some(true) {
            index.publish_clock(rcu);
        }
        Ok(())
    }

    /// Takes out the values that lost to another of their key.
    ///
    /// A lookup reads the lanes at different moments. So a loser stays for a grace period after the
    /// winner was seen, or one lookup could miss both.
    fn drop_losers(&self, rcu: &Rcu) -> Result<()> {
        let suspects = std::mem::take(&mut lock(&self.agenda).suspects);
        for (key, seen) in suspects {
            if let Some(seen) = self.follow_up(rcu, &key, seen)? {
                lock(&self.agenda).suspects.insert(key, seen);
            }
        }
        Ok(())
    }

    /// Returns what to remember of `key`, unless it is done with.
    fn follow_up(&self, rcu: &Rcu, key: &[u8], seen: Sighting) -> Result<Option<Sighting>> {
        let keys = [self.index.key(key)];
        let Some(mut writer) = rcu.writer.try_lock() else {
            return Ok(Some(seen));
        };
        let acknowledged = writer.synchronize(rcu)?.acknowledged.position;
        let is_being_put = self.index.puts_under_way(rcu, &keys)[0];
        let found = self.index.live(&Guard::new(rcu), &keys, |_, _| {})?;
        let names: Vec<Name> = found.iter().map(|(_, entry)| entry.name()).collect();
        match seen {
            _ if names.len() < 2 => Ok(is_being_put.then_some(None)),
            Some((earlier, position)) if earlier == names => {
                if acknowledged < position {
                    return Ok(Some(Some((earlier, position))));
                }
                lock(&self.agenda).doomed.extend(&names[1..]);
                Ok(is_being_put.then_some(None))
            }
            _ => {
                let tick = [LogEntry::Clock(writer.clock.now())];
                writer.log.append(&rcu.cache, &rcu.layout, &tick);
                Ok(Some(Some((names, writer.log.head()))))
            }
        }
    }
}
