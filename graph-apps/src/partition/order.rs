//! The order in which the engine keeps the vertices, chosen from what the graph looks like.
//!
//! Where some order puts neighbours near each other, ranges of it make shards with few mirrors
//! and few cache misses. Where none does, the next best thing is to pack the hubs together.

use fastrand::Rng;

use crate::memory::{AHEAD, Bits, huge_collected, huge_filled, prefetch};

const SAMPLED_EDGES: usize = 4096;
/// The [`spread`] of an order is the share of edges that this many ranges of it would cut.
const RANGES: f64 = 16.0;
/// A search is not going to improve on this spread.
const TIGHT: f64 = 0.02;
/// Nor on this one by enough to pay for itself, unless the graph is sparse.
const FAIR: f64 = 0.25;
/// Beyond this spread an order is no use.
const LOOSE: f64 = 0.6;
/// A share of the edges that costs next to nothing to cut.
const NEGLIGIBLE: f64 = 0.01;
const MOST_RANGES: usize = 8;
/// Up to this many edges a vertex, a search costs little more than asking whether it would pay.
const SPARSE: usize = 4;
/// A graph *expands* if so few hops reach one in so many of its vertices.
const EXPANSION: (usize, usize) = (5, 32);

/// An order that keeps neighbours together.
pub(super) enum Nearby {
    /// The input's own.
    AsGiven,
    /// The position of each vertex.
    Found(Vec<u32>),
}

/// Such an order, and its [`spread`]. Social and random graphs have none.
pub(super) fn nearby(ends: &[[u32; 2]], degrees: &mut [u32]) -> Option<(Nearby, f64)> {
    let vertices = degrees.len();
    let given = spread(ends, vertices, |vertex| vertex);
    let is_sparse = ends.len() <= SPARSE * vertices;
    let may_search = given > TIGHT && u32::try_from(2 * ends.len()).is_ok();
    if may_search && (is_sparse || given > FAIR && !expands(ends, vertices)) {
        let positions = inverse(&breadth_first(ends.as_flattened(), degrees));
        let found = spread(ends, vertices, |vertex| positions[vertex as usize]);
        if found < LOOSE.min(0.75 * given) {
            return Some((Nearby::Found(positions), found));
        }
    }
    (given < LOOSE).then_some((Nearby::AsGiven, given))
}

/// How many ranges of an order each node can have, and still have next to no edges cut.
pub(super) fn ranges_for_each(nodes: usize, spread: f64) -> usize {
    ((NEGLIGIBLE * RANGES / spread) as usize / nodes).clamp(1, MOST_RANGES)
}

/// Numbers below `len`, the same in every run. A stride could fall in step with a mesh.
pub(super) fn sample(len: usize, count: usize) -> impl Iterator<Item = usize> {
    let mut rng = Rng::with_seed(0);
    (0..if len == 0 { 0 } else { count }).map(move |_| rng.usize(..len))
}

/// From 0, if the ends of each edge are next to each other, to nearly 1 in a random order.
fn spread(ends: &[[u32; 2]], vertices: usize, position: impl Fn(u32) -> u32) -> f64 {
    let chance_of_cut = |edge: usize| {
        let [source, target] = ends[edge].map(&position);
        (f64::from(source.abs_diff(target)) * RANGES / vertices as f64).min(1.0)
    };
    let sampled = sample(ends.len(), SAMPLED_EDGES);
    sampled.map(chance_of_cut).sum::<f64>() / SAMPLED_EDGES as f64
}

/// Grows a ball round one edge, with a pass over the list for each hop.
fn expands(ends: &[[u32; 2]], vertices: usize) -> bool {
    let (hops, share) = EXPANSION;
    let (mut ball, mut size) = (Bits::new(vertices), 1);
    for edge in sample(ends.len(), 1) {
        ball.insert(ends[edge][0]);
    }
    for _ in 0..hops {
        let inner = ball.clone();
        for &[source, target] in ends {
            if inner.contains(source) != inner.contains(target) {
                size += usize::from(ball.insert(source)) + usize::from(ball.insert(target));
                if size > vertices / share {
                    return true;
                }
            }
        }
    }
    false
}

