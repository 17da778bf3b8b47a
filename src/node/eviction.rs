//! Ending a membership that its holder cannot end. A timeout never does: a stopped node reads again.
//!
//! An evictor leaves a claim on the node, inside the door, and does the work outside it. A claim is
//! taken over only from one who is proven dead or cut off. The node is `Live` until the work is done.

use std::time::Duration;

use super::members::{Member, State};
use super::seats;
use crate::cache::Cache;
use crate::pool::{CutOff, Door, Inside, Layout, Verdict, Witness};
use crate::{Pool, Result, crash};

/// How the layers above put right what a dead node left half done. False if it cannot be done yet.
pub(crate) type Recover = fn(&Pool, &Cache, Deceased) -> Result<bool>;

#[derive(Clone, Copy)]
pub(crate) struct Deceased {
    pub(crate) node: usize,
    /// Whether its dirty lines, and programs that it started, may be on this host.
    pub(crate) is_local: bool,
    /// Whether it goes on somebody's word, and not on proof.
    pub(crate) is_cut_off: bool,
}

/// One process's means to prove a death and to take over the dead node's lines.
#[derive(Clone, Copy)]
pub(crate) struct Coroner<'a> {
    pub(crate) pool: &'a Pool,
    pub(crate) cache: &'a Cache,
    pub(crate) layout: &'a Layout,
    pub(crate) witness: &'a Witness,
    pub(crate) recover: Recover,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Evicted,
    NotAMember,
    /// It may be alive.
    NoProof,
    /// Another is evicting it, or keeps the door shut.
    Busy,
}

/// Why a member may be evicted.
struct Case {
    token: u64,
    earlier_evictor: Option<u64>,
    /// Whether either ran under this kernel.
    is_local: bool,
}

pub(crate) fn nobody(_token: u64) -> bool {
    false
}

