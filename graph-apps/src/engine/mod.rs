//! Runs a [`VertexProgram`] in bulk-synchronous rounds.
//!
//! A round has two exchanges. First the mirrors read their masters' values. Each node then works
//! through its own edges. Then the masters read their mirrors' partial sums, and apply them.

mod active;
mod agenda;
mod commons;
mod components;
mod config;
mod dense;
mod eager;
mod scatter;
mod stats;
mod team;
#[cfg(test)]
mod tests;
mod threads;
mod worker;

use std::time::Instant;

use anyhow::{Result, ensure};
use bounded_incoherence::{Node, Plain, PoolOptions};

use crate::exchange::{self, Lane, MessageLane, PoolLane, Post, Routes};
use crate::input::{Graph, Names};
use crate::memory::{items, peak_resident_bytes, put, recast, take, zeroed};
use crate::partition::{self, Edges, Entry, Hand, Plan, Shard};
use crate::{Round, Schedule, VertexProgram};
pub(crate) use commons::Commons;
pub use config::{Backend, Config, SyncMode};
pub use stats::Stats;
use stats::{Account, Traffic};
pub(crate) use team::Team;
pub use threads::run;
use worker::{Links, Worker};

/// The result of a run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome<V> {
    /// The result of each vertex, by its number in the graph.
    pub values: Vec<V>,
    /// What the run cost.
    pub stats: Stats,
}

/// What node 0 brings to a run.
pub(crate) struct Task {
    plan: Plan,
    sources: Vec<u32>,
    started: Instant,
}

impl Task {
    /// Partitions `graph`. The load time is counted from `started`.
    pub fn new<P: VertexProgram>(
        graph: Graph,
        sources: &[u32],
        config: &Config,
        started: Instant,
    ) -> Result<(Self, Names)> {
        let vertices = graph.vertices();
        ensure!(
            !(P::NEEDS_SOURCE && sources.is_empty()),
            "the program needs a source vertex"
        );
        for source in sources {
            ensure!(
                *source < vertices,
                "source {source} is outside the {vertices} vertices"
            );
        }
        let parts = graph.into_parts();
        let edges = (
            parts.edges,
            parts.weights.filter(|_| P::WEIGHTED).unwrap_or_default(),
        );
        let undirected = parts.undirected || crate::program::ignores_direction::<P>();
        let plan = Plan::new(vertices, edges, undirected, config, P::SCHEDULE);
        Ok((
            Self {
                plan,
                sources: sources.to_vec(),
                started,
            },
            parts.names,
        ))
    }

    /// A pool that is large enough for this task.
    pub fn pool_options<P: VertexProgram>(&self, config: &Config) -> PoolOptions {
        let lanes = self.plan.vertices() * size_of::<P::Value>()
            + self.plan.most_mirrors * size_of::<P::Sum>();
        exchange::pool_options(
            config.nodes,
            if config.sync == SyncMode::Messages {
                0
            } else {
                lanes
            },
        )
    }
}

/// One node's place in a run.
pub(crate) struct Seat<'a> {
    pub config: &'a Config,
    pub post: Post,
    /// `None` if messages travel over MPI, and there is no pool.
    pub node: Option<Node>,
    pub team: Team,
    /// Told the number of rounds that have ended.
    pub on_round: &'a dyn Fn(u64),
}

