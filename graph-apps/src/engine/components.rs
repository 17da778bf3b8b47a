//! Rounds in which whole groups of vertices change at once.
//!
//! Each node first joins the ends of its own edges by union-find. A group then has one value,
//! and the rounds only pass values between groups that share a vertex.

use anyhow::Result;

use super::worker::Worker;
use crate::VertexProgram;
use crate::exchange::{Changed, Summary};
use crate::memory::{SparseSet, huge_collected, huge_filled, huge_with_capacity, prefetch, recast};
use crate::partition::{Entry, Rows, Shard};

/// The edges of each replica that are joined before looking for a giant group.
const FIRST_EDGES: usize = 2;
const GIANT_SAMPLES: usize = 255;
const ROWS_AHEAD: u32 = 32;

/// Runs to the end, and returns the masters' values and whether they converged.
pub(super) fn run<P: VertexProgram, E: Entry>(
    worker: &mut Worker<P>,
    rows: &Rows<E>,
) -> Result<(Vec<P::Value>, bool)> {
    let (program, shard) = (worker.program, worker.shard);
    let masters = shard.masters.len() as u32;
    let mut groups = Groups::new(program, shard, forest(rows));
    for (master, vertex) in (0..).zip(shard.masters.iter(0)) {
        groups.offer(master, recast(program.init(vertex, &worker.round)));
    }
    // The masters, and the mirrors counted from the first, whose values have yet to be published.
    let mut outboxes = [Vec::new(), Vec::new()];
    loop {
        groups.list_changed(&mut outboxes);
        let changed = (outboxes[0].len() + outboxes[1].len()) as u64;
        let own = Summary {
            changed,
            ..Summary::IDLE
        };
        let value = |master| recast(groups.sum(master));
        let all = worker.begin_round(value, Changed::Only(&outboxes[0]), own)?;
        outboxes[0].clear();
        if let Some(converged) = worker.verdict(all.changed == 0 && worker.round.number > 0) {
            return Ok((huge_collected((0..masters).map(value)), converged));
        }
        worker.read_values(|batch| {
            for &(mirror, value) in batch {
                groups.offer(mirror, recast(value));
            }
        });
        groups.list_changed(&mut outboxes);
        let sum = |mirror| groups.sum(masters + mirror);
        worker.publish_sums(sum, Changed::Only(&outboxes[1]), Summary::IDLE)?;
        outboxes[1].clear();
        worker.read_sums(|batch| {
            for &(master, partial) in batch {
                groups.offer(master, partial);
            }
        });
        worker.round.number += 1;
    }
}

struct Groups<'a, P: VertexProgram> {
    program: &'a P,
    masters: u32,
    /// The group of each replica.
    numbers: Vec<u32>,
    sums: Vec<P::Sum>,
    changed: SparseSet,
    /// The replicas that other nodes have too, group by group.
    shared: Vec<u32>,
    /// Where each group's `shared` start, and where the last one's end.
    starts: Vec<u32>,
}

impl<'a, P: VertexProgram> Groups<'a, P> {
    fn new(program: &'a P, shard: &Shard, mut numbers: Vec<u32>) -> Self {
        let mut count = 0;
        for replica in 0..numbers.len() {
            let parent = numbers[replica] as usize;
            numbers[replica] = if parent == replica {
                count
            } else {
                numbers[parent]
            };
            count += u32::from(parent == replica);
        }
        let masters = shard.masters.len() as u32;
        let mirrored = (0..)
            .zip(&shard.mirror_counts)
            .filter(|(_, mirrors)| **mirrors > 0);
        let mut shared = huge_with_capacity(shard.replicas);
        shared.extend(mirrored.map(|(master, _)| master));
        shared.extend(masters..shard.replicas as u32);
        // Stable, and so linear when one group has nearly all of them.
        shared.sort_by_key(|&replica| numbers[replica as usize]);
        let mut starts = Vec::new();
        for (index, &replica) in (0..).zip(&shared) {
            if starts.len() <= numbers[replica as usize] as usize {
                starts.resize(numbers[replica as usize] as usize + 1, index);
            }
        }
        starts.resize(count as usize + 1, shared.len() as u32);
        Self {
            program,
            masters,
            numbers,
            sums: huge_filled(P::EMPTY, count as usize),
            changed: SparseSet::new(count as usize),
            shared,
            starts,
        }
    }

