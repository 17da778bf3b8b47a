//! dlmalloc over a window that is backed by loans.
//!
//! dlmalloc sees one segment, which grows and shrinks at its end as with `sbrk`. To give back
//! memory in the middle, the heap allocates the free chunk there to itself and unmaps the inside of
//! it. Such a *hole* is backed again, from its end, before the segment grows.

use std::alloc::Layout;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use dlmalloc::Dlmalloc;

use super::borrower::Loan;
use super::window::Window;
use super::{Controller, Error, GRAIN, HUGE_PAGE, RegionOptions, Result, whole_grains};

/// The most that a region borrows ahead of need.
const MAX_STEP: usize = 64 << 20;
/// More than dlmalloc's headers and footers for one chunk.
const OVERHEAD: usize = 256;

/// The end of dlmalloc's segment, and the end of the memory behind it, as offsets in the window.
struct Break {
    window: Arc<Window>,
    used: Cell<usize>,
    backed: Cell<usize>,
}

// SAFETY: `alloc` returns bytes of the window that are backed and have not been handed out.
unsafe impl dlmalloc::Allocator for Break {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let used = self.used.get();
        if size > self.backed.get() - used {
            return (ptr::null_mut(), 0, 0);
        }
        self.used.set(used + size);
        (self.window.at(used), size, 0)
    }

    fn free_part(&self, _: *mut u8, _: usize, new_size: usize) -> bool {
        self.used.set(new_size);
        true
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        true
    }

    fn allocates_zeros(&self) -> bool {
        false
    }

    fn page_size(&self) -> usize {
        4096
    }
}

struct Hole {
    /// The offset of the chunk that covers it.
    chunk: usize,
    range: Range<usize>,
}

pub(super) struct Heap {
    controller: Controller,
    options: RegionOptions,
    window: Arc<Window>,
    malloc: Dlmalloc<Break>,
    /// By offset in the window.
    pub(super) loans: BTreeMap<usize, Loan>,
    holes: Vec<Hole>,
    pub(super) size: usize,
    blocks: usize,
    stripes: usize,
}

fn new_malloc(window: &Arc<Window>) -> Dlmalloc<Break> {
    let mut malloc = Dlmalloc::new_with_allocator(Break {
        window: window.clone(),
        used: Cell::new(0),
        backed: Cell::new(0),
    });
    malloc.set_granularity(GRAIN);
    malloc
}

impl Heap {
    pub(super) fn new(
        controller: &Controller,
        options: &RegionOptions,
        window: &Arc<Window>,
    ) -> Heap {
        Heap {
            controller: controller.clone(),
            options: options.clone(),
            window: window.clone(),
            malloc: new_malloc(window),
            loans: BTreeMap::new(),
            holes: Vec::new(),
            size: 0,
            blocks: 0,
            stripes: 0,
        }
    }

    fn end(&self) -> &Break {
        self.malloc.allocator()
    }

    /// Allocates, growing if need be. `layout` has a size.
    pub(super) fn allocate(&mut self, layout: Layout) -> Result<NonNull<u8>> {
        let block = match self.allocate_as_is(layout) {
            Some(block) => block,
            None => self
                .allocate_with_growth(layout)
                .or_else(|error| match error {
                    // Free memory that is in pieces here can come back in one.
                    Error::OutOfMemory { .. } | Error::OverLimit { .. }
                        if layout.size() <= self.options.limit && self.release_free() > 0 =>
                    {
                        self.allocate_with_growth(layout)
                    }
                    error => Err(error),
                })?,
        };
        self.blocks += 1;
        Ok(block)
    }

    fn allocate_as_is(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        // SAFETY: a layout's alignment is a power of two.
        NonNull::new(unsafe { self.malloc.malloc(layout.size(), layout.align()) })
    }

    #[cold]
    fn allocate_with_growth(&mut self, layout: Layout) -> Result<NonNull<u8>> {
        // dlmalloc asks for the whole size anew, so first take back the free end of its segment.
        // SAFETY: trimming touches free memory alone.
        unsafe { self.malloc.trim(0) };
        if let Some(block) = self.allocate_as_is(layout) {
            return Ok(block);
        }
        let needed = whole_grains(layout.size().saturating_add(layout.align() + OVERHEAD));
        let step = (self.size / 4).clamp(HUGE_PAGE, MAX_STEP);
        if let Some(index) = self
            .holes
            .iter()
            .position(|hole| hole.range.len() >= needed)
        {
            let ample = needed
                .max(whole_grains(step))
                .min(self.holes[index].range.len());
            self.amply_or_exactly(ample, needed, |heap, bytes| heap.refill(index, bytes))?;
        } else {
            let (used, backed) = (self.end().used.get(), self.end().backed.get());
            let exact = needed.saturating_sub(backed - used);
            let ample = (backed + exact.max(step).min(self.window.len()))
                .next_multiple_of(HUGE_PAGE)
                - backed;
            self.amply_or_exactly(ample.max(exact), exact, Heap::grow)?;
        }
        self.allocate_as_is(layout).ok_or(Error::OverLimit {
            limit: self.options.limit,
        })
    }

    fn amply_or_exactly(
        &mut self,
        ample: usize,
        exact: usize,
        grow: impl Fn(&mut Heap, usize) -> Result<()>,
    ) -> Result<()> {
        match grow(self, ample) {
            Err(Error::OutOfMemory { .. } | Error::OverLimit { .. }) if exact < ample => {
                grow(self, exact)
            }
            result => result,
        }
    }

