//! Joining a thread whose stack is borrowed.
//!
//! glibc waits on a word at the top of that stack, with a process-shared futex. The kernel knows
//! such a futex by the memory behind it, which a fork replaces, so the wake-up would be lost.

use core::arch::naked_asm;
use core::ffi::{c_int, c_void};

use libc::{pthread_t, timespec};

use crate::extents::Kind;
use crate::sys::{Next, PAGE};
use crate::{locks, space};

static JOIN: Next = Next::new(c"pthread_join");
static TIMED_JOIN: Next = Next::new(c"pthread_timedjoin_np");

/// Ahead of time, since `dlsym` waits for any library that is loading.
pub fn resolve() {
    JOIN.resolve();
    TIMED_JOIN.resolve();
}

/// It jumps, so that cancelling an ordinary join unwinds no frame of ours.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_join(thread: pthread_t, result: *mut *mut c_void) -> c_int {
    naked_asm!(
        "push rdi",
        "push rsi",
        "push rax",
        "call {choose}",
        "pop rsi",
        "pop rsi",
        "pop rdi",
        "jmp rax",
        choose = sym choose,
    )
}

extern "C" fn choose(thread: pthread_t) -> *const c_void {
    let control_block = thread as usize..(thread as usize).saturating_add(PAGE);
    let is_shared = !locks::is_inside()
        && (space::lock().extents.within(control_block)).any(|extent| extent.kind == Kind::Shared);
    if is_shared {
        join_by_turns as *const c_void
    } else {
        // SAFETY: the address is only jumped to, with the caller's arguments.
        unsafe { JOIN.get() }
    }
}

/// Waits afresh every tenth of a second.
unsafe extern "C" fn join_by_turns(thread: pthread_t, result: *mut *mut c_void) -> c_int {
    type TimedJoin = unsafe extern "C" fn(pthread_t, *mut *mut c_void, *const timespec) -> c_int;
    const SECOND: i64 = 1_000_000_000;
    loop {
        // SAFETY: all zeros is a time, the type is the function's, and the rest is the caller's.
        let outcome = unsafe {
            let mut until: timespec = core::mem::zeroed();
            libc::clock_gettime(libc::CLOCK_REALTIME, &mut until);
            let nanoseconds = until.tv_nsec + SECOND / 10;
            until.tv_sec += nanoseconds / SECOND;
            until.tv_nsec = nanoseconds % SECOND;
            TIMED_JOIN.get::<TimedJoin>()(thread, result, &until)
        };
        if outcome != libc::ETIMEDOUT {
            return outcome;
        }
    }
}
