//! The file or device under a pool.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use memmap2::{MmapOptions, MmapRaw};

use super::layout::{HEADER_BYTES, PAGE};
use super::rack::Host;
use super::witness::Witness;
use crate::cache::{Cache, LINE, cpu};
use crate::{Error, Flush, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    File,
    /// On hugetlbfs, which has no `write`.
    HugePageFile,
    /// Device DAX, which has a fixed size and no `ftruncate`, `read` or `fsync`.
    Device {
        bytes: usize,
    },
}

#[derive(Debug)]
pub(crate) struct Backing {
    pub(super) file: File,
    pub(crate) path: PathBuf,
    pub(super) kind: Kind,
    /// The length of a mapping is a multiple of this.
    pub(crate) alignment: usize,
    /// False for the kernel's own memory, which only this host can have cached.
    pub(crate) may_span_hosts: bool,
    /// The emulated host that has opened it.
    pub(super) host: Option<Host>,
    /// Where newcomers look for the file, whatever the working directory becomes. `None` for a
    /// device, and for a file that had no name to begin with.
    name: Option<PathBuf>,
    /// The error number with which opening for writing failed.
    write_refusal: Option<i32>,
}

impl Backing {
    pub(crate) fn open(path: &Path) -> Result<Backing> {
        let backing = Backing::open_with(path, None)?;
        backing.check_granule(cpu::write_back_granule())?;
        Ok(backing)
    }

    /// Opens for reading alone if writing is refused. Its mappings are then read-only, so whatever
    /// would store to one calls [`Backing::check_writable`] first.
    pub(crate) fn open_as_permitted(path: &Path) -> Result<Backing> {
        use libc::{EACCES, EPERM, EROFS};
        match Backing::open_with(path, None) {
            Err(Error::Io { source, .. })
                if matches!(source.raw_os_error(), Some(EACCES | EPERM | EROFS)) =>
            {
                Backing::open_with(path, source.raw_os_error())
            }
            outcome => outcome,
        }
    }

    fn open_with(path: &Path, write_refusal: Option<i32>) -> Result<Backing> {
        Flush::in_use()?;
        // Opening some devices has effects of its own, so look before opening.
        let metadata = fs::metadata(path).map_err(Error::io("open", path))?;
        let device = match metadata.file_type() {
            kind if kind.is_file() => None,
            kind if kind.is_char_device() => {
                let (major, minor) = (libc::major(metadata.rdev()), libc::minor(metadata.rdev()));
                Some(dax_geometry(
                    Path::new(&format!("/sys/dev/char/{major}:{minor}")),
                    path,
                )?)
            }
            _ => {
                return Err(Error::NotAPool {
                    path: path.to_owned(),
                });
            }
        };
        let file = access(write_refusal).open(path);
        let file = file.map_err(Error::io("open", path))?;
        match device {
            Some((bytes, alignment)) => Ok(Backing {
                file,
                path: path.to_owned(),
                kind: Kind::Device { bytes },
                alignment,
                may_span_hosts: true,
                host: None,
                name: None,
                write_refusal,
            }),
            None => Backing::of_file(file, path, write_refusal),
        }
    }

    /// Makes a new, empty file, or returns `None` if `path` exists.
    pub(super) fn create_new(path: &Path) -> Result<Option<Backing>> {
        Flush::in_use()?;
        match access(None).create_new(true).mode(0o600).open(path) {
            Ok(file) => Backing::of_file(file, path, None).map(Some),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(None),
            Err(error) => Err(Error::io("create", path)(error)),
        }
    }

    pub(crate) fn anonymous() -> Result<Backing> {
        Flush::in_use()?;
        // SAFETY: the name is a C string.
        let descriptor =
            unsafe { libc::memfd_create(c"bounded-incoherence".as_ptr(), libc::MFD_CLOEXEC) };
        if descriptor < 0 {
            return Err(Error::io("create", Path::new("an anonymous pool"))(
                io::Error::last_os_error(),
            ));
        }
        // SAFETY: the descriptor is new, so nothing else owns it.
        let file = unsafe { File::from_raw_fd(descriptor) };
        let path = PathBuf::from(format!("/proc/{}/fd/{descriptor}", std::process::id()));
        Ok(Backing {
            file,
            path,
            kind: Kind::File,
            alignment: PAGE,
            may_span_hosts: false,
            host: None,
            name: None,
            write_refusal: None,
        })
    }

    fn of_file(file: File, path: &Path, write_refusal: Option<i32>) -> Result<Backing> {
        // SAFETY: all zeros is a valid `statfs`, and the call only writes to it.
        let (status, info) = unsafe {
            let mut info: libc::statfs = std::mem::zeroed();
            (libc::fstatfs(file.as_raw_fd(), &mut info), info)
        };
        if status != 0 {
            return Err(Error::io("examine", path)(io::Error::last_os_error()));
        }
        let huge = info.f_type as u64 == libc::HUGETLBFS_MAGIC as u64;
        let (kind, alignment) = if huge {
            (Kind::HugePageFile, info.f_bsize as usize)
        } else {
            (Kind::File, PAGE)
        };
        Ok(Backing {
            file,
            path: path.to_owned(),
            kind,
            alignment,
            may_span_hosts: !huge && info.f_type as u64 != libc::TMPFS_MAGIC as u64,
            host: None,
            name: lasting_name(path),
            write_refusal,
        })
    }

