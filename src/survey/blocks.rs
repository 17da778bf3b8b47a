//! The heap's objects, and which of them the roots lead to.
//!
//! A pool does not record where an object's links are. So any word that reads as a link to a block
//! counts as one: data may hide a leak, but nothing reachable is ever called leaked.

use std::ops::Range;

use hashbrown::{HashMap, HashSet};

use super::check::{Check, Leaks};
use crate::cache::{LINE, Lines, lines_of};
use crate::heap::block::{BlockHeader, Body};
use crate::heap::outlook::Outlook;
use crate::heap::run_set::RunSet;
use crate::pool::View;
use crate::pool::space::Space;
use crate::rcu::link::RawLink;

/// What reports call the heap's map, which scripts match on.
const MAP_PART: &str = "segment-table";

const HEADER_BYTES: usize = 8;

#[derive(Clone)]
pub(super) struct Block {
    pub(super) bytes: Range<usize>,
    header: BlockHeader,
    body: Option<Range<usize>>,
}

impl Block {
    /// Every word that may be part of the value, whose alignment decides where it starts.
    pub(super) fn words(&self) -> Range<usize> {
        if self.header.is_apart() {
            return 0..0;
        }
        let len = self.header.value_bytes();
        let is_possible = |at: &usize| len.is_multiple_of(*at) && at + len <= self.bytes.len();
        let furthest = [LINE, 32, 16].into_iter().find(is_possible);
        let start = self.bytes.start;
        start + HEADER_BYTES..start + furthest.unwrap_or(HEADER_BYTES) + len
    }
}

pub(super) struct Objects<'a> {
    view: View<'a>,
    /// What the map has in use and no node holds.
    lines: RunSet,
    /// What unfinished batches are bound to store.
    pub(super) links: HashMap<usize, u64>,
}

