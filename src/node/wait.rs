//! Polling that backs off. Nodes share no futex, so this is how one waits for another.
//!
//! The local clock decides only when to give up with an error, never what is safe.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

const SPINS: u32 = 16;
const YIELD_FOR: Duration = Duration::from_micros(500);
const LONGEST_SLEEP: Duration = Duration::from_millis(1);
const CHECK_PEERS_EVERY: Duration = Duration::from_millis(2);
/// Several for each node that a pool can have.
const MOST_EXCUSES: u32 = 1024;
/// One that takes longer to clear up after the dead may have stopped.
pub(crate) const PATIENCE_WITH_RIVAL: Duration = Duration::from_secs(1);

static IS_INTERRUPTED: OnceLock<fn(Duration) -> bool> = OnceLock::new();

/// From now on, a thread that waits tells `is_interrupted` for how long, before each sleep and perhaps
/// with locks held. On true, that wait times out. Only a process's first call has an effect.
pub fn give_up_when(is_interrupted: fn(Duration) -> bool) {
    IS_INTERRUPTED.get_or_init(|| is_interrupted);
}

pub(crate) struct Waiter {
    timeout: Duration,
    /// Set by the first pause, so that a wait that is over at once never reads the clock.
    start: Option<Instant>,
    waited: Duration,
    pauses: u32,
    excuses: u32,
    next_peer_check: Duration,
}

impl Waiter {
    pub(crate) fn new(timeout: Duration) -> Waiter {
        Waiter {
            timeout,
            start: None,
            waited: Duration::ZERO,
            pauses: 0,
            excuses: 0,
            next_peer_check: CHECK_PEERS_EVERY,
        }
    }

    /// Pauses before the next poll, or fails with `Error::TimedOut` if time is up.
    pub(crate) fn pause(&mut self, node: usize, action: &'static str) -> crate::Result<()> {
        if self.is_expired() {
            return Err(crate::Error::TimedOut { node, action });
        }
        let start = *self.start.get_or_insert_with(Instant::now);
        self.pauses = self.pauses.saturating_add(1);
        if self.pauses <= SPINS {
            std::hint::spin_loop();
        } else if self.waited < YIELD_FOR {
            // With more nodes than cores, the one awaited may need this core.
            std::thread::yield_now();
        } else if IS_INTERRUPTED.get().is_some_and(|ask| ask(self.waited)) {
            self.timeout = Duration::ZERO;
        } else {
            std::thread::sleep(
                (self.waited / 16)
                    .min(LONGEST_SLEEP)
                    .min(self.timeout - self.waited),
            );
        }
        self.waited = start.elapsed();
        Ok(())
    }

    /// Whether a pause may be left out, because the node in the way has gone. In a damaged pool one
    /// can be in the way for ever.
    pub(crate) fn excuses(&mut self) -> bool {
        self.excuses = self.excuses.saturating_add(1);
        self.excuses <= MOST_EXCUSES
    }

    pub(crate) fn has_paused(&self) -> bool {
        self.pauses > 0
    }

    fn is_expired(&self) -> bool {
        self.waited >= self.timeout
    }

    /// True now and then, and before giving up: looking for a peer's death takes system calls.
    pub(crate) fn should_check_peers(&mut self) -> bool {
        let is_due = self.waited >= self.next_peer_check;
        if is_due {
            self.next_peer_check = self.waited + CHECK_PEERS_EVERY;
        }
        is_due || self.is_expired()
    }
}
