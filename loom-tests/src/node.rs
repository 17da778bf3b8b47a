//! The shipped protocol of a node, around a `Core` with no files, threads or clocks.

#![allow(dead_code)]

#[path = "../../src/node/acknowledger.rs"]
mod acknowledger;
#[path = "../../src/node/bakery.rs"]
pub(crate) mod bakery;
#[path = "../../src/node/bodies.rs"]
pub(crate) mod bodies;
#[path = "../../src/node/engine.rs"]
mod engine;
#[path = "../../src/node/exclusive.rs"]
mod exclusive;
#[path = "../../src/node/footprint.rs"]
pub(crate) mod footprint;
#[path = "../../src/node/log.rs"]
pub(crate) mod log;
#[path = "../../src/node/members.rs"]
pub(crate) mod members;
#[path = "../../src/node/pins.rs"]
mod pins;
#[path = "../../src/node/pool_lock.rs"]
mod pool_lock;
#[allow(unexpected_cfgs, reason = "it names a feature of the library")]
#[path = "../../src/node/pulse.rs"]
pub(crate) mod pulse;
#[path = "../../src/node/readers.rs"]
pub(crate) mod readers;
#[path = "../../src/node/roster.rs"]
pub(crate) mod roster;
#[path = "../../src/node/seats.rs"]
pub(crate) mod seats;
#[path = "../../src/node/stamp.rs"]
pub(crate) mod stamp;
#[path = "../../src/node/sweep.rs"]
mod sweep;
#[path = "../../src/node/tail.rs"]
mod tail;
#[path = "../../src/node/thread_slots.rs"]
pub(crate) mod thread_slots;
#[path = "../../src/node/young_memo.rs"]
mod young_memo;

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use crate::cache::{Cache, Lines};
use crate::machine::fences::membarrier;
use crate::pool::{Layout, View};
use crate::shim;
use crate::{Error, Result};
pub(crate) use engine::{Hook, Stale};
pub(crate) use exclusive::{Exclusive, ExclusiveGuard};
use members::{Member, State};
pub(crate) use pool_lock::PoolLock;

pub(crate) struct Core {
    key: u64,
    pub(crate) heap_start: usize,
    pub(crate) heap_bytes: usize,
    pub(crate) readers: readers::Readers,
    pub(crate) horizons: stamp::Horizons,
    pub(crate) cache: Cache,
    pub(crate) layout: Layout,
    pub(crate) id: usize,
    pub(crate) incarnation: u64,
    pub(crate) options: NodeOptions,
    pub(crate) accessed: Option<AccessedSet>,
    pub(crate) acknowledgements: shim::AtomicU64,
    joined_at: Instant,
    pub(crate) tallies: Tallies,
    pub(crate) engine: Exclusive<engine::Engine>,
    pub(crate) doubt: sweep::Doubt,
    pub(crate) bodies: bodies::Bodies,
    pub(crate) pins: pins::Pins,
    pub(crate) asked: AtomicU64,
}

impl Core {
    /// The steps of taking an id that has not been used.
    pub(crate) fn new(layout: &Layout, id: usize, is_fenced: bool) -> Core {
        let (cache, layout) = (Cache::new(id), *layout);
        cache.invalidate(layout.tables());
        MEMBER.publish(&cache, &layout, id);
        let horizons = stamp::Horizons::new(layout.stamp_bits);
        Core {
            key: id as u64 + 1,
            heap_start: layout.heap().start,
            heap_bytes: layout.heap().len(),
            readers: readers::Readers::new(is_fenced),
            horizons,
            cache,
            layout,
            id,
            incarnation: MEMBER.incarnation,
            options: OPTIONS,
            accessed: None,
            acknowledgements: shim::AtomicU64::new(0),
            joined_at: Instant::now(),
            tallies: Tallies::default(),
            engine: Exclusive::new(engine::Engine::new(id)),
            doubt: sweep::Doubt::new(&layout).unwrap(),
            bodies: bodies::Bodies::new(&layout).unwrap(),
            pins: Default::default(),
            asked: 0.into(),
        }
    }
}

pub(crate) fn thread_token() -> usize {
    thread_slots::thread_token()
}

const MEMBER: Member = Member {
    state: State::Live,
    incarnation: 1,
};

/// Nobody forks, dies or is evicted.
impl Core {
    pub(crate) fn view(&self) -> View<'_> {
        View {
            cache: &self.cache,
            layout: &self.layout,
        }
    }

    pub(crate) fn will_dirty(&self, _: Range<usize>) {}

    pub(crate) fn note_damage(&self, part: &str) {
        panic!("damaged {part}");
    }

    fn is_forked(&self) -> bool {
        false
    }

    pub(crate) fn check_process(&self) -> Result<()> {
        Ok(())
    }

    pub(crate) fn check_member(&self) -> Result<()> {
        Ok(())
    }

    pub(crate) fn check_member_afresh(&self) -> Result<()> {
        Ok(())
    }

    pub(crate) fn check_on(&self, node: usize) -> Result<Member> {
        Ok(Member::fresh(&self.cache, &self.layout, node))
    }

    pub(crate) fn prospect_of(&self, node: usize) -> Result<Member> {
        self.check_on(node)
    }

    pub(crate) fn evict_the_dead(&self) -> Result<()> {
        Ok(())
    }
}

#[derive(PartialEq, Eq)]
pub(crate) enum Invalidation {
    Modified,
    Whole,
}

pub(crate) struct NodeOptions {
    pub(crate) period: Option<Duration>,
    pub(crate) invalidation: Invalidation,
    pub(crate) timeout: Duration,
    pub(crate) awaiting_limit: Option<usize>,
}

/// With a period, nothing looks at the time to decide on a pass. The models run them all.
const OPTIONS: NodeOptions = NodeOptions {
    period: Some(Duration::MAX),
    invalidation: Invalidation::Modified,
    timeout: Duration::MAX,
    awaiting_limit: None,
};

#[derive(Default)]
pub(crate) struct Tallies {
    pub(crate) young_reads: AtomicU64,
    pub(crate) overruns: AtomicU64,
    pub(crate) passes: AtomicU64,
    last_pass: AtomicU64,
}

pub(crate) enum AccessedSet {}

impl AccessedSet {
    pub(crate) fn admit(&self, _: &Cache, _: Range<usize>) {}

    fn refresh(&self, _: &Cache, _: &mut Lines) {}
}

pub(crate) mod wait {
    use super::*;

    pub(crate) const PATIENCE_WITH_RIVAL: Duration = Duration::MAX;

    /// Allows one more look and then times out, so that every wait is finite.
    pub(crate) struct Waiter {
        has_paused: bool,
    }

    impl Waiter {
        pub(crate) fn new(_timeout: Duration) -> Waiter {
            Waiter { has_paused: false }
        }

        pub(crate) fn pause(&mut self, node: usize, action: &'static str) -> Result<()> {
            if std::mem::replace(&mut self.has_paused, true) {
                return Err(Error::TimedOut { node, action });
            }
            Ok(())
        }

        pub(crate) fn has_paused(&self) -> bool {
            self.has_paused
        }

        pub(crate) fn excuses(&mut self) -> bool {
            true
        }

        pub(crate) fn should_check_peers(&mut self) -> bool {
            false
        }
    }
}
