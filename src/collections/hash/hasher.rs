//! The hash of a key's bytes. Pools store its results, so it cannot change.

use crate::cache::mix;

/// Folded multiplications, keyed by a pool's random id.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hasher([u64; 3]);

#[inline(always)]
fn fold(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

impl Hasher {
    pub(crate) fn new(seed: u64) -> Hasher {
        let key = |index: u64| mix(mix(seed).wrapping_add(index));
        Hasher([key(1), key(2), key(3) | 1])
    }

    #[inline(always)]
    pub(crate) fn hash(&self, bytes: &[u8]) -> u64 {
        let [mut state, key, multiplier] = self.0;
        let len = bytes.len();
        let word = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
        let half = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()).into();
        let byte = |at: usize| u64::from(bytes[at]);
        // The two ends may overlap each other, and what came before.
        let (first, last) = match len {
            0 => (0, 0),
            1..4 => (byte(0) | byte(len / 2) << 8, byte(len - 1)),
            4..8 => (half(0), half(len - 4)),
            8..=16 => (word(0), word(len - 8)),
            _ => {
                for at in (0..len - 16).step_by(16) {
                    state = fold(word(at) ^ state, word(at + 8) ^ key);
                }
                (word(len - 16), word(len - 8))
            }
        };
        fold(fold(first ^ state, last ^ key) ^ len as u64, multiplier)
    }
}

#[cfg(test)]
mod tests {
    use super::Hasher;

    #[test]
    fn hashes_are_those_of_format_1_and_depend_on_the_seed() {
        let bytes = Vec::from_iter(1..=40);
        for (len, hash) in [
            (0, 0x06a5764ae589b3d8),
            (3, 0x19d629c58204834c),
            (7, 0x7e9f0b29e618da8d),
            (8, 0xf0e0928dd8292377),
            (16, 0x935212053c3e3ff1),
            (40, 0xc88c04d7ded199cc),
        ] {
            assert_eq!(Hasher::new(1).hash(&bytes[..len]), hash);
            assert_ne!(Hasher::new(2).hash(&bytes[..len]), hash);
        }
    }
}
