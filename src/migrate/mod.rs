//! Copying a pool of an older format into a new one.
//!
//! A pool does not record where users' links are, so each object keeps its offset, and each node its
//! clock. Only the tables are made anew.

mod format_1;
mod kinds;

use std::ops::Range;
use std::path::Path;

use crate::cache::{Cache, LINE, Lines, lines_of};
use crate::heap::Heap;
use crate::names::{RootEntry, Table};
use crate::node::members::{Member, State};
use crate::node::roster::Roster;
use crate::pool::space::{Fill, Space};
use crate::pool::{Backing, Geometry, Layout, PAGE, Seed, View};
use crate::{Error, Host, Pool, PoolOptions, Result};
use format_1::{Object, OldPool};

/// Objects are copied, and entered in the map, this many runs at a time.
const RUNS_AT_ONCE: usize = 4096;

/// How to [migrate](Pool::migrate) a pool.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[must_use]
pub struct MigrationOptions {
    bytes: Option<usize>,
    is_forced: bool,
}

impl MigrationOptions {
    /// A new pool of the old one's size, or as much more as its tables need. On a device, all of it.
    pub fn new() -> MigrationOptions {
        MigrationOptions::default()
    }

    /// The size of the new pool, as for [`PoolOptions::new`].
    pub fn size(mut self, bytes: usize) -> MigrationOptions {
        self.bytes = Some(bytes);
        self
    }

    /// Goes ahead although the old pool has members that joined on another host, or before this one
    /// restarted.
    ///
    /// # Safety
    ///
    /// None of those runs any more. Otherwise the copy may hold objects that were being reused.
    pub unsafe fn force(mut self) -> MigrationOptions {
        self.is_forced = true;
        self
    }
}

impl Pool {
    /// Makes a pool at `new` that holds all that the one at `old` does, which has an
    /// [older format](Error::OlderVersion). It needs only to read `old`, and never changes it.
    ///
    /// Fails with [`Error::NodeTaken`] if `old` has a member that may be alive, or gets one meanwhile.
    /// As with [`Pool::create`], nothing is overwritten, and `new` opens only once it is whole.
    pub fn migrate(
        old: impl AsRef<Path>,
        new: impl AsRef<Path>,
        options: &MigrationOptions,
    ) -> Result<Pool> {
        let new = new.as_ref();
        let is_device = Backing::open(new).is_ok_and(|backing| backing.is_device());
        let create = |options: &PoolOptions, seed: Seed<'_>| Pool::create_with(new, options, seed);
        migrate(open_old(old.as_ref(), false)?, options, is_device, create)
    }
}

impl Host {
    /// As [`Pool::migrate`], onto the rack's device.
    pub fn migrate(&self, old: impl AsRef<Path>, options: &MigrationOptions) -> Result<Pool> {
        let create = |options: &PoolOptions, seed: Seed<'_>| self.create_with(options, seed);
        migrate(open_old(old.as_ref(), true)?, options, true, create)
    }
}

fn migrate(
    old: OldPool,
    options: &MigrationOptions,
    is_device: bool,
    create: impl FnOnce(&PoolOptions, Seed<'_>) -> Result<Pool>,
) -> Result<Pool> {
    let members = idle_members(&old, options.is_forced)?;
    let (mut roots, mut end) = (old.roots()?, 0);
    old.each_object(&mut roots, |object| end = object.bytes.end)?;
    kinds::classify(&old.cache, &mut roots)?;
    let least_from = |floor| least_bytes(old.geometry, floor, end, roots.len());
    let least = least_from(0);
    let bytes = match options.bytes {
        Some(bytes) => bytes,
        None if is_device => 0,
        // The tables grow in steps, so a larger pool may have a smaller heap.
        None => least_from(old.geometry.bytes),
    };
    let too_small = |bytes: usize| {
        let least = least_from(bytes);
        Error::invalid(format!(
            "the objects of {:?} keep their places, so the new pool needs {least} bytes, not {bytes}",
            old.path()
        ))
    };
    if bytes != 0 && bytes < least {
        return Err(too_small(bytes));
    }
    let pool_options = PoolOptions::new(bytes)
        .nodes(old.geometry.nodes)
        .log_entries(old.geometry.log_entries)
        .stamp_bits(old.geometry.stamp_bits);
    let fill = |view: View<'_>| {
        if !holds(view.layout, end, roots.len()) {
            return Err(too_small(view.layout.bytes));
        }
        copy(&old, &members, &roots, view)?;
        match (members.iter().zip(old.members()?)).position(|(then, now)| *then != now) {
            Some(node) => Err(Error::NodeTaken { node }),
            None => Ok(()),
        }
    };
    // The id seeds the hashing of keys.
    create(
        &pool_options,
        Seed {
            id: old.id,
            fill: &fill,
        },
    )
}

fn open_old(path: &Path, is_emulated: bool) -> Result<OldPool> {
    match Pool::open(path) {
        Err(Error::OlderVersion { .. }) => {
            OldPool::open(Backing::open_as_permitted(path)?, is_emulated)
        }
        Err(error) => Err(error),
        Ok(_) => Err(Error::invalid(format!(
            "{path:?} has the present format already"
        ))),
    }
}

