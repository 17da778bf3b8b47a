//! The built-in vertex programs. Their results follow the definitions of LDBC Graphalytics.

mod bfs;
mod pagerank;
mod sssp;
mod wcc;

pub use bfs::Bfs;
pub use pagerank::PageRank;
pub use sssp::Sssp;
pub use wcc::Wcc;
