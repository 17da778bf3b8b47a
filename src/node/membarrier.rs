//! An asymmetric fence: readers pay a compiler fence, and the engine pays for both sides.
//!
//! If one thread stores, calls [`light`] and loads, while another stores, calls [`heavy`] and
//! loads, at least one sees the other's store. Where [`is_available`] is false, readers must use a
//! full fence in the place of `light`.

use std::sync::OnceLock;
use std::sync::atomic::{Ordering, compiler_fence, fence};

fn membarrier(command: libc::c_int) -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

pub(crate) fn is_available() -> bool {
    static REGISTERED: OnceLock<bool> = OnceLock::new();
    *REGISTERED
        .get_or_init(|| membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) && heavy())
}

#[inline]
pub(crate) fn light() {
    compiler_fence(Ordering::SeqCst);
}

/// Returns false if the kernel refused, as under a seccomp filter installed after joining.
#[must_use]
pub(crate) fn heavy() -> bool {
    fence(Ordering::SeqCst);
    membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED)
        // A forked child may have to register again.
        || membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED)
            && membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED)
}