/// The vertices as a breadth-first search meets them, in one component after another.
///
/// This is where a sparse graph takes the most memory, so `degrees` serve as the bounds of the
/// lists of neighbours, and are put back.
fn breadth_first(ends: &[u32], degrees: &mut [u32]) -> Vec<u32> {
    let (vertices, starts) = (degrees.len(), degrees);
    let neighbours = list_neighbours(ends, starts);
    let end =
        |starts: &[u32], vertex: usize| *starts.get(vertex + 1).unwrap_or(&(ends.len() as u32));
    let mut seen = Bits::new(vertices);
    // With room for the neighbour that is written after the last vertex, and not kept.
    let mut queue = huge_filled(0, vertices + 1);
    let (mut head, mut tail) = (0, 0);
    for root in 0..vertices as u32 {
        queue[tail] = root;
        tail += usize::from(seen.insert(root));
        while head < tail {
            if head + AHEAD / 4 < tail {
                prefetch(
                    &neighbours,
                    starts[queue[head + AHEAD / 4] as usize] as usize,
                );
            }
            let vertex = queue[head] as usize;
            for &neighbour in &neighbours[starts[vertex] as usize..end(starts, vertex) as usize] {
                prefetch(starts, neighbour as usize);
                queue[tail] = neighbour;
                tail += usize::from(seen.insert(neighbour));
            }
            head += 1;
        }
    }
    for vertex in 0..vertices {
        starts[vertex] = end(starts, vertex) - starts[vertex];
    }
    queue.truncate(vertices);
    queue
}

/// The neighbours of one vertex after another. Each of `degrees` becomes the start of its list.
fn list_neighbours(ends: &[u32], degrees: &mut [u32]) -> Vec<u32> {
    let (cursors, mut total) = (degrees, 0);
    for cursor in cursors.iter_mut() {
        total += *cursor;
        *cursor = total;
    }
    let mut neighbours = huge_filled(0, ends.len());
    for (index, &end) in ends.iter().enumerate() {
        if let Some(&far) = ends.get(index + AHEAD) {
            prefetch(cursors, far as usize);
            prefetch(
                &neighbours,
                cursors[ends[index + AHEAD / 2] as usize] as usize - 1,
            );
        }
        cursors[end as usize] -= 1;
        neighbours[cursors[end as usize] as usize] = ends[index ^ 1];
    }
    neighbours
}

/// The place of each vertex in order of falling degree. Ties keep the input's order.
pub(super) fn places(degrees: &[u32]) -> Vec<u32> {
    // A counting sort, but for the few vertices of this degree or more.
    const COUNTED: u32 = 1 << 12;
    let mut hubs: Vec<usize> = Vec::new();
    let mut next = vec![0; COUNTED as usize];
    for (vertex, &degree) in degrees.iter().enumerate() {
        match next.get_mut(degree as usize) {
            Some(count) => *count += 1,
            None => hubs.push(vertex),
        }
    }
    let mut start = hubs.len() as u32;
    for count in next.iter_mut().rev() {
        start += std::mem::replace(count, start);
    }
    let mut places = huge_collected(degrees.iter().map(|&degree| {
        let next = next.get_mut(degree as usize);
        next.map_or(0, |next| std::mem::replace(next, *next + 1))
    }));
    hubs.sort_by_key(|&hub| !degrees[hub]);
    for (place, hub) in (0..).zip(hubs) {
        places[hub] = place;
    }
    places
}

pub(super) fn inverse(permutation: &[u32]) -> Vec<u32> {
    let mut inverse = huge_filled(0, permutation.len());
    for (step, &image) in permutation.iter().enumerate() {
        if let Some(&later) = permutation.get(step + AHEAD) {
            prefetch(&inverse, later as usize);
        }
        inverse[image as usize] = step as u32;
    }
    inverse
}
