//! One node's part of the graph, in that node's own memory.

use anyhow::Result;
use bounded_incoherence::Plain;

use super::rows::{Entry, Rows};
use super::{Hand, Tiles};
use crate::exchange::{Post, Routes, Subscription};
use crate::memory::{Bits, huge_filled, items, put, translate};
use crate::{Schedule, Vertex};

/// A node's vertices, its *replicas*. They are numbered masters first, then mirrors grouped by
/// their master's node; each group is in order of falling degree.
pub(crate) struct Shard {
    pub masters: Vec<Vertex>,
    pub replicas: usize,
    /// Distinct edges, an undirected one counted once.
    pub edges: usize,
    /// The same, an undirected one counted in each direction.
    pub arcs: usize,
}

/// A node's edges, in the form that its schedule reads fastest.
pub(crate) enum Edges<E> {
    Tiles(Tiles),
    Adjacency(Adjacency<E>),
}

pub(crate) struct Adjacency<E> {
    pub outgoing: Rows<E>,
    /// `None` if the same as `outgoing`, or if there are weights, which rule out pulling.
    transposed: Option<Rows<E>>,
}

impl<E: Entry> Adjacency<E> {
    /// The in-edges, unless they have weights.
    pub fn incoming(&self) -> Option<&Rows<E>> {
        (!E::WEIGHTED).then(|| self.transposed.as_ref().unwrap_or(&self.outgoing))
    }
}

impl<E: Entry> Edges<E> {
    fn new(incoming: Rows<E>, undirected: bool, schedule: Schedule) -> Self {
        match schedule {
            Schedule::Dense => Self::Tiles(Tiles::new(&incoming)),
            Schedule::Active if undirected => Self::Adjacency(Adjacency {
                outgoing: incoming,
                transposed: None,
            }),
            Schedule::Active => Self::Adjacency(Adjacency {
                outgoing: incoming.transposed(),
                transposed: (!E::WEIGHTED).then_some(incoming),
            }),
        }
    }
}

/// What a master learns about one of its mirrors.
#[derive(Clone, Copy, Plain)]
#[repr(C)]
struct Mirror {
    master: u32,
    /// The mirror's number among its node's mirrors.
    slot: u32,
    out_degree: u32,
    in_degree: u32,
}

impl Shard {
    /// Builds this node's shard while the other nodes build theirs. Also returns the routes of
    /// the masters' values and of the mirrors' partial sums.
    pub fn build<E: Entry>(
        mut hand: Hand,
        schedule: Schedule,
        post: &mut Post,
    ) -> Result<(Self, Edges<E>, [Routes; 2])> {
        let (mut masters, mirrors) = number_replicas(&mut hand, post.node(), post.nodes());
        let replicas = masters.len() + mirrors.iter().map(Vec::len).sum::<usize>();
        let undirected = hand.outline.is_undirected();
        let mut incoming = Rows::<E>::by_target(replicas, hand.edges);
        let edges = incoming.entries().len();
        if undirected {
            incoming = incoming.symmetrised();
        }
        let out_degrees = out_degrees(&incoming, undirected);
        for (master, &degree) in masters.iter_mut().zip(&out_degrees) {
            master.out_degree = degree;
        }
        let arcs = incoming.entries().len();
        let mut shard = Self {
            masters,
            replicas,
            edges,
            arcs,
        };
        let routes = shard.introduce(&mirrors, &incoming, &out_degrees, post)?;
        Ok((shard, Edges::new(incoming, undirected, schedule), routes))
    }

    /// Tells each master of its mirrors. A mirror needs the value only if it has out-edges here,
    /// and has a partial sum only if it has in-edges here.
    fn introduce<E: Entry>(
        &mut self,
        mirrors: &[Vec<u32>],
        incoming: &Rows<E>,
        out_degrees: &[u32],
        post: &mut Post,
    ) -> Result<[Routes; 2]> {
        let [mut values, mut sums] = [(); 2].map(|()| Routes::new(post.nodes()));
        let mut slot = 0;
        for (owner, group) in mirrors.iter().enumerate() {
            for &master in group {
                let replica = self.masters.len() as u32 + slot;
                let mirror = Mirror {
                    master,
                    slot,
                    out_degree: out_degrees[replica as usize],
                    in_degree: incoming.degree(replica) as u32,
                };
                if mirror.out_degree > 0 {
                    values.from[owner].push(Subscription {
                        slot: master,
                        replica,
                    });
                }
                if mirror.in_degree > 0 {
                    sums.to[owner].push(slot);
                }
                put(post.message_to(owner), &[mirror]);
                slot += 1;
            }
        }
        post.exchange()?;
        for node in 0..post.nodes() {
            for mirror in items::<Mirror>(post.received(node)) {
                self.masters[mirror.master as usize].out_degree += mirror.out_degree;
                if mirror.out_degree > 0 {
                    values.to[node].push(mirror.master);
                }
                if mirror.in_degree > 0 {
                    sums.from[node].push(Subscription {
                        slot: mirror.slot,
                        replica: mirror.master,
                    });
                }
            }
        }
        Ok([values, sums])
    }
}

/// Rewrites the hand's edges from places to replicas. Returns this node's masters and, for each
/// node, which of its masters are mirrored here.
fn number_replicas(hand: &mut Hand, node: usize, nodes: usize) -> (Vec<Vertex>, Vec<Vec<u32>>) {
    let mut present = Bits::new(hand.owners.len());
    for &place in hand.edges.ends.as_flattened() {
        present.insert(place);
    }
    let mut places = vec![Vec::new(); nodes];
    let mut mirrors = vec![Vec::new(); nodes];
    let mut masters_seen = vec![0; nodes];
    for (place, &owner) in (0..).zip(&hand.owners) {
        let owner = usize::from(owner);
        if owner == node {
            places[owner].push(place);
        } else if present.contains(place) {
            places[owner].push(place);
            mirrors[owner].push(masters_seen[owner]);
        }
        masters_seen[owner] += 1;
    }
    let own = std::mem::take(&mut places[node]);
    let mut replicas = huge_filled(0, hand.owners.len());
    for (replica, &place) in (0..).zip(own.iter().chain(places.iter().flatten())) {
        replicas[place as usize] = replica;
    }
    translate(hand.edges.ends.as_flattened_mut(), &replicas);
    let master = |(&place, &index)| Vertex {
        index,
        place,
        out_degree: 0,
        is_source: hand.sources.binary_search(&index).is_ok(),
    };
    (own.iter().zip(&hand.indexes).map(master).collect(), mirrors)
}

fn out_degrees<E: Entry>(incoming: &Rows<E>, undirected: bool) -> Vec<u32> {
    if undirected {
        return incoming
            .ids()
            .map(|id| incoming.degree(id) as u32)
            .collect();
    }
    incoming.mentions()
}
