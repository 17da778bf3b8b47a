//! Rounds in which every vertex pulls over all its in-edges.

use anyhow::Result;

use super::worker::Worker;
use crate::exchange::{Changed, Summary};
use crate::memory::huge_filled;
use crate::partition::Entry;
use crate::{Vertex, VertexProgram};

/// Sums that a row keeps going at once, so that no load waits for the addition before it.
const STRANDS: usize = 4;

/// Runs to the end, and returns the replicas' values and whether they converged.
pub(super) fn run<P: VertexProgram, E: Entry>(
    worker: &mut Worker<P, E>,
) -> Result<(Vec<P::Value>, bool)> {
    let (program, shard) = (worker.program, worker.shard);
    let masters = shard.masters.len();
    let mut values = worker.initial_values();
    let mut sums = huge_filled(P::EMPTY, shard.replicas);
    let mut summary = Summary::IDLE;
    for (&vertex, &value) in shard.masters.iter().zip(&values) {
        summary.merge(&effect(program, vertex, value, value));
    }
    loop {
        worker.begin_round(&values[..masters], Changed::All, summary)?;
        let converged = worker.round.number > 0 && program.converged(&worker.round);
        if let Some(converged) = worker.verdict(converged) {
            return Ok((values, converged));
        }
        worker.read_values(|mirror, value| values[mirror as usize] = value);
        worker.team.map_pieces(&mut sums, |start, sums| {
            for (replica, sum) in (start..).zip(sums) {
                *sum = gather_row(program, shard.incoming.row(replica), &values);
            }
        });
        let (master_sums, mirror_sums) = sums.split_at_mut(masters);
        worker.publish_sums(mirror_sums, Changed::All)?;
        worker.read_sums(|master, partial| {
            let sum = &mut master_sums[master as usize];
            *sum = program.gather(*sum, partial);
        });
        summary = apply(worker, &mut values[..masters], master_sums);
        worker.round.number += 1;
    }
}

#[inline]
fn gather_row<P: VertexProgram, E: Entry>(program: &P, row: &[E], values: &[P::Value]) -> P::Sum {
    let add = |sum, entry: &E| {
        let carried = program.scatter(values[entry.end() as usize], entry.weight());
        program.gather(sum, carried)
    };
    let (groups, rest) = row.as_chunks::<STRANDS>();
    let mut strands = [P::EMPTY; STRANDS];
    for group in groups {
        for (strand, entry) in strands.iter_mut().zip(group) {
            *strand = add(*strand, entry);
        }
    }
    let join = |left, right| program.gather(left, right);
    strands
        .into_iter()
        .fold(rest.iter().fold(P::EMPTY, add), join)
}

fn apply<P: VertexProgram, E: Entry>(
    worker: &Worker<P, E>,
    values: &mut [P::Value],
    sums: &[P::Sum],
) -> Summary {
    let (program, round, masters) = (worker.program, worker.round, &worker.shard.masters);
    let summaries = worker.team.map_pieces(values, |start, values| {
        let inputs = masters[start as usize..]
            .iter()
            .zip(&sums[start as usize..]);
        let mut summary = Summary::IDLE;
        for (value, (&vertex, &sum)) in values.iter_mut().zip(inputs) {
            let new = program.apply(vertex, *value, sum, &round);
            summary.merge(&effect(program, vertex, *value, new));
            *value = new;
        }
        summary
    });
    Summary::of_all(summaries)
}

#[inline]
fn effect<P: VertexProgram>(program: &P, vertex: Vertex, old: P::Value, new: P::Value) -> Summary {
    Summary {
        changed: u64::from(old != new),
        totals: program.tally(vertex, old, new),
        ..Summary::IDLE
    }
}
