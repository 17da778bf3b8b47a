//! Rounds in which every vertex pulls over all its in-edges.

use anyhow::Result;

use super::worker::Worker;
use crate::exchange::{Changed, Summary};
use crate::memory::huge_filled;
use crate::partition::{Tiles, WINDOW};
use crate::{Vertex, VertexProgram};

/// Runs to the end, and returns the replicas' values and whether they converged.
pub(super) fn run<P: VertexProgram>(
    worker: &mut Worker<P>,
    tiles: &Tiles,
) -> Result<(Vec<P::Value>, bool)> {
    let (program, shard) = (worker.program, worker.shard);
    let masters = shard.masters.len();
    let mut values = worker.initial_values(shard.replicas.next_multiple_of(WINDOW));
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
        let mut rest = &mut sums[..];
        let bands = tiles
            .bands()
            .iter()
            .filter_map(|band| Some((band, rest.split_off_mut(..band.rows)?)));
        worker.team.map(bands.collect(), |(band, sums)| {
            tiles.gather(program, band, &values, sums)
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

fn apply<P: VertexProgram>(
    worker: &Worker<P>,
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
