//! A program that lowers its own limit on addresses, as a shell does for `ulimit -v`, would be over
//! it at once because of the heap's reserved space. These wrappers give that space up.

use std::ffi::c_int;
use std::ptr;

use libc::{__rlimit_resource_t as Resource, pid_t, rlimit};

use crate::space::SPACE;

unsafe fn set(process: pid_t, resource: Resource, new: *const rlimit, old: *mut rlimit) -> c_int {
    // SAFETY: the arguments are the caller's, and the kernel checks them.
    let result = unsafe { libc::syscall(libc::SYS_prlimit64, process, resource, new, old) };
    if result == 0 && resource == libc::RLIMIT_AS && !new.is_null() {
        SPACE.lock().fit_limit();
    }
    result as c_int
}

macro_rules! wrap {
    ($($own:ident, $any:ident;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $own(resource: Resource, new: *const rlimit) -> c_int {
            // SAFETY: C's contract.
            unsafe { set(0, resource, new, ptr::null_mut()) }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $any(process: pid_t, resource: Resource, new: *const rlimit, old: *mut rlimit) -> c_int {
            // SAFETY: C's contract.
            unsafe { set(process, resource, new, old) }
        }
    )*};
}

wrap! {
    setrlimit, prlimit;
    setrlimit64, prlimit64;
}
