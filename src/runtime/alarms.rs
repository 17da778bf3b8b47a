//! Waking futures, for any runtime.
//!
//! Nodes share no futex, so somebody has to look. One thread does that for all of a node's futures.
//! It starts with the first that has to wait, and sleeps while none does.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Waker};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Node;
use crate::node::{Core, threads};
use crate::rcu::Rcu;
use crate::{Error, Result};

const TICK: Duration = Duration::from_millis(1);

type Condition = Box<dyn Fn(&Core) -> bool + Send + Sync>;

struct Setting {
    waker: Waker,
    deadline: Option<Instant>,
    condition: Condition,
}

/// Wakes its task once, unless it is dropped first.
pub(crate) struct Alarm {
    _setting: Arc<Setting>,
}

#[derive(Default)]
struct Agenda {
    settings: Vec<Weak<Setting>>,
    thread: Option<JoinHandle<()>>,
    is_idle: bool,
    is_stopping: bool,
}

#[derive(Clone, Default)]
pub(super) struct Alarms(Arc<Mutex<Agenda>>);

impl Alarms {
    fn agenda(&self) -> MutexGuard<'_, Agenda> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ring_until_stopped(&self, rcu: &Rcu) {
        loop {
            let mut agenda = self.agenda();
            let mut settings = std::mem::take(&mut agenda.settings);
            agenda.is_idle = settings.is_empty();
            if agenda.is_stopping {
                return;
            }
            drop(agenda);
            if settings.is_empty() {
                thread::park();
            } else {
                // A user's callback or waker may panic. The others must still be woken.
                if rcu.options.period.is_none() && settings.iter().any(|it| it.strong_count() > 0) {
                    let _ = catch_unwind(AssertUnwindSafe(|| rcu.run_engine_and_answer()));
                }
                let (now, has_ended) = (Instant::now(), rcu.check_member().is_err());
                settings.retain(|setting| {
                    let Some(setting) = setting.upgrade() else {
                        return false;
                    };
                    let is_late = setting.deadline.is_some_and(|deadline| deadline <= now);
                    let is_due = has_ended || is_late || (setting.condition)(rcu);
                    if is_due {
                        let _ = catch_unwind(AssertUnwindSafe(|| setting.waker.wake_by_ref()));
                    }
                    !is_due
                });
                self.agenda().settings.append(&mut settings);
                thread::park_timeout(TICK);
            }
        }
    }

    pub(super) fn stop(&self) {
        let mut agenda = self.agenda();
        agenda.is_stopping = true;
        let handle = agenda.thread.take();
        drop(agenda);
        // A waker may have held the last handle.
        handle.into_iter().for_each(threads::wake_and_join);
    }
}

impl Node {
    /// Wakes the task once `condition` holds, at `deadline`, or when this node is evicted. The
    /// condition reads only the cache, and holds no handle.
    pub(crate) fn alarm(
        &self,
        context: &Context<'_>,
        deadline: Option<Instant>,
        condition: impl Fn(&Core) -> bool + Send + Sync + 'static,
    ) -> Result<Alarm> {
        self.core.check_process()?;
        let setting = Arc::new(Setting {
            waker: context.waker().clone(),
            deadline,
            condition: Box::new(condition),
        });
        let alarms = &self.layers.alarms;
        let mut agenda = alarms.agenda();
        if agenda.thread.is_none() {
            let (alarms, rcu) = (alarms.clone(), self.layers.rcu.clone());
            let thread = threads::spawn("bi-waker", move || alarms.ring_until_stopped(&rcu));
            let failed = Error::io("start a thread for", self.pool().path());
            agenda.thread = Some(thread.map_err(failed)?);
        }
        agenda.settings.push(Arc::downgrade(&setting));
        if std::mem::take(&mut agenda.is_idle) {
            agenda.thread.iter().for_each(|it| it.thread().unpark());
        }
        Ok(Alarm { _setting: setting })
    }
}
