//! Interruptions that tear a flush. Hardware moves only a word at once, and the emulator a line.
//!
//! Each puts old words back in the pool's file for a while, so no other thread may be using the pool.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use bounded_incoherence::Pool;
use bounded_incoherence::faults::before_flush;

pub const LINE: usize = 64;

pub fn starts_a_line(offset: usize) -> bool {
    offset.is_multiple_of(LINE)
}

/// `other` runs in the middle of this fill, which has fetched the words that `is_early` by then.
/// What it returns is dropped once the fill is over.
pub fn torn_fill<R: 'static, F: FnOnce() -> R>(
    pool: &Pool,
    is_early: fn(usize) -> bool,
    other: F,
) -> impl FnOnce() + use<R, F> {
    let path = pool.path().to_owned();
    move || {
        let before = fs::read(&path).unwrap();
        let outcome = other();
        let old_words = OldWords::put_back(&path, &before, is_early);
        before_flush(0, move || drop((old_words, outcome)));
    }
}

/// `other` runs in the middle of this write-back, when only the first word of each line has arrived.
/// It does not run if this is the last flush.
pub fn torn_write_back<F: FnOnce() + 'static>(pool: &Pool, other: F) -> impl FnOnce() + use<F> {
    let path = pool.path().to_owned();
    move || {
        let before = fs::read(&path).unwrap();
        before_flush(0, move || {
            let _old_words = OldWords::put_back(&path, &before, |offset| !starts_a_line(offset));
            other();
        });
    }
}

/// The new words return when this is dropped, unless somebody has written over the old.
struct OldWords {
    file: File,
    /// The offset, the old word and the new.
    words: Vec<(u64, [u8; 8], [u8; 8])>,
}

impl OldWords {
    fn put_back(path: &Path, before: &[u8], is_chosen: fn(usize) -> bool) -> OldWords {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let (now, mut words) = (fs::read(path).unwrap(), Vec::new());
        let pairs = before.as_chunks().0.iter().zip(now.as_chunks().0);
        for (offset, (old, new)) in (0..).step_by(8).zip(pairs) {
            if old != new && is_chosen(offset) {
                file.write_all_at(old, offset as u64).unwrap();
                words.push((offset as u64, *old, *new));
            }
        }
        OldWords { file, words }
    }
}

impl Drop for OldWords {
    fn drop(&mut self) {
        for (offset, old, new) in &self.words {
            let mut word = [0; 8];
            self.file.read_exact_at(&mut word, *offset).unwrap();
            if word == *old {
                self.file.write_all_at(new, *offset).unwrap();
            }
        }
    }
}