fn idle_members(old: &OldPool, is_forced: bool) -> Result<Vec<Member>> {
    let members = old.members()?;
    for (node, member) in members.iter().enumerate() {
        if member.is_live() && old.is_running(node)?.unwrap_or(!is_forced) {
            return Err(Error::NodeTaken { node });
        }
    }
    Ok(members)
}

/// Deletes a pool of an older format that has no member, or erases its header on a device.
#[cfg(feature = "cli")]
pub fn remove_old(path: &Path) -> Result<()> {
    let old = open_old(path, false)?;
    old.backing.check_writable("remove")?;
    let _barred = old.bar_joiners()?;
    idle_members(&old, false)?;
    match old.backing.is_device() {
        // Format 1's members left dirty lines anywhere, which must not land on the next pool.
        true => old.cache.invalidate(0..old.geometry.bytes),
        false => old.backing.unlink()?,
    }
    crate::pool::Header::erase(&old.cache);
    Ok(())
}

fn holds(layout: &Layout, heap_end: usize, roots: usize) -> bool {
    heap_end <= layout.heap().end && roots <= layout.root_capacity
}

/// The first size from `floor` on, to a page, at which a pool like `old` has a heap up to `heap_end`, and `roots`.
fn least_bytes(old: Geometry, floor: usize, heap_end: usize, roots: usize) -> usize {
    let mut bytes = heap_end.max(floor).next_multiple_of(PAGE);
    loop {
        bytes += match Layout::new(Geometry { bytes, ..old }) {
            Ok(layout) if holds(&layout, heap_end, roots) => return bytes,
            Ok(layout) => heap_end.saturating_sub(layout.heap().end).max(1),
            Err(_) => 1,
        }
        .next_multiple_of(PAGE);
    }
}

fn copy(old: &OldPool, members: &[Member], roots: &[RootEntry], new: View<'_>) -> Result<()> {
    let View { cache, layout } = new;
    let mut copier = Copier {
        old: &old.cache,
        new,
        pending: Vec::new(),
        lines: 0,
        objects: 0,
    };
    // One past the end is the work of a member that has joined since, which the caller finds.
    old.each_object(&mut roots.to_vec(), |object| {
        if object.bytes.end <= layout.heap().end {
            copier.add(object);
        }
    })?;
    copier.flush();
    for root in roots {
        // Format 1 left whatever was there in the rest of a root's last line, where a count and a mark are now.
        let rest = root.area.end.next_multiple_of(8)..root.area.end.next_multiple_of(LINE);
        rest.clone().step_by(8).for_each(|at| cache.store(at, 0));
        cache.write_back(rest);
    }
    Table::install(new, roots);
    for (node, member) in members.iter().enumerate() {
        if member.state != State::NeverJoined {
            // Locks and channels name incarnations, and links hold stamps.
            let state = if member.is_live() {
                State::Evicted
            } else {
                member.state
            };
            Member { state, ..*member }.publish(cache, layout, node);
            let [head, clock] = old.head(node);
            cache.publish(layout.head(node), head);
            cache.publish(layout.clock(node), clock);
            Roster::enrol(new, node);
        }
    }
    Heap::found(new, copier.lines, copier.objects, crate::pool::random())
}

struct Copier<'a> {
    old: &'a Cache,
    new: View<'a>,
    pending: Vec<Object>,
    lines: usize,
    objects: usize,
}

impl Copier<'_> {
    fn add(&mut self, object: Object) {
        self.lines += lines_of(object.bytes.clone()).len();
        self.objects += 1;
        self.pending.push(object);
        if self.pending.len() == RUNS_AT_ONCE {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let (new, [mut blocks, mut bulk, mut headers]) = (self.new, <[Lines; 3]>::default());
        for object in &self.pending {
            match object.header {
                Some(_) => blocks.add(object.bytes.clone()),
                None => bulk.add(object.bytes.clone()),
            }
        }
        for (lines, fill) in [(&mut blocks, Fill::Blocks), (&mut bulk, Fill::Opaque)] {
            lines.merged().iter().for_each(|run| self.copy(run));
            (Space::default().plan(new, lines.merged(), fill)).apply(new.cache);
        }
        for object in self.pending.drain(..) {
            let start = object.bytes.start;
            if let Some(header) = object.header.filter(|it| it.0 != self.old.load(start)) {
                new.cache.store(start, header.0);
                headers.add_word(start);
            }
        }
        new.cache.write_back_all(&mut headers);
    }

    fn copy(&self, lines: &Range<usize>) {
        let bytes = lines.start * LINE..lines.end * LINE;
        self.old.invalidate(bytes.clone());
        // SAFETY: nobody can open the new pool yet. The old one had no member just now. Should one
        // have joined, these bytes are only copied, and the new pool is never completed.
        unsafe { (self.new.cache).stream_bytes(bytes.start, self.old.bytes(bytes)) };
    }
}
