//! How each program's results are written and summed up.

use std::fmt::Display;
use std::io::{self, Write};

use hashbrown::HashMap;
use indicatif::HumanCount;
use rayon::prelude::*;

use super::summary::{counted, inert};
use crate::VertexProgram;
use crate::apps::Bfs;
use crate::input::Names;

/// The number of vertices that a summary lists.
const LISTED: usize = 10;
/// The lines that one thread formats at a time.
const PIECE: usize = 1 << 13;

pub(super) struct Style<V> {
    pub name: &'static str,
    /// Whether stopping at the limit of rounds deserves a warning.
    pub must_converge: bool,
    pub tidy: fn(&mut [V]),
    pub write: fn(V, &mut Vec<u8>) -> io::Result<()>,
    pub describe: fn(&[V], &Names) -> String,
}

pub(super) const PAGERANK: Style<f64> = Style {
    name: "pagerank",
    must_converge: true,
    tidy: |_| {},
    write: write_rank,
    describe: top_ranks,
};

pub(super) const BFS: Style<u32> = Style {
    name: "bfs",
    must_converge: true,
    tidy: |_| {},
    write: |hops, out| match hops {
        Bfs::UNREACHED => write_whole(i64::MAX, out),
        _ => write_whole(hops, out),
    },
    describe: |hops, _| {
        let reached = || hops.iter().filter(|&&hops| hops != Bfs::UNREACHED);
        let farthest = reached().max().copied().unwrap_or(0);
        reach(
            reached().count(),
            hops.len(),
            &counted(farthest.into(), "hop"),
        )
    },
};

pub(super) const SSSP: Style<f64> = Style {
    name: "sssp",
    must_converge: true,
    tidy: |_| {},
    write: |distance, out| match distance as u32 {
        whole @ 1.. if f64::from(whole) == distance => write_whole(whole, out),
        _ => write!(out, "{}", Distance(distance)),
    },
    describe: |distances, _| {
        let reached = || {
            distances
                .iter()
                .copied()
                .filter(|distance| distance.is_finite())
        };
        reach(
            reached().count(),
            distances.len(),
            &Distance(reached().fold(0.0, f64::max)),
        )
    },
};

pub(super) const WCC: Style<u32> = Style {
    name: "wcc",
    must_converge: true,
    tidy: number_components,
    write: write_whole,
    describe: component_sizes,
};

impl<V: Copy + Sync> Style<V> {
    /// The style of a user's own program.
    pub fn plain<P: VertexProgram<Value = V>>() -> Self
    where
        V: Display,
    {
        Self {
            name: std::any::type_name::<P>(),
            must_converge: false,
            tidy: |_| {},
            write: |value, out| write!(out, "{value}"),
            describe: |values, names| listing("first vertices", names, (0..).zip(values)),
        }
    }

    pub fn write_all(
        &self,
        values: &[V],
        names: &Names,
        as_csv: bool,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let mut line = Vec::new();
        if as_csv {
            let mut table = csv::Writer::from_writer(out);
            table.write_record(["vertex", self.name])?;
            for (vertex, &value) in (0..).zip(values) {
                line.clear();
                (self.write)(value, &mut line)?;
                table.write_record([inert(&names.name(vertex)).as_bytes(), &line])?;
            }
            return table.flush();
        }
        let format = |(start, values): (usize, &[V])| {
            let mut text = Vec::new();
            for (vertex, &value) in (start as u32..).zip(values) {
                names.write(vertex, &mut text);
                text.push(b' ');
                (self.write)(value, &mut text)?;
                text.push(b'\n');
            }
            io::Result::Ok(text)
        };
        // Formatting a sparse graph's results can take longer than computing them.
        let pieces: Vec<_> = (0..).step_by(PIECE).zip(values.chunks(PIECE)).collect();
        for wave in pieces.chunks(4 * rayon::current_num_threads()) {
            for text in wave.par_iter().copied().map(format).collect::<Vec<_>>() {
                out.write_all(&text?)?;
            }
        }
        Ok(())
    }
}

fn write_whole(number: impl itoa::Integer, out: &mut Vec<u8>) -> io::Result<()> {
    out.write_all(itoa::Buffer::new().format(number).as_bytes())
}

/// As `{:e}` does, which is several times slower on the small ranks of a large graph.
fn write_rank(rank: f64, out: &mut Vec<u8>) -> io::Result<()> {
    match rank > 0.0 && rank < 1e-5 {
        true => out.write_all(ryu::Buffer::new().format(rank).as_bytes()),
        false => write!(out, "{rank:e}"),
    }
}

/// Whole distances are exact. Others get the digits that the weights have.
struct Distance(f64);

impl Display for Distance {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            f64::INFINITY => f.write_str("Infinity"),
            whole if whole.fract() == 0.0 => whole.fmt(f),
            other => (other as f32).fmt(f),
        }
    }
}

fn reach(reached: usize, vertices: usize, farthest: &dyn Display) -> String {
    let [reached, vertices] = [reached, vertices].map(|count| HumanCount(count as u64));
    format!("reached:  {reached} of {vertices} vertices, the farthest at {farthest}\n")
}

fn listing(
    title: &str,
    names: &Names,
    entries: impl Iterator<Item = (u32, impl Display)>,
) -> String {
    let named = |(vertex, value)| (names.name(vertex), value);
    let rows: Vec<_> = entries.take(LISTED).map(named).collect();
    let width = rows
        .iter()
        .map(|(name, _)| name.chars().count())
        .max()
        .unwrap_or(0)
        .min(40);
    let lines = rows
        .iter()
        .map(|(name, value)| format!("  {name:<width$}  {value}\n"));
    format!("{title}:\n") + &lines.collect::<String>()
}

fn top_ranks(ranks: &[f64], names: &Names) -> String {
    let mut top: Vec<(u32, f64)> = Vec::new();
    for (vertex, &rank) in (0..).zip(ranks) {
        if top.get(LISTED - 1).is_none_or(|&(_, least)| rank > least) {
            top.insert(
                top.partition_point(|&(_, other)| other >= rank),
                (vertex, rank),
            );
            top.truncate(LISTED);
        }
    }
    listing(
        "top vertices",
        names,
        top.iter()
            .map(|&(vertex, rank)| (vertex, format!("{rank:.6e}"))),
    )
}

/// Numbers the components from 0 in order of their first vertices, whatever the partition was.
fn number_components(labels: &mut [u32]) {
    let mut numbers = HashMap::new();
    for label in labels {
        let next = numbers.len() as u32;
        *label = *numbers.entry(*label).or_insert(next);
    }
}

fn component_sizes(components: &[u32], _: &Names) -> String {
    let mut sizes = vec![0; components.iter().max().map_or(0, |&last| last as usize + 1)];
    components
        .iter()
        .for_each(|&component| sizes[component as usize] += 1);
    let largest = HumanCount(sizes.iter().copied().max().unwrap_or(0));
    format!(
        "found:    {}, the largest with {largest} of the vertices\n",
        counted(sizes.len() as u64, "component")
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn ranks_are_written_as_the_standard_library_writes_them() {
        let mut dice = fastrand::Rng::with_seed(1);
        let random = (0..10_000).map(|step| dice.f64() * 0.1_f64.powi(step % 12));
        for rank in random.chain([0.0, 1.0, 1e-5, 9.9e-6, 1e-7]) {
            let mut text = Vec::new();
            super::write_rank(rank, &mut text).unwrap();
            assert_eq!(text, format!("{rank:e}").as_bytes());
        }
    }
}
