//! A heap of single lines that reuses the block freed last, and poisons it first.

use super::block::BlockHeader;
use crate::Result;
use crate::cache::LINE;
use crate::models::objects;
use crate::node::Core;
use crate::pool::{self, Layout};

const POISON: u64 = 0xdead;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    pub(crate) offset: usize,
    pub(crate) bytes: usize,
}

impl Block {
    pub(crate) fn holding(_: &Layout, offset: usize, _needed: usize) -> Block {
        Block {
            offset,
            bytes: LINE,
        }
    }

    pub(crate) fn range(self) -> std::ops::Range<usize> {
        self.offset..self.offset + self.bytes
    }
}

#[derive(Default)]
pub(crate) struct Heap {
    free: Vec<usize>,
    ever_used: usize,
    pub(crate) orphans: Vec<Block>,
}

impl Heap {
    pub(crate) fn allocate(
        &mut self,
        core: &Core,
        needed: usize,
        header: BlockHeader,
    ) -> Result<Block> {
        let offset = self.free.pop().unwrap_or_else(|| {
            self.ever_used += 1;
            let unused = pool::blocks(&core.layout, core.id).nth(self.ever_used - 1);
            unused.expect("a model allocates only a few blocks")
        });
        core.cache.store(offset, header.0);
        Ok(Block::holding(&core.layout, offset, needed))
    }

    pub(crate) fn release(
        &mut self,
        core: &Core,
        blocks: impl Iterator<Item = Block>,
    ) -> Result<()> {
        for block in blocks {
            core.cache.store(block.offset + 8, POISON);
            objects::note_reclaimed(block.offset);
            core.cache.write_back(block.range());
            self.free.push(block.offset);
        }
        Ok(())
    }

    pub(crate) fn is_sweep_due(&self, _: &Core) -> bool {
        false
    }

    pub(crate) fn sweep(&mut self, _: &Core, _adopts: bool) -> Result<()> {
        Ok(())
    }

    pub(crate) fn trim(&mut self, _: &Core) -> Result<()> {
        Ok(())
    }

    pub(crate) fn release_empty(&mut self, _: &Core, _keep: usize) -> Result<()> {
        Ok(())
    }
}