    /// # Safety
    /// `block` came from this heap, and is not used again.
    pub(super) unsafe fn free(&mut self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { self.malloc.c_free(block.as_ptr()) };
        self.blocks -= 1;
    }

    /// Resizes `block` within the memory that the heap has. On `None` it is as it was.
    ///
    /// # Safety
    /// `block` came from this heap with the layout `old`.
    pub(super) unsafe fn resize(
        &mut self,
        block: NonNull<u8>,
        old: Layout,
        size: usize,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise.
        NonNull::new(unsafe {
            self.malloc
                .realloc(block.as_ptr(), old.size(), old.align(), size)
        })
    }

    /// Adds `bytes`, in whole grains, at the end.
    pub(super) fn grow(&mut self, bytes: usize) -> Result<()> {
        let backed = self.end().backed.get();
        self.back(backed..backed.saturating_add(bytes))?;
        self.end().backed.set(backed + bytes);
        Ok(())
    }

    /// Backs the last `bytes` of a hole, and frees that part of its chunk.
    fn refill(&mut self, index: usize, bytes: usize) -> Result<()> {
        let Hole {
            chunk,
            range: Range { start, end },
        } = self.holes[index];
        self.back(end - bytes..end)?;
        // SAFETY: the chunk is ours. Shrinking is done in place, and writes just past the new size.
        unsafe {
            if end - bytes == start {
                self.holes.swap_remove(index);
                self.malloc.c_free(self.window.at(chunk));
            } else {
                self.holes[index].range.end -= bytes;
                self.malloc
                    .c_realloc(self.window.at(chunk), end - bytes - chunk);
            }
        }
        Ok(())
    }

    /// Borrows memory for `range`, which has none.
    fn back(&mut self, range: Range<usize>) -> Result<()> {
        if range.len() > self.options.limit - self.size || range.end > self.window.len() {
            return Err(Error::OverLimit {
                limit: self.options.limit,
            });
        }
        let mut at = range.start;
        for loan in self
            .controller
            .borrow(range.len(), at, self.options.placement, self.stripes)?
        {
            // SAFETY: nothing is allocated in a range that has no memory.
            let shown = unsafe { loan.memory.show(&loan.range, &self.window, at) };
            let len = loan.range.len();
            self.loans.insert(at, loan);
            (at, self.size, self.stripes) = (at + len, self.size + len, self.stripes + 1);
            if shown.is_err() {
                // SAFETY: as above.
                drop(unsafe { self.unback(range.start..at) });
                return shown;
            }
        }
        Ok(())
    }

    /// Takes the loans out of `range`.
    ///
    /// # Safety
    /// Nothing in `range` is allocated to anyone else, or known to dlmalloc as free.
    unsafe fn unback(&mut self, range: Range<usize>) -> Vec<Loan> {
        for edge in [range.start, range.end] {
            let straddling = self
                .loans
                .range_mut(..edge)
                .next_back()
                .filter(|(at, loan)| *at + loan.range.len() > edge);
            if let Some(rest) = straddling.map(|(at, loan)| loan.split_off(edge - at)) {
                self.loans.insert(edge, rest);
            }
        }
        // SAFETY: the caller's promise.
        unsafe { self.window.clear(range.clone()) };
        let mut inside = self.loans.split_off(&range.start);
        self.loans.append(&mut inside.split_off(&range.end));
        self.size -= inside.values().map(|loan| loan.range.len()).sum::<usize>();
        inside.into_values().collect()
    }

    /// Gives back the free memory, but for a little around each block. Returns how much.
    pub(super) fn release_free(&mut self) -> usize {
        let (before, backed) = (self.size, self.end().backed.get());
        if self.blocks == 0 {
            self.malloc = new_malloc(&self.window);
            self.holes.clear();
        }
        // SAFETY: trimming touches free memory alone, and dlmalloc knows nothing past its segment.
        let mut loans = unsafe {
            self.malloc.trim(0);
            self.end().backed.set(self.end().used.get());
            self.unback(self.end().used.get()..backed)
        };
        while let Some((chunk, len)) = self.allocate_largest() {
            let range = chunk.next_multiple_of(GRAIN)..(chunk + len) / GRAIN * GRAIN;
            // SAFETY: the chunk is ours, and dlmalloc keeps nothing inside a chunk that is in use.
            loans.append(&mut unsafe { self.unback(range.clone()) });
            self.holes.push(Hole { chunk, range });
        }
        self.controller.give_back(loans);
        before - self.size
    }

    /// Takes the largest free chunk, if it surely has a whole grain inside. Gives its offset and length.
    fn allocate_largest(&mut self) -> Option<(usize, usize)> {
        // SAFETY: c_malloc has no preconditions, and each trial is freed at once.
        let mut fits = |len| unsafe {
            let trial = self.malloc.c_malloc(len);
            self.malloc.c_free(trial);
            !trial.is_null()
        };
        let (mut fitting, mut too_large) = (Some(2 * GRAIN).filter(|len| fits(*len))?, self.size);
        while too_large - fitting > OVERHEAD {
            let middle = fitting.midpoint(too_large);
            *if fits(middle) {
                &mut fitting
            } else {
                &mut too_large
            } = middle;
        }
        // SAFETY: as above.
        Some((
            self.window
                .offset_of(unsafe { self.malloc.c_malloc(fitting) })?,
            fitting,
        ))
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        // SAFETY: blocks borrow from the region, which is going.
        let loans = unsafe { self.unback(0..self.window.len()) };
        self.controller.give_back(loans);
    }
}
