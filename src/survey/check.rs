//! Whether a pool's metadata is consistent, and what has leaked.

use std::ops::Range;

use hashbrown::HashSet;
use serde::Serialize;

use super::blocks::{Block, BlockMap};
use super::tables::check_nodes;
use crate::cache::{Cache, LINE};
use crate::node::Coroner;
use crate::node::members::Member;
use crate::pool::{Layout, Purpose, Run, Segments};
use crate::rcu::RootEntry;
use crate::rcu::block::{BlockHeader, BlockState};
use crate::rcu::link::RawLink;
use crate::rcu::slabs::class_lines;
use crate::sync::delegation::{Delegation, LINK_AT};
use crate::{HashMap, OrderedMap, Pool, Result};

const LISTED_PROBLEMS: usize = 100;
/// Scans of the heap before concluding that its writers will not pause.
const SCANS: usize = 3;

#[derive(Debug, Default, Serialize)]
pub struct Check {
    pub problem_count: usize,
    /// The first hundred.
    pub problems: Vec<Problem>,
    /// False if it changed during every scan, or damage was in the way.
    pub heap_checked: bool,
    pub leaks: Option<Leaks>,
    /// The present members. An update that one is making counts as leaked until it commits.
    pub members: Vec<usize>,
}

#[derive(Debug, Serialize)]
pub struct Problem {
    pub part: &'static str,
    pub offset: usize,
    pub detail: String,
}

/// Blocks that are in use, and that no root leads to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Leaks {
    pub objects: usize,
    pub bytes: usize,
}

impl Check {
    pub fn report(&mut self, part: &'static str, offset: usize, detail: impl Into<String>) {
        self.problem_count += 1;
        if self.problems.len() < LISTED_PROBLEMS {
            self.problems.push(Problem {
                part,
                offset,
                detail: detail.into(),
            });
        }
    }
}

/// Writes nothing.
pub fn check(pool: &Pool) -> Result<Check> {
    pool.as_coroner(|coroner, _| {
        let Coroner { cache, layout, .. } = *coroner;
        let mut check = Check::default();
        for _ in 0..SCANS {
            let (before, mut scanned) = (activity(cache, layout), Check::default());
            scanned.leaks = check_heap(cache, layout, &mut scanned);
            if activity(cache, layout) == before {
                scanned.heap_checked = scanned.leaks.is_some();
                check = scanned;
                break;
            }
        }
        Member::refresh_all(cache, layout);
        check_nodes(cache, &pool.header, &mut check);
        check.members = (0..layout.nodes)
            .filter(|node| Member::cached(cache, layout, *node).is_live())
            .collect();
        Ok(check)
    })
}

/// Words of which one changes whenever a node commits, or takes or gives back a segment or a root.
fn activity(cache: &Cache, layout: &Layout) -> Vec<u64> {
    cache.invalidate(layout.tables());
    let heads = (0..layout.nodes).map(|node| layout.head(node));
    let entries = (0..layout.segments).map(|segment| layout.segment_entry(segment));
    let words = heads
        .chain(entries)
        .chain([Layout::HIGH_WATER, Layout::ROOT_COUNT]);
    words.map(|word| cache.load(word)).collect()
}

fn check_heap(cache: &Cache, layout: &Layout, check: &mut Check) -> Option<Leaks> {
    let (runs, roots) = (
        read_runs(cache, layout, check),
        read_roots(cache, layout, check),
    );
    let map = BlockMap::read(cache, layout, runs?);
    for run in &map.runs {
        for block in map.blocks_of(run) {
            if let Some(fault) = fault_of(layout, run, &block) {
                check.report("block", block.bytes.start, fault);
            }
        }
    }
    let roots = roots?;
    roots
        .iter()
        .for_each(|root| check_root(cache, layout, &map, root, check));

    let reached = map.reachable(roots.iter().map(|root| root.area.clone()));
    let leaked = map
        .live()
        .filter(|block| !reached.contains(&block.bytes.start));
    Some(leaked.fold(Leaks::default(), |leaks, block| Leaks {
        objects: leaks.objects + 1,
        bytes: leaks.bytes + block.bytes.len(),
    }))
}

