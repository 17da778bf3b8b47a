//! Files that a forked child does not keep open.
//!
//! A child shares its parent's open file descriptions, and so their locks. While it lived, there
//! would be no proof that the parent had died.

use std::cell::Cell;
use std::fs::File;
use std::ops::Deref;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

use crate::Result;

static OPEN: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

thread_local! {
    static HELD_ACROSS_FORK: Cell<Option<MutexGuard<'static, Vec<RawFd>>>> = const { Cell::new(None) };
}

fn open_files() -> MutexGuard<'static, Vec<RawFd>> {
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    let _ = HELD_ACROSS_FORK.try_with(|held| held.set(Some(open_files())));
}

extern "C" fn in_parent() {
    let _ = HELD_ACROSS_FORK.try_with(Cell::take);
}

extern "C" fn in_child() {
    let Ok(Some(descriptors)) = HELD_ACROSS_FORK.try_with(Cell::take) else {
        return;
    };
    for descriptor in descriptors.iter() {
        // SAFETY: the path is a C string. `descriptor` stays open for its owner to close.
        unsafe {
            let nothing = libc::open(c"/".as_ptr(), libc::O_PATH | libc::O_CLOEXEC);
            if nothing >= 0 {
                libc::dup3(nothing, *descriptor, libc::O_CLOEXEC);
                libc::close(nothing);
            }
        }
    }
}

pub(super) struct Uninherited(File);

impl Uninherited {
    pub(super) fn open(open: impl FnOnce() -> Result<File>) -> Result<Uninherited> {
        static REGISTER: Once = Once::new();
        REGISTER.call_once(|| {
            // SAFETY: the child's handler only makes system calls and unlocks what the first locked.
            let status =
                unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) };
            assert_eq!(status, 0, "no memory to register a fork handler");
        });
        let mut descriptors = open_files();
        let file = open()?;
        descriptors.push(file.as_raw_fd());
        Ok(Uninherited(file))
    }
}

impl Deref for Uninherited {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for Uninherited {
    fn drop(&mut self) {
        open_files().retain(|descriptor| *descriptor != self.0.as_raw_fd());
    }
}