    /// Fails unless this process may write to the pool, as it must to `action` it.
    pub(crate) fn check_writable(&self, action: &'static str) -> Result<()> {
        let Some(refusal) = self.write_refusal.map(io::Error::from_raw_os_error) else {
            return self.check_granule(cpu::write_back_granule());
        };
        let reason = format!("that takes write permission, and the pool is read-only: {refusal}");
        let source = io::Error::new(refusal.kind(), reason);
        Err(Error::io(action, &self.path)(source))
    }

    /// Neighbouring lines have different writers, so a CPU that writes back more than a line would
    /// undo other hosts' stores. Nothing can tell safely whether a device has other hosts.
    fn check_granule(&self, granule: Option<usize>) -> Result<()> {
        let granule = match granule {
            _ if !self.is_device() || self.host.is_some() => return Ok(()),
            Some(..=LINE) => return Ok(()),
            Some(bytes) => format!("is {bytes} bytes"),
            None => "is not reported, and may be 2048 bytes".to_owned(),
        };
        Err(Error::invalid(format!(
            "cannot share the device {:?}: this CPU's write-back granule {granule}, so it could \
             overwrite the {LINE}-byte lines of other hosts; for one host, put the pool in a file, \
             on tmpfs or a DAX file system",
            self.path
        )))
    }

    fn lasting_path(&self) -> &Path {
        self.name.as_deref().unwrap_or(&self.path)
    }

    /// Whether the path names another file by now, or none.
    pub(super) fn is_replaced(&self) -> Result<bool> {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        let opened = identity(self.metadata()?);
        Ok(!fs::metadata(self.lasting_path()).is_ok_and(|now| identity(now) == opened))
    }

    /// Removes the file's name, unless another file has that by now.
    pub(crate) fn unlink(&self) -> Result<()> {
        match self.is_replaced()? {
            true => Ok(()),
            false => fs::remove_file(self.lasting_path()).map_err(Error::io("remove", &self.path)),
        }
    }

    /// Fails if opening the path again would no longer give this file.
    pub(super) fn check_named(&self) -> Result<()> {
        let Some(name) = &self.name else {
            return Ok(());
        };
        let opened = self.metadata()?;
        let is_named = match fs::metadata(name) {
            Ok(found) => (found.dev(), found.ino()) == (opened.dev(), opened.ino()),
            Err(error) => match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => false,
                // A service may have dropped the privilege to look.
                _ => opened.nlink() > 0,
            },
        };
        if is_named {
            Ok(())
        } else {
            Err(Error::Removed)
        }
    }

    pub(crate) fn metadata(&self) -> Result<fs::Metadata> {
        self.file
            .metadata()
            .map_err(Error::io("examine", &self.path))
    }

    pub(crate) fn len(&self) -> Result<usize> {
        match self.kind {
            Kind::Device { bytes } => Ok(bytes),
            _ => Ok(self.metadata()?.len() as usize),
        }
    }

    pub(crate) fn set_len(&self, bytes: usize) -> Result<()> {
        self.file
            .set_len(bytes as u64)
            .map_err(self.space_error(bytes))
    }

    /// Takes the pool's blocks now, so that a full file system is an error here and never a SIGBUS.
    pub(crate) fn reserve(&self, bytes: usize) -> Result<()> {
        // SAFETY: all zeros is a valid `statvfs`, and the call only writes to it.
        let (status, info) = unsafe {
            let mut info: libc::statvfs = std::mem::zeroed();
            (libc::fstatvfs(self.file.as_raw_fd(), &mut info), info)
        };
        // Refuse what plainly cannot fit without first filling the disk for everybody else.
        let free = (info.f_bfree * info.f_frsize) as usize + self.alignment;
        let mut code = if status == 0 && info.f_blocks > 0 && bytes > free {
            libc::ENOSPC
        } else {
            libc::EINTR
        };
        while code == libc::EINTR {
            // SAFETY: the call takes no pointer.
            code = unsafe { libc::posix_fallocate(self.file.as_raw_fd(), 0, bytes as libc::off_t) };
        }
        if code == 0 {
            Ok(())
        } else {
            Err(self.space_error(bytes)(io::Error::from_raw_os_error(code)))
        }
    }

    pub(super) fn space_error(&self, bytes: usize) -> impl FnOnce(io::Error) -> Error {
        move |error| match error.raw_os_error() {
            Some(libc::ENOSPC | libc::EDQUOT | libc::EFBIG | libc::ENOMEM) => {
                Error::FileSystemFull {
                    path: self.path.clone(),
                    bytes,
                }
            }
            _ => Error::io("reserve space for", &self.path)(error),
        }
    }

    pub(crate) fn map(&self, bytes: usize) -> Result<MmapRaw> {
        let len = bytes.next_multiple_of(self.alignment);
        let mut options = MmapOptions::new();
        match self.write_refusal {
            None => options.len(len).map_raw(&self.file),
            Some(_) => options.len(len).map_raw_read_only(&self.file),
        }
        .map_err(Error::io("map", &self.path))
    }

    /// A view of the first `bytes` through this host's cache. Only an `actor` may write to it.
    pub(super) fn cache(
        &self,
        bytes: usize,
        actor: Option<&Witness>,
        chaos_seed: Option<u64>,
    ) -> Result<Cache> {
        let Some(host) = &self.host else {
            return Ok(Cache::hardware(self.map(bytes)?));
        };
        let token = actor.map(|actor| actor.card().token);
        Cache::on_host(self.map(bytes)?, chaos_seed, host.cache(), token)
            .map_err(Error::io("map a private image of", &self.path))
    }

    pub(crate) fn is_device(&self) -> bool {
        matches!(self.kind, Kind::Device { .. })
    }

    /// The length of a file whose creators have yet to agree.
    pub(super) fn door_bytes(&self) -> usize {
        HEADER_BYTES.next_multiple_of(self.alignment)
    }

    /// A separate open file description, whose locks are its own.
    pub(crate) fn reopen(&self) -> Result<File> {
        let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        access(self.write_refusal)
            .open(path)
            .map_err(Error::io("reopen (through /proc)", &self.path))
    }
}

