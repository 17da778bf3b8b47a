//! Who lends what to whom, as the board shows it.

use std::time::Duration;

use super::board::{Board, Figures, Identity};
use super::{AddressMap, Error, Result};
use crate::Pool;
use crate::cache::Cache;
use crate::names::Table;
use crate::node::members::Member;
use crate::node::wait::Waiter;

/// One controller's memory. `donated_bytes` is the sum of `free_bytes`, `draining_bytes` and all of `lent`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its node's id.
    pub node: usize,
    /// Its process's id.
    pub pid: u32,
    /// The NUMA node that holds its memory.
    pub numa_node: u32,
    /// The layout of addresses that it uses.
    pub address_map: AddressMap,
    /// Kept for its own regions.
    pub private_bytes: usize,
    /// The part of `private_bytes` that no region has.
    pub private_free_bytes: usize,
    /// Offered to other nodes, and not withdrawn.
    pub donated_bytes: usize,
    /// Not lent.
    pub free_bytes: usize,
    /// No longer lent, but still mapped by a reader or by a dead borrower's child.
    pub draining_bytes: usize,
    /// Each borrower's id and the bytes that it has, by id.
    pub lent: Vec<(usize, usize)>,
    /// The part of all its memory that is locked against swapping.
    pub locked_bytes: usize,
    /// Whether other hosts can borrow from it: it lends from the pool or a file.
    pub is_shared: bool,
    /// Whether it has [recalled](super::Controller::recall) its memory.
    pub is_recalled: bool,
    /// What it still has from donors that have died or left: the id of each, and the bytes.
    /// It can be wrong at the moment when the borrower notices that one has gone.
    pub from_departed: Vec<(usize, usize)>,
}

/// Who has memory free, and who lends what to whom: each running controller, by id.
///
/// It needs no membership and writes nothing, so a node may call it, and so may an onlooker.
pub fn status(pool: &Pool) -> Result<Vec<NodeStatus>> {
    pool.as_coroner(|coroner, _| {
        let (cache, layout) = (coroner.cache, coroner.layout);
        let roots = Table::new(crate::pool::View { cache, layout });
        let Some(board) = Board::among(roots, layout.nodes)? else {
            return Ok(Vec::new());
        };
        let mut running = Vec::new();
        for node in 1..layout.nodes {
            let mut waiter = Waiter::new(Duration::from_secs(1));
            while let Some(identity) =
                board.identity(cache, node, Member::fresh(cache, layout, node))
            {
                if coroner.is_proven_dead(node)? {
                    break;
                }
                // A controller may be stopped half-way through posting them.
                let (figures, is_whole) = board.figures(cache, node);
                if is_whole || waiter.pause(node, "").is_err() {
                    running.push((identity, figures));
                    break;
                }
            }
        }
        Ok(describe(board, cache, &running))
    })
    .map_err(Error::Pool)
}

fn describe(board: Board, cache: &Cache, running: &[(Identity, Figures)]) -> Vec<NodeStatus> {
    let session_of = |node| {
        let found = running.iter().find(|(identity, _)| identity.node == node);
        found.map(|(identity, _)| identity.memory.session)
    };
    let by_id = |bytes: Vec<usize>| {
        bytes
            .into_iter()
            .enumerate()
            .filter(|(_, bytes)| *bytes > 0)
            .collect()
    };
    let nodes = running.iter().map(|(identity, figures)| {
        let debts = board.debts(cache, identity.node).into_iter().enumerate();
        NodeStatus {
            node: identity.node,
            pid: identity.memory.pid as u32,
            numa_node: identity.numa_node,
            address_map: AddressMap::for_node_size(identity.node_size).unwrap_or_default(),
            private_bytes: identity.private,
            private_free_bytes: figures.private_free,
            donated_bytes: figures.offer.donated,
            free_bytes: figures.offer.free,
            draining_bytes: figures.draining,
            lent: by_id(figures.lent.clone()),
            locked_bytes: figures.locked,
            is_shared: identity.stock.is_some(),
            is_recalled: figures.offer.is_recalled,
            from_departed: by_id(
                debts
                    .map(|(donor, debt)| debt.orphaned(session_of(donor)))
                    .collect(),
            ),
        }
    });
    nodes.collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rmc::{Controller, ControllerOptions};
    use crate::{NodeOptions, PoolOptions};

    #[test]
    fn figures_that_stay_torn_hide_no_controller() {
        let pool = Pool::anonymous(&PoolOptions::new(8 << 20).nodes(3)).unwrap();
        let [first, stopped] = [1, 2].map(|id| pool.join(id, &NodeOptions::new()).unwrap());
        let controller = Controller::start(&first, &ControllerOptions::new()).unwrap();
        let (seat, cache) = (&controller.0.seat, &stopped.core.cache);
        let mut identity = seat.identity;
        identity.node = 2;
        seat.board.enter(cache, &identity);
        assert!(!seat.board.figures(cache, 2).1);
        assert_eq!(status(&pool).unwrap().len(), 2);
    }
}