impl<'a> Objects<'a> {
    /// `None` if the map or a journal is at fault, which this reports.
    pub(super) fn read(view: View<'a>, check: &mut Check) -> Option<Objects<'a>> {
        let (layout, known) = (view.layout, check.problem_count);
        Space::refresh(view, 0..layout.regions.count());
        let mut used = Lines::default();
        let (mut claimed, mut lines) = (RunSet::default(), RunSet::default());
        let outlooks: Vec<_> = (0..layout.nodes)
            .map(|node| Outlook::read(view, node))
            .collect();
        (outlooks.iter().flatten()).for_each(|outlook| claimed.insert(outlook.claimed.clone()));
        for region in 0..layout.regions.count() {
            let is_sound = Space::default().audit(view, region, &mut |run| used.add_run(run));
            if !is_sound && !claimed.contains(&(region..region + 1)) {
                let detail = format!("the summaries of region {region} disagree with its bits");
                check.report(MAP_PART, layout.region_line(region), detail);
            }
        }
        used.merged()
            .iter()
            .for_each(|run| lines.insert(run.clone()));
        (outlooks.iter().flatten()).for_each(|outlook| outlook.complete_change(&mut lines));

        let (mut links, mut live_lines) = (HashMap::new(), 0_i64);
        for (node, outlook) in outlooks.into_iter().enumerate() {
            let fault = match outlook {
                Err(_) => "is cut short, or disagrees with its totals",
                Ok(outlook) if outlook.held().any(|run| lines.remove(&run) != run.len()) => {
                    "holds lines that are free, or another's"
                }
                Ok(outlook) => {
                    live_lines = live_lines.wrapping_add(outlook.live_lines());
                    links.extend(outlook.links);
                    continue;
                }
            };
            let detail = format!("node {node}'s journal {fault}");
            check.report("journal", layout.claim_line(node), detail);
        }
        if check.problem_count == known && lines.lines() as i64 != live_lines {
            let detail = format!(
                "objects take {} lines, and the nodes count {live_lines}",
                lines.lines()
            );
            check.report(MAP_PART, layout.region_line(0), detail);
        }
        (check.problem_count == known).then_some(Objects { view, lines, links })
    }

    /// The cached word at `place`, or the one that an unfinished batch is bound to put there.
    pub(super) fn load(&self, place: usize) -> u64 {
        let unfinished = self.links.get(&place).copied();
        unfinished.unwrap_or_else(|| self.view.cache.load(place))
    }

    /// The block at `offset`, by its cached first line.
    fn block_at(&self, offset: usize) -> Option<Block> {
        let View { cache, layout } = self.view;
        let header = Some(BlockHeader(cache.load(offset))).filter(|header| header.is_valid())?;
        let body = match header.is_apart() {
            true => Some(Body::read(cache, layout, offset)?.bytes),
            false => None,
        };
        let bytes = offset..offset + header.block_lines() * LINE;
        let is_in_use = self.has(&bytes) && body.iter().all(|body| self.has(body));
        is_in_use.then_some(Block {
            bytes,
            header,
            body,
        })
    }

    fn has(&self, bytes: &Range<usize>) -> bool {
        self.lines.contains(&lines_of(bytes.clone()))
    }

    /// Where `word` would lead, if it could be a link.
    fn offset_in(&self, word: u64) -> Option<usize> {
        let (link, offset) = (RawLink(word), RawLink(word).offset());
        (link.writer() < self.view.layout.nodes && self.has(&(offset..offset + 1)))
            .then_some(offset)
    }

    pub(super) fn leads_to_an_object(&self, word: u64) -> bool {
        self.offset_in(word).is_some_and(|offset| {
            self.view.cache.invalidate(offset..offset + HEADER_BYTES);
            self.block_at(offset).is_some()
        })
    }

    /// The same, for a link whose target's first line is fresh.
    pub(super) fn has_block(&self, link: RawLink) -> bool {
        self.block_at(link.offset()).is_some()
    }

    /// The bytes that a root takes, if those are in use.
    pub(super) fn extent_of(&self, root: &crate::names::RootEntry) -> Option<Range<usize>> {
        let area = &root.area;
        let start = if root.has_header {
            area.start - LINE
        } else {
            area.start
        };
        Some(start..area.end).filter(|bytes| self.has(bytes))
    }

    /// The blocks that the words of `level` lead to, directly or not.
    pub(super) fn reachable(&self, mut level: Vec<Range<usize>>) -> Vec<Block> {
        let (cache, mut stale) = (self.view.cache, Lines::default());
        let (mut seen, mut blocks) = (HashSet::new(), Vec::new());
        // A level at a time, so that its objects share their fences.
        while !level.is_empty() {
            level.iter().for_each(|words| stale.add(words.clone()));
            cache.invalidate_all(&mut stale);
            let targets: Vec<usize> = (level.iter().flat_map(|words| words.clone().step_by(8)))
                .filter_map(|place| self.offset_in(self.load(place)))
                .filter(|offset| seen.insert(*offset))
                .collect();
            targets.iter().for_each(|offset| stale.add_word(*offset));
            cache.invalidate_all(&mut stale);
            let first = blocks.len();
            blocks.extend(
                targets
                    .into_iter()
                    .filter_map(|offset| self.block_at(offset)),
            );
            level = blocks[first..].iter().map(Block::words).collect();
        }
        blocks
    }

    /// Counts what is in use beside `roots` and `reached`, and reports what of that is no object.
    pub(super) fn leaks(
        &self,
        roots: &[Range<usize>],
        reached: &[Block],
        check: &mut Check,
    ) -> Leaks {
        let (cache, mut known, mut rest) = (self.view.cache, Lines::default(), self.lines.clone());
        let parts = (reached.iter()).flat_map(|block| block.body.iter().chain([&block.bytes]));
        parts
            .chain(roots)
            .for_each(|bytes| known.add(bytes.clone()));
        known.merged().iter().for_each(|run| _ = rest.remove(run));
        let mut leaks = Leaks {
            objects: 0,
            bytes: rest.lines() * LINE,
        };
        // A body has no header, and its block may come after it.
        let mut headless = RunSet::default();
        while let Some(line) = rest.pop(1) {
            cache.invalidate(line.start * LINE..line.end * LINE);
            match self.block_at(line.start * LINE) {
                Some(block) => {
                    leaks.objects += 1;
                    for bytes in block.body.into_iter().chain([block.bytes]) {
                        rest.remove(&lines_of(bytes.clone()));
                        headless.remove(&lines_of(bytes));
                    }
                }
                None => headless.insert(line),
            }
        }
        for run in headless.iter() {
            let word = cache.load(run.start * LINE);
            let detail = format!(
                "{} lines are in use, and {word:#x} is not their header",
                run.len()
            );
            check.report("block", run.start * LINE, detail);
        }
        leaks
    }
}
