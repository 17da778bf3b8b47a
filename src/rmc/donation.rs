//! A node's own pages: placing, committing, locking and scrubbing them.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use memmap2::MmapRaw;

use super::memory::{Memory, map_aligned};
use super::{Error, GRAIN, HUGE_PAGE, Result};
use crate::pool::numa;

const MADV_COLLAPSE: libc::c_int = 25;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// No page exists, so it reads as zeros.
    Absent,
    Committed,
    Locked,
}

pub(super) struct Donation {
    pub(super) memory: Arc<Memory>,
    /// A mapping for system calls alone. Aliases of the cache's would inherit its locking.
    pages: MmapRaw,
    skew: usize,
    grains: Vec<State>,
    locked: usize,
}

impl Donation {
    /// `numa_node` is where the pages must go, if it matters.
    pub(super) fn new(memory: Arc<Memory>, len: usize, numa_node: Option<u32>) -> Result<Donation> {
        let (pages, skew) = map_aligned(&memory.description, len)
            .map_err(Error::system("map the node's memory"))?;
        let donation = Donation {
            memory,
            pages,
            skew,
            grains: vec![State::Absent; len / GRAIN],
            locked: 0,
        };
        if let Some(node) = numa_node {
            // The policy belongs to the file, so it holds whoever touches a page first.
            numa::bind(donation.at(0).cast(), len, &[node])
                .map_err(Error::system("place memory on its NUMA node"))?;
        }
        Ok(donation)
    }

    fn at(&self, offset: usize) -> *mut libc::c_void {
        self.pages
            .as_mut_ptr()
            .wrapping_add(self.skew + offset)
            .cast()
    }

    pub(super) fn locked_bytes(&self) -> usize {
        self.locked
    }

    fn set(&mut self, range: &Range<usize>, state: State) {
        for grain in &mut self.grains[range.start / GRAIN..range.end / GRAIN] {
            self.locked -= GRAIN * usize::from(*grain == State::Locked);
            self.locked += GRAIN * usize::from(state == State::Locked);
            *grain = state;
        }
    }

    /// Makes `range` real memory that holds zeros, as this node's cache sees it.
    ///
    /// # Safety
    /// Nobody maps `range` for use.
    pub(super) unsafe fn prepare(&mut self, range: &Range<usize>) -> io::Result<()> {
        let mut start = range.start;
        while start < range.end {
            let state = self.grains[start / GRAIN];
            let alike = self.grains[start / GRAIN..range.end / GRAIN]
                .iter()
                .take_while(|grain| **grain == state);
            let run = start..start + alike.count() * GRAIN;
            match state {
                State::Absent => self.commit(&run)?,
                // SAFETY: the caller's promise.
                State::Committed | State::Locked => unsafe { self.memory.zero(&run) },
            }
            if state != State::Locked {
                // SAFETY: mlock changes no contents. It fails past `ulimit -l`, which is allowed.
                let is_locked = unsafe { libc::mlock(self.at(run.start), run.len()) } == 0;
                self.set(
                    &run,
                    if is_locked {
                        State::Locked
                    } else {
                        State::Committed
                    },
                );
            }
            start = run.end;
        }
        Ok(())
    }

    fn commit(&self, range: &Range<usize>) -> io::Result<()> {
        // Shared memory gets no huge pages by default, but can be collapsed into them (Linux 6.1).
        // That takes one page to start from, and is far cheaper than faulting in the other 511.
        for start in (range.start.next_multiple_of(HUGE_PAGE)..range.end / HUGE_PAGE * HUGE_PAGE)
            .step_by(HUGE_PAGE)
        {
            // SAFETY: neither call changes contents.
            let collapsed = unsafe {
                libc::madvise(self.at(start), 1, libc::MADV_POPULATE_WRITE) == 0
                    && libc::madvise(self.at(start), HUGE_PAGE, MADV_COLLAPSE) == 0
            };
            if !collapsed {
                break;
            }
        }
        self.memory.description.fallocate(0, range)?;
        // The kernel clears a page at its first touch. That must be here, ahead of the flush.
        for page in range.clone().step_by(4096) {
            // SAFETY: the page is mapped, and now exists.
            unsafe { self.at(page).cast::<u8>().read_volatile() };
        }
        Ok(())
    }

    /// Returns the pages of `range`, which is withdrawn, to the system.
    pub(super) fn discard(&mut self, range: &Range<usize>) {
        // SAFETY: munlock changes no contents.
        unsafe { libc::munlock(self.at(range.start), range.len()) };
        // If this fails, the pages go when the controller does.
        let _ = self.memory.description.fallocate(
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
            range,
        );
        self.set(range, State::Absent);
    }
}
