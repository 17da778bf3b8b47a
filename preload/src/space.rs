//! The heap's address space: windows that are backed from their start by borrowed extents.
//!
//! Each arena and each large block has a window. All are reserved at once and without access, so
//! a block's address tells its window, and a window can grow in place across several donors.

use std::ffi::c_int;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::broker::Connection;
use crate::protection::{self, Protections, READ_WRITE};
use crate::sys::{self, Fd, Lock, PAGE};
use crate::wire::{self, GRAIN};

pub const ARENAS: usize = 16;
/// Large blocks past this many go to the arenas.
const LARGE_BLOCKS: usize = 512;
const WINDOWS: usize = ARENAS + LARGE_BLOCKS;
/// A quarter of the kernel's default limit on mappings, since a fork doubles them.
const MAX_EXTENTS: usize = 16384;
/// The arenas share the first half of these addresses, and the large blocks the second.
const FULL_LEN: usize = 16 << 40;
const ARENA_LEN: usize = FULL_LEN / 2 / ARENAS;
const LARGE_LEN: usize = FULL_LEN / 2 / LARGE_BLOCKS;
const HUGE_PAGE: usize = 2 << 20;
/// The most that a window borrows ahead of need.
const MAX_STEP: usize = 32 << 20;
const RESERVED: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

static BASE: AtomicUsize = AtomicUsize::new(0);
static LEN: AtomicUsize = AtomicUsize::new(0);

pub static SPACE: Lock<Space> = Lock::new(Space {
    windows: [Window {
        used: 0,
        mapped: 0,
        patience: 0,
    }; WINDOWS],
    extents: [Extent {
        id: 0,
        offset: 0,
        address: 0,
        len: 0,
        alias: 0,
    }; MAX_EXTENTS],
    count: 0,
});

#[inline]
pub fn contains(block: *mut u8) -> bool {
    (block as usize).wrapping_sub(BASE.load(Relaxed)) < LEN.load(Relaxed)
}

/// The window that holds `block`; the arenas come first.
pub fn window_of(block: *mut u8) -> Option<usize> {
    let offset = (block as usize).wrapping_sub(BASE.load(Relaxed));
    contains(block).then(|| match offset.checked_sub(FULL_LEN / 2) {
        None => offset / ARENA_LEN,
        Some(offset) => ARENAS + offset / LARGE_LEN,
    })
}

/// The arenas that have a window: just one, if `ulimit -v` left no room for the full space.
pub fn arenas() -> usize {
    if LEN.load(Relaxed) == FULL_LEN {
        ARENAS
    } else {
        1
    }
}

fn offset_of(window: usize) -> usize {
    window.min(ARENAS) * ARENA_LEN + window.saturating_sub(ARENAS) * LARGE_LEN
}

fn size_of_window(window: usize) -> usize {
    offset_of(window + 1)
        .min(LEN.load(Relaxed))
        .saturating_sub(offset_of(window))
}

/// The address of a window that has been used.
pub fn start_of(window: usize) -> usize {
    BASE.load(Relaxed) + offset_of(window)
}

/// Half of what `ulimit -v` allows, since a fork maps the heap twice.
fn share_of_addresses() -> usize {
    let mut limit = libc::rlimit {
        rlim_cur: libc::RLIM_INFINITY,
        rlim_max: 0,
    };
    // SAFETY: `limit` is writable.
    unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut limit) };
    limit.rlim_cur as usize / 2
}

/// Takes the full space, or else as much of one arena's window as it may.
fn reserve() {
    let share = share_of_addresses();
    let full = Some(FULL_LEN).filter(|len| *len <= share);
    let smaller =
        (0..16).map(|halvings| (share.min(ARENA_LEN) >> halvings) / HUGE_PAGE * HUGE_PAGE);
    for len in full.into_iter().chain(smaller).filter(|len| *len > 0) {
        // SAFETY: a new mapping, at an address that the kernel chooses.
        let start = unsafe { libc::mmap(ptr::null_mut(), len + HUGE_PAGE, 0, RESERVED, -1, 0) };
        if start != libc::MAP_FAILED {
            BASE.store((start as usize).next_multiple_of(HUGE_PAGE), Relaxed);
            return LEN.store(len, Relaxed);
        }
    }
    sys::die("no address space is left for the heap");
}

