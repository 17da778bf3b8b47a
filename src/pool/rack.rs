//! Emulated hosts, which share a device and nothing else.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use memmap2::MmapRaw;

use super::backing::{Backing, Kind};
use super::file_locks::{FileLock, FileLocks};
use super::header::checksum;
use super::layout::{MAX_BYTES, PAGE};
use super::witness::{check_host_name, random};
use super::{Pool, PoolOptions, Seed, create};
use crate::cache::{HostCache, mix};
use crate::{Error, Result};

const DEVICE: &str = "device";
/// All of a large device would be slow to fill, and take its full size in memory.
const GARBAGE_BYTES: usize = 2 << 20;

/// An emulated device for tests, and the [`Host`]s that share it. It starts with garbage in it.
///
/// ```
/// use bounded_incoherence::{Error, NodeOptions, PoolOptions, Rack};
///
/// let rack = Rack::new(16 << 20)?;
/// let (east, west) = (rack.host("east")?, rack.host("west")?);
/// let node = east.create(&PoolOptions::new(0))?.join(0, &NodeOptions::new())?;
///
/// node.kill()?;
/// assert!(matches!(west.open()?.evict_dead(0), Err(Error::NodeTaken { .. })));
/// assert!(east.open()?.evict_dead(0)?); // Only its own host has proof.
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Rack(Arc<Folder>);

#[derive(Debug)]
struct Folder {
    path: PathBuf,
    /// The process that made it, if it was made through this handle.
    maker: Option<u32>,
}

