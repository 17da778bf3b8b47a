//! The write side as users see it: allocating, linking and freeing, all or nothing.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::ops::Deref;
use std::time::Instant;

use super::block::{BlockHeader, BlockState};
use super::guard::{Guard, NO_PLACE};
use super::heap::Block;
use super::link::sealed::Sealed;
use super::link::{Link, Object, RawLink, Shared};
use super::roots::NewRoots;
use super::writer::Writer;
use crate::node::stamp::stamp;
use crate::node::{Core, ExclusiveGuard};
use crate::{Error, Node, Plain, Result};

/// Whether changes to an object's links are logged for the other nodes' engines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tracking {
    /// They are, so each engine pass invalidates them.
    #[default]
    Tracked,
    /// They are not. Readers invalidate them in a [callback](Node::on_engine_pass), or follow them
    /// with [`Guard::bi_dereference_fresh`].
    Untracked,
}

/// The updates of one call to [`Node::update`], which share three fences. It is also a read section.
pub struct Batch<'n> {
    guard: Guard<'n>,
    pub(super) new_roots: RefCell<NewRoots<'n>>,
    pub(super) writer: RefCell<ExclusiveGuard<'n, Writer>>,
    /// Whether an allocation has found the heap full.
    was_full: Cell<bool>,
}

impl Node {
    /// Runs `changes` and publishes what it did, unless it fails or panics: then nothing happens.
    ///
    /// When this returns, the changes are in memory. They are visible on this node at once, and on
    /// each other node after its next engine pass. A reader may see any mix of a batch's old and
    /// new links, so every such mix must be a valid structure. One node's updates take turns.
    ///
    /// If the heap is full while freed memory awaits reuse, this waits for that memory and **runs
    /// `changes` again**. It fails with [`Error::Lagging`] if a member holds the memory back for
    /// longer than the node's [timeout](crate::NodeOptions::timeout).
    ///
    /// ```
    /// use bounded_incoherence::{Link, Root, Tracking, emulate};
    ///
    /// let [node] = emulate()?;
    /// let greeting = Root::create(&node, "greeting", Link::<[u8]>::null())?;
    /// for text in ["hello", "goodbye"] {
    ///     node.update(|batch| {
    ///         let old = batch.bi_dereference(&greeting)?;
    ///         let new = batch.bi_alloc_slice(text.as_bytes(), Tracking::Tracked)?;
    ///         batch.bi_assign_pointer(&greeting, Some(new))?;
    ///         // SAFETY: only this node writes the root, which held the one link to `old`.
    ///         old.map_or(Ok(()), |old| unsafe { batch.bi_free(old) })
    ///     })?;
    /// }
    /// let guard = node.bi_enter();
    /// assert_eq!(guard.bi_dereference(&greeting)?.as_deref(), Some(&b"goodbye"[..]));
    /// # Ok::<(), bounded_incoherence::Error>(())
    /// ```
    pub fn update<R>(&self, changes: impl FnMut(&Batch<'_>) -> Result<R>) -> Result<R> {
        self.try_update(changes)
    }

    /// As [`update`](Node::update), for `changes` that may give up with an error of your own.
    ///
    /// ```
    /// use bounded_incoherence::{Cell, emulate};
    ///
    /// let [node] = emulate()?;
    /// let balance = Cell::create(&node, "balance", 10_i64)?;
    /// let outcome: Result<(), Box<dyn std::error::Error>> = node.try_update(|batch| {
    ///     balance.set_in(batch, -5)?;
    ///     Err("no funds".into())
    /// });
    /// assert!(outcome.is_err());
    /// assert_eq!(balance.get()?, 10);
    /// # Ok::<(), bounded_incoherence::Error>(())
    /// ```
    pub fn try_update<R, E: From<Error>>(
        &self,
        mut changes: impl FnMut(&Batch<'_>) -> Result<R, E>,
    ) -> Result<R, E> {
        let core = &*self.core;
        // Other threads of this node may keep the heap full, so the retries end with the timeout.
        let mut first_wait: Option<Instant> = None;
        loop {
            let batch = Batch::begin(core)?;
            let error = match changes(&batch) {
                Ok(outcome) => {
                    batch.commit();
                    return Ok(outcome);
                }
                Err(error) => error,
            };
            let awaited = batch.writer.borrow().last_retirement();
            let has_time = first_wait.is_none_or(|start| start.elapsed() < core.options.timeout);
            let Some(position) = awaited.filter(|_| batch.was_full.get() && has_time) else {
                return Err(error);
            };
            drop(batch);
            first_wait.get_or_insert_with(Instant::now);
            core.await_reuse(core.options.timeout, |_, acknowledged| {
                acknowledged >= position
            })?;
        }
    }
}

impl<'n> Batch<'n> {
    fn begin(core: &'n Core) -> Result<Batch<'n>> {
        let writer = core.writer_with_room()?;
        Ok(Batch {
            guard: Guard::new(core),
            new_roots: RefCell::default(),
            writer: RefCell::new(writer),
            was_full: Cell::new(false),
        })
    }

    fn commit(mut self) {
        let (core, writer) = (self.guard.core, self.writer.get_mut());
        if !writer.changes.is_empty() {
            writer.commit(core);
        }
        self.new_roots.get_mut().commit(core);
    }

    /// Puts `value` in a new object. It leaks unless this batch links to it or frees it.
    pub fn bi_alloc<T: Plain>(&self, value: T, tracking: Tracking) -> Result<Shared<'_, T>> {
        let (raw, address) = self.reserve::<T>(size_of::<T>(), T::HAS_LINKS)?;
        // SAFETY: the block is new, aligned and large enough, and this batch alone knows of it.
        let object = unsafe {
            address.cast::<T>().write(value);
            self.guard.shared::<T>(raw, size_of::<T>())
        };
        apply_tracking(std::slice::from_ref(object.value), tracking);
        Ok(object)
    }

    /// Copies `values` into a new object.
    pub fn bi_alloc_slice<T: Plain + Copy>(
        &self,
        values: &[T],
        tracking: Tracking,
    ) -> Result<Shared<'_, [T]>> {
        self.bi_alloc_slice_with(values.len(), tracking, |index| values[index])
    }

    /// Makes a new slice of `len` elements, from `element(0)` on.
    pub fn bi_alloc_slice_with<T: Plain>(
        &self,
        len: usize,
        tracking: Tracking,
        mut element: impl FnMut(usize) -> T,
    ) -> Result<Shared<'_, [T]>> {
        let bytes = len.saturating_mul(size_of::<T>());
        let (raw, address) = self.reserve::<[T]>(bytes, T::HAS_LINKS)?;
        for index in 0..len {
            let value = element(index);
            // SAFETY: as in `bi_alloc`.
            unsafe { address.cast::<T>().add(index).write(value) };
        }
        // SAFETY: as in `bi_alloc`.
        let object = unsafe { self.guard.shared::<[T]>(raw, bytes) };
        apply_tracking(object.value, tracking);
        Ok(object)
    }

