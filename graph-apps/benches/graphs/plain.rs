//! The baseline: pull PageRank on two threads and coherent memory, over the graph as it is numbered.

use std::sync::Mutex;
use std::time::Instant;

use graph_apps::input::Graph;

const THREADS: usize = 2;
const DAMPING: f32 = 0.85;
const CHUNK: usize = 16384;

/// An undirected graph in compressed sparse rows.
pub struct Plain {
    starts: Vec<usize>,
    neighbours: Vec<u32>,
}

impl Plain {
    pub fn new(graph: &Graph) -> Self {
        let mut rows = vec![Vec::new(); graph.vertices() as usize];
        for &[source, target] in graph.edges() {
            rows[source as usize].push(target);
            rows[target as usize].push(source);
        }
        let mut plain = Self {
            starts: vec![0],
            neighbours: Vec::new(),
        };
        for mut row in rows {
            row.sort_unstable();
            row.dedup();
            plain.neighbours.extend(row);
            plain.starts.push(plain.neighbours.len());
        }
        plain
    }

    fn row(&self, vertex: usize) -> &[u32] {
        &self.neighbours[self.starts[vertex]..self.starts[vertex + 1]]
    }

    /// The ranks, and the seconds that they took.
    pub fn pagerank(&self, iterations: u32) -> (Vec<f32>, f64) {
        let (started, vertices) = (Instant::now(), self.starts.len() - 1);
        let mut ranks = vec![1.0 / vertices as f32; vertices];
        let mut shares = vec![0.0; vertices];
        for _ in 0..iterations {
            let sink_rank = update(&mut shares, |vertex| match self.row(vertex).len() {
                0 => (0.0, ranks[vertex]),
                degree => (ranks[vertex] / degree as f32, 0.0),
            });
            let base = (1.0 - DAMPING + DAMPING * sink_rank as f32) / vertices as f32;
            update(&mut ranks, |vertex| {
                let sum: f32 = self
                    .row(vertex)
                    .iter()
                    .map(|&other| shares[other as usize])
                    .sum();
                (base + DAMPING * sum, 0.0)
            });
        }
        (ranks, started.elapsed().as_secs_f64())
    }
}

/// Sets each value to the first of its pair, and returns the sum of the seconds.
fn update(values: &mut [f32], pair: impl Fn(usize) -> (f32, f32) + Sync) -> f64 {
    let chunks = Mutex::new((0..).step_by(CHUNK).zip(values.chunks_mut(CHUNK)));
    let next_chunk = || chunks.lock().unwrap().next();
    let work = || {
        let mut total = 0.0;
        while let Some((start, chunk)) = next_chunk() {
            for (vertex, value) in (start..).zip(chunk) {
                let (new, term) = pair(vertex);
                *value = new;
                total += f64::from(term);
            }
        }
        total
    };
    std::thread::scope(|scope| {
        let others: Vec<_> = (1..THREADS).map(|_| scope.spawn(work)).collect();
        work()
            + others
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .sum::<f64>()
    })
}
