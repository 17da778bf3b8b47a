//! Names that come and go, writers that change, waiting for updates, and tasks.

#[path = "../common/mod.rs"]
mod common;
mod deaths;
mod flushes;
mod model;
mod owners;
mod removal;
mod replacing;
mod tasks;
mod waiting;

use std::time::Duration;

use bounded_incoherence::{HashMap, Node, NodeOptions, Pool, PoolOptions};
use common::*;

type Words = HashMap<str, [u8]>;

fn nodes<const N: usize>() -> [Node; N] {
    pool(4 << 20).join_all(&on_demand()).unwrap()
}

/// Keys and values on both sides of what fits in a row, and one value that lies apart.
fn words(count: usize, seed: u8) -> Vec<(String, Vec<u8>)> {
    let len = |n: usize| if n == 7 { 40_000 } else { n % 50 };
    let entry = |n: usize| (format!("{}{n}", "k".repeat(n % 40)), vec![seed; len(n)]);
    (0..count).map(entry).collect()
}

#[track_caller]
fn assert_words(map: &Words, count: usize, seed: u8) {
    assert_eq!(map.len().unwrap(), count);
    for (key, value) in words(count, seed) {
        assert!(map.get(&*key).unwrap() == Some(value), "{key}");
    }
}

fn names(pool: &Pool) -> Vec<String> {
    let names = pool.names().unwrap();
    names.into_iter().map(|it| it.name).collect()
}

fn live_bytes(pool: &Pool) -> usize {
    pool.heap_usage().unwrap().live_bytes
}

#[track_caller]
fn assert_empty(pool: &Pool) {
    assert_whole(pool);
    assert_eq!(pool.names().unwrap(), []);
    assert_eq!(pool.removed_names().unwrap(), []);
    let usage = pool.heap_usage().unwrap();
    assert_eq!((usage.live_bytes, usage.live_objects), (0, 0));
}
