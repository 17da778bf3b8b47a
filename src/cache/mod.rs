//! A node's view of shared memory, and the only way to move data between its cache and memory.
//!
//! The contract, on both back ends:
//!
//! - After `write_back`, this node's earlier stores to those lines reach memory before any of its
//!   later stores or invalidations take effect.
//! - After `invalidate`, loads of those lines see memory as it was at some moment after all of this
//!   thread's earlier loads and stores. A dirty line is written back first.
//! - At any other moment any line may be filled, or written back whole if it is dirty.

mod chaos;
mod copy;
#[cfg_attr(target_arch = "x86_64", path = "x86.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
pub(crate) mod cpu;
mod emulated;
mod flush;
mod host;
mod lines;
mod observer;
mod rules;
mod stream;
pub(crate) mod words;

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::MmapRaw;

pub(crate) use chaos::mix;
use emulated::Emulator;
pub use flush::Flush;
pub(crate) use host::HostCache;
pub(crate) use lines::{LINE, Lines, lines_of};
pub(crate) use observer::{Event, Observer};
pub use rules::Rule;
pub(crate) use stream::Invalidations;

pub(crate) struct Cache {
    /// Where loads and stores go: the shared mapping, or the emulator's private image of it.
    base: NonNull<u8>,
    len: usize,
    backend: Backend,
    omitted: AtomicU64,
    pub(crate) observers: Vec<Box<dyn Observer>>,
    /// Whether one of them wants [`Event::Reached`], which comes with every read.
    pub(crate) tells_of_reads: bool,
    pub(crate) counts: FlushCounts,
}

enum Backend {
    Hardware { _memory: MmapRaw },
    Emulated(Box<Emulator>),
}

/// On a line of its own, so that counting does not disturb readers of `base`.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct FlushCounts {
    pub(crate) invalidated: AtomicU64,
    pub(crate) written_back: AtomicU64,
    pub(crate) fences: AtomicU64,
    /// The lines and fences of commits, which are not in the above.
    pub(crate) committed: AtomicU64,
    pub(crate) commit_fences: AtomicU64,
    /// A line and a fence each.
    pub(crate) commit_checks: AtomicU64,
}

#[inline]
fn add_in_turn(count: &AtomicU64, more: u64) {
    count.store(count.load(Ordering::Relaxed) + more, Ordering::Relaxed);
}

// SAFETY: `base` points into a mapping that `backend` owns, and every access to it is atomic or
// is an `unsafe` block with its own argument.
unsafe impl Send for Cache {}
// SAFETY: as above.
unsafe impl Sync for Cache {}

impl Cache {
    pub(crate) fn hardware(memory: MmapRaw) -> Cache {
        let (base, len) = (memory.as_mut_ptr(), memory.len());
        Cache::new(base, len, Backend::Hardware { _memory: memory })
    }

    /// A private image of `memory` that starts out as stale zeros.
    pub(crate) fn emulated(memory: MmapRaw, chaos_seed: Option<u64>) -> io::Result<Cache> {
        Ok(Cache::of(
            memory.len(),
            Emulator::new(memory, chaos_seed, None)?,
        ))
    }

    /// The same on an emulated host. With a `token`, its dirty lines outlive it there.
    pub(crate) fn on_host(
        memory: MmapRaw,
        chaos_seed: Option<u64>,
        host: Arc<HostCache>,
        token: Option<u64>,
    ) -> io::Result<Cache> {
        let len = memory.len();
        Ok(Cache::of(
            len,
            Emulator::new(memory, chaos_seed, Some((host, token)))?,
        ))
    }

    fn of(len: usize, emulator: Emulator) -> Cache {
        Cache::new(emulator.image(), len, Backend::Emulated(Box::new(emulator)))
    }

    fn new(base: *mut u8, len: usize, backend: Backend) -> Cache {
        let base = NonNull::new(base).expect("a mapping is never at address 0");
        let (omitted, counts) = Default::default();
        Cache {
            base,
            len: len / LINE * LINE,
            backend,
            omitted,
            observers: Vec::new(),
            tells_of_reads: false,
            counts,
        }
    }

