//! Opening a stock: to keep it, as its one donor, or to borrow from it.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::memory::{Place, cache_like};
use super::stock::{self, BOOKS_TYPE, Books, MAX_PATH, Party, Stock};
use super::{ControllerOptions, Error, GRAIN, HUGE_PAGE, Result, Source, random};
use crate::cache::Cache;
use crate::names::RootKind;
use crate::pool::{Backing, PAGE};
use crate::{Lock, Node, Pool};

/// A larger stock is lent in huge pages, which keeps its books small.
const MOST_IN_FINE_GRAINS: usize = 4 << 30;

/// Held while a donor chooses a stock and says so on the board.
pub(super) fn turnstile(node: &Node) -> Result<Lock> {
    Ok(Lock::open_or_create(node, "rmc/keepers", ())?)
}

fn find(node: &Node, number: usize) -> Result<Option<(Stock, usize)>> {
    let root = node.names().find_root(&Stock::root_name(number))?;
    root.map(|root| Stock::of(&root).ok_or(Error::damaged("remote memory stock")))
        .transpose()
}

fn books_of(node: &Node, stock: Stock) -> Result<Books> {
    let nodes = node.pool().nodes();
    let books = Books {
        stock,
        start: 0,
        nodes,
    };
    let root = node.attach_root(
        &stock.books_name(),
        BOOKS_TYPE,
        books.len(),
        RootKind::Reserved,
    )?;
    Ok(Books {
        start: root.area.start,
        ..books
    })
}

fn file_cache(node: &Node, page: memmap2::MmapRaw) -> crate::Result<Cache> {
    cache_like(node, page, 0).map_err(crate::Error::io(
        "map a private image of",
        "a label".as_ref(),
    ))
}

/// Opens stock `number` for `user`, through one of `paths` or else the path of the node `hint`.
pub(super) fn open(
    node: &Node,
    user: Party,
    number: usize,
    paths: &[PathBuf],
    hint: usize,
) -> Result<(Books, Place)> {
    let (stock, start) = find(node, number)?.ok_or(Error::damaged("remote memory stock"))?;
    let (books, cache) = (books_of(node, stock)?, &node.core.cache);
    let place = |backing: &Backing, path: &Path| {
        let place = Place {
            file: backing.reopen()?,
            span: start..start + stock.len,
            grain: stock.grain,
            stock: Some(number),
            is_in_pool: stock.label == 0,
            may_span_hosts: backing.may_span_hosts,
        };
        if backing.alignment > stock.grain {
            let reason = format!(
                "it is lent in grains of {} bytes, and here {}",
                stock.grain,
                too_coarse(backing, stock.grain)
            );
            return Err(Error::Unreachable { node: hint, reason });
        }
        books.sign(cache, user, stock::inode_of(backing)?, path);
        Ok((books, place))
    };
    if stock.label == 0 {
        return place(&node.pool().backing, "".as_ref());
    }
    let theirs = books.user(cache, hint).map(|(.., path)| path);
    let mut failures = Vec::new();
    for path in paths.iter().chain(&theirs) {
        match stock.open_file(path, |page| file_cache(node, page)) {
            Ok(backing) => return place(&backing, &lasting(path)?),
            Err(crate::Error::NotAPool { .. }) => {
                failures.push(format!("{path:?} is no file or DAX device"))
            }
            Err(error) => failures.push(error.to_string()),
        }
    }
    Err(Error::Unreachable {
        node: hint,
        reason: format!(
            "it is in a file that has another path here, which `--map PATH` or \
             `ControllerOptions::map` must give ({})",
            failures.join("; ")
        ),
    })
}

/// The path as an evictor on this host can use it.
fn lasting(path: &Path) -> Result<PathBuf> {
    let path = fs::canonicalize(path).map_err(crate::Error::io("resolve", path))?;
    match path.as_os_str().len() {
        ..=MAX_PATH => Ok(path),
        _ => Err(Error::invalid(format!(
            "{path:?} is longer than {MAX_PATH} bytes"
        ))),
    }
}

