//! A node's write side: committing a batch under three fences, and reusing what was freed.

use std::collections::VecDeque;

use super::block::{BlockHeader, BlockState, Retirer};
use super::changes::Changes;
use super::heap::{Block, Heap};
use super::link::RawLink;
use crate::Result;
use crate::cache::{Cache, Lines, Rule};
use crate::crash;
use crate::node::Core;
use crate::node::log::{Entry, Log};
use crate::node::members::Progress;
use crate::node::stamp::{Clock, Horizons, window};
use crate::pool::Layout;

/// Reading the members' progress takes two fences, so it waits until this much has been freed.
const COLLECT_BYTES: usize = 64 << 10;

pub(crate) struct Writer {
    pub(crate) heap: Heap,
    pub(crate) changes: Changes,
    pub(crate) clock: Clock,
    pub(crate) log: Log,
    /// Each block with the position that all members must acknowledge before it is reused.
    retired: VecDeque<(u64, Block)>,
    pub(crate) awaiting_bytes: usize,
    /// What is left of the commits and the freed bytes that may pass before the next collection.
    commits_left: u64,
    bytes_left: usize,
    entries: Vec<Entry>,
    modified: Lines,
    dirty: Lines,
}

impl Writer {
    /// Goes on from where the previous holder of the id stopped.
    pub(crate) fn resume(
        cache: &Cache,
        layout: &Layout,
        node: usize,
        horizons: &Horizons,
    ) -> Writer {
        cache.invalidate(layout.log(node));
        let head = cache.load(layout.head(node));
        let clock = Clock::resume(cache.load(layout.clock(node)), head, layout.stamp_bits);
        horizons.raise(node, clock.birth_time());
        Writer {
            heap: Heap::default(),
            changes: Changes::default(),
            clock,
            log: Log::resume(node, head),
            retired: VecDeque::new(),
            awaiting_bytes: 0,
            commits_left: 0,
            bytes_left: 0,
            entries: Vec::new(),
            modified: Lines::default(),
            dirty: Lines::default(),
        }
    }

    /// Publishes `changes`. A node that dies in here leaks at most the blocks that they name.
    pub(crate) fn commit(&mut self, core: &Core) {
        let Core { cache, layout, .. } = core;
        if !self.changes.born.is_empty() {
            self.clock.note_births();
        }
        self.clock.tick();
        self.describe_changes();
        if let Some(watch) = &core.watch {
            watch.publish(&self.changes.assigned);
        }

        // The new objects reach memory before any link to them.
        if cache.keeps(Rule::ObjectWriteBack) {
            self.changes
                .born
                .merged()
                .iter()
                .for_each(|run| self.dirty.add_run(run.clone()));
        }
        self.log
            .stage(cache, layout, &self.entries, &mut self.dirty);
        crash::point("commit:filled");
        cache.write_back_all(&mut self.dirty);
        crash::point("commit:objects-written");

        // The links, and the clock, reach memory before the log says so.
        core.horizons.raise(core.id, self.clock.birth_time());
        for (place, link) in &self.changes.assigned {
            cache.store(*place, link.0);
            crash::point("commit:link-stored");
            if cache.keeps(Rule::LinkWriteBack) {
                self.dirty.add_word(*place);
            }
        }
        cache.store(layout.clock(core.id), self.clock.now());
        self.dirty.add_word(layout.clock(core.id));
        cache.write_back_all(&mut self.dirty);
        crash::point("commit:links-written");

        // A block is marked retired only once no link in memory leads to it.
        self.retire(core, self.log.head() + self.entries.len() as u64);
        self.log
            .publish(cache, layout, &self.entries, &mut self.dirty);
        self.changes.clear();
        crash::point("commit:logged");
        self.commits_left = self.commits_left.saturating_sub(1);
    }

    fn describe_changes(&mut self) {
        let is_tracked = |(_, link): &&(usize, RawLink)| link.0 & RawLink::UNTRACKED == 0;
        self.modified.clear();
        self.changes
            .assigned
            .iter()
            .filter(is_tracked)
            .for_each(|(place, _)| self.modified.add_word(*place));
        self.entries.clear();
        self.entries.extend(
            self.changes
                .born
                .merged()
                .iter()
                .flat_map(Entry::pieces)
                .map(Entry::Born),
        );
        self.entries.extend(
            self.modified
                .merged()
                .iter()
                .flat_map(Entry::pieces)
                .map(Entry::Modified),
        );
        // Every commit moves the head, so that each free has something to be acknowledged by.
        self.entries.push(Entry::Clock(self.clock.now()));
    }

