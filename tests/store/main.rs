//! The store of large values.

mod basics;
#[path = "../common/mod.rs"]
mod common;
mod deaths;
mod filling;
mod full;
mod model;
mod pins;
mod races;

use std::time::Duration;

use bounded_incoherence::faults::Rule;
use bounded_incoherence::{Node, NodeOptions, Pool, Store, StoreOptions};
use common::*;

const PAGE: usize = 4096;

fn on_demand() -> NodeOptions {
    common::on_demand().timeout(SHORT)
}

fn attach(node: &Node) -> Store {
    Store::attach(node, "kv", &StoreOptions::new()).unwrap()
}

fn stores<const N: usize>(bytes: usize, node: &NodeOptions, store: &StoreOptions) -> [Store; N] {
    let nodes: [Node; N] = pool(bytes).join_all(node).unwrap();
    nodes.map(|node| Store::attach(&node, "kv", store).unwrap())
}

/// No line of one is like a line of another.
fn value(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn key(number: u64) -> String {
    format!("key-{number}")
}

#[track_caller]
fn holds(store: &Store, key: impl AsRef<[u8]>, expected: &[u8]) -> bool {
    store.get(key).unwrap().is_some_and(|got| *got == *expected)
}

fn pass(stores: &[&Store]) {
    (stores.iter()).for_each(|store| store.node().reader_engine().unwrap());
}

/// Lets on-demand nodes finish all that they have put off, and give back all that they can.
fn settle(stores: &[&Store]) {
    for _ in 0..4 {
        pass(stores);
        (stores.iter()).for_each(|store| _ = store.node().reclaim_all(Duration::ZERO));
    }
}

/// The bytes that are neither free nor part of an object.
fn held(store: &Store) -> usize {
    let usage = store.node().pool().heap_usage().unwrap();
    usage.claimed_bytes - usage.live_bytes
}

#[track_caller]
fn needs(rule: Rule, run: impl Fn(NodeOptions) -> bool) {
    common::needs(rule, |options| run(options.timeout(SHORT)));
}

/// Removes everything, after which only the root and the index's branches may be left.
#[track_caller]
fn assert_no_leak(stores: &[&Store]) {
    let (store, pool) = (stores[0], stores[0].node().pool());
    assert_whole(pool);
    store.remove_many(store.keys().unwrap()).unwrap();
    settle(stores);
    let stats = store.stats().unwrap();
    let left = [stats.values, stats.used_bytes, stats.value_bytes];
    assert_eq!(left, [0; 3], "{stats:?}");
    assert_eq!([stats.reserved_bytes, stats.pinned_bytes], [0; 2]);
    assert_eq!(held(store), 0);
    assert_whole(pool);
}