impl Drop for Folder {
    fn drop(&mut self) {
        if self.maker == Some(std::process::id()) {
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}

/// One life of a host in a [`Rack`], with its own cache, file locks, boot id and local storage.
///
/// All that is done to a pool that it opens goes through emulated caches, whatever back end a node
/// asks for. The dirty lines of a node that has left or died linger in the host's cache. They reach
/// the device when another node of this host flushes the same line, or at any moment under chaos.
#[derive(Clone)]
pub struct Host(Arc<Boot>);

struct Boot {
    name: String,
    folder: PathBuf,
    storage: PathBuf,
    cache: Arc<HostCache>,
    locks: FileLocks,
    rack: Rack,
}

impl Rack {
    /// Makes a device of `bytes`, rounded up to whole pages. It lives in a temporary folder, which
    /// goes with the last handle to this rack, its hosts and their pools.
    pub fn new(bytes: usize) -> Result<Rack> {
        if !(1..=MAX_BYTES).contains(&bytes) {
            let reason = format!("an emulated device has 1 byte to 16 TiB, not {bytes} bytes");
            return Err(Error::invalid(reason));
        }
        let path = new_folder(Path::new("/dev/shm"), "bi-rack")
            .or_else(|_| new_folder(&std::env::temp_dir(), "bi-rack"))?;
        let maker = Some(std::process::id());
        let rack = Rack(Arc::new(Folder { path, maker }));
        let (bytes, seed) = (bytes.next_multiple_of(PAGE), random());
        let mut garbage = vec![0; bytes.min(GARBAGE_BYTES)];
        for (index, word) in (0..).zip(garbage.chunks_exact_mut(8)) {
            word.copy_from_slice(&mix(seed ^ index).to_le_bytes());
        }
        File::create_new(rack.device())
            .and_then(|file| {
                file.set_len(bytes as u64)
                    .and(file.write_all_at(&garbage, 0))
            })
            .map_err(Error::io("create", &rack.device()))?;
        Ok(rack)
    }

    /// Opens the rack that another process has made, by its [`path`](Rack::path).
    pub fn open(path: impl AsRef<Path>) -> Result<Rack> {
        let path = path.as_ref().to_owned();
        let rack = Rack(Arc::new(Folder { path, maker: None }));
        fs::metadata(rack.device()).map_err(Error::io("open", &rack.device()))?;
        Ok(rack)
    }

    /// The folder that holds it.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// The running host of this name, in whichever process. One that is new, or has failed, boots.
    pub fn host(&self, name: &str) -> Result<Host> {
        check_host_name(name)?;
        let link = self.link_to(name);
        loop {
            if let Ok(folder) = fs::read_link(&link) {
                return self.attach(name, self.path().join(folder));
            }
            let folder = self.boot(&random().to_le_bytes())?;
            let target = folder.file_name().unwrap_or_default();
            if let Err(error) = std::os::unix::fs::symlink(target, &link) {
                let _ = fs::remove_dir_all(&folder);
                if error.kind() != io::ErrorKind::AlreadyExists {
                    return Err(Error::io("create", &link)(error));
                }
            }
        }
    }

    fn device(&self) -> PathBuf {
        self.path().join(DEVICE)
    }

    fn link_to(&self, name: &str) -> PathBuf {
        let digest = checksum(name.bytes());
        self.path().join(format!("host-{digest:016x}"))
    }

    fn boot(&self, boot_id: &[u8]) -> Result<PathBuf> {
        let folder = new_folder(self.path(), "boot")?;
        fs::write(folder.join("kernel"), boot_id)
            .and_then(|()| fs::create_dir(folder.join("storage")))
            .map_err(Error::io("fill", &folder))?;
        Ok(folder)
    }

    fn attach(&self, name: &str, folder: PathBuf) -> Result<Host> {
        let device = File::options().read(true).write(true).open(self.device());
        let cache = device
            .and_then(|device| HostCache::open(&folder, MmapRaw::map_raw(&device)?))
            .map_err(Error::io("map the cache of", &folder))?;
        Ok(Host(Arc::new(Boot {
            name: name.to_owned(),
            storage: folder.join("storage"),
            cache: Arc::new(cache),
            locks: FileLocks::emulated(&folder.join("kernel"))?,
            rack: self.clone(),
            folder,
        })))
    }
}

fn new_folder(parent: &Path, prefix: &str) -> Result<PathBuf> {
    let path = parent.join(format!("{prefix}-{:016x}", random()));
    let made = fs::DirBuilder::new().mode(0o700).create(&path);
    made.map_err(Error::io("create", &path))?;
    Ok(path)
}

impl Host {
    /// The name that its members record, and that a fencing callback gets.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The rack that it is in.
    pub fn rack(&self) -> &Rack {
        &self.0.rack
    }

    /// As [`Pool::create`], on the rack's device.
    pub fn create(&self, options: &PoolOptions) -> Result<Pool> {
        create::on_device(self.device()?, options, None).map(Pool::new)
    }

    pub(crate) fn create_with(&self, options: &PoolOptions, seed: Seed<'_>) -> Result<Pool> {
        create::on_device(self.device()?, options, Some(seed)).map(Pool::new)
    }

    /// As [`Pool::open`].
    pub fn open(&self) -> Result<Pool> {
        Pool::on(self.device()?)
    }

    /// As [`Pool::open_or_create`].
    pub fn open_or_create(&self, options: &PoolOptions) -> Result<Pool> {
        create::unless_open(|| self.open(), || self.create(options), true)
    }

    /// Cuts the power, which is also how a test fences a host. Nothing that its nodes have left
    /// dirty or do from now on reaches the device, and they get [`Error::Evicted`]. Other hosts are
    /// not told.
    ///
    /// It waits for a flush that is under way, even in a process that is stopped.
    pub fn fail(&self) -> Result<()> {
        self.0.cache.fail();
        self.kill_where(|_| true)?;
        let link = self.0.rack.link_to(self.name());
        if fs::read_link(&link).is_ok_and(|running| self.0.folder.ends_with(running)) {
            let _ = fs::remove_file(link);
        }
        let _ = fs::remove_dir_all(&self.0.folder);
        Ok(())
    }

    /// Writes back every line that departed and dead nodes left dirty here. Returns how many.
    pub fn land_dirty_lines(&self) -> Result<usize> {
        self.bury_the_dead()?;
        Ok(self.0.cache.land_all())
    }

    /// Starts another host from a snapshot of this one, without its processes. The clone has the
    /// same boot id and a copy of the local storage. Only the result leads to it.
    pub fn clone_vm(&self, name: &str) -> Result<Host> {
        check_host_name(name)?;
        let boot_id = fs::read(self.kernel()).map_err(Error::io("read", &self.kernel()))?;
        let clone = self.0.rack.attach(name, self.0.rack.boot(&boot_id)?)?;
        let files = fs::read_dir(self.storage()).map_err(Error::io("read", self.storage()))?;
        for file in files.flatten() {
            // One that is gone by now is not in the snapshot.
            let _ = fs::copy(file.path(), clone.storage().join(file.file_name()));
        }
        Ok(clone)
    }

    pub(super) fn device(&self) -> Result<Backing> {
        if self.0.cache.has_failed() {
            let reason = format!("the emulated host {:?} has failed", self.name());
            return Err(Error::invalid(reason));
        }
        let mut backing = Backing::open(&self.0.rack.device())?;
        let bytes = backing.len()?;
        (backing.kind, backing.may_span_hosts) = (Kind::Device { bytes }, true);
        backing.host = Some(self.clone());
        Ok(backing)
    }

    /// A file that holds its boot id, and on which its file locks are taken.
    pub(super) fn kernel(&self) -> PathBuf {
        self.0.folder.join("kernel")
    }

    pub(super) fn storage(&self) -> &Path {
        &self.0.storage
    }

    pub(super) fn cache(&self) -> Arc<HostCache> {
        self.0.cache.clone()
    }

    /// False once the holder of `token` has been killed, though its code may still run.
    pub(super) fn is_running(&self, token: u64) -> bool {
        self.0.cache.has_tenant(token)
    }

    /// Makes the dirty lines of killed processes linger.
    pub(super) fn bury_the_dead(&self) -> Result<()> {
        self.kill_where(|token| !self.is_locked(token))
    }

    /// Cuts the chosen tokens' caches off. Their dirty lines linger, and their evidence stays.
    pub(crate) fn kill_where(&self, is_chosen: impl Fn(u64) -> bool) -> Result<()> {
        let tokens = self.0.cache.tenants().into_iter();
        tokens
            .filter(|token| is_chosen(*token))
            .try_for_each(|token| self.0.cache.kill(token, || self.is_locked(token)))
            .map_err(Error::io("bury a cache in", &self.0.folder))
    }

    fn is_locked(&self, token: u64) -> bool {
        (self.0.locks.held_by_another(FileLock::Alive(token))).unwrap_or(true)
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host")
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}
