//! Getting the pages for a value: from the free room, from what is on its way back, or by evicting.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::entry::{Extent, room_for};
use super::eviction::{Evicted, Goal};
use super::local::lock;
use super::root::{PUTTING_AT, RESERVED_AT};
use super::{Store, zone};
use crate::cache::LINE;
use crate::heap::{Effort, Totals};
use crate::node::members::Member;
use crate::node::wait::Waiter;
use crate::pool::space::Space;
use crate::{Error, Result};

/// A store that fills the heap evicts ahead by this share, so that small puts seldom wait.
const HEADROOM_SHARE: usize = 64;
const MOST_HEADROOM: usize = 64 << 20;
/// Another node's pin may have ended since its latest pass, so a put that it keeps out looks again.
const PATIENCE_FOR_PINS: Duration = Duration::from_millis(20);
/// A put whose room goes to others tries this often, however short the timeout.
const LEAST_ROUNDS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Put,
    Reservation,
}

/// Reserved pages, which go back to the heap unless they are kept. They are clean by then.
pub(super) struct Room {
    store: Store,
    pub(super) extent: Extent,
    purpose: Purpose,
    is_kept: bool,
}

impl Room {
    /// They are a value's now, or the agenda's. Returns their bytes.
    pub(super) fn keep(mut self) -> usize {
        self.is_kept = true;
        self.extent.pages().len()
    }

    fn announce(&self, sign: isize) {
        let (core, local) = (&self.store.node().core, self.store.local());
        let bytes = self.extent.pages().len();
        let change = sign * bytes as isize;
        if self.purpose == Purpose::Reservation {
            return local.publish_bytes(core, RESERVED_AT, change);
        }
        local.putting_bytes.fetch_add(change as usize, Relaxed);
        // For a small put, that would cost more than the others can gain by it.
        if bytes >= local.capacity / HEADROOM_SHARE {
            local.publish_bytes(core, PUTTING_AT, change);
        }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let (rcu, local) = (self.store.node().rcu(), self.store.local());
        if rcu.check_member().is_err() {
            return;
        }
        if !self.is_kept {
            match rcu.lock_writer() {
                Ok(mut writer) => {
                    writer.heap.cancel(self.extent.pages());
                    // The next collection meets any damage again.
                    let _ = writer.collect(rcu, Effort::BRIEF);
                }
                Err(_) => lock(&local.agenda).cancelled.push(self.extent),
            }
        }
        self.announce(-1);
    }
}

/// What one search for room has tried so far.
struct Search {
    bytes: usize,
    /// Set once the free room has not been enough.
    start: Option<Instant>,
    rounds: usize,
    waiter: Waiter,
    has_asked: bool,
    has_tidied: bool,
}

impl Store {
    fn headroom(&self) -> usize {
        (self.local().capacity / HEADROOM_SHARE).min(MOST_HEADROOM)
    }

    /// By how much `bytes` more would pass the capacity, by the cached lines.
    fn excess(&self, bytes: usize) -> usize {
        let (core, local) = (&self.node().core, self.local());
        if local.capacity == zone(&core.layout).len() {
            // The heap sees to that, and then the room has to be in one piece.
            return 0;
        }
        let (root, ids) = (local.index.root, local.index.ids());
        let pending = (0..ids).flat_map(|node| [(node, RESERVED_AT), (node, PUTTING_AT)]);
        let pending = (pending.filter(|word| *word != (core.id, PUTTING_AT)))
            .map(|(node, at)| root.bytes_of(core.view(), node, at));
        let own = [bytes, local.putting_bytes.load(Relaxed)];
        let used = root.totals(&core.cache, ids).used_bytes;
        (pending.chain(own).fold(used, usize::saturating_add)).saturating_sub(local.capacity)
    }

    /// Room for `len` that needs no eviction and no wait. Otherwise, any node whose claim was in the way.
    fn take_room(&self, len: usize, purpose: Purpose) -> Result<Result<Room, Option<usize>>> {
        let rcu = self.node().rcu();
        let mut writer = rcu.lock_writer()?;
        if self.excess(room_for(len)) > 0 {
            return Ok(Err(None));
        }
        let (start, birth) = match writer.heap.reserve(rcu.view(), room_for(len)) {
            Err(Error::HeapFull { .. }) => {
                return Ok(Err(writer.heap.shortage.and_then(|it| it.blocker)));
            }
            reserved => reserved?,
        };
        let room = Room {
            store: self.clone(),
            extent: Extent { start, len, birth },
            purpose,
            is_kept: false,
        };
        room.announce(1);
        Ok(Ok(room))
    }

    pub(super) fn spare_room(&self, len: usize) -> Result<Option<Room>> {
        Ok(self.take_room(len, Purpose::Put)?.ok())
    }

