//! A region: memory from several donors in one range of addresses, behind an allocator.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::fmt;
use std::io::ErrorKind;
use std::ptr::{self, NonNull};
use std::sync::{Arc, Mutex, MutexGuard};

use allocator_api2::alloc::{AllocError, Allocator};
use allocator_api2::vec::Vec as RegionVec;

use super::holdings::Holdings;
use super::manifest::Slice;
use super::window::Window;
use super::{
    Address, Controller, Error, Frozen, HUGE_PAGE, Refused, RegionOptions, Result, lock,
    whole_grains,
};
use crate::Plain;

const DEFAULT_LIMIT: usize = 256 << 30;
const MAX_LIMIT: usize = 16 << 40;

/// Memory that this node has borrowed and has to itself, as an allocator for `hashbrown` maps and
/// `allocator-api2` vectors and boxes.
///
/// It grows when an allocation needs it to, and one block may span several donors. Dropping it
/// gives everything back. Threads may share it; allocation takes a mutex, and access takes nothing.
///
/// What is allocated borrows the region, so it cannot outlive it:
///
/// ```compile_fail,E0505
/// use bounded_incoherence::rmc::{Region, allocator_api2::boxed::Box};
///
/// fn dangle(region: Region) -> u64 {
///     let number = Box::new_in(7, &region);
///     drop(region);
///     *number
/// }
/// ```
///
/// In the child of a `fork` it is read-only and allocates nothing, and it shows the parent's writes.
pub struct Region(pub(super) Box<State>);

pub(super) struct State {
    pub(super) controller: Controller,
    pub(super) window: Arc<Window>,
    heap: Arc<Mutex<Holdings>>,
    /// The published slices, each with the capacity of the vector that it was.
    pub(super) slices: Mutex<BTreeMap<String, (Slice, Layout)>>,
}

impl Drop for State {
    fn drop(&mut self) {
        if self.controller.0.process.is_current() {
            let regions = &self.controller.0.borrowing.regions;
            lock(regions).retain(|other| !Arc::ptr_eq(other, &self.heap));
        }
    }
}

/// One run of a region's memory, on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// The node whose memory it is: the region's own, for private memory.
    pub donor: usize,
    /// Its address in the cluster. Private memory has prefix 0.
    pub address: Address,
    /// Its length in bytes.
    pub len: usize,
    /// Its address in this process.
    pub mapped_at: usize,
}

fn window_and_limit(options: &RegionOptions) -> Result<(Window, usize)> {
    let mut limit = options.limit.unwrap_or(DEFAULT_LIMIT);
    if limit > MAX_LIMIT {
        return Err(Error::invalid(format!(
            "a region's limit is at most 16 TiB, not {limit} bytes"
        )));
    }
    // Holes take addresses but no memory.
    let (mut len, mut are_scarce) = (2 * limit + (1 << 30), false);
    loop {
        let can_halve = options.limit.is_none() && limit / 2 >= options.size.max(HUGE_PAGE);
        // The donors' memory and the rest of the program need addresses too.
        let spared = (are_scarce && can_halve).then(|| Window::reserve(len));
        match spared.transpose().and_then(|_spared| Window::reserve(len)) {
            Err(Error::System { source, .. })
                if can_halve && source.kind() == ErrorKind::OutOfMemory =>
            {
                (limit, len, are_scarce) = (limit / 2, len / 2, true);
            }
            window => return Ok((window?, limit)),
        }
    }
}

impl Region {
    pub(super) fn new(controller: &Controller, options: &RegionOptions) -> Result<Region> {
        controller.0.process.check()?;
        let (window, limit) = window_and_limit(options)?;
        let window = Arc::new(window);
        let holdings = Holdings::new(controller, limit, options.placement, &window);
        let heap = Arc::new(Mutex::new(holdings));
        lock(&controller.0.borrowing.regions).push(heap.clone());
        let region = Region(Box::new(State {
            controller: controller.clone(),
            window,
            heap,
            slices: Mutex::default(),
        }));
        region.reserve(options.size)?;
        Ok(region)
    }