fn access(write_refusal: Option<i32>) -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(write_refusal.is_none());
    options
}

fn lasting_name(path: &Path) -> Option<PathBuf> {
    let absolute = std::path::absolute(path).ok()?;
    if absolute.starts_with("/proc") || absolute.starts_with("/dev/fd") {
        // The descriptor may be closed while the file stays. A nameless file does not resolve.
        fs::canonicalize(absolute).ok()
    } else {
        Some(absolute)
    }
}

/// The size and alignment of the DAX device at `path`, from its folder in sysfs.
fn dax_geometry(sysfs: &Path, path: &Path) -> Result<(usize, usize)> {
    let is_dax =
        fs::read_link(sysfs.join("subsystem")).is_ok_and(|subsystem| subsystem.ends_with("dax"));
    if !is_dax {
        return Err(Error::NotAPool {
            path: path.to_owned(),
        });
    }
    let number = |name: &str| {
        let text = fs::read_to_string(sysfs.join(name))?;
        text.trim().parse::<usize>().map_err(io::Error::other)
    };
    let bytes = number("size").map_err(Error::io("read the size in sysfs of", path))?;
    // Before Linux 5.10 only the device's region has an alignment.
    let alignment = number("align")
        .or_else(|_| number("../dax_region/align"))
        .or_else(|_| number("device/align"))
        .map_err(Error::io("read the alignment in sysfs of", path))?;
    if !alignment.is_power_of_two() || bytes < alignment {
        return Err(Error::invalid(format!(
            "{path:?} has {bytes} bytes, aligned to {alignment}: is it enabled?"
        )));
    }
    Ok((bytes, alignment))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_coarse_write_back_granule_rules_out_devices_and_nothing_else() {
        let file = Backing::anonymous().unwrap();
        let device = Backing {
            kind: Kind::Device { bytes: 1 << 30 },
            ..Backing::anonymous().unwrap()
        };
        for granule in [32, 64] {
            device.check_granule(Some(granule)).unwrap();
        }
        for (granule, reason) in [(Some(128), "is 128 bytes"), (None, "is not reported")] {
            file.check_granule(granule).unwrap();
            let refusal = device.check_granule(granule).unwrap_err().to_string();
            assert!(refusal.contains(&format!("granule {reason}")), "{refusal}");
        }
        let is_fine = cpu::write_back_granule().is_some_and(|bytes| bytes <= 64);
        assert_eq!(device.check_writable("join").is_ok(), is_fine);
        file.check_writable("join").unwrap();
    }

    #[test]
    fn device_geometry_comes_from_sysfs() {
        let region = tempfile::tempdir().unwrap();
        let (device, path) = (region.path().join("dax0.0"), Path::new("/dev/dax0.0"));
        fs::create_dir_all(region.path().join("dax_region")).unwrap();
        fs::create_dir_all(&device).unwrap();
        fs::write(device.join("size"), "1073741824\n").unwrap();
        assert!(matches!(
            dax_geometry(&device, path),
            Err(Error::NotAPool { .. })
        ));

        std::os::unix::fs::symlink("../../bus/dax", device.join("subsystem")).unwrap();
        assert!(
            dax_geometry(&device, path)
                .unwrap_err()
                .to_string()
                .contains("alignment")
        );
        fs::write(region.path().join("dax_region/align"), "4096\n").unwrap();
        assert_eq!(dax_geometry(&device, path).unwrap(), (1 << 30, 4096));
        fs::write(device.join("align"), "2097152\n").unwrap();
        assert_eq!(dax_geometry(&device, path).unwrap(), (1 << 30, 2 << 20));
        fs::write(device.join("size"), "0\n").unwrap();
        assert!(matches!(
            dax_geometry(&device, path),
            Err(Error::InvalidArgument { .. })
        ));
    }
}
