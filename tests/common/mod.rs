//! Set-up and checks that the suites share.

#![allow(dead_code, reason = "no suite uses all of it")]

pub mod tears;

use std::time::Duration;

use bounded_incoherence::faults::{Rule, before_flush};
use bounded_incoherence::{Backend, Node, NodeOptions, Pool, PoolOptions, Rack, survey};

/// For waits that must end. No test expects to use it up.
pub const LONG: Duration = Duration::from_secs(120);
/// For waits that cannot end.
pub const SHORT: Duration = Duration::from_millis(20);

pub fn on_demand() -> NodeOptions {
    let emulated = NodeOptions::new().backend(Backend::Emulated);
    emulated.on_demand().timeout(LONG)
}

pub fn periodic() -> NodeOptions {
    on_demand().period(Duration::from_millis(1))
}

pub fn pool(bytes: usize) -> Pool {
    Pool::anonymous(&PoolOptions::new(bytes).nodes(4)).unwrap()
}

/// The same pool on each of `N` emulated hosts.
pub fn hosts<const N: usize>(bytes: usize) -> [Pool; N] {
    let (rack, options) = (Rack::new(bytes).unwrap(), PoolOptions::new(0).nodes(4));
    std::array::from_fn(|id| {
        let host = rack.host(&format!("host{id}")).unwrap();
        host.open_or_create(&options).unwrap()
    })
}

pub fn flushed(node: &Node) -> u64 {
    let counters = node.counters();
    counters.lines_invalidated + counters.lines_written_back
}

/// Checks that `run` reads correctly under the whole protocol, and does not without `rule`.
#[track_caller]
pub fn needs(rule: Rule, run: impl Fn(NodeOptions) -> bool) {
    assert!(run(on_demand()), "wrong under the whole protocol");
    // SAFETY: these tests copy values out, and hold no reference while another node writes.
    let without = unsafe { on_demand().omitting(rule) };
    assert!(!run(without), "the run does not need {rule:?}");
}

/// Checks that `pool` is consistent, and finds what has leaked.
#[track_caller]
pub fn leaked(pool: &Pool) -> survey::Leaks {
    let check = survey::check(pool).unwrap();
    assert_eq!(check.problem_count, 0, "{check:?}");
    check.leaks.expect("nobody is writing")
}

#[track_caller]
pub fn assert_whole(pool: &Pool) {
    assert_eq!(leaked(pool), survey::Leaks::default());
}

/// Calls `scene` with each count of flushes until it returns false, and returns that count.
pub fn each_flush(mut scene: impl FnMut(u64) -> bool) -> u64 {
    let stage = |skip: &u64| {
        println!("after {skip} flushes");
        !scene(*skip)
    };
    (0..).find(stage).unwrap()
}

/// As an interruption, this runs `action` before every flush from then on.
pub fn keep_running(mut action: impl FnMut() + 'static) {
    action();
    before_flush(0, move || keep_running(action));
}

/// Runs `action` at this thread's first flush after an evictor has claimed a node.
pub fn once_claimed(pool: Pool, action: impl FnOnce(&Pool) + 'static) {
    before_flush(0, move || {
        let claims = survey::claims(&pool).unwrap();
        match claims.iter().any(|claim| claim.evicting.is_some()) {
            true => action(&pool),
            false => once_claimed(pool, action),
        }
    });
}

macro_rules! assert_error {
    ($result:expr, $pattern:pat) => {
        match $result {
            Err($pattern) => {}
            other => panic!(
                "expected {}, got {:?}",
                stringify!($pattern),
                other.map(drop)
            ),
        }
    };
}
pub(crate) use assert_error;
