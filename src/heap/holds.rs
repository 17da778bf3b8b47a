//! Holds: the pages that members have pinned, which stay out of the map even once they are freed.
//!
//! A member's holds are in memory before it acknowledges anything. Whoever gives lines back reads the
//! acknowledgements first, and then the holds. A hold keeps its slot until it ends.

use std::ops::Range;

use super::run_set::RunSet;
use crate::cache::{LINE, Lines, Rule, lines_of};
use crate::node::members::Member;
use crate::node::roster::Roster;
use crate::pool::{PAGE, View};

/// The words of a member's hold line, after the count of its slots that are in use. This is one hold
/// around all that found no slot.
pub(crate) const OVERFLOW_AT: usize = 8;
/// Rises after a hold has ended.
pub(crate) const VERSION_AT: usize = 16;

/// The first page above the last. No value is in page 0, so 0 is no hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Hold(pub(crate) u64);

impl Hold {
    /// `bytes` are not empty.
    pub(crate) fn on(bytes: &Range<usize>) -> Hold {
        Hold((((bytes.start / PAGE) << 32) | ((bytes.end - 1) / PAGE)) as u64)
    }

    pub(crate) fn bytes(self) -> Range<usize> {
        (self.0 >> 32) as usize * PAGE..(self.0 as u32 as usize + 1) * PAGE
    }
}

/// The slots that `node` may be using, by its cached line.
pub(crate) fn slots_in_use(View { cache, layout }: View<'_>, node: usize) -> Range<usize> {
    let (slots, count) = (layout.hold_slots(node), cache.load(layout.hold_line(node)));
    slots.start..slots.start + (count as usize).min(slots.len() / 8) * 8
}

/// One reader's view of all members' holds.
#[derive(Default)]
pub(crate) struct Holds {
    roster: Roster,
    /// The members that hold anything, each with its incarnation, overflow and version.
    holders: Vec<(usize, u64, [u64; 2])>,
}

impl Holds {
    /// Reads who holds anything. Returns whether a hold may have ended since the previous look.
    pub(crate) fn look(&mut self, view: View<'_>) -> bool {
        let View { cache, layout } = view;
        let ids = (self.roster).refresh(view, &mut Lines::default(), |ids, stale| {
            stale.add(layout.member_line(0)..layout.member_line(ids));
            if cache.keeps(Rule::HoldInvalidate) {
                stale.add(layout.hold_line(0)..layout.hold_line(ids));
            }
        });
        let holder = |node| {
            let (member, line) = (Member::cached(cache, layout, node), layout.hold_line(node));
            let words = || [OVERFLOW_AT, VERSION_AT].map(|at| cache.load(line + at));
            (member.is_live() && cache.load(line) > 0).then(|| (node, member.incarnation, words()))
        };
        let holders = (0..ids).filter_map(holder).collect();
        std::mem::replace(&mut self.holders, holders) != self.holders
    }

    /// Visits the lines of each hold of those that the latest look found.
    pub(crate) fn each(&self, view: View<'_>, mut visit: impl FnMut(Range<usize>)) {
        let (cache, mut stale) = (view.cache, Lines::default());
        let slots: Vec<_> = (self.holders.iter())
            .map(|(node, _, [overflow, _])| (*overflow, slots_in_use(view, *node)))
            .collect();
        slots.iter().for_each(|(_, slots)| stale.add(slots.clone()));
        cache.invalidate_all(&mut stale);
        // A hold may move from the overflow to a slot, so that word is the one from before the slots.
        for (overflow, slots) in slots {
            let words = cache.load_each(slots).chain([overflow]);
            (words.filter(|word| *word != 0)).for_each(|word| visit(lines_of(Hold(word).bytes())));
        }
    }

    /// Takes out of `lines` those that nobody holds.
    pub(super) fn sift(&self, view: View<'_>, lines: &mut RunSet) -> RunSet {
        let mut free = std::mem::take(lines);
        self.each(view, |held| {
            while let Some(run) = free.last_within(&held) {
                free.remove(&run);
                lines.insert(run);
            }
        });
        free
    }
}

/// Forgets the holds of the previous holder of the id.
pub(crate) fn reset(View { cache, layout }: View<'_>, node: usize) {
    let line = layout.hold_line(node);
    cache.store_each(line, &[0; LINE / 8]);
    cache.write_back(line..line + LINE);
}
