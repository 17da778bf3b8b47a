//! Pools: the shared memory, its format and the files under it.

mod backing;
#[cfg(test)]
mod backing_tests;
mod card;
#[cfg(test)]
mod claim_tests;
mod create;
mod door;
#[cfg(test)]
mod door_tests;
mod entry;
mod file_locks;
mod header;
mod layout;
#[cfg(feature = "cli")]
pub(crate) mod loan;
#[cfg(feature = "rmc")]
pub mod numa;
mod options;
mod rack;
pub(crate) mod space;
#[cfg(test)]
mod space_tests;
mod uninherited;
mod witness;

use std::fmt;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use memmap2::MmapRaw;

use crate::cache::Cache;
use crate::{Error, Result};
pub(crate) use backing::Backing;
use backing::Kind;
pub(crate) use card::Card;
pub(crate) use create::Seed;
pub(crate) use door::Door;
pub(crate) use entry::{CutOff, Inside};
pub(crate) use file_locks::{FileLock, FileLocks};
use header::Contents;
#[cfg(feature = "cli")]
pub(crate) use header::FORMAT_VERSION;
pub(crate) use header::{Header, checksum};
pub(crate) use layout::{
    Geometry, LINK_REACH, Layout, MAX_NODES, NAME_GROUP, PAGE, ROOT_ENTRY_BYTES, View,
};
pub use options::PoolOptions;
pub use rack::{Host, Rack};
pub(crate) use witness::{Verdict, Witness, random};

/// The marks of the door, and so the most hosts that may contend for it at one moment.
const MARKS: usize = 29;
const _: () = assert!(door::LINES.end <= PAGE / 2, "`bi probe` has the rest");

/// Memory that nodes share: a file on tmpfs, hugetlbfs or a DAX file system, or a DAX device.
///
/// A pool does nothing by itself. [Join](Pool::join) it to read and write. Whoever can write to
/// the file is trusted, so it is created with mode 0600.
///
/// ```
/// use bounded_incoherence::{Cell, NodeOptions, Pool, PoolOptions};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("pool");
/// let pool = Pool::create(&path, &PoolOptions::new(16 << 20))?;
/// Cell::create(&pool.join(0, &NodeOptions::new())?, "answer", 42_u64)?;
///
/// // In any process, now or later:
/// let node = Pool::open(&path)?.join(1, &NodeOptions::new())?;
/// assert_eq!(Cell::<u64>::open(&node, "answer")?.get()?, 42);
/// # Ok::<(), bounded_incoherence::Error>(())
/// ```
#[derive(Clone)]
pub struct Pool {
    pub(crate) backing: Arc<Backing>,
    pub(crate) header: Header,
}

impl Pool {
    /// Creates a pool at `path`, and reserves all of its space.
    ///
    /// It never overwrites a pool, nor a file with other contents. It does replace an empty file,
    /// a pool whose creator died, and whatever else a DAX device holds. Of creators that race, on
    /// any hosts, one succeeds and the others get [`Error::AlreadyExists`].
    pub fn create(path: impl AsRef<Path>, options: &PoolOptions) -> Result<Pool> {
        create::at(path.as_ref(), options, None).map(Pool::new)
    }

    /// Creates a pool that nobody can open before `seed` has filled it.
    pub(crate) fn create_with(path: &Path, options: &PoolOptions, seed: Seed<'_>) -> Result<Pool> {
        create::at(path, options, Some(seed)).map(Pool::new)
    }

    /// Opens the pool at `path`, or creates it if there is none. All who race to do so, on any
    /// hosts, get the same pool. One that exists keeps its own size and options.
    pub fn open_or_create(path: impl AsRef<Path>, options: &PoolOptions) -> Result<Pool> {
        let path = path.as_ref();
        let is_device = std::fs::metadata(path).is_ok_and(|file| file.file_type().is_char_device())
            && Backing::open(path).is_ok();
        create::unless_open(
            || Pool::open(path),
            || Pool::create(path, options),
            is_device,
        )
    }

    /// Creates a pool in ordinary memory, which goes away with its last user. Its pages are taken
    /// as they are touched.
    pub fn anonymous(options: &PoolOptions) -> Result<Pool> {
        create::anonymous(options).map(Pool::new)
    }

    /// Opens the pool at `path`. This writes nothing, and needs only read permission. Without write
    /// permission the pool can be examined, but joining, evicting and removing fail.
    pub fn open(path: impl AsRef<Path>) -> Result<Pool> {
        Pool::on(Backing::open_as_permitted(path.as_ref())?)
    }

    fn on(backing: Backing) -> Result<Pool> {
        let header = read_header(&backing)?;
        Ok(Pool::new((backing, header)))
    }

    fn new((backing, header): (Backing, Header)) -> Pool {
        Pool {
            backing: Arc::new(backing),
            header,
        }
    }