fn read_runs(cache: &Cache, layout: &Layout, check: &mut Check) -> Option<Vec<Run>> {
    let Ok(table) = Segments::read(cache, layout) else {
        let detail = "more segments are in use than the pool has";
        check.report("segment-table", Layout::HIGH_WATER, detail);
        return None;
    };
    let (high_water, known) = (cache.load(Layout::HIGH_WATER) as usize, check.problem_count);
    let mut runs: Vec<Run> = Vec::new();
    for segment in 0..layout.segments {
        let is_taken = runs.last().is_some_and(|run| segment < run.segments.end);
        let fault = match table.run(segment) {
            Ok(None) => continue,
            Err(_) => "has an entry that is not one",
            Ok(Some(_)) if is_taken => "is in two runs",
            Ok(Some(run)) if run.segments.end > high_water => "is past the last one in use",
            Ok(Some(Run {
                purpose: Purpose::Slab { lines },
                ..
            })) if lines != class_lines(lines * LINE) => "has blocks of no size class",
            Ok(Some(run)) => {
                runs.push(run);
                continue;
            }
        };
        let at = layout.segment_entry(segment);
        check.report("segment-table", at, format!("segment {segment} {fault}"));
    }
    (check.problem_count == known).then_some(runs)
}

fn read_roots(cache: &Cache, layout: &Layout, check: &mut Check) -> Option<Vec<RootEntry>> {
    let Ok(count) = RootEntry::count(cache, layout) else {
        let detail = "there are more roots than the table holds";
        check.report("root", Layout::ROOT_COUNT, detail);
        return None;
    };
    let (mut roots, mut names) = (Vec::new(), HashSet::new());
    for index in 0..count {
        let at = layout.root_entry(index);
        match RootEntry::read(cache, layout, index..index + 1).map(|mut read| read.remove(0)) {
            Ok(root) if names.insert(root.name.clone()) => roots.push(root),
            Ok(root) => check.report("root", at, format!("two roots are named {:?}", root.name)),
            Err(_) => check.report("root", at, format!("entry {index} fails its checksum")),
        }
    }
    (roots.len() == count).then_some(roots)
}

fn fault_of(layout: &Layout, run: &Run, block: &Block) -> Option<String> {
    let header @ BlockHeader(word) = block.header?;
    let fault = match header.state() {
        BlockState::Damaged => "is not a header",
        BlockState::Free if run.purpose == Purpose::Large => "says that a claimed run is free",
        BlockState::Retired(retirer) if retirer.node >= layout.nodes => "names no node",
        _ if !block.fits_its_value() => "gives a size that the block cannot hold",
        _ => return None,
    };
    Some(format!("the header {word:#x} {fault}"))
}

/// The places of a root's links. Only here does a type show that a word is a link and not data.
fn links_of(layout: &Layout, root: &RootEntry) -> Vec<usize> {
    let Range { start, end } = root.area;
    let is = |kind: &str| root.type_text.starts_with(kind);
    // Each owner has a shard, whose other words are zero. After the shards, each has a request
    // line and a reply line for every node.
    let partitioned = |shard_bytes: usize| {
        let owners = root.area.len() / (shard_bytes + Delegation::bytes(layout, 1));
        let desks = start + owners * shard_bytes;
        let bodies = (desks + LINK_AT..end).step_by(LINE);
        (start..desks).step_by(8).chain(bodies).collect()
    };
    if is("Cell<") || is("HashMap<") || is("OrderedMap<") {
        // The last word is the place of the lock.
        (start..end.saturating_sub(8)).step_by(8).collect()
    } else if is("Root<Link<") {
        (start..end).step_by(8).collect()
    } else if is("Partitioned<HashMap<") {
        partitioned(HashMap::<u8, u8>::root_bytes())
    } else if is("Partitioned<OrderedMap<") {
        partitioned(OrderedMap::<u8, u8>::root_bytes())
    } else {
        Vec::new()
    }
}

fn check_root(
    cache: &Cache,
    layout: &Layout,
    map: &BlockMap<'_>,
    root: &RootEntry,
    check: &mut Check,
) {
    let RootEntry { name, area, .. } = root;
    if map.holder_of(area).is_none() {
        let detail = format!("root {name:?} is in memory that is not in use");
        return check.report("root", area.start, detail);
    }
    let may_be_null = !root.type_text.starts_with("Cell<");
    for place in links_of(layout, root) {
        let word = cache.load_fresh(place);
        let is_sound = map.leads_to_an_object_now(word) || RawLink(word).is_null() && may_be_null;
        // A writer may have replaced the link, and retired its target, since it was loaded.
        if !is_sound && cache.load_fresh(place) == word {
            let detail = format!("root {name:?} holds {word:#x}, which leads to no object");
            check.report("link", place, detail);
        }
    }
}
