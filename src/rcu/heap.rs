//! One node's heap: slabs for small blocks, and runs of segments for large ones.
//!
//! A slab has one owner, and only that node hands out its blocks. Another node that frees one marks
//! it free in its header, where the owner's next sweep finds it. The slabs of a node that has gone
//! wait for it to come back, unless another needs the room.

use std::ops::Range;

use super::block::{BlockHeader, BlockState, Retirer};
use super::slabs::{Slabs, class_lines};
use crate::cache::{LINE, Lines, Rule};
use crate::crash;
use crate::node::Core;
use crate::node::members::Member;
use crate::pool::{Layout, Purpose, Run, Segments};
use crate::{Error, Result};

/// Slabs are claimed up to this much at a time, and this much stays claimed while it is empty.
const CLAIM_BYTES: usize = 256 << 10;
const SPARE_BYTES: usize = 2 << 20;
const DAMAGED: Error = Error::Damaged { part: "heap block" };

#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    pub(crate) offset: usize,
    pub(crate) bytes: usize,
}

impl Block {
    /// The block at `offset` that was allocated to hold `needed` bytes.
    pub(crate) fn holding(layout: &Layout, offset: usize, needed: usize) -> Block {
        let large = needed.next_multiple_of(layout.segment_bytes);
        Block {
            offset,
            bytes: if is_large(layout, needed) {
                large
            } else {
                class_lines(needed) * LINE
            },
        }
    }

    pub(crate) fn range(self) -> Range<usize> {
        self.offset..self.offset + self.bytes
    }
}

pub(crate) fn is_large(layout: &Layout, bytes: usize) -> bool {
    bytes > layout.segment_bytes / 2
}

#[derive(Default)]
pub(crate) struct Heap {
    slabs: Slabs,
    has_taken_up: bool,
    /// The sum of all nodes' `returned_bytes` at the latest sweep.
    returned_at_sweep: u64,
    /// Blocks that a node retired before it went, and that this one has retired in its stead.
    pub(crate) orphans: Vec<Block>,
    /// Blocks that this node has yet to give back, because the pool's lock could not be had.
    unreleased: Vec<Block>,
    dirty: Lines,
}

impl Heap {
    /// A block of at least `needed` bytes, with `header` in place.
    #[inline]
    pub(crate) fn allocate(
        &mut self,
        core: &Core,
        needed: usize,
        header: BlockHeader,
    ) -> Result<Block> {
        let layout = &core.layout;
        let offset = if is_large(layout, needed) {
            self.making_room(core, needed, |_| claim_run(core, needed, Some(header)))?
        } else {
            let lines = class_lines(needed);
            let offset = match self.slabs.take(layout, lines) {
                Some(offset) => offset,
                None => self.making_room(core, needed, |heap| heap.take_or_claim(core, lines))?,
            };
            core.cache.store(offset, header.0);
            // Readers' engines have flushed a reused block, and blocks go out in order.
            core.cache.prefetch(offset + lines * LINE);
            offset
        };
        #[cfg(feature = "faults")]
        crate::faults::note_allocation(&core.cache, offset);
        Ok(Block::holding(layout, offset, needed))
    }

    /// Zeroed segments with no header, which engines never invalidate.
    pub(crate) fn allocate_bulk(&mut self, core: &Core, needed: usize) -> Result<Block> {
        let offset = self.making_room(core, needed, |_| claim_run(core, needed, None))?;
        Ok(Block::holding(&core.layout, offset, needed))
    }

    #[cold]
    fn making_room(
        &mut self,
        core: &Core,
        needed: usize,
        attempt: impl Fn(&mut Heap) -> Result<Option<usize>>,
    ) -> Result<usize> {
        if needed <= core.heap_bytes {
            if !self.has_taken_up || self.is_sweep_due(core) {
                self.sweep(core, false)?;
            }
            if let Some(offset) = attempt(self)? {
                return Ok(offset);
            }
            self.sweep(core, true)?;
            self.release_empty(core, 0)?;
            if let Some(offset) = attempt(self)? {
                return Ok(offset);
            }
        }
        Err(Error::HeapFull { bytes: needed })
    }

