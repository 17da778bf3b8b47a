//! Acting on a pool from outside, with no membership.

use std::time::Duration;

use super::recover;
use crate::node::NodeOptions;
use crate::node::eviction::{Coroner, Outcome, nobody};
use crate::node::wait::Waiter;
use crate::pool::{CutOff, Verdict, View};
use crate::{Error, HeapUsage, Pool, Result};

const FINISH: &str = "be joined or evicted: a process has stopped or failed in the middle of joining or evicting; see `bi inspect`";

pub(super) fn held_up(node: usize) -> Error {
    let action = FINISH;
    Error::TimedOut { node, action }
}

impl Coroner<'_> {
    /// Waits for another evictor. Returns whether `node` was a member.
    pub(super) fn evict_within(
        &self,
        node: usize,
        is_cut_off: CutOff<'_>,
        timeout: Duration,
    ) -> Result<bool> {
        let (mut waiter, mut was_member) = (Waiter::new(timeout), false);
        loop {
            match self.evict(node, is_cut_off, timeout)? {
                Outcome::Evicted => return Ok(true),
                Outcome::NotAMember => return Ok(was_member),
                Outcome::NoProof => return Err(Error::NodeTaken { node }),
                Outcome::Busy => was_member = true,
            }
            // In a pool that has replaced this one, any bytes may pass for an evictor's claim.
            self.pool.check_present()?;
            waiter.pause(node, FINISH)?;
        }
    }
}

fn timeout() -> Duration {
    NodeOptions::new().timeout
}

impl Pool {
    /// Reads a line for each node and at most 512 more, whatever the heap holds. It is exact while no
    /// node is writing.
    pub fn heap_usage(&self) -> Result<HeapUsage> {
        self.check_present()?;
        let (cache, layout) = (&self.onlookers_cache()?, &self.header.layout);
        Ok(HeapUsage::read(View { cache, layout }))
    }

    /// Evicts `node` if there is proof of its death: it left its token on this host, and its file
    /// lock is gone. Members do this by themselves. Returns whether it was a member.
    ///
    /// Fails with [`Error::NodeTaken`] if there is no proof.
    pub fn evict_dead(&self, node: usize) -> Result<bool> {
        self.check_writable("evict from")?;
        self.header.layout.check_node(node)?;
        self.as_actor(None, None, |coroner| {
            coroner.clear_door(&nobody, Duration::ZERO)?;
            coroner.evict_within(node, &nobody, timeout())
        })
    }

    /// Evicts `node` on the caller's word. Returns whether it was a member.
    ///
    /// # Safety
    ///
    /// The node must never access the pool again, and its dirty cache lines must never reach it:
    /// its host is powered off or cut from the fabric. One that does wake gets [`Error::Evicted`]
    /// from its next update or engine pass on, but until then it may read memory that has been
    /// reused, and an update that it had begun may damage the pool.
    pub unsafe fn evict_unchecked(&self, node: usize) -> Result<bool> {
        self.check_writable("evict from")?;
        self.header.layout.check_node(node)?;
        self.as_actor(None, None, |coroner| {
            let condemned = coroner.token_of(node);
            coroner.evict_within(node, &|token| token == condemned, timeout())
        })
    }

    /// Takes over, on the caller's word, from every process on another host that is in the middle
    /// of joining, evicting or removing. Returns the nodes that this evicts: those that such a
    /// process was evicting, or had joined as.
    ///
    /// # Safety
    ///
    /// As for [`Pool::evict_unchecked`], of each of those processes. So no host that still runs may
    /// be joining or evicting just now.
    pub unsafe fn clear_claims_unchecked(&self) -> Result<Vec<usize>> {
        self.check_writable("evict from")?;
        self.as_actor(None, None, |coroner| {
            let mut condemned = Vec::new();
            for token in coroner.claimants() {
                let is_alive = coroner.witness.verdict(token)? == Verdict::Alive;
                condemned.extend((!is_alive).then_some(token));
            }
            let evicted = coroner.take_over_from(&|token| condemned.contains(&token), timeout())?;
            evicted.ok_or(held_up(0))
        })
    }

    /// Deletes the pool's file, or erases the header on a device.
    ///
    /// Fails with [`Error::NodeTaken`] while a member may be alive. Whoever else has the pool open
    /// gets [`Error::Removed`] on joining.
    pub fn remove(&self) -> Result<()> {
        self.check_writable("remove")?;
        self.as_actor(None, None, |coroner| {
            // The dirty lines of the dead must not land on whatever this memory holds next.
            for node in coroner.live_nodes() {
                coroner.evict_within(node, &nobody, timeout())?;
            }
            let _inside = coroner.enter(&nobody, timeout())?.ok_or(held_up(0))?;
            match coroner.live_nodes().first() {
                Some(&node) => Err(Error::NodeTaken { node }),
                None => self.destroy(coroner.cache),
            }
        })
    }

    /// Looks on, and writes nothing.
    pub(crate) fn as_coroner<R>(
        &self,
        look: impl FnOnce(&Coroner<'_>, &mut Waiter) -> Result<R>,
    ) -> Result<R> {
        self.check_present()?;
        let coroner = Coroner {
            pool: self,
            cache: &self.onlookers_cache()?,
            layout: &self.header.layout,
            witness: &self.onlooker()?,
            recover,
        };
        look(&coroner, &mut Waiter::new(timeout()))
    }

    /// Acts under a token of its own. With a `pulse_interval`, a watcher fences this host if that
    /// token stays in the way.
    pub(super) fn as_actor<R>(
        &self,
        host_name: Option<&str>,
        pulse_interval: Option<Duration>,
        act: impl FnOnce(&Coroner<'_>) -> Result<R>,
    ) -> Result<R> {
        self.check_present()?;
        let witness = self.announce(host_name, pulse_interval)?;
        let cache = self.actors_cache(&witness, None)?;
        let outcome = act(&Coroner {
            pool: self,
            cache: &cache,
            layout: &self.header.layout,
            witness: &witness,
            recover,
        });
        // Once its token has ended, an emulated host may take it for dead.
        let outcome = cache.check_connected().and(outcome);
        witness.depart();
        outcome
    }
}
