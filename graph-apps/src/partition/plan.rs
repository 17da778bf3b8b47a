//! Renumbers a graph by degree and cuts it.

use super::rows::EdgeList;
use super::{Partition, cut};
use crate::memory::{count_by, huge_filled, translate};

const WEIGHT_SAMPLES: usize = 1024;
/// The fewest edges that are worth a thread.
const LEAST_SHARE: usize = 1 << 18;
/// As many edges as stay in the cache from one pass over them to the next.
const BATCH_EDGES: usize = 1 << 13;

/// A whole graph, with a node for each edge and each master.
pub(crate) struct Plan {
    /// Between places. An undirected edge has its end of lower degree as its target.
    pub(super) edges: EdgeList,
    pub(super) cut: cut::Cut,
    pub(super) undirected: bool,
    pub(super) median_weight: f64,
    /// The input's index of the vertex at each place.
    pub(super) indexes: Vec<u32>,
    /// No cut makes more mirrors than this.
    pub most_mirrors: usize,
}

impl Plan {
    pub fn new(
        vertices: u32,
        (ends, weights): (Vec<[u32; 2]>, Vec<f32>),
        undirected: bool,
        partition: Partition,
        nodes: usize,
    ) -> Self {
        let mut edges = EdgeList { ends, weights };
        let (indexes, degrees) = by_falling_degree(vertices, &edges.ends);
        renumber(&mut edges.ends, &indexes, undirected);
        let cut = match partition {
            Partition::Hybrid => cut::hybrid(&edges, &degrees, nodes),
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
        }
    }

    pub fn vertices(&self) -> usize {
        self.indexes.len()
    }
}

/// The vertices in order of falling degree, and their degrees. Ties keep the input's order.
fn by_falling_degree(vertices: u32, ends: &[[u32; 2]]) -> (Vec<u32>, Vec<u32>) {
    let mut degrees = huge_filled(0u32, vertices as usize);
    count_by(ends.as_flattened(), &mut degrees, |end| end);
    let key = |(index, degree): (u64, u32)| u64::from(!degree) << 32 | index;
    let mut keys: Vec<u64> = (0..).zip(degrees).map(key).collect();
    keys.sort_unstable();
    keys.iter()
        .map(|&key| (key as u32, !(key >> 32) as u32))
        .unzip()
}

fn renumber(ends: &mut [[u32; 2]], indexes: &[u32], undirected: bool) {
    let mut places = huge_filled(0, indexes.len());
    for (place, &index) in (0..).zip(indexes) {
        places[index as usize] = place;
    }
    // The other nodes have not started yet, so their cores are free.
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let share = ends.len().div_ceil(threads).max(LEAST_SHARE);
    let renumber = |ends: &mut [[u32; 2]]| {
        for batch in ends.chunks_mut(BATCH_EDGES) {
            translate(batch.as_flattened_mut(), &places);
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
