//! Untyped links and blocks, for the collections, whose nodes have layouts that no type spells.

use std::cell::Cell;

use super::guard::NO_PLACE;
pub(crate) use super::link::RawLink;
use super::link::sealed::{Contents, Sealed};
use super::{Batch, Guard, Link, Object, Shared, Tracking};
use crate::cache::{Event, LINE};
use crate::heap::block::BlockHeader;
use crate::heap::{Need, Role};
use crate::node::bodies::LARGE_VALUE;
use crate::node::stamp::Horizons;
use crate::plain::Shape;
use crate::{Error, Result};

/// A link to a block of bytes, or of words if some of them are links. Both start 8 bytes in.
pub(crate) type AnyLink = Link<[u8]>;

pub(crate) const VALUE_AT: usize = <[u8]>::VALUE_AT;

/// A block of words, some of them links. Unlike a table of links, its reader looks at all of it.
#[repr(transparent)]
pub(crate) struct Mixed(pub(crate) [AnyLink]);

impl Object for Mixed {}

impl Sealed for Mixed {
    const VALUE_AT: usize = VALUE_AT;
    const BYTES: Option<usize> = None;
    const CONTENTS: Contents = Contents::Mixed;

    fn describe_object(shape: &mut Shape) {
        <[AnyLink]>::describe_object(shape);
    }

    #[inline]
    fn pointer(address: *const u8, bytes: usize) -> *const Mixed {
        <[AnyLink]>::pointer(address, bytes) as *const Mixed
    }
}

/// A way to follow the links of objects that were reached through its guard.
pub(crate) trait Reader<'g>: Copy {
    fn guard(self) -> &'g Guard<'g>;

    /// The offset of `link`, and what it holds.
    fn load(self, link: &AnyLink) -> Result<(usize, RawLink)>;

    /// Out of line, except for the reader that lookups use.
    #[inline]
    fn follow_loaded<T: Object + ?Sized>(
        self,
        place: usize,
        raw: RawLink,
    ) -> Result<Option<Shared<'g, T>>> {
        self.guard().follow_out_of_line(place, raw)
    }

    #[inline(always)]
    fn follow_link<T: Object + ?Sized>(self, link: &AnyLink) -> Result<Option<Shared<'g, T>>> {
        let (place, raw) = self.load(link)?;
        self.follow_loaded(place, raw)
    }
}

/// Follows links as this node has them cached.
impl<'g> Reader<'g> for &'g Guard<'_> {
    #[inline(always)]
    fn guard(self) -> &'g Guard<'g> {
        self
    }

    #[inline(always)]
    fn load(self, link: &AnyLink) -> Result<(usize, RawLink)> {
        let place = std::ptr::from_ref(link).addr() - self.core.cache.base().addr();
        Ok((place, link.word.load()))
    }

    #[inline(always)]
    fn follow_loaded<T: Object + ?Sized>(
        self,
        place: usize,
        raw: RawLink,
    ) -> Result<Option<Shared<'g, T>>> {
        self.follow(place, raw)
    }
}

/// Follows links as they are in memory.
#[derive(Clone, Copy)]
pub(crate) struct Fresh<'g>(pub(crate) &'g Guard<'g>);

impl<'g> Reader<'g> for Fresh<'g> {
    fn guard(self) -> &'g Guard<'g> {
        self.0
    }

    fn load(self, link: &AnyLink) -> Result<(usize, RawLink)> {
        let place = self.0.place_of(link)?;
        self.0.core.check_process()?;
        Ok((place, RawLink(self.0.core.cache.load_fresh(place))))
    }
}

/// Follows links as the batch has left them.
impl<'g> Reader<'g> for &'g Batch<'_> {
    #[inline]
    fn guard(self) -> &'g Guard<'g> {
        self
    }

    fn load(self, link: &AnyLink) -> Result<(usize, RawLink)> {
        let (core, place) = (self.core, self.place_of(link)?);
        if let Some(raw) = self.writer.borrow().changes.assigned_at(place) {
            return Ok((NO_PLACE, raw));
        }
        core.admit(place..place + 8);
        core.cache.note(Event::LinkRead { place });
        Ok((NO_PLACE, link.word.load()))
    }
}

