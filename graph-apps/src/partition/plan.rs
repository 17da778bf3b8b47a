//! Orders a graph's vertices and cuts it.

use super::order::{self, Nearby};
use super::rows::EdgeList;
use super::{Partition, cut};
use crate::memory::{count_by, huge_collected, huge_filled, translate};
use crate::{Config, Schedule};

const WEIGHT_SAMPLES: usize = 1024;
/// The fewest edges that are worth a thread.
const LEAST_SHARE: usize = 1 << 18;
/// As many edges as stay in the cache from one pass over them to the next.
const BATCH_EDGES: usize = 1 << 13;

/// A whole graph, with a node for each edge and each master.
pub(crate) struct Plan {
    /// Between positions. An undirected edge has its later end as its target.
    pub(super) edges: EdgeList,
    pub(super) cut: cut::Cut,
    pub(super) undirected: bool,
    pub(super) median_weight: f64,
    /// The input's index of the vertex at each position.
    pub(super) indexes: Vec<u32>,
    /// The [`place`](crate::Vertex::place) of the vertex at each position.
    pub(super) places: Vec<u32>,
    /// No cut makes more mirrors than this.
    pub most_mirrors: usize,
}

impl Plan {
    pub fn new(
        vertices: u32,
        (ends, weights): (Vec<[u32; 2]>, Vec<f32>),
        undirected: bool,
        config: &Config,
        schedule: Schedule,
    ) -> Self {
        let (partition, nodes) = (config.partition, config.nodes);
        let mut edges = EdgeList { ends, weights };
        let mut degrees = huge_filled(0, vertices as usize);
        count_by(edges.ends.as_flattened(), &mut degrees, |end| end);
        let nearby = (partition == Partition::Hybrid)
            .then(|| order::nearby(&edges.ends, &mut degrees))
            .flatten();
        let mut places = order::places(&degrees);
        let positions = match &nearby {
            Some((Nearby::AsGiven, _)) => None,
            Some((Nearby::Found(positions), _)) => Some(&positions[..]),
            None => Some(&places[..]),
        };
        renumber(&mut edges.ends, positions, undirected);
        let indexes = positions.map_or_else(|| huge_collected(0..vertices), order::inverse);
        if positions.is_some() {
            for column in [&mut degrees, &mut places] {
                *column = huge_collected(indexes.iter().map(|&index| column[index as usize]));
            }
        }
        // A search that has to cross several ranges keeps several nodes at work.
        let ranges = nearby.map(|(_, spread)| match schedule {
            Schedule::Eager if nodes > 1 => order::ranges_for_each(nodes, spread),
            _ => 1,
        });
        let cut = match partition {
            Partition::Hybrid => match ranges {
                Some(each) => cut::ranges(&edges, &degrees, nodes, each),
                None => cut::hybrid(&edges, &degrees, nodes),
            },
            Partition::Random => cut::random(&edges, degrees.len(), nodes),
            Partition::Greedy => cut::greedy(&mut edges, degrees.len(), nodes),
        };
        let mirrors = |&degree| (nodes - 1).min(degree as usize);
        Self {
            median_weight: median_weight(&edges.weights),
            most_mirrors: degrees.iter().map(mirrors).sum(),
            edges,
            cut,
            undirected,
            indexes,
            places,
        }
    }

    pub fn vertices(&self) -> usize {
        self.indexes.len()
    }
}

/// `positions` is `None` if the vertices keep their numbers.
fn renumber(ends: &mut [[u32; 2]], positions: Option<&[u32]>, undirected: bool) {
    if positions.is_none() && !undirected {
        return;
    }
    // The other nodes have not started yet, so their cores are free.
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let share = ends.len().div_ceil(threads).max(LEAST_SHARE);
    let renumber = |ends: &mut [[u32; 2]]| {
        for batch in ends.chunks_mut(BATCH_EDGES) {
            if let Some(positions) = positions {
                translate(batch.as_flattened_mut(), positions);
            }
            for [source, target] in batch.iter_mut().filter(|_| undirected) {
                (*source, *target) = (*source.min(target), *source.max(target));
            }
        }
    };
    std::thread::scope(|scope| {
        for ends in ends.chunks_mut(share) {
            scope.spawn(|| renumber(ends));
        }
    });
}

fn median_weight(weights: &[f32]) -> f64 {
    let sampled = weights.iter().step_by(weights.len() / WEIGHT_SAMPLES + 1);
    let mut sample: Vec<f32> = sampled.copied().filter(|&weight| weight > 0.0).collect();
    sample.sort_unstable_by(f32::total_cmp);
    sample.get(sample.len() / 2).map_or(1.0, |&w| w.into())
}