    /// The lanes' totals and the claim lines are fresh, and each eviction refreshes them.
    pub(super) fn make_room(&self, len: usize, purpose: Purpose) -> Result<Room> {
        let (core, local) = (&*self.node().core, self.local());
        let mut search = Search {
            bytes: room_for(len),
            start: None,
            rounds: 0,
            waiter: Waiter::new(core.options.timeout),
            has_asked: false,
            has_tidied: false,
        };
        if search.bytes > local.capacity {
            return Err(Error::invalid(format!(
                "a value of {len} bytes does not fit in a store of {}",
                local.capacity
            )));
        }
        loop {
            let blocker = match self.take_room(len, purpose)? {
                Ok(room) => return Ok(room),
                Err(blocker) => blocker,
            };
            match self.work_for_room(&mut search, blocker) {
                // It found nothing to wait for, perhaps because another node has just made room.
                Err(full @ Error::StoreFull { .. }) => match self.take_room(len, purpose)? {
                    Ok(room) => return Ok(room),
                    Err(None) => return Err(full),
                    Err(Some(node)) => {
                        let rcu = self.node().rcu();
                        rcu.pause_for_memory(node, search.bytes, &mut search.waiter)?;
                    }
                },
                outcome => outcome?,
            }
        }
    }

    /// Does the next thing that may help.
    fn work_for_room(&self, search: &mut Search, blocker: Option<usize>) -> Result<()> {
        let (rcu, local, bytes) = (self.node().rcu(), self.local(), search.bytes);
        // Other puts may take the room that this one makes, again and again.
        let start = *search.start.get_or_insert_with(Instant::now);
        search.rounds += 1;
        let is_late = search.rounds > LEAST_ROUNDS && start.elapsed() > rcu.options.timeout;
        let before = self.progress();
        let (excess, slack) = (self.excess(bytes), self.headroom() / 2);
        let slack = if bytes <= slack { slack } else { 0 };
        let goal = if excess > 0 {
            Goal::Bytes(excess + slack / 2)
        } else if !is_late && self.await_own()? {
            return Ok(());
        } else if let Some(node) = blocker {
            return rcu.pause_for_memory(node, bytes, &mut search.waiter);
        } else if self.ask_others(search, bytes.max(local.capacity / 8))? {
            return Ok(());
        } else {
            Goal::Run(bytes, slack)
        };
        match local.evict(rcu, goal)? {
            Evicted::Some if is_late => Err(self.full(bytes)),
            Evicted::Some => Ok(()),
            Evicted::Blocked(node) => rcu.pause_for_memory(node, bytes, &mut search.waiter),
            Evicted::Nothing => match self.give_up(search, excess > 0) {
                // It has just read the lines again.
                Err(Error::StoreFull { .. })
                    if local.evicts
                        && search.rounds < LEAST_ROUNDS
                        && self.progress() != before =>
                {
                    Ok(())
                }
                outcome => outcome,
            },
        }
    }

    /// Changes when a value comes or goes, by the cached lines.
    fn progress(&self) -> (u64, usize) {
        let (cache, index) = (&self.node().core.cache, &self.local().index);
        let used = index.root.totals(cache, index.ids()).used_bytes;
        (index.latest_time(cache), used)
    }

    /// Gets back the values that this node has freed. Returns whether there were any.
    fn await_own(&self) -> Result<bool> {
        let rcu = self.node().rcu();
        rcu.publish_holds()?;
        let mut writer = rcu.lock_writer()?;
        let (awaited, free) = (writer.heap.last_body_retirement(), self.free_bytes());
        rcu.collect(&mut writer)?;
        drop(writer);
        if self.free_bytes() > free {
            return Ok(true);
        }
        if let Some(position) = awaited {
            rcu.await_reuse(rcu.options.timeout, |_, reached| reached >= position)?;
        }
        Ok(awaited.is_some())
    }

    /// Once in a search: if other nodes have freed at least `least`, waits for that. Returns whether it did.
    fn ask_others(&self, search: &mut Search, least: usize) -> Result<bool> {
        let rcu = self.node().rcu();
        let ids = rcu.lock_writer()?.heap.survey(rcu.view());
        let freed = |node: usize| match Member::cached(&rcu.cache, &rcu.layout, node).is_live() {
            true => rcu.cache.load(rcu.layout.awaiting_bytes(node)) as usize,
            false => Totals::cached(rcu.view(), node)
                .held_lines
                .saturating_mul(LINE),
        };
        let others = (0..ids).filter(|node| *node != rcu.id);
        let is_due = !search.has_asked && others.map(freed).fold(0, usize::saturating_add) >= least;
        if is_due {
            search.has_asked = true;
            rcu.await_others(search.bytes, false)?;
        }
        Ok(is_due)
    }