    fn retire(&mut self, core: &Core, position: u64) {
        let before = self.retired.len();
        for block in &self.changes.freed {
            let header = BlockHeader(core.cache.load(block.offset));
            if header.state() == BlockState::Live {
                core.cache.store(
                    block.offset,
                    header.retired_by(Retirer::new(core.id, core.incarnation)).0,
                );
                self.dirty.add_word(block.offset);
                self.retired.push_back((position, *block));
                if let Some(watch) = &core.watch {
                    watch.retire(block.offset, position);
                }
            }
        }
        self.retired
            .extend(self.heap.orphans.drain(..).map(|block| (position, block)));
        let bytes: usize = self
            .retired
            .range(before..)
            .map(|(_, block)| block.bytes)
            .sum();
        self.bytes_left = self.bytes_left.saturating_sub(bytes);
        self.awaiting_bytes += bytes;
        core.cache.store(
            core.layout.awaiting_bytes(core.id),
            self.awaiting_bytes as u64,
        );
    }

    /// Forgets `changes`, and takes back the blocks that they allocated.
    pub(crate) fn abort(&mut self, core: &Core) {
        let mut blocks = std::mem::take(&mut self.changes.allocated);
        for block in &blocks {
            let retired = BlockHeader::FREE.retired_by(Retirer::new(core.id, core.incarnation));
            core.cache.store(block.offset, retired.0);
            self.changes.born.add_word(block.offset);
        }
        // No dirty line may be left in memory that another node could get.
        core.cache.write_back_all(&mut self.changes.born);
        self.changes.clear();
        // The caller has an error of its own to report, and the next release tries again.
        let _ = self.heap.release(core, blocks.drain(..));
    }

    pub(crate) fn is_collection_due(&self) -> bool {
        self.commits_left == 0 || self.bytes_left == 0
    }

    /// Reads how far the members have come, and lets the clock run accordingly.
    pub(crate) fn synchronize(&mut self, core: &Core) -> Result<Progress> {
        let progress = self.read_progress(core)?;
        if !self.clock.can_tick() && self.heap.orphans.is_empty() {
            return Ok(progress);
        }
        // Without a commit, objects that waited for the clock would stay young.
        self.commit(core);
        Ok(progress)
    }

    fn read_progress(&mut self, core: &Core) -> Result<Progress> {
        let head = self.log.head();
        let progress = Progress::read(&core.cache, &core.layout, core.id, head)?;
        core.check_member()?;
        let seen = if core.cache.keeps(Rule::StampWindow) {
            progress.seen.position
        } else {
            head
        };
        self.clock.note_progress(seen, head);
        Ok(progress)
    }

    /// Reuses every block that all members have acknowledged. Returns how far they have come.
    pub(crate) fn collect(&mut self, core: &Core) -> Result<Progress> {
        let progress = self.synchronize(core)?;
        self.commits_left = window(core.layout.stamp_bits) / 8;
        self.bytes_left = COLLECT_BYTES.min(core.awaiting_limit() / 4);

        let ripe = self
            .retired
            .partition_point(|(position, _)| *position <= progress.acknowledged.position);
        if ripe > 0 {
            self.awaiting_bytes -= self
                .retired
                .range(..ripe)
                .map(|(_, block)| block.bytes)
                .sum::<usize>();
            core.cache.publish(
                core.layout.awaiting_bytes(core.id),
                self.awaiting_bytes as u64,
            );
        }
        self.heap
            .release(core, self.retired.drain(..ripe).map(|(_, block)| block))?;
        self.heap.trim(core)?;
        Ok(progress)
    }

    /// The position by which everything retired so far is acknowledged, if anything is.
    pub(crate) fn last_retirement(&self) -> Option<u64> {
        let orphans = (!self.heap.orphans.is_empty()).then_some(self.log.head() + 1);
        orphans.or(self.retired.back().map(|(position, _)| *position))
    }
}

impl Core {
    pub(crate) fn awaiting_limit(&self) -> usize {
        self.options.awaiting_limit.unwrap_or(self.heap_bytes / 4)
    }
}
