//! Forking memory that has no copy-on-write, as a DAX device has none.
//!
//! The parent copies it to other addresses, and the child moves the copy into place. The parent's
//! mappings never change, so its threads notice nothing, and what they write meanwhile may be in
//! the copy or not. The child does not inherit the originals. glibc touches the heap in the child
//! before any handler runs, so for the length of the fork a fault makes the move too.
//! `stacks` sees to it that the child can take that fault.

use core::ffi::{c_int, c_void};
use core::mem;
use core::ops::Range;
use core::ptr;

use crate::extents::{Extent, Kind};
use crate::fork;
use crate::space::Space;
use crate::sys::{self, HUGE_PAGE, READ_WRITE};

/// The forking process, and its own action for faults. Written only while ours is not installed.
static mut FORMER: (usize, libc::sigaction) = (0, NO_ACTION);
// SAFETY: all zeros is the default action.
const NO_ACTION: libc::sigaction = unsafe { mem::zeroed() };

pub struct Copy {
    reserved: Range<usize>,
    /// The originals, end to end.
    contents: Range<usize>,
}

fn process_id() -> usize {
    // SAFETY: getpid has no preconditions.
    unsafe { sys::call(libc::SYS_getpid, []) }.unwrap_or(0)
}

/// The next extent in `rest` that is still shared, and is no part of `copy`.
fn next_original(space: &Space, rest: &mut Range<usize>, copy: &Range<usize>) -> Option<Extent> {
    core::iter::from_fn(|| space.extents.next_in(rest))
        .find(|extent| extent.kind == Kind::Shared && !copy.contains(&extent.address))
}

pub fn bytes_to_copy(space: &Space) -> usize {
    let extents = space.extents.all().iter();
    let shared = extents.filter(|extent| extent.kind == Kind::Shared);
    shared.map(|extent| extent.len).sum()
}

impl Copy {
    /// Copies what is still shared. The copy is local unless the child `can_borrow`.
    pub fn take(space: &mut Space, can_borrow: bool) -> Result<Copy, ()> {
        let len = bytes_to_copy(space);
        // SAFETY: `discard` or `adopt` follows, on either side of the fork.
        unsafe { catch_faults() };
        let copy = Copy::fill(space, len, can_borrow);
        if copy.is_none() {
            // SAFETY: `catch_faults` has run. The child dies at once, so it needs no handler.
            unsafe { stop_catching() };
            sys::warn(format_args!(
                "cannot fork: {} MiB of the heap have no copy-on-write, as on a DAX device, and \
                 there is no room for a copy",
                len.div_ceil(1 << 20)
            ));
        }
        copy.ok_or(())
    }

    fn fill(space: &mut Space, len: usize, can_borrow: bool) -> Option<Copy> {
        let grain = crate::space::grain();
        // With a gap on either side, so that no original merges with it in the table.
        let room = len.next_multiple_of(grain) + 2 * HUGE_PAGE;
        let reserved = sys::reserve(room).ok()?;
        let start = (reserved + 1).next_multiple_of(HUGE_PAGE);
        let (reserved, contents) = (
            reserved..reserved + room,
            start..start + len.next_multiple_of(grain),
        );
        // SAFETY: the addresses are new. The originals are mapped, and readable while they are read.
        unsafe {
            let backed = match can_borrow {
                true => space.back(contents.clone(), 0),
                false => space.back_locally(contents.clone()),
            };
            if backed.is_none() || sys::advise(contents.clone(), libc::MADV_DOFORK).is_err() {
                sys::unmap(reserved.clone());
                space.forget(reserved);
                return None;
            }
            let (mut rest, mut to) = (0..usize::MAX, start);
            while let Some(original) = next_original(space, &mut rest, &contents) {
                let is_hidden = original.protection & libc::PROT_READ == 0;
                if is_hidden {
                    let _ = sys::protect(original.range(), original.protection | libc::PROT_READ);
                }
                ptr::copy_nonoverlapping(
                    original.address as *const u8,
                    to as *mut u8,
                    original.len,
                );
                if is_hidden {
                    let _ = sys::protect(original.range(), original.protection);
                }
                let _ = sys::advise(original.range(), libc::MADV_DONTFORK);
                to += original.len;
            }
        }
        Some(Copy { reserved, contents })
    }

    /// In the parent, and at last in the child.
    pub fn discard(self, space: &mut Space) {
        // SAFETY: nothing refers to the copy, and `take` has caught faults.
        unsafe {
            stop_catching();
            sys::unmap(self.reserved.clone());
        }
        space.forget(self.reserved);
    }

    /// In the child.
    pub fn adopt(self, space: &mut Space) {
        let (mut rest, mut from) = (0..usize::MAX, self.contents.start);
        while let Some(original) = next_original(space, &mut rest, &self.contents) {
            space.forget(original.range());
            let mut parts = from..from + original.len;
            while let Some(part) = space.extents.next_in(&mut parts) {
                let moved = Extent {
                    address: original.address + (part.address - from),
                    protection: original.protection,
                    ..part
                };
                // SAFETY: the part holds what the original did, and no other thread exists.
                unsafe {
                    if sys::move_mapping(part.range(), moved.address).is_err()
                        || moved.protection != READ_WRITE
                            && sys::protect(moved.range(), moved.protection).is_err()
                    {
                        sys::die("cannot map the copy of the heap after a fork");
                    }
                    if moved.kind == Kind::Shared {
                        let _ = sys::advise(moved.range(), libc::MADV_DONTFORK);
                    }
                }
                space.extents.remove(part.range());
                space.extents.set(moved);
            }
            from += original.len;
        }
        self.discard(space);
    }
}

/// # Safety
/// The caller holds the space's lock until it has called [`stop_catching`].
unsafe fn catch_faults() {
    // SAFETY: the caller's promise, and the handler is of the type that the flags say.
    unsafe {
        let mut former = NO_ACTION;
        libc::sigaction(libc::SIGSEGV, ptr::null(), &mut former);
        FORMER = (process_id(), former);
        let ours = libc::sigaction {
            sa_sigaction: on_fault as *const () as usize,
            sa_flags: former.sa_flags & !libc::SA_RESETHAND | libc::SA_SIGINFO,
            ..former
        };
        libc::sigaction(libc::SIGSEGV, &ours, ptr::null_mut());
    }
}

/// # Safety
/// [`catch_faults`] ran on this thread, or on the one that it continues.
unsafe fn stop_catching() {
    // SAFETY: the caller's promise.
    unsafe {
        let mut meanwhile = NO_ACTION;
        libc::sigaction(libc::SIGSEGV, &raw const FORMER.1, &mut meanwhile);
        if meanwhile.sa_sigaction != on_fault as *const () as usize {
            libc::sigaction(libc::SIGSEGV, &meanwhile, ptr::null_mut());
        }
    }
}

unsafe extern "C" fn on_fault(signal: c_int, details: *mut libc::siginfo_t, context: *mut c_void) {
    type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    // SAFETY: `catch_faults` has written `FORMER`. A handler of one argument ignores the others.
    unsafe {
        let (parent, former) = FORMER;
        if process_id() != parent {
            fork::move_in();
        } else if former.sa_sigaction > libc::SIG_IGN {
            mem::transmute::<usize, Handler>(former.sa_sigaction)(signal, details, context);
        } else {
            // The fault comes again, and ends the process as it would have.
            libc::sigaction(signal, &former, ptr::null_mut());
        }
    }
}