/// Replaces part of a window, in one step as other threads see it.
///
/// # Safety
/// The range is ours, and the new contents are what its users expect.
unsafe fn map(
    range: Range<usize>,
    protection: c_int,
    sharing: c_int,
    file: &Fd,
    offset: u64,
) -> Option<()> {
    let (address, len) = (range.start, range.len());
    // SAFETY: the caller's promise.
    unsafe {
        let mapped = libc::mmap(
            address as _,
            len,
            protection,
            sharing | libc::MAP_FIXED,
            file.0,
            offset as _,
        );
        // A fork that bypasses our handlers must find no heap, rather than its parent's.
        let failed = mapped == libc::MAP_FAILED
            || sharing == libc::MAP_SHARED && libc::madvise(mapped, len, libc::MADV_DONTFORK) != 0;
        (!failed).then_some(())
    }
}

/// # Safety
/// The range is in a window, and nothing in it is in use.
unsafe fn clear(address: usize, len: usize) {
    // SAFETY: the caller's promise.
    unsafe { libc::mmap(address as _, len, 0, RESERVED | libc::MAP_FIXED, -1, 0) };
}

/// Copies `len` bytes at `address` into a file, through a mapping since `ulimit -f` bounds writes.
///
/// # Safety
/// The bytes are readable, and nothing writes them meanwhile.
unsafe fn copy_to(file: &Fd, offset: u64, address: usize, len: usize) -> Option<()> {
    // SAFETY: the caller's promise; the scratch addresses are ours until we unmap them.
    unsafe {
        let scratch = libc::mmap(ptr::null_mut(), len + HUGE_PAGE, 0, RESERVED, -1, 0);
        if scratch == libc::MAP_FAILED {
            return None;
        }
        let target =
            scratch as usize + (offset as usize).wrapping_sub(scratch as usize) % HUGE_PAGE;
        let mapped = map(
            target..target + len,
            READ_WRITE,
            libc::MAP_SHARED | libc::MAP_POPULATE,
            file,
            offset,
        );
        let copied =
            mapped.map(|()| ptr::copy_nonoverlapping(address as *const u8, target as *mut u8, len));
        libc::munmap(scratch, len + HUGE_PAGE);
        copied
    }
}

#[derive(Clone, Copy)]
struct Window {
    used: usize,
    mapped: usize,
    /// The spare bytes to keep, raised whenever some are given back, so that a program that
    /// allocates and frees in a loop stops troubling the donors.
    patience: usize,
}

#[derive(Clone, Copy)]
struct Extent {
    id: u64,
    offset: u64,
    address: usize,
    len: usize,
    /// While the extent is mapped copy-on-write, the address of a shared mapping of it; else 0.
    alias: usize,
}

impl Extent {
    fn range(&self) -> Range<usize> {
        self.address..self.address + self.len
    }
}

pub struct Space {
    windows: [Window; WINDOWS],
    extents: [Extent; MAX_EXTENTS],
    count: usize,
}

impl Space {
    pub fn used(&self, window: usize) -> usize {
        self.windows[window].used
    }

    pub fn vacant_window(&self) -> Option<usize> {
        (ARENAS..WINDOWS).find(|&window| self.windows[window].mapped == 0)
    }

    /// Gives up the addresses past our share, if only the first arena is in use.
    pub fn fit_limit(&mut self) {
        let (share, old) = (share_of_addresses(), LEN.load(Relaxed));
        if share < old && self.windows[1..].iter().all(|window| window.mapped == 0) {
            let new = (share.min(ARENA_LEN) / HUGE_PAGE * HUGE_PAGE).max(self.windows[0].mapped);
            LEN.store(new, Relaxed);
            // SAFETY: the range is reserved, unused, and now in no window.
            unsafe { libc::munmap((start_of(0) + new) as _, old - new) };
        }
    }

