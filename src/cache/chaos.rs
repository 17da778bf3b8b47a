//! Seeded choices of when an emulated cache moves a line unasked, and which.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
const REMEMBERED_LINES: usize = 256;

/// The SplitMix64 finaliser: a bijection that spreads each input bit over the output.
pub(crate) fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

pub(super) struct Chaos {
    state: AtomicU64,
    /// A uniform choice over a large pool would almost never meet a line that matters.
    remembered: [AtomicUsize; REMEMBERED_LINES],
}

impl Chaos {
    pub(super) fn new(seed: u64) -> Chaos {
        Chaos {
            state: AtomicU64::new(mix(seed)),
            remembered: [const { AtomicUsize::new(0) }; REMEMBERED_LINES],
        }
    }

    /// Notes a use of `line`, and half the time picks a line to move: that one, one used earlier,
    /// or a neighbour that a prefetcher might take. The pick may be past the end of the pool.
    pub(super) fn pick(&self, line: usize) -> Option<usize> {
        let dice = mix(self.state.fetch_add(GOLDEN_RATIO, Relaxed))
            .to_le_bytes()
            .map(usize::from);
        let earlier = self.remembered[dice[0]].load(Relaxed);
        self.remembered[dice[1]].store(line, Relaxed);
        match dice[2] % 8 {
            0 => Some(line),
            1 => Some(earlier),
            2 => Some(line + dice[3] % 8),
            3 => Some((earlier + dice[3] % 64).saturating_sub(16)),
            _ => None,
        }
    }
}
