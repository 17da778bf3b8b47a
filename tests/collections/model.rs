//! Seeded runs against `std`'s map, with one thread playing all nodes. Hashes differ with each pool.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use bounded_incoherence::{Freshness, Lock, OrderedMap, Result};
use fastrand::Rng;

use crate::support::*;

const NODES: usize = 3;

type Versions<K, V> = BTreeMap<K, BTreeSet<Option<V>>>;

/// The true map, and for each node the other values that it may still see for each key.
struct Model<K: Sample + ?Sized, V: Sample + ?Sized> {
    truth: BTreeMap<K::Owned, V::Owned>,
    earlier: [Versions<K::Owned, V::Owned>; NODES],
}

impl<K: Sample + ?Sized, V: Sample + ?Sized> Model<K, V> {
    fn new() -> Self {
        Model {
            truth: BTreeMap::new(),
            earlier: Default::default(),
        }
    }

    fn change(
        &mut self,
        writer: usize,
        key: &K::Owned,
        value: Option<V::Owned>,
    ) -> Option<V::Owned> {
        let old = match value {
            Some(value) => self.truth.insert(key.clone(), value),
            None => self.truth.remove::<K::Owned>(key),
        };
        for earlier in &mut self.earlier {
            earlier.entry(key.clone()).or_default().insert(old.clone());
        }
        self.earlier[writer].clear();
        old
    }

    fn assert_may_see(&self, node: usize, key: &K::Owned, value: Option<V::Owned>) {
        let was = self.earlier[node].get::<K::Owned>(key);
        assert!(
            self.truth.get::<K::Owned>(key) == value.as_ref()
                || was.is_some_and(|was| was.contains(&value)),
            "node {node} saw {value:?} for {key:?}"
        );
    }

    fn assert_may_list(&self, node: usize, entries: Vec<(&K, &V)>) {
        let listed: BTreeMap<&K, &V> = entries.iter().copied().collect();
        assert_eq!(listed.len(), entries.len(), "a key came twice");
        for (key, value) in entries {
            self.assert_may_see(node, &key.to_owned(), Some(value.to_owned()));
        }
        for key in self
            .truth
            .keys()
            .filter(|key| !listed.contains_key(K::of(key)))
        {
            self.assert_may_see(node, key, None);
        }
    }
}

