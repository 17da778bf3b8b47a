//! Starting a controller.

use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};

use super::board::{Board, Identity, VIEWS};
use super::borrowing::Borrowing;
use super::controller::{self, Inner, Seat};
use super::donation::Donation;
use super::donor::{Donor, Goods};
use super::memfd::{self, Location};
use super::memory::{Memory, Origin, Place};
use super::stock::{Party, SESSION_BITS};
use super::window::Process;
use super::{Controller, ControllerOptions, Error, GRAIN, Result, Source, Topology};
use super::{global, keeper, random, server};
use crate::Node;
use crate::pool::numa::{self, Distances};

impl Controller {
    /// With `runs_engine`, the serving thread also stands in for the node's engine thread.
    pub(super) fn launch(
        node: &Node,
        options: &ControllerOptions,
        runs_engine: bool,
    ) -> Result<Controller> {
        let distances = Distances::of_host().map_err(Error::system("read the NUMA distances"))?;
        let len = check(node, options, &distances)?;
        let board = Board::attach(node)?;
        let (claim, is_first) = node.names().local_state(board.row(node.id()))?;
        if !is_first {
            return Err(Error::invalid("this node has a controller already"));
        }
        // The dead must not keep their stocks, or count against this address map.
        node.core.evict_the_dead()?;
        let party = Party {
            node: node.id(),
            session: (random() >> (u64::BITS - SESSION_BITS)).max(1),
        };
        let numa_node = options.numa_node.unwrap_or_else(numa::current_node);
        let keeps_stock = len > 0 && options.source != Source::Memfd;
        let turnstile = keeps_stock.then(|| keeper::turnstile(node)).transpose()?;
        let turn = turnstile
            .as_ref()
            .map(|turnstile| turnstile.lock(options.timeout))
            .transpose()?;
        let goods = match len {
            0 => Goods::Nothing,
            _ if keeps_stock => take_stock(node, board, party, options)?,
            _ => {
                let donation = create_memory(node, party, len)?;
                let homes = distances.with_memory();
                match (homes.len() > 1 && homes.contains(&numa_node))
                    .then(|| donation.place(numa_node))
                {
                    // Containers often forbid mbind. Pages then go where this node first touches them.
                    Some(Err(error)) if options.numa_node.is_some() => return Err(error),
                    _ => Goods::Own(donation),
                }
            }
        };
        let own = goods.memory().cloned();
        let place = own.as_ref().map(|memory| &memory.place);
        let identity = Identity {
            node: node.id(),
            incarnation: node.core.incarnation,
            memory: Location {
                pid: std::process::id().into(),
                fd: place.map_or(u64::MAX, |place| place.file.as_raw_fd() as u64),
                session: party.session,
            },
            numa_node,
            node_size: options.address_map.node_size(),
            private: options.private,
            stock: place.and_then(|place| place.stock),
            grain: place.map_or(GRAIN, |place| place.grain),
        };
        let seat = Seat {
            node: node.clone(),
            board,
            identity,
            map: options.address_map,
        };
        let donor = Donor::new(seat.clone(), goods, options.donated)?;
        donor.post();
        board.enter(seat.cache(), &identity);
        drop(turn);
        let mut inner = Inner {
            seat,
            donor: Arc::new(Mutex::new(donor)),
            borrowing: Arc::new(Borrowing::new(
                node.pool().nodes(),
                own,
                options.paths.clone(),
            )),
            views: Mutex::new([(0, 0); VIEWS]),
            timeout: options.timeout,
            process: Process::current(),
            topology: options.topology,
            distances,
            stop: Arc::default(),
            server: None,
            _claim: claim,
        };
        inner.start_serving(runs_engine)?;
        // Checked after entering, so that of two that start at once, at least one sees the other.
        let others = inner.seat.others()?;
        if let Some(other) = others
            .iter()
            .find(|other| other.node_size != identity.node_size)
        {
            let (node, theirs, ours) = (other.node, other.node_size, identity.node_size);
            return Err(Error::invalid(format!(
                "node {node}'s address map has {theirs} bytes a node, not {ours}"
            )));
        }
        Ok(Controller(Arc::new(inner)))
    }
}

fn create_memory(node: &Node, party: Party, len: usize) -> Result<Donation> {
    let memory = memfd::create(party.session, len)
        .and_then(Place::of_memfd)
        .and_then(|place| Memory::map(node, party, party.session, place))
        .map_err(Error::system("create the node's memory"))?;
    Donation::new(Arc::new(memory), len)
}

/// The caller holds the keepers' turnstile.
fn take_stock(
    node: &Node,
    board: Board,
    party: Party,
    options: &ControllerOptions,
) -> Result<Goods> {
    // A keeper that may be alive keeps its stock.
    let others = controller::others(node, board)?;
    let keeper_of = |stock| Some(others.iter().find(|other| other.stock == Some(stock))?.node);
    let number = keeper::choose(node, options, keeper_of)?;
    let path = match &options.source {
        Source::File(path) => std::slice::from_ref(path),
        _ => &[],
    };
    let (books, place) = keeper::open(node, party, number, path, party.node)?;
    let memory = Memory::map(node, party, Origin::Stock(number).key(), place);
    let memory = memory.map_err(Error::system("map the memory to lend"))?;
    Ok(Goods::Stock(Arc::new(memory), books))
}

/// Returns the size of the node's memory.
fn check(node: &Node, options: &ControllerOptions, distances: &Distances) -> Result<usize> {
    let (len, node_size) = (
        options.private.saturating_add(options.donated),
        options.address_map.node_size(),
    );
    // SAFETY: sysconf has no preconditions.
    let installed =
        unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) * libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let is_own = options.source == Source::Memfd;
    let homes = if len > 0 && is_own {
        distances.with_memory()
    } else {
        distances.nodes()
    };
    Err(Error::invalid(match options.numa_node {
        _ if node.id() == 0 => {
            "node 0 cannot have a controller: ids start at 1, as prefix 0 means local memory".into()
        }
        _ if options.topology == Topology::Mesh(0) => "a mesh is at least one node wide".into(),
        _ if !is_own && options.private > 0 => {
            "a node that lends from the pool or a file has no private memory".into()
        }
        _ if is_own && len > installed => {
            format!("a node cannot have {len} bytes on a host with {installed}")
        }
        _ if len > node_size => {
            format!("{len} bytes need a wider address map than that of {node_size} a node")
        }
        Some(home) if !homes.contains(&home) => {
            format!("NUMA node {home} is not among this host's {homes:?}")
        }
        _ => return Ok(len),
    }))
}

impl Inner {
    fn start_serving(&mut self, runs_engine: bool) -> Result<()> {
        let (seat, donor, stop) = (self.seat.clone(), self.donor.clone(), self.stop.clone());
        let borrowing = self.borrowing.clone();
        let (started, has_started) = std::sync::mpsc::channel();
        let serve = move || {
            let now_and_then = || {
                // A failed pass shows up as an error from the node's next request.
                drop(runs_engine.then(|| seat.node.reader_engine()));
                borrowing.tidy(&seat);
            };
            global::bypassing(|| {
                let _ = started.send(());
                drop(started);
                server::serve(&seat, &donor, &stop, now_and_then)
            });
        };
        let thread = crate::node::threads::spawn("bi-rmc", serve);
        self.server = Some(thread.map_err(Error::system("start the controller's thread"))?);
        // A thread allocates as it starts, and a global region may be waiting for this one by then.
        let _ = has_started.recv();
        Ok(())
    }
}
