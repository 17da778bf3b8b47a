//! Cluster addresses: a node prefix above an offset, with no table to translate them.

use std::fmt;

use super::{Error, Result};

const PREFIX_BITS: u32 = 14;
const PAPER_OFFSET_BITS: u32 = 34;

/// A place in the memory of the cluster, as some node sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u64);

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#014x}", self.0)
    }
}

/// How an [`Address`] divides into a 14-bit prefix and an offset in one node's memory.
///
/// The prefix is the node's id, from 1. Prefix 0 means the memory of whichever node uses the
/// address. The default gives each node 16 GiB, for addresses of 48 bits.
///
/// ```
/// use bounded_incoherence::rmc::{Address, AddressMap};
///
/// let map = AddressMap::default();
/// let address = map.address(3, 0x0000_4100_0000)?;
/// assert_eq!(address, Address(0x000c_4100_0000));
/// assert_eq!((map.prefix(address), map.offset(address)), (3, 0x0000_4100_0000));
/// # Ok::<(), bounded_incoherence::rmc::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressMap {
    offset_bits: u32,
}

impl Default for AddressMap {
    fn default() -> AddressMap {
        AddressMap {
            offset_bits: PAPER_OFFSET_BITS,
        }
    }
}

impl AddressMap {
    /// The default map, or the smallest wider one in which a node can have `bytes`, up to 1 PiB.
    pub fn for_node_size(bytes: usize) -> Result<AddressMap> {
        match bytes.checked_next_power_of_two().map(usize::ilog2) {
            Some(bits) if bits <= u64::BITS - PREFIX_BITS => Ok(AddressMap {
                offset_bits: bits.max(PAPER_OFFSET_BITS),
            }),
            _ => Err(Error::invalid(format!(
                "a node can address 1 PiB, not {bytes} bytes"
            ))),
        }
    }

    /// The most memory that one node can have.
    pub fn node_size(self) -> usize {
        1 << self.offset_bits
    }

    /// The address of `offset` in the memory of node `prefix`, or in local memory if that is 0.
    pub fn address(self, prefix: usize, offset: usize) -> Result<Address> {
        if prefix >> PREFIX_BITS != 0 {
            return Err(Error::invalid(format!(
                "node {prefix} does not fit in a {PREFIX_BITS}-bit prefix"
            )));
        }
        if offset >= self.node_size() {
            return Err(Error::invalid(format!(
                "offset {offset:#x} is past a node's {:#x} bytes",
                self.node_size()
            )));
        }
        Ok(self.join(prefix, offset))
    }

    pub(super) fn join(self, prefix: usize, offset: usize) -> Address {
        Address((prefix << self.offset_bits | offset) as u64)
    }

    /// The node that holds `address`, or 0 for local memory.
    pub fn prefix(self, address: Address) -> usize {
        (address.0 >> self.offset_bits) as usize
    }

    /// Where `address` is in the memory of its node.
    pub fn offset(self, address: Address) -> usize {
        address.0 as usize & (self.node_size() - 1)
    }
}
