//! The header word at the start of each heap block. These words are the heap's stored state.
//!
//! From the top: state (2 bits), retiring node (8), its incarnation's low bits (14), and the size
//! of the value in bytes (40). Retiring keeps the size, which readers of a slice may still need.

use crate::node::members::Member;

const SIZE: u64 = (1 << 40) - 1;
const INCARNATION: u64 = (1 << 14) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BlockState {
    Free,
    Live,
    /// Freed by a node that waits, or waited, for the members to acknowledge it. An owner leaves
    /// this in place when it gets its own block back, since it has that in its process memory.
    Retired(Retirer),
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Retirer {
    pub(crate) node: usize,
    incarnation: u64,
}

impl Retirer {
    pub(crate) fn new(node: usize, incarnation: u64) -> Retirer {
        Retirer {
            node,
            incarnation: incarnation & INCARNATION,
        }
    }

    /// `member` was read after the header. Equal low bits by chance only put off the reuse.
    pub(crate) fn is_gone(self, member: Member) -> bool {
        !member.is_live() || self != Retirer::new(self.node, member.incarnation)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct BlockHeader(pub(crate) u64);

impl BlockHeader {
    pub(crate) const FREE: BlockHeader = BlockHeader(0);

    pub(crate) fn live(value_bytes: usize) -> BlockHeader {
        BlockHeader(1 << 62 | value_bytes as u64)
    }

    pub(crate) fn retired_by(self, retirer: Retirer) -> BlockHeader {
        BlockHeader(
            2 << 62 | (retirer.node as u64) << 54 | retirer.incarnation << 40 | self.0 & SIZE,
        )
    }

    #[inline]
    pub(crate) fn value_bytes(self) -> usize {
        (self.0 & SIZE) as usize
    }

    pub(crate) fn state(self) -> BlockState {
        match self.0 >> 62 {
            0 if self.0 == 0 => BlockState::Free,
            1 if self.0 >> 40 == 1 << 22 => BlockState::Live,
            2 => BlockState::Retired(Retirer::new(
                usize::from((self.0 >> 54) as u8),
                self.0 >> 40,
            )),
            _ => BlockState::Damaged,
        }
    }
}
