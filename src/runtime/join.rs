//! Joining a pool, and leaving it.

use std::sync::Arc;
use std::time::Duration;

use super::background::Background;
use super::outside::held_up;
use super::recover;
use super::{Layers, Node, Watcher};
use crate::cache::{Cache, Event, mix};
use crate::names::Holdings;
use crate::node::admission::{Admission, Tables};
use crate::node::eviction::{Coroner, end_membership, nobody};
use crate::node::members::{MAX_INCARNATION, Member, State};
use crate::node::pulse::{self, SHORTEST_INTERVAL};
use crate::node::roster::Roster;
use crate::node::{Backend, Core, NodeOptions, fork, seats};
use crate::pool::{Door, Verdict, Witness, random};
use crate::rcu::Rcu;
use crate::{Error, Pool, PoolOptions, Rack, Result, crash};

/// Joiners of all ids share the door, so even one with no timeout waits this long for its own host.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);

/// Starts `N` emulated nodes in a new 64 MiB pool, for a test. They have no engine threads, so
/// each sees a change exactly when the test runs its engine.
///
/// For other options, use [`Pool::join_all`].
///
/// ```
/// use bounded_incoherence::{Cell, emulate};
///
/// let [writer, reader] = emulate()?;
/// let speed = Cell::create(&writer, "speed", 50_u32)?;
/// let seen = Cell::<u32>::open(&reader, "speed")?;
/// speed.set(80)?;
/// assert_eq!(seen.get()?, 50);
/// reader.reader_engine()?;
/// assert_eq!(seen.get()?, 80);
/// # Ok::<(), bounded_incoherence::Error>(())
/// ```
pub fn emulate<const N: usize>() -> Result<[Node; N]> {
    let pool = Pool::anonymous(&PoolOptions::new(64 << 20).nodes(N))?;
    pool.join_all(&NodeOptions::new().backend(Backend::Emulated).on_demand())
}

/// As [`emulate`], with each node on an emulated [`Host`](crate::Host) of its own, named `host0`,
/// `host1` and so on. For other arrangements, use a [`Rack`].
///
/// ```
/// let [survivor, victim] = bounded_incoherence::emulate_hosts()?;
/// victim.pool().host().unwrap().fail()?;
/// assert_eq!(survivor.members()?, [0, 1]); // Nothing proves the death of a host.
/// # Ok::<(), bounded_incoherence::Error>(())
/// ```
pub fn emulate_hosts<const N: usize>() -> Result<[Node; N]> {
    let (rack, options) = (Rack::new(64 << 20)?, PoolOptions::new(0).nodes(N));
    each_id(|id| {
        let pool = rack.host(&format!("host{id}"))?.open_or_create(&options)?;
        pool.join(id, &NodeOptions::new().on_demand())
    })
}

fn each_id<const N: usize>(join: impl Fn(usize) -> Result<Node>) -> Result<[Node; N]> {
    let nodes: Vec<Node> = (0..N).map(join).collect::<Result<_>>()?;
    Ok(nodes.try_into().expect("one node was made for each id"))
}

impl Pool {
    /// Joins as node `id`. Ids are assigned by whoever starts the nodes, like MPI ranks.
    ///
    /// If an earlier holder of the id has left or is proven dead, this node takes its place.
    /// Otherwise the call fails with [`Error::NodeTaken`]. Of those that race for an id, on any
    /// hosts, one gets it.
    pub fn join(&self, id: usize, options: &NodeOptions) -> Result<Node> {
        self.check_writable("join")?;
        self.header.layout.check_node(id)?;
        if options.period.is_some_and(|period| period.is_zero()) {
            return Err(Error::invalid("the engine's period must be more than zero"));
        }
        options.flush.map_or(Ok(()), crate::Flush::choose)?;
        let watcher = self.watcher_for(options)?;
        fork::watch();
        let core = Arc::new(self.admit(id, options)?);
        // From here on, an error leaves the pool in good order.
        let rcu = Arc::new(Rcu::new(core.clone()));
        let mut layers = Layers {
            holdings: Arc::new(Holdings::new(rcu.clone(), super::trace)),
            rcu,
            spare_slots: Default::default(),
            alarms: Default::default(),
            background: Background::default(),
        };
        core.cache.note(Event::Joined);
        Roster::enrol(core.view(), id);
        layers.rcu.open_heap(random())?;
        core.run_engine()?;
        layers
            .background
            .start(&layers.rcu, &layers.holdings, watcher)?;
        let layers = Arc::new(layers);
        Ok(Node { core, layers })
    }

