//! Creating a pool so that nothing is overwritten, one creator wins, and any may die at any step.

use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use super::backing::{Backing, Kind};
use super::door::{Door, PREPARED, PREPARED_AT};
use super::file_locks::{FileLock, FileLocks};
use super::header::{Contents, Header};
use super::layout::{HEADER_BYTES, Layout, MAX_BYTES, View};
use super::witness::{Verdict, Witness, random};
use super::{Pool, PoolOptions, contents};
use crate::cache::Cache;
use crate::crash;
use crate::{Error, Result};

const BETWEEN_LOOKS: Duration = Duration::from_millis(2);
/// How long an opener waits for a creator on its own host, which may have terabytes to reserve.
const OPENERS_PATIENCE: Duration = Duration::from_secs(600);

fn exists(path: &Path) -> Error {
    let path = path.to_owned();
    Error::AlreadyExists { path }
}

/// What a new pool is to hold from the start, and the id that goes with that.
#[derive(Clone, Copy)]
pub(crate) struct Seed<'a> {
    pub(crate) id: u64,
    pub(crate) fill: &'a dyn Fn(View<'_>) -> Result<()>,
}

pub(super) fn at(
    path: &Path,
    options: &PoolOptions,
    seed: Option<Seed<'_>>,
) -> Result<(Backing, Header)> {
    loop {
        let (backing, is_new) = match Backing::create_new(path)? {
            Some(backing) => (backing, true),
            None => match Backing::open(path) {
                Err(Error::NotAPool { .. }) => return Err(exists(path)),
                backing => (backing?, false),
            },
        };
        if let Some(header) = contend(&backing, options, is_new, seed)? {
            return Ok((backing, header));
        }
    }
}

pub(super) fn on_device(
    backing: Backing,
    options: &PoolOptions,
    seed: Option<Seed<'_>>,
) -> Result<(Backing, Header)> {
    let header = contend(&backing, options, false, seed)?.ok_or(Error::Removed)?;
    Ok((backing, header))
}

/// Opens the pool, or creates it, or waits for whoever is creating it.
pub(super) fn unless_open(
    open: impl Fn() -> Result<Pool>,
    create: impl Fn() -> Result<Pool>,
    is_device: bool,
) -> Result<Pool> {
    let start = Instant::now();
    loop {
        match open() {
            Err(Error::Incomplete { .. }) => {}
            Err(Error::NotAPool { .. }) if is_device => {}
            Err(Error::Io { source, .. }) if source.kind() == ErrorKind::NotFound => {}
            outcome => return outcome,
        }
        match create() {
            Err(Error::AlreadyExists { .. }) if start.elapsed() < OPENERS_PATIENCE => {}
            outcome => return outcome,
        }
        std::thread::sleep(BETWEEN_LOOKS);
    }
}

/// `None` if the path names another file by now.
fn contend(
    backing: &Backing,
    options: &PoolOptions,
    is_new: bool,
    seed: Option<Seed<'_>>,
) -> Result<Option<Header>> {
    let is_vacant = |found| match found {
        Contents::IncompletePool => Ok(()),
        Contents::Other if backing.is_device() => Ok(()),
        _ => Err(exists(&backing.path)),
    };
    is_vacant(contents(backing)?)?;
    let header = plan(backing, options);
    if header.is_err() && !is_new {
        return header.map(Some);
    }
    crash::point("create:empty");
    let give_up = |_: &Error| {
        if is_new && !backing.may_span_hosts {
            let _ = unlink_if_unused(backing);
        }
    };
    let witness = Witness::announce(backing, None, None).inspect_err(give_up)?;
    let door_bytes = make_room_for_the_door(backing, options.bytes).inspect_err(give_up)?;
    let cache = backing.cache(door_bytes, Some(&witness), None)?;
    Door(&cache).prepare();

    let mut condemned = Vec::new();
    for token in Door(&cache).tokens() {
        let is_condemned = options.is_forced && witness.verdict(token)? != Verdict::Alive;
        condemned.extend(is_condemned.then_some(token));
    }
    let start = Instant::now();
    let inside = loop {
        // Those at the door of a complete pool are not creators, and nobody has vouched for them.
        is_vacant(contents(backing)?)?;
        let is_cut_off = |token| condemned.contains(&token);
        if let Some(inside) =
            witness.enter(&cache, &is_cut_off, BETWEEN_LOOKS.min(options.timeout))?
        {
            break inside;
        }
        for token in Door(&cache).tokens() {
            if witness.verdict(token)? == Verdict::Alive {
                return Err(exists(&backing.path));
            }
        }
        if start.elapsed() >= options.timeout {
            let path = backing.path.clone();
            return Err(Error::Incomplete { path });
        }
    };
    if backing.metadata()?.nlink() == 0 && backing.is_replaced()? {
        return Ok(None);
    }
    match Header::contents(&cache) {
        Contents::Pool => return Err(exists(&backing.path)),
        _ => (inside.cleared.iter()).for_each(|token| witness.forget(*token)),
    }
    let header = header.and_then(|header| build(backing, &cache, header, seed));
    if header.is_err() && is_new {
        let _ = backing.unlink();
    }
    let header = header?;
    drop(inside);
    witness.depart();
    cache.check_connected().map(|()| Some(header))
}

