//! A pinned value keeps its bytes, whoever frees it, and holds back nothing else.

use bounded_incoherence::faults::{Rule, interrupt};
use bounded_incoherence::{Pinned, PoolOptions};

use crate::*;

const LEN: usize = 10 * PAGE;

/// Whether a new value takes the pages of `pinned`, which `reader` has.
fn is_overwritten(writer: &Store, reader: &Store, pinned: &Pinned) -> bool {
    writer.put("next", &value(99, LEN)).unwrap();
    let is_there = reader.get("next").unwrap().unwrap().as_ptr() == pinned.as_ptr();
    writer.remove("next").unwrap();
    is_there
}

#[test]
fn a_hold_needs_its_write_back_and_its_invalidation() {
    for rule in [Rule::HoldWriteBack, Rule::HoldInvalidate] {
        needs(rule, |options| {
            let [a, b] = stores(4 << 20, &options, &StoreOptions::new());
            a.put("k", &value(0, LEN)).unwrap();
            let pinned = b.get("k").unwrap().unwrap();
            a.remove("k").unwrap();
            settle(&[&a, &b]);
            !is_overwritten(&a, &b, &pinned)
        });
    }
}

#[test]
fn it_holds_back_that_value_alone_until_the_last_clone_goes() {
    let [a, b] = stores(4 << 20, &on_demand(), &StoreOptions::new());
    (0..5).for_each(|number| assert!(a.put(key(number), &value(number, LEN)).unwrap()));
    // A slot that has been used before, and is then in the freer's cache.
    for number in [1, 3] {
        let first = b.get(key(number)).unwrap().unwrap();
        let clone = first.clone();
        drop(first);
        a.remove_many([number - 1, number].map(key)).unwrap();
        settle(&[&a, &b]);
        assert_eq!(held(&a), LEN);
        assert!(*clone == value(number, LEN));
        drop(clone);
        settle(&[&a, &b]);
        assert_eq!(held(&a), 0);
    }
}

#[test]
fn a_pin_that_races_with_the_free_is_honoured() {
    let flushes = each_flush(|skip| {
        let [a, b] = stores(1 << 20, &on_demand(), &StoreOptions::new());
        a.put("k", &value(0, LEN)).unwrap();
        let (remover, reader) = (a.clone(), b.clone());
        let remove = move || {
            remover.remove("k").unwrap();
            settle(&[&remover, &reader]);
            remover.put("next", &value(1, LEN)).unwrap();
        };
        let (found, was_reached) = interrupt(skip, remove, || b.get("k").unwrap());
        settle(&[&a, &b]);
        if let Some(found) = found {
            a.remove("next").unwrap();
            assert!(!is_overwritten(&a, &b, &found) && *found == value(0, LEN));
        }
        was_reached
    });
    assert!(flushes > 4, "{flushes}");
}

#[test]
fn an_heir_and_a_successor_honour_it_too() {
    for has_successor in [false, true] {
        let pool = pool(4 << 20);
        let [reader, freer] = pool
            .join_all(&on_demand())
            .unwrap()
            .map(|node| attach(&node));
        (0..3).for_each(|number| assert!(freer.put(key(number), &value(number, LEN)).unwrap()));
        let pinned = reader.get(key(1)).unwrap().unwrap();
        freer.remove_many((0..3).map(key)).unwrap();
        drop(freer);
        let successor = has_successor.then(|| attach(&pool.join(1, &on_demand()).unwrap()));
        let all: Vec<&Store> = successor.iter().chain([&reader]).collect();
        settle(&all);
        assert_eq!(held(&reader), LEN);
        assert_whole(&pool);
        drop(pinned);
        assert_no_leak(&all);
    }
}

#[test]
fn a_dead_nodes_pins_end_with_it_and_are_not_its_successors() {
    for has_successor in [false, true] {
        let [a, b] = stores(4 << 20, &on_demand(), &StoreOptions::new());
        a.put("k", &value(0, LEN)).unwrap();
        let _pinned = b.get("k").unwrap();
        a.remove("k").unwrap();
        settle(&[&a, &b]);
        assert_eq!(held(&a), LEN);
        b.node().kill().unwrap();
        let _successor = has_successor.then(|| a.node().pool().join(1, &on_demand()).unwrap());
        assert_no_leak(&[&a]);
    }
}