    /// Makes the first `used` bytes of a window usable. Bytes that were never used are zero.
    pub fn extend(&mut self, window: usize, used: usize) -> Option<()> {
        if LEN.load(Relaxed) == 0 {
            reserve();
        }
        let (mapped, size) = (self.windows[window].mapped, size_of_window(window));
        if used > size {
            return None;
        }
        if used > mapped {
            let exact = used.next_multiple_of(GRAIN);
            let ample = match exact.max(mapped + (mapped / 4).min(MAX_STEP)) {
                small if mapped == 0 && small < HUGE_PAGE => small,
                large => large.next_multiple_of(HUGE_PAGE).min(size),
            };
            sys::keeping_errno(|| {
                self.borrow(window, ample, false)
                    .or_else(|| (exact < ample).then(|| self.borrow(window, exact, false))?)
            })?;
        }
        self.windows[window].used = used;
        Some(())
    }

    /// Notes that an arena uses only `used` bytes, and gives back a surplus that is large.
    pub fn retract(&mut self, window: usize, used: usize) {
        let Window {
            mapped, patience, ..
        } = self.windows[window];
        self.windows[window].used = used;
        self.give_back(window, used + patience.max(HUGE_PAGE));
        let returned = mapped - self.windows[window].mapped;
        self.windows[window].patience = (patience + returned).min(2 * MAX_STEP);
    }

    /// Gives back every extent past the first `used` bytes.
    pub fn truncate(&mut self, window: usize, used: usize) {
        self.windows[window].used = used;
        self.give_back(window, used);
    }

    /// Unmapping is all it takes: the broker sees the extent's lock go.
    fn give_back(&mut self, window: usize, keep: usize) {
        if keep >= self.windows[window].mapped {
            return;
        }
        let start = start_of(window);
        let surplus = start + keep..start + self.windows[window].mapped;
        for index in (0..self.count).rev() {
            let extent = self.extents[index];
            if surplus.contains(&extent.address) {
                // SAFETY: the extent lies wholly past what is used, and the alias is ours alone.
                sys::keeping_errno(|| unsafe {
                    clear(extent.address, extent.len);
                    if extent.alias != 0 {
                        libc::munmap(extent.alias as _, extent.len);
                    }
                });
                self.windows[window].mapped -= extent.len;
                self.count -= 1;
                self.extents[index] = self.extents[self.count];
            }
        }
    }

    /// Backs a window up to `end`, keeping what the addresses hold now if `preserve` is set.
    fn borrow(&mut self, window: usize, end: usize, preserve: bool) -> Option<()> {
        let before = self.windows[window].mapped;
        let result = self.map_pieces(window, end, preserve);
        if result.is_none() {
            self.give_back(window, before);
        }
        result
    }

    fn map_pieces(&mut self, window: usize, end: usize, preserve: bool) -> Option<()> {
        let mapped = &mut self.windows[window].mapped;
        let broker = Connection::open()?;
        broker.ask(
            wire::BORROW,
            (end - *mapped) as u64,
            start_of(window) + *mapped,
        )?;
        while *mapped < end {
            let slot = self.extents.get_mut(self.count)?;
            let (piece, file) = broker.receive()?;
            let (address, len) = (start_of(window) + *mapped, piece.len as usize);
            if len > end - *mapped {
                return None;
            }
            if preserve {
                // SAFETY: the range is mapped, and the child of a fork has no other thread.
                unsafe { copy_to(&file, piece.offset, address, len)? };
            }
            // SAFETY: the range is unused, or the piece now holds the same bytes.
            unsafe {
                map(
                    address..address + len,
                    READ_WRITE,
                    libc::MAP_SHARED,
                    &file,
                    piece.offset,
                )?
            };
            *slot = Extent {
                id: piece.id,
                offset: piece.offset,
                address,
                len,
                alias: 0,
            };
            self.count += 1;
            *mapped += len;
        }
        Some(())
    }