for_both_maps!(
    /// For the later half of each twelve seeds, the nodes take turns under a lock.
    fn run<K: Sample + ?Sized, V: Sample + ?Sized>(seed: u64, keys: u64, steps: u64) {
        let (Rack { nodes, .. }, is_locked) =
            (&Rack::<NODES>::new(seed, on_demand()), seed % 12 >= 6);
        let lock = Lock::create(&nodes[0], "lock", ()).unwrap();
        match is_locked {
            true => Map::<K, V>::create_locked(&nodes[0], "map", &lock).unwrap(),
            false => Map::<K, V>::create(&nodes[0], "map").unwrap(),
        };
        let maps = nodes
            .each_ref()
            .map(|node| Map::<K, V>::open(node, "map").unwrap());
        let (mut model, mut rng, empty) = (
            Model::<K, V>::new(),
            Rng::with_seed(seed),
            live_objects(&nodes[0]),
        );
        let mut versions = 0..;

        for step in 0..steps {
            // The map fills and empties twice.
            let insert_share = if (step * 4 / steps).is_multiple_of(2) {
                0.85
            } else {
                0.03
            };
            let mut value = |rng: &mut Rng| {
                (rng.f32() < insert_share).then(|| V::nth(versions.next().unwrap()))
            };
            let writer = if is_locked { rng.usize(..NODES) } else { 0 };
            match rng.u8(..20) {
                0 | 1 => {
                    let (start, len) = (rng.u64(..keys), rng.u64(..keys / 2));
                    let is_dense = rng.bool();
                    let key = |index, rng: &mut Rng| {
                        if is_dense {
                            (start + index) % keys
                        } else {
                            rng.u64(..keys)
                        }
                    };
                    let changes: Vec<_> = (0..len)
                        .map(|index| (K::nth(key(index, &mut rng)), value(&mut rng)))
                        .collect();
                    maps[writer].apply(changes.iter().cloned()).unwrap();
                    changes
                        .into_iter()
                        .for_each(|(key, value)| _ = model.change(writer, &key, value));
                }
                2 | 3 if !is_locked => {
                    let start = rng.u64(..keys);
                    nodes[0]
                        .update(|batch| {
                            for _ in 0..40 {
                                let (key, value) =
                                    (K::nth((start + rng.u64(..60)) % keys), value(&mut rng));
                                let old = match &value {
                                    Some(value) => {
                                        maps[0].insert_in(batch, K::of(&key), V::of(value))?
                                    }
                                    None => maps[0].remove_in(batch, K::of(&key))?,
                                };
                                assert_eq!(
                                    maps[0].read_in(batch, K::of(&key))?,
                                    value.as_ref().map(V::of)
                                );
                                assert_eq!(old.map(V::to_owned), model.change(0, &key, value));
                            }
                            Ok(())
                        })
                        .unwrap();
                }
                _ => {
                    let (key, value) = (K::nth(rng.u64(..keys)), value(&mut rng));
                    let old = match &value {
                        Some(value) => maps[writer].insert(K::of(&key), V::of(value)),
                        None => maps[writer].remove(K::of(&key)),
                    };
                    assert_eq!(
                        old.unwrap(),
                        model.change(writer, &key, value),
                        "seed {seed}"
                    );
                }
            }

            let reader = rng.usize(..NODES);
            for _ in 0..8 {
                let key = K::nth(rng.u64(..keys));
                model.assert_may_see(reader, &key, maps[reader].get(K::of(&key)).unwrap());
            }
            let key = K::nth(rng.u64(..keys));
            let lazily = maps[reader].get_with(K::of(&key), Freshness::Lazy).unwrap();
            assert!(
                lazily.is_some() || !model.truth.contains_key::<K::Owned>(&key),
                "seed {seed}"
            );
            model.assert_may_see(reader, &key, lazily);
            if rng.u8(..16) == 0 {
                let guard = nodes[reader].bi_enter();
                model.assert_may_list(
                    reader,
                    maps[reader].iter(&guard).collect::<Result<_>>().unwrap(),
                );
            }
            if rng.u8(..6) == 0 {
                let now = maps[reader].get_with(K::of(&key), Freshness::Within(Duration::ZERO));
                assert_eq!(
                    now.unwrap().as_ref(),
                    model.truth.get::<K::Owned>(&key),
                    "seed {seed}"
                );
                assert_eq!(
                    maps[reader].len().unwrap(),
                    model.truth.len(),
                    "seed {seed}"
                );
                model.earlier[reader].clear();
            }
            // No writer may come to wait for a node that only this thread can run.
            if nodes
                .iter()
                .any(|node| node.counters().bytes_awaiting_reuse > 1 << 20)
            {
                nodes.iter().for_each(|node| node.reader_engine().unwrap());
                nodes.iter().for_each(|node| _ = node.bi_reclaim().unwrap());
                model.earlier = Default::default();
            }
        }
        if seed.is_multiple_of(2) {
            maps[0].clear().unwrap();
        } else {
            maps[0].retain(|_, _| false).unwrap();
        }
        assert!(maps[0].is_empty().unwrap());
        assert_eq!(live_objects(&nodes[0]), empty, "seed {seed} leaked");
    }

    #[test]
    fn numbers_agree_with_std() {
        (0..24).for_each(|seed| run::<u64, u64>(seed, 4000, 160));
    }

    #[test]
    fn strings_agree_with_std() {
        (0..24).for_each(|seed| run::<str, [u8]>(seed, 700, 160));
    }

    #[test]
    fn odd_sizes_and_alignments_agree_with_std() {
        for seed in [0, 5, 7] {
            run::<[u8; 3], [u8; 3]>(seed, 2000, 120);
            run::<Wide, i128>(seed + 1, 700, 120);
        }
    }
);

fn check_ranges<K: Sample + ?Sized>(seed: u64) {
    let ([node], mut rng) = (join(&on_demand()), Rng::with_seed(seed));
    let map = OrderedMap::<K, [u8]>::create(&node, "map").unwrap();
    let truth: BTreeMap<_, _> = (0..2500)
        .map(|_| rng.u64(..5000))
        .map(|n| (K::nth(n), <[u8]>::nth(n)))
        .collect();
    map.extend(truth.clone()).unwrap();
    let guard = node.bi_enter();
    for _ in 0..150 {
        let mut bound = || match (rng.u8(..5), K::nth(rng.u64(..5200))) {
            (0, _) => Bound::Unbounded,
            (1 | 2, key) => Bound::Included(key),
            (_, key) => Bound::Excluded(key),
        };
        let range = (bound(), bound());
        let is_inside = |(key, _): &(&K::Owned, _)| std::ops::RangeBounds::contains(&range, *key);
        let mut expected = truth
            .iter()
            .filter(is_inside)
            .map(|(key, value)| (K::of(key), &value[..]));
        let (mut found, back_share) = (map.range::<K::Owned>(range.clone(), &guard), rng.u8(..3));
        loop {
            let (found, expected) = match rng.u8(..2) < back_share {
                true => (found.next_back(), expected.next_back()),
                false => (found.next(), expected.next()),
            };
            assert_eq!(found.transpose().unwrap(), expected, "{range:?}");
            if expected.is_none() {
                break;
            }
        }
        assert!(found.next().is_none() && found.next_back().is_none());
    }
    let last = truth
        .last_key_value()
        .map(|(key, value)| (K::of(key), &value[..]));
    assert_eq!(map.last_key_value(&guard).unwrap(), last);
}

#[test]
fn ranges_agree_with_std_from_both_ends() {
    check_ranges::<u64>(0);
    check_ranges::<str>(1);
}
