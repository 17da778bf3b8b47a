//! A member's watch over the peers on its own host.

use std::time::{Duration, Instant};

use super::eviction::{Coroner, Outcome, Recover, nobody};
use super::members::{Member, State};
use super::wait::{PATIENCE_WITH_RIVAL, Waiter};
use super::{Core, seats};
use crate::pool::{Layout, Verdict, Witness};
use crate::{Error, Result};

/// The door is shut only for moments, unless somebody has stopped in it.
const PATIENCE: Duration = Duration::from_millis(50);

pub(super) struct Lookout {
    witness: Witness,
    recover: Recover,
    /// By id.
    peers: Vec<Watched>,
}

/// The holder of an id, as last seen.
#[derive(Clone, Copy, Default)]
struct Watched {
    incarnation: u64,
    /// `None` unless it runs or ran under this kernel.
    token: Option<u64>,
    /// Whether this node has waited in vain for another to evict it.
    has_stalled_evictor: bool,
}

impl Lookout {
    pub(super) fn new(witness: Witness, recover: Recover, layout: &Layout) -> Lookout {
        let peers = vec![Watched::default(); layout.nodes];
        Lookout {
            witness,
            recover,
            peers,
        }
    }

    fn is_proven_dead(&mut self, core: &Core, node: usize, member: Member) -> Result<bool> {
        let peer = &mut self.peers[node];
        if peer.incarnation != member.incarnation {
            let (member, card) = seats::holder(&core.cache, &core.layout, node);
            *peer = Watched {
                incarnation: member.incarnation,
                token: card.map(|card| card.token),
                has_stalled_evictor: false,
            };
        }
        let Some(token) = peer.token else {
            return Ok(false);
        };
        let verdict = self.witness.verdict(token)?;
        if verdict == Verdict::Unknown {
            peer.token = None;
            // An evictor may have just finished, and discarded the evidence.
            Member::fresh(&core.cache, &core.layout, node);
        }
        Ok(verdict == Verdict::Dead)
    }
}

impl Core {
    /// The present state of `node`, after trying to evict it if there is proof of its death. It is
    /// still live while another evicts it, so this is for a caller that polls.
    pub(crate) fn check_on(&self, node: usize) -> Result<Member> {
        self.try_to_evict_afresh(node)?;
        Ok(Member::cached(&self.cache, &self.layout, node))
    }

    /// For a caller that then asks only once: evicts `node` if it is proven dead, or waits for another
    /// to. The caller holds nothing that this node's other threads need.
    pub(crate) fn evict_if_dead(&self, node: usize) -> Result<()> {
        match self.try_to_evict_afresh(node)? {
            Some(Outcome::Busy) => self.await_evictor(node),
            _ => Ok(()),
        }
    }

    /// As `check_on`, but one that is proven dead counts as evicted already. So this says that it
    /// will do no more, and is no leave to take what it had.
    pub(crate) fn prospect_of(&self, node: usize) -> Result<Member> {
        self.check_process()?;
        let member = Member::fresh(&self.cache, &self.layout, node);
        Ok(match self.try_to_evict(node, member)? {
            Some(Outcome::Busy | Outcome::NoProof) => Member {
                state: State::Evicted,
                ..member
            },
            _ => Member::cached(&self.cache, &self.layout, node),
        })
    }

    /// As `evict_if_dead`, for every member.
    pub(crate) fn evict_the_dead(&self) -> Result<()> {
        let mut left_to_others = self.try_to_evict_the_dead()?.into_iter();
        left_to_others.try_for_each(|node| self.await_evictor(node))
    }

    /// Returns those that are left because another is in the way.
    pub(crate) fn try_to_evict_the_dead(&self) -> Result<Vec<usize>> {
        self.check_process()?;
        Member::refresh_all(&self.cache, &self.layout);
        let mut left = Vec::new();
        for node in 0..self.layout.nodes {
            let member = Member::cached(&self.cache, &self.layout, node);
            left.extend((self.try_to_evict(node, member)? == Some(Outcome::Busy)).then_some(node));
        }
        Ok(left)
    }

    /// It gives up quietly, and for good, so an evictor that has stopped costs this node one wait.
    fn await_evictor(&self, node: usize) -> Result<()> {
        let patience = self.options.timeout.min(PATIENCE_WITH_RIVAL);
        let (start, mut waiter) = (Instant::now(), Waiter::new(patience));
        while !self.lookout.lock()?.peers[node].has_stalled_evictor {
            if waiter.pause(node, "be evicted").is_err() {
                // An interrupted wait says nothing about the evictor.
                self.lookout.lock()?.peers[node].has_stalled_evictor = start.elapsed() >= patience;
                break;
            }
            if self.try_to_evict_afresh(node)? != Some(Outcome::Busy) {
                break;
            }
        }
        Ok(())
    }

    /// By the cached lines. Fails if this node is not among them.
    pub(crate) fn live_ids(&self) -> Result<Vec<usize>> {
        self.check_member()?;
        Ok(Member::live_ids(&self.cache, &self.layout))
    }

    /// A process of this host may have died while joining or evicting. No other host can prove
    /// that, and none will fence this one while it has healthy members.
    pub(crate) fn take_over_from_the_dead(&self) -> Result<()> {
        let lookout = self.lookout.lock()?;
        let coroner = self.coroner(&lookout);
        if coroner
            .claimants()
            .iter()
            .any(|token| coroner.is_dead(*token))
        {
            coroner.take_over_from(&nobody, PATIENCE)?;
        }
        Ok(())
    }

    fn coroner<'a>(&'a self, lookout: &'a Lookout) -> Coroner<'a> {
        Coroner {
            pool: &self.pool,
            cache: &self.cache,
            layout: &self.layout,
            witness: &lookout.witness,
            recover: lookout.recover,
        }
    }

    fn try_to_evict_afresh(&self, node: usize) -> Result<Option<Outcome>> {
        self.check_process()?;
        self.try_to_evict(node, Member::fresh(&self.cache, &self.layout, node))
    }

    /// `None` unless `member` is live and proven dead.
    fn try_to_evict(&self, node: usize, member: Member) -> Result<Option<Outcome>> {
        if node == self.id || !member.is_live() {
            return Ok(None);
        }
        // This node's threads share its token, so that cannot keep them apart.
        let mut lookout = self.lookout.lock()?;
        if self.cache.is_cut_off() {
            return Err(Error::Evicted { node: self.id });
        }
        if !lookout.is_proven_dead(self, node, member)? {
            return Ok(None);
        }
        let outcome = self.coroner(&lookout).evict(node, &nobody, PATIENCE)?;
        Ok(Some(outcome))
    }

    pub(crate) fn kill(&self) -> Result<()> {
        self.check_process()?;
        if !self.cache.cut_off() {
            return Err(Error::invalid("only an emulated node can be killed"));
        }
        self.horizons.divert_all_reads();
        self.lookout.lock()?.witness.abandon()
    }

    /// Comes after its last write.
    pub(crate) fn depart(&self) {
        if let Ok(lookout) = self.lookout.lock() {
            lookout.witness.depart();
        }
    }
}