    /// Fails in a forked child, where the mutex may have no holder left to release it.
    pub(super) fn heap(&self) -> Result<MutexGuard<'_, Holdings>> {
        self.0.controller.0.process.check()?;
        Ok(lock(&self.0.heap))
    }

    /// The bytes that the region holds, allocated or not.
    pub fn size(&self) -> usize {
        self.heap().map_or(0, |heap| heap.size())
    }

    /// Where the region's memory is, in the order in which it is mapped.
    pub fn extents(&self) -> Vec<Extent> {
        let Ok(heap) = self.heap() else {
            return Vec::new();
        };
        let extents = heap.loans().iter().map(|(&at, loan)| Extent {
            donor: loan.memory.donor().node,
            address: loan.address(),
            len: loan.range.len(),
            mapped_at: self.0.window.at(at).addr(),
        });
        extents.collect()
    }

    /// Reserves `bytes` more, all or none. The memory is committed, and arrives as zeros.
    ///
    /// A failed allocation gives no reason; this does.
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        if bytes == 0 {
            Ok(())
        } else {
            self.heap()?.grow(whole_grains(bytes))
        }
    }

    /// Gives back the memory that no allocation uses, wherever it lies, and returns how much.
    ///
    /// Blocks stay where they are. A gap of less than two [`GRAIN`](super::GRAIN)s is kept.
    pub fn release_unused(&self) -> usize {
        self.heap().map_or(0, |mut heap| heap.release_free())
    }

    /// Fails with [`PeerGone`](crate::Error::PeerGone) if a donor of this region has died or left.
    ///
    /// The memory stays usable then, until it is given back.
    pub fn check_donors(&self) -> Result<()> {
        let donors: std::collections::BTreeSet<_> = self
            .heap()?
            .loans()
            .values()
            .map(|loan| loan.memory.donor())
            .collect();
        for donor in donors {
            if self.0.controller.0.seat.has_ended(donor)? {
                return Err(Error::gone(donor.node));
            }
        }
        Ok(())
    }

    /// Leaves `elements` in the region under `name`, for readers to find once it is frozen.
    /// Nothing is copied. An earlier slice of that name is freed.
    ///
    /// # Panics
    ///
    /// If the vector is in another region.
    pub fn publish<T: Plain + Copy>(&self, name: &str, elements: RegionVec<T, &Region>) {
        assert!(
            ptr::eq(*elements.allocator(), self),
            "the vector is in another region"
        );
        let (start, len, capacity, _) = elements.into_raw_parts_with_alloc();
        let slice = Slice::of::<T>(self.0.window.offset_of(start.cast()).unwrap_or(0), len);
        let layout = Layout::array::<T>(capacity).expect("the vector had this layout");
        let replaced = lock(&self.0.slices).insert(name.to_owned(), (slice, layout));
        if let Some((slice, layout)) = replaced {
            // SAFETY: that vector was this region's, and no reference to it outlasts a freeze.
            unsafe { self.deallocate(NonNull::new_unchecked(self.0.window.at(slice.at)), layout) };
        }
    }

    /// Takes back a vector that was [published](Region::publish), to change it or to drop it.
    pub fn take<T: Plain + Copy>(&self, name: &str) -> Result<RegionVec<T, &Region>> {
        let mut slices = lock(&self.0.slices);
        let (slice, layout) = slices.get(name).ok_or_else(|| Error::NoSuchSlice {
            name: name.to_owned(),
        })?;
        let start = slice.elements::<T>(name, &self.0.window)?.cast::<T>();
        let (len, capacity) = (
            slice.len,
            layout
                .size()
                .checked_div(size_of::<T>())
                .unwrap_or(usize::MAX),
        );
        let start = if layout.size() == 0 {
            start.as_ptr()
        } else {
            self.0.window.at(slice.at).cast()
        };
        slices.remove(name);
        // SAFETY: these are the parts of a vector of this region, whose elements had the size,
        // alignment and fields of `T`, and nobody else has them now.
        Ok(unsafe { RegionVec::from_raw_parts_in(start, len, capacity, self) })
    }

    /// Starts the read-only phase: flushes the region, so that other nodes can
    /// [view](Controller::view) its published slices under `name`, of up to 128 bytes.
    ///
    /// It takes the region, so nothing that could write to it is left:
    ///
    /// ```compile_fail,E0505
    /// use bounded_incoherence::rmc::{Region, allocator_api2::vec::Vec};
    ///
    /// fn write_while_frozen(region: Region) {
    ///     let mut numbers = Vec::new_in(&region);
    ///     let frozen = region.freeze("numbers");
    ///     numbers.push(7);
    /// }
    /// ```
    pub fn freeze(self, name: &str) -> Result<Frozen, Refused<Region>> {
        Frozen::new(self, name)
    }

    /// # Safety
    /// As for [`Allocator::grow`] and [`Allocator::shrink`].
    pub(super) unsafe fn resize(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the caller's promise. The copy is within both blocks.
        unsafe {
            if old.size() > 0 && new.size() > 0 && old.align() == new.align() {
                let resized = self
                    .heap()
                    .map_err(|_| AllocError)?
                    .resize(block, old, new.size());
                if let Some(resized) = resized {
                    return Ok(NonNull::slice_from_raw_parts(resized, new.size()));
                }
            }
            let moved = self.allocate(new)?;
            moved
                .cast::<u8>()
                .copy_from_nonoverlapping(block, old.size().min(new.size()));
            self.deallocate(block, old);
            Ok(moved)
        }
    }
}

// SAFETY: a block stays mapped, at its address, until it is freed or the region is dropped or
// frozen, wherever the region moves; and no other region, on any node, has its memory.
unsafe impl Allocator for Region {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let block = match layout.size() {
            0 => NonNull::new(ptr::without_provenance_mut(layout.align())).ok_or(AllocError)?,
            _ => self
                .heap()
                .ok()
                .and_then(|mut heap| heap.allocate(layout))
                .ok_or(AllocError)?,
        };
        Ok(NonNull::slice_from_raw_parts(block, layout.size()))
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if layout.size() > 0
            && let Ok(mut heap) = self.heap()
        {
            // SAFETY: the caller's promise.
            unsafe { heap.free(block) };
        }
    }

    unsafe fn grow(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the caller's promise.
        unsafe { self.resize(block, old, new) }
    }

    unsafe fn shrink(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the caller's promise.
        unsafe { self.resize(block, old, new) }
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Region")
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}
