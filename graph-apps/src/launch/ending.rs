//! Ending a process early and leaving nothing behind, from whichever thread first sees the need.

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::Child;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::{emulate_default_handler, signal_name};

/// What an early end must clear away.
pub(crate) struct Leftovers {
    /// The processes of nodes 1 and up.
    pub children: Vec<Child>,
    pub files: Vec<PathBuf>,
    pub pool: Option<bounded_incoherence::Pool>,
    pub progress: Option<ProgressBar>,
}

static LEFTOVERS: Mutex<Leftovers> = Mutex::new(Leftovers {
    children: Vec::new(),
    files: Vec::new(),
    pool: None,
    progress: None,
});

/// While the guard is held, the process does not end early. So make a thing and list it under one
/// guard, and do nothing slow.
pub(crate) fn leftovers() -> MutexGuard<'static, Leftovers> {
    LEFTOVERS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Leftovers {
    /// Names the first node whose process has failed.
    pub fn failed_child(&mut self) -> Option<String> {
        (1..).zip(&mut self.children).find_map(|(node, child)| {
            let status = child.try_wait().ok()?.filter(|status| !status.success())?;
            Some(format!(
                "node {node} (process {}) died: {status}",
                child.id()
            ))
        })
    }

    fn clear(&mut self, last_words: impl Display) {
        // All are stopped before any is killed, so that none lives to report another's death.
        for child in &mut self.children {
            if let Ok(None) = child.try_wait() {
                // SAFETY: the call takes no pointer, and an unreaped child's id is still its own.
                unsafe { libc::kill(child.id() as libc::pid_t, libc::SIGSTOP) };
            }
        }
        for child in &mut self.children {
            let _ = child.kill();
        }
        for child in &mut self.children {
            let _ = child.wait();
        }
        for file in &self.files {
            let _ = std::fs::remove_file(file);
        }
        if let Some(pool) = self.pool.take() {
            super::pool_file::discard(&pool);
        }
        if let Some(progress) = self.progress.take() {
            progress.finish_and_clear();
        }
        // One write, so that the lines of several ranks do not mix.
        let _ = std::io::stderr().write_all(format!("{last_words}\n").as_bytes());
    }
}

/// Ends the process with an error.
pub(crate) fn fail(error: impl Display) -> ! {
    let mut leftovers = leftovers();
    // A node's death also shows as an error at the barrier, which says less.
    let cause = leftovers
        .failed_child()
        .unwrap_or_else(|| format!("{error:#}"));
    leftovers.clear(format_args!("error: {cause}"));
    // SAFETY: the call takes no pointer. Unlike `exit` it runs no handlers, which would race with
    // the threads that are still at work.
    unsafe { libc::_exit(1) }
}

/// From now on Ctrl-C, its kin and the failure of a child end this process cleanly.
pub(crate) fn watch_signals() -> Result<()> {
    // `nohup` asks for SIGHUP to be ignored.
    let endings = [SIGINT, SIGTERM, SIGHUP, SIGQUIT].into_iter();
    let watched = endings.filter(|&signal| signal != SIGHUP || !is_ignored(signal));
    let mut signals = Signals::new(watched.chain([SIGCHLD])).context("cannot watch for signals")?;
    std::thread::spawn(move || {
        for signal in signals.forever() {
            let mut leftovers = leftovers();
            if signal != SIGCHLD {
                let name = signal_name(signal).unwrap_or("a signal");
                leftovers.clear(format_args!("interrupted by {name}"));
                let _ = emulate_default_handler(signal);
            } else if let Some(cause) = leftovers.failed_child() {
                drop(leftovers);
                fail(cause);
            }
        }
    });
    Ok(())
}

fn is_ignored(signal: libc::c_int) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
