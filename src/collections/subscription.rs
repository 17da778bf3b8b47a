//! Waiting for a change.
//!
//! Each update of a cell or map leaves its batch's mark in the root. The mark may be seen before the
//! rest of the batch, so a change is reported only after a pass that began once it was all logged.

use std::fmt;
use std::future::poll_fn;
use std::task::Poll;
use std::time::{Duration, Instant};

use crate::names::Hold;
use crate::node::Core;
use crate::node::wait::Waiter;
use crate::rcu::Mark;
use crate::sync::waiting::keep_acknowledging;
use crate::{Error, Node, Result};

/// Unlike a look at the marks, a look at the name takes a flush.
const BETWEEN_LOOKS_AT_THE_NAME: Duration = Duration::from_millis(50);

/// One root's mark.
#[derive(Clone, Copy)]
struct Watched {
    place: usize,
    reported: Option<Mark>,
    /// One that has yet to be logged. It is kept, since a busy writer is always ahead.
    awaited: Option<Mark>,
}

impl Watched {
    fn mark(self, core: &Core) -> Mark {
        core.admit(self.place..self.place + 8);
        Mark(core.cache.load(self.place))
    }

    fn news(self, core: &Core) -> Option<Mark> {
        (self.awaited).or_else(|| Some(self.mark(core)).filter(|it| Some(*it) != self.reported))
    }
}

/// By the head as the latest pass read it.
fn is_logged(core: &Core, mark: Mark) -> Result<bool> {
    if mark.writer() >= core.layout.nodes {
        return Err(Error::Damaged { part: "root" });
    }
    Ok(core.cache.load(core.layout.head(mark.writer())) >= mark.head())
}

/// Tells when a cell or a map has been updated, by any node. Get one from its `subscribe`.
///
/// Subscribe, read, and then wait and read in turn: no update is missed, and the reads after a wait
/// see it. Several updates may be reported as one, and one that has been read already may be
/// reported too. It is a handle to the structure, and runs an on-demand node's engine as it waits.
///
/// ```
/// use bounded_incoherence::{Cell, emulate};
/// # let timeout = std::time::Duration::from_secs(60);
///
/// let [writer, reader] = emulate()?;
/// let speed = Cell::create(&writer, "speed", 50_u32)?;
/// let seen = Cell::<u32>::open(&reader, "speed")?;
/// let mut updates = seen.subscribe()?;
/// speed.set(80)?;
/// assert!(updates.wait(timeout)?);
/// assert_eq!(seen.get()?, 80);
/// # Ok::<(), bounded_incoherence::Error>(())
/// ```
#[derive(Clone)]
pub struct Subscription {
    node: Node,
    marks: Vec<Watched>,
    hold: Hold,
}

impl Subscription {
    /// `places` are in the root of `hold`.
    pub(super) fn new(
        node: &Node,
        hold: &Hold,
        places: impl IntoIterator<Item = usize>,
    ) -> Result<Subscription> {
        let watched = |place| Watched {
            place,
            reported: None,
            awaited: None,
        };
        let mut subscription = Subscription {
            node: node.clone(),
            marks: places.into_iter().map(watched).collect(),
            hold: hold.clone(),
        };
        subscription.look_now()?;
        Ok(subscription)
    }

    fn take_news(&mut self) -> Result<bool> {
        let (core, mut logged) = (&*self.node.core, Vec::new());
        core.check_member()?;
        for watched in &mut self.marks {
            watched.awaited = watched.news(core);
            if let Some(mark) = watched.awaited
                && is_logged(core, mark)?
            {
                logged.push(watched);
            }
        }
        if logged.is_empty() {
            return Ok(false);
        }
        self.node.reader_engine()?;
        (logged.into_iter()).for_each(|watched| watched.reported = watched.awaited.take());
        Ok(true)
    }

    /// `next_look` is when to look at the name.
    fn poll(&mut self, next_look: &mut Instant) -> Result<bool> {
        keep_acknowledging(&self.node)?;
        if self.take_news()? {
            return Ok(true);
        }
        let now = Instant::now();
        if *next_look <= now {
            *next_look = now + BETWEEN_LOOKS_AT_THE_NAME;
            if let Some(name) = self.hold.lost_name()? {
                return self
                    .look_now()?
                    .then_some(true)
                    .ok_or(Error::NoSuchRoot { name });
            }
        }
        Ok(false)
    }

    fn look_now(&mut self) -> Result<bool> {
        self.node.reader_engine()?;
        self.take_news()
    }

    /// Blocks until there has been an update since the last that was reported, and returns true. It
    /// returns false after `timeout`, if no update had finished by then.
    ///
    /// Fails with [`Error::NoSuchRoot`] when there is no update to report and the structure has been
    /// removed or replaced: open its name again. Inside an update, it fails with
    /// [`Error::Reentered`].
    pub fn wait(&mut self, timeout: Duration) -> Result<bool> {
        self.node.rcu().refuse_reentry()?;
        let (mut waiter, mut next_look) = (Waiter::new(timeout), Instant::now());
        while !self.poll(&mut next_look)? {
            if waiter.pause(self.node.id(), "").is_err() {
                return self.look_now();
            }
        }
        Ok(true)
    }

    /// As [`wait`](Self::wait), as a future for any runtime. If it is dropped before it is ready,
    /// nothing is lost. With [`Duration::MAX`] it never times out.
    pub async fn changed(&mut self, timeout: Duration) -> Result<bool> {
        let (mut next_look, mut alarm) = (Instant::now(), None);
        let deadline = next_look.checked_add(timeout);
        poll_fn(|context| {
            if self.poll(&mut next_look)? {
                return Poll::Ready(Ok(true));
            }
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Poll::Ready(self.look_now());
            }
            let marks = self.marks.clone();
            let has_news = move |core: &Core| marks.iter().any(|it| it.news(core).is_some());
            let until = deadline.map_or(next_look, |deadline| deadline.min(next_look));
            alarm.replace(self.node.alarm(context, Some(until), has_news)?);
            Poll::Pending
        })
        .await
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}
