//! Creating a pool so that nothing is overwritten, and a creator may die at any step.

use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

use super::backing::{Backing, Kind};
use super::file_locks::{FileLock, FileLocks};
use super::header::{CREATING, Contents, Header, MAGIC};
use super::layout::{Layout, MAX_BYTES, PAGE};
use super::{PoolOptions, contents};
use crate::cache::Cache;
use crate::crash;
use crate::{Error, Result};

pub(super) fn at(path: &Path, options: &PoolOptions) -> Result<(Backing, Header)> {
    let exists = || Error::AlreadyExists {
        path: path.to_owned(),
    };
    loop {
        let (backing, is_new) = match Backing::create_new(path)? {
            Some(backing) => (backing, true),
            None => (
                Backing::open(path).map_err(|error| match error {
                    Error::NotAPool { .. } => exists(),
                    other => other,
                })?,
                false,
            ),
        };
        let locks = FileLocks::new(&backing)?;
        let _creating = locks.try_hold(FileLock::Existence)?.ok_or_else(exists)?;
        if backing.metadata()?.nlink() == 0 && is_replaced(&backing)? {
            continue;
        }
        let is_device = matches!(backing.kind, Kind::Device { .. });
        crash::point("create:empty");
        match contents(&backing)? {
            Contents::IncompletePool => {}
            Contents::Other if is_device => {}
            _ => return Err(exists()),
        }
        let header = plan(&backing, options).and_then(|header| build(&backing, header));
        if header.is_err() && is_new {
            let _ = std::fs::remove_file(path);
        }
        return Ok((backing, header?));
    }
}

/// Whether the file was unlinked or renamed after it was opened here.
pub(super) fn is_replaced(backing: &Backing) -> Result<bool> {
    let identity = |file: std::fs::Metadata| (file.dev(), file.ino());
    let opened = identity(backing.metadata()?);
    Ok(!std::fs::metadata(&backing.path).is_ok_and(|now| identity(now) == opened))
}

pub(super) fn anonymous(options: &PoolOptions) -> Result<(Backing, Header)> {
    let backing = Backing::anonymous()?;
    let header = plan(&backing, options)?;
    // It is on no file system that could fill up, so its pages can wait until they are touched.
    backing.set_len(header.layout.bytes)?;
    let cache = Cache::hardware(backing.map(PAGE)?);
    Header::begin(&cache);
    header.complete(&cache);
    Ok((backing, header))
}

fn plan(backing: &Backing, options: &PoolOptions) -> Result<Header> {
    let asked = options.bytes;
    let rounded = if asked > MAX_BYTES {
        asked
    } else {
        asked.next_multiple_of(backing.alignment)
    };
    let (bytes, starts_zeroed) = match backing.kind {
        Kind::Device { bytes } if asked == 0 => (
            bytes.min(MAX_BYTES) / backing.alignment * backing.alignment,
            false,
        ),
        Kind::Device { bytes } if rounded > bytes => {
            return Err(Error::invalid(format!(
                "{:?} has {bytes} bytes, fewer than {rounded}",
                backing.path
            )));
        }
        Kind::Device { .. } => (rounded, false),
        _ => (rounded, true),
    };
    let layout = Layout::new(options.geometry(bytes))?;
    Ok(Header {
        layout,
        id: RandomState::new().hash_one(0),
        starts_zeroed,
    })
}

fn build(backing: &Backing, header: Header) -> Result<Header> {
    if header.starts_zeroed {
        reserve_file(backing, header.layout.bytes)
            .inspect_err(|_| drop(keep_first_page(backing)))?;
    }
    let cache = Cache::hardware(backing.map(header.layout.bytes)?);
    Header::begin(&cache);
    let tables = header.layout.tables();
    tables
        .clone()
        .step_by(8)
        .for_each(|offset| cache.store(offset, 0));
    cache.write_back(tables);
    crash::point("create:tables-written");
    header.complete(&cache);
    Ok(header)
}

/// Marks the file before the slow part, so that an interrupted creation is recognised.
fn reserve_file(backing: &Backing, bytes: usize) -> Result<()> {
    let private = std::fs::Permissions::from_mode(0o600);
    backing
        .file
        .set_permissions(private)
        .map_err(Error::io("set the mode of", &backing.path))?;
    keep_first_page(backing)?;
    if backing.kind == Kind::HugePageFile {
        backing.reserve(backing.alignment)?;
        Header::begin(&Cache::hardware(backing.map(PAGE)?));
    } else {
        let mut page = [0; PAGE];
        page[..16].copy_from_slice([MAGIC, CREATING].as_flattened());
        backing
            .file
            .write_all_at(&page, 0)
            .map_err(backing.space_error(bytes))?;
    }
    crash::point("create:marked");
    backing.reserve(bytes)
}

/// Cutting the file to nothing would give a SIGBUS to an opener that is looking at its header.
fn keep_first_page(backing: &Backing) -> Result<()> {
    backing.set_len(backing.len()?.min(backing.alignment))
}
