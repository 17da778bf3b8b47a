//! What is written to each store, as a function of the seed.
//!
//! A script visits its store's slots in rounds. In each round it sets a slot's key to a record whose version
//! is the round's number, or removes the key.

use bounded_incoherence::Plain;

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// The SplitMix64 finaliser.
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

pub struct Dice(u64);

impl Dice {
    pub fn new(seed: u64) -> Dice {
        Dice(mix(seed))
    }

    pub fn roll(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(GOLDEN_RATIO);
        mix(self.0)
    }

    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.roll()) * u128::from(bound)) >> 64) as u64
    }

    pub fn one_in(&mut self, chances: u64) -> bool {
        self.below(chances) == 0
    }
}

/// Longer than a line, so that it can tear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Plain)]
#[repr(C)]
pub struct Record {
    pub key: u64,
    pub version: u64,
    pub seal: [u64; 7],
}

impl Record {
    pub fn new(key: u64, version: u64) -> Record {
        let seal = mix(key ^ version.wrapping_mul(GOLDEN_RATIO));
        Record {
            key,
            version,
            seal: std::array::from_fn(|word| seal.rotate_left(word as u32)),
        }
    }

    /// Copies the record as it is now. Under a broken protocol it changes behind the reference.
    pub fn snapshot(&self) -> Record {
        // SAFETY: a reference is valid for reads.
        unsafe { std::ptr::read_volatile(self) }
    }
}

/// A key, and its new record or `None` to remove it.
pub type Change = (u64, Option<Record>);

#[derive(Clone, Copy)]
pub struct Script {
    pub seed: u64,
    /// A store has two to the power of this many slots, and at most 2^16.
    pub slot_bits: u32,
    pub removes: bool,
}

impl Script {
    pub fn slots(&self) -> u64 {
        1 << self.slot_bits
    }

    /// Keys are in no order of their slots, and no two stores share one.
    pub fn key(&self, store: usize, slot: u64) -> u64 {
        let identity = (store as u64) << 16 | slot;
        mix(self.seed ^ identity) << 24 | identity
    }

    /// The slot that `key` would be the key of, if it is one.
    pub fn slot_of(&self, key: u64) -> u64 {
        key & (self.slots() - 1)
    }

    /// One slot in eight is always present. The others come and go in a tide, so that a map grows,
    /// splits and merges.
    pub fn is_present(&self, slot: u64, round: u64) -> bool {
        let quarters_present = [0, 1, 3, 4, 2, 0][(round % 6) as usize];
        let lot = || mix(self.seed ^ slot ^ round << 16) % 4;
        !self.removes || slot.is_multiple_of(8) || lot() < quarters_present
    }

    /// What the script of `store` does in its `step`.
    pub fn step(&self, store: usize, step: u64) -> Change {
        let (round, slot) = (step >> self.slot_bits, step & (self.slots() - 1));
        let key = self.key(store, slot);
        let record = self
            .is_present(slot, round)
            .then(|| Record::new(key, round));
        (key, record)
    }

    /// The round in which `slot` was last visited, after `steps` of at least one whole round.
    pub fn round_after(&self, slot: u64, steps: u64) -> u64 {
        (steps - 1 - slot) >> self.slot_bits
    }
}
