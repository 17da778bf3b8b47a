//! What the emulated caches of one emulated host have in common, across processes too.
//!
//! A process that may write keeps its image in a file, named by its token, so that the image
//! outlives it. When it is *buried*, its dirty lines move to the host's table. They linger there
//! until a cache of this host flushes the same line, or the host fails.
//!
//! A process may be killed at any step here. That may lose a line, but never lands one twice.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::{Arc, Mutex, PoisonError};

use memmap2::{MmapOptions, MmapRaw};

use super::LINE;
use super::emulated::{LOCKS, WORDS};
use crate::words::Words;

/// What the control words take at the start of an image's file. The image must start on a page, as
/// regions map parts of it again, and Arm's pages are as large as this.
const CONTROL_BYTES: usize = 64 << 10;
const IMAGE_PREFIX: &str = "image-";

/// The first words of the host's table. A state for each line follows, and then their contents.
const HAS_FAILED: usize = 0;
const LINGERING_COUNT: usize = 1;
const STATES: usize = 8;

const ABSENT: u64 = 0;
const LINGERING: u64 = 1;
const LANDING: u64 = 2;

/// The first words of an image's file. One for each of the emulator's locks follows: the line that
/// is moving under it, plus one.
const IS_KILLED: usize = 0;
const MOVING: usize = 1;

pub(crate) struct HostCache {
    folder: PathBuf,
    memory: Words,
    table: Words,
    /// Locked while the table changes.
    table_file: Mutex<File>,
}

/// One emulated cache's place on its host.
pub(super) struct Tenancy {
    pub(super) host: Arc<HostCache>,
    token: Option<u64>,
    control: Words,
}

/// An image, its twin and its marks.
type Parts = [MmapRaw; 3];

impl HostCache {
    /// `memory` is the whole device.
    pub(crate) fn open(folder: &Path, memory: MmapRaw) -> io::Result<HostCache> {
        let table_file = read_write().create(true).open(folder.join("lingering"))?;
        table_file.set_len((STATES * 8 + memory.len() / LINE * (8 + LINE)) as u64)?;
        Ok(HostCache {
            folder: folder.to_owned(),
            memory: Words::of(memory),
            table: Words::of(MmapRaw::map_raw(&table_file)?),
            table_file: Mutex::new(table_file),
        })
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.table[HAS_FAILED].load(SeqCst) != 0
    }

    /// From now on no line starts to move. [`HostCache::kill`] waits for those that have.
    pub(crate) fn fail(&self) {
        self.locked(|| self.table[HAS_FAILED].store(1, SeqCst));
    }

    /// The tokens whose images have not been buried.
    pub(crate) fn tenants(&self) -> Vec<u64> {
        let token = |file: fs::DirEntry| {
            let name = file.file_name();
            u64::from_str_radix(name.to_str()?.strip_prefix(IMAGE_PREFIX)?, 16).ok()
        };
        // A burial removes the file first. Whoever misses the file must find its lines in the table.
        self.locked(|| {
            let files = fs::read_dir(&self.folder).into_iter().flatten().flatten();
            files.filter_map(token).collect()
        })
    }

    pub(crate) fn has_tenant(&self, token: u64) -> bool {
        self.image_path(token).exists()
    }

