//! The read side: sections, and following links.

use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::Ordering;

use super::link::{Link, Object, RawLink, Shared};
use super::settle::{Form, Refusal, settle};
use crate::cache::LINE;
use crate::heap::block::BlockHeader;
use crate::node::Core;
use crate::node::readers::Slot;
use crate::node::thread_slots::ThisThread;
use crate::{Error, Node, Result};

/// An open read section. While it lasts, nothing that was read through it is reused.
///
/// Sections nest, and their guards may end in any order. A long one delays no update's visibility,
/// but it keeps writers from reusing memory. A reference cannot outlive its guard:
///
/// ```compile_fail,E0505
/// # use bounded_incoherence::{Cell, emulate};
/// # let [node] = emulate().unwrap();
/// let cell = Cell::create(&node, "cell", 1_u64).unwrap();
/// let guard = node.bi_enter();
/// let value = cell.read(&guard).unwrap();
/// guard.bi_exit();
/// assert_eq!(*value, 1);
/// ```
///
/// Nor can a guard move to another thread. Across an `await`, hold an [`OwnedGuard`](crate::OwnedGuard).
///
/// ```compile_fail,E0277
/// # let [node] = bounded_incoherence::emulate().unwrap();
/// let guard = node.bi_enter();
/// std::thread::scope(|scope| drop(scope.spawn(move || guard.bi_exit())));
/// ```
#[must_use = "the section ends when the guard is dropped"]
pub struct Guard<'n> {
    pub(crate) core: &'n Core,
    slot: &'n Slot,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl<'n> Guard<'n> {
    #[inline]
    pub(crate) fn new(core: &'n Core) -> Guard<'n> {
        Guard::entered(core, core.enter(ThisThread::find()))
    }

    /// For a section that has been opened in `slot`.
    #[inline]
    pub(super) fn entered(core: &'n Core, slot: &'n Slot) -> Guard<'n> {
        Guard {
            core,
            slot,
            stays_on_its_thread: PhantomData,
        }
    }

    /// Ends the section, as dropping the guard does.
    #[inline]
    pub fn bi_exit(self) {}

    /// Follows `link` as this node has it cached, which is at most one engine pass behind.
    ///
    /// The object has exactly the contents that it was published with, its links aside. Fails with
    /// [`Error::WrongPool`] unless the link is in the pool, and was reached through this node.
    ///
    /// The result borrows the link too, since whatever keeps the link's object alive is what
    /// protects its target. To walk a chain, use [`Shared::into_ref`].
    ///
    /// ```compile_fail,E0597
    /// # use bounded_incoherence::{Link, Tracking, emulate};
    /// # let [node] = emulate().unwrap();
    /// let guard = node.bi_enter();
    /// let mut escaped = None;
    /// let _ = node.update(|batch| {
    ///     let link = batch.bi_alloc(Link::<u64>::null(), Tracking::Tracked)?;
    ///     escaped = guard.bi_dereference(&link)?; // A batch that fails takes its objects back.
    ///     Ok(())
    /// });
    /// ```
    #[inline(always)]
    #[track_caller]
    pub fn bi_dereference<'a, T: Object + ?Sized>(
        &'a self,
        link: &'a Link<T>,
    ) -> Result<Option<Shared<'a, T>>> {
        let place = self.place_of(link)?;
        self.follow(place, link.word.load())
    }

    /// Follows `link` as it is in memory now, at the price of a flush.
    ///
    /// A lookup that misses can retry with this, and then finds every insertion that had finished.
    #[track_caller]
    pub fn bi_dereference_fresh<'a, T: Object + ?Sized>(
        &'a self,
        link: &'a Link<T>,
    ) -> Result<Option<Shared<'a, T>>> {
        let place = self.place_of(link)?;
        self.core.check_process()?;
        self.core.cache.invalidate(place..place + 8);
        self.follow(place, link.word.load())
    }

    #[inline(always)]
    pub(crate) fn place_of<T: ?Sized>(&self, link: &Link<T>) -> Result<usize> {
        // `ok_or` would build and drop an error on the fast path.
        match self.core.cache.offset_of(link) {
            Some(place) => Ok(place),
            None => Err(Error::WrongPool),
        }
    }

    /// Follows `raw`, which was loaded in this section from the link at offset `place`.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn follow<T: Object + ?Sized>(
        &self,
        place: usize,
        raw: RawLink,
    ) -> Result<Option<Shared<'_, T>>> {
        let core = self.core;
        // A null link wraps around to a distance past the heap's end.
        let distance = raw.offset().wrapping_sub(core.heap_start);
        let fits = |bytes: usize| T::VALUE_AT + bytes <= core.heap_bytes - distance;
        let form = const { &Form::of::<T>() };
        if distance < core.heap_bytes {
            // The heap ends on a line, so the first line of a block always fits.
            let known_to_fit = T::BYTES.is_some_and(|bytes| T::VALUE_AT + bytes <= LINE);
            if const { !Form::of::<T>().is_large() }
                && core.horizons.is_settled(raw.writer(), raw.0)
            {
                // SAFETY: the block's header was just found to be in the heap.
                let bytes =
                    T::BYTES.unwrap_or_else(|| unsafe { self.header(raw) }.bytes_in_block());
                if known_to_fit || fits(bytes) {
                    // SAFETY: the object is in the heap, and settled.
                    return Ok(Some(unsafe { self.shared(raw, bytes) }));
                }
            }
        } else if raw.is_null() && !core.horizons.diverts_all_reads() {
            return Ok(None);
        }
        match settle(core, self.slot, place, raw, form) {
            Ok((RawLink::NULL, ..)) => Ok(None),
            // SAFETY: `settle` found the value to be in the heap and aligned, and made it fresh.
            Ok((raw, start, bytes)) => Ok(Some(unsafe { self.shared_at(raw, start, bytes) })),
            Err(refusal) => Err(refusal.into_error(core)),
        }
    }

    /// Makes the block of `raw` fresh, but not a value that lies apart from it.
    #[track_caller]
    pub(crate) fn follow_unopened(&self, raw: RawLink) -> Result<()> {
        match settle(self.core, self.slot, NO_PLACE, raw, &Form::UNOPENED) {
            Ok((RawLink::NULL, ..)) => Err(Refusal::Damaged.into_error(self.core)),
            Ok(_) => Ok(()),
            Err(refusal) => Err(refusal.into_error(self.core)),
        }
    }

    /// # Safety
    ///
    /// The block's first word is in the heap.
    #[inline]
    unsafe fn header(&self, raw: RawLink) -> BlockHeader {
        // SAFETY: the word is aligned and mapped, and headers are only accessed atomically.
        let word = unsafe {
            std::sync::atomic::AtomicU64::from_ptr(self.core.cache.base().add(raw.offset()).cast())
        };
        BlockHeader(word.load(Ordering::Relaxed))
    }

    /// # Safety
    ///
    /// The object, of `bytes`, is in the heap. This node's cache holds no older contents of it, and
    /// it cannot be reused during this section.
    #[inline]
    pub(crate) unsafe fn shared<T: Object + ?Sized>(
        &self,
        raw: RawLink,
        bytes: usize,
    ) -> Shared<'_, T> {
        // SAFETY: the caller's promise is the same, and a block is aligned to a line.
        unsafe { self.shared_at(raw, raw.offset() + T::VALUE_AT, bytes) }
    }

    /// # Safety
    ///
    /// As for [`Guard::shared`], for a value at the offset `start`, which is aligned.
    #[inline]
    pub(super) unsafe fn shared_at<T: Object + ?Sized>(
        &self,
        raw: RawLink,
        start: usize,
        bytes: usize,
    ) -> Shared<'_, T> {
        // SAFETY: any bits are a valid `T`, and only links change.
        let value = unsafe { &*T::pointer(self.core.cache.base().add(start), bytes) };
        Shared { raw, value }
    }
}

/// As [`Node::bi_enter`], for C. It also gives the word that dropping the guard would decrement, with
/// a load and a releasing store, so that the caller may do that in its place.
#[inline(always)]
pub fn enter_from_c(node: &Node, thread: ThisThread) -> (Guard<'_>, *mut u64) {
    let slot = node.core.enter(thread);
    (Guard::entered(&node.core, slot), slot.state_word())
}

/// Stands for the place of a link that a batch has assigned and not yet stored.
pub(crate) const NO_PLACE: usize = usize::MAX;

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.slot.exit();
    }
}

impl fmt::Debug for Guard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard")
            .field("node", &self.core.id)
            .finish_non_exhaustive()
    }
}
