//! The library's `Cache`, on the modelled memory, with the fences of the hardware back end.

#[allow(dead_code)]
#[path = "../../src/cache/chaos.rs"]
mod chaos;
#[allow(dead_code)]
#[path = "../../src/cache/lines.rs"]
mod lines;
#[allow(dead_code)]
#[path = "../../src/cache/observer.rs"]
mod observer;
#[allow(dead_code)]
#[path = "../../src/cache/rules.rs"]
mod rules;

use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::AtomicU64;

use loom::sync::atomic::{Ordering, fence};

use crate::machine::{Machine, Removed};
use crate::pool::POOL_BYTES;
pub(crate) use chaos::mix;
pub(crate) use lines::{LINE, Lines, lines_of};
pub(crate) use observer::Event;
pub(crate) use rules::Rule;

/// Gives the included code addresses to compute with. It stays zero: the data is in the machine.
#[repr(align(64))]
struct Addresses([AtomicU64; POOL_BYTES / 8]);

static ADDRESSES: Addresses = Addresses([const { AtomicU64::new(0) }; POOL_BYTES / 8]);

pub(crate) struct Cache {
    machine: Rc<Machine>,
    node: usize,
    observers: [Box<dyn observer::Observer>; 0],
    pub(crate) tells_of_reads: bool,
}

pub(crate) struct Invalidations<'a>(&'a Cache);

impl Invalidations<'_> {
    pub(crate) fn add_lines(&mut self, lines: impl Iterator<Item = usize>) {
        lines.for_each(|line| self.add_run(line..line + 1));
    }

    pub(crate) fn add_run(&mut self, run: Range<usize>) {
        self.0.machine.invalidate(self.0.node, run);
    }
}

impl Cache {
    pub(crate) fn new(node: usize) -> Cache {
        Cache {
            machine: Machine::current(),
            node,
            observers: [],
            tells_of_reads: false,
        }
    }

    pub(crate) fn keeps(&self, rule: Rule) -> bool {
        !self.machine.lacks(Removed::Rule(rule))
    }

    pub(crate) fn len(&self) -> usize {
        POOL_BYTES
    }

    pub(crate) fn base(&self) -> *mut u8 {
        ADDRESSES.0.as_ptr().cast_mut().cast()
    }

    pub(crate) fn offset_of<T: ?Sized>(&self, value: &T) -> Option<usize> {
        let address = std::ptr::from_ref(value).addr();
        Some(address.wrapping_sub(self.base().addr())).filter(|offset| *offset < POOL_BYTES)
    }

    pub(crate) fn load(&self, offset: usize) -> u64 {
        let mut word = [0; 8];
        self.machine.load(self.node, offset, &mut word);
        u64::from_le_bytes(word)
    }

    pub(crate) fn load_each(&self, bytes: Range<usize>) -> impl Iterator<Item = u64> {
        bytes.step_by(8).map(|offset| self.load(offset))
    }

    pub(crate) fn store(&self, offset: usize, value: u64) {
        self.machine.store(self.node, offset, &value.to_le_bytes());
    }

    pub(crate) fn store_each(&self, offset: usize, words: &[u64]) {
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        // SAFETY: the machine's memory is behind no reference.
        unsafe { self.write_bytes(offset, &bytes) };
    }

    pub(crate) fn streams(&self) -> bool {
        false
    }

    pub(crate) unsafe fn stream_bytes(&self, offset: usize, source: &[u8]) {
        // SAFETY: as in `store_each`.
        unsafe { self.write_bytes(offset, source) };
        self.write_back(offset..offset + source.len());
    }

    pub(crate) unsafe fn write_bytes(&self, offset: usize, source: &[u8]) {
        for part in by_line(offset, source.len()) {
            self.machine
                .store(self.node, offset + part.start, &source[part]);
        }
    }

    /// The copy leaks.
    pub(crate) unsafe fn bytes(&self, bytes: Range<usize>) -> &[u8] {
        let copy = vec![0; bytes.len()].leak();
        for part in by_line(bytes.start, bytes.len()) {
            self.machine
                .load(self.node, bytes.start + part.start, &mut copy[part]);
        }
        copy
    }

    pub(crate) fn will_write(&self, _bytes: Range<usize>) {}

    pub(crate) fn touched(&self, _offset: usize) {}

    /// The model may fill any line at any moment already.
    pub(crate) fn prefetch(&self, _offset: usize) {}

    pub(crate) fn write_back(&self, bytes: Range<usize>) {
        self.machine.write_back(self.node, lines_of(bytes));
    }

    pub(crate) fn write_back_all(&self, lines: &mut Lines) {
        for run in lines.merged() {
            self.machine.write_back(self.node, run.clone());
        }
        lines.clear();
    }

    pub(crate) fn write_back_step(&self, lines: &mut Lines) {
        self.write_back_all(lines);
    }

    /// Nobody is evicted.
    pub(crate) fn invalidate_for_commit(&self, _offset: usize) {}

    pub(crate) fn invalidate_as_found(&self, find: impl FnOnce(&mut Invalidations<'_>)) {
        self.fence();
        find(&mut Invalidations(self));
        self.fence();
    }

    pub(crate) fn invalidate(&self, bytes: Range<usize>) {
        let mut lines = Lines::default();
        lines.add(bytes);
        self.invalidate_all(&mut lines);
    }

    pub(crate) fn invalidate_all(&self, lines: &mut Lines) {
        if !lines.is_empty() {
            self.invalidate_as_found(|batch| {
                (lines.merged().iter()).for_each(|run| batch.add_run(run.clone()));
            });
        }
        lines.clear();
    }

    pub(crate) fn publish(&self, offset: usize, value: u64) {
        self.store(offset, value);
        self.write_back(offset..offset + 8);
    }

    pub(crate) fn load_fresh(&self, offset: usize) -> u64 {
        self.invalidate(offset..offset + 8);
        self.load(offset)
    }

    /// Before the race there is one thread, and loom's fences are slow.
    fn fence(&self) {
        if self.machine.is_racing() {
            fence(Ordering::SeqCst);
        }
    }
}

/// Splits `0..len` where the bytes from `offset` on cross into another line.
fn by_line(offset: usize, len: usize) -> impl Iterator<Item = Range<usize>> {
    lines_of(offset..offset + len)
        .map(move |line| (line * LINE).saturating_sub(offset)..len.min((line + 1) * LINE - offset))
}
