//! What one holder of a lock leaves for the next: a value, and whether it finished.
//!
//! The lines are a state word and then two copies of the value. Only the holder writes them, after
//! invalidating. It writes the copy that is not current, and one store of the state makes that one
//! current, so a holder that dies at any moment leaves a whole value.

use crate::cache::{Cache, LINE, Rule};

/// The state's lowest bit names the current copy. Above it is the holder's id plus one, or 0.
const COPY: u64 = 1;

/// For use while the lock is held.
#[derive(Clone, Copy)]
pub(crate) struct Handover<'a> {
    pub(crate) cache: &'a Cache,
    /// The offset of the state.
    pub(crate) start: usize,
    pub(crate) value_bytes: usize,
}

impl Handover<'_> {
    pub(crate) fn bytes(value_bytes: usize) -> usize {
        LINE + 2 * value_bytes.next_multiple_of(LINE)
    }

    /// Gives a new lock, whose lines are zero, its value.
    pub(crate) fn initialise(&self, value: &[u8]) {
        self.write_copy(0, value);
    }

    /// Marks `node` as the holder and reads the value. Returns the previous holder if that one
    /// never finished.
    pub(crate) fn begin(&self, node: usize, value: &mut [u8]) -> Option<usize> {
        if self.cache.keeps(Rule::DataInvalidate) {
            self.cache
                .invalidate(self.start..self.start + Handover::bytes(self.value_bytes));
        }
        let state = self.cache.load(self.start);
        self.cache
            .publish(self.start, (node as u64 + 1) << 1 | state & COPY);
        let offsets = (self.copy_at(state & COPY)..).step_by(8);
        for (bytes, offset) in value.chunks_mut(8).zip(offsets) {
            bytes.copy_from_slice(&self.cache.load(offset).to_le_bytes()[..bytes.len()]);
        }
        ((state >> 1) as usize).checked_sub(1)
    }

    /// Ends the turn in good order, with a new value if there is one.
    pub(crate) fn finish(&self, value: Option<&[u8]>) {
        let mut copy = self.cache.load(self.start) & COPY;
        if let Some(value) = value {
            copy ^= COPY;
            self.write_copy(copy, value);
        }
        self.cache.publish(self.start, copy);
    }

    fn copy_at(&self, copy: u64) -> usize {
        self.start + LINE + copy as usize * self.value_bytes.next_multiple_of(LINE)
    }

    fn write_copy(&self, copy: u64, value: &[u8]) {
        let start = self.copy_at(copy);
        for (bytes, offset) in value.chunks(8).zip((start..).step_by(8)) {
            let mut word = [0; 8];
            word[..bytes.len()].copy_from_slice(bytes);
            self.cache.store(offset, u64::from_le_bytes(word));
        }
        if self.cache.keeps(Rule::DataWriteBack) {
            self.cache.write_back(start..start + value.len());
        }
    }
}
