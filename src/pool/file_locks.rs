//! Locks that the kernel releases when their holder dies: the only proof of death that there is.
//!
//! They are open-file-description locks, so two in one process conflict as two in different
//! processes do, and closing another descriptor of the file does not release them.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::backing::Backing;
use super::header::checksum;
use super::uninherited::Uninherited;
use crate::{Error, Result};

#[derive(Clone, Copy)]
pub(crate) enum FileLock {
    /// Held while the pool is being created.
    Existence,
    /// Held by a member for as long as it runs.
    Alive(usize),
    /// Held while a node's member line changes hands: by a joiner, an evictor or a remover.
    Transition(usize),
}

pub(crate) struct FileLocks {
    file: Uninherited,
    path: PathBuf,
}

impl FileLocks {
    pub(crate) fn new(backing: &Backing) -> Result<FileLocks> {
        Ok(FileLocks {
            file: Uninherited::open(|| backing.reopen())?,
            path: backing.path.clone(),
        })
    }

    /// Names the lock table in use: this boot of this kernel, and this inode. A missing lock
    /// proves something only to a process with the same scope.
    pub(crate) fn scope(&self) -> Result<u64> {
        let boot_id = "/proc/sys/kernel/random/boot_id";
        let boot = std::fs::read(boot_id).map_err(Error::io("read", boot_id.as_ref()))?;
        let file = self
            .file
            .metadata()
            .map_err(Error::io("examine", &self.path))?;
        Ok(checksum(
            boot.into_iter()
                .chain(file.dev().to_le_bytes())
                .chain(file.ino().to_le_bytes()),
        ))
    }

    pub(crate) fn try_take(&self, lock: FileLock) -> Result<bool> {
        match self.control(libc::F_OFD_SETLK, libc::F_WRLCK, lock) {
            Ok(_) => Ok(true),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Ok(false)
            }
            Err(error) => Err(Error::io("lock", &self.path)(error)),
        }
    }

    pub(crate) fn held_by_another(&self, lock: FileLock) -> Result<bool> {
        let holder = self.control(libc::F_OFD_GETLK, libc::F_WRLCK, lock);
        Ok(holder.map_err(Error::io("test a lock on", &self.path))? != libc::F_UNLCK)
    }

    /// Closing is not enough: a child between `fork` and `exec` shares the description.
    pub(crate) fn release(&self, lock: FileLock) {
        let _ = self.control(libc::F_OFD_SETLK, libc::F_UNLCK, lock);
    }

    fn control(
        &self,
        command: libc::c_int,
        kind: libc::c_int,
        lock: FileLock,
    ) -> io::Result<libc::c_int> {
        let byte = match lock {
            FileLock::Existence => 0,
            FileLock::Alive(node) => 2 * node + 1,
            FileLock::Transition(node) => 2 * node + 2,
        };
        let mut request = libc::flock {
            l_type: kind as libc::c_short,
            l_whence: libc::SEEK_SET as libc::c_short,
            l_start: byte as libc::off_t,
            l_len: 1,
            l_pid: 0,
        };
        // SAFETY: these commands take a pointer to one `flock`, which outlives the call.
        let status = unsafe { libc::fcntl(self.file.as_raw_fd(), command, &mut request) };
        if status == 0 {
            Ok(request.l_type.into())
        } else {
            Err(io::Error::last_os_error())
        }
    }

    /// Takes `lock` until the result is dropped, unless another holds it.
    pub(crate) fn try_hold(&self, lock: FileLock) -> Result<Option<Held<'_>>> {
        Ok(self.try_take(lock)?.then(|| Held(self, lock)))
    }
}

pub(crate) struct Held<'a>(&'a FileLocks, FileLock);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.release(self.1);
    }
}
