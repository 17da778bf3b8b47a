//! How many ids have ever been used, so that reading "every node's line" costs by the nodes that a
//! pool has had and not by those that it could have.
//!
//! There is a flag for each power of two. Any joiner may write one, but only ever with the same word,
//! so it does not matter how those write-backs fall.

use crate::cache::Lines;
use crate::pool::View;

/// No id from this power of two on had joined when its flag was last read.
pub(crate) struct Roster(usize);

impl Default for Roster {
    fn default() -> Roster {
        Roster(1)
    }
}

impl Roster {
    /// Goes on from a count that [`Roster::refresh`] gave.
    pub(crate) fn from_count(ids: usize) -> Roster {
        Roster(ids.next_power_of_two())
    }

    /// Comes before `node` reads or writes anything on the strength of its membership.
    pub(crate) fn enrol(View { cache, layout }: View<'_>, node: usize) {
        for ids in
            std::iter::successors(Some(1), |ids| Some(2 * ids)).take_while(|ids| *ids <= node)
        {
            cache.publish(layout.roster_flag(ids), 1);
        }
    }

    /// Whether the cached flags tell of a later id. They are fresh after an engine pass.
    pub(crate) fn seems_outgrown(&self, View { cache, layout }: View<'_>) -> bool {
        self.0 < layout.nodes && cache.load(layout.roster_flag(self.0)) != 0
    }

    /// Invalidates `stale` and what `add` names for a count of ids, until that count is all that have
    /// joined. Returns it.
    pub(crate) fn refresh(
        &mut self,
        View { cache, layout }: View<'_>,
        stale: &mut Lines,
        mut add: impl FnMut(usize, &mut Lines),
    ) -> usize {
        loop {
            let flag = (self.0 < layout.nodes).then(|| layout.roster_flag(self.0));
            flag.into_iter().for_each(|flag| stale.add_word(flag));
            let ids = self.0.min(layout.nodes);
            add(ids, stale);
            cache.invalidate_all(stale);
            if flag.is_none_or(|flag| cache.load(flag) == 0) {
                return ids;
            }
            self.0 *= 2;
        }
    }
}
