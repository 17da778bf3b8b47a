//! A *stock* is memory that every host can map: a range of the pool, or a file or device. Its books
//! are in the pool, so they outlive the donor that keeps them.
//!
//! Evictors read these too, so this file is built without the feature `rmc` as well.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::words::{read, write};
use crate::cache::{Cache, LINE, mix};
use crate::names::RootEntry;
use crate::pool::{Backing, PAGE};
use crate::{Error, Result};

pub(super) const BOOKS_TYPE: &str = "RmcBooks";
/// Sessions have this many bits, so that one fits in a word with a node's id.
pub(super) const SESSION_BITS: u32 = 48;
const USER_BYTES: usize = 4 * LINE;
pub(super) const MAX_PATH: usize = USER_BYTES - 16;
/// Starts a file or device that is a stock. The stock's label follows.
const MAGIC: u64 = u64::from_le_bytes(*b"BI-STOCK");

/// One run of a controller: a node that starts again is another party.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Party {
    pub(super) node: usize,
    pub(super) session: u64,
}

/// The byte of a donor's file on which the programs under a controller hold a read lock.
pub(super) fn guest_byte(session: u64) -> usize {
    1 << 62 | session as usize
}

/// What never changes, and so is spelled in the type of the stock's root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stock {
    pub(super) number: usize,
    pub(super) len: usize,
    pub(super) grain: usize,
    /// The random word by which its file is known under any path. 0 for a range of the pool.
    pub(super) label: u64,
}

impl Stock {
    pub(super) fn root_name(number: usize) -> String {
        format!("rmc/stock/{number}")
    }

    pub(super) fn books_name(&self) -> String {
        format!("rmc/books/{}", self.number)
    }

    pub(super) fn type_text(&self) -> String {
        format!("RmcStock({},{},{})", self.len, self.grain, self.label)
    }

    pub(super) fn root_bytes(&self) -> usize {
        match self.label {
            0 => self.len + self.grain,
            _ => LINE,
        }
    }

    /// The stock that `root` is, and where its memory starts in its file.
    pub(super) fn of(root: &RootEntry) -> Option<(Stock, usize)> {
        let number = root.name.strip_prefix("rmc/stock/")?.parse().ok()?;
        let terms = root
            .type_text
            .strip_prefix("RmcStock(")?
            .strip_suffix(')')?;
        let mut terms = terms.split(',').map(|term| term.parse::<usize>().ok());
        let stock = Stock {
            number,
            len: terms.next()?.filter(|len| *len < 1 << 52)?,
            grain: terms.next()?.filter(|grain| grain.is_power_of_two())?,
            label: terms.next()?? as u64,
        };
        let start = match stock.label {
            0 => root.area.start.checked_next_multiple_of(stock.grain)?,
            _ => stock.grain,
        };
        (stock.len.is_multiple_of(stock.grain) && root.area.len() == stock.root_bytes())
            .then_some((stock, start))
    }

    /// Opens `path`, which must be this stock's file. `cache_of` is how this node sees memory.
    pub(super) fn open_file(
        &self,
        path: &Path,
        cache_of: impl FnOnce(memmap2::MmapRaw) -> Result<Cache>,
    ) -> Result<Backing> {
        let backing = Backing::open(path)?;
        let is_whole = backing.len()? >= self.grain + self.len;
        if is_whole && label_in(&cache_of(backing.map(PAGE)?)?) == Some(self.label) {
            Ok(backing)
        } else {
            Err(Error::invalid(format!("{path:?} is other memory")))
        }
    }
}

/// A file lock is on one inode, and two containers may each have their own for one device.
pub(super) fn inode_of(backing: &Backing) -> Result<u64> {
    let file = backing.metadata()?;
    Ok(mix(file.dev()) ^ file.ino())
}

pub(super) fn label_in(file: &Cache) -> Option<u64> {
    let words = read(file, 0..16);
    (words[0] == MAGIC).then_some(words[1])
}

pub(super) fn write_label(file: &Cache, label: u64) {
    write(file, 0, [MAGIC, label]);
}

/// Where the parts of a stock's books are.
///
/// | part | writer | words |
/// |---|---|---|
/// | users, 4 lines for each node | that node | its session, its file's inode, then its path to that |
/// | work, one line | the keeper | its id, then the start and end of what it is clearing |
/// | loans | the keeper | for each grain, the borrower's session above its id, or 0 |
#[derive(Clone, Copy)]
pub(super) struct Books {
    pub(super) stock: Stock,
    pub(super) start: usize,
    pub(super) nodes: usize,
}

impl Books {
    fn work(&self) -> usize {
        self.start + self.nodes * USER_BYTES
    }

    fn loan(&self, offset: usize) -> usize {
        self.work() + LINE + offset / self.stock.grain * 8
    }

    pub(super) fn len(&self) -> usize {
        self.loan(self.stock.len).next_multiple_of(LINE) - self.start
    }

    /// Comes before `user` keeps the stock or borrows from it.
    pub(super) fn sign(&self, cache: &Cache, user: Party, inode: u64, path: &Path) {
        let mut bytes = [0; MAX_PATH];
        bytes[..path.as_os_str().len()].copy_from_slice(path.as_os_str().as_bytes());
        let path = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let at = self.start + user.node * USER_BYTES;
        write(cache, at, [user.session, inode].into_iter().chain(path));
    }

    /// The session with which `node` last signed, its inode and its path.
    pub(super) fn user(&self, cache: &Cache, node: usize) -> Option<(u64, u64, PathBuf)> {
        let at = self.start + node * USER_BYTES;
        let words = read(cache, at..at + USER_BYTES);
        let bytes = words[2..].iter().flat_map(|word| word.to_le_bytes());
        let path: Vec<u8> = bytes.take_while(|byte| *byte != 0).collect();
        (words[0] != 0).then(|| (words[0], words[1], OsStr::from_bytes(&path).into()))
    }

    /// Comes before the keeper writes to `range`, and again with none once that is flushed.
    pub(super) fn set_work(&self, cache: &Cache, keeper: usize, range: &Range<usize>) {
        let words = [keeper, range.start, range.end];
        write(cache, self.work(), words.map(|word| word as u64));
    }

    pub(super) fn work_in_hand(&self, cache: &Cache) -> (usize, Range<usize>) {
        let words = read(cache, self.work()..self.work() + 24);
        let offset = |word: u64| self.stock.len.min(word as usize);
        (words[0] as usize, offset(words[1])..offset(words[2]))
    }

    /// The keeper has read the loans, so the rest of each line is as in memory.
    pub(super) fn record(&self, cache: &Cache, range: &Range<usize>, borrower: Option<Party>) {
        let word = borrower.map_or(0, |party| party.session << 16 | party.node as u64);
        let count = range.len() / self.stock.grain;
        write(
            cache,
            self.loan(range.start),
            std::iter::repeat_n(word, count),
        );
    }

    /// Each run that is lent, in order.
    pub(super) fn loans(&self, cache: &Cache) -> Vec<(Range<usize>, Party)> {
        let words = read(cache, self.loan(0)..self.loan(self.stock.len));
        let mut end = 0;
        let runs = words.chunk_by(|one, next| one == next).filter_map(|run| {
            let start = end;
            end += run.len() * self.stock.grain;
            let (node, session) = (run[0] as usize & 0xffff, run[0] >> 16);
            (run[0] != 0).then_some((start..end, Party { node, session }))
        });
        runs.collect()
    }
}
