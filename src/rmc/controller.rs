//! A node's remote memory controller.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, mem};

use super::board::{Board, Identity, VIEWS};
use super::borrowing::Borrowing;
use super::donor::Donor;
use super::stock::Party;
use super::window::Process;
use super::{
    Address, AddressMap, ControllerOptions, Region, RegionOptions, Result, Topology, View,
};
use super::{global, lock, placement, whole_grains};
use crate::Node;
use crate::cache::{Cache, Rule};
use crate::node::members::Member;
use crate::pool::numa::Distances;

/// A controller's place in the pool, which both of its halves need.
#[derive(Clone)]
pub(super) struct Seat {
    pub(super) node: Node,
    pub(super) board: Board,
    pub(super) identity: Identity,
    pub(super) map: AddressMap,
}

impl Seat {
    pub(super) fn id(&self) -> usize {
        self.identity.node
    }

    pub(super) fn party(&self) -> Party {
        self.identity.party()
    }

    pub(super) fn cache(&self) -> &Cache {
        &self.node.core.cache
    }

    pub(super) fn keeps(&self, rule: Rule) -> bool {
        self.cache().keeps(rule)
    }

    /// The address by which node `user` knows `offset` in the memory of node `holder`.
    pub(super) fn address(&self, user: usize, holder: usize, offset: usize) -> Address {
        self.map
            .join(if user == holder { 0 } else { holder }, offset)
    }

    /// The controller that runs on `node`, after trying to evict that node if it is proven dead.
    pub(super) fn find(&self, node: usize) -> Result<Option<Identity>> {
        let member = self.node.core.check_on(node)?;
        Ok(self.board.identity(self.cache(), node, member))
    }

    pub(super) fn is_running(&self, party: Party) -> Result<bool> {
        Ok(self
            .find(party.node)?
            .is_some_and(|identity| identity.party() == party))
    }

    /// Whether `party` will never answer again. Its node may still await eviction.
    pub(super) fn has_ended(&self, party: Party) -> Result<bool> {
        let member = self.node.core.prospect_of(party.node)?;
        let identity = self.board.identity(self.cache(), party.node, member);
        Ok(identity.is_none_or(|identity| identity.party() != party))
    }

    /// The other running controllers, by id.
    pub(super) fn others(&self) -> Result<Vec<Identity>> {
        others(&self.node, self.board)
    }

    /// The words of the views that running controllers have open, this one included.
    pub(super) fn open_views(&self) -> Result<Vec<u64>> {
        let mut views = Vec::new();
        for node in members(&self.node)? {
            let mut shown = self.board.views(self.cache(), node).peekable();
            if shown.peek().is_some() && self.find(node)?.is_some() {
                views.extend(shown);
            }
        }
        Ok(views)
    }
}

/// It waits for no evictor, since the serving thread asks too.
fn members(node: &Node) -> crate::Result<Vec<usize>> {
    node.core.try_to_evict_the_dead()?;
    node.core.live_ids()
}

pub(super) fn others(node: &Node, board: Board) -> Result<Vec<Identity>> {
    let (cache, layout) = (&node.core.cache, &node.core.layout);
    let members = members(node)?.into_iter().filter(|id| *id != node.id());
    let identity = |id| board.identity(cache, id, Member::cached(cache, layout, id));
    Ok(members.filter_map(identity).collect())
}

/// One node's part in remote memory. It lends what the node donates, from a thread of its own,
/// and borrows for the node's regions.
///
/// Clones are the same controller. It stops when the last clone, region and view is dropped. Its
/// borrowers then keep what they have, as they do if it dies, and can borrow no more from it.
#[derive(Clone)]
pub struct Controller(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub(super) seat: Seat,
    pub(super) donor: Arc<Mutex<Donor>>,
    pub(super) borrowing: Arc<Borrowing>,
    /// The word of each frozen region that it reads, and how many views do.
    pub(super) views: Mutex<[(u64, usize); VIEWS]>,
    pub(super) timeout: Duration,
    pub(super) process: Process,
    pub(super) topology: Topology,
    pub(super) distances: Distances,
    pub(super) stop: Arc<AtomicBool>,
    pub(super) server: Option<JoinHandle<()>>,
    pub(super) _claim: Arc<()>,
}

impl Controller {
    /// Starts the controller of `node`, whose id must be 1 or more. A node has one at a time.
    ///
    /// It takes no pages at first. Once it lends, it commits as much again ahead of need, up to
    /// 256 MiB. On an emulated node, regions are behind an emulated cache too.
    pub fn start(node: &Node, options: &ControllerOptions) -> Result<Controller> {
        Controller::launch(node, options, false)
    }

    /// Makes a region, and reserves its first memory if the options give a size.
    pub fn region(&self, options: &RegionOptions) -> Result<Region> {
        Region::new(self, options)
    }

    /// Opens the region that node `owner` has [frozen](Region::freeze) under `name`.
    pub fn view(&self, owner: usize, name: &str) -> Result<View> {
        View::open(self, owner, name)
    }

    /// Takes `bytes` out of the donation for good, and returns their pages to the system.
    ///
    /// What is lent cannot be withdrawn: unless that much is free, this fails with [`Error::Lent`](super::Error::Lent).
    pub fn withdraw(&self, bytes: usize) -> Result<()> {
        self.0.process.check()?;
        global::bypassing(|| {
            self.0.await_evictions();
            lock(&self.0.donor).withdraw(whole_grains(bytes))
        })
    }

    /// Asks for the donation back. Nothing more is lent, borrowers return what is free in it and
    /// place no more blocks there, and the pages of a memfd go to the system as they come back.
    /// Blocks that are in use stay until they are freed.
    pub fn recall(&self) -> Result<()> {
        self.set_recalled(true)
    }

    /// Ends a [recall](Controller::recall).
    pub fn lend_again(&self) -> Result<()> {
        self.set_recalled(false)
    }

    fn set_recalled(&self, is_recalled: bool) -> Result<()> {
        self.0.process.check()?;
        global::bypassing(|| lock(&self.0.donor).set_recalled(is_recalled));
        Ok(())
    }
}

impl Inner {
    /// What the dead had borrowed comes back only once they are evicted.
    pub(super) fn await_evictions(&self) {
        // After an error their loans stay, which is safe.
        let _ = self.seat.node.core.evict_the_dead();
    }

    /// The other nodes that donate, nearest first.
    pub(super) fn donors(&self) -> Result<Vec<Identity>> {
        let own = &self.seat.identity;
        let mut donors = self.seat.others()?;
        // One with another map is about to find that it cannot start.
        donors.retain(|other| {
            other.node_size == own.node_size
                && self.seat.board.offer(self.seat.cache(), other.node).donated > 0
        });
        donors.sort_by_key(|donor| match self.topology {
            Topology::Mesh(width) => placement::mesh_hops(width, own.node, donor.node),
            Topology::Numa => self
                .distances
                .between(own.numa_node, donor.numa_node)
                .map_or(usize::MAX, |d| d as usize),
        });
        Ok(donors)
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if !self.process.is_current() {
            // The thread and the row are the parent's.
            return mem::forget(self.server.take());
        }
        self.stop.store(true, Ordering::Release);
        if let Some(server) = self.server.take() {
            server.thread().unpark();
            // A panic there has been reported already.
            let _ = server.join();
        }
        if self.seat.node.core.check_member_afresh().is_ok() {
            self.seat.board.leave(self.seat.cache(), self.seat.id());
        }
    }
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller")
            .field("node", &self.0.seat.id())
            .finish_non_exhaustive()
    }
}
