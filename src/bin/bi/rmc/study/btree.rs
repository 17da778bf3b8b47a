//! The paper's B-tree: every level is full but the last, which fills from the left.
//!
//! A node is a count, its keys, their values and its children, a word each. With 168 children, the
//! paper's best, it just fills a page. No node crosses more page boundaries than it must.

use anyhow::Context;
use bounded_incoherence::rmc::Region;
use bounded_incoherence::rmc::allocator_api2::vec::Vec;

pub const PAGE_WORDS: usize = 4096 / 8;
/// The root is nobody's child.
const NO_CHILD: u64 = 0;

/// The SplitMix64 generator's `n`th number.
pub fn random(n: usize) -> u64 {
    let mut bits = (n as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    for (shift, factor) in [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb)] {
        bits = (bits ^ bits >> shift).wrapping_mul(factor);
    }
    bits ^ bits >> 31
}

/// Keys rise with their rank, by random steps, and are even. The value of a key is its rank.
pub fn key_of(rank: usize) -> u64 {
    (rank as u64) << 32 | random(rank) & 0xffff_fffe
}

/// Where the nodes of a tree go.
#[derive(Clone, Copy)]
pub struct Shape {
    pub keys: usize,
    pub fan_out: usize,
}

impl Shape {
    fn nodes(self) -> usize {
        self.keys.div_ceil(self.fan_out - 1)
    }

    /// The first word of the node with this number, counting level by level.
    fn start_of(self, node: usize) -> usize {
        let words = 3 * self.fan_out - 1;
        let (group_words, group_nodes) = (
            words.next_multiple_of(PAGE_WORDS),
            (PAGE_WORDS / words).max(1),
        );
        node / group_nodes * group_words + node % group_nodes * words
    }

    pub fn pages(self) -> usize {
        self.start_of(self.nodes()).div_ceil(PAGE_WORDS)
    }
}

pub struct Tree<'r> {
    shape: Shape,
    memory: Vec<u64, &'r Region>,
    /// Words before the first page boundary.
    skipped: usize,
}

impl<'r> Tree<'r> {
    pub fn build(region: &'r Region, shape: Shape) -> anyhow::Result<Tree<'r>> {
        let (mut memory, len) = (
            Vec::<u64, _>::new_in(region),
            (shape.pages() + 1) * PAGE_WORDS,
        );
        memory
            .try_reserve_exact(len)
            .ok()
            .context("cannot borrow memory for the tree")?;
        memory.resize(len, 0);
        let mut tree = Tree {
            shape,
            skipped: memory.as_ptr().align_offset(PAGE_WORDS * 8),
            memory,
        };
        tree.fill(0, &mut 0);
        Ok(tree)
    }

    /// Fills a subtree in key order.
    fn fill(&mut self, node: usize, rank: &mut usize) {
        let (shape, most) = (self.shape, self.shape.fan_out - 1);
        let (start, count) = (
            self.skipped + shape.start_of(node),
            most.min(shape.keys - node * most),
        );
        self.memory[start] = count as u64;
        for slot in 0..=count {
            let child = node * shape.fan_out + 1 + slot;
            if child < shape.nodes() {
                self.memory[start + 1 + 2 * most + slot] = shape.start_of(child) as u64;
                self.fill(child, rank);
            }
            if slot < count {
                self.memory[start + 1 + slot] = key_of(*rank);
                self.memory[start + 1 + most + slot] = *rank as u64;
                *rank += 1;
            }
        }
    }

    /// The value of `key`. `touch` is told the number of each word that is read.
    #[inline]
    pub fn search(&self, key: u64, mut touch: impl FnMut(usize)) -> Option<u64> {
        let (words, most) = (&self.memory[self.skipped..], self.shape.fan_out - 1);
        let mut read = |word: usize| {
            touch(word);
            words[word]
        };
        let mut node = 0;
        loop {
            let (mut low, mut high) = (0, read(node) as usize);
            while low < high {
                let middle = low.midpoint(high);
                match read(node + 1 + middle).cmp(&key) {
                    std::cmp::Ordering::Less => low = middle + 1,
                    std::cmp::Ordering::Greater => high = middle,
                    std::cmp::Ordering::Equal => return Some(read(node + 1 + most + middle)),
                }
            }
            node =
                Some(read(node + 1 + 2 * most + low)).filter(|child| *child != NO_CHILD)? as usize;
        }
    }
}
