//! Moves each node's edges from node 0 to that node, in batches, so that the pool stays small and
//! no edge is held twice.

use anyhow::Result;
use bounded_incoherence::Plain;

use super::Plan;
use super::rows::EdgeList;
use crate::exchange::Post;
use crate::memory::{huge_with_capacity, items, put, take};

const BATCH_EDGES: usize = 1 << 17;

/// What a node is told before its edges arrive.
#[derive(Clone, Copy, Plain)]
#[repr(C)]
pub(crate) struct Outline {
    pub median_weight: f64,
    edges: u64,
    batches: u64,
    pub vertices: u32,
    sources: u32,
    undirected: u32,
    weighted: u32,
}

impl Outline {
    pub fn is_undirected(&self) -> bool {
        self.undirected != 0
    }

    pub fn is_weighted(&self) -> bool {
        self.weighted != 0
    }
}

/// One node's share of a [`Plan`].
pub(crate) struct Hand {
    pub outline: Outline,
    pub(super) edges: EdgeList,
    /// The master's node, for every place.
    pub(super) owners: Vec<u8>,
    /// The input's index of each of this node's masters.
    pub(super) indexes: Vec<u32>,
    /// The input's indexes of the sources, sorted.
    pub(super) sources: Vec<u32>,
}

impl Hand {
    fn without_edges(message: &[u8]) -> Self {
        let (outline, rest) = take::<Outline>(message);
        let (owners, rest) = rest.split_at(outline.vertices as usize);
        let (sources, indexes) = rest.split_at(outline.sources as usize * size_of::<u32>());
        let mut sources: Vec<u32> = items(sources).collect();
        sources.sort_unstable();
        Self {
            outline,
            edges: EdgeList::default(),
            owners: owners.to_vec(),
            indexes: items(indexes).collect(),
            sources,
        }
    }
}

/// Node 0's side. It keeps its own edges in the list that held them all.
pub(crate) fn deal(plan: Plan, sources: &[u32], post: &mut Post) -> Result<Hand> {
    announce(&plan, sources, post)?;
    let mut hand = Hand::without_edges(post.received(0));
    let Plan { mut edges, cut, .. } = plan;
    let weighted = hand.outline.is_weighted();
    let mut kept = 0;
    let mut groups = vec![Vec::new(); post.nodes()];
    for (start, homes) in (0..)
        .step_by(BATCH_EDGES)
        .zip(cut.homes.chunks(BATCH_EDGES))
    {
        // Grouping first keeps the unpredictable choice of node out of any branch.
        for (edge, &home) in (start..).zip(homes) {
            groups[home as usize].push(edge);
        }
        for (node, group) in groups.iter().enumerate().skip(1) {
            let message = post.message_to(node);
            for &edge in group {
                put(message, &[edges.ends[edge]]);
            }
            for &edge in group.iter().filter(|_| weighted) {
                put(message, &[edges.weights[edge]]);
            }
        }
        for &edge in &groups[0] {
            edges.ends[kept] = edges.ends[edge];
            if weighted {
                edges.weights[kept] = edges.weights[edge];
            }
            kept += 1;
        }
        groups.iter_mut().for_each(Vec::clear);
        post.exchange()?;
    }
    edges.ends.truncate(kept);
    edges.ends.shrink_to_fit();
    edges.weights.truncate(kept);
    edges.weights.shrink_to_fit();
    hand.edges = edges;
    Ok(hand)
}

fn announce(plan: &Plan, sources: &[u32], post: &mut Post) -> Result<()> {
    let mut counts = vec![0; post.nodes()];
    for &home in &plan.cut.homes {
        counts[home as usize] += 1;
    }
    for (node, edges) in counts.into_iter().enumerate() {
        let outline = Outline {
            median_weight: plan.median_weight,
            edges,
            batches: plan.edges.ends.len().div_ceil(BATCH_EDGES) as u64,
            vertices: plan.vertices() as u32,
            sources: sources.len() as u32,
            undirected: plan.undirected.into(),
            weighted: (!plan.edges.weights.is_empty()).into(),
        };
        let message = post.message_to(node);
        put(message, &[outline]);
        put(message, &plan.cut.owners);
        put(message, sources);
    }
    for (&index, &owner) in plan.indexes.iter().zip(&plan.cut.owners) {
        put(post.message_to(owner.into()), &[index]);
    }
    post.exchange()
}

/// Every other node's side.
pub(crate) fn receive(post: &mut Post) -> Result<Hand> {
    post.exchange()?;
    let mut hand = Hand::without_edges(post.received(0));
    let weighted = usize::from(hand.outline.is_weighted());
    let EdgeList { ends, weights } = &mut hand.edges;
    *ends = huge_with_capacity(hand.outline.edges as usize);
    *weights = huge_with_capacity(hand.outline.edges as usize * weighted);
    for _ in 0..hand.outline.batches {
        post.exchange()?;
        let message = post.received(0);
        let edges = message.len() / (size_of::<[u32; 2]>() + weighted * size_of::<f32>());
        let (batch_ends, batch_weights) = message.split_at(edges * size_of::<[u32; 2]>());
        ends.extend(items::<[u32; 2]>(batch_ends));
        weights.extend(items::<f32>(batch_weights));
    }
    Ok(hand)
}