    fn take_or_claim(&mut self, core: &Core, lines: usize) -> Result<Option<usize>> {
        let Core { cache, layout, .. } = core;
        if let Some(offset) = self.slabs.take(layout, lines) {
            return Ok(Some(offset));
        }
        let _lock = core.lock_pool()?;
        let mut table = Segments::read(cache, layout)?;
        let most = (CLAIM_BYTES / layout.segment_bytes)
            .min(layout.segments / 128)
            .max(1);
        let mut next = 0;
        for _ in 0..self.slabs.count_of(lines).clamp(1, most) {
            let Some(segments) = table.find_free(next, 1)? else {
                break;
            };
            next = segments.end;
            if self.slabs.owns(segments.start) {
                return Err(Error::Damaged {
                    part: "segment table",
                });
            }
            let run = Run {
                segments,
                purpose: Purpose::Slab { lines },
                owner: core.id,
            };
            if !take_over(core, &mut table, &run.segments).is_empty() {
                for block in run.blocks(layout) {
                    cache.store(block, BlockHeader::FREE.0);
                    self.dirty.add_word(block);
                }
                cache.write_back_all(&mut self.dirty);
            }
            table.record(&run);
            crash::point("claim:recorded");
            self.slabs.add(layout, run.segments.start, lines);
            run.blocks(layout)
                .for_each(|block| _ = self.slabs.put(layout, block));
        }
        Ok(self.slabs.take(layout, lines))
    }

    /// Takes back blocks that nobody can reach and whose lines are clean.
    pub(crate) fn release(
        &mut self,
        core: &Core,
        blocks: impl Iterator<Item = Block>,
    ) -> Result<()> {
        let Core { cache, layout, .. } = core;
        let (mut returned, mut is_damaged) = (0, false);
        for block in blocks {
            #[cfg(feature = "faults")]
            crate::faults::poison(cache, block.range(), &mut self.dirty);
            if is_large(layout, block.bytes) {
                self.unreleased.push(block);
            } else if self.slabs.owns(layout.segment_of(block.offset)) {
                is_damaged |= !self.slabs.put(layout, block.offset);
            } else {
                cache.store(block.offset, BlockHeader::FREE.0);
                self.dirty.add_word(block.offset);
                returned += block.bytes as u64;
            }
        }
        cache.write_back_all(&mut self.dirty);
        if returned > 0 {
            crash::point("reclaim:marked-free");
            let total = layout.returned_bytes(core.id);
            cache.publish(total, cache.load(total).wrapping_add(returned));
        }
        self.release_runs(core)?;
        if is_damaged { Err(DAMAGED) } else { Ok(()) }
    }

    fn release_runs(&mut self, core: &Core) -> Result<()> {
        if self.unreleased.is_empty() {
            return Ok(());
        }
        let _lock = core.lock_pool()?;
        let table = Segments::read(&core.cache, &core.layout)?;
        while let Some(block) = self.unreleased.pop() {
            let first = core.layout.segment_of(block.offset);
            table
                .run(first)?
                .filter(|run| run.bytes(&core.layout) == block.range())
                .ok_or(DAMAGED)?;
            table.release(first);
            crash::point("reclaim:released");
        }
        Ok(())
    }

    /// Gives other nodes the empty slabs that this one is unlikely to need.
    pub(crate) fn trim(&mut self, core: &Core) -> Result<()> {
        let spare = (SPARE_BYTES / core.layout.segment_bytes)
            .max(2)
            .min(core.layout.segments / 64);
        if self.slabs.empty_count() > 2 * spare {
            self.release_empty(core, spare)
        } else {
            Ok(())
        }
    }

    pub(crate) fn release_empty(&mut self, core: &Core, keep: usize) -> Result<()> {
        if self.slabs.empty_count() > keep {
            let _lock = core.lock_pool()?;
            let table = Segments::read(&core.cache, &core.layout)?;
            self.slabs
                .remove_empty(keep)
                .into_iter()
                .for_each(|segment| table.release(segment));
        }
        Ok(())
    }

    /// Whether other nodes may have freed enough of this heap to pay for reading all its headers.
    pub(crate) fn is_sweep_due(&self, core: &Core) -> bool {
        let owned = (self.slabs.len() * core.layout.segment_bytes) as u64;
        self.has_taken_up && returned_bytes(core).wrapping_sub(self.returned_at_sweep) > owned / 8
    }

    /// Finds the free and the orphaned blocks of this heap. With `adopts`, it first makes the slabs
    /// of absent nodes its own.
    pub(crate) fn sweep(&mut self, core: &Core, adopts: bool) -> Result<()> {
        self.returned_at_sweep = returned_bytes(core);
        self.take_up(core, adopts)?;
        for segment in self.slabs.segments() {
            let taken = self.slabs.taken(&core.layout, segment).into_iter();
            self.examine(
                core,
                taken
                    .map(|(offset, bytes)| Block { offset, bytes })
                    .collect(),
            )?;
        }
        Ok(())
    }