    /// Joins as nodes 0 to `N - 1`, all in this process.
    pub fn join_all<const N: usize>(&self, options: &NodeOptions) -> Result<[Node; N]> {
        each_id(|id| self.join(id, options))
    }

    /// Joins under the lowest free id, or else that of a member which is proven dead.
    /// [`Node::id`] tells which. It passes over ids that have used up their joins, and dead
    /// members whose programs still have borrowed memory.
    pub fn join_any(&self, options: &NodeOptions) -> Result<Node> {
        let mut refused = Vec::new();
        loop {
            let choice = self.as_coroner(|coroner, _| Ok(coroner.id_to_try(&refused)))?;
            let nodes = self.nodes();
            let (id, holder) = choice.ok_or(Error::NoFreeId { nodes })?;
            match self.join(id, options) {
                Err(Error::NodeTaken { .. }) => refused.push((id, holder)),
                outcome => return outcome,
            }
        }
    }

    fn watcher_for(&self, options: &NodeOptions) -> Result<Option<Watcher>> {
        let Some(fencing) = options.fencing.clone() else {
            return Ok(None);
        };
        if options.period.is_none() {
            return Err(Error::invalid(
                "an on-demand node has no thread to fence from: poll a `Watcher` instead",
            ));
        }
        let (name, silence) = (options.host_name.as_deref(), fencing.silence);
        let fence = Box::new(move |host: &str| (fencing.fence.0)(host));
        Watcher::on_host(self, name, silence, fence).map(Some)
    }

    fn admit(&self, id: usize, options: &NodeOptions) -> Result<Core> {
        let layout = self.header.layout;
        self.check_present()?;
        let mut options = options.clone();
        if self.host().is_some() {
            options.backend = Backend::Emulated;
        }
        let options = options.with_observers_from_environment();
        let pulse_interval = options.period.map(|period| period.max(SHORTEST_INTERVAL));
        let witness = self.announce(options.host_name.as_deref(), pulse_interval)?;
        let mut cache = self.cache_of(Some(&witness), id, &options)?;
        let tables = Tables::new(&layout, &options);
        let tables = tables.map_err(Error::io("map a table of the lines read in", self.path()))?;
        for source in options.observers.values() {
            cache.observers.push(source.observer(self, id, &options)?);
        }
        cache.tells_of_reads = cache.observers.iter().any(|it| it.wants_reads());
        let coroner = Coroner {
            pool: self,
            cache: &cache,
            layout: &layout,
            witness: &witness,
            recover,
        };
        let incarnation = coroner.seat(id, options.timeout)?;

        // Chaos acts around a read only on the slow path, but the fast one needs testing too.
        let stirs_reads = chaos_seed(id, &options).is_some_and(|seed| mix(seed) & 1 == 0);
        let core = Core::new(Admission {
            pool: self.clone(),
            cache,
            id,
            incarnation,
            options,
            tables,
            witness,
            recover,
        });
        if stirs_reads {
            core.horizons.divert_all_reads();
        }
        Ok(core)
    }

    #[cfg(feature = "cli")]
    pub(crate) fn cache_for(&self, id: usize, options: &NodeOptions) -> Result<Cache> {
        self.cache_of(None, id, options)
    }

    fn cache_of(&self, actor: Option<&Witness>, id: usize, options: &NodeOptions) -> Result<Cache> {
        let cache = match (options.backend, actor.filter(|_| self.host().is_some())) {
            (_, Some(actor)) => self.actors_cache(actor, chaos_seed(id, options))?,
            (Backend::Hardware, None) => self.onlookers_cache()?,
            (Backend::Emulated, None) => Cache::emulated(self.map()?, chaos_seed(id, options))
                .map_err(Error::io("map a private image of", self.path()))?,
        };
        #[cfg(feature = "faults")]
        options.omitted.iter().for_each(|rule| cache.omit(*rule));
        Ok(cache)
    }
}

