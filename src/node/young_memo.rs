//! The young objects that one thread has invalidated already, so that a hot one is flushed once.
//!
//! An entry is made inside a section, with the count of this node's acknowledgements. The object
//! cannot be reused until a later one, so while the count stands, an equal link means that object.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const ENTRY_BITS: u32 = 8;

/// Atomic only so that a slot can pass between threads. One uses it at a time.
pub(crate) struct YoungMemo([[AtomicU64; 2]; 1 << ENTRY_BITS]);

impl YoungMemo {
    pub(crate) fn new() -> YoungMemo {
        YoungMemo([const { [AtomicU64::new(0), AtomicU64::new(0)] }; 1 << ENTRY_BITS])
    }

    fn entry(&self, link: u64) -> &[AtomicU64; 2] {
        &self.0[(link.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - ENTRY_BITS)) as usize]
    }

    pub(crate) fn contains(&self, link: u64, acknowledgements: u64) -> bool {
        self.entry(link).each_ref().map(|word| word.load(Relaxed)) == [link, acknowledgements]
    }

    pub(crate) fn insert(&self, link: u64, acknowledgements: u64) {
        let [known_link, known_at] = self.entry(link);
        known_link.store(link, Relaxed);
        known_at.store(acknowledgements, Relaxed);
    }
}
