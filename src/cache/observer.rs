//! How the race checker and the trace recorder listen to a node.
//!
//! Only emulated nodes have observers, and such a node sends every read down the slow path. So the
//! fast path reports nothing, and pays nothing.

use std::any::Any;
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};

use super::Cache;

/// Something that a node does. Places and `bytes` are offsets in the pool, `lines` are runs of line
/// numbers, and links are their stored words.
#[rustfmt::skip]
pub(crate) enum Event<'a> {
    /// These four pass through the cache's own methods. Accesses through a pointer are told below.
    Load(Range<usize>),
    Store(Range<usize>),
    WriteBack(&'a [Range<usize>]),
    Invalidate(&'a [Range<usize>]),
    /// Between these, the thread does what a timer asks of it, whatever the program does.
    PollBegins,
    PollEnds,
    /// Between these, it follows the same links again and again until another node acts.
    WaitBegins,
    WaitEnds,

    Joined,
    /// It comes after all that was done by the nodes that it knows to have left or died.
    Departures,
    /// It is about to publish `count` in its counter. A lock, which has no counter, uses 0.
    Signal { place: usize, count: u64 },
    /// It has waited for that counter to reach `count`.
    SignalSeen { place: usize, count: u64 },
    PassBegins,
    /// The pass has polled, and has work to do.
    News,
    PassEnds,

    Named { name: &'a str, area: Range<usize> },
    RootCreated { area: usize },
    RootOpened { area: usize },
    Allocated { link: u64, bytes: Range<usize> },
    /// Memory outside any block has a new use.
    Reused(Range<usize>),
    /// A link in a published object is assigned, which will write back its whole line.
    Assigned { place: usize },
    /// These links are about to be stored in their places.
    Publishing(&'a [(usize, u64)]),
    Freed { block: usize },
    /// That free has committed, at `position` in the node's log.
    Retired { block: usize, position: u64 },
    /// An observer refuses this if the target has been reclaimed.
    Following { place: Option<usize>, link: u64 },
    /// A batch reads a link that it will follow with no place.
    LinkRead { place: usize },
    /// The link has led to `block`, of which the program may now read `read`.
    Reached { block: Range<usize>, read: Range<usize> },
    /// A large value, which lies apart from its block.
    BodyRead(Range<usize>),
    BodyWrite(Range<usize>),
    /// Such a value is about to be stored, from its start on.
    BodyBegins(Range<usize>),

    ArrayAttached { owner: usize, bytes: Range<usize> },
    ArrayRead { owner: usize, bytes: Range<usize>, is_stale_by_design: bool },
    ArrayWrite { bytes: Range<usize>, is_stale_by_design: bool },
    ArrayWriteBack(&'a [Range<usize>]),
    ArrayInvalidate { owner: usize, lines: &'a [Range<usize>] },
}

pub(crate) trait Observer: Any + Send + Sync + UnwindSafe + RefUnwindSafe {
    /// Returns whether the node may go on.
    #[track_caller]
    fn observe(&self, cache: &Cache, event: &Event<'_>) -> bool;

    /// Whether it has a use for [`Event::Reached`].
    fn wants_reads(&self) -> bool {
        false
    }
}

pub(crate) struct Wait<'a>(&'a Cache);

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.0.note(Event::WaitEnds);
    }
}

impl Cache {
    #[inline(always)]
    pub(crate) fn is_observed(&self) -> bool {
        !self.observers.is_empty()
    }

    #[inline(always)]
    #[track_caller]
    pub(crate) fn note(&self, event: Event<'_>) {
        self.permits(event);
    }

    /// Notes an event that an observer may refuse.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn permits(&self, event: Event<'_>) -> bool {
        !self.is_observed() || self.tell_observers(event)
    }

    #[inline(always)]
    pub(crate) fn polling<R>(&self, poll: impl FnOnce() -> R) -> R {
        self.note(Event::PollBegins);
        let outcome = poll();
        self.note(Event::PollEnds);
        outcome
    }

    /// A wait lasts until the result is dropped.
    #[must_use]
    pub(crate) fn note_wait(&self) -> Wait<'_> {
        self.note(Event::WaitBegins);
        Wait(self)
    }

    #[cold]
    #[inline(never)]
    #[track_caller]
    fn tell_observers(&self, event: Event<'_>) -> bool {
        let mut is_permitted = true;
        for observer in &self.observers {
            is_permitted &= observer.observe(self, &event);
        }
        is_permitted
    }
}
