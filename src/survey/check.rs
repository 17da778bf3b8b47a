//! Whether a pool's metadata is consistent, and what has leaked.

use serde::Serialize;

use super::blocks::Objects;
use super::roots::{check_links, read_roots};
use super::stores::check_store;
use super::tables::check_nodes;
use crate::cache::{Cache, LINE};
use crate::node::Coroner;
use crate::node::members::Member;
use crate::pool::{Layout, View};
use crate::{Pool, Result};

const LISTED_PROBLEMS: usize = 100;
/// Scans of the heap before concluding that its writers will not pause.
const SCANS: usize = 4;

#[derive(Debug, Default, Serialize)]
pub struct Check {
    pub problem_count: usize,
    /// The first hundred.
    pub problems: Vec<Problem>,
    /// False if it changed during every scan, or damage was in the way.
    pub heap_checked: bool,
    pub leaks: Option<Leaks>,
    /// The present members. What one is in the middle of counts as its evictor would leave it.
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
        let (mut check, mut suspected) = (Check::default(), None);
        for _ in 0..SCANS {
            let (before, mut scanned) = (activity(cache, layout), Check::default());
            scanned.leaks = check_heap(cache, layout, &mut scanned);
            // A commit shows in no head until it ends, so a problem must be met twice, with none
            // ending in between.
            let problems = scanned.problem_count;
            let finding = (problems, before.clone());
            let is_confirmed = suspected.replace(finding.clone()) == Some(finding);
            if activity(cache, layout) == before && (problems == 0 || is_confirmed) {
                scanned.heap_checked = scanned.leaks.is_some();
                check = scanned;
                break;
            }
        }
        Member::refresh_all(cache, layout);
        check_nodes(cache, &pool.header, &mut check);
        check.members = Member::live_ids(cache, layout);
        Ok(check)
    })
}

/// Words of which one changes whenever a node commits, or claims a region, or ends such a claim.
fn activity(cache: &Cache, layout: &Layout) -> Vec<u64> {
    cache.invalidate(layout.tables());
    let lines = (0..layout.nodes).flat_map(|node| [layout.head(node), layout.claim_line(node)]);
    let words = lines.flat_map(|line| cache.load_each(line..line + LINE));
    words.chain([cache.load(layout.root_count)]).collect()
}

fn check_heap(cache: &Cache, layout: &Layout, check: &mut Check) -> Option<Leaks> {
    let view = View { cache, layout };
    let objects = Objects::read(view, check);
    let (roots, objects) = (read_roots(view, objects.as_ref(), check)?, objects?);
    let mut extents = Vec::new();
    for root in &roots {
        match objects.extent_of(root) {
            Some(extent) => extents.push(extent),
            None => {
                let detail = format!("root {:?} is in memory that is not in use", root.name);
                check.report("root", root.area.start, detail);
            }
        }
    }
    let linked = roots.iter().filter(|root| root.has_header);
    let reached = objects.reachable(linked.map(|root| root.area.clone()).collect());
    let leaks = objects.leaks(&extents, &reached, check);
    (roots.iter()).for_each(|root| check_store(view, &objects, root, check));
    (roots.iter()).for_each(|root| check_links(view, &objects, root, check));
    Some(leaks)
}
