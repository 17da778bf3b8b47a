//! The member lines, and what a writer learns from the members' progress.
//!
//! A joiner publishes its membership and then reads the heads. A writer publishes its head and
//! then reads the memberships. So the writer waits for the joiner, or the joiner never saw what
//! the writer is about to reuse.

use super::roster::Roster;
use crate::cache::{Cache, Lines, Rule};
use crate::pool::{Layout, View};
use crate::{Error, Result};

/// Lock tickets carry an incarnation in 24 bits.
pub(crate) const MAX_INCARNATION: u64 = (1 << 24) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    NeverJoined,
    Live,
    Left,
    Evicted,
}

/// The latest holder of a node id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    pub(crate) state: State,
    /// Counts the joins under this id.
    pub(crate) incarnation: u64,
}

impl Member {
    /// Reads a member line as this node has it cached.
    pub(crate) fn cached(cache: &Cache, layout: &Layout, node: usize) -> Member {
        Member::of(cache.load(layout.member_line(node)))
    }

    #[inline]
    pub(crate) fn of(word: u64) -> Member {
        let state =
            [State::NeverJoined, State::Live, State::Left, State::Evicted][word as usize & 3];
        Member {
            state,
            incarnation: word >> 2,
        }
    }

    pub(crate) fn fresh(cache: &Cache, layout: &Layout, node: usize) -> Member {
        cache.invalidate(layout.member_line(node)..layout.member_line(node + 1));
        Member::cached(cache, layout, node)
    }

    pub(crate) fn refresh_all(cache: &Cache, layout: &Layout) {
        cache.invalidate(layout.member_line(0)..layout.member_line(layout.nodes));
    }

    /// The ids of the members, by the cached lines.
    pub(crate) fn live_ids(cache: &Cache, layout: &Layout) -> Vec<usize> {
        let is_live = |node: &usize| Member::cached(cache, layout, *node).is_live();
        (0..layout.nodes).filter(is_live).collect()
    }

    pub(crate) fn publish(self, cache: &Cache, layout: &Layout, node: usize) {
        cache.publish(
            layout.member_line(node),
            self.incarnation << 2 | self.state as u64,
        );
    }

    pub(crate) fn is_live(self) -> bool {
        self.state == State::Live
    }

    /// Whether `incarnation` is over. A stale line can only err towards no.
    pub(crate) fn outlived(self, incarnation: u64) -> bool {
        self.incarnation > incarnation || self.incarnation == incarnation && !self.is_live()
    }
}

/// The member that is furthest behind in a writer's log, and where it is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slowest {
    pub(crate) node: usize,
    pub(crate) position: u64,
}

/// How far all members have come in one writer's log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Progress {
    pub(crate) seen: Slowest,
    pub(crate) acknowledged: Slowest,
}

impl Progress {
    /// `head` is that of `writer`, which is this node, and has been written back.
    pub(crate) fn of_own(
        view: View<'_>,
        roster: &mut Roster,
        writer: usize,
        head: u64,
    ) -> Result<Progress> {
        let (progress, furthest) = Progress::read(view, roster, writer, head, true);
        if furthest > head {
            return Err(Error::Damaged {
                part: "acknowledgement",
            });
        }
        Ok(progress)
    }

    /// `head` is one that another node has, or had when it went.
    pub(crate) fn of_another(
        view: View<'_>,
        roster: &mut Roster,
        writer: usize,
        head: u64,
    ) -> Progress {
        Progress::read(view, roster, writer, head, false).0
    }

    /// Also returns the furthest position that it met.
    fn read(
        view: View<'_>,
        roster: &mut Roster,
        writer: usize,
        head: u64,
        is_own: bool,
    ) -> (Progress, u64) {
        let (View { cache, layout }, mut lines) = (view, Lines::default());
        let ids = roster.refresh(view, &mut lines, |ids, stale| {
            stale.add(layout.member_line(0)..layout.member_line(ids));
        });
        // The writer comes last, so that it is named only if it is slower than all others.
        let members: Vec<usize> = ((0..ids).filter(|node| *node != writer).chain([writer]))
            .filter(|node| Member::cached(cache, layout, *node).is_live())
            .collect();
        for node in members.iter().filter(|node| !is_own || **node != writer) {
            lines.add_word(layout.seen(*node, writer));
        }
        cache.invalidate_all(&mut lines);

        let nobody = Slowest {
            node: writer,
            position: head,
        };
        let (mut slowest, mut furthest) = ([nobody; 2], 0);
        for node in members {
            let seen = match node == writer {
                true => head,
                false => cache.load(layout.seen(node, writer)),
            };
            let acknowledged = match cache.keeps(Rule::Acknowledgement) {
                true => cache.load(layout.acknowledged(node, writer)),
                false => head,
            };
            for (slowest, position) in slowest.iter_mut().zip([seen, acknowledged]) {
                furthest = position.max(furthest);
                if position < slowest.position {
                    *slowest = Slowest { node, position };
                }
            }
        }
        let [seen, acknowledged] = slowest;
        (Progress { seen, acknowledged }, furthest)
    }
}
