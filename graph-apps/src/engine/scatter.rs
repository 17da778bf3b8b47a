//! Carries the values of a frontier along one node's edges.
//!
//! The node chooses, step by step, between pushing from the frontier and pulling into the replicas
//! that the frontier could still improve. Both give the same sums. Either way the threads only
//! read, and list the offers that would change a sum; those are then merged. Listing takes no
//! branch that depends on a sum, so many cache misses overlap.

use super::team::Team;
use crate::VertexProgram;
use crate::memory::{Bits, prefetch};
use crate::partition::{Adjacency, Entry, Rows};

/// Pull once the frontier has more than one in this many of the node's edges.
const PULL_RATIO: usize = 24;
/// The edges that a lone thread pushes between two merges, so that their targets stay cached.
const BATCH_EDGES: usize = 512;
/// The edges that one of several threads pushes at a time, and the replicas that one pulls into.
const PIECE: usize = 4096;
/// The pieces that each of several threads takes between two merges. This bounds the offers held.
const PIECES_PER_WAVE: usize = 32;
/// How far down a list of rows the fetching runs.
const ROWS_AHEAD: usize = 32;
/// A frontier this small has no misses to overlap.
const NARROW: usize = 4;

/// What a schedule keeps for each replica.
pub(super) trait Replicas<P: VertexProgram>: Sync {
    fn value(&self, replica: u32) -> P::Value;
    fn prefetch_value(&self, replica: u32);
    /// Fetches what an offer touches besides the sum.
    fn prefetch_marks(&self, _replica: u32) {}
    /// All that each replica has been offered.
    fn sums(&self) -> &[P::Sum];
    fn offer(&mut self, replica: u32, offered: P::Sum);
}

/// The first `len` of `slots`; the others are room.
struct Offers<P: VertexProgram> {
    slots: Vec<(u32, P::Sum)>,
    len: usize,
}

impl<P: VertexProgram> Offers<P> {
    /// The slots, of which there are at least `count`.
    #[inline]
    fn room(&mut self, count: usize) -> &mut [(u32, P::Sum)] {
        if self.slots.len() < count {
            self.slots.resize(count, (0, P::EMPTY));
        }
        &mut self.slots
    }

    #[inline(never)]
    fn merge_into(&self, replicas: &mut impl Replicas<P>) {
        let offers = &self.slots[..self.len];
        for &(replica, _) in offers {
            replicas.prefetch_marks(replica);
        }
        for &(replica, offered) in offers {
            replicas.offer(replica, offered);
        }
    }
}

pub(super) struct Scatter<'a, P: VertexProgram, E> {
    program: &'a P,
    team: &'a Team,
    adjacency: &'a Adjacency<E>,
    /// One list for each piece of a wave.
    offers: Vec<Offers<P>>,
}

impl<'a, P: VertexProgram, E: Entry> Scatter<'a, P, E> {
    pub fn new(program: &'a P, team: &'a Team, adjacency: &'a Adjacency<E>) -> Self {
        let pieces = match team.threads() {
            1 => 1,
            threads => threads * PIECES_PER_WAVE,
        };
        let no_offers = || Offers {
            slots: Vec::new(),
            len: 0,
        };
        Self {
            program,
            team,
            adjacency,
            offers: std::iter::repeat_with(no_offers).take(pieces).collect(),
        }
    }

    /// Returns the number of edges that leave `frontier`, or a large part of them.
    #[inline]
    pub fn run(&mut self, frontier: &[u32], replicas: &mut impl Replicas<P>) -> usize {
        let outgoing = &self.adjacency.outgoing;
        if frontier.len() > NARROW {
            return self.run_wide(frontier, replicas);
        }
        let mut edges = 0;
        for &source in frontier {
            let (value, row) = (replicas.value(source), outgoing.row(source));
            for entry in row {
                replicas.offer(entry.end(), self.program.scatter(value, entry.weight()));
            }
            edges += row.len();
        }
        edges
    }

    #[inline(never)]
    fn run_wide(&mut self, frontier: &[u32], replicas: &mut impl Replicas<P>) -> usize {
        let (program, outgoing) = (self.program, &self.adjacency.outgoing);
        let broad = outgoing.entries().len().max(outgoing.ids().len()) / PULL_RATIO;
        if let Some(incoming) = self.adjacency.incoming()
            && frontier.len() * self.adjacency.longest_row > broad
            && outgoing.rows_within(frontier, broad) < frontier.len()
        {
            self.pull(incoming, frontier, replicas);
            return broad;
        }
        let (mut rest, mut edges) = (frontier, 0);
        if let [offers] = &mut self.offers[..] {
            while !rest.is_empty() {
                edges += push(program, outgoing, &mut rest, BATCH_EDGES, replicas, offers);
                offers.merge_into(replicas);
            }
            return edges;
        }
        let pieces = std::iter::from_fn(|| {
            let rows = rest.len().min(outgoing.rows_within(rest, PIECE) + 1);
            rest.split_off(..rows).filter(|piece| !piece.is_empty())
        });
        self.in_waves(pieces, replicas, |mut piece, replicas, offers| {
            push(program, outgoing, &mut piece, usize::MAX, replicas, offers)
        })
    }