/// Chooses the stock that `options` ask for, or makes it. The caller holds the [`turnstile`], and
/// `keeper_of` tells which running node keeps a stock.
pub(super) fn choose(
    node: &Node,
    options: &ControllerOptions,
    keeper_of: impl Fn(usize) -> Option<usize>,
) -> Result<usize> {
    let mut stocks = Vec::new();
    while let Some((stock, _)) = find(node, stocks.len())? {
        stocks.push(stock);
    }
    let add = |len: usize, grain: usize, label: u64| {
        let stock = Stock {
            number: stocks.len(),
            len,
            grain,
            label,
        };
        let name = Stock::root_name(stock.number);
        // Its evictor finds in the books which part a node may have left dirty.
        node.attach_root_to_read(
            &name,
            &stock.type_text(),
            stock.root_bytes(),
            RootKind::Reserved,
            0,
        )
        .map(|_| stock.number)
    };
    let bytes = options.donated;
    let Source::File(path) = &options.source else {
        let grain = grain_for(&node.pool().backing, bytes)?;
        let idle = stocks
            .iter()
            .filter(|stock| stock.label == 0 && keeper_of(stock.number).is_none());
        if let Some(stock) = idle
            .filter(|stock| stock.len >= bytes)
            .min_by_key(|stock| stock.len)
        {
            return Ok(stock.number);
        }
        let size = node.pool().size();
        let no_room = || {
            Error::invalid(format!(
                "the pool of {size} bytes has no room to lend {bytes}"
            ))
        };
        return match (bytes < size).then(|| add(bytes.next_multiple_of(grain), grain, 0)) {
            None | Some(Err(crate::Error::HeapFull { .. })) => Err(no_room()),
            Some(added) => Ok(added?),
        };
    };
    let too_small = |len| {
        Error::invalid(format!(
            "{path:?} has room to lend {len} bytes, not {bytes}"
        ))
    };
    let backing = open_or_create(path)?;
    lasting(path)?;
    let len = backing.len()?;
    let label = match len {
        ..PAGE => None,
        _ => stock::label_in(&file_cache(node, backing.map(PAGE)?)?),
    };
    let stock = stocks
        .iter()
        .find(|stock| stock.label != 0 && Some(stock.label) == label);
    if let Some(stock) = stock {
        return match keeper_of(stock.number) {
            Some(keeper) => Err(Error::invalid(format!(
                "node {keeper} lends {path:?} already"
            ))),
            None if stock.len < bytes => Err(too_small(stock.len)),
            None => reserve(&backing, stock.grain + bytes).map(|()| stock.number),
        };
    }
    let (file, grain) = (backing.reopen()?, grain_for(&backing, len.max(bytes))?);
    let is_device = backing.is_device();
    if len > 0 && !matches!(Pool::open(path), Err(crate::Error::NotAPool { .. })) {
        return Err(Error::invalid(format!(
            "{path:?} holds a pool, which lending it would destroy"
        )));
    }
    if !options.overwrites {
        check_unused(path, &file, is_device, label.is_some())?;
    }
    // The label takes a grain, by which a file may grow.
    let needed = grain + bytes.next_multiple_of(grain);
    match is_device {
        true if len < needed => return Err(too_small(len.saturating_sub(grain))),
        false if (1..bytes).contains(&len) => return Err(too_small(len)),
        _ => reserve(&backing, needed)?,
    }
    let label = random().max(1);
    let number = add(backing.len()? / grain * grain - grain, grain, label)?;
    stock::write_label(&file_cache(node, backing.map(PAGE)?)?, label);
    Ok(number)
}

fn grain_for(backing: &Backing, len: usize) -> Result<usize> {
    let coarsest = if backing.is_device() { HUGE_PAGE } else { PAGE };
    if backing.alignment > coarsest {
        return Err(Error::invalid(format!(
            "cannot lend in grains of at most 2 MiB: {}",
            too_coarse(backing, HUGE_PAGE)
        )));
    }
    Ok(if len > MOST_IN_FINE_GRAINS {
        HUGE_PAGE
    } else {
        GRAIN.max(backing.alignment)
    })
}

