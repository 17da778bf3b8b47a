//! Rounds in which only the vertices that changed scatter, so that a round costs what it touches.
//!
//! A node that alone has work goes from round to round without a barrier, until it changes a
//! vertex that another node has too. The program cannot tell.

use anyhow::Result;

use super::agenda::Agenda;
use super::scatter::{Replicas, Scatter};
use super::worker::Worker;
use crate::exchange::{Changed, Summary};
use crate::memory::{SparseSet, huge_filled, prefetch, zeroed};
use crate::partition::{Adjacency, Entry, Rows, Shard};
use crate::{Round, VertexProgram};

/// About as many edges as can be scattered in the time of a round's two barriers.
const SPARE_EDGES: usize = 1024;
/// A node that works alone meets the others after this many edges, to show that it lives.
const LONE_EDGES: usize = 1 << 18;

/// Runs to the end, and returns the replicas' values and whether they converged.
pub(super) fn run<P: VertexProgram, E: Entry>(
    worker: &mut Worker<P>,
    adjacency: &Adjacency<E>,
) -> Result<(Vec<P::Value>, bool)> {
    let (program, shard) = (worker.program, worker.shard);
    let masters = shard.masters.len() as u32;
    let mut scatter = Scatter::new(program, worker.team, adjacency);
    let mut state = State {
        program,
        shard,
        outgoing: &adjacency.outgoing,
        values: worker.initial_values(shard.replicas, zeroed()),
        sums: huge_filled(P::EMPTY, shard.replicas),
        offered_masters: SparseSet::new(masters as usize),
        offered_mirrors: SparseSet::new(shard.replicas - masters as usize),
        changed: (0..masters).collect(),
        agenda: Agenda::new(vec![0; shard.replicas]),
    };
    let mut frontier = Vec::new();
    loop {
        let round = worker.round;
        let first = round.number == 0;
        let lowest = state.enlist_changed(&round);
        // News for a mirror may put its node to work.
        let wakes_others = first || shard.any_mirrored(&state.changed);
        let own = Summary {
            changed: state.changed.len() as u64,
            lowest: lowest.map_or(Summary::IDLE.lowest, u64::from),
            busy: u64::from(lowest.is_some()) + 2 * u64::from(wakes_others),
            ..Summary::IDLE
        };
        let news = if first {
            Changed::All
        } else {
            Changed::Only(&state.changed)
        };
        let all = worker.begin_round(|master| state.value(master), news, own)?;
        if let Some(converged) = worker.verdict(all.lowest == Summary::IDLE.lowest) {
            return Ok((state.values, converged));
        }
        worker.read_values(|batch| {
            for &(mirror, value) in batch {
                if std::mem::replace(&mut state.values[mirror as usize], value) != value || first {
                    state.enlist(mirror, &round);
                }
            }
        });

        let is_alone = all.busy == 1 && own.busy == 1;
        let (mut due, mut edges) = (all.lowest, 0);
        let rounds = loop {
            state.take(due, &mut frontier);
            edges += scatter.run(&frontier, &mut state) + 1;
            let round = &mut worker.round;
            let may_go_on =
                is_alone && edges < LONE_EDGES && round.number + 1 < program.max_rounds();
            if !may_go_on || state.concerns_others() {
                break round.number + 1;
            }
            state.apply(round);
            round.number += 1;
            let lowest = state.enlist_changed(round);
            round.changed = state.changed.len() as u64;
            match lowest {
                Some(lowest) => due = lowest.into(),
                None => break round.number,
            }
        };

        let own = Summary {
            changed: if is_alone { worker.round.changed } else { 0 },
            rounds,
            ..Summary::IDLE
        };
        let news = Changed::Only(state.offered_mirrors.members());
        let sum = |mirror| state.sums[(masters + mirror) as usize];
        let after = worker.publish_sums(sum, news, own)?;
        state.offered_mirrors.clear();
        worker.read_sums(|batch| {
            for &(master, partial) in batch {
                state.offer(master, partial);
            }
        });
        if all.busy == 1 {
            worker.round.changed = after.changed;
        }
        worker.round.number = after.rounds - 1;
        state.apply(&worker.round);
        worker.round.number = after.rounds;
    }
}

