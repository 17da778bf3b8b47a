//! Ctrl-C for calls that another node may hold up, such as a join or a write.
//!
//! The library waits with its locks held, so that thread may neither take the GIL nor run Python's
//! handlers. Instead, once the main thread is about to sleep, a handler of ours goes in front of
//! Python's until the call ends. A call that never sleeps makes no system call for this.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{mem, ptr};

use bounded_incoherence as bi;
use pyo3::prelude::*;

use crate::errors::OrRaise;
use crate::wait::SLICE;

#[derive(Clone, Copy)]
enum Watch {
    Off,
    Wanted,
    /// With the action to put back.
    On(libc::sigaction),
}

thread_local! {
    static WATCH: Cell<Watch> = const { Cell::new(Watch::Off) };
}

static HAS_ARRIVED: AtomicBool = AtomicBool::new(false);
static NEXT_HANDLER: AtomicUsize = AtomicUsize::new(0);

extern "C" fn note_arrival(signal: c_int) {
    // SAFETY: it was set, to a handler of this type, before this one was installed.
    let next: extern "C" fn(c_int) = unsafe { mem::transmute(NEXT_HANDLER.load(SeqCst)) };
    next(signal);
    HAS_ARRIVED.store(true, SeqCst);
}

/// Python's signals, and the setting of their handlers, are for the main thread alone.
fn start_watching() -> Watch {
    // SAFETY: all zeros is a valid action, and ours only calls the one that it replaces.
    unsafe {
        let mut old: libc::sigaction = mem::zeroed();
        if libc::syscall(libc::SYS_gettid) != libc::c_long::from(libc::getpid())
            || libc::sigaction(libc::SIGINT, ptr::null(), &mut old) != 0
            || [libc::SIG_DFL, libc::SIG_IGN].contains(&old.sa_sigaction)
            || old.sa_flags & libc::SA_SIGINFO != 0
        {
            return Watch::Off;
        }
        let mut ours = old;
        ours.sa_sigaction = note_arrival as extern "C" fn(c_int) as usize;
        // A child that another thread forked meanwhile has ours still.
        if old.sa_sigaction != ours.sa_sigaction {
            NEXT_HANDLER.store(old.sa_sigaction, SeqCst);
        }
        HAS_ARRIVED.store(false, SeqCst);
        libc::sigaction(libc::SIGINT, &ours, ptr::null_mut());
        Watch::On(old)
    }
}

/// The library asks this before each sleep. A wait of the usual length is left to end by itself.
pub(crate) fn is_interrupted(waited: Duration) -> bool {
    if let Watch::Wanted = WATCH.get() {
        WATCH.set(start_watching());
    }
    waited >= SLICE && has_arrived()
}

fn has_arrived() -> bool {
    matches!(WATCH.get(), Watch::On(_)) && HAS_ARRIVED.load(SeqCst)
}

/// Ends the watch, also after a panic.
struct Watching;

impl Drop for Watching {
    fn drop(&mut self) {
        if let Watch::On(old) = WATCH.replace(Watch::Off) {
            // SAFETY: it is the action that was there.
            unsafe { libc::sigaction(libc::SIGINT, &old, ptr::null_mut()) };
        }
    }
}

/// Also says whether it failed after Ctrl-C, whose handler has then run and returned.
fn attempt<T: Send>(
    py: Python<'_>,
    call: impl FnOnce() -> bi::Result<T> + Send,
) -> PyResult<(bi::Result<T>, bool)> {
    let (outcome, was_cut_short) = py.detach(|| {
        let _watching = Watching;
        WATCH.set(Watch::Wanted);
        let outcome = call();
        let was_cut_short = outcome.is_err() && has_arrived();
        (outcome, was_cut_short)
    });
    if was_cut_short {
        py.check_signals()?;
    }
    Ok((outcome, was_cut_short))
}

/// Runs `call` without the GIL. If another node holds it up, Ctrl-C makes it time out.
pub(crate) fn interruptible_once<T: Send>(
    py: Python<'_>,
    call: impl FnOnce() -> bi::Result<T> + Send,
) -> PyResult<T> {
    attempt(py, call)?.0.or_raise()
}

/// The same for a call that changes nothing when it fails. Unless the program's handler raises, it runs again.
pub(crate) fn interruptible<T: Send>(
    py: Python<'_>,
    mut call: impl FnMut() -> bi::Result<T> + Send,
) -> PyResult<T> {
    loop {
        if let (outcome, false) = attempt(py, &mut call)? {
            return outcome.or_raise();
        }
    }
}