    #[inline]
    pub(crate) fn base(&self) -> *mut u8 {
        self.base.as_ptr()
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Stops all traffic between this cache and memory, for good. False unless it is emulated.
    pub(crate) fn cut_off(&self) -> bool {
        if let Backend::Emulated(emulator) = &self.backend {
            emulator.cut_off();
        }
        self.is_cut_off()
    }

    /// Whether a test has killed the process that this stands for, or failed its host.
    #[inline]
    pub(crate) fn is_cut_off(&self) -> bool {
        matches!(&self.backend, Backend::Emulated(emulator) if emulator.is_cut_off())
    }

    pub(crate) fn check_connected(&self) -> crate::Result<()> {
        if self.is_cut_off() {
            let reason = "this emulated process has been killed, or its host has failed";
            return Err(crate::Error::invalid(reason));
        }
        Ok(())
    }

    /// The offset of `value`, if it is in this view.
    #[inline]
    pub(crate) fn offset_of<T: ?Sized>(&self, value: &T) -> Option<usize> {
        let offset = std::ptr::from_ref(value)
            .addr()
            .wrapping_sub(self.base().addr());
        (offset < self.len).then_some(offset)
    }

    /// The address of `bytes`. Panics outside the mapping: callers check what they read in a pool.
    #[inline]
    pub(crate) fn address(&self, bytes: Range<usize>) -> *mut u8 {
        assert!(
            bytes.start <= bytes.end && bytes.end <= self.len,
            "{bytes:?} is outside the pool"
        );
        self.base().wrapping_add(bytes.start)
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU64 {
        assert!(
            offset.is_multiple_of(8) && offset < self.len,
            "no word at {offset}"
        );
        // SAFETY: the word is aligned and inside the mapping, which lives as long as `self`.
        unsafe { AtomicU64::from_ptr(self.base().add(offset).cast()) }
    }

    #[inline]
    pub(crate) fn load(&self, offset: usize) -> u64 {
        let value = self.word(offset).load(Ordering::Acquire);
        self.note(Event::Load(offset..offset + 8));
        value
    }

    /// Loads the words of `bytes` in order, with one check of bounds.
    #[inline]
    pub(crate) fn load_each(&self, bytes: Range<usize>) -> impl Iterator<Item = u64> {
        assert!(bytes.start.is_multiple_of(8), "no word at {}", bytes.start);
        let first = self.address(bytes.clone()).cast::<AtomicU64>();
        // SAFETY: the words are aligned and inside the mapping, which lives as long as `self`.
        let words = unsafe { std::slice::from_raw_parts(first, bytes.len() / 8) };
        self.note(Event::Load(bytes));
        words.iter().map(|word| word.load(Ordering::Acquire))
    }

    #[inline]
    pub(crate) fn store(&self, offset: usize, value: u64) {
        self.will_store(offset..offset + 8);
        self.word(offset).store(value, Ordering::Release);
        self.touched(offset);
    }

    /// Stores `words` in order, with one check of bounds.
    #[inline]
    pub(crate) fn store_each(&self, offset: usize, words: &[u64]) {
        assert!(offset.is_multiple_of(8), "no word at {offset}");
        let bytes = offset..offset + words.len() * 8;
        let first = self.address(bytes.clone()).cast::<AtomicU64>();
        self.will_store(bytes);
        // SAFETY: the words are aligned and inside the mapping, which lives as long as `self`.
        let places = unsafe { std::slice::from_raw_parts(first, words.len()) };
        (places.iter().zip(words)).for_each(|(place, word)| place.store(*word, Ordering::Release));
        self.touched(offset);
    }

    #[inline]
    fn will_store(&self, bytes: Range<usize>) {
        self.note(Event::Store(bytes.clone()));
        self.will_write(bytes);
    }

    /// Announces stores through a pointer. Comparing with its twin cannot show the emulator a store
    /// of the stale value that a line holds already, yet such a store dirties a real line.
    #[inline]
    pub(crate) fn will_write(&self, bytes: Range<usize>) {
        if let Backend::Emulated(emulator) = &self.backend {
            emulator.mark_dirty(self.checked(lines_of(bytes)));
        }
    }

    /// # Safety
    ///
    /// No other thread accesses `bytes`, and no reference to them is in use.
    pub(crate) unsafe fn zero(&self, bytes: Range<usize>) {
        self.will_store(bytes.clone());
        // SAFETY: `address` checks the bounds, and the caller has the bytes to itself.
        unsafe { self.address(bytes.clone()).write_bytes(0, bytes.len()) };
    }

    /// Copies `source` to `offset`.
    ///
    /// # Safety
    ///
    /// As for [`Cache::zero`].
    #[inline]
    pub(crate) unsafe fn write_bytes(&self, offset: usize, source: &[u8]) {
        let bytes = offset..offset + source.len();
        self.will_store(bytes.clone());
        // SAFETY: `address` checks the bounds, and the caller has the bytes to itself.
        unsafe {
            self.address(bytes)
                .copy_from_nonoverlapping(source.as_ptr(), source.len())
        };
    }

    /// # Safety
    ///
    /// No node writes `bytes` while the result is in use.
    #[inline]
    pub(crate) unsafe fn bytes(&self, bytes: Range<usize>) -> &[u8] {
        // SAFETY: `address` checks the bounds, and the caller rules out writes.
        unsafe { std::slice::from_raw_parts(self.address(bytes.clone()), bytes.len()) }
    }

    /// Gives chaos a moment to act, and a place to act near.
    #[inline]
    pub(crate) fn touched(&self, offset: usize) {
        if let Backend::Emulated(emulator) = &self.backend {
            emulator.stir(offset / LINE);
        }
    }

    /// Writes back all of `lines` under one fence, and empties it.
    pub(crate) fn write_back_all(&self, lines: &mut Lines) {
        self.write_back_runs(Flush::current(), lines.merged());
        lines.clear();
    }

    /// The same for a commit, of which a node makes one at a time, and which wrote the lines itself.
    ///
    /// A locked addition would wait for the previous write-back, while there is other work to do.
    pub(crate) fn write_back_step(&self, lines: &mut Lines) {
        let runs = lines.merged();
        let count: usize = runs.iter().map(|run| self.checked(run.clone()).len()).sum();
        add_in_turn(&self.counts.committed, count as u64);
        add_in_turn(&self.counts.commit_fences, 1);
        // SAFETY: the lines were checked to be inside the mapping.
        unsafe { self.start_write_back(Flush::current(), runs) };
        lines.clear();
    }

    /// Invalidates the line of one word for the node's writer, just after it has taken its mutex. On
    /// x86 that has ordered all that came before.
    #[inline]
    pub(crate) fn invalidate_for_commit(&self, offset: usize) {
        let (flush, run) = (
            Flush::current(),
            [self.checked(lines_of(offset..offset + 8))],
        );
        add_in_turn(&self.counts.commit_checks, 1);
        match &self.backend {
            Backend::Hardware { .. } => {
                assert!(cpu::has(flush));
                if cfg!(target_arch = "aarch64") {
                    cpu::fence();
                }
                // SAFETY: the line was checked to be inside the mapping.
                unsafe { cpu::issue(flush.invalidating(), self.addresses(&run)) };
                cpu::fence();
            }
            Backend::Emulated(emulator) => {
                self.note(Event::Invalidate(&run));
                emulator.invalidate(&run);
            }
        }
    }

    /// Invalidates all of `lines` in one batch, and empties it.
    pub(crate) fn invalidate_all(&self, lines: &mut Lines) {
        self.invalidate_runs(Flush::current(), lines.merged());
        lines.clear();
    }

    /// Starts fetching a line that will be needed soon. Any line may be filled at any moment anyway.
    #[inline]
    pub(crate) fn prefetch(&self, offset: usize) {
        cpu::prefetch(self.base().wrapping_add(offset));
    }

    pub(crate) fn write_back(&self, bytes: Range<usize>) {
        self.write_back_with(Flush::current(), bytes);
    }

    pub(crate) fn invalidate(&self, bytes: Range<usize>) {
        self.invalidate_with(Flush::current(), bytes);
    }

    /// Panics if the CPU lacks `flush`.
    pub(crate) fn write_back_with(&self, flush: Flush, bytes: Range<usize>) {
        self.write_back_runs(flush, &[lines_of(bytes)]);
    }

    /// Panics if the CPU lacks `flush`.
    pub(crate) fn invalidate_with(&self, flush: Flush, bytes: Range<usize>) {
        self.invalidate_runs(flush, &[lines_of(bytes)]);
    }

    /// Stores one word and writes it back.
    pub(crate) fn publish(&self, offset: usize, value: u64) {
        self.store(offset, value);
        self.write_back(offset..offset + 8);
    }

    /// Loads one word from memory, past the cache.
    pub(crate) fn load_fresh(&self, offset: usize) -> u64 {
        self.invalidate(offset..offset + 8);
        self.load(offset)
    }

    fn write_back_runs(&self, flush: Flush, runs: &[Range<usize>]) {
        if self.count(runs, &self.counts.written_back) {
            // SAFETY: `count` checked that the lines are inside the mapping.
            unsafe { self.start_write_back(flush, runs) };
        }
    }

    /// # Safety
    ///
    /// The lines are inside the mapping.
    #[inline]
    unsafe fn start_write_back(&self, flush: Flush, runs: &[Range<usize>]) {
        match &self.backend {
            Backend::Hardware { .. } => {
                assert!(cpu::has(flush));
                // SAFETY: the caller has checked that.
                unsafe { cpu::write_back(flush, self.addresses(runs)) }
            }
            Backend::Emulated(emulator) => {
                self.note(Event::WriteBack(runs));
                emulator.write_back(runs);
            }
        }
    }

    fn invalidate_runs(&self, flush: Flush, runs: &[Range<usize>]) {
        if !self.count(runs, &self.counts.invalidated) {
            return;
        }
        match &self.backend {
            Backend::Hardware { .. } => {
                assert!(cpu::has(flush));
                cpu::fence();
                // SAFETY: `count` checked that the lines are inside the mapping.
                unsafe { cpu::issue(flush.invalidating(), self.addresses(runs)) };
                cpu::fence();
            }
            Backend::Emulated(emulator) => {
                self.note(Event::Invalidate(runs));
                emulator.invalidate(runs);
            }
        }
    }

    #[inline(always)]
    fn addresses(&self, runs: &[Range<usize>]) -> impl Iterator<Item = *const u8> {
        let base = self.base().cast_const();
        (runs.iter().cloned().flatten()).map(move |line| base.wrapping_add(line * LINE))
    }

    /// Checks and counts a batch. Returns whether it has any lines.
    ///
    /// On x86 the locked additions also keep the flushes behind earlier loads, which matters when another
    /// thread of this node wrote the lines.
    fn count(&self, runs: &[Range<usize>], counter: &AtomicU64) -> bool {
        let lines: usize = runs.iter().map(|run| self.checked(run.clone()).len()).sum();
        if lines > 0 {
            counter.fetch_add(lines as u64, Ordering::SeqCst);
            self.counts.fences.fetch_add(1, Ordering::Relaxed);
        }
        lines > 0
    }

    #[inline]
    fn checked(&self, lines: Range<usize>) -> Range<usize> {
        assert!(
            lines.end <= self.len / LINE,
            "lines {lines:?} are outside the pool"
        );
        lines
    }

    /// Whether this node follows `rule`: always, unless a test has taken it away.
    #[inline]
    pub(crate) fn keeps(&self, rule: Rule) -> bool {
        !cfg!(feature = "faults") || self.omitted.load(Ordering::Relaxed) & rule.bit() == 0
    }

    #[cfg(feature = "faults")]
    pub(crate) fn omit(&self, rule: Rule) {
        self.omitted.fetch_or(rule.bit(), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests;
