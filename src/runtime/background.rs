//! The threads of a periodic node.
//!
//! Housekeeping may evict a node or give back much memory, so it has a thread apart from the
//! engine's, and never delays visibility. Either may be busy for long, so both beat the pulse.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Watcher;
use crate::names::Holdings;
use crate::node::pulse::{Pulse, SHORTEST_INTERVAL};
use crate::node::threads;
use crate::rcu::Rcu;
use crate::{Error, Result};

/// How often the keeper looks at the door, the claims, and the structures that were removed.
const BETWEEN_ROUNDS: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Background {
    /// Each with the flag that stops it. The engine's is the first.
    threads: Vec<(Arc<AtomicBool>, JoinHandle<()>)>,
}

impl Background {
    pub(super) fn start(
        &mut self,
        rcu: &Arc<Rcu>,
        holdings: &Arc<Holdings>,
        watcher: Option<Watcher>,
    ) -> Result<()> {
        let Some(period) = rcu.options.period else {
            return Ok(());
        };
        let pulse = Arc::new(Mutex::new(Pulse::new(&rcu.layout)));
        let mut last_try = Instant::now();
        let mut beat = move |rcu: &Rcu, now: Instant| {
            // Most passes get no further, and touch nothing shared.
            if now - last_try < SHORTEST_INTERVAL {
                return Ok(());
            }
            last_try = now;
            if let Ok(mut pulse) = pulse.try_lock()
                && pulse.is_due(now)
            {
                rcu.check_member()?;
                (rcu.cache).polling(|| pulse.beat(&rcu.cache, &rcu.layout, rcu.id, now));
            }
            Ok(())
        };
        let mut engines_beat = beat.clone();
        self.spawn(rcu, "bi-engine", period, move |rcu, now| {
            engines_beat(rcu, now).and_then(|()| rcu.run_engine_and_answer())
        })?;
        let (mut last_round, holdings) = (Instant::now(), holdings.clone());
        self.spawn(
            rcu,
            "bi-keeper",
            period.max(SHORTEST_INTERVAL),
            move |rcu, now| {
                beat(rcu, now)?;
                let is_round = now.saturating_duration_since(last_round) >= BETWEEN_ROUNDS;
                if is_round {
                    last_round = now;
                    rcu.cache.polling(|| rcu.take_over_from_the_dead())?;
                }
                rcu.cache.polling(|| rcu.try_to_evict_the_dead())?;
                rcu.tidy_heap()?;
                holdings.catch_up();
                if is_round {
                    holdings.sweep()?;
                }
                Ok(())
            },
        )?;
        let Some(mut watcher) = watcher else {
            return Ok(());
        };
        self.spawn(rcu, "bi-watcher", watcher.interval(), move |rcu, _| {
            rcu.cache.polling(|| rcu.check_member_afresh())?;
            watcher.poll().map(drop)
        })
    }

    fn spawn(
        &mut self,
        rcu: &Arc<Rcu>,
        name: &str,
        period: Duration,
        job: impl FnMut(&Rcu, Instant) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let flag = Arc::new(AtomicBool::new(false));
        let (shared, is_stopping) = (rcu.clone(), flag.clone());
        let thread = threads::spawn(name, move || repeat(&shared, &is_stopping, period, job));
        let thread = thread.map_err(Error::io("start a thread for", rcu.pool.path()))?;
        self.threads.push((flag, thread));
        Ok(())
    }

    /// The others may be in a fence or a recovery, during which this host must not fall silent.
    pub(super) fn stop_all_but_the_engine(&mut self) {
        self.stop_from(1);
    }

    pub(super) fn stop(&mut self) {
        self.stop_from(0);
    }

    fn stop_from(&mut self, first: usize) {
        let stopping = self.threads.split_off(first.min(self.threads.len()));
        (stopping.iter()).for_each(|(flag, _)| flag.store(true, Ordering::Release));
        (stopping.into_iter()).for_each(|(_, thread)| threads::wake_and_join(thread));
    }
}

fn repeat(
    rcu: &Rcu,
    is_stopping: &AtomicBool,
    period: Duration,
    mut job: impl FnMut(&Rcu, Instant) -> Result<()>,
) {
    let mut last_start = Instant::now();
    while !is_stopping.load(Ordering::Acquire) {
        let rest = period.saturating_sub(last_start.elapsed());
        if !rest.is_zero() {
            thread::park_timeout(rest);
            continue;
        }
        last_start = Instant::now();
        // A user's callback may panic. Its message has been printed, and the next pass tries again.
        match catch_unwind(AssertUnwindSafe(|| job(rcu, last_start))) {
            Ok(Err(Error::Evicted { .. })) => return,
            Ok(Err(Error::Damaged { part })) => rcu.note_damage(part),
            _ => {}
        }
    }
}
