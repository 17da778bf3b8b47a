//! A region's heap, and the loans behind it.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::borrower::Wanted;
use super::heap::chunk::ALIGN;
use super::heap::{Backing, Heap, Release};
use super::loan::Loan;
use super::window::Window;
use super::{Controller, Error, GRAIN, HUGE_PAGE, Placement, Result};

/// A quarter of the kernel's default limit on mappings.
const COMFORTABLE: usize = 16384;

struct Lender {
    controller: Controller,
    limit: usize,
    placement: Placement,
    window: Arc<Window>,
    /// By offset in the window.
    loans: BTreeMap<usize, Loan>,
    /// No longer mapped, and not yet given back.
    returned: Vec<Loan>,
    size: usize,
    grain: usize,
    stripes: usize,
    /// How many loans were recalled when the region last looked.
    recalled: usize,
}

impl Lender {
    fn offsets(&self, addresses: Range<usize>) -> Range<usize> {
        let start = self.window.at(0).addr();
        addresses.start - start..addresses.end - start
    }

    fn give_back(&mut self) {
        if !self.returned.is_empty() {
            self.controller
                .give_back(std::mem::take(&mut self.returned));
        }
    }
}

impl Backing for Lender {
    type Error = Error;
    const FIRST_STEP: usize = HUGE_PAGE;

    fn grain(&self) -> usize {
        self.grain
    }

    fn back(&mut self, addresses: Range<usize>) -> Result<()> {
        self.give_back();
        let (range, limit) = (self.offsets(addresses.clone()), self.limit);
        if range.len() > limit - self.size || range.end > self.window.len() {
            return Err(Error::OverLimit { limit });
        }
        let mut at = range.start;
        for loan in self.controller.borrow(Wanted {
            bytes: range.len(),
            address: at,
            grain: self.grain,
            is_lazy: false,
            placement: self.placement,
            turn: self.stripes,
            allows: &|_| true,
        })? {
            // SAFETY: nothing is allocated in a range that has no memory.
            let shown = unsafe { loan.memory.show(&loan.range, &self.window, at) };
            let len = loan.range.len();
            self.loans.insert(at, loan);
            (at, self.size, self.stripes) = (at + len, self.size + len, self.stripes + 1);
            if shown.is_err() {
                // SAFETY: as above.
                unsafe { self.unback(addresses) };
                self.give_back();
                return shown;
            }
        }
        Ok(())
    }

    fn is_shortage(error: &Error) -> bool {
        matches!(
            error,
            Error::OutOfMemory { .. } | Error::OverLimit { .. } | Error::Unreachable { .. }
        )
    }

    unsafe fn unback(&mut self, addresses: Range<usize>) -> usize {
        let range = self.offsets(addresses);
        // SAFETY: the caller's promise.
        unsafe { self.window.clear(range.clone()) };
        let loans = Loan::carve(&mut self.loans, range);
        let bytes = loans.iter().map(|loan| loan.range.len()).sum();
        self.returned.extend(loans);
        self.size -= bytes;
        bytes
    }

    #[inline]
    fn is_recalled(&self, addresses: Range<usize>) -> bool {
        self.recalled > 0 && {
            let range = self.offsets(addresses);
            (self.loans.range(..range.end).rev())
                .take_while(|(at, loan)| *at + loan.range.len() > range.start)
                .any(|(_, loan)| loan.memory.is_recalled.load(Relaxed))
        }
    }

    fn spare_holes(&self) -> usize {
        COMFORTABLE.saturating_sub(self.loans.len()).max(1)
    }
}

pub(super) struct Holdings {
    heap: Heap,
    lender: Lender,
    is_frozen: bool,
    /// Whether a block has been freed since recalled memory was last given back.
    has_freed: bool,
}

impl Holdings {
    pub(super) fn new(
        controller: &Controller,
        limit: usize,
        placement: Placement,
        window: &Arc<Window>,
    ) -> Holdings {
        Holdings {
            heap: Heap::new(window.at(0).addr()),
            lender: Lender {
                controller: controller.clone(),
                limit,
                placement,
                window: window.clone(),
                loans: BTreeMap::new(),
                returned: Vec::new(),
                size: 0,
                grain: GRAIN,
                stripes: 0,
                recalled: 0,
            },
            is_frozen: false,
            has_freed: false,
        }
    }

    pub(super) fn size(&self) -> usize {
        self.heap.size()
    }

    /// By offset in the window.
    pub(super) fn loans(&self) -> &BTreeMap<usize, Loan> {
        &self.lender.loans
    }

    #[inline]
    fn choose_grain(&mut self) {
        if self.heap.size() == 0 {
            self.lender.grain = self.lender.controller.common_grain();
        }
    }

    pub(super) fn grow(&mut self, bytes: usize) -> Result<()> {
        self.choose_grain();
        let bytes = bytes
            .checked_next_multiple_of(self.lender.grain)
            .unwrap_or(bytes);
        self.heap.grow(&mut self.lender, bytes)
    }

    /// `layout` has a size.
    pub(super) fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.size() > self.lender.limit {
            return None;
        }
        self.choose_grain();
        let block = self
            .heap
            .allocate(&mut self.lender, layout.size(), layout.align());
        self.lender.give_back();
        block
    }

    /// # Safety
    /// `block` came from this heap, and is not used again.
    pub(super) unsafe fn free(&mut self, block: NonNull<u8>) {
        self.has_freed = true;
        // SAFETY: the caller's promise.
        unsafe { self.heap.free(block.as_ptr()) };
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
        self.has_freed = true;
        // A block that shrinks stays where it is, and so keeps any alignment.
        let keeps_alignment = old.align() <= ALIGN || size <= old.size();
        // SAFETY: the caller's promise.
        keeps_alignment.then(|| unsafe { self.heap.resize(&self.lender, block.as_ptr(), size) })?
    }

    /// Gives back the free memory, and returns how much.
    pub(super) fn release_free(&mut self) -> usize {
        let released = self.heap.release(&mut self.lender, Release::GapsOf(0));
        self.lender.give_back();
        released
    }

    /// Gives back what is free in recalled memory, without waiting for the donors.
    pub(super) fn heed_recalls(&mut self) {
        let before = self.lender.recalled;
        if self.is_frozen || before == 0 && !self.lender.controller.0.borrowing.has_recalls() {
            return;
        }
        let loans = self.lender.loans.values();
        self.lender.recalled = loans
            .filter(|loan| loan.memory.is_recalled.load(Relaxed))
            .count();
        if self.lender.recalled != before || before > 0 && self.has_freed {
            self.has_freed = false;
            self.heap.release(&mut self.lender, Release::Recalled);
            self.lender.returned.clear();
        }
    }

    /// `viewed_as` is the word by which views show that they read it, or 0 to thaw.
    pub(super) fn set_frozen(&mut self, viewed_as: u64) {
        self.is_frozen = viewed_as != 0;
        self.lender
            .loans
            .values_mut()
            .for_each(|loan| loan.viewed_as = viewed_as);
    }
}

impl Drop for Holdings {
    fn drop(&mut self) {
        let start = self.lender.window.at(0).addr();
        // SAFETY: blocks borrow from the region, which is going.
        unsafe { self.lender.unback(start..start + self.lender.window.len()) };
        self.lender.give_back();
    }
}
