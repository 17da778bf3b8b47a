//! One node's memory, as this node sees it: a sealed memfd, and our cache of it.
//!
//! Whoever maps a range holds a read lock on it, which the kernel drops when the holder dies. A
//! donor lends a range again, and an owner thaws it, only when no such lock is left. The locks
//! belong to open file descriptions, so they work between nodes in one process too.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};

use memmap2::{MmapOptions, MmapRaw};

use super::window::Window;
use super::{Error, GRAIN, HUGE_PAGE, Result};
use crate::cache::Cache;

/// How this node's caches behave.
#[derive(Clone, Copy)]
pub(super) enum CacheKind {
    Hardware,
    Emulated { chaos: Option<u64> },
}

/// Where another process can open a node's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Location {
    pub(super) pid: u64,
    pub(super) fd: u64,
    /// The session of the node that made it, which the file's name repeats.
    pub(super) session: u64,
}

fn file_name(session: u64) -> String {
    format!("bi-rmc-{session:016x}")
}

/// An open file description of a node's memory, with its locks.
pub(super) struct Description(File);

impl Description {
    pub(super) fn create(session: u64, len: usize) -> io::Result<Description> {
        let name = std::ffi::CString::new(file_name(session))?;
        // SAFETY: the name is a C string, and the new descriptor is ours alone.
        let file = unsafe {
            let fd = check(libc::memfd_create(
                name.as_ptr(),
                libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING,
            ))?;
            File::from_raw_fd(fd)
        };
        file.set_len(len as u64)?;
        // Nobody can shorten it under a borrower, who would get SIGBUS.
        let seals = libc::F_SEAL_SHRINK | libc::F_SEAL_GROW | libc::F_SEAL_SEAL;
        // SAFETY: this command takes an integer.
        check(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, seals) })?;
        Ok(Description(file))
    }

    pub(super) fn open(location: Location) -> io::Result<Description> {
        // The process may have gone, and its numbers may now mean another file.
        let expect_memory = |path: &str| {
            let name = std::fs::read_link(path)?;
            let matches = name
                .to_str()
                .is_some_and(|name| name.contains(&file_name(location.session)));
            if matches {
                Ok(())
            } else {
                Err(io::Error::from(io::ErrorKind::NotFound))
            }
        };
        let path = format!("/proc/{}/fd/{}", location.pid, location.fd);
        expect_memory(&path)?;
        let description = Description(File::options().read(true).write(true).open(path)?);
        expect_memory(&description.path())?;
        Ok(description)
    }

    /// Another description of the same memory, with no locks yet.
    pub(super) fn reopen(&self) -> Result<Description> {
        let file = File::options().read(true).write(true).open(self.path());
        file.map(Description)
            .map_err(Error::system("open a node's memory again"))
    }

    fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.0.as_raw_fd())
    }

    #[cfg(feature = "cli")]
    pub(super) fn into_file(self) -> File {
        self.0
    }

    pub(super) fn hold(&self, range: &Range<usize>) -> Result<()> {
        self.lock(libc::F_OFD_SETLK, libc::F_RDLCK, range)
            .map(drop)
            .map_err(Error::system("lock borrowed memory"))
    }

    /// An empty range lets go of everything from its start on.
    pub(super) fn let_go(&self, range: &Range<usize>) {
        // If this fails the range stays draining at its donor, which is safe.
        let _ = self.lock(libc::F_OFD_SETLK, libc::F_UNLCK, range);
    }

    /// Whether another description holds any of `range`; true if we cannot tell.
    pub(super) fn held_by_others(&self, range: &Range<usize>) -> bool {
        !matches!(
            self.lock(libc::F_OFD_GETLK, libc::F_WRLCK, range),
            Ok(libc::F_UNLCK)
        )
    }

    fn lock(
        &self,
        command: libc::c_int,
        kind: libc::c_int,
        range: &Range<usize>,
    ) -> io::Result<libc::c_int> {
        let (l_start, l_len) = (range.start as libc::off_t, range.len() as libc::off_t);
        let mut lock = libc::flock {
            l_type: kind as _,
            l_whence: libc::SEEK_SET as _,
            l_start,
            l_len,
            l_pid: 0,
        };
        // SAFETY: these commands take a pointer to one `flock`.
        check(unsafe { libc::fcntl(self.0.as_raw_fd(), command, &raw mut lock) })?;
        Ok(lock.l_type.into())
    }

    pub(super) fn fallocate(&self, mode: libc::c_int, range: &Range<usize>) -> io::Result<()> {
        loop {
            // SAFETY: fallocate takes no pointers.
            match check(unsafe {
                libc::fallocate(self.0.as_raw_fd(), mode, range.start as _, range.len() as _)
            }) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.map(drop),
            }
        }
    }
}

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}

