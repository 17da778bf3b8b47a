//! The choices for a controller and for a region.

use std::path::PathBuf;
use std::time::Duration;

use super::{AddressMap, Placement, Topology, whole_grains};

/// Where the memory that a node donates is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// The node's own memory, which only the same user on the same host can borrow.
    #[default]
    Memfd,
    /// A range of the pool. It stays set aside, for the next donor that asks for as much or less.
    Pool,
    /// A file or DAX device that other hosts map too. A file that is missing is created. One that
    /// holds data is refused, but whatever a device holds is lost, unless that is a pool.
    File(PathBuf),
}

/// How to [start](super::Controller::start) a controller.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct ControllerOptions {
    pub(super) private: usize,
    pub(super) donated: usize,
    pub(super) source: Source,
    pub(super) overwrites: bool,
    pub(super) paths: Vec<PathBuf>,
    pub(super) numa_node: Option<u32>,
    pub(super) topology: Topology,
    pub(super) address_map: AddressMap,
    pub(super) timeout: Duration,
}

impl ControllerOptions {
    /// A node with no memory of its own, which only borrows.
    pub fn new() -> ControllerOptions {
        ControllerOptions {
            private: 0,
            donated: 0,
            source: Source::default(),
            overwrites: false,
            paths: Vec::new(),
            numa_node: None,
            topology: Topology::default(),
            address_map: AddressMap::default(),
            timeout: Duration::from_secs(30),
        }
    }

    /// Keeps `bytes` for this node's own [`LocalFirst`](Placement::LocalFirst) regions.
    pub fn private(mut self, bytes: usize) -> ControllerOptions {
        self.private = whole_grains(bytes);
        self
    }

    /// Offers `bytes` to other nodes. They follow the private memory in this node's addresses.
    pub fn donate(mut self, bytes: usize) -> ControllerOptions {
        self.donated = whole_grains(bytes);
        self
    }

    /// Where the donation is. Memory of the pool or a file can be lent to other hosts, and its books
    /// outlive the donor: the next donor of the same memory takes its loans over. Such a node has
    /// no private memory.
    pub fn source(mut self, source: Source) -> ControllerOptions {
        self.source = source;
        self
    }

    /// Lends a [`Source::File`] even if it holds data, or has been lent through another pool.
    pub fn overwrite(mut self) -> ControllerOptions {
        self.overwrites = true;
        self
    }

    /// Adds a path at which this host has a donor's [`Source::File`]. The donor's own is tried last.
    pub fn map(mut self, path: impl Into<PathBuf>) -> ControllerOptions {
        self.paths.push(path.into());
        self
    }

    /// The NUMA node that holds this node's memory, and from which its distances count. Unless
    /// set, that of the CPU that starts the controller, as far as the system allows binding.
    pub fn numa_node(mut self, node: u32) -> ControllerOptions {
        self.numa_node = Some(node);
        self
    }

    /// What "nearest" means to this node: the host's NUMA distances unless set.
    pub fn topology(mut self, topology: Topology) -> ControllerOptions {
        self.topology = topology;
        self
    }

    /// The layout of addresses, on which all nodes must agree. The default allows 16 GiB a node.
    pub fn address_map(mut self, map: AddressMap) -> ControllerOptions {
        self.address_map = map;
        self
    }

    /// How long to wait for a node's answer before passing it over. 30 seconds unless set.
    pub fn timeout(mut self, timeout: Duration) -> ControllerOptions {
        self.timeout = timeout;
        self
    }
}

impl Default for ControllerOptions {
    fn default() -> ControllerOptions {
        ControllerOptions::new()
    }
}

/// How to make a [`Region`](super::Region).
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct RegionOptions {
    pub(super) size: usize,
    pub(super) limit: Option<usize>,
    pub(super) placement: Placement,
}

impl RegionOptions {
    /// A region that starts empty and grows as it is used, local memory first.
    pub fn new() -> RegionOptions {
        RegionOptions {
            size: 0,
            limit: None,
            placement: Placement::default(),
        }
    }

    /// Reserves `bytes` at the start.
    pub fn size(mut self, bytes: usize) -> RegionOptions {
        self.size = whole_grains(bytes);
        self
    }

    /// The most that the region may hold, up to 16 TiB. It takes twice this, and another GiB, of the
    /// process's addresses, of which some Arm kernels give only 512 GiB, and `ulimit -v` fewer.
    ///
    /// Unless set it is 256 GiB. If there are no addresses for that, it is halved until the region
    /// leaves as many as it takes.
    pub fn limit(mut self, bytes: usize) -> RegionOptions {
        self.limit = Some(whole_grains(bytes));
        self
    }

    /// Chooses where the memory comes from.
    pub fn placement(mut self, placement: Placement) -> RegionOptions {
        self.placement = placement;
        self
    }
}

impl Default for RegionOptions {
    fn default() -> RegionOptions {
        RegionOptions::new()
    }
}