    /// Maps every extent copy-on-write, so that the kernel's fork takes a snapshot of the heap.
    pub fn make_private(&mut self, protections: &Protections) -> Option<()> {
        let broker = Connection::open()?;
        for extent in self.extents[..self.count]
            .iter_mut()
            .filter(|extent| extent.alias == 0)
        {
            broker.ask(wire::REOPEN, extent.id, extent.address)?;
            let (_, file) = broker.receive()?;
            // SAFETY: with an old size of 0, mremap maps the same pages again elsewhere. The
            // private mapping starts with the same contents as the shared one that it replaces.
            unsafe {
                let alias = libc::mremap(extent.address as _, 0, extent.len, libc::MREMAP_MAYMOVE);
                if alias == libc::MAP_FAILED {
                    return None;
                }
                extent.alias = alias as usize;
                // Part by part, so that other threads never find a page with another protection.
                for (part, protection) in protections.parts(extent.range()) {
                    let offset = extent.offset + (part.start - extent.address) as u64;
                    let sharing = libc::MAP_PRIVATE | libc::MAP_NORESERVE;
                    map(part, protection, sharing, &file, offset)?;
                }
            }
        }
        Some(())
    }

    /// Undoes `make_private`, moving the pages written since then into the borrowed memory.
    ///
    /// # Safety
    /// No other thread is running, and no child still reads the extents.
    pub unsafe fn make_shared(&mut self, protections: &Protections) {
        let fail = || sys::die("cannot map the heap again after a fork");
        let page_map = Fd::open(format_args!("/proc/self/pagemap"));
        for extent in self.extents[..self.count]
            .iter_mut()
            .filter(|extent| extent.alias != 0)
        {
            let (address, alias, len) = (extent.address, extent.alias, extent.len);
            // The alias has the protection of the extent's first page.
            protection::lift(alias, len)
                .and(protection::lift(address, len))
                .unwrap_or_else(fail);
            // SAFETY: both mappings have this length, and nobody else touches them meanwhile.
            unsafe {
                for_each_private_page(page_map.as_ref(), address, len, |offset| {
                    ptr::copy(
                        (address + offset) as *const u8,
                        (alias + offset) as *mut u8,
                        PAGE,
                    );
                });
                let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
                if libc::mremap(alias as _, 0, len, flags, address) == libc::MAP_FAILED {
                    fail();
                }
                libc::munmap(alias as _, len);
            }
            protections.restore(extent.range()).unwrap_or_else(fail);
            extent.alias = 0;
        }
    }

    /// In the child of a fork, copies the snapshot into memory that is borrowed for the child.
    pub fn move_out(&mut self, protections: &Protections) -> Option<()> {
        self.count = 0;
        for window in 0..WINDOWS {
            let Window { used, mapped, .. } = self.windows[window];
            let needed = used.next_multiple_of(GRAIN);
            self.windows[window].mapped = 0;
            if needed < mapped {
                // SAFETY: the range is past what is used.
                unsafe { clear(start_of(window) + needed, mapped - needed) };
            }
            if needed > 0 {
                let start = start_of(window);
                protection::lift(start, needed)?;
                self.borrow(window, needed, true)?;
                protections.restore(start..start + needed)?;
            }
        }
        Some(())
    }
}

/// Visits the offset of each page that may have been copied on write; of all, if we cannot tell.
fn for_each_private_page(
    page_map: Option<&Fd>,
    start: usize,
    len: usize,
    mut visit: impl FnMut(usize),
) {
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    const OF_A_FILE: u64 = 1 << 61;
    const BATCH: usize = 512;
    let mut entries = [[0u8; 8]; BATCH];
    for first in (0..len).step_by(BATCH * PAGE) {
        let entries = &mut entries[..BATCH.min((len - first) / PAGE)];
        let read = page_map
            .and_then(|map| map.read_at(entries.as_flattened_mut(), (start + first) / PAGE * 8));
        let known = read == Some(size_of_val(entries));
        for (page, &entry) in entries.iter().enumerate() {
            let entry = u64::from_ne_bytes(entry);
            if !known || entry & PRESENT_OR_SWAPPED != 0 && entry & OF_A_FILE == 0 {
                visit(first + page * PAGE);
            }
        }
    }
}