    /// With equal weights, nothing in this step beats the sum over the whole frontier. A replica
    /// stops looking once it has that much, which in a breadth-first search is at its first parent.
    #[inline(never)]
    fn pull<R: Replicas<P>>(&mut self, incoming: &Rows<E>, frontier: &[u32], replicas: &mut R) {
        let (program, count) = (self.program, incoming.ids().len());
        let carried = |replicas: &R, source| program.scatter(replicas.value(source), 1.0);
        let mut in_frontier = Bits::new(count);
        let first = carried(replicas, frontier[0]);
        let (mut best, mut all_alike) = (first, true);
        for &source in frontier {
            in_frontier.insert(source);
            let offered = carried(replicas, source);
            best = program.gather(best, offered);
            all_alike &= offered == first;
        }
        let pieces = (0..count)
            .step_by(PIECE)
            .map(|start| start..count.min(start + PIECE));
        self.in_waves(pieces, replicas, |piece, replicas, offers| {
            let slots = offers.room(PIECE);
            let mut open = 0;
            for (replica, &sum) in (piece.start as u32..).zip(&replicas.sums()[piece]) {
                slots[open] = (replica, sum);
                open += usize::from(!absorbs(program, sum, best));
            }
            let mut len = 0;
            for index in 0..open {
                if let Some(&(later, _)) = slots[..open].get(index + ROWS_AHEAD) {
                    incoming.prefetch_row(later);
                }
                let (replica, old) = slots[index];
                let mut sum = old;
                for entry in incoming.row(replica) {
                    let source = entry.end();
                    if in_frontier.contains(source) {
                        let offered = if all_alike {
                            best
                        } else {
                            carried(replicas, source)
                        };
                        sum = program.gather(sum, offered);
                        if absorbs(program, sum, best) {
                            break;
                        }
                    }
                }
                slots[len] = (replica, sum);
                len += usize::from(sum != old);
            }
            offers.len = len;
            0
        });
    }

    /// `list` writes the offers of one piece. Returns the sum of what it returns.
    fn in_waves<R: Replicas<P>, T: Send>(
        &mut self,
        mut pieces: impl Iterator<Item = T>,
        replicas: &mut R,
        list: impl Fn(T, &R, &mut Offers<P>) -> usize + Sync,
    ) -> usize {
        let mut total = 0;
        loop {
            let wave = self.offers.iter_mut().zip(pieces.by_ref()).collect();
            let counts = self
                .team
                .map(wave, |(offers, piece)| list(piece, replicas, offers));
            if counts.is_empty() {
                return total;
            }
            for (offers, count) in self.offers.iter().zip(counts) {
                offers.merge_into(replicas);
                total += count;
            }
        }
    }
}

#[inline]
fn absorbs<P: VertexProgram>(program: &P, sum: P::Sum, offered: P::Sum) -> bool {
    program.gather(sum, offered) == sum
}

/// Takes sources off `frontier` until they have `most` edges, and returns the number of those.
#[inline(never)]
fn push<P: VertexProgram, E: Entry>(
    program: &P,
    outgoing: &Rows<E>,
    frontier: &mut &[u32],
    most: usize,
    replicas: &impl Replicas<P>,
    offers: &mut Offers<P>,
) -> usize {
    let (sums, mut rest, mut edges) = (replicas.sums(), *frontier, 0);
    while let Some((&source, later)) = rest.split_first().filter(|_| edges < most) {
        if let Some(&far) = later.get(ROWS_AHEAD) {
            outgoing.prefetch_start(far);
            replicas.prefetch_value(far);
            outgoing.prefetch_whole_row(later[ROWS_AHEAD / 3]);
        }
        let (value, row) = (replicas.value(source), outgoing.row(source));
        for (slot, entry) in offers.room(edges + row.len())[edges..].iter_mut().zip(row) {
            prefetch(sums, entry.end() as usize);
            *slot = (entry.end(), program.scatter(value, entry.weight()));
        }
        (rest, edges) = (later, edges + row.len());
    }
    let (slots, mut len) = (&mut offers.slots[..edges], 0);
    for index in 0..slots.len() {
        let (target, offered) = slots[index];
        slots[len] = (target, offered);
        len += usize::from(!absorbs(program, sums[target as usize], offered));
    }
    (*frontier, offers.len) = (rest, len);
    edges
}