/// Maps `len` bytes of `description`, or else of new shared memory, `skew` bytes into `space`.
///
/// # Safety
/// `space` is a mapping of at least `skew + len` bytes to which nothing refers yet.
unsafe fn overlay(
    space: *mut u8,
    len: usize,
    description: Option<&Description>,
    skew: usize,
) -> io::Result<()> {
    let (kind, fd) = description.map_or((libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, -1), |d| {
        (0, d.0.as_raw_fd())
    });
    let (access, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_SHARED | libc::MAP_FIXED | kind,
    );
    // SAFETY: the caller's promise.
    match unsafe { libc::mmap(space.add(skew).cast(), len, access, flags, fd, 0) } {
        libc::MAP_FAILED => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Maps all of a node's memory so that its huge pages can be mapped whole. It starts at the
/// returned offset in the mapping.
pub(super) fn map_aligned(description: &Description, len: usize) -> io::Result<(MmapRaw, usize)> {
    let space = MmapRaw::from(
        MmapOptions::new()
            .len(len + HUGE_PAGE)
            .no_reserve_swap()
            .map_anon()?,
    );
    let skew = space.as_ptr().align_offset(HUGE_PAGE);
    // SAFETY: the space is new, and has room for the skew.
    unsafe { overlay(space.as_mut_ptr(), len, Some(description), skew)? };
    Ok((space, skew))
}

/// Ranges are offsets in the node's memory.
pub(super) struct Memory {
    pub(super) node: usize,
    pub(super) session: u64,
    /// Holds the locks of this node's loans, which never overlap.
    pub(super) description: Description,
    len: usize,
    /// It outlasts the loans, as a real cache does, so an emulated node keeps what it failed to flush.
    cache: Cache,
    skew: usize,
}

impl Memory {
    pub(super) fn map(
        node: usize,
        session: u64,
        description: Description,
        kind: CacheKind,
    ) -> io::Result<Memory> {
        let len = description.0.metadata()?.len() as usize;
        let (space, skew) = map_aligned(&description, len)?;
        let cache = match kind {
            CacheKind::Hardware => Cache::hardware(space),
            CacheKind::Emulated { chaos } => {
                let cache = Cache::emulated(space, chaos)?;
                // Only a shared mapping can be mapped a second time, into a region.
                // SAFETY: the image is new and as long as the space; zeros replace zeros.
                unsafe { overlay(cache.base(), len, None, skew)? };
                cache
            }
        };
        Ok(Memory {
            node,
            session,
            description,
            len,
            cache,
            skew,
        })
    }

    fn in_cache(&self, range: &Range<usize>) -> Range<usize> {
        assert!(self.contains(range));
        range.start + self.skew..range.end + self.skew
    }

    /// Writes back the dirty lines of `range`, and drops all of its lines.
    pub(super) fn invalidate(&self, range: &Range<usize>) {
        self.cache.invalidate(self.in_cache(range));
    }

    pub(super) fn write_back(&self, range: &Range<usize>) {
        self.cache.write_back(self.in_cache(range));
    }

    /// # Safety
    /// Nothing refers to `range`.
    pub(super) unsafe fn zero(&self, range: &Range<usize>) {
        // SAFETY: the caller's promise.
        unsafe { self.cache.zero(self.in_cache(range)) }
    }

    /// Shows `range`, through this node's cache, at offset `at` of `window`.
    ///
    /// # Safety
    /// Nothing refers to that part of the window.
    pub(super) unsafe fn show(
        &self,
        range: &Range<usize>,
        window: &Window,
        at: usize,
    ) -> Result<()> {
        // SAFETY: the caller's promise; the cache's view of the range is a shared mapping.
        unsafe {
            window.alias(
                at..at + range.len(),
                self.cache.address(self.in_cache(range)),
            )
        }
    }

    pub(super) fn location(&self) -> Location {
        Location {
            pid: std::process::id().into(),
            fd: self.description.0.as_raw_fd() as u64,
            session: self.session,
        }
    }

    pub(super) fn contains(&self, range: &Range<usize>) -> bool {
        let whole_grains = range.start.is_multiple_of(GRAIN) && range.end.is_multiple_of(GRAIN);
        whole_grains && range.start < range.end && range.end <= self.len
    }
}