impl<'a> Coroner<'a> {
    /// `None` if the door stayed shut for all of `patience`.
    pub(crate) fn enter(
        &self,
        is_cut_off: CutOff<'_>,
        patience: Duration,
    ) -> Result<Option<Inside<'a>>> {
        let Some(inside) = self.witness.enter(self.cache, is_cut_off, patience)? else {
            return Ok(None);
        };
        self.pool.check_present()?;
        self.forget(inside.cleared.iter().copied());
        Ok(Some(inside))
    }

    pub(crate) fn live_nodes(&self) -> Vec<usize> {
        Member::refresh_all(self.cache, self.layout);
        Member::live_ids(self.cache, self.layout)
    }

    /// The token of the latest holder of `node`.
    pub(crate) fn token_of(&self, node: usize) -> u64 {
        self.cache.load_fresh(self.layout.member_card(node))
    }

    /// Whether the latest holder of `node` ran under this kernel, and runs no more.
    pub(crate) fn is_proven_dead(&self, node: usize) -> Result<bool> {
        Ok(self.witness.verdict(self.token_of(node))? == Verdict::Dead)
    }

    /// Evicts `node` if it is proven dead, or `is_cut_off` says so of its token.
    pub(crate) fn evict(
        &self,
        node: usize,
        is_cut_off: CutOff<'_>,
        patience: Duration,
    ) -> Result<Outcome> {
        let Coroner { cache, layout, .. } = *self;
        if let Err(outcome) = self.make_case(node, is_cut_off)? {
            return Ok(outcome);
        }
        let Some(inside) = self.enter(is_cut_off, patience)? else {
            return Ok(Outcome::Busy);
        };
        let case = match self.make_case(node, is_cut_off)? {
            Ok(case) => case,
            Err(outcome) => return Ok(outcome),
        };
        self.witness.card().publish(cache, layout.claim(node));
        let claim = Claim(self, node);
        drop(inside);
        crash::point("evict:claimed");

        let deceased = Deceased {
            node,
            is_local: case.is_local,
            is_cut_off: is_cut_off(case.token),
        };
        if !(self.recover)(self.pool, cache, deceased)? {
            return Ok(Outcome::NoProof);
        }
        end_membership(cache, layout, node, State::Evicted);
        // The line is the next joiner's by now.
        std::mem::forget(claim);
        cache.check_connected()?;
        self.forget(case.earlier_evictor.into_iter().chain([case.token]));
        Ok(Outcome::Evicted)
    }

    /// Exact inside the door.
    fn make_case(&self, node: usize, is_cut_off: CutOff<'_>) -> Result<Result<Case, Outcome>> {
        let Coroner { cache, layout, .. } = *self;
        loop {
            let member = Member::fresh(cache, layout, node);
            if !member.is_live() {
                return Ok(Err(Outcome::NotAMember));
            }
            let (token, earlier_evictor) =
                (self.token_of(node), seats::claimant(cache, layout, node));
            // A claim shows that the node itself was found gone, so only its holder matters.
            let in_the_way = earlier_evictor.unwrap_or(token);
            let verdict = self.witness.verdict(in_the_way)?;
            let is_local =
                verdict != Verdict::Unknown || self.witness.verdict(token)? != Verdict::Unknown;
            // Either may have finished in good order just before it lost its lock.
            if Member::fresh(cache, layout, node) != member {
                continue;
            }
            return Ok(if verdict == Verdict::Dead || is_cut_off(in_the_way) {
                Ok(Case {
                    token,
                    earlier_evictor,
                    is_local,
                })
            } else if earlier_evictor.is_some() {
                Err(Outcome::Busy)
            } else {
                Err(Outcome::NoProof)
            });
        }
    }

    /// Clears the marks of those who are dead or cut off. False if the door stayed shut.
    pub(crate) fn clear_door(&self, is_cut_off: CutOff<'_>, patience: Duration) -> Result<bool> {
        let is_gone = |token| is_cut_off(token) || self.is_dead(token);
        let has_marks = Door(self.cache).tokens().into_iter().any(is_gone);
        Ok(!has_marks || self.enter(is_cut_off, patience)?.is_some())
    }

    /// Also finishes the evictions that they had begun, and evicts the members that are cut off.
    /// Returns the nodes evicted, or `None` if the door stayed shut.
    pub(crate) fn take_over_from(
        &self,
        is_cut_off: CutOff<'_>,
        patience: Duration,
    ) -> Result<Option<Vec<usize>>> {
        if !self.clear_door(is_cut_off, patience)? {
            return Ok(None);
        }
        let mut evicted = Vec::new();
        for node in self.live_nodes() {
            let is_due = match seats::claimant(self.cache, self.layout, node) {
                Some(evictor) => is_cut_off(evictor) || self.is_dead(evictor),
                None => is_cut_off(self.token_of(node)),
            };
            if is_due && self.evict(node, is_cut_off, patience)? == Outcome::Evicted {
                evicted.push(node);
            }
        }
        Ok(Some(evicted))
    }

    pub(crate) fn is_dead(&self, token: u64) -> bool {
        matches!(self.witness.verdict(token), Ok(Verdict::Dead))
    }

    /// The tokens of those who are at the door, or evicting.
    pub(crate) fn claimants(&self) -> Vec<u64> {
        let claimant = |node| seats::claimant(self.cache, self.layout, node);
        let evictors = self.live_nodes().into_iter().filter_map(claimant);
        evictors.chain(Door(self.cache).tokens()).collect()
    }

    /// Discards the evidence for those of the dead that have left nothing more to clear.
    fn forget(&self, dead: impl Iterator<Item = u64>) {
        for token in dead {
            let members = self
                .live_nodes()
                .into_iter()
                .map(|node| self.token_of(node));
            if !members.chain(self.claimants()).any(|held| held == token) {
                self.witness.forget(token);
            }
        }
    }
}

/// Withdraws a claim whose holder gives up.
struct Claim<'a>(&'a Coroner<'a>, usize);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        seats::void_claim(self.0.cache, self.0.layout, self.1);
    }
}

pub(crate) fn end_membership(cache: &Cache, layout: &Layout, node: usize, state: State) {
    Member {
        state,
        ..Member::cached(cache, layout, node)
    }
    .publish(cache, layout, node);
}
