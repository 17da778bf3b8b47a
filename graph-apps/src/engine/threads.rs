//! A run whose nodes are threads of the calling process.

use std::time::Instant;

use anyhow::{Context, Result};
use bounded_incoherence::Pool;

use super::{Commons, Config, Outcome, Seat, Task, Team};
use crate::exchange::Post;
use crate::input::Graph;
use crate::memory::peak_resident_bytes;
use crate::{Error, VertexProgram};

/// Runs `program` on `graph`, with a thread of this process for each node.
///
/// The nodes share data only through an anonymous pool, as processes do, but they are not pinned.
/// `sources` are numbers of vertices in `graph`.
///
/// ```
/// use graph_apps::{Backend, Config, apps::Bfs, input::Graph};
///
/// let graph = Graph::from_edges(4, vec![[0, 1], [1, 2], [3, 0]])?;
/// let mut config = Config::default();
/// config.backend = Backend::Emulated;
/// let outcome = graph_apps::run(&Bfs, graph, &[0], &config)?;
/// assert_eq!(outcome.values, [0, 1, 2, Bfs::UNREACHED]);
/// # Ok::<(), graph_apps::Error>(())
/// ```
pub fn run<P: VertexProgram>(
    program: &P,
    graph: Graph,
    sources: &[u32],
    config: &Config,
) -> Result<Outcome<P::Value>, Error> {
    run_on_threads(program, graph, sources, config).map_err(Error::new)
}

fn run_on_threads<P: VertexProgram>(
    program: &P,
    graph: Graph,
    sources: &[u32],
    config: &Config,
) -> Result<Outcome<P::Value>> {
    config.check::<P>()?;
    let (task, _) = Task::new::<P>(graph, sources, config, Instant::now())?;
    let commons = Commons::new(Pool::anonymous(&task.pool_options::<P>(config))?, config)?;
    let options = config.node_options(commons.checker.as_ref());
    // Joined first, so that a node whose thread fails is seen to leave.
    let join = |id| commons.pool.join(id, &options);
    let nodes = (0..config.nodes).map(join).collect::<Result<Vec<_>, _>>()?;
    let seat = |node| {
        let post = Post::in_pool(&node, config.nodes, config.timeout)?;
        let team = Team::new(config.threads, Vec::new())?;
        Ok(Seat {
            config,
            post,
            node: Some(node),
            team,
            on_round: &|_| {},
        })
    };
    let mut outcome = run_seats(program, task, nodes, seat)?;
    commons.ensure_no_races()?;
    outcome.stats.peak_memory_bytes = peak_resident_bytes();
    Ok(outcome)
}

/// Turns each of `nodes` into a seat on a thread of its own, and runs them all.
pub(super) fn run_seats<'a, P: VertexProgram, N: Send>(
    program: &P,
    task: Task,
    nodes: Vec<N>,
    seat: impl Fn(N) -> Result<Seat<'a>> + Sync,
) -> Result<Outcome<P::Value>> {
    let mut task = Some(task);
    let results: Vec<_> = std::thread::scope(|scope| {
        let start = |node| {
            let (task, seat) = (task.take(), &seat);
            scope.spawn(move || seat(node)?.run(program, task))
        };
        let threads: Vec<_> = nodes.into_iter().map(start).collect();
        let ended = threads.into_iter().map(|thread| thread.join());
        ended
            .map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    let outcomes = results.into_iter().collect::<Result<Vec<_>>>()?;
    outcomes
        .into_iter()
        .flatten()
        .next()
        .context("the run had no node 0")
}
