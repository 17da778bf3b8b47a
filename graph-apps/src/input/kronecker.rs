//! The Graph500 Kronecker generator, with the GAP suite's choices: 16 edges a vertex, shuffled
//! ids, and whole weights from 1 to 255.

use std::sync::Mutex;

use fastrand::Rng;

use super::{Error, Graph, Names, Progress, Weights, memory};

pub(super) const DEFAULT_SCALE: u32 = 16;
const MAX_SCALE: u32 = 31;
const EDGE_FACTOR: usize = 16;
const SEED: u64 = 0x6269_2d67_7261_7068;
/// Each batch has its own random stream, so the graph does not depend on who makes which.
const BATCH: usize = 1 << 16;

/// The chance of each quadrant in hundredths, by `source bit * 2 + target bit`.
const QUADRANTS: [u64; 4] = [57, 19, 19, 5];
/// Levels of the recursion that one random number settles.
const LEVELS: u32 = 5;
const CELLS: usize = 1 << (2 * LEVELS);

pub(super) fn generate(
    scale: u32,
    weights: Weights,
    threads: usize,
    progress: Progress<'_>,
) -> Result<Graph, Error> {
    if !(1..=MAX_SCALE).contains(&scale) {
        return Err(Error::new(format!(
            "--kronecker takes a scale from 1 to {MAX_SCALE}, not {scale}"
        )));
    }
    let (vertices, count) = (1u32 << scale, EDGE_FACTOR << scale);
    let weighted = weights == Weights::Keep;
    memory::check_fits(vertices.into(), count as u64)?;

    let mut ids: Vec<u32> = (0..vertices).collect();
    let mut rng = Rng::with_seed(SEED);
    for last in (1..vertices).rev() {
        ids.swap(last as usize, rng.u32(..=last) as usize);
    }
    let cells = Cells::new();
    let mut edges = vec![[0; 2]; count];
    let mut lengths = vec![0.0; if weighted { count } else { 0 }];

    let mut length_batches = lengths.chunks_mut(BATCH);
    let batches = edges.chunks_mut(BATCH).enumerate().map(|(index, batch)| {
        progress((index * BATCH + batch.len()) as u64, Some(count as u64));
        (rng.fork(), batch, length_batches.next())
    });
    let batches = Mutex::new(batches);
    let next = || batches.lock().ok()?.next();
    std::thread::scope(|scope| {
        for _ in 0..threads.min(count.div_ceil(BATCH)) {
            scope.spawn(|| {
                while let Some((mut rng, batch, lengths)) = next() {
                    batch.fill_with(|| cells.edge(scale, &mut rng));
                    // A loop of its own, so that many cache misses overlap.
                    for end in batch.as_flattened_mut() {
                        *end = ids[*end as usize];
                    }
                    lengths
                        .unwrap_or_default()
                        .fill_with(|| rng.u32(1..=255) as f32);
                }
            });
        }
    });
    Ok(Graph::new(
        Names::range(0, vertices),
        edges,
        weighted.then_some(lengths),
    ))
}

/// Walker's alias table over the cells of [`LEVELS`] levels. A cell is its source bits above its
/// target bits. Each entry has a threshold, and the cell to take in its place from there up.
struct Cells([(u32, u32); CELLS]);

impl Cells {
    fn new() -> Self {
        let whole = 100u64.pow(LEVELS);
        let mut mass: [u64; CELLS] = std::array::from_fn(|cell| {
            let quadrant = |level| (cell >> (LEVELS + level) & 1) * 2 + (cell >> level & 1);
            (0..LEVELS)
                .map(|level| QUADRANTS[quadrant(level)])
                .product::<u64>()
                * CELLS as u64
        });
        let mut table = std::array::from_fn(|cell| (0, cell as u32));
        let (mut light, mut heavy): (Vec<_>, Vec<_>) =
            (0..CELLS).partition(|&cell| mass[cell] < whole);
        while let (Some(cell), Some(&donor)) = (light.pop(), heavy.last()) {
            let threshold = (u128::from(mass[cell]) << 32) / u128::from(whole);
            table[cell] = (threshold as u32, donor as u32);
            mass[donor] -= whole - mass[cell];
            if mass[donor] < whole {
                light.extend(heavy.pop());
            }
        }
        Self(table)
    }

    fn edge(&self, scale: u32, rng: &mut Rng) -> [u32; 2] {
        let (mut source, mut target) = (0u32, 0u32);
        for _ in 0..scale.div_ceil(LEVELS) {
            let random = rng.u64(..);
            let own = random as usize % CELLS;
            let (threshold, alias) = self.0[own];
            let keep = ((random >> 32) as u32) < threshold;
            let cell = std::hint::select_unpredictable(keep, own as u32, alias);
            source = source << LEVELS | cell >> LEVELS;
            target = target << LEVELS | cell & ((1 << LEVELS) - 1);
        }
        // Levels are independent, so the surplus ones can be dropped.
        [source, target].map(|end| end & ((1 << scale) - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_thread_count_does_not_change_the_graph() {
        let [one, many] =
            [1, 3].map(|threads| generate(14, Weights::Keep, threads, &|_, _| {}).unwrap());
        assert!(one.edges() == many.edges() && one.weights() == many.weights());
    }
}
