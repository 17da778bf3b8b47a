//! Making objects in a batch, and freeing them.

use std::ops::Range;

use super::batch::{Batch, Tracking};
use super::link::sealed::Sealed;
use super::link::{Object, RawLink, Shared};
use crate::cache::{Event, LINE, lines_of};
use crate::heap::block::{BlockHeader, Body};
use crate::heap::{Freed, Role};
use crate::node::bodies::LARGE_VALUE;
use crate::node::stamp::stamp;
use crate::{Error, Plain, Result};

/// Elements of a large slice are gathered in this much ordinary memory on their way to the pool.
const STAGE_BYTES: usize = 16 << 10;
const DAMAGED: Error = Error::Damaged { part: "heap block" };

fn lies_apart<T: Plain>(bytes: usize) -> bool {
    !T::HAS_LINKS && bytes >= LARGE_VALUE
}

/// The values have no links.
fn bytes_of<T: Plain>(values: &[T]) -> &[u8] {
    assert!(!T::HAS_LINKS);
    // SAFETY: a `Plain` has no padding, and without links nothing in it changes.
    unsafe { std::slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values)) }
}

impl Batch<'_> {
    /// Puts `value` in a new object. It leaks unless this batch links to it or frees it.
    pub fn bi_alloc<T: Plain>(&self, value: T, tracking: Tracking) -> Result<Shared<'_, T>> {
        if lies_apart::<T>(size_of::<T>()) {
            let value = std::mem::ManuallyDrop::new(value);
            return self.copy_apart(bytes_of(std::slice::from_ref(&*value)));
        }
        let (raw, address) = self.reserve::<T>(size_of::<T>(), T::HAS_LINKS)?;
        // SAFETY: the block is new, aligned and large enough, and this batch alone knows of it.
        let object = unsafe {
            address.cast::<T>().write(value);
            self.shared::<T>(raw, size_of::<T>())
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
        if lies_apart::<T>(size_of_val(values)) {
            return self.copy_apart(bytes_of(values));
        }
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
        if lies_apart::<T>(bytes) {
            return self.gather_apart(len, element);
        }
        let (raw, address) = self.reserve::<[T]>(bytes, T::HAS_LINKS)?;
        for index in 0..len {
            let value = element(index);
            // SAFETY: as in `bi_alloc`.
            unsafe { address.cast::<T>().add(index).write(value) };
        }
        // SAFETY: as in `bi_alloc`.
        let object = unsafe { self.shared::<[T]>(raw, bytes) };
        apply_tracking(object.value, tracking);
        Ok(object)
    }

    /// `bytes` are those of a `T`.
    fn copy_apart<T: Object + ?Sized>(&self, bytes: &[u8]) -> Result<Shared<'_, T>> {
        let (raw, body) = self.reserve_apart::<T>(bytes.len())?;
        // SAFETY: the body is new, starts on a page and is large enough, and this batch alone knows
        // of it.
        unsafe {
            self.core.cache.stream_bytes(body.start, bytes);
            Ok(self.shared_at(raw, body.start, body.len()))
        }
    }

    fn gather_apart<T: Plain>(
        &self,
        len: usize,
        mut element: impl FnMut(usize) -> T,
    ) -> Result<Shared<'_, [T]>> {
        let (raw, body) = self.reserve_apart::<[T]>(len.saturating_mul(size_of::<T>()))?;
        let step = STAGE_BYTES.div_ceil(size_of::<T>());
        let (mut elements, mut pending, mut next) = (Vec::new(), Vec::new(), body.start);
        for first in (0..len).step_by(step) {
            let end = len.min(first + step);
            elements.extend((first..end).map(&mut element));
            pending.extend_from_slice(bytes_of(&elements));
            elements.drain(..).for_each(std::mem::forget);
            let ready = pending.len() - if end < len { pending.len() % LINE } else { 0 };
            // SAFETY: as in `copy_apart`. Only whole lines have gone before.
            unsafe { self.core.cache.stream_bytes(next, &pending[..ready]) };
            pending.drain(..ready);
            next += ready;
        }
        // SAFETY: as in `copy_apart`.
        Ok(unsafe { self.shared_at(raw, body.start, body.len()) })
    }

    /// Allocates a block and its body. The caller streams the value there.
    fn reserve_apart<T: Object + ?Sized>(&self, bytes: usize) -> Result<(RawLink, Range<usize>)> {
        // Checks the alignment and the padding.
        let _ = <T as Sealed>::VALUE_AT;
        let core = self.core;
        let start = self
            .writer
            .borrow_mut()
            .heap
            .allocate_body(core.view(), bytes)?;
        let bytes = start..start + bytes;
        let raw = self.reserve_block(8, 16, false).inspect_err(|_| {
            // The caller may go on with its batch.
            self.writer
                .borrow_mut()
                .changes
                .freed
                .push(body_freed(&bytes));
        })?;
        let birth = (self.writer.borrow().log.head() + 1) << 8 | core.id as u64;
        core.bodies.note_fresh(&bytes, birth);
        core.cache.note(Event::BodyBegins(bytes.clone()));
        let body = Body { bytes, birth };
        body.write(&core.cache, raw.offset());
        Ok((raw, body.bytes))
    }

    /// Makes an object of a reservation, which is clean. Words 3 to 7 of its block are the caller's.
    pub(crate) fn adopt(&self, body: &Body) -> Result<RawLink> {
        let raw = self.reserve_block(8, LINE - 8, false)?;
        body.write(&self.core.cache, raw.offset());
        self.writer.borrow_mut().heap.adopt(body.bytes.clone());
        Ok(raw)
    }

    /// Allocates a block for a value of `bytes`, which the caller fills at the returned address.
    #[inline]
    pub(crate) fn reserve<T: Object + ?Sized>(
        &self,
        bytes: usize,
        has_links: bool,
    ) -> Result<(RawLink, *mut u8)> {
        let raw = self.reserve_block(<T as Sealed>::VALUE_AT, bytes, has_links)?;
        let start = raw.offset() + <T as Sealed>::VALUE_AT;
        Ok((raw, self.core.cache.base().wrapping_add(start)))
    }

    pub(crate) fn reserve_block(
        &self,
        value_at: usize,
        bytes: usize,
        has_links: bool,
    ) -> Result<RawLink> {
        let (core, mut writer) = (self.core, self.writer.borrow_mut());
        let needed = bytes.saturating_add(value_at);
        let offset = (writer.heap).allocate(core.view(), needed.div_ceil(LINE), self.need.get())?;
        let filled = offset..offset + needed;
        core.cache.will_write(filled.clone());
        core.cache
            .store(offset, BlockHeader::new(value_at, bytes).0);
        let birth = stamp(writer.clock.birth_time(), core.layout.stamp_bits);
        let raw = RawLink::new(offset, core.id, birth);
        core.cache.note(Event::Allocated {
            link: raw.0,
            bytes: filled.clone(),
        });
        if has_links {
            writer.changes.note_born_with_links(filled);
        }
        Ok(raw)
    }

    /// The offset of `bytes` of zeros that start on a page, and that engines leave alone.
    pub(crate) fn reserve_bulk(&self, bytes: usize, starts_zeroed: bool) -> Result<usize> {
        static ZEROS: [u8; STAGE_BYTES] = [0; STAGE_BYTES];
        let core = self.core;
        let heap = &mut self.writer.borrow_mut().heap;
        let (start, used) = heap.allocate_bulk(core.view(), bytes, starts_zeroed)?;
        for part in used
            .iter()
            .map(|lines| lines.start * LINE..lines.end * LINE)
        {
            for offset in part.clone().step_by(STAGE_BYTES) {
                let zeros = &ZEROS[..STAGE_BYTES.min(part.end - offset)];
                // SAFETY: the lines are new, and this batch alone knows of them.
                unsafe { core.cache.stream_bytes(offset, zeros) };
            }
        }
        core.cache.note(Event::Reused(start..start + bytes));
        Ok(start)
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
        // SAFETY: the caller's promise is the same, and the object has been followed.
        unsafe { self.free_block(self.own(object)?, Role::Block) }
    }

    /// Nothing is written in the block, so no stale line of it can reach memory.
    ///
    /// # Safety
    ///
    /// As for [`Batch::bi_free`], and `raw` has been followed in this section.
    #[track_caller]
    pub(crate) unsafe fn free_block(&self, raw: RawLink, role: Role) -> Result<()> {
        let (core, offset) = (self.core, raw.offset());
        let header = BlockHeader(core.cache.load(offset));
        let lines = offset / LINE..offset / LINE + header.block_lines();
        if !header.is_valid() || lines.end * LINE > core.layout.heap().end {
            return Err(DAMAGED);
        }
        let freed = &mut self.writer.borrow_mut().changes.freed;
        if header.is_apart() {
            let body = Body::read(&core.cache, &core.layout, offset).ok_or(DAMAGED)?;
            freed.push(body_freed(&body.bytes));
        }
        freed.push(Freed {
            lines,
            role,
            is_object: true,
        });
        core.cache.note(Event::Freed { block: offset });
        Ok(())
    }

    /// Frees what [`Batch::reserve_bulk`] gave, once every member has acknowledged this batch.
    pub(crate) fn free_bulk(&self, bytes: Range<usize>) {
        let freed = Freed {
            is_object: true,
            ..body_freed(&bytes)
        };
        self.writer.borrow_mut().changes.freed.push(freed);
    }

    /// Takes back this batch's free of `raw`.
    pub(crate) fn spare(&self, raw: RawLink) {
        let freed = &mut self.writer.borrow_mut().changes.freed;
        let is_it = |freed: &Freed| freed.lines.start * LINE == raw.offset();
        if let Some(index) = freed.iter().rposition(is_it) {
            let is_apart = BlockHeader(self.core.cache.load(raw.offset())).is_apart();
            freed.drain(index.saturating_sub(is_apart.into())..=index);
        }
    }
}

fn body_freed(bytes: &Range<usize>) -> Freed {
    Freed {
        lines: lines_of(bytes.clone()),
        role: Role::Opaque,
        is_object: false,
    }
}

fn apply_tracking<T: Plain>(values: &[T], tracking: Tracking) {
    if T::HAS_LINKS && tracking == Tracking::Untracked {
        values
            .iter()
            .for_each(|value| value.each_link(&mut |link| link.mark_untracked()));
    }
}
