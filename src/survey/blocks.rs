//! The heap's blocks, and which of them the roots lead to.
//!
//! A pool does not record where an object's links are. So any word that reads as a link to a live
//! block counts as one: data may hide a leak, but nothing reachable is ever called leaked.

use std::ops::Range;

use hashbrown::HashSet;

use crate::cache::{Cache, LINE, Lines};
use crate::pool::{Layout, Purpose, Run};
use crate::rcu::block::{BlockHeader, BlockState};
use crate::rcu::link::RawLink;

const HEADER_BYTES: usize = 8;

pub(super) struct Block {
    pub(super) bytes: Range<usize>,
    /// A bulk run has none, and is in use for as long as it is in the table.
    pub(super) header: Option<BlockHeader>,
}

impl Block {
    pub(super) fn is_live(&self) -> bool {
        self.header
            .is_none_or(|header| header.state() == BlockState::Live)
    }

    pub(super) fn fits_its_value(&self) -> bool {
        self.header
            .is_none_or(|header| HEADER_BYTES + header.value_bytes() <= self.bytes.len())
    }
}

pub(super) struct BlockMap<'a> {
    cache: &'a Cache,
    layout: &'a Layout,
    pub(super) runs: Vec<Run>,
}

impl<'a> BlockMap<'a> {
    /// Invalidates every block's header.
    pub(super) fn read(cache: &'a Cache, layout: &'a Layout, runs: Vec<Run>) -> BlockMap<'a> {
        let mut headers = Lines::default();
        for run in &runs {
            run.blocks(layout).for_each(|block| headers.add_word(block));
            cache.invalidate_all(&mut headers);
        }
        BlockMap {
            cache,
            layout,
            runs,
        }
    }

    fn block(&self, run: &Run, start: usize) -> Block {
        Block {
            bytes: start..start + run.block_bytes(self.layout),
            header: (run.purpose != Purpose::Bulk).then(|| BlockHeader(self.cache.load(start))),
        }
    }

    pub(super) fn blocks_of(&self, run: &Run) -> impl Iterator<Item = Block> {
        let bulk = (run.purpose == Purpose::Bulk).then(|| run.bytes(self.layout).start);
        let starts = run.blocks(self.layout).chain(bulk);
        starts.map(move |start| self.block(run, start))
    }

    pub(super) fn live(&self) -> impl Iterator<Item = Block> {
        let blocks = self.runs.iter().flat_map(|run| self.blocks_of(run));
        blocks.filter(Block::is_live)
    }

    /// The block that has the byte at `offset`.
    pub(super) fn containing(&self, offset: usize) -> Option<Block> {
        let is_before = |run: &Run| run.bytes(self.layout).end <= offset;
        let run = self.runs.get(self.runs.partition_point(is_before))?;
        let (bytes, size) = (run.bytes(self.layout), run.block_bytes(self.layout));
        let start = bytes.start + offset.checked_sub(bytes.start)? / size * size;
        (start + size <= bytes.end).then(|| self.block(run, start))
    }

    /// The live object that `word` leads to, if it is a link.
    pub(super) fn target_of(&self, word: u64) -> Option<Block> {
        let link = RawLink(word);
        if !self.layout.heap().contains(&link.offset()) || link.writer() >= self.layout.nodes {
            return None;
        }
        self.containing(link.offset()).filter(|block| {
            block.bytes.start == link.offset() && block.header.is_some() && block.is_live()
        })
    }

    /// Reads the target's header again, since the object may be newer than this map.
    pub(super) fn leads_to_an_object_now(&self, word: u64) -> bool {
        if let Some(block) = self.containing(RawLink(word).offset()) {
            self.cache
                .invalidate(block.bytes.start..block.bytes.start + HEADER_BYTES);
        }
        self.target_of(word).is_some()
    }

    /// Every word that may be part of the value, whose alignment decides where it starts.
    pub(super) fn value_of(&self, block: &Block) -> Range<usize> {
        let Some(len) = block.header.map(BlockHeader::value_bytes) else {
            return 0..0;
        };
        let is_possible = |at: &usize| len.is_multiple_of(*at) && at + len <= block.bytes.len();
        let furthest = [LINE, 32, 16].into_iter().find(is_possible);
        let end = block.bytes.start + furthest.unwrap_or(HEADER_BYTES) + len;
        block.bytes.start + HEADER_BYTES..end.min(block.bytes.end)
    }

    /// The offset of each block that holds one of `roots`, or that one leads to.
    pub(super) fn reachable(&self, roots: impl Iterator<Item = Range<usize>>) -> HashSet<usize> {
        let (mut reached, mut level) = (HashSet::new(), Vec::new());
        for area in roots {
            if let Some(block) = self.holder_of(&area) {
                reached.insert(block.bytes.start);
                level.extend(block.header.map(|_| area));
            }
        }
        // A level at a time, so that its objects share one fence.
        let mut stale = Lines::default();
        while !level.is_empty() {
            level.iter().for_each(|value| stale.add(value.clone()));
            self.cache.invalidate_all(&mut stale);
            let words = level.into_iter().flat_map(|value| value.step_by(8));
            level = words
                .filter_map(|word| self.target_of(self.cache.load(word)))
                .filter(|block| reached.insert(block.bytes.start))
                .map(|block| self.value_of(&block))
                .collect();
        }
        reached
    }

    /// The live block that holds the root `area`, which may be empty.
    pub(super) fn holder_of(&self, area: &Range<usize>) -> Option<Block> {
        let is_bulk_run = |block: &Block| block.header.is_none() && !area.is_empty();
        let bulk = self.containing(area.start).filter(is_bulk_run);
        bulk.or_else(|| self.containing(area.start - LINE))
            .filter(|block| block.is_live() && area.end <= block.bytes.end)
    }
}
