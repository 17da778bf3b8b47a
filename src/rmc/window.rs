//! A range of addresses in which pieces of several donors' memory are mapped side by side.

use std::ops::Range;
use std::ptr;
use std::sync::Once;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::{Error, HUGE_PAGE, Result};

const MAX_WINDOWS: usize = 1024;
const RESERVED: libc::c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

/// The start and length of each window, for the child of a fork, which may not take a lock.
static WINDOWS: [[AtomicUsize; 2]; MAX_WINDOWS] =
    [const { [const { AtomicUsize::new(0) }; 2] }; MAX_WINDOWS];
static FORKS: AtomicU64 = AtomicU64::new(0);

/// The mappings are shared, so a child's write would land in its parent's memory. It may still
/// read them, as `std::process::Command` does on its way to `exec`.
extern "C" fn protect_in_child() {
    FORKS.fetch_add(1, Relaxed);
    for [start, len] in &WINDOWS {
        if let len @ 1.. = len.load(Acquire) {
            // SAFETY: the range is a window. At worst, the child faults when it writes there.
            unsafe { libc::mprotect(start.load(Relaxed) as *mut _, len, libc::PROT_READ) };
        }
    }
}

/// Tells the process that made a value from the children that inherit it.
#[derive(Clone, Copy)]
pub(super) struct Process(u64);

impl Process {
    pub(super) fn current() -> Process {
        static HANDLER: Once = Once::new();
        HANDLER.call_once(|| {
            // SAFETY: the handler makes only calls that are safe after a fork.
            let status = unsafe { libc::pthread_atfork(None, None, Some(protect_in_child)) };
            assert_eq!(status, 0, "no memory to register a fork handler");
        });
        Process(FORKS.load(Relaxed))
    }

    #[inline]
    pub(super) fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }

    pub(super) fn check(self) -> Result<()> {
        if self.is_current() {
            Ok(())
        } else {
            Err(crate::Error::Forked.into())
        }
    }
}

/// Starts on a huge page, and has no access until something is mapped in it.
pub(super) struct Window {
    start: usize,
    len: usize,
    slot: &'static [AtomicUsize; 2],
}

impl Window {
    pub(super) fn reserve(len: usize) -> Result<Window> {
        let len = len.max(1).next_multiple_of(HUGE_PAGE);
        // SAFETY: a new mapping, whose unaligned ends we then drop.
        let start = unsafe {
            let mapped = libc::mmap(
                ptr::null_mut(),
                len + HUGE_PAGE,
                libc::PROT_NONE,
                RESERVED,
                -1,
                0,
            );
            if mapped == libc::MAP_FAILED {
                return Err(Error::last_os_error(
                    "reserve addresses for a region (a lower limit needs fewer)",
                ));
            }
            let skipped = mapped.align_offset(HUGE_PAGE);
            libc::munmap(mapped, skipped);
            libc::munmap(mapped.add(skipped + len), HUGE_PAGE - skipped);
            mapped.add(skipped).expose_provenance()
        };
        let Some(slot) = WINDOWS
            .iter()
            .find(|slot| slot[0].compare_exchange(0, start, Acquire, Relaxed).is_ok())
        else {
            // SAFETY: the mapping is ours, and unused.
            unsafe { libc::munmap(start as *mut _, len) };
            return Err(Error::invalid(format!(
                "a process has at most {MAX_WINDOWS} regions and views"
            )));
        };
        slot[1].store(len, Release);
        Ok(Window { start, len, slot })
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn at(&self, offset: usize) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.start + offset)
    }

    #[inline]
    pub(super) fn offset_of(&self, pointer: *const u8) -> Option<usize> {
        Some(pointer.addr().wrapping_sub(self.start)).filter(|offset| *offset < self.len)
    }

    /// Maps the pages at `source` a second time, over `range`.
    ///
    /// # Safety
    /// `source` is in a shared mapping that is long enough, and nothing refers to `range`.
    pub(super) unsafe fn alias(&self, range: Range<usize>, source: *mut u8) -> Result<()> {
        assert!(range.end <= self.len);
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        // SAFETY: the caller's promise. With an old size of 0, the source stays as it is.
        match unsafe { libc::mremap(source.cast(), 0, range.len(), flags, self.at(range.start)) } {
            libc::MAP_FAILED => Err(Error::last_os_error("map borrowed memory")),
            _ => Ok(()),
        }
    }

    /// Takes away whatever is mapped in `range`.
    ///
    /// # Safety
    /// Nothing refers to `range`.
    pub(super) unsafe fn clear(&self, range: Range<usize>) {
        assert!(range.end <= self.len);
        // SAFETY: the caller's promise. If this fails, pages stay mapped that nothing refers to.
        unsafe {
            libc::mmap(
                self.at(range.start).cast(),
                range.len(),
                libc::PROT_NONE,
                RESERVED | libc::MAP_FIXED,
                -1,
                0,
            )
        };
    }

    pub(super) fn forbid_writes(&self, range: Range<usize>) -> Result<()> {
        assert!(range.end <= self.len);
        // SAFETY: the range is ours, and its contents do not change.
        match unsafe { libc::mprotect(self.at(range.start).cast(), range.len(), libc::PROT_READ) } {
            0 => Ok(()),
            _ => Err(Error::last_os_error("make a view read-only")),
        }
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.slot[1].store(0, Release);
        self.slot[0].store(0, Release);
        // SAFETY: references into the window borrow from its owner.
        unsafe { libc::munmap(self.at(0).cast(), self.len) };
    }
}