impl Seat<'_> {
    /// Does this node's part of the run. Node 0 has the `task`, and gets the outcome.
    pub fn run<P: VertexProgram>(
        &mut self,
        program: &P,
        task: Option<Task>,
    ) -> Result<Option<Outcome<P::Value>>> {
        let started = task.as_ref().map_or_else(Instant::now, |task| task.started);
        let hand = match task {
            Some(task) => partition::deal(task.plan, &task.sources, &mut self.post)?,
            None => partition::receive(&mut self.post)?,
        };
        if P::WEIGHTED && hand.outline.is_weighted() {
            self.run_hand::<P, u64>(program, hand, started)
        } else {
            self.run_hand::<P, u32>(program, hand, started)
        }
    }

    fn run_hand<P: VertexProgram, E: Entry>(
        &mut self,
        program: &P,
        hand: Hand,
        started: Instant,
    ) -> Result<Option<Outcome<P::Value>>> {
        let outline = hand.outline;
        let (shard, edges, [value_routes, sum_routes]) =
            Shard::build::<E>(hand, P::SCHEDULE, self.team.threads(), &mut self.post)?;
        // Rounds that are counted must go one hop each.
        let runs_free = P::SCHEDULE.values_are_sums() && program.max_rounds() == u64::MAX;
        let unpublished = if runs_free {
            recast(P::EMPTY)
        } else {
            zeroed()
        };
        let values = self.lane::<P, _>("values", value_routes, unpublished)?;
        let sums = self.lane::<P, _>("sums", sum_routes, P::EMPTY)?;
        // This also lets the nodes start together.
        let arcs = self.post.all_gather(shard.arcs)?;
        let round = Round {
            number: 0,
            vertices: outline.vertices,
            mean_degree: arcs.iter().sum::<usize>() as f64 / f64::from(outline.vertices),
            median_weight: outline.median_weight,
            changed: 0,
            totals: [0.0; 2],
        };

        let (loaded, before) = (
            Instant::now(),
            Traffic::so_far(self.node.as_ref(), &self.post),
        );
        let links = Links {
            post: &mut self.post,
            values,
            sums,
            sync: self.config.sync,
            fresh: true,
            meetings: 0,
            on_round: self.on_round,
        };
        let mut worker = Worker {
            program,
            shard: &shard,
            team: &self.team,
            round,
            links,
        };
        // The constants keep a program from being compiled for schedules that it never has.
        let (values, converged) = match &edges {
            Edges::Tiles(tiles) if const { matches!(P::SCHEDULE, Schedule::Dense) } => {
                dense::run(&mut worker, tiles)?
            }
            Edges::Adjacency(adjacency) if const { !matches!(P::SCHEDULE, Schedule::Dense) } => {
                if const { matches!(P::SCHEDULE, Schedule::Eager) } && runs_free {
                    eager::run(&mut worker, adjacency)?
                } else if const { matches!(P::SCHEDULE, Schedule::Components) } && runs_free {
                    components::run(&mut worker, &adjacency.outgoing)?
                } else {
                    active::run(&mut worker, adjacency)?
                }
            }
            _ => unreachable!("the edges are laid out for the schedule"),
        };
        let (compute, last) = (loaded.elapsed(), worker.round);
        // Before the lanes go, which writes their pages back.
        let traffic = Traffic::so_far(self.node.as_ref(), worker.links.post).since(before);
        drop((worker, edges));

        let account = Account {
            traffic,
            replicas: shard.replicas as u64,
            edges: shard.edges as u64,
            peak_memory_bytes: peak_resident_bytes(),
        };
        let masters = shard.masters;
        let message = self.post.message_to(0);
        put(message, &[account]);
        put(message, &masters.indexes);
        for (vertex, value) in masters.iter(0).zip(values) {
            put(message, &[program.result(vertex, value)]);
        }
        drop(masters);
        self.post.exchange()?;
        Ok((self.post.node() == 0).then(|| {
            let mut outcome = self.collect(&last);
            outcome.stats.converged = converged;
            outcome.stats.load_seconds = (loaded - started).as_secs_f64();
            outcome.stats.compute_seconds = compute.as_secs_f64();
            outcome
        }))
    }

    fn lane<P: VertexProgram, T: Plain + Copy>(
        &mut self,
        name: &str,
        routes: Routes,
        initial: T,
    ) -> Result<Lane<T>> {
        match &self.node {
            Some(node) if self.config.sync != SyncMode::Messages => {
                PoolLane::attach(node, name, routes, initial, self.config, &mut self.post)
                    .map(|lane| Lane::Pool(Box::new(lane)))
            }
            _ => Ok(Lane::Messages(MessageLane::new(routes, P::SCHEDULE))),
        }
    }

    /// Puts the nodes' last messages together.
    fn collect<V: Plain + Copy>(&self, last: &Round) -> Outcome<V> {
        let mut values = vec![zeroed(); last.vertices as usize];
        let mut accounts = Vec::new();
        for node in 0..self.post.nodes() {
            let (account, rest) = take::<Account>(self.post.received(node));
            let masters = rest.len() / (size_of::<u32>() + size_of::<V>());
            let (indexes, results) = rest.split_at(masters * size_of::<u32>());
            for (index, result) in items::<u32>(indexes).zip(items(results)) {
                values[index as usize] = result;
            }
            accounts.push(account);
        }
        accounts[0].peak_memory_bytes = peak_resident_bytes();
        Outcome {
            values,
            stats: Stats::new(self.config, last, &accounts, &self.post),
        }
    }
}
