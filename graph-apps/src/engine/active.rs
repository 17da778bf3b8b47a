//! Rounds in which only the vertices that changed scatter, so that a round costs what it touches.
//!
//! Each node chooses for itself, round by round, between pushing from its frontier and pulling
//! into the replicas that the frontier could still improve. Both give the same sums.

use anyhow::Result;

use super::agenda::Agenda;
use super::team::Team;
use super::worker::Worker;
use crate::VertexProgram;
use crate::exchange::{Changed, Summary};
use crate::memory::{Bits, SparseSet, huge_filled};
use crate::partition::{Adjacency, Entry, Rows};

/// Pull once the frontier has more than one in this many of the node's edges.
const PULL_RATIO: usize = 24;
/// About as many edges as can be scattered in the time of a round's two barriers.
const SPARE_EDGES: usize = 1024;
/// The edges that one thread pushes at a time.
const PUSH_PIECE: usize = 8192;
/// The pieces that each thread pushes between two merges. This bounds the offers held.
const PIECES_PER_WAVE: usize = 16;

/// Runs to the end, and returns the replicas' values and whether they converged.
pub(super) fn run<P: VertexProgram, E: Entry>(
    worker: &mut Worker<P>,
    adjacency: &Adjacency<E>,
) -> Result<(Vec<P::Value>, bool)> {
    let (program, shard) = (worker.program, worker.shard);
    let (masters, outgoing) = (shard.masters.len(), &adjacency.outgoing);
    let mut values = worker.initial_values(shard.replicas);
    let mut sums = Sums::new(program, masters, shard.replicas);
    let mut agenda = Agenda::new(shard.replicas);
    let mut frontier = Vec::new();
    let mut changed: Vec<u32> = (0..masters as u32).collect();
    loop {
        let round = worker.round;
        let first = round.number == 0;
        let enlist = |agenda: &mut Agenda, replica, value| {
            let priority = program.priority(value, &round)?;
            if outgoing.degree(replica) > 0 {
                agenda.add(replica, priority);
            }
            Some(priority)
        };
        // A master with no out-edges here counts too: its mirrors may have some.
        let enlist_master = |&master: &u32| enlist(&mut agenda, master, values[master as usize]);
        let lowest_changed = changed.iter().filter_map(enlist_master).min();
        let lowest = lowest_changed.into_iter().chain(agenda.lowest()).min();
        let summary = Summary {
            changed: changed.len() as u64,
            lowest: lowest.map_or(Summary::IDLE.lowest, u64::from),
            ..Summary::IDLE
        };
        let news = if first {
            Changed::All
        } else {
            Changed::Only(&changed)
        };
        let due = worker
            .begin_round(&values[..masters], news, summary)?
            .lowest;
        if let Some(converged) = worker.verdict(due == Summary::IDLE.lowest) {
            return Ok((values, converged));
        }
        worker.read_values(|mirror, value| {
            if std::mem::replace(&mut values[mirror as usize], value) != value || first {
                enlist(&mut agenda, mirror, value);
            }
        });

        let edges = agenda.take(due, SPARE_EDGES, |id| outgoing.degree(id), &mut frontier);
        let is_broad = edges > shard.arcs.max(shard.replicas) / PULL_RATIO;
        if let Some(incoming) = adjacency.incoming().filter(|_| is_broad) {
            pull(worker.team, incoming, &frontier, &values, &mut sums);
        } else if worker.team.threads() > 1 && edges > 2 * PUSH_PIECE {
            push_in_parallel(worker.team, outgoing, &frontier, &values, &mut sums);
        } else {
            push(outgoing, &frontier, &values, &mut sums);
        }

        worker.publish_sums(&sums.sums[masters..], Changed::Only(sums.mirrors.members()))?;
        sums.mirrors.clear();
        worker.read_sums(|master, partial| sums.offer(master, partial));
        changed.clear();
        for &master in sums.masters.members() {
            let index = master as usize;
            let (vertex, old) = (shard.masters[index], values[index]);
            values[index] = program.apply(vertex, old, sums.sums[index], &worker.round);
            if values[index] != old {
                changed.push(master);
            }
        }
        sums.masters.clear();
        worker.round.number += 1;
    }
}

