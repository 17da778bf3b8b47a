//! Nodes that die, stop or misbehave, and pools that are damaged.

mod actor;
mod crashes;
mod damage;
mod guards;
mod peers;
mod processes;
mod stops;

use std::time::Duration;

use actor::{Actor, LONG};
use bounded_incoherence::{Backend, NodeOptions, Pool, PoolOptions, survey};

/// For waits that cannot end.
const SHORT: Duration = Duration::from_millis(20);

fn on_demand() -> NodeOptions {
    let emulated = NodeOptions::new().backend(Backend::Emulated);
    emulated.on_demand().timeout(LONG)
}

fn periodic() -> NodeOptions {
    on_demand().period(Duration::from_millis(1))
}

fn pool(bytes: usize) -> Pool {
    Pool::anonymous(&PoolOptions::new(bytes).nodes(4)).unwrap()
}

/// Checks that `pool` is consistent, and counts its leaked objects.
#[track_caller]
fn leaks(pool: &Pool) -> usize {
    let check = survey::check(pool).unwrap();
    assert_eq!(check.problem_count, 0, "{check:?}");
    check.leaks.expect("nobody is writing").objects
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
use assert_error;
