//! A store that is full.

use bounded_incoherence::{Error, HashMap};

use crate::*;

const LEN: usize = 4 * PAGE;

fn room_for(values: usize) -> StoreOptions {
    StoreOptions::new().capacity(values * LEN)
}

fn fill(store: &Store, numbers: std::ops::Range<u64>) {
    numbers.for_each(|number| assert!(store.put(key(number), &value(number, LEN)).unwrap()));
}

fn numbers(store: &Store) -> Vec<u64> {
    let number = |key: Vec<u8>| String::from_utf8(key).unwrap()[4..].parse().unwrap();
    let mut numbers: Vec<u64> = store.keys().unwrap().into_iter().map(number).collect();
    numbers.sort_unstable();
    numbers
}

#[test]
fn it_evicts_what_no_node_has_used_for_longest_whoever_put_it() {
    let [a, b, c] = stores(4 << 20, &on_demand(), &room_for(6));
    fill(&a, 0..6);
    fill(&c, 6..7);
    for number in [2, 1] {
        assert!(holds(&b, key(number), &value(number, LEN)));
    }
    assert!(b.contains(key(3)).unwrap());
    pass(&[&b]);
    fill(&c, 7..9);
    assert_eq!(numbers(&a), [1, 2, 5, 6, 7, 8]);
    fill(&a, 9..12);
    assert_eq!(numbers(&a), [1, 7, 8, 9, 10, 11]);
    pass(&[&c]);
    assert_eq!(a.stats().unwrap().evictions, 6);
    assert_no_leak(&[&a, &b, &c]);
}

#[test]
fn a_reader_that_never_puts_still_moves_the_time_on() {
    let [a, b] = stores(4 << 20, &on_demand(), &room_for(4));
    fill(&a, 0..4);
    for number in (0..4).cycle().take(12) {
        drop(b.get(key(number)));
        pass(&[&b]);
    }
    fill(&a, 4..7);
    assert_eq!(numbers(&a), [3, 4, 5, 6]);
}

#[test]
fn without_eviction_a_put_fails_and_says_why() {
    for options in [room_for(5), StoreOptions::new()] {
        let [a, b] = stores(1 << 20, &on_demand(), &options.eviction(false));
        let count = a.stats().unwrap().capacity_bytes / LEN;
        fill(&a, 0..count as u64);
        let error = b.put("more", &[0; LEN]).unwrap_err();
        assert!(error.to_string().ends_with("eviction is off"), "{error}");
        assert!(matches!(error, Error::StoreFull { used, .. } if used == count * LEN));
        assert!(!b.put(key(0), &[0; LEN]).unwrap());
        assert!(b.remove(key(2)).unwrap());
        pass(&[&a]);
        assert!(b.put("more", &[0; LEN]).unwrap());
        assert_eq!(a.keys().unwrap().len(), count);
    }
}

#[test]
fn with_nothing_to_evict_a_put_says_what_holds_the_room() {
    let [a, b] = stores(4 << 20, &on_demand().timeout(LONG), &room_for(4));
    fill(&a, 0..3);
    let (pinned, reservation) = (b.get_many((0..3).map(key)), b.reserve("r", LEN));
    pass(&[&b]);
    match a.put("more", &[0; LEN]) {
        Err(Error::StoreFull {
            pinned, reserved, ..
        }) => {
            assert_eq!((pinned, reserved), (3 * LEN, LEN));
        }
        other => panic!("{other:?}"),
    }
    drop(reservation);
    fill(&a, 3..6);
    assert_eq!(numbers(&a), [0, 1, 2, 5]);
    drop(pinned);
    assert!(b.put("whole", &[0; 4 * LEN]).unwrap());
}

#[test]
fn a_dead_nodes_reservation_and_pins_give_way() {
    for options in [room_for(8), StoreOptions::new()] {
        let [a, b] = stores(1 << 20, &on_demand(), &options);
        let capacity = a.stats().unwrap().capacity_bytes;
        fill(&a, 0..1);
        let _kept = (b.get(key(0)), b.reserve("r", capacity - LEN).unwrap());
        pass(&[&b]);
        b.node().kill().unwrap();
        assert!(a.put("whole", &vec![0; capacity]).unwrap());
    }
}

#[test]
fn while_a_member_is_stopped_puts_use_the_free_room_and_then_name_it() {
    let [a, stopped] = stores(8 << 20, &on_demand(), &StoreOptions::new());
    let count = (a.stats().unwrap().capacity_bytes / LEN) as u64;
    let fits = |number: &u64| a.put(key(*number), &[0; LEN]).is_ok();
    assert!((0..).take_while(fits).count() as u64 > count * 98 / 100);
    for _ in 0..3 {
        assert_error!(a.put("more", &[0; LEN]), Error::Lagging { node: 1, .. });
    }
    assert!(numbers(&a).len() as u64 > count * 95 / 100);
    pass(&[&stopped]);
    assert!(a.put("more", &[0; LEN]).unwrap());
}

#[test]
fn a_large_value_displaces_only_the_neighbours_that_it_must() {
    let [store] = stores(16 << 20, &on_demand(), &StoreOptions::new());
    let count = (store.stats().unwrap().capacity_bytes / PAGE * 9 / 10) as u64;
    store
        .put_many((0..count).map(|number| (key(number), [0; 1])))
        .unwrap();
    let mut order: Vec<u64> = (0..count).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    drop(store.get_many(order.into_iter().map(key)));
    assert!(store.put("large", &value(0, 4 << 20)).unwrap());
    let evictions = store.stats().unwrap().evictions;
    assert!(evictions <= 1024, "{evictions}");
    assert_no_leak(&[&store]);
}