/// For a creator that has not reached the door. Another may be inside, and then has this host's lock.
fn unlink_if_unused(backing: &Backing) -> Result<()> {
    let locks = FileLocks::new(backing)?;
    if locks.try_take(FileLock::Door)? && contents(backing)? == Contents::IncompletePool {
        backing.unlink()?;
    }
    Ok(())
}

/// Returns how many bytes to map. Another creator may have finished, so this destroys nothing.
fn make_room_for_the_door(backing: &Backing, asked: usize) -> Result<usize> {
    match backing.kind {
        Kind::Device { bytes } => {
            return Ok(bytes.min(MAX_BYTES) / backing.alignment * backing.alignment);
        }
        // This tells the file from one that holds somebody's zeros.
        Kind::File => (backing.file.write_all_at(&PREPARED, PREPARED_AT as u64))
            .map_err(backing.space_error(asked))?,
        Kind::HugePageFile => {}
    }
    backing.reserve(backing.door_bytes())?;
    Ok(HEADER_BYTES)
}

pub(super) fn anonymous(options: &PoolOptions) -> Result<(Backing, Header)> {
    let backing = Backing::anonymous()?;
    let header = plan(&backing, options)?;
    // It is on no file system that could fill up, so its pages can wait until they are touched.
    backing.set_len(header.layout.bytes)?;
    let cache = backing.cache(HEADER_BYTES, None, None)?;
    Door(&cache).prepare();
    header.install(&cache);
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
    let mut layout = Layout::new(options.geometry(bytes));
    if starts_zeroed {
        layout = layout.or_else(|error| larger_layout(backing, options, bytes).ok_or(error));
    }
    Ok(Header {
        layout: layout?,
        id: random(),
        starts_zeroed,
    })
}

/// The first that fits in up to twice `bytes`. Format 1 had smaller tables, and a size that was enough
/// for it must stay so.
fn larger_layout(backing: &Backing, options: &PoolOptions, bytes: usize) -> Option<Layout> {
    (9..=16)
        .map(|eighths| (bytes / 8).saturating_mul(eighths).min(MAX_BYTES))
        .filter(|larger| *larger > bytes)
        .map(|larger| options.geometry(larger.next_multiple_of(backing.alignment)))
        .find_map(|geometry| Layout::new(geometry).ok())
}

fn build(
    backing: &Backing,
    cache: &Cache,
    mut header: Header,
    seed: Option<Seed<'_>>,
) -> Result<Header> {
    if header.starts_zeroed {
        reserve_file(backing, cache, header.layout.bytes)
            .inspect_err(|_| drop(keep_only_the_door(backing)))?;
    }
    header.id = seed.map_or(header.id, |seed| seed.id);
    header.lay_out(cache);
    if let Some(seed) = seed {
        let layout = &header.layout;
        Header::begin_filling(cache);
        // Of a file, only the door is mapped so far.
        let whole = (cache.len() < layout.bytes).then(|| backing.cache(layout.bytes, None, None));
        let whole = whole.transpose()?;
        let cache = whole.as_ref().unwrap_or(cache);
        (seed.fill)(View { cache, layout })?;
    }
    Header::complete(cache);
    Ok(header)
}

/// Marks the file before the slow part, so that an interrupted creation is recognised.
fn reserve_file(backing: &Backing, cache: &Cache, bytes: usize) -> Result<()> {
    let private = std::fs::Permissions::from_mode(0o600);
    backing
        .file
        .set_permissions(private)
        .map_err(Error::io("set the mode of", &backing.path))?;
    keep_only_the_door(backing)?;
    if Header::is_filling(cache) {
        // A huge page cannot be cut. It is on one host, so this needs no flush.
        let page = backing.cache(backing.door_bytes(), None, None)?;
        ((HEADER_BYTES..backing.door_bytes()).step_by(8)).for_each(|offset| page.store(offset, 0));
    }
    Header::begin(cache);
    crash::point("create:marked");
    backing.reserve(bytes)
}

/// Cutting the file to nothing would give a SIGBUS to an opener that is looking at its header.
fn keep_only_the_door(backing: &Backing) -> Result<()> {
    backing.set_len(backing.door_bytes())
}