impl Guard<'_> {
    /// Follows a link that was copied, in this section, from a word that never changes.
    #[inline]
    pub(crate) fn follow_copy<T: Object + ?Sized>(
        &self,
        raw: RawLink,
    ) -> Result<Option<Shared<'_, T>>> {
        self.follow_out_of_line(NO_PLACE, raw)
    }

    #[inline(never)]
    fn follow_out_of_line<T: Object + ?Sized>(
        &self,
        place: usize,
        raw: RawLink,
    ) -> Result<Option<Shared<'_, T>>> {
        self.follow(place, raw)
    }

    /// Starts to load the first `lines` of the target of `raw`, all at once.
    #[inline(always)]
    pub(crate) fn prefetch(&self, raw: RawLink, lines: usize) {
        let block = self.core.cache.base().wrapping_add(raw.offset());
        for line in 0..lines {
            crate::cache::cpu::prefetch(block.wrapping_add(line * LINE));
        }
    }
}

/// The fast path of following links, and no more: where it gives `None`, follow them as usual.
#[derive(Clone, Copy)]
pub(crate) struct Settled<'g> {
    horizons: &'g Horizons,
    heap: *const u8,
    heap_start: usize,
    /// At a distance into the heap below this, `REACH` bytes are left.
    limit: usize,
}

impl<'g> Settled<'g> {
    /// How much of a block may be read without a look at its header.
    pub(crate) const REACH: usize = 2048;

    #[inline(always)]
    pub(crate) fn new(guard: &'g Guard<'_>) -> Settled<'g> {
        let core = guard.core;
        Settled {
            horizons: &core.horizons,
            heap: core.cache.base().wrapping_add(core.heap_start),
            heap_start: core.heap_start,
            limit: core.heap_bytes.saturating_sub(Settled::REACH),
        }
    }

    #[inline(always)]
    fn distance(self, raw: RawLink) -> Option<usize> {
        let distance = raw.offset().wrapping_sub(self.heap_start);
        (distance < self.limit && self.horizons.is_settled(raw.writer(), raw.0)).then_some(distance)
    }

    /// The start of the block of `raw`. The `REACH` bytes from there are in the heap.
    #[inline(always)]
    pub(crate) fn block(self, raw: RawLink) -> Option<*const u8> {
        Some(self.heap.wrapping_add(self.distance(raw)?))
    }

    /// The bytes behind `raw`, if they are within `REACH`.
    #[inline(always)]
    pub(crate) fn bytes(self, raw: RawLink) -> Option<&'g [u8]> {
        let block = self.block(raw)?;
        // SAFETY: the word is aligned and in the heap. Headers are accessed atomically.
        let header = unsafe { &*block.cast::<AnyLink>() }.word.load();
        let len = BlockHeader(header.0).bytes_in_block();
        // SAFETY: that much of a settled block is in the heap, and does not change in this section.
        (len <= Settled::REACH - VALUE_AT)
            .then(|| unsafe { std::slice::from_raw_parts(block.add(VALUE_AT), len) })
    }

    /// The link that `choose` picks, given their number, from the slice of links behind `raw`.
    #[inline(always)]
    pub(crate) fn link_in(
        self,
        raw: RawLink,
        choose: impl FnOnce(usize) -> usize,
    ) -> Option<RawLink> {
        let load = |distance: usize| {
            // SAFETY: the word is aligned and in the heap. Headers and links are accessed atomically.
            let link = unsafe { &*self.heap.add(distance).cast::<AnyLink>() };
            link.word.load()
        };
        let block = self.distance(raw)?;
        let links = BlockHeader(load(block).0).value_bytes() / 8;
        let place = block.wrapping_add(choose(links).wrapping_mul(8));
        (place < self.limit).then(|| load(place + VALUE_AT))
    }
}

thread_local! {
    /// An edit calls the keys' `Ord`, which must not start another.
    static IS_EDITING: Cell<bool> = const { Cell::new(false) };
}

enum Step<'b> {
    Allocated(RawLink),
    Assigned { link: &'b AnyLink, before: RawLink },
    Freed(RawLink),
}

/// One operation on a structure. Unless it is finished, it is taken out of the batch again, so a
/// caller that swallows an error or catches a panic commits a whole structure.
pub(crate) struct Edit<'b, 'n> {
    pub(crate) batch: &'b Batch<'n>,
    steps: Vec<Step<'b>>,
    former_need: Need,
}

impl<'b, 'n> Edit<'b, 'n> {
    /// # Safety
    ///
    /// Until the batch ends, this node alone writes the structure, and has seen all earlier writes.
    /// The edit assigns only links of that structure, and frees only what it unlinks from it.
    pub(crate) unsafe fn begin(batch: &'b Batch<'n>) -> Result<Edit<'b, 'n>> {
        if IS_EDITING.replace(true) {
            return Err(Error::Reentered);
        }
        Ok(Edit {
            batch,
            steps: Vec::with_capacity(8),
            former_need: batch.need.get(),
        })
    }

