//! A lock without its value: this node's threads and tasks queue here, and the first queues in the
//! bakery.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::PoisonError;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Waker;
use std::time::{Duration, Instant};

use crate::cache::{Event, LINE, Rule};
use crate::names::{self, RootEntry};
use crate::node::bakery::Bakery;
use crate::node::wait::Waiter;
use crate::shim::{Arc, Condvar, Mutex, MutexGuard};
use crate::sync::waiting::keep_acknowledging;
use crate::{Batch, Error, Node, Result};

pub(super) const KIND: &str = "Lock<";
pub(in crate::sync) const ACTION: &str = "release the lock";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::sync) enum Contender {
    Thread(u64),
    Task(u64),
}

impl Contender {
    fn this_thread() -> Contender {
        // `thread::current` panics in a destructor that C runs as its thread ends.
        thread_local! {
            static NUMBER: OnceCell<u64> = const { OnceCell::new() };
        }
        Contender::Thread(NUMBER.with(|number| *number.get_or_init(new_number)))
    }

    pub(in crate::sync) fn new_task() -> Contender {
        Contender::Task(new_number())
    }
}

fn new_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

#[derive(Default)]
struct Queue {
    /// The first has this node's turn.
    contenders: VecDeque<Contender>,
    /// Those of the tasks that wait for theirs.
    wakers: hashbrown::HashMap<u64, Waker>,
    /// The thread that holds the lock: the first, or one that the first has lent it to.
    holder: Option<Contender>,
    /// That thread's `Hold`s and loans.
    holds: usize,
    /// Whether that thread is in an update that one of those outlasts.
    is_updating: bool,
}

#[derive(Default)]
struct Local {
    queue: Mutex<Queue>,
    turn_ended: Condvar,
}

#[derive(Clone)]
pub(crate) struct Turnstile {
    pub(in crate::sync) node: Node,
    pub(super) tickets: usize,
    /// Where the race checker hears of a release. Other signals in that line would crowd it out.
    pub(in crate::sync) signal_at: usize,
    local: Arc<Local>,
    /// Its slot, and what keeps that from being freed, unless it is part of another root.
    root: Option<(usize, names::Hold)>,
}

/// Keeps the lock with this thread.
pub(super) struct Hold<'a> {
    pub(super) turnstile: &'a Turnstile,
    stays_on_its_thread: std::marker::PhantomData<*const ()>,
}

impl Turnstile {
    /// `area` starts with the tickets. The caller keeps it from being freed.
    pub(crate) fn at(node: &Node, area: Range<usize>) -> Result<Turnstile> {
        let tickets = area.start;
        node.core.will_dirty(area);
        Ok(Turnstile {
            node: node.clone(),
            tickets,
            signal_at: tickets,
            local: node.names().local_state(tickets)?.0,
            root: None,
        })
    }

    /// That of the lock `root`, which is open.
    pub(crate) fn of(node: &Node, root: &RootEntry) -> Result<Turnstile> {
        if root.area.len() < node.core.layout.nodes * LINE || !root.type_text.starts_with(KIND) {
            let part = "link to a lock";
            return Err(Error::Damaged { part });
        }
        Ok(Turnstile {
            root: Some((root.slot, root.held())),
            ..Turnstile::at(node, root.area.clone())?
        })
    }

    /// How a structure of `node` names this lock.
    pub(crate) fn slot_for(&self, node: &Node) -> Result<usize> {
        let slot = self.root.as_ref().map(|(slot, _)| *slot);
        (slot.filter(|_| Arc::ptr_eq(&self.node.core, &node.core))).ok_or(Error::WrongPool)
    }