    /// Allocates a block for a value of `bytes`, which the caller fills at the returned address.
    #[inline]
    pub(crate) fn reserve<T: Object + ?Sized>(
        &self,
        bytes: usize,
        has_links: bool,
    ) -> Result<(RawLink, *mut u8)> {
        let raw = self.reserve_block(<T as Sealed>::VALUE_AT, bytes, has_links)?;
        Ok((
            raw,
            self.guard
                .core
                .cache
                .base()
                .wrapping_add(raw.offset() + <T as Sealed>::VALUE_AT),
        ))
    }

    pub(super) fn reserve_block(
        &self,
        value_at: usize,
        bytes: usize,
        has_links: bool,
    ) -> Result<RawLink> {
        let (core, mut writer) = (self.guard.core, self.writer.borrow_mut());
        let needed = bytes.saturating_add(value_at);
        let block = writer
            .heap
            .allocate(core, needed, BlockHeader::live(bytes))
            .inspect_err(|error| self.note_failure(error))?;
        let filled = block.offset..block.offset + needed;
        core.cache.will_write(filled.clone());
        let raw = RawLink::new(
            block.offset,
            core.id,
            stamp(writer.clock.birth_time(), core.layout.stamp_bits),
        );
        if let Some(watch) = &core.watch {
            watch.allocate(raw, filled.clone());
        }
        writer.changes.note_born(block, filled, has_links);
        Ok(raw)
    }

    pub(super) fn note_failure(&self, error: &Error) {
        if matches!(error, Error::HeapFull { .. }) {
            self.was_full.set(true);
        }
    }

