//! One run, from the flags to the output files.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::args::{Job, Machine};
use super::destination::Destination;
use super::present::Style;
use super::progress::Progress;
use super::summary;
use crate::engine::Task;
use crate::input::{self, Graph, Weights};
use crate::launch::{self, Orders, Rank, Venue, ending};
use crate::program::ignores_direction;
use crate::{Stats, VertexProgram};

#[derive(Serialize)]
struct StatsFile<'a> {
    algorithm: &'a str,
    #[serde(flatten)]
    stats: &'a Stats,
}

impl Job {
    pub(super) fn run<P: VertexProgram>(
        &self,
        program: &P,
        sources: &[String],
        style: &Style<P::Value>,
    ) -> Result<()> {
        if serve_if_child(program, &self.machine)? {
            return Ok(());
        }
        let pool = self.machine.pool.as_deref();
        // A lone rank, such as a shell under `srun --pty`, may still start nodes of its own.
        let rank = Rank::from_environment(pool.is_some())?;
        let rank = rank.filter(|rank| rank.nodes > 1 || self.nodes.is_none());
        let config = self.config(rank)?;
        config.check::<P>()?;
        let venue = match rank {
            Some(_) => Venue::of_ranks(&config, pool)?,
            None => Venue::Host(pool),
        };
        ending::watch_signals()?;
        if let Some(Rank {
            node: node @ 1.., ..
        }) = rank
        {
            return launch::follow(program, node, venue, &config)
                .with_context(|| format!("node {node}"));
        }

        let (started, progress) = (Instant::now(), Progress::new(self.quiet));
        let prepare = || {
            let paths = [self.output.as_deref(), self.stats.as_deref()];
            let destinations = Destination::check_all(paths, self.input.file.as_deref())?;
            venue.check(&config)?;
            let (graph, sources) = load::<P>(&self.input, sources, &progress)?;
            progress.stage("partitioning");
            anyhow::Ok((
                destinations,
                ignores_direction::<P>() || graph.is_undirected(),
                Task::new::<P>(graph, &sources, &config, started)?,
            ))
        };
        let ([output, stats_file], undirected, (task, names)) =
            prepare().inspect_err(|_| drop(launch::call_off(venue, &config)))?;
        let on_round = |round| progress.round(round, style.name);
        let mut outcome = launch::lead(program, task, venue, &config, &on_round)?;
        (style.tidy)(&mut outcome.values);

        if let Some(output) = &output {
            progress.stage("writing the results");
            output.write(|out| style.write_all(&outcome.values, &names, output.is_csv(), out))?;
        }
        progress.finish();
        if let Some(stats_file) = &stats_file {
            let contents = StatsFile {
                algorithm: style.name,
                stats: &outcome.stats,
            };
            stats_file.write(|out| writeln!(out, "{:#}", serde_json::to_value(contents)?))?;
        }
        if !self.quiet {
            let mut text = (style.describe)(&outcome.values, &names)
                + &summary::of_run(&outcome.stats, undirected);
            if config.check_races {
                text += "races:    none found\n";
            }
            summary::print(&text, [&output, &stats_file])?;
        }
        if !outcome.stats.converged && style.must_converge {
            eprintln!(
                "warning: stopped after {} iterations, before converging",
                outcome.stats.iterations
            );
        }
        Ok(())
    }
}

/// If node 0 started this process, runs its node and returns `true`.
pub(super) fn serve_if_child<P: VertexProgram>(program: &P, machine: &Machine) -> Result<bool> {
    let Some(orders) = Orders::accept()? else {
        return Ok(false);
    };
    let config = machine.config(orders.nodes, orders.sync.parse()?);
    launch::obey(program, &orders, &config).with_context(|| format!("node {}", orders.node))?;
    Ok(true)
}

/// The graph, and the numbers of the vertices that `sources` names.
pub(super) fn load<P: VertexProgram>(
    options: &input::Options,
    sources: &[String],
    progress: &Progress,
) -> Result<(Graph, Vec<u32>)> {
    let lacks_source = P::NEEDS_SOURCE && sources.is_empty();
    ensure!(
        !lacks_source || options.file.is_none(),
        "name the vertex to start from with --source V"
    );
    progress.stage(if options.file.is_some() {
        "reading the graph"
    } else {
        "generating a Kronecker graph"
    });
    let weights = if P::WEIGHTED {
        Weights::Keep
    } else {
        Weights::Ignore
    };
    let graph = input::load(options, weights, |done, total| progress.part(done, total))?;
    if let Some(reading) = graph.reading() {
        progress.reading(reading);
    }
    graph.notes().iter().for_each(|note| progress.note(note));
    if lacks_source {
        let hub = biggest_hub(&graph);
        progress.note(&format!(
            "starting from vertex {}, the biggest hub",
            graph.names().name(hub)
        ));
        return Ok((graph, vec![hub]));
    }
    let find = |name: &String| graph.names().find(name).context("unknown --source");
    let sources = sources.iter().map(find).collect::<Result<_>>()?;
    Ok((graph, sources))
}

fn biggest_hub(graph: &Graph) -> u32 {
    let mut degrees = vec![0u64; graph.vertices() as usize];
    graph
        .edges()
        .iter()
        .for_each(|&[source, _]| degrees[source as usize] += 1);
    (0..graph.vertices())
        .max_by_key(|&vertex| degrees[vertex as usize])
        .unwrap_or(0)
}
