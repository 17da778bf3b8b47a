//! Putting, getting and removing while there is room.

use bounded_incoherence::faults::Rule;
use bounded_incoherence::{
    Arriving, Cell, Checker, Error, Pinned, Reservation, Store, StoreOptions,
};

use crate::*;

fn pair(options: &NodeOptions) -> [Store; 2] {
    stores(16 << 20, options, &StoreOptions::new())
}

#[test]
fn handles_may_go_to_any_thread_and_stay_there() {
    fn is_free<T: Send + Sync + 'static>() {}
    is_free::<(Store, Pinned, Reservation, Arriving)>();
}

#[test]
fn a_value_of_any_length_starts_on_a_page_and_is_found_with_no_pass() {
    let [a, b] = pair(&on_demand());
    for (number, len) in (0..).zip([0, 1, 63, 64, 4095, 4096, 4097, 40_000, 3 << 20]) {
        assert!(!b.contains(key(number)).unwrap());
        assert!(a.put(key(number), &value(number, len)).unwrap());
        assert!(b.contains(key(number)).unwrap());
        for store in [&a, &b] {
            let found = store.get(key(number)).unwrap().unwrap();
            assert!(*found == value(number, len));
            assert!(found.as_ptr().addr().is_multiple_of(PAGE));
            let range = store.address_range();
            assert!(range.contains(&found.as_ptr()) && found.as_ptr_range().end <= range.end);
        }
    }
    assert_no_leak(&[&a, &b]);
}

#[test]
fn a_miss_needs_its_invalidation() {
    needs(Rule::DataInvalidate, |options| {
        let [a, b] = pair(&options);
        a.put("k", b"v").unwrap();
        holds(&b, "k", b"v")
    });
}

#[test]
fn a_first_get_needs_its_invalidation_in_each_life_of_the_pages() {
    needs(Rule::BodyInvalidate, |options| {
        let [a, b] = pair(&options);
        let mut places = Vec::new();
        (0..3).all(|life| {
            a.put("k", &value(life, 10_000)).unwrap();
            let found = b.get("k").unwrap().unwrap();
            places.push(found.as_ptr());
            assert_eq!(places[0], found.as_ptr());
            let is_right = *found == value(life, 10_000);
            drop(found);
            a.remove("k").unwrap();
            settle(&[&a, &b]);
            is_right
        })
    });
}

#[test]
fn keys_are_any_bytes_up_to_the_limit() {
    let [a, b] = pair(&on_demand());
    let mut keys = vec![vec![], vec![0], vec![0; 8], vec![0; 9], value(1, 4096)];
    for key in &keys {
        assert!(a.put(key, key).unwrap());
    }
    assert!(keys.iter().all(|key| holds(&b, key, key)));
    let mut listed = b.keys().unwrap();
    listed.sort();
    keys.sort();
    assert_eq!(listed, keys);
    assert_error!(a.put([0; 4097], b""), Error::InvalidArgument { .. });
    assert_error!(a.get([0; 4097]), Error::InvalidArgument { .. });
    for len in [17 << 20, usize::MAX] {
        assert_error!(a.reserve("k", len), Error::InvalidArgument { .. });
    }
}

#[test]
fn the_first_value_stays_until_any_node_removes_it() {
    let [a, b] = pair(&on_demand());
    assert!(a.put("k", b"first").unwrap());
    assert!(!a.put("k", b"second").unwrap() && !b.put("k", b"third").unwrap());
    assert!(b.reserve("k", 1).unwrap().is_none());
    assert!(holds(&a, "k", b"first") && holds(&b, "k", b"first"));

    assert!(b.remove("k").unwrap());
    assert!(!a.remove("k").unwrap() && !b.contains("k").unwrap());
    assert!(a.put("k", b"fourth").unwrap());
    assert!(holds(&a, "k", b"fourth") && holds(&b, "k", b"fourth"));
    assert!(a.remove("k").unwrap());
    pass(&[&b]);
    assert!(b.get("k").unwrap().is_none());
}