    /// Cuts the cache of `token` off from memory, and buries it. While `is_alive`, it first waits
    /// for the lines that are moving.
    pub(crate) fn kill(&self, token: u64, is_alive: impl Fn() -> bool) -> io::Result<()> {
        let path = self.image_path(token);
        let file = match self.locked(|| read_write().open(&path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => file?,
        };
        let (control, parts) = self.map_image(&file)?;
        control[IS_KILLED].store(1, SeqCst);
        let moving = || (control[MOVING..][..LOCKS].iter()).map(|line| line.load(SeqCst) as usize);
        while moving().any(|line| line != 0) && is_alive() {
            std::thread::yield_now();
        }
        let torn: Vec<usize> = moving().filter_map(|line| line.checked_sub(1)).collect();
        self.locked(|| {
            // Another burial may have come first.
            if fs::remove_file(&path).is_ok() && !self.has_failed() {
                let parts = parts.map(Words::of);
                touched_lines(&file, CONTROL_BYTES, LINE, self.lines())
                    .filter(|line| !torn.contains(line))
                    .for_each(|line| self.keep_if_dirty(line, &parts));
            }
        });
        Ok(())
    }

    fn keep_if_dirty(&self, line: usize, [image, twin, marks]: &[Words; 3]) {
        let (image, twin) = (words_of(image, line), words_of(twin, line));
        let is_marked = marks[line / 8].load(Relaxed).to_ne_bytes()[line % 8] != 0;
        let is_changed = |word: usize| image[word].load(Relaxed) != twin[word].load(Relaxed);
        if is_marked || (0..WORDS).any(is_changed) {
            self.land_line(line);
            copy(image, self.contents(line));
            self.table[LINGERING_COUNT].fetch_add(1, SeqCst);
            self.state(line).store(LINGERING, SeqCst);
        }
    }

    /// Writes back those of `lines` that linger, and counts them.
    #[inline]
    pub(super) fn land(&self, lines: Range<usize>) -> usize {
        if self.table[LINGERING_COUNT].load(SeqCst) == 0 {
            return 0;
        }
        lines
            .filter(|line| self.state(*line).load(SeqCst) != ABSENT)
            .filter(|line| self.locked(|| self.land_line(*line)))
            .count()
    }

    pub(crate) fn land_all(&self) -> usize {
        // Reading the holes of a large table would fill them.
        let file = (self.table_file.lock()).unwrap_or_else(PoisonError::into_inner);
        let lines: Vec<usize> = touched_lines(&file, STATES * 8, 8, self.lines()).collect();
        drop(file);
        lines
            .into_iter()
            .map(|line| self.land(line..line + 1))
            .sum()
    }

    /// The caller has locked the table.
    fn land_line(&self, line: usize) -> bool {
        let found = self.state(line).load(SeqCst);
        let lands = found == LINGERING && !self.has_failed();
        if lands {
            self.state(line).store(LANDING, SeqCst);
            copy(self.contents(line), words_of(&self.memory, line));
        }
        if found != ABSENT {
            self.state(line).store(ABSENT, SeqCst);
            self.table[LINGERING_COUNT].fetch_sub(1, SeqCst);
        }
        lands
    }

    fn lines(&self) -> usize {
        self.memory.len() / WORDS
    }

    fn state(&self, line: usize) -> &AtomicU64 {
        &self.table[STATES + line]
    }

    fn contents(&self, line: usize) -> &[AtomicU64] {
        words_of(&self.table[STATES + self.lines()..], line)
    }

    fn locked<R>(&self, act: impl FnOnce() -> R) -> R {
        let file = (self.table_file.lock()).unwrap_or_else(PoisonError::into_inner);
        while (file.lock()).is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {}
        let result = act();
        let _ = file.unlock();
        result
    }

    fn image_path(&self, token: u64) -> PathBuf {
        self.folder.join(format!("{IMAGE_PREFIX}{token:016x}"))
    }

    fn map_image(&self, file: &File) -> io::Result<(Words, Parts)> {
        let bytes = self.lines() * LINE;
        file.set_len((CONTROL_BYTES + 2 * bytes + self.lines()) as u64)?;
        let map = |at: usize, len| MmapOptions::new().offset(at as u64).len(len).map_raw(file);
        let parts = [
            map(CONTROL_BYTES, bytes)?,
            map(CONTROL_BYTES + bytes, bytes)?,
            map(CONTROL_BYTES + 2 * bytes, self.lines())?,
        ];
        Ok((Words::of(map(0, CONTROL_BYTES)?), parts))
    }
}

impl Tenancy {
    /// With a token, it also gives the parts of an image that outlives this process.
    pub(super) fn new(
        host: Arc<HostCache>,
        token: Option<u64>,
    ) -> io::Result<(Tenancy, Option<Parts>)> {
        let (control, parts) = match token {
            Some(token) => {
                let file = read_write().create_new(true).open(host.image_path(token))?;
                let (control, parts) = host.map_image(&file)?;
                (control, Some(parts))
            }
            None => (Words::zeros(MOVING + LOCKS)?, None),
        };
        let tenancy = Tenancy {
            host,
            token,
            control,
        };
        Ok((tenancy, parts))
    }

    pub(super) fn is_cut_off(&self) -> bool {
        self.control[IS_KILLED].load(SeqCst) != 0 || self.host.has_failed()
    }

    /// Moves each of `lines` unless this cache is cut off. The caller holds the emulator's `lock`.
    pub(super) fn move_lines(&self, lock: usize, lines: Range<usize>, move_line: impl Fn(usize)) {
        let moving = &self.control[MOVING + lock];
        moving.store(lines.start as u64 + 1, SeqCst);
        if !self.is_cut_off() {
            for line in lines {
                moving.store(line as u64 + 1, Release);
                move_line(line);
            }
        }
        moving.store(0, Release);
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        if let Some(token) = self.token {
            let _ = self.host.kill(token, || false);
        }
    }
}

fn read_write() -> fs::OpenOptions {
    let mut options = File::options();
    options.read(true).write(true);
    options
}

fn words_of(words: &[AtomicU64], line: usize) -> &[AtomicU64] {
    &words[line * WORDS..][..WORDS]
}

fn copy(from: &[AtomicU64], to: &[AtomicU64]) {
    (from.iter().zip(to)).for_each(|(from, to)| to.store(from.load(Relaxed), Release));
}

/// Of `lines` that each have `bytes` in `file` from `start` on, those that are not in a hole.
fn touched_lines(
    file: &File,
    start: usize,
    bytes: usize,
    lines: usize,
) -> impl Iterator<Item = usize> {
    let seek = move |line: usize, whence| {
        // SAFETY: the call takes no pointer.
        let found = unsafe { libc::lseek(file.as_raw_fd(), (start + line * bytes) as _, whence) };
        usize::try_from(found).map_or(lines, |found| lines.min((found - start) / bytes))
    };
    let next_run = move |after: &Range<usize>| {
        let start = seek(after.end, libc::SEEK_DATA);
        (start < lines).then(|| start..seek(start, libc::SEEK_HOLE))
    };
    std::iter::successors(Some(0..0), next_run).flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_starts_on_a_page_of_any_size() {
        let folder = tempfile::tempdir().unwrap();
        let memory = MmapOptions::new().len(4096).map_anon().unwrap();
        let host = HostCache::open(folder.path(), memory.into()).unwrap();
        let file = read_write().create(true).open(host.image_path(1)).unwrap();
        let (_, [image, ..]) = host.map_image(&file).unwrap();
        Words::of(image)[0].store(u64::MAX, SeqCst);
        let contents = fs::read(host.image_path(1)).unwrap();
        let start = contents.iter().position(|byte| *byte != 0).unwrap();
        assert_eq!([4, 16, 64].map(|kib| start % (kib << 10)), [0; 3]);
    }
}
