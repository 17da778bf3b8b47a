//! Breaks the protocol on purpose, so that a test can show that it notices. Not a stable interface.

pub use crate::cache::Rule;
pub use crate::crash::armed::{CRASH_POINTS, crash_at};
use crate::{Node, NodeOptions};

impl Node {
    /// Leaves out `rule` from now on.
    ///
    /// # Safety
    ///
    /// Objects may then change under references to them. Read only through volatile or atomic loads,
    /// or stage the run so that no reference is in use at such a moment.
    #[doc(hidden)]
    pub unsafe fn omit(&self, rule: Rule) {
        self.core.cache.omit(rule);
    }
}

impl NodeOptions {
    /// Leaves out `rule` from the start of joining.
    ///
    /// # Safety
    ///
    /// As for [`Node::omit`].
    #[doc(hidden)]
    pub unsafe fn omitting(mut self, rule: Rule) -> NodeOptions {
        self.omitted.push(rule);
        self
    }
}
