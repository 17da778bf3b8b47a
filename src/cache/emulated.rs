//! A cache that is really stale: a private image of the pool, which changes only when told to.
//!
//! Other threads hold references into the image, so it is updated by atomic words, and only where
//! they differ. A published object never differs, so nothing changes under a reference to one.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, fence};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use memmap2::{MmapOptions, MmapRaw};

use super::LINE;
use super::chaos::Chaos;
use super::host::{HostCache, Tenancy};

pub(super) const WORDS: usize = LINE / 8;
const LINES_PER_LOCK: usize = 64;
pub(super) const LOCKS: usize = 64;

pub(super) struct Emulator {
    memory: MmapRaw,
    image: MmapRaw,
    /// Each line as it was last filled or written back. One that differs in the image is dirty.
    twin: MmapRaw,
    /// A byte for each line: dirty whatever its twin says.
    marks: MmapRaw,
    /// Two threads that refill one line must not let the older contents win.
    locks: [Mutex<()>; LOCKS],
    chaos: Option<Chaos>,
    is_killed: AtomicBool,
    tenancy: Option<Tenancy>,
}

/// One line in each of its places.
struct Line<'a> {
    memory: &'a [AtomicU64; WORDS],
    image: &'a [AtomicU64; WORDS],
    twin: &'a [AtomicU64; WORDS],
    mark: &'a AtomicU8,
}

impl Line<'_> {
    /// Returns whether the line was dirty.
    #[inline]
    fn write_back(&self) -> bool {
        let words = self.image.each_ref().map(|word| word.load(Acquire));
        let changed = words
            .iter()
            .zip(self.twin)
            .any(|(word, twin)| *word != twin.load(Relaxed));
        let marked = self.mark.load(Relaxed) != 0;
        if marked {
            self.mark.store(0, Relaxed);
        }
        if changed || marked {
            // The whole line, stale words too: that is why only one node may write it.
            for ((word, memory), twin) in words.into_iter().zip(self.memory).zip(self.twin) {
                memory.store(word, Release);
                twin.store(word, Relaxed);
            }
        }
        changed || marked
    }

    #[inline]
    fn refill(&self) {
        for ((memory, image), twin) in self.memory.iter().zip(self.image).zip(self.twin) {
            let (new, old) = (memory.load(Acquire), twin.load(Relaxed));
            if new != old {
                // If this fails, a thread of this node has just stored here, and its store stays.
                let _ = image.compare_exchange(old, new, AcqRel, Relaxed);
                twin.store(new, Relaxed);
            }
        }
    }
}

impl Emulator {
    pub(super) fn new(
        memory: MmapRaw,
        chaos_seed: Option<u64>,
        host: Option<(Arc<HostCache>, Option<u64>)>,
    ) -> io::Result<Emulator> {
        // Pages that stay zero cost nothing, so a huge pool is cheap to emulate.
        let zeros = |len| {
            MmapOptions::new()
                .len(len)
                .no_reserve_swap()
                .map_anon()
                .map(MmapRaw::from)
        };
        let tenancy = host.map(|(host, token)| Tenancy::new(host, token));
        let (tenancy, parts) = tenancy.transpose()?.unzip();
        let [image, twin, marks] = match parts.flatten() {
            Some(parts) => parts,
            None => [
                zeros(memory.len())?,
                zeros(memory.len())?,
                zeros(memory.len() / LINE)?,
            ],
        };
        assert!(image.len() >= memory.len());
        Ok(Emulator {
            image,
            twin,
            marks,
            memory,
            locks: [const { Mutex::new(()) }; LOCKS],
            chaos: chaos_seed.map(Chaos::new),
            is_killed: AtomicBool::new(false),
            tenancy,
        })
    }

    pub(super) fn image(&self) -> *mut u8 {
        self.image.as_mut_ptr()
    }

    pub(super) fn cut_off(&self) {
        self.is_killed.store(true, SeqCst);
        // Lines that are moving arrive first.
        (0..LOCKS).for_each(|lock| drop(self.lock(lock)));
    }

    pub(super) fn is_cut_off(&self) -> bool {
        self.is_killed.load(SeqCst) || self.tenancy.as_ref().is_some_and(Tenancy::is_cut_off)
    }

    pub(super) fn write_back(&self, runs: &[Range<usize>]) {
        self.flush(runs, |line| {
            line.write_back();
        });
    }

    pub(super) fn invalidate(&self, runs: &[Range<usize>]) {
        self.flush(runs, |line| {
            line.write_back();
            line.refill();
        });
    }

    pub(super) fn mark_dirty(&self, run: Range<usize>) {
        self.each_line(run, |line| line.mark.store(1, Relaxed));
    }

    /// In chaos mode, may write back a dirty line or refill a clean one.
    #[inline]
    pub(super) fn stir(&self, near: usize) {
        if let Some(chaos) = &self.chaos {
            self.stir_with(chaos, near);
        }
    }

    #[inline(never)]
    fn stir_with(&self, chaos: &Chaos, near: usize) {
        if let Some(number) = chaos
            .pick(near)
            .filter(|number| *number < self.memory.len() / LINE)
        {
            self.each_line(number..number + 1, |line| {
                if !line.write_back() {
                    line.refill();
                }
            });
        }
    }

    fn flush(&self, runs: &[Range<usize>], operation: impl Fn(Line<'_>)) {
        crate::crash::flush();
        fence(SeqCst);
        for run in runs {
            self.stir(run.end.saturating_sub(1));
            self.each_line(run.clone(), &operation);
            self.stir(run.start);
        }
        fence(SeqCst);
    }

    #[inline]
    fn each_line(&self, mut run: Range<usize>, operation: impl Fn(Line<'_>)) {
        assert!(run.end <= self.memory.len() / LINE);
        while !run.is_empty() {
            let end = run
                .end
                .min((run.start + 1).next_multiple_of(LINES_PER_LOCK));
            let lock = run.start / LINES_PER_LOCK % LOCKS;
            let _held = self.lock(lock);
            let on_line = |number: usize| {
                // SAFETY: the line is inside all four mappings, which are page-aligned, live as
                // long as `self`, and are accessed here through atomics alone.
                operation(unsafe {
                    let words = |map: &MmapRaw| &*map.as_ptr().add(number * LINE).cast();
                    let mark = AtomicU8::from_ptr(self.marks.as_mut_ptr().add(number));
                    Line {
                        memory: words(&self.memory),
                        image: words(&self.image),
                        twin: words(&self.twin),
                        mark,
                    }
                });
            };
            match &self.tenancy {
                _ if self.is_cut_off() => {}
                Some(tenancy) => {
                    tenancy.host.land(run.start..end);
                    tenancy.move_lines(lock, run.start..end, on_line);
                }
                None => (run.start..end).for_each(on_line),
            }
            run.start = end;
        }
    }

    fn lock(&self, lock: usize) -> MutexGuard<'_, ()> {
        self.locks[lock]
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}