    /// Follows `link` as this batch has left it.
    #[inline]
    #[track_caller]
    pub fn bi_dereference<'a, T: Object + ?Sized>(
        &'a self,
        link: &'a Link<T>,
    ) -> Result<Option<Shared<'a, T>>> {
        let place = self.guard.place_of(link)?;
        let assigned = self.writer.borrow().changes.assigned_at(place);
        match assigned {
            Some(raw) => self.guard.follow(NO_PLACE, raw),
            None => self.guard.follow(place, link.word.load()),
        }
    }

    /// Points `link` at `target` when this batch commits.
    ///
    /// Only one node at a time may assign the links of an object, and a node that takes over must
    /// run its engine first. Otherwise assignments can be lost, since caches write back whole lines.
    #[track_caller]
    pub fn bi_assign_pointer<T: Object + ?Sized>(
        &self,
        link: &Link<T>,
        target: Option<Shared<'_, T>>,
    ) -> Result<()> {
        let target = target.map_or(Ok(RawLink::NULL), |target| self.own(target))?;
        self.assign_raw(link, target)
    }

    #[track_caller]
    pub(crate) fn assign_raw<T: ?Sized>(&self, link: &Link<T>, target: RawLink) -> Result<()> {
        let (core, place) = (self.guard.core, self.guard.place_of(link)?);
        let raw = RawLink(target.target().0 | link.word.load().0 & RawLink::UNTRACKED);
        let changes = &mut self.writer.borrow_mut().changes;
        if changes.is_unpublished(place) {
            core.cache.store(place, raw.0);
        } else {
            // The whole line will be written back, so the links beside this one must be up to date.
            core.accessed
                .iter()
                .for_each(|accessed| accessed.admit(&core.cache, place..place + 8));
            if link.word.is_untracked() {
                core.cache.invalidate(place..place + 8);
            }
            if let Some(watch) = &core.watch {
                watch.assign(place);
            }
            changes.assign(place, raw);
        }
        Ok(())
    }

    /// Frees `object` once every member has acknowledged this batch. Sections that can still reach
    /// it are safe until they end.
    ///
    /// # Safety
    ///
    /// Once this batch commits, no link that a root leads to may point at the object, then or later,
    /// and no other batch may free it or assign its links. That holds only if one node at a time
    /// writes the structure; see [`Batch::bi_assign_pointer`]. If a link to it was
    /// [untracked](Tracking::Untracked), each node must invalidate that link in every engine pass,
    /// or before each use.
    #[track_caller]
    pub unsafe fn bi_free<T: Object + ?Sized>(&self, object: Shared<'_, T>) -> Result<()> {
        let (core, offset) = (self.guard.core, self.own(object)?.offset());
        if object.value.has_untracked_links() {
            // Retiring writes back the header's whole line, and no pass has refreshed its links.
            core.cache.invalidate(offset..offset + 8);
        }
        let header = BlockHeader(core.cache.load(offset));
        let block = Block::holding(
            &core.layout,
            offset,
            <T as Sealed>::VALUE_AT + header.value_bytes(),
        );
        if header.state() != BlockState::Live || block.range().end > core.layout.heap().end {
            return Err(Error::Damaged {
                part: "heap block, or an object was freed twice",
            });
        }
        if let Some(watch) = &core.watch {
            watch.free(offset);
        }
        self.writer.borrow_mut().changes.freed.push(block);
        Ok(())
    }

    fn own<T: ?Sized>(&self, object: Shared<'_, T>) -> Result<RawLink> {
        let block = self.guard.core.cache.base().addr() + object.raw.offset();
        let distance = std::ptr::from_ref(object.value).addr().wrapping_sub(block);
        if distance <= crate::cache::LINE {
            Ok(object.raw)
        } else {
            Err(Error::WrongPool)
        }
    }
}

fn apply_tracking<T: Plain>(values: &[T], tracking: Tracking) {
    if T::HAS_LINKS && tracking == Tracking::Untracked {
        values
            .iter()
            .for_each(|value| value.each_link(&mut |link| link.mark_untracked()));
    }
}

/// As a guard, a batch reads what has been committed, without its own changes.
impl<'n> Deref for Batch<'n> {
    type Target = Guard<'n>;

    fn deref(&self) -> &Guard<'n> {
        &self.guard
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        let (core, writer) = (self.guard.core, self.writer.get_mut());
        if !writer.changes.is_empty() {
            writer.abort(core);
        }
        self.new_roots.get_mut().abort(core, &mut writer.heap);
    }
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("node", &self.guard.core.id)
            .finish_non_exhaustive()
    }
}