    /// A path that [`Pool::open`] accepts. That of an anonymous pool works for the processes of
    /// the same user on this host, while this process has the pool open.
    pub fn path(&self) -> &Path {
        &self.backing.path
    }

    /// The size in bytes.
    pub fn size(&self) -> usize {
        self.header.layout.bytes
    }

    /// The number of node ids.
    pub fn nodes(&self) -> usize {
        self.header.layout.nodes
    }

    /// The emulated host through which it was opened.
    pub fn host(&self) -> Option<&Host> {
        self.backing.host.as_ref()
    }

    /// Maps the whole pool at an address of its own.
    pub(crate) fn map(&self) -> Result<MmapRaw> {
        self.backing.map(self.size())
    }

    /// Comes before any store to a mapping, which is read-only if the pool is.
    pub(crate) fn check_writable(&self, action: &'static str) -> Result<()> {
        self.backing.check_writable(action)
    }

    /// Checks that whoever opens the path now gets this pool.
    pub(crate) fn check_reachable(&self) -> Result<()> {
        self.backing.check_named()?;
        self.check_present()
    }

    pub(crate) fn may_span_hosts(&self) -> bool {
        self.backing.may_span_hosts
    }

    #[cfg(feature = "cli")]
    pub(crate) fn file_locks(&self) -> Result<file_locks::FileLocks> {
        file_locks::FileLocks::new(&self.backing)
    }

    pub(crate) fn onlooker(&self) -> Result<Witness> {
        Witness::onlooker(&self.backing)
    }

    pub(crate) fn announce(&self, name: Option<&str>, pulse: Option<Duration>) -> Result<Witness> {
        Witness::announce(&self.backing, name, pulse)
    }

    pub(crate) fn host_name(&self, chosen: Option<&str>) -> Result<String> {
        witness::host_name(&self.backing, chosen)
    }

    /// The whole pool through this host's cache, to read.
    pub(crate) fn onlookers_cache(&self) -> Result<Cache> {
        self.backing.cache(self.size(), None, None)
    }

    /// The same, to write. Chaos applies on an emulated host.
    pub(crate) fn actors_cache(&self, actor: &Witness, chaos_seed: Option<u64>) -> Result<Cache> {
        self.backing.cache(self.size(), Some(actor), chaos_seed)
    }

    /// Checks that the file still holds the pool that was opened.
    pub(crate) fn check_present(&self) -> Result<()> {
        match read_header(&self.backing) {
            // Each migration of one old pool has that pool's id.
            Ok(header) if (header.id, header.layout.bytes) == (self.header.id, self.size()) => {
                Ok(())
            }
            Ok(_) | Err(Error::NotAPool { .. } | Error::Incomplete { .. }) => Err(Error::Removed),
            Err(error) => Err(error),
        }
    }

    /// Unlinks the file, and makes sure that nobody who has it open can join. The caller is
    /// inside the door.
    pub(crate) fn destroy(&self, cache: &Cache) -> Result<()> {
        if !self.backing.is_device() {
            self.backing.unlink()?;
        }
        Header::erase(cache);
        Ok(())
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("path", &self.path())
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}

fn contents(backing: &Backing) -> Result<Contents> {
    let len = backing.len()?;
    if len == 0 {
        return Ok(Contents::IncompletePool);
    }
    let cache = backing.cache(PAGE, None, None)?;
    let is_blank_huge_page = || {
        let is_one_page = backing.kind == Kind::HugePageFile && len == backing.alignment;
        is_one_page && (0..len).step_by(8).all(|offset| cache.load(offset) == 0)
    };
    // A huge page must be allocated before it can be marked.
    let has_only_a_door = || {
        let is_short = !backing.is_device() && len <= backing.door_bytes();
        is_short && (is_blank_huge_page() || Door(&cache).is_prepared())
    };
    let found = Header::contents(&cache);
    cache.check_connected()?;
    Ok(match found {
        Contents::Other if cache.load(0) == 0 && has_only_a_door() => Contents::IncompletePool,
        // A creator has marked it since.
        Contents::Other => Header::contents(&cache),
        found => found,
    })
}

fn read_header(backing: &Backing) -> Result<Header> {
    let path = backing.path.clone();
    if contents(backing)? == Contents::IncompletePool {
        return Err(Error::Incomplete { path });
    }
    let header = Header::read(&backing.cache(PAGE, None, None)?, &path);
    let (expected, actual) = (
        header.as_ref().map_or(PAGE, |header| header.layout.bytes),
        backing.len()?,
    );
    if actual < expected && !matches!(header, Err(Error::NotAPool { .. })) {
        return Err(Error::Truncated {
            path,
            expected,
            actual,
        });
    }
    header
}