    pub(in crate::sync) fn bakery(&self) -> Bakery<'_> {
        self.node.core.bakery(self.tickets)
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        let queue = self.local.queue.lock();
        queue.unwrap_or_else(PoisonError::into_inner)
    }

    fn check_caller(&self) -> Result<()> {
        self.node.core.check_member()?;
        // The holder may be another thread of this node that waits for these.
        self.node.rcu().refuse_reentry()
    }

    /// Takes the lock and catches up. If this thread holds it, that is enough only if it `may_nest`.
    pub(super) fn hold(&self, timeout: Duration, may_nest: bool) -> Result<Hold<'_>> {
        self.check_caller()?;
        let (me, mut queue) = (Contender::this_thread(), self.queue());
        let hold = || Hold {
            turnstile: self,
            stays_on_its_thread: std::marker::PhantomData,
        };
        if queue.holder == Some(me) {
            if !may_nest {
                return Err(Error::Reentered);
            }
            queue.holds += 1;
            return Ok(hold());
        }
        queue.contenders.push_back(me);
        drop(queue);
        // From here on, an error or a panic gives up both the ticket and the place.
        let hold = hold();
        self.wait(me, timeout)?;
        Ok(hold)
    }

    /// Puts a task in the queue. It must [leave](Turnstile::leave).
    pub(in crate::sync) fn enqueue(&self, task: Contender) -> Result<()> {
        self.check_caller()?;
        self.queue().contenders.push_back(task);
        Ok(())
    }

    /// Blocks until `me`, which is in the queue, has the lock and has caught up.
    pub(in crate::sync) fn wait(&self, me: Contender, timeout: Duration) -> Result<()> {
        let (core, start, queue) = (&*self.node.core, Instant::now(), self.queue());
        if queue.holder == Some(Contender::this_thread()) {
            return Err(Error::Reentered);
        }
        let is_behind = |queue: &mut Queue| queue.contenders.front() != Some(&me);
        let waited = (self.local.turn_ended).wait_timeout_while(queue, timeout, is_behind);
        let (mut queue, _) = waited.unwrap_or_else(PoisonError::into_inner);
        if is_behind(&mut queue) {
            return Err(Error::TimedOut {
                node: core.id,
                action: ACTION,
            });
        }
        if let Contender::Thread(_) = me {
            (queue.holder, queue.holds) = (Some(me), 1);
        }
        drop(queue);
        let mut waiter = Waiter::new(timeout.saturating_sub(start.elapsed()));
        self.bakery().acquire(|other| {
            keep_acknowledging(&self.node)?;
            core.wait_for_ticket(&mut waiter, other, ACTION)
        })?;
        self.catch_up()
    }

    /// Whether `task` has this node's turn. If not, it is woken when it has.
    pub(in crate::sync) fn is_first_or_wakes(&self, task: Contender, waker: &Waker) -> bool {
        let (waker, mut queue) = (waker.clone(), self.queue());
        let is_first = queue.contenders.front() == Some(&task);
        if let (false, Contender::Task(number)) = (is_first, task) {
            let _former = queue.wakers.insert(number, waker);
            drop(queue);
        }
        is_first
    }

    /// Makes a new holder see all that earlier ones did.
    pub(in crate::sync) fn catch_up(&self) -> Result<()> {
        let core = &*self.node.core;
        core.cache.note(Event::SignalSeen {
            place: self.signal_at,
            count: 0,
        });
        core.cache.note(Event::Departures);
        if core.cache.keeps(Rule::DataInvalidate) {
            core.run_engine()?;
        }
        Ok(())
    }

    /// Takes `me` out of the queue, and releases the lock or the ticket if it has one.
    pub(in crate::sync) fn leave(&self, me: Contender) {
        let core = &*self.node.core;
        if core.check_process().is_err() {
            return;
        }
        let mut queue = self.queue();
        if queue.holder == Some(me) {
            queue.holds -= 1;
            if queue.holds > 0 {
                return;
            }
            queue.holder = None;
        }
        let take_waker = |queue: &mut Queue, contender| match contender {
            Contender::Task(number) => queue.wakers.remove(&number),
            Contender::Thread(_) => None,
        };
        // Wakers run their runtime's code, also when they are dropped, so the queue is let go first.
        let _own_waker = take_waker(&mut queue, me);
        if queue.contenders.front() != Some(&me) {
            queue.contenders.retain(|contender| *contender != me);
            return drop(queue);
        }
        // An evicted node's ticket is void, and its line may be its successor's.
        if core.check_member_afresh().is_ok() {
            core.cache.note(Event::Signal {
                place: self.signal_at,
                count: 0,
            });
            self.bakery().release();
        }
        queue.contenders.pop_front();
        let next = queue.contenders.front().copied();
        let waker = next.and_then(|next| take_waker(&mut queue, next));
        if next.is_some() {
            self.local.turn_ended.notify_all();
        }
        drop(queue);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Runs `work` with this thread as the holder. A task has the lock, and keeps it meanwhile.
    pub(in crate::sync) fn lend<R>(&self, work: impl FnOnce() -> R) -> R {
        struct Loan<'a>(&'a Turnstile);
        impl Drop for Loan<'_> {
            fn drop(&mut self) {
                let mut queue = self.0.queue();
                queue.holds -= 1;
                queue.holder = queue.holder.filter(|_| queue.holds > 0);
            }
        }
        let _loan = self.node.core.check_process().is_ok().then(|| {
            let mut queue = self.queue();
            queue.holder = Some(Contender::this_thread());
            queue.holds += 1;
            Loan(self)
        });
        work()
    }

    /// Runs an update, and holds the lock from before it begins until after it has committed.
    pub(crate) fn update<R, E: From<Error>>(
        &self,
        changes: impl FnMut(&Batch<'_>) -> Result<R, E>,
    ) -> Result<R, E> {
        struct Updating<'a>(Hold<'a>);
        impl Drop for Updating<'_> {
            fn drop(&mut self) {
                self.0.turnstile.queue().is_updating = false;
            }
        }
        let _updating = Updating(self.hold(self.node.core.options.timeout, true)?);
        self.queue().is_updating = true;
        self.node.try_update(changes)
    }

    /// Whether the batch that this thread is in was begun by [`Turnstile::update`].
    pub(crate) fn covers_update(&self) -> bool {
        let queue = self.queue();
        queue.is_updating && queue.holder == Some(Contender::this_thread())
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.turnstile.leave(Contender::this_thread());
    }
}