struct State<'a, P: VertexProgram, E> {
    program: &'a P,
    shard: &'a Shard,
    outgoing: &'a Rows<E>,
    values: Vec<P::Value>,
    sums: Vec<P::Sum>,
    /// Those whose sums have changed in this round.
    offered_masters: SparseSet,
    /// The same, counted from the first mirror.
    offered_mirrors: SparseSet,
    /// The masters that the last round changed.
    changed: Vec<u32>,
    agenda: Agenda,
}

impl<P: VertexProgram, E: Entry> State<'_, P, E> {
    #[inline]
    fn enlist(&mut self, replica: u32, round: &Round) -> Option<u32> {
        let priority = self.program.priority(self.value(replica), round)?;
        if self.outgoing.degree(replica) > 0 {
            self.agenda.add(replica, priority);
        }
        Some(priority)
    }

    /// Returns the lowest priority that waits. A master with no out-edges here counts too: its
    /// mirrors may have some.
    fn enlist_changed(&mut self, round: &Round) -> Option<u32> {
        let indexes = 0..self.changed.len();
        let enlisted = indexes.filter_map(|index| self.enlist(self.changed[index], round));
        enlisted.min().into_iter().chain(self.agenda.lowest()).min()
    }

    /// Replaces `frontier` with the replicas whose priority is at most `due`. Later ones join them
    /// while the edges are few: doing a little work early, and perhaps twice, is cheaper than
    /// giving it a round of its own.
    fn take(&mut self, due: u64, frontier: &mut Vec<u32>) {
        frontier.clear();
        // Of the frontier's first `counted` replicas.
        let (mut edges, mut counted) = (0, 0);
        while let Some((priority, entries)) = self.agenda.first() {
            if u64::from(priority) > due {
                let within_spare = |sum: usize, &replica: &u32| {
                    Some(sum + 1 + self.outgoing.degree(replica)).filter(|&sum| sum <= SPARE_EDGES)
                };
                let taken = frontier[counted..].iter().try_fold(edges, within_spare);
                match taken.filter(|&sum| entries.iter().try_fold(sum, within_spare).is_some()) {
                    Some(sum) => (edges, counted) = (sum, frontier.len()),
                    None => break,
                }
            }
            self.agenda.take_first(frontier);
        }
    }

    /// Whether this round has offered anything to a vertex that another node has too.
    fn concerns_others(&self) -> bool {
        !self.offered_mirrors.members().is_empty()
            || self.shard.any_mirrored(self.offered_masters.members())
    }

    fn apply(&mut self, round: &Round) {
        self.changed.clear();
        for &master in self.offered_masters.in_order() {
            let (index, vertex) = (master as usize, self.shard.masters.get(master));
            let old = self.values[index];
            self.values[index] = self.program.apply(vertex, old, self.sums[index], round);
            if self.values[index] != old {
                self.changed.push(master);
            }
        }
        self.offered_masters.clear();
    }
}

impl<P: VertexProgram, E: Entry> Replicas<P> for State<'_, P, E> {
    #[inline]
    fn value(&self, replica: u32) -> P::Value {
        self.values[replica as usize]
    }

    #[inline]
    fn prefetch_value(&self, replica: u32) {
        prefetch(&self.values, replica as usize);
    }

    #[inline]
    fn sums(&self) -> &[P::Sum] {
        &self.sums
    }

    #[inline]
    fn offer(&mut self, replica: u32, offered: P::Sum) {
        let sum = &mut self.sums[replica as usize];
        let new = self.program.gather(*sum, offered);
        if std::mem::replace(sum, new) != new {
            match replica.checked_sub(self.shard.masters.len() as u32) {
                Some(mirror) => self.offered_mirrors.insert(mirror),
                None => self.offered_masters.insert(replica),
            }
        }
    }
}