    /// Reads from the segment table what is this node's: from an earlier incarnation, or to adopt.
    fn take_up(&mut self, core: &Core, adopts: bool) -> Result<()> {
        let Core { cache, layout, .. } = core;
        let _lock = core.lock_pool()?;
        let table = Segments::read(cache, layout)?;
        Member::refresh_all(cache, layout);
        let mut large = Vec::new();
        for run in table.runs()? {
            let is_mine = run.owner == core.id
                || adopts && !Member::cached(cache, layout, run.owner).is_live();
            match run.purpose {
                Purpose::Slab { lines } if is_mine && !self.slabs.owns(run.segments.start) => {
                    if lines != class_lines(lines * LINE) {
                        return Err(DAMAGED);
                    }
                    if cache.keeps(Rule::TakeOver) {
                        cache.invalidate(run.bytes(layout));
                    }
                    if run.owner != core.id {
                        table.record(&Run {
                            owner: core.id,
                            ..run.clone()
                        });
                    }
                    self.slabs.add(layout, run.segments.start, lines);
                }
                Purpose::Large => large.push(Block {
                    offset: run.bytes(layout).start,
                    bytes: run.block_bytes(layout),
                }),
                _ => {}
            }
        }
        self.has_taken_up = true;
        // A large block has no lasting owner: the lock decides who takes an orphan.
        self.examine(core, large)
    }

    fn examine(&mut self, core: &Core, blocks: Vec<Block>) -> Result<()> {
        let Core { cache, layout, .. } = core;
        blocks
            .iter()
            .for_each(|block| self.dirty.add_word(block.offset));
        cache.invalidate_all(&mut self.dirty);
        let myself = Retirer::new(core.id, core.incarnation);
        let mut retired = Vec::new();
        for block in blocks {
            let header = BlockHeader(cache.load(block.offset));
            match header.state() {
                BlockState::Live => {}
                BlockState::Free if !is_large(layout, block.bytes) => {
                    _ = self.slabs.put(layout, block.offset)
                }
                BlockState::Retired(retirer) if retirer == myself => {}
                BlockState::Retired(retirer) if retirer.node < layout.nodes => {
                    retired.push((block, header, retirer))
                }
                _ => return Err(DAMAGED),
            }
        }
        if !retired.is_empty() {
            Member::refresh_all(cache, layout);
        }
        retired
            .retain(|(_, _, retirer)| retirer.is_gone(Member::cached(cache, layout, retirer.node)));
        // The retirer may have written to these lines between the reading above and its end.
        retired
            .iter()
            .for_each(|(block, ..)| self.dirty.add_word(block.offset));
        cache.invalidate_all(&mut self.dirty);
        for (block, header, _) in retired {
            cache.store(block.offset, header.retired_by(myself).0);
            self.dirty.add_word(block.offset);
            self.orphans.push(block);
            crash::point("sweep:orphan-retired");
        }
        cache.write_back_all(&mut self.dirty);
        Ok(())
    }
}

/// Only a hint, so the cached values do.
fn returned_bytes(core: &Core) -> u64 {
    let others = (0..core.layout.nodes).filter(|node| *node != core.id);
    others.fold(0, |sum, node| {
        sum.wrapping_add(core.cache.load(core.layout.returned_bytes(node)))
    })
}

/// Claims whole segments: a block with `header`, or zeroed bulk memory if there is none.
fn claim_run(core: &Core, needed: usize, header: Option<BlockHeader>) -> Result<Option<usize>> {
    let Core { cache, layout, .. } = core;
    let _lock = core.lock_pool()?;
    let mut table = Segments::read(cache, layout)?;
    let Some(segments) = table.find_free(0, needed.div_ceil(layout.segment_bytes))? else {
        return Ok(None);
    };
    let (offset, used) = (
        layout.segment(segments.start),
        take_over(core, &mut table, &segments),
    );
    let purpose = match header {
        Some(header) => {
            cache.publish(offset, header.0);
            Purpose::Large
        }
        None => {
            // SAFETY: these segments are free, and this node holds the pool's lock.
            unsafe { cache.zero(used.clone()) };
            cache.write_back(used);
            Purpose::Bulk
        }
    };
    table.record(&Run {
        segments,
        purpose,
        owner: core.id,
    });
    Ok(Some(offset))
}

/// Invalidates free `segments` before this node writes them. Returns the bytes that may not be zero.
fn take_over(core: &Core, table: &mut Segments<'_>, segments: &Range<usize>) -> Range<usize> {
    let used_before = table.raise_high_water(segments);
    crash::point("claim:high-water");
    let used = if core.pool.header.starts_zeroed {
        &used_before
    } else {
        segments
    };
    let bytes = core.layout.segment(used.start)..core.layout.segment(used.end);
    if core.cache.keeps(Rule::TakeOver) {
        core.cache.invalidate(bytes.clone());
    }
    bytes
}