fn chaos_seed(id: usize, options: &NodeOptions) -> Option<u64> {
    let is_emulated = options.backend == Backend::Emulated;
    (options.chaos_seed.filter(|_| is_emulated)).map(|seed| mix(seed) ^ id as u64)
}

impl Coroner<'_> {
    /// A free id, or else that of a dead member who is not among `refused`, and its latest holder.
    fn id_to_try(&self, refused: &[(usize, Member)]) -> Option<(usize, Member)> {
        let Coroner { cache, layout, .. } = *self;
        let seats = || {
            Member::refresh_all(cache, layout);
            let seats = (0..layout.nodes).map(|id| (id, Member::cached(cache, layout, id)));
            seats.filter(|(_, holder)| holder.incarnation != MAX_INCARNATION)
        };
        let free = || seats().find(|(_, holder)| !holder.is_live());
        let is_dead = |id| self.is_proven_dead(id).unwrap_or(false);
        free()
            .or_else(|| seats().find(|seat| !refused.contains(seat) && is_dead(seat.0)))
            // An evictor that has finished meanwhile has discarded the proof.
            .or_else(free)
    }

    /// Makes this process the member `id`, and returns its incarnation.
    fn seat(&self, id: usize, timeout: Duration) -> Result<u64> {
        let Coroner { cache, layout, .. } = *self;
        self.evict_within(id, &nobody, timeout)?;
        // A watcher must not find marks under a name that is another host's.
        self.check_host_name()?;
        let is_stranger = |token| matches!(self.witness.verdict(token), Ok(Verdict::Unknown));
        let mut inside = self.enter(&nobody, timeout)?;
        if inside.is_none() && !Door(cache).tokens().into_iter().any(is_stranger) {
            inside = self.enter(&nobody, LEAST_PATIENCE.saturating_sub(timeout))?;
        }
        let _inside = inside.ok_or(held_up(id))?;
        self.check_host_name()?;
        let incarnation = seats::take(cache, layout, id, self.witness.card())?;
        pulse::beat(cache, layout, id);
        crash::point("join:published");
        Ok(incarnation)
    }

    /// Fencing one of two hosts with the same name would evict the nodes of both.
    fn check_host_name(&self) -> Result<()> {
        let Coroner { cache, layout, .. } = *self;
        let name = &self.witness.card().host;
        for node in self.live_nodes() {
            let (member, card) = seats::holder(cache, layout, node);
            if let Some(card) = card.filter(|card| member.is_live() && card.host == *name)
                && !self.witness.is_copied(card.token)
                && self.witness.verdict(card.token)? == Verdict::Unknown
                // One that leaves takes its evidence with it.
                && Member::fresh(cache, layout, node) == member
            {
                let name = name.clone();
                return Err(Error::HostNameTaken { name, node });
            }
        }
        Ok(())
    }
}

impl Drop for Layers {
    fn drop(&mut self) {
        let core = &*self.rcu;
        if core.is_forked() {
            // The threads and the membership are the parent's.
            std::mem::forget(std::mem::take(&mut self.alarms));
            return std::mem::forget(std::mem::take(&mut self.background));
        }
        self.background.stop_all_but_the_engine();
        self.alarms.stop();
        self.holdings.catch_up();
        self.background.stop();
        // The engine may have had the writer just then.
        self.holdings.catch_up();
        // If a hook held the last handle, this is the engine's own thread: it finds that it is no
        // longer a member, and writes nothing more.
        if core.check_member_afresh().is_ok() {
            core.close_heap();
            end_membership(&core.cache, &core.layout, core.id, State::Left);
        }
        core.depart();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn some_chaos_keeps_the_fast_read_path_and_some_does_not() {
        let pool = Pool::anonymous(&PoolOptions::new(1 << 20)).unwrap();
        let diverts = |seed: &u64| {
            let node = pool.join(0, &NodeOptions::new().on_demand().chaos(*seed));
            node.unwrap().core.horizons.diverts_all_reads()
        };
        assert!((4..=12).contains(&(0..16).filter(diverts).count()));
    }
}
