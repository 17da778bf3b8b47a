//! The command line of `bi-graph`, and of a user's own program.

mod args;
mod compare;
mod destination;
mod job;
mod plot;
mod present;
mod progress;
mod summary;

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::Result;
use clap::Parser;

use crate::VertexProgram;
use crate::apps::{Bfs, PageRank, Sssp, Wcc};
use crate::launch::ending;
use args::{Job, PageRankFlags, Sources};
use present::Style;

/// Graph algorithms on nodes that share memory without cache coherence
#[derive(Parser)]
#[command(name = "bi-graph", version)]
enum Command {
    /// Rank the vertices by PageRank
    Pagerank {
        #[command(flatten)]
        flags: PageRankFlags,
        #[command(flatten)]
        job: Job,
    },
    /// Count the hops from a source to each vertex
    Bfs(Search),
    /// Find the shortest weighted distance from a source to each vertex
    Sssp(Search),
    /// Find the weakly connected components
    Wcc(Job),
    /// Time the sync modes over a range of node counts, and plot them
    Compare(compare::Compare),
}

/// A vertex program on nodes that share memory without cache coherence
#[derive(Parser)]
struct Search {
    #[command(flatten)]
    sources: Sources,
    #[command(flatten)]
    job: Job,
}

/// The whole of `bi-graph`. Not a stable interface.
#[doc(hidden)]
pub fn bi_graph() {
    run_or_exit(|| match Command::parse() {
        Command::Pagerank { flags, job } => {
            let must_converge = flags.iterations.is_none() || flags.tolerance.is_some();
            job.run(
                &flags.program(None)?,
                &[],
                &Style {
                    must_converge,
                    ..present::PAGERANK
                },
            )
        }
        Command::Bfs(Search { sources, job }) => job.run(&Bfs, &sources.names, &present::BFS),
        Command::Sssp(Search { sources, job }) => job.run(&Sssp, &sources.names, &present::SSSP),
        Command::Wcc(job) => job.run(&Wcc, &[], &present::WCC),
        Command::Compare(compare) => compare.run(),
    });
}

/// Gives `program` the command line of `bi-graph bfs`, and runs it with a process for each node.
///
/// Call it first thing in `main`: the other nodes are copies of this process, started with the
/// same arguments. It handles Ctrl-C, and on any failure it prints the cause and exits.
/// To run a program inside a larger one, use [`run`](crate::run).
pub fn main<P: VertexProgram<Value: Display>>(program: &P) {
    run_or_exit(|| {
        let Search { sources, job } = Search::parse();
        job.run(program, &sources.names, &Style::plain::<P>())
    });
}

fn run_or_exit(command: impl FnOnce() -> Result<()>) {
    match catch_unwind(AssertUnwindSafe(command)) {
        Ok(Ok(())) => {}
        Ok(Err(error)) => ending::fail(error),
        Err(_) => ending::fail("this node panicked"),
    }
}

impl PageRankFlags {
    /// `default_iterations` applies if no flag says when to stop.
    fn program(&self, default_iterations: Option<u64>) -> Result<PageRank> {
        let iterations = self
            .iterations
            .or(default_iterations.filter(|_| self.tolerance.is_none()));
        let damping = self.damping.unwrap_or(PageRank::DAMPING);
        Ok(PageRank::new(damping, iterations, self.tolerance)?)
    }
}
