//! Everything that is settled about a file before its body is parsed.

use super::parse::number::Mark;
use super::parse::records::Dialect;

#[derive(Clone)]
pub(super) struct Layout {
    pub dialect: Dialect,
    pub shape: Shape,
    pub naming: Naming,
    /// The least id, and the greatest as a source and as a target.
    pub lowest: u64,
    pub highest: [u64; 2],
    /// Whether every id from `lowest` to `highest` is a vertex, even with no edge.
    pub declares_vertices: bool,
    pub edge_count: Option<EdgeCount>,
    pub undirected: bool,
    pub encoding_known: bool,
    /// Where in the head the body starts.
    pub body: usize,
}

impl Layout {
    pub fn new(dialect: Dialect, shape: Shape, naming: Naming, body: usize) -> Self {
        Self {
            dialect,
            shape,
            naming,
            lowest: 0,
            highest: [u64::MAX; 2],
            declares_vertices: false,
            edge_count: None,
            undirected: false,
            encoding_known: false,
            body,
        }
    }

    pub fn has_weights(&self) -> bool {
        matches!(&self.shape, Shape::Edges(columns) if columns.weight.is_some())
    }
}

/// What a row is.
#[derive(Clone)]
pub(super) enum Shape {
    Edges(Columns),
    Adjacency,
    /// A vertex, and properties that are ignored.
    Vertices,
}

#[derive(Clone)]
pub(super) struct Columns {
    /// The letter that starts each row, in DIMACS.
    pub tag: Option<u8>,
    pub ends: [usize; 2],
    /// `None` also when weights are ignored.
    pub weight: Option<usize>,
    pub mark: Mark,
    /// A row has at least `least` fields, nothing after `most`, and usually `usual`.
    pub least: usize,
    pub most: usize,
    pub usual: usize,
    /// The header's fields, which recur where files were concatenated.
    pub header: Option<Vec<Vec<u8>>>,
    /// What to add to the error for a row of another width.
    pub advice: &'static str,
}

impl Columns {
    /// Exactly `width` fields, the first two being the ends.
    pub fn fixed(width: usize, weight: Option<usize>) -> Self {
        Self {
            tag: None,
            ends: [0, 1],
            weight,
            mark: Mark::Unknown,
            least: width,
            most: width,
            usual: width,
            header: None,
            advice: "",
        }
    }
}

/// What a vertex is called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Naming {
    Numbers,
    /// Numbers, going by the first rows. A later `007` may be a name, so it is refused.
    SeemNumbers,
    Text,
    /// Numbers that start afresh in each column; they become `L1` and `R1`.
    Sides,
}

impl Naming {
    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Numbers | Self::SeemNumbers)
    }
}

/// The number of edges that a file says it has.
#[derive(Clone, Copy)]
pub(super) enum EdgeCount {
    Exact(u64),
    /// Undirected DIMACS files disagree on whether an edge counts once or twice.
    OnceOrTwice(u64),
    /// From a comment, so a difference only earns a note.
    Remark(u64),
}