#[test]
fn more_pins_than_slots_are_all_honoured() {
    // Each node has 16 slots.
    let pool = Pool::anonymous(&PoolOptions::new(2 << 20).nodes(64)).unwrap();
    let [a, b] = pool
        .join_all(&on_demand())
        .unwrap()
        .map(|node| attach(&node));
    (0..100).for_each(|number| assert!(a.put(key(number), &value(number, PAGE)).unwrap()));
    let mut pinned: Vec<_> = (0..).zip(b.get_many((0..100).map(key)).unwrap()).collect();
    a.remove_many((0..100).map(key)).unwrap();
    fastrand::Rng::with_seed(1).shuffle(&mut pinned);
    while !pinned.is_empty() {
        settle(&[&a, &b]);
        assert!(held(&a) >= pinned.len() * PAGE);
        let others = || (100..200).map(key);
        a.put_many(others().map(|key| (key, [0; PAGE]))).unwrap();
        drop(b.get_many(others()));
        for (number, pinned) in &pinned {
            assert!(**pinned.as_ref().unwrap() == value(*number, PAGE));
        }
        a.remove_many(others()).unwrap();
        pinned.truncate(pinned.len() - 10);
    }
    assert_no_leak(&[&a, &b]);
}

#[test]
fn the_pins_of_a_node_that_joined_later_are_seen() {
    let pool = pool(1 << 20);
    let [a, b] = [0, 1].map(|id| attach(&pool.join(id, &on_demand()).unwrap()));
    b.put("k", b"v").unwrap();
    let _pinned = b.get("k").unwrap();
    pass(&[&b]);
    assert_eq!(a.stats().unwrap().pinned_bytes, PAGE);
}

#[test]
fn pins_that_found_no_slot_get_one_later() {
    let pool = Pool::anonymous(&PoolOptions::new(2 << 20).nodes(64)).unwrap();
    let nodes = pool.join_all(&on_demand()).unwrap();
    let [a, b] = nodes.map(|node| attach(&node));
    (0..100).for_each(|number| assert!(a.put(key(number), &value(number, PAGE)).unwrap()));
    let pin = |number| b.get(key(number)).unwrap().unwrap();
    let in_slots: Vec<_> = (40..56).map(pin).collect();
    pass(&[&b]);
    let far_apart = [0, 99].map(pin);
    a.remove_many((0..100).map(key)).unwrap();
    settle(&[&a, &b]);
    assert!(held(&a) >= 90 * PAGE);
    drop(in_slots);
    settle(&[&a, &b]);
    assert_eq!(held(&a), 2 * PAGE);
    assert!(*far_apart[0] == value(0, PAGE) && *far_apart[1] == value(99, PAGE));
}

#[test]
fn a_departed_node_whose_values_are_pinned_holds_up_no_refusal() {
    // Its record of them outgrows a journal's page.
    let pool = Pool::anonymous(&PoolOptions::new(2 << 20).nodes(64)).unwrap();
    let nodes = pool.join_all(&periodic()).unwrap();
    let [writer, readers @ ..]: [Store; 7] = nodes.map(|node| attach(&node));
    (0..192).for_each(|number| assert!(writer.put(key(number), &value(number, PAGE)).unwrap()));
    let pin = |(number, reader): (u64, &Store)| reader.get(key(2 * number)).unwrap().unwrap();
    let _pinned: Vec<_> = (0..96).zip(readers.iter().cycle()).map(pin).collect();
    writer.remove_many((0..192).map(key)).unwrap();
    drop(writer);
    let map = bounded_incoherence::HashMap::<u8, [u8]>::create(readers[0].node(), "map").unwrap();
    assert_error!(
        map.put(0, &vec![0; 1 << 20][..]),
        bounded_incoherence::Error::HeapFull { .. }
    );
}