/// All that each replica has been offered, and which sums have changed in this round.
struct Sums<'a, P: VertexProgram> {
    program: &'a P,
    sums: Vec<P::Sum>,
    first_mirror: u32,
    masters: SparseSet,
    /// Counted from the first mirror.
    mirrors: SparseSet,
}

impl<'a, P: VertexProgram> Sums<'a, P> {
    fn new(program: &'a P, masters: usize, replicas: usize) -> Self {
        Self {
            program,
            sums: huge_filled(P::EMPTY, replicas),
            first_mirror: masters as u32,
            masters: SparseSet::new(masters),
            mirrors: SparseSet::new(replicas - masters),
        }
    }

    #[inline]
    fn offer(&mut self, replica: u32, offered: P::Sum) {
        let sum = &mut self.sums[replica as usize];
        if !absorbs(self.program, *sum, offered) {
            *sum = self.program.gather(*sum, offered);
            self.note_change(replica);
        }
    }

    #[inline]
    fn note_change(&mut self, replica: u32) {
        match replica.checked_sub(self.first_mirror) {
            Some(mirror) => self.mirrors.insert(mirror),
            None => self.masters.insert(replica),
        }
    }
}

#[inline]
fn absorbs<P: VertexProgram>(program: &P, sum: P::Sum, offered: P::Sum) -> bool {
    program.gather(sum, offered) == sum
}

fn push<P: VertexProgram, E: Entry>(
    outgoing: &Rows<E>,
    frontier: &[u32],
    values: &[P::Value],
    sums: &mut Sums<P>,
) {
    for &source in frontier {
        let value = values[source as usize];
        for entry in outgoing.row(source) {
            sums.offer(entry.end(), sums.program.scatter(value, entry.weight()));
        }
    }
}

/// The threads only read, and list the few offers that would change a sum; those are then merged.
fn push_in_parallel<P: VertexProgram, E: Entry>(
    team: &Team,
    outgoing: &Rows<E>,
    frontier: &[u32],
    values: &[P::Value],
    sums: &mut Sums<P>,
) {
    let program = sums.program;
    let mut edges = 0;
    let mut pieces = frontier.split_inclusive(|&source| {
        edges += outgoing.degree(source);
        edges >= PUSH_PIECE && std::mem::take(&mut edges) > 0
    });
    loop {
        let wave = pieces.by_ref().take(team.threads() * PIECES_PER_WAVE);
        let useful = team.map(wave.collect(), |piece: &[u32]| {
            let mut offers = Vec::new();
            for &source in piece {
                for entry in outgoing.row(source) {
                    let offered = program.scatter(values[source as usize], entry.weight());
                    if !absorbs(program, sums.sums[entry.end() as usize], offered) {
                        offers.push((entry.end(), offered));
                    }
                }
            }
            offers
        });
        if useful.is_empty() {
            return;
        }
        for (target, offered) in useful.into_iter().flatten() {
            sums.offer(target, offered);
        }
    }
}

/// With equal weights, nothing in this round beats the sum over the whole frontier. A replica
/// stops looking once it has that much, which in a breadth-first search is at its first parent.
fn pull<P: VertexProgram, E: Entry>(
    team: &Team,
    incoming: &Rows<E>,
    frontier: &[u32],
    values: &[P::Value],
    sums: &mut Sums<P>,
) {
    let program = sums.program;
    let add = |sum, source: u32| program.gather(sum, program.scatter(values[source as usize], 1.0));
    let mut in_frontier = Bits::new(values.len());
    let mut best = P::EMPTY;
    for &source in frontier {
        in_frontier.insert(source);
        best = add(best, source);
    }
    let changed = team.map_pieces(&mut sums.sums, |start, sums| {
        let mut changed = Vec::new();
        for (replica, sum) in (start..).zip(sums) {
            let old = *sum;
            if absorbs(program, old, best) {
                continue;
            }
            for entry in incoming.row(replica) {
                if in_frontier.contains(entry.end()) {
                    *sum = add(*sum, entry.end());
                    if absorbs(program, *sum, best) {
                        break;
                    }
                }
            }
            if *sum != old {
                changed.push(replica);
            }
        }
        changed
    });
    for replica in changed.into_iter().flatten() {
        sums.note_change(replica);
    }
}
