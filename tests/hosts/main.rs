//! Hosts that share a device and nothing else.

#[allow(dead_code)]
#[path = "../failure/actor.rs"]
mod actor;
#[path = "../common/mod.rs"]
mod common;
mod creating;
mod emulation;
mod evicting;
mod fencing;
mod joining;
mod rivals;
mod tears;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Barrier;
use std::time::Duration;

use bounded_incoherence::faults::interrupt;
use bounded_incoherence::{Host, NodeOptions, Pool, PoolOptions, Rack, survey};
use common::assert_error;

/// One attempt, with no waiting for another host.
fn hasty() -> NodeOptions {
    NodeOptions::new().on_demand().timeout(Duration::ZERO)
}

fn small() -> PoolOptions {
    PoolOptions::new(0).nodes(4).timeout(Duration::ZERO)
}

/// Hosts `a`, `b` and `c`, on a device that holds garbage.
fn hosts() -> [Host; 3] {
    let rack = Rack::new(256 << 10).unwrap();
    ["a", "b", "c"].map(|name| rack.host(name).unwrap())
}

/// One new pool, as hosts `a`, `b` and `c` have it.
fn pools() -> [Pool; 3] {
    hosts().map(|host| host.open_or_create(&small()).unwrap())
}

fn host(pool: &Pool) -> Host {
    pool.host().unwrap().clone()
}

#[track_caller]
fn assert_sound(pool: &Pool) {
    let check = survey::check(pool).unwrap();
    assert_eq!(check.problem_count, 0, "{check:?}");
    let claims = survey::claims(pool).unwrap();
    assert!(claims.is_empty(), "{claims:?}");
}

/// Runs `work`, and `other` in the middle of it, after `skip` flushes. `None` if it has no more.
fn during<A, B: 'static>(
    skip: u64,
    work: impl FnOnce() -> A,
    other: impl FnOnce() -> B + 'static,
) -> (A, Option<B>) {
    let slot = Rc::new(RefCell::new(None));
    let filled = slot.clone();
    let (outcome, _) = interrupt(skip, move || *filled.borrow_mut() = Some(other()), work);
    (outcome, slot.take())
}

/// Stages a scene at each flush in turn, until it says that there was no such flush.
fn at_each_flush(mut scene: impl FnMut(u64) -> Option<()>) {
    let staged = (0..).map_while(|skip| {
        println!("after {skip} flushes");
        scene(skip)
    });
    assert!(staged.count() > 50, "it must have passed the door");
}

/// `BI_RACES` sets how many races of each kind there are.
fn races() -> u64 {
    std::env::var("BI_RACES").map_or(200, |races| races.parse().unwrap())
}

/// Sets three threads off together. Each gives way at one of its first flushes, so that they meet
/// in the door even on one core.
fn race<C: Sync, R: Send>(contenders: &[C; 3], run: impl Fn(&C) -> R + Sync) -> [R; 3] {
    let start = Barrier::new(3);
    let contend = |contender| {
        let nap = Duration::from_micros(fastrand::u64(..300));
        start.wait();
        interrupt(
            fastrand::u64(..24),
            move || std::thread::sleep(nap),
            || run(contender),
        )
        .0
    };
    std::thread::scope(|scope| {
        let threads = contenders
            .each_ref()
            .map(|one| scope.spawn(|| contend(one)));
        threads.map(|thread| thread.join().unwrap())
    })
}