    /// From here on it only removes, so it may have room that a full heap keeps for that.
    pub(crate) fn only_removes(&mut self) {
        self.batch.need.set(self.batch.need_to_remove);
    }

    pub(crate) fn has_changed(&self) -> bool {
        !self.steps.is_empty()
    }

    pub(crate) fn finish(mut self) {
        self.steps.clear();
    }

    /// Runs `optional`, which takes about `bytes`, and takes it back if the heap has no room for it.
    pub(crate) fn if_room(
        &mut self,
        bytes: usize,
        optional: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let (batch, mark) = (self.batch, self.steps.len());
        if !(batch.writer.borrow().heap).seems_to_have(batch.core.view(), bytes) {
            return Ok(());
        }
        let need = batch.need.replace(Need::Any);
        let outcome = optional(self);
        batch.need.set(need);
        match outcome {
            Err(Error::HeapFull { .. }) => self.undo_from(mark),
            outcome => outcome?,
        }
        Ok(())
    }

    /// Makes an object of `data`. Unless that is large and so starts on a page, `lead` zeros align it.
    pub(crate) fn store_data(&mut self, lead: usize, data: &[u8]) -> Result<RawLink> {
        if data.len() < LARGE_VALUE {
            return self.store(&[&[0; LINE][..lead], data], &[]);
        }
        let raw = self.batch.bi_alloc_slice(data, Tracking::Tracked)?.raw;
        self.steps.push(Step::Allocated(raw));
        Ok(raw)
    }

    /// Makes a block of `parts`, and then of `links`, which must start on a word.
    pub(crate) fn store(&mut self, parts: &[&[u8]], links: &[RawLink]) -> Result<RawLink> {
        let bytes = parts.iter().map(|part| part.len()).sum::<usize>() + links.len() * 8;
        let (raw, mut address) = self.batch.reserve::<[u8]>(bytes, !links.is_empty())?;
        self.steps.push(Step::Allocated(raw));
        // SAFETY: the block is new, has room for all of this, and this batch alone knows of it.
        unsafe {
            for part in parts {
                address.copy_from_nonoverlapping(part.as_ptr(), part.len());
                address = address.add(part.len());
            }
            for (index, link) in links.iter().enumerate() {
                address.cast::<u64>().add(index).write_unaligned(link.0);
            }
        }
        Ok(raw)
    }

    pub(crate) fn assign(&mut self, link: &'b AnyLink, target: RawLink) -> Result<()> {
        let (_, before) = self.batch.load(link)?;
        self.batch.assign_raw(link, target)?;
        self.steps.push(Step::Assigned { link, before });
        Ok(())
    }

    /// Frees a block of the structure itself.
    pub(crate) fn free<T: Object + ?Sized>(&mut self, object: Shared<'_, T>) -> Result<()> {
        // SAFETY: by the contract of `begin`. An edit that does not get to unlink it is undone.
        unsafe { self.batch.free_block(object.raw, Role::Structure)? };
        self.steps.push(Step::Freed(object.raw));
        Ok(())
    }

    /// Frees a key or a value without reading it. `raw` was copied from a word that never changes.
    pub(crate) fn free_data(&mut self, raw: RawLink) -> Result<()> {
        if Settled::new(self.batch).block(raw).is_none() {
            self.batch.follow_unopened(raw)?;
        }
        // SAFETY: as in `free`.
        unsafe { self.batch.free_block(raw, Role::Block)? };
        self.steps.push(Step::Freed(raw));
        Ok(())
    }

    #[cold]
    fn undo_from(&mut self, mark: usize) {
        let mut unused = Vec::new();
        for step in self.steps.drain(mark..).rev() {
            match step {
                Step::Allocated(raw) => unused.push(raw),
                Step::Assigned { link, before } => self
                    .batch
                    .assign_raw(link, before)
                    .expect("this batch has assigned the link before"),
                Step::Freed(raw) => self.batch.spare(raw),
            }
        }
        for raw in unused {
            // SAFETY: this batch made the block, and nothing links to it any more.
            let freed = unsafe { self.batch.free_block(raw, Role::Block) };
            // A damaged heap can give out one line twice, and so spoil a new header.
            if let Err(Error::Damaged { part }) = freed {
                self.batch.core.note_damage(part);
            }
        }
    }
}

impl Drop for Edit<'_, '_> {
    fn drop(&mut self) {
        IS_EDITING.set(false);
        self.batch.need.set(self.former_need);
        if !self.steps.is_empty() {
            self.undo_from(0);
        }
    }
}