#[test]
fn a_repeated_get_flushes_nothing() {
    let [a, b] = pair(&on_demand());
    (0..200).for_each(|number| assert!(a.put(key(number), &value(number, 5000)).unwrap()));
    let read = |store: &Store, count| {
        let before = flushed(store.node());
        assert!((0..count).all(|number| holds(store, key(number), &value(number, 5000))));
        flushed(store.node()) - before
    };
    assert!(read(&b, 1) > 5000 / 64);
    assert_eq!(read(&b, 1), 0);
    for store in [&a, &b] {
        settle(&[&a, &b]);
        read(store, 200);
        assert_eq!(read(store, 200), 0);
    }
}

#[test]
fn what_a_bystander_flushes_does_not_grow_with_the_value() {
    let cost = |len| {
        let [a, b] = stores(64 << 20, &on_demand(), &StoreOptions::new());
        let (before, bytes) = (flushed(b.node()), value(0, len));
        for number in 0..8 {
            a.put(key(number), &bytes).unwrap();
            pass(&[&b]);
        }
        flushed(b.node()) - before
    };
    let (small, large) = (cost(64 << 10), cost(4 << 20));
    assert!(large <= small + 8 && large < 8 * 40, "{small} {large}");
}

#[test]
fn batches_agree_with_single_calls_and_share_their_fences() {
    let [a, b] = pair(&on_demand());
    a.put(key(3), b"earlier").unwrap();
    let numbers = || (0..600).chain([7, 599]);
    let entries = numbers().map(|number| (key(number), value(number, 100)));
    let expected: Vec<bool> = (0..602).map(|at| at != 3 && at < 600).collect();
    assert_eq!(b.put_many(entries).unwrap(), expected);

    pass(&[&a]);
    let fences = a.node().counters().fences;
    let found = a.get_many((0..700).map(key)).unwrap();
    assert!(a.node().counters().fences - fences < 100);
    for (number, found) in (0..).zip(&found) {
        match number {
            3 => assert_eq!(found.as_deref(), Some(&b"earlier"[..])),
            0..600 => assert_eq!(found.as_deref(), Some(&value(number, 100)[..])),
            _ => assert!(found.is_none()),
        }
    }
    drop(found);
    let removed = a.remove_many([5, 700, 5, 3].map(key)).unwrap();
    assert_eq!(removed, [true, false, false, true]);
    pass(&[&b]);
    let present = b.contains_many([4, 5, 3, 700].map(key)).unwrap();
    assert_eq!(present, [true, false, false, false]);
    assert_eq!(b.keys().unwrap().len(), 598);
    assert_no_leak(&[&a, &b]);
}

#[test]
fn values_and_counts_outlive_the_node() {
    let pool = pool(4 << 20);
    let reader = attach(&pool.join(0, &on_demand()).unwrap());
    for life in 0..2 {
        let writer = attach(&pool.join(3, &on_demand()).unwrap());
        writer.put(key(life), &value(life, 5000)).unwrap();
        assert!(writer.get("absent").unwrap().is_none());
        assert!(holds(&writer, key(0), &value(0, 5000)));
    }
    let pinned = reader.get(key(1)).unwrap().unwrap();
    let stats = reader.stats().unwrap();
    assert_eq!((stats.values, stats.value_bytes), (2, 10_000));
    assert_eq!((stats.used_bytes, stats.pinned_bytes), (4 * PAGE, 2 * PAGE));
    assert_eq!((stats.hits, stats.misses, stats.puts), (3, 2, 2));
    assert_eq!(stats.utilisation(), 1e4 / stats.capacity_bytes as f64);
    drop(pinned);
    assert_no_leak(&[&reader]);
}

#[test]
fn counts_and_pins_reach_the_others_with_a_pass() {
    let [a, b] = pair(&on_demand());
    assert_eq!(b.stats().unwrap().hits, 0);
    a.put("k", b"v").unwrap();
    let _pinned = a.get("k").unwrap();
    pass(&[&a]);
    let stats = b.stats().unwrap();
    assert_eq!((stats.hits, stats.values, stats.pinned_bytes), (1, 1, PAGE));
}

