//! Starting and ending the library's threads, which leave the program's signals to the program.

use std::io;
use std::mem::MaybeUninit;
use std::os::unix::thread::JoinHandleExt;
use std::thread::{Builder, JoinHandle};

/// A thread causes these itself. Blocked, they would kill the process without running its handler.
const SYNCHRONOUS: [libc::c_int; 7] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGILL,
    libc::SIGTRAP,
    libc::SIGSYS,
    libc::SIGABRT,
];

thread_local! {
    /// Whether this thread is one of the library's.
    pub(crate) static IS_OURS: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Starts a thread that blocks all other signals. It inherits the mask, so there is no moment
/// before it has one.
pub(crate) fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let _blocked = Blocked::new();
    Builder::new().name(name.into()).spawn(|| {
        IS_OURS.set(true);
        run();
    })
}

/// Waits for a thread that has been told to stop, unless it is this one.
pub(crate) fn wake_and_join(handle: JoinHandle<()>) {
    // `thread::current` panics in a destructor that C runs as its thread ends.
    // SAFETY: the call has no conditions.
    if handle.as_pthread_t() != unsafe { libc::pthread_self() } as _ {
        handle.thread().unpark();
        let _ = handle.join();
    }
}

/// Holds the mask that this thread gets back.
struct Blocked(libc::sigset_t);

impl Blocked {
    fn new() -> Blocked {
        let (mut signals, mut before) = (MaybeUninit::zeroed(), MaybeUninit::zeroed());
        // SAFETY: all zeros is a valid set, and the calls only read and write the two sets.
        unsafe {
            libc::sigfillset(signals.as_mut_ptr());
            for signal in SYNCHRONOUS {
                libc::sigdelset(signals.as_mut_ptr(), signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, signals.as_ptr(), before.as_mut_ptr());
            Blocked(before.assume_init())
        }
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        // SAFETY: the call only reads the set.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, std::ptr::null_mut()) };
    }
}