    #[inline]
    fn sum(&self, replica: u32) -> P::Sum {
        self.sums[self.numbers[replica as usize] as usize]
    }

    #[inline]
    fn offer(&mut self, replica: u32, offered: P::Sum) {
        let group = self.numbers[replica as usize];
        let sum = &mut self.sums[group as usize];
        let new = self.program.gather(*sum, offered);
        if new != *sum {
            *sum = new;
            self.changed.insert(group);
        }
    }

    fn list_changed(&mut self, [masters, mirrors]: &mut [Vec<u32>; 2]) {
        for &group in self.changed.members() {
            let [start, end] = [group, group + 1].map(|at| self.starts[at as usize] as usize);
            let shared = &self.shared[start..end];
            let split = shared.partition_point(|&replica| replica < self.masters);
            masters.extend(&shared[..split]);
            mirrors.extend(shared[split..].iter().map(|replica| replica - self.masters));
        }
        self.changed.clear();
    }
}

/// A forest with a tree for each group, in which no parent comes after its child.
///
/// This is Afforest (Sutton, Ben-Nun and Barak): a few edges of each vertex mostly form the giant
/// group already, and its other edges can be skipped, since each is also in its other end's row.
fn forest<E: Entry>(rows: &Rows<E>) -> Vec<u32> {
    let mut parents = huge_collected(rows.ids());
    // Short rows follow each other so closely that the processor fetches them itself.
    let is_dense = rows.entries().len() > 4 * FIRST_EDGES * parents.len();
    for replica in rows.ids() {
        if is_dense && replica + ROWS_AHEAD < rows.ids().end {
            rows.prefetch_row(replica + ROWS_AHEAD);
            for entry in rows.row(replica + ROWS_AHEAD / 2).iter().take(FIRST_EDGES) {
                prefetch(&parents, entry.end() as usize);
            }
        }
        let row = rows.row(replica);
        join(&mut parents, replica, &row[..FIRST_EDGES.min(row.len())]);
    }
    let mut giant = commonest(&mut parents, rows.entries());
    for replica in rows.ids() {
        let ancestor = parents[parents[replica as usize] as usize];
        parents[replica as usize] = ancestor;
        if ancestor != giant {
            let rest = rows.row(replica).get(FIRST_EDGES..);
            join(&mut parents, replica, rest.unwrap_or_default());
            giant = find(&mut parents, giant);
        }
    }
    parents
}

/// The root that the most edges seem to lead to.
fn commonest<E: Entry>(parents: &mut [u32], entries: &[E]) -> u32 {
    let sampled = entries.iter().step_by(entries.len() / GIANT_SAMPLES + 1);
    let mut sample: Vec<u32> = sampled.map(|entry| find(parents, entry.end())).collect();
    sample.sort_unstable();
    let runs = sample.chunk_by(|left, right| left == right);
    runs.max_by_key(|run| run.len()).map_or(0, |run| run[0])
}

#[inline(always)]
fn join<E: Entry>(parents: &mut [u32], replica: u32, others: &[E]) {
    let mut root = find(parents, replica);
    for entry in others {
        let other = find(parents, entry.end());
        parents[root.max(other) as usize] = root.min(other);
        root = root.min(other);
    }
}

/// Halves the path as it goes.
#[inline]
fn find(parents: &mut [u32], mut replica: u32) -> u32 {
    loop {
        let parent = parents[replica as usize];
        let grandparent = parents[parent as usize];
        if parent == grandparent {
            return parent;
        }
        parents[replica as usize] = grandparent;
        replica = grandparent;
    }
}
