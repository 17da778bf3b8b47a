//! Readers on several nodes, with their own engines, while the map grows and shrinks under them.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use bounded_incoherence::{Freshness, Node};
use fastrand::Rng;

use crate::support::*;

const KEYS: u64 = 3000;
/// The multiples of this are never removed.
const LASTING: u64 = 10;

/// The key, then one version throughout. Most span lines, so a torn one would show.
fn value(key: u64, version: u8) -> Vec<u8> {
    [
        &key.to_le_bytes()[..],
        &[version; 100][..1 + key as usize % 100],
    ]
    .concat()
}

#[track_caller]
fn assert_whole(key: u64, found: &[u8]) {
    assert_eq!(*found, value(key, found[8]));
}

for_both_maps!(
    fn read(node: &Node, inserted: &AtomicU64, is_over: &AtomicBool) {
        let map = Map::<u64, [u8]>::open(node, "map").unwrap();
        let mut rng = Rng::with_seed(node.id() as u64);
        loop {
            for key in (0..300).map(|_| rng.u64(..KEYS)) {
                match map.get(key).unwrap() {
                    Some(found) => assert_whole(key, &found),
                    None => assert!(key % LASTING != 0, "{key} was missed"),
                }
            }
            let newest = inserted.load(Acquire);
            assert!(map.get_with(newest, Freshness::Lazy).unwrap().is_some());
            let guard = node.bi_enter();
            let entries = map.iter(&guard).map(Result::unwrap);
            let keys = entries
                .inspect(|(key, found)| assert_whole(**key, found))
                .map(|(key, _)| *key);
            let mut lasting: Vec<u64> = keys
                .filter(|key| *key < KEYS && key % LASTING == 0)
                .collect();
            drop(guard);
            lasting.sort();
            assert!(lasting.into_iter().eq((0..KEYS).step_by(LASTING as usize)));
            if is_over.load(Acquire) {
                return;
            }
            thread::yield_now();
        }
    }

    #[test]
    fn lasting_keys_are_always_found_and_no_value_is_torn() {
        for seed in [0, 1, 2, 15] {
            let Rack {
                nodes: [writer, readers @ ..],
                ..
            } = &Rack::<3>::new(seed, periodic());
            let map = Map::<u64, [u8]>::create(writer, "map").unwrap();
            map.extend(
                (0..KEYS)
                    .step_by(LASTING as usize)
                    .map(|key| (key, value(key, 0))),
            )
            .unwrap();
            writer.wait_until_visible(PATIENCE).unwrap();
            let (inserted, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
            let write = || {
                for step in 0..2 * KEYS {
                    let key = step * 7 % KEYS;
                    match step < KEYS || key.is_multiple_of(LASTING) {
                        true => map.insert(key, value(key, step as u8)).unwrap(),
                        false => map.remove(key).unwrap(),
                    };
                    if step % 50 == 0 {
                        map.insert(KEYS + step, value(KEYS + step, 0)).unwrap();
                        inserted.store(KEYS + step, Release);
                    }
                }
            };
            thread::scope(|scope| {
                readers
                    .iter()
                    .for_each(|node| _ = scope.spawn(|| read(node, &inserted, &is_over)));
                let written = scope.spawn(write).join();
                is_over.store(true, Release);
                written.unwrap();
            });
        }
    }
);
