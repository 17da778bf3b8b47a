//! One node is stopped at each flush in turn, while the others go on.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::mpsc::channel;

use bounded_incoherence::faults::{Rule, interrupt};

use crate::*;

fn trio(options: &NodeOptions) -> [Store; 3] {
    stores(1 << 20, options, &StoreOptions::new())
}

fn read(store: &Store) -> Vec<u8> {
    store.get("k").unwrap().unwrap().to_vec()
}

/// Whether all gets agree once two overlapping puts have returned, wherever the first is stopped.
fn overlapping_puts_agree(options: NodeOptions) -> bool {
    let (mut agree, mut both_won) = (true, 0);
    for (slow, quick) in [(0, 1), (1, 0)] {
        each_flush(|skip| {
            let (all, was_new) = (trio(&options), Rc::new(RefCell::new(false)));
            let (others, outcome) = (all.clone(), was_new.clone());
            let overtake = move || {
                *outcome.borrow_mut() = others[quick].put("k", b"quick").unwrap();
                // They get a value into their caches while the other put is under way.
                for store in [&others[quick], &others[2]] {
                    read(store);
                }
            };
            let put = || all[slow].put("k", b"slow").unwrap();
            let (is_new, was_reached) = interrupt(skip, overtake, put);
            assert!(is_new || was_new.take());
            both_won += usize::from(is_new && was_new.take());
            let winner = read(&all[slow]);
            agree &= all.iter().all(|store| read(store) == winner);
            assert_eq!(all[2].keys().unwrap().len(), 1);
            if skip % 2 == 0 {
                settle(&all.each_ref());
                assert_eq!(all[2].stats().unwrap().values, 1);
                agree &= all.iter().all(|store| read(store) == winner);
            }
            assert!(all[2].remove("k").unwrap());
            pass(&all.each_ref());
            assert!(all.iter().all(|store| !store.contains("k").unwrap()));
            assert_no_leak(&all.each_ref());
            was_reached
        });
    }
    assert!(both_won > 0);
    agree
}

#[test]
fn gets_agree_once_overlapping_puts_have_returned() {
    needs(Rule::Agreement, overlapping_puts_agree);
}

#[test]
fn a_node_that_is_stopped_anywhere_in_a_removal_holds_up_no_put_or_removal() {
    let flushes = each_flush(|skip| {
        let all = trio(&on_demand().timeout(Duration::ZERO).chaos(skip));
        (0..20).for_each(|number| assert!(all[0].put(key(number), &value(number, 99)).unwrap()));
        let others = all.clone();
        let go_on = move || {
            assert!(others[0].put(key(20), &value(20, 99)).unwrap());
            assert!(others[2].remove(key(1)).unwrap() && others[0].remove(key(2)).unwrap());
            pass(&[&others[0], &others[2]]);
            assert!(!others[0].contains(key(1)).unwrap());
            assert!(others[2].put(key(2), &value(2, 99)).unwrap());
        };
        let (_, was_reached) = interrupt(skip, go_on, || all[1].remove(key(0)).unwrap());
        settle(&all.each_ref());
        if was_reached {
            assert!((2..=20).all(|number| holds(&all[1], key(number), &value(number, 99))));
            assert_eq!(all[1].stats().unwrap().values, 19);
        }
        assert_no_leak(&all.each_ref());
        was_reached
    });
    assert!(flushes > 15, "{flushes}");
}

#[test]
fn a_lookup_finds_a_key_whose_leaf_is_split_under_it() {
    let flushes = each_flush(|skip| {
        let [a, b] = stores(8 << 20, &on_demand(), &StoreOptions::new());
        let put = |store: &Store, numbers: std::ops::Range<u64>| {
            store
                .put_many(numbers.map(|number| (key(number), b"v")))
                .unwrap()
        };
        put(&a, 0..5);
        let writer = a.clone();
        let look = || b.contains_many((0..5).map(key)).unwrap();
        let (found, was_reached) = interrupt(skip, move || drop(put(&writer, 5..200)), look);
        assert_eq!(found, [true; 5]);
        // The reader now has branches in its cache, whose links go stale.
        for numbers in [200..300, 300..600] {
            put(&a, numbers.clone());
            assert!(
                numbers
                    .into_iter()
                    .all(|number| b.contains(key(number)).unwrap())
            );
        }
        was_reached
    });
    assert!(flushes > 1, "{flushes}");
}

#[test]
fn threads_of_several_nodes_share_a_small_store() {
    for capacity in [Some(64 * PAGE), None] {
        let options = capacity.map_or(StoreOptions::new(), |it| StoreOptions::new().capacity(it));
        let all: [Store; 3] = stores(1 << 20, &periodic().chaos(1), &options);
        let expected = |number| value(number, 1 + number as usize * 997 % (8 * PAGE));
        std::thread::scope(|scope| {
            for (seed, store) in (0..6).zip(all.iter().cycle()) {
                let mut dice = fastrand::Rng::with_seed(seed);
                scope.spawn(move || {
                    for number in std::iter::repeat_with(|| dice.u64(..150)).take(150) {
                        match store.get(key(number)).unwrap() {
                            Some(found) => assert!(*found == expected(number)),
                            None => _ = store.put(key(number), &expected(number)).unwrap(),
                        }
                    }
                });
            }
        });
        assert!(all[0].stats().unwrap().evictions > 0);
        // Their engines would go on writing.
        let pool = all[0].node().pool().clone();
        drop(all);
        assert_whole(&pool);
    }
}

/// The pass invalidates a new branch, and only later the link to it. Between the two, a key is put under
/// that branch, and a lookup begins.
#[test]
fn a_lookup_that_overlaps_its_own_nodes_pass_finds_every_put() {
    let flushes = each_flush(|skip| {
        let [a, b] = stores(1 << 20, &on_demand(), &StoreOptions::new());
        let put = |number| assert!(a.put(key(number), b"v").unwrap());
        (0..11).for_each(put);
        pass(&[&b]);
        put(11);
        let ((stop, stopped), (resume, resumed)) = (channel(), channel());
        let node = b.node().clone();
        let engine = std::thread::spawn(move || {
            let wait = move || stop.send(()).map(|()| resumed.recv().unwrap()).unwrap();
            interrupt(skip, wait, || node.reader_engine().unwrap());
        });
        let was_reached = stopped.recv().is_ok();
        put(12);
        let finish_pass = move || {
            let _ = resume.send(());
            engine.join().unwrap();
        };
        assert!(interrupt(0, finish_pass, || b.contains(key(12)).unwrap()).0);
        was_reached
    });
    assert!(flushes > 4, "{flushes}");
}

#[test]
fn a_put_replaces_a_value_whose_remover_is_stopped() {
    let replaced = Rc::new(RefCell::new(0));
    each_flush(|skip| {
        let pool = pool(1 << 20);
        let join = move |id| attach(&pool.join(id, &on_demand()).unwrap());
        let (reader, remover) = (join(0), join(1));
        reader.put("k", b"old").unwrap();
        (0..3).for_each(|_| assert_eq!(read(&reader), b"old"));
        let replaced = replaced.clone();
        let put_and_read = move || {
            // Its lane is one that the reader has never looked in.
            let writer = join(2);
            if writer.put("k", b"new").unwrap() {
                reader.node().bi_stale_object_quiescent(|_| {}).unwrap();
                assert_eq!(read(&reader), b"new");
                *replaced.borrow_mut() += 1;
            }
        };
        interrupt(skip, put_and_read, || remover.remove("k").unwrap()).1
    });
    assert!(replaced.take() > 1);
}
