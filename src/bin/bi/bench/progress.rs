//! Showing how far the run has come, and stopping it between two steps.

use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::ptr;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const ENDINGS: [libc::c_int; 4] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT];

/// Holds back the signals that end a process, in this thread and those that it starts. One that
/// came meanwhile has its usual effect when this is dropped.
pub struct HeldSignals(libc::sigset_t);

impl HeldSignals {
    pub fn hold() -> HeldSignals {
        // SAFETY: all zeros is an empty set and a valid action, and the calls write only to those.
        unsafe {
            let (mut held, mut before) = std::mem::zeroed();
            for signal in ENDINGS {
                let mut action: libc::sigaction = std::mem::zeroed();
                libc::sigaction(signal, ptr::null(), &mut action);
                // A blocked signal would be pending even under `nohup`.
                if action.sa_sigaction != libc::SIG_IGN {
                    libc::sigaddset(&mut held, signal);
                }
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &held, &mut before);
            HeldSignals(before)
        }
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        // SAFETY: the set is initialised.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
    }
}

pub fn is_interrupted() -> bool {
    let mut pending = MaybeUninit::zeroed();
    // SAFETY: the set is initialised, and the first call writes only to it.
    unsafe {
        libc::sigpending(pending.as_mut_ptr());
        (ENDINGS.iter()).any(|&signal| libc::sigismember(pending.as_ptr(), signal) == 1)
    }
}

/// One experiment's bar on a terminal, and a line elsewhere.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(title: &str) -> Progress {
        let style = ProgressStyle::with_template("{msg:32} {wide_bar} {percent:>3}%");
        let bar = ProgressBar::new(1)
            .with_style(style.expect("the template is valid"))
            .with_message(title.to_owned())
            .with_finish(ProgressFinish::AndClear);
        if bar.is_hidden() {
            let _ = writeln!(io::stderr(), "{title}");
        }
        Progress(bar)
    }

    pub fn expect_steps(&self, steps: usize) {
        self.0.set_length(steps as u64);
    }

    /// Counts a step. Fails if a signal waits to end the process.
    pub fn step(&self) -> Result<()> {
        ensure!(!is_interrupted(), "interrupted");
        self.0.inc(1);
        Ok(())
    }
}
