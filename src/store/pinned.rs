//! A value that is read where it lies.

use std::fmt;
use std::ops::Deref;

use super::entry::Extent;
use crate::Node;

/// Keeps some pages from being reused. It says nothing of what they hold.
pub(super) struct Pin {
    pub(super) node: Node,
    pub(super) extent: Extent,
}

impl Pin {
    /// It protects `extent` only if that was found in a section that is still open, or is pinned.
    pub(super) fn new(node: &Node, extent: Extent) -> Pin {
        node.core.pins.pin(extent.hold());
        let node = node.clone();
        Pin { node, extent }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if self.node.core.check_process().is_ok() {
            self.node.core.pins.unpin(self.extent.hold());
        }
    }
}

/// A value of a [`Store`](crate::Store), in the pool's own memory. It starts on a page.
///
/// Its bytes stay for as long as this or a clone lives, even if the value is removed. That holds back
/// no other memory. It keeps its node a member.
pub struct Pinned(Pin);

impl Pinned {
    /// # Safety
    ///
    /// The pin protects a value that is complete, and this node's cache holds no earlier life of it.
    pub(super) unsafe fn new(pin: Pin) -> Pinned {
        Pinned(pin)
    }

    pub(super) fn into_pin(self) -> Pin {
        self.0
    }
}

impl Deref for Pinned {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: nobody writes a complete value, and the pin keeps its pages from being reused.
        unsafe { self.0.node.core.cache.bytes(self.0.extent.bytes()) }
    }
}

impl AsRef<[u8]> for Pinned {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Clone for Pinned {
    /// Panics in a forked child, where the value is not pinned.
    fn clone(&self) -> Pinned {
        let Pin { node, extent } = &self.0;
        node.core.check_process().expect("a value is pinned");
        Pinned(Pin::new(node, *extent))
    }
}

impl fmt::Debug for Pinned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Pinned").field("len", &self.0.extent.len)).finish_non_exhaustive()
    }
}
