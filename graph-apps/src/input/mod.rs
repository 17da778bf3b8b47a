//! Turns a user's file, standard input or a generator into a [`Graph`].
//!
//! `docs/graph-input.md` describes the formats, the flags and the limits.

mod error;
mod graph;
mod kronecker;
mod names;
mod options;

pub use error::Error;
pub use graph::{Graph, Parts};
pub use names::Names;
pub use options::{Format, Options, Weights};

/// Reads or generates the graph that `options` describes.
///
/// `progress` gets the work done and, if known, the total: bytes of a file, or generated edges.
/// Every thread that this starts has ended when it returns.
pub fn load(
    options: &Options,
    weights: Weights,
    progress: impl Fn(u64, Option<u64>) + Sync,
) -> Result<Graph, Error> {
    let mut graph = match &options.file {
        Some(path) => read(path, weights)?,
        None => {
            let scale = options.kronecker.unwrap_or(kronecker::DEFAULT_SCALE);
            kronecker::generate(scale, weights, threads(), &progress)?
        }
    };
    graph.parts.undirected |= options.undirected;
    Ok(graph)
}

fn threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn read(path: &std::path::Path, weights: Weights) -> Result<Graph, Error> {
    let text = std::fs::read_to_string(path).map_err(|error| Error::new(error.to_string()))?;
    let (mut ends, mut lengths) = (Vec::new(), Vec::new());
    for (number, line) in (1..).zip(text.lines()) {
        if line.trim().is_empty() || line.starts_with(['#', '%']) {
            continue;
        }
        let bad = || Error::new("expected `source target [weight]`").at(number);
        let mut fields = line.split_whitespace();
        for _ in 0..2 {
            ends.push(
                fields
                    .next()
                    .and_then(|id| id.parse::<u64>().ok())
                    .ok_or_else(bad)?,
            );
        }
        lengths.push(fields.next().unwrap_or("1").parse().map_err(|_| bad())?);
    }
    let mut ids = ends.clone();
    ids.sort_unstable();
    ids.dedup();
    let index = |id| ids.partition_point(|&other| other < id) as u32;
    let edges = ends
        .chunks(2)
        .map(|pair| [index(pair[0]), index(pair[1])])
        .collect();
    let mut graph = Graph::from_edges(ids.len() as u32, edges)?;
    graph.parts.names = Names::numbers(ids);
    match weights {
        Weights::Required => graph.with_weights(lengths),
        Weights::Ignore => Ok(graph),
    }
}