#[test]
fn a_value_that_cannot_fit_between_the_pins_evicts_nothing() {
    let [store] = stores(2 << 20, &on_demand(), &StoreOptions::new());
    let count = (store.stats().unwrap().capacity_bytes / LEN) as u64;
    fill(&store, 0..count / 2);
    let _pinned = store.get(key(count / 2 - 1));
    let large = vec![0; (count as usize / 2 + 2) * LEN];
    assert_error!(
        store.put("large", &large),
        Error::StoreFull { pinned: LEN, .. }
    );
    assert_eq!(store.stats().unwrap().evictions, 0);
}

#[test]
fn a_full_store_leaves_room_for_other_structures() {
    let [store] = stores(8 << 20, &on_demand(), &StoreOptions::new());
    fill(&store, 0..1000);
    let map = HashMap::<u64, u64>::create(store.node(), "map").unwrap();
    map.extend((0..500).map(|number| (number, number))).unwrap();
}

#[test]
fn entries_that_outweigh_their_values_are_evicted_too() {
    let [store] = stores(1 << 20, &on_demand(), &StoreOptions::new());
    for number in 0..600 {
        assert!(store.put(value(number, 4000), b"v").unwrap());
    }
    assert!(holds(&store, value(599, 4000), b"v"));
    assert_no_leak(&[&store]);
}

/// Three nodes in turn push ten times the capacity through. Returns the mean utilisation.
fn push_through(bytes: usize, mut len: impl FnMut() -> usize) -> f64 {
    let all: [Store; 3] = stores(
        bytes,
        &NodeOptions::new().timeout(LONG),
        &StoreOptions::new(),
    );
    let (capacity, source) = (all[0].stats().unwrap().capacity_bytes, value(0, bytes / 16));
    all[0].put("pinned", &value(1, LEN)).unwrap();
    let pinned = all[1].get("pinned").unwrap().unwrap();
    all[2].remove("pinned").unwrap();
    let (mut pushed, mut samples) = (0, Vec::new());
    for (number, store) in (0..).zip(all.iter().cycle()) {
        let value = &source[number as usize % 64..][..len()];
        assert!(store.put(key(number), value).unwrap());
        assert!(holds(&all[0], key(number), value));
        pushed += value.len();
        if pushed > 10 * capacity {
            break;
        } else if pushed > capacity {
            samples.push(store.stats().unwrap().utilisation());
        }
    }
    assert!(*pinned == value(1, LEN));
    samples.iter().sum::<f64>() / samples.len() as f64
}

#[test]
fn payload_fills_the_store_while_one_value_stays_pinned() {
    let mut dice = fastrand::Rng::with_seed(1);
    let mixed = push_through(16 << 20, || dice.usize(PAGE..256 << 10));
    let uniform = push_through(16 << 20, || 64 << 10);
    assert!(mixed > 0.85 && uniform > 0.95, "{mixed} {uniform}");
}

#[test]
fn the_hit_rate_is_near_that_of_exact_lru() {
    const KEYS: usize = 2000;
    let all: [Store; 3] = stores(
        8 << 20,
        &on_demand(),
        &StoreOptions::new().capacity(KEYS / 10 * PAGE),
    );
    let weights = (1..=KEYS).scan(0.0, |sum, rank| {
        *sum += (rank as f64).powf(-0.9);
        Some(*sum)
    });
    let (sums, mut dice): (Vec<f64>, _) = (weights.collect(), fastrand::Rng::with_seed(1));
    let (mut lru, mut exact, mut hits) = (Vec::new(), 0, 0);
    for (turn, store) in all.iter().cycle().take(6000).enumerate() {
        let drawn = dice.f64() * sums[KEYS - 1];
        let number = sums.partition_point(|sum| *sum < drawn) as u64;
        match lru.iter().position(|it| *it == number) {
            Some(at) => exact += i32::from(lru.remove(at) == number),
            None if lru.len() == KEYS / 10 => _ = lru.remove(0),
            None => {}
        }
        lru.push(number);
        match store.get(key(number)).unwrap() {
            Some(_) => hits += 1,
            None => _ = store.put(key(number), b"v").unwrap(),
        }
        if turn % 20 == 0 {
            pass(&all.each_ref());
        }
    }
    assert!(
        exact > 2000 && (exact - hits).abs() < 6000 * 3 / 100,
        "{hits} of {exact}"
    );
}

#[test]
fn a_touch_keeps_a_value_and_reads_none() {
    // The writer joins later, in a lane that the other has never looked in.
    let pool = pool(8 << 20);
    let join = |id| Store::attach(&pool.join(id, &periodic()).unwrap(), "kv", &room_for(16));
    let [b, a] = [0, 3].map(|id| join(id).unwrap());
    fill(&a, 0..16);
    pass(&[&b]);
    b.touch_many([key(0), key(2), key(99)]).unwrap();
    settle(&[&b, &a]);
    fill(&a, 16..20);
    let kept = numbers(&a);
    assert_eq!([0, 1, 2].map(|it| kept.contains(&it)), [true, false, true]);
    let stats = b.stats().unwrap();
    assert_eq!([stats.hits, stats.misses], [0, 0]);
}

#[test]
fn a_removed_store_whose_last_holder_died_makes_room_for_its_successor() {
    let [old, kept] = stores(8 << 20, &on_demand(), &StoreOptions::new());
    let node = kept.node().clone();
    drop(kept);
    let most = old.stats().unwrap().capacity_bytes / 4 * 3;
    old.put("k", &vec![1; most]).unwrap();
    node.remove_name("kv").unwrap();
    old.node().kill().unwrap();
    assert!(attach(&node).put("k", &vec![2; most]).unwrap());
}
