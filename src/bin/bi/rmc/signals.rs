//! Taking signals by waiting for them, which needs no handlers.

use std::mem::MaybeUninit;
use std::ptr;

use libc::c_int;

#[derive(Clone, Copy)]
pub struct Signals(libc::sigset_t);

impl Signals {
    pub fn of(signals: &[c_int]) -> Signals {
        let mut set = MaybeUninit::uninit();
        // SAFETY: sigemptyset initialises the set.
        unsafe {
            libc::sigemptyset(set.as_mut_ptr());
            for &signal in signals {
                libc::sigaddset(set.as_mut_ptr(), signal);
            }
            Signals(set.assume_init())
        }
    }

    /// Blocks these in this thread and in those that it starts. Returns what was blocked before.
    pub fn block(&self) -> Signals {
        let mut before = Signals::of(&[]);
        // SAFETY: both are initialised sets.
        unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &self.0, &mut before.0) };
        before
    }

    /// Blocks these and no others. It is safe between `fork` and `exec`.
    pub fn block_only(&self) {
        // SAFETY: the set is initialised.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
    }

    /// Waits for one of these, which are blocked. Also tells whether a process sent it, as opposed
    /// to the terminal.
    pub fn wait(&self) -> (c_int, bool) {
        let mut details = MaybeUninit::uninit();
        // SAFETY: sigwaitinfo fills in the details when it succeeds.
        unsafe {
            while libc::sigwaitinfo(&self.0, details.as_mut_ptr()) < 0 {}
            let details = details.assume_init();
            (details.si_signo, details.si_code <= 0)
        }
    }
}

pub fn send(process: libc::pid_t, signal: c_int) {
    // SAFETY: kill takes no pointers.
    unsafe { libc::kill(process, signal) };
}

pub fn leads_session() -> bool {
    // SAFETY: these calls take no pointers.
    unsafe { libc::getsid(0) == libc::getpid() }
}

pub fn restore_default(signal: c_int) {
    // SAFETY: the default action runs none of our code.
    unsafe { libc::signal(signal, libc::SIG_DFL) };
}

/// Ends this process by `signal`, without a core file to overwrite that of the program.
pub fn die_by(signal: c_int) {
    // SAFETY: this setting takes an integer.
    unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0 as libc::c_ulong) };
    restore_default(signal);
    Signals::of(&[]).block_only();
    // SAFETY: raise takes no pointers.
    unsafe { libc::raise(signal) };
}
