//! Tells a peer that is gone from one that is late.

use crate::Result;
use crate::node::Core;
use crate::node::members::Member;

/// Another node that shares a structure with this one. Each user of such a structure leaves its
/// incarnation in a word of its own line when it attaches.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Peer {
    pub(crate) node: usize,
    attached_at: usize,
    /// What its member line said when this node attached.
    member_then: Member,
    /// Whether this node's id has used the structure in an earlier incarnation.
    is_later_run: bool,
}

impl Peer {
    /// Marks this node as attached in the word at `offset`. Returns whether this is a later run.
    /// The caller has just attached the root, so the word is fresh.
    pub(crate) fn announce(core: &Core, offset: usize) -> bool {
        let before = core.cache.load(offset);
        core.cache.publish(offset, core.incarnation);
        before != 0 && before != core.incarnation
    }

    pub(crate) fn new(
        core: &Core,
        node: usize,
        attached_at: usize,
        is_later_run: bool,
    ) -> Result<Peer> {
        Ok(Peer {
            node,
            attached_at,
            member_then: core.prospect_of(node)?,
            is_later_run,
        })
    }

    /// Whether it has ended, as opposed to not having started. It may have done what the caller
    /// waits for just before that, so the caller must look once more.
    ///
    /// The caller has just polled the peer's line, which also says whether it has attached.
    pub(crate) fn is_gone(&self, core: &Core) -> Result<bool> {
        // Read second, it could be the mark of a peer that has joined since its member line was read.
        let has_attached = core.cache.load(self.attached_at) != 0;
        let member = core.check_on(self.node)?;
        core.check_member_afresh()?;
        // In a later run, one that had ended by the start is expected back.
        Ok(!member.is_live() && (member != self.member_then || has_attached && !self.is_later_run))
    }
}
