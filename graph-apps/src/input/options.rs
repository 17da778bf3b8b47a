//! What to load, and the flags that settle an ambiguous file.

use std::path::PathBuf;

/// Where a graph comes from and how to read it. The default is a small generated graph.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(about = None, long_about = None)]
#[group(id = "input-options")]
#[non_exhaustive]
pub struct Options {
    /// The graph, gzipped or not; `-` reads standard input. With no file, one is generated
    #[arg(value_name = "FILE")]
    pub file: Option<PathBuf>,

    /// Generate a Kronecker graph of 2^SCALE vertices and 16 edges a vertex (16 with no file)
    #[arg(
        long,
        value_name = "SCALE",
        conflicts_with = "file",
        help_heading = "Input"
    )]
    pub kronecker: Option<u32>,

    /// The file's format, if its content and name do not tell
    #[arg(
        long,
        value_enum,
        ignore_case = true,
        requires = "file",
        help_heading = "Input"
    )]
    pub format: Option<Format>,

    /// Take each edge in both directions
    #[arg(long, help_heading = "Input")]
    pub undirected: bool,
}

/// A file format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Format {
    /// One edge a line: source, target and perhaps a weight (SNAP, KONECT, LDBC `.e`)
    #[value(name = "edges", aliases = ["edge-list", "edgelist", "el", "snap", "konect"])]
    EdgeList,
    /// A table of edges, separated by commas, semicolons, tabs or bars
    Csv,
    /// A table of edges, separated by tabs
    Tsv,
    /// Matrix Market
    #[value(name = "mtx", aliases = ["matrix-market", "mm"])]
    MatrixMarket,
    /// DIMACS, with `a` or `e` lines
    #[value(alias = "gr")]
    Dimacs,
    /// One vertex a line, followed by its out-neighbours
    Adjacency,
}

/// Whether an algorithm reads edge weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Weights {
    /// Weights are neither checked nor kept.
    Ignore,
    /// Weights are kept and must be finite and not negative. A file with none gives a graph with
    /// none, whose edges all weigh 1.
    Required,
}
