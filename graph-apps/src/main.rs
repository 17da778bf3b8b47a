//! `bi-graph`: graph algorithms on nodes that share memory without cache coherence.

fn main() {
    graph_apps::bi_graph();
}