    /// Nothing can be evicted. Returns only if the put may fare better on another try.
    fn give_up(&self, search: &mut Search, is_over_capacity: bool) -> Result<()> {
        let (rcu, local, bytes) = (self.node().rcu(), self.local(), search.bytes);
        if !std::mem::replace(&mut search.has_tidied, true) {
            // The dead may hold it, as pins, as reservations, or as a structure that has no name.
            rcu.evict_the_dead()?;
            if !is_over_capacity {
                match self.node().holdings().sweep_thoroughly() {
                    // A node that is stopped has the pool lock, and what follows may do without.
                    Ok(()) | Err(Error::TimedOut { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
            rcu.run_engine()?;
            let mut writer = rcu.lock_writer()?;
            let ids = writer.heap.survey(rcu.view());
            if !is_over_capacity {
                writer.ask(rcu, ids);
                writer.heap.give_back(rcu.view(), Effort::FULL)?;
                writer.heap.settle_estates(rcu.view())?;
            }
            return Ok(());
        }
        if !is_over_capacity && self.ask_others(search, (bytes / 2).min(1 << 20))? {
            return Ok(());
        }
        let (root, view, ids) = (local.index.root, rcu.view(), local.index.ids());
        let is_putting = |node: &usize| match *node == rcu.id {
            true => local.putting_bytes.load(Relaxed) > 0,
            false => root.bytes_of(view, *node, PUTTING_AT) > 0,
        };
        // What is being put can be evicted once it is in.
        if let Some(node) = (0..ids).find(is_putting).filter(|_| local.evicts) {
            return rcu.pause_for_memory(node, bytes, &mut search.waiter);
        }
        let error = self.full(bytes);
        let has_pins = matches!(error, Error::StoreFull { pinned: 1.., .. })
            || (0..ids).any(|node| Totals::cached(view, node).has_pinned);
        let may_change = has_pins && (local.evicts || !is_over_capacity);
        let patience = PATIENCE_FOR_PINS.min(rcu.options.timeout);
        if may_change && search.start.is_some_and(|start| start.elapsed() < patience) {
            std::thread::sleep(patience / 16);
            return Ok(());
        }
        Err(error)
    }

    fn full(&self, bytes: usize) -> Error {
        match self.stats() {
            Ok(stats) => Error::StoreFull {
                bytes,
                capacity: stats.capacity_bytes,
                used: stats.used_bytes,
                reserved: stats.reserved_bytes,
                pinned: stats.pinned_bytes,
                evicts: self.local().evicts,
            },
            Err(error) => error,
        }
    }

    /// Runs `add`, and evicts while the heap has no room for its part of the index.
    pub(super) fn with_room_for_entries<R>(&self, mut add: impl FnMut() -> Result<R>) -> Result<R> {
        let rcu = self.node().rcu();
        let mut waiter = Waiter::new(rcu.options.timeout);
        loop {
            let bytes = match add() {
                Err(Error::HeapFull { bytes }) => bytes,
                outcome => return outcome,
            };
            match self.local().evict(rcu, Goal::Bytes(bytes))? {
                Evicted::Some => {}
                Evicted::Blocked(node) => rcu.pause_for_memory(node, bytes, &mut waiter)?,
                Evicted::Nothing => return Err(self.full(bytes)),
            }
        }
    }

    /// Where values may lie, as this node last saw the map.
    fn free_bytes(&self) -> usize {
        let core = &self.node().core;
        Space::free_lines(core.view(), core.layout.regions.for_stores()) * LINE
    }

    /// Follows the put of `bytes`. What it evicts is free by the time that later puts need it.
    pub(super) fn evict_ahead(&self, bytes: usize) {
        let (rcu, local, headroom) = (self.node().rcu(), self.local(), self.headroom());
        let is_small = bytes <= headroom / 2;
        let unchecked = local.unchecked_bytes.fetch_add(bytes, Relaxed) + bytes;
        if !local.evicts || !is_small || unchecked < headroom / 8 {
            return;
        }
        local.unchecked_bytes.store(0, Relaxed);
        // The put has succeeded, and the next one meets whatever goes wrong here.
        let _ = rcu.lock_writer().and_then(|mut writer| {
            if writer.heap.last_body_retirement().is_some() {
                writer.collect(rcu, Effort::BRIEF)?;
            }
            writer.heap.catch_up(rcu.view());
            let lacking = headroom.saturating_sub(self.free_bytes() + writer.heap.coming_bytes());
            drop(writer);
            if lacking > headroom / 4 {
                local.evict(rcu, Goal::Bytes(lacking))?;
            }
            Ok(())
        });
    }
}