#[test]
fn options_are_those_of_the_creator() {
    let [a, b] = pool(4 << 20).join_all(&on_demand()).unwrap();
    let sized = |bytes| StoreOptions::new().capacity(bytes);
    for bytes in [0, 4 << 20] {
        assert_error!(
            Store::attach(&a, "kv", &sized(bytes)),
            Error::InvalidArgument { .. }
        );
    }
    Store::attach(&a, "kv", &sized(1 << 20).eviction(false)).unwrap();
    assert_eq!(attach(&b).stats().unwrap().capacity_bytes, 1 << 20);
    for options in [sized(2 << 20), StoreOptions::new().eviction(true)] {
        assert_error!(
            Store::attach(&b, "kv", &options),
            Error::InvalidArgument { .. }
        );
    }
    Cell::create(&a, "cell", 0_u8).unwrap();
    assert_error!(
        Store::attach(&b, "cell", &sized(PAGE)),
        Error::WrongRootType { .. }
    );

    let other = Store::attach(&a, "other", &StoreOptions::new()).unwrap();
    other.put("k", b"v").unwrap();
    assert!(!attach(&a).contains("k").unwrap());
}

#[test]
fn inside_an_update_it_can_be_read_and_not_written() {
    let [a, b] = pair(&on_demand());
    b.put("k", b"v").unwrap();
    let mut reservations = ["plain", "followed"].map(|key| a.reserve(key, 9000).unwrap());
    reservations[1].as_mut().unwrap().publish(1).unwrap();
    let mut arriving = b.follow("followed", SHORT).unwrap().unwrap();
    let inside = a.node().update(|_| {
        assert!(holds(&a, "k", b"v"));
        assert_error!(a.put("new", b"v"), Error::Reentered);
        assert_error!(a.remove("k"), Error::Reentered);
        reservations = [None, None];
        Ok(())
    });
    inside.unwrap();
    pass(&[&a]);
    assert_error!(
        arriving.wait_for(2, SHORT),
        Error::Abandoned { node: 0, .. }
    );
    drop(arriving);
    assert_no_leak(&[&a, &b]);
}

#[test]
fn the_race_checker_has_nothing_to_report() {
    let pool = pool(4 << 20);
    let checker = Checker::new(&pool).unwrap();
    let nodes = pool.join_all(&on_demand().checked(&checker)).unwrap();
    let options = StoreOptions::new().capacity(20 * PAGE);
    let [a, b] = nodes.map(|node| Store::attach(&node, "kv", &options).unwrap());
    for number in 0..100 {
        a.put(key(number), &value(number, 100)).unwrap();
        assert!(holds(&b, key(number), &value(number, 100)));
        b.remove(key(number / 2 * 2)).unwrap();
        settle(&[&a, &b]);
    }
    assert!(checker.races().is_empty(), "{:?}", checker.races());
}

#[test]
fn a_store_of_16_tebibytes_costs_no_more_than_a_small_one() {
    let cost = |bytes| {
        // An emulated node maps the pool three times, and a process may have room for only six.
        let (pool, hardware) = (pool(bytes), bounded_incoherence::Backend::Hardware);
        let [a, b] = [(0, on_demand().backend(hardware)), (1, on_demand())].map(|(id, options)| {
            let node = pool.join(id, &options).unwrap();
            Store::attach(&node, "kv", &StoreOptions::new()).unwrap()
        });
        let before = flushed(a.node()) + flushed(b.node());
        a.put("k", &value(0, 100_000)).unwrap();
        let pinned = b.get("k").unwrap().unwrap();
        b.remove("k").unwrap();
        settle(&[&a, &b]);
        assert!(*pinned == value(0, 100_000));
        assert_eq!(held(&a), 100_000_usize.next_multiple_of(PAGE));
        flushed(a.node()) + flushed(b.node()) - before
    };
    let (small, huge) = (cost(64 << 20), cost(16 << 40));
    assert!(huge < 2 * small, "{small} {huge}");
}
