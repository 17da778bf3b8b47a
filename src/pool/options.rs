//! The choices that are fixed when a pool is created.

use std::time::Duration;

use super::layout::{Geometry, MAX_STAMP_BITS};

/// How to create a [`Pool`](crate::Pool).
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct PoolOptions {
    pub(super) bytes: usize,
    nodes: usize,
    log_entries: Option<usize>,
    stamp_bits: u32,
    pub(super) timeout: Duration,
    pub(super) is_forced: bool,
}

impl PoolOptions {
    /// A pool of `bytes`, up to 16 TiB, rounded up to whole pages. On a device, 0 takes all of it.
    ///
    /// A file that is too small for the pool's tables is made up to twice as large.
    pub fn new(bytes: usize) -> PoolOptions {
        PoolOptions {
            bytes,
            nodes: 64,
            log_entries: None,
            stamp_bits: MAX_STAMP_BITS,
            timeout: Duration::from_secs(5),
            is_forced: false,
        }
    }

    /// How many node ids there are: 64 unless set, and at most 256.
    pub fn nodes(mut self, nodes: usize) -> PoolOptions {
        self.nodes = nodes;
        self
    }

    /// The length of each node's log, a power of two from 8 to 2<sup>24</sup>.
    ///
    /// An update takes about three entries. A node that falls three quarters of a log behind
    /// reads more slowly until it has swept the heap. Unless set, the logs share 1/32 of the pool, up to
    /// 65,536 entries each, or as much as 1/16 to reach 1,024.
    pub fn log_entries(mut self, entries: usize) -> PoolOptions {
        self.log_entries = Some(entries);
        self
    }

    /// The width of the birth stamps in links, from 2 to the default of 21. Narrow stamps are as
    /// safe but slower; they let a short test reach wrap-around.
    pub fn stamp_bits(mut self, bits: u32) -> PoolOptions {
        self.stamp_bits = bits;
        self
    }

    /// How long to wait for a creator on another host, which cannot be told from one that has
    /// failed, before giving up with [`Error::Incomplete`](crate::Error::Incomplete). 5 seconds
    /// unless set.
    pub fn timeout(mut self, timeout: Duration) -> PoolOptions {
        self.timeout = timeout;
        self
    }

    /// Takes over from a creator on another host that neither finished nor withdrew. A complete
    /// pool is still never overwritten.
    ///
    /// # Safety
    ///
    /// No other host may be creating this pool, and the dirty cache lines of one that was must
    /// never reach it: that host is powered off or cut from the fabric.
    pub unsafe fn force(mut self) -> PoolOptions {
        self.is_forced = true;
        self
    }

    pub(super) fn geometry(&self, bytes: usize) -> Geometry {
        let sixteenth = bytes / 16 / 8 / self.nodes.max(1);
        let share = (sixteenth / 2).max(sixteenth.min(1024)).clamp(64, 1 << 16);
        let log_entries = self.log_entries.unwrap_or(1 << share.ilog2());
        Geometry {
            bytes,
            nodes: self.nodes,
            log_entries,
            stamp_bits: self.stamp_bits,
        }
    }
}
