//! What a run cost.

use bounded_incoherence::{Node, Plain};
use serde::Serialize;

use super::{Backend, Config, SyncMode};
use crate::exchange::Post;
use crate::{Partition, Round};

/// The figures of one run. Counts of lines, fences and bytes cover the rounds of all nodes.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The number of vertices.
    pub vertices: u64,
    /// The number of distinct edges. An undirected edge counts once.
    pub edges: u64,
    /// The number of rounds.
    pub iterations: u64,
    /// Whether the run ended because nothing was left to do, not at its limit of rounds.
    pub converged: bool,
    /// The time before the first round: reading, partitioning and building the shards.
    pub load_seconds: f64,
    /// The time of all rounds, with their set-up, flushes and barriers.
    pub compute_seconds: f64,
    /// Cache lines invalidated.
    pub lines_invalidated: u64,
    /// Cache lines written back.
    pub lines_written_back: u64,
    /// Fences that completed those.
    pub fences: u64,
    /// The bytes of the messages between nodes.
    pub bytes_sent: u64,
    /// The mean number of replicas of a vertex.
    pub replication_factor: f64,
    /// The edges of the fullest node, over the mean.
    pub edge_imbalance: f64,
    /// The peak resident memory, summed over the nodes' processes.
    pub peak_memory_bytes: u64,
    /// The number of nodes.
    pub nodes: usize,
    /// The number of threads on each node.
    pub threads: usize,
    /// The caches that the nodes had.
    pub backend: Backend,
    /// How replicas learnt of each other's changes.
    pub sync: SyncMode,
    /// How edges were assigned to nodes.
    pub partition: Partition,
    /// What carried data between nodes: `"pool"` or `"mpi"`.
    pub transport: &'static str,
}

/// What one node has moved so far.
#[derive(Clone, Copy, Plain)]
#[repr(C)]
pub(super) struct Traffic {
    lines_invalidated: u64,
    lines_written_back: u64,
    fences: u64,
    bytes_sent: u64,
}

impl Traffic {
    pub fn so_far(node: Option<&Node>, post: &Post) -> Self {
        let counters = node.map(Node::counters).unwrap_or_default();
        Self {
            lines_invalidated: counters.lines_invalidated,
            lines_written_back: counters.lines_written_back,
            fences: counters.fences,
            bytes_sent: post.bytes_sent(),
        }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            lines_invalidated: self.lines_invalidated - earlier.lines_invalidated,
            lines_written_back: self.lines_written_back - earlier.lines_written_back,
            fences: self.fences - earlier.fences,
            bytes_sent: self.bytes_sent - earlier.bytes_sent,
        }
    }
}

/// One node's part of the [`Stats`].
#[derive(Clone, Copy, Plain)]
#[repr(C)]
pub(super) struct Account {
    pub traffic: Traffic,
    pub replicas: u64,
    pub edges: u64,
    pub peak_memory_bytes: u64,
}

impl Stats {
    /// The times are left at 0.
    pub(super) fn new(config: &Config, last: &Round, accounts: &[Account], post: &Post) -> Self {
        let sum = |field: fn(&Account) -> u64| accounts.iter().map(field).sum::<u64>();
        let edges = sum(|account| account.edges);
        let most_edges = accounts
            .iter()
            .map(|account| account.edges)
            .max()
            .unwrap_or(0);
        Self {
            vertices: last.vertices.into(),
            edges,
            iterations: last.number,
            converged: false,
            load_seconds: 0.0,
            compute_seconds: 0.0,
            lines_invalidated: sum(|account| account.traffic.lines_invalidated),
            lines_written_back: sum(|account| account.traffic.lines_written_back),
            fences: sum(|account| account.traffic.fences),
            bytes_sent: sum(|account| account.traffic.bytes_sent),
            replication_factor: sum(|account| account.replicas) as f64 / f64::from(last.vertices),
            edge_imbalance: (most_edges as f64 * config.nodes as f64 / edges as f64).max(1.0),
            peak_memory_bytes: sum(|account| account.peak_memory_bytes),
            nodes: config.nodes,
            threads: config.threads,
            backend: config.backend,
            sync: config.sync,
            partition: config.partition,
            transport: post.transport(),
        }
    }
}