/// Why `backing` cannot be mapped by the `grain`, and what to do about it.
fn too_coarse(backing: &Backing, grain: usize) -> String {
    let path = &backing.path;
    if !backing.is_device() {
        return format!("{path:?} is on hugetlbfs; use a file on tmpfs, or a DAX device");
    }
    // SAFETY: sysconf takes no pointers.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    format!(
        "{path:?} is aligned to {} bytes; disable it and run `daxctl reconfigure-device --align {}K` \
         on it, which may destroy what it holds",
        backing.alignment,
        best_alignment(page, grain) >> 10
    )
}

/// A device can be aligned to the kernel's `page` or to its huge pages, which are of 2 MiB only
/// where pages are of 4 KiB.
fn best_alignment(page: usize, grain: usize) -> usize {
    if page == 4 << 10 && grain >= HUGE_PAGE {
        HUGE_PAGE
    } else {
        page
    }
}

fn open_or_create(path: &Path) -> Result<Backing> {
    match File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
    {
        Err(error) if !path.exists() => {
            return Err(crate::Error::io("create", path)(error).into());
        }
        _ => {}
    }
    Backing::open(path).map_err(|error| match error {
        crate::Error::NotAPool { .. } => {
            Error::invalid(format!("{path:?} is no file or DAX device"))
        }
        error => error.into(),
    })
}

/// Takes a file's blocks now, so that a full file system is an error here and never a SIGBUS.
fn reserve(backing: &Backing, bytes: usize) -> Result<()> {
    if backing.is_device() {
        Ok(())
    } else {
        Ok(backing.reserve(bytes)?)
    }
}

/// A new device may hold anything, but a file holds only what somebody put there.
fn check_unused(path: &Path, mut file: &File, is_device: bool, is_labelled: bool) -> Result<()> {
    let advice = "`--overwrite` or `ControllerOptions::overwrite` lends it all the same";
    if is_labelled {
        return Err(Error::invalid(format!(
            "{path:?} has been lent through another pool; if nobody uses it any more, {advice}"
        )));
    }
    if is_device {
        return Ok(());
    }
    let (mut offset, mut buffer) = (0, vec![0; 1 << 20]);
    loop {
        // SAFETY: lseek takes no pointers.
        match u64::try_from(unsafe { libc::lseek(file.as_raw_fd(), offset as _, libc::SEEK_DATA) })
        {
            Ok(data) => offset = data,
            Err(_) if io::Error::last_os_error().raw_os_error() == Some(libc::ENXIO) => break,
            Err(_) => {}
        }
        let read = file
            .seek(SeekFrom::Start(offset))
            .and_then(|_| file.read(&mut buffer));
        match read.map_err(crate::Error::io("read", path))? {
            0 => break,
            len if buffer[..len].iter().all(|byte| *byte == 0) => offset += len as u64,
            _ => {
                return Err(Error::invalid(format!(
                    "{path:?} holds data; if that is not needed, {advice}"
                )));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advised_alignment_suits_the_kernel_and_the_grain() {
        let advised = |grain| [4, 16, 64].map(|kib| best_alignment(kib << 10, grain) >> 10);
        assert_eq!(advised(HUGE_PAGE), [2048, 16, 64]);
        assert_eq!(advised(GRAIN), [4, 16, 64]);
    }

    #[test]
    fn a_file_of_huge_pages_is_refused_with_a_remedy() {
        let mut file = Backing::anonymous().unwrap();
        assert_eq!(grain_for(&file, GRAIN).unwrap(), GRAIN);
        file.alignment = HUGE_PAGE;
        let refusal = grain_for(&file, GRAIN).unwrap_err().to_string();
        assert!(refusal.contains("hugetlbfs; use a file"), "{refusal}");
    }
}
