//! A full heap is an ordinary state.

use bounded_incoherence::faults::interrupt;
use bounded_incoherence::{
    Error, HashMap, Lock, Node, OrderedMap, Partitioned, Pool, PoolOptions, Result, Tracking,
    survey,
};
use fastrand::Rng;

use crate::{
    Bytes, LONG, SHORT, assert_error, assert_whole, flushed, keep_running, on_demand, periodic,
    pool,
};

/// Inserts keys from `first` on until the heap is full, and returns the one that did not fit.
fn fill<R>(first: u64, insert: impl Fn(u64) -> Result<R>) -> u64 {
    let is_refused = |key: &u64| match insert(*key) {
        Err(Error::HeapFull { .. }) => true,
        outcome => outcome.map(|_| false).unwrap(),
    };
    (first..).find(is_refused).unwrap()
}

fn locked(creator: &Node, other: &Node) -> [Bytes; 2] {
    let lock = Lock::create(creator, "lock", ()).unwrap();
    let map = Bytes::create_locked(creator, "map", &lock).unwrap();
    [map, Bytes::open(other, "map").unwrap()]
}

fn live_share(pool: &Pool) -> f64 {
    let usage = pool.heap_usage().unwrap();
    usage.live_bytes as f64 / usage.capacity_bytes as f64
}

#[test]
fn a_node_that_joins_a_full_heap_removes_retains_and_clears() {
    macro_rules! check {
        ($map:ty, $value:expr) => {{
            let pool = pool(1 << 20);
            let filler = pool.join(0, &periodic()).unwrap();
            let lock = Lock::create(&filler, "lock", ()).unwrap();
            let map = <$map>::create_locked(&filler, "map", &lock).unwrap();
            let refill = |first| fill(first, |key| map.insert(key, $value));
            let mut end = refill(0);
            // Each newcomer has nothing of its own, and finds the room of the last one taken.
            for key in 0..12 {
                let node = pool.join(1, &periodic()).unwrap();
                let theirs = <$map>::open(&node, "map").unwrap();
                assert!(theirs.remove(key * 31).unwrap().is_some());
                end = refill(end);
            }
            let node = pool.join(1, &periodic()).unwrap();
            let theirs = <$map>::open(&node, "map").unwrap();
            theirs.retain(|key, _| key % 2 == 1).unwrap();
            assert_eq!(theirs.len().unwrap() as u64, end / 2 - 6);
            refill(end);
            theirs.clear().unwrap();
            assert!(live_share(&pool) < 0.01);
            drop((theirs, node, map, lock, filler));
            assert_whole(&pool);
        }};
    }
    check!(HashMap<u64, u64>, 7);
    check!(HashMap<u64, [u8]>, [7; 1000]);
    check!(OrderedMap<u64, [u64; 4]>, [7; 4]);
    check!(OrderedMap<u64, [u8]>, [7; 300]);
}

#[test]
fn removals_go_on_working_while_others_take_all_that_they_free() {
    let pool = pool(1 << 20);
    let [node] = pool.join_all(&on_demand()).unwrap();
    let map = OrderedMap::<u64, [u8]>::create(&node, "map").unwrap();
    let (mut dice, mut keys) = (Rng::with_seed(1), Vec::new());
    for _ in 0..6000 {
        loop {
            let key = dice.u64(..);
            match map.insert(key, vec![0; dice.usize(..200)]) {
                Err(Error::HeapFull { .. }) => break,
                outcome => keys.push(outcome.map(|_| key).unwrap()),
            }
        }
        let key = keys.swap_remove(dice.usize(..keys.len()));
        assert!(map.remove(key).unwrap().is_some());
    }
    assert!(live_share(&pool) > 0.6, "{}", live_share(&pool));
    assert_whole(&pool);
}

#[test]
fn a_batch_frees_every_other_line_of_a_full_heap() {
    let pool = pool(4 << 20);
    let [node] = pool.join_all(&on_demand()).unwrap();
    let maps = ["odd", "even"].map(|name| HashMap::<u64, [u8]>::create(&node, name).unwrap());
    let count = fill(0, |key| maps[key as usize % 2].insert(key, [1; 40]));
    maps[0].clear().unwrap();
    assert_eq!(maps[1].len().unwrap() as u64, count / 2);
    assert_whole(&pool);
    node.reclaim_all(LONG).unwrap();
    let usage = pool.heap_usage().unwrap();
    assert_eq!(usage.claimed_bytes, usage.live_bytes);
}

#[test]
fn a_client_removes_retains_and_clears_by_delegation() {
    for len in [500, 20_000, 700_000] {
        let pool = pool(4 << 20);
        let nodes: [Node; 2] = pool.join_all(&periodic()).unwrap();
        let [owner, client] =
            (nodes.each_ref()).map(|node| Partitioned::<Bytes>::attach(node, "map", &[0]).unwrap());
        let refill = |first| fill(first, |key| owner.insert(key, vec![key as u8; len]));
        let at_first = refill(0);
        let mut end = at_first;
        for key in 0..3 {
            assert!(client.remove(key).unwrap() == Some(vec![key as u8; len]));
            end = refill(end);
        }
        // The map's own blocks may take a piece of one of the holes.
        assert!(
            end >= at_first + 2 || len < 4096,
            "{len}: {at_first}, {end}"
        );
        nodes[1].reader_engine().unwrap();
        client.retain(|key, _| key % 2 == 1).unwrap();
        assert_eq!(owner.len().unwrap() as u64, end / 2 - 1);
        refill(end);
        client.clear().unwrap();
        assert!(owner.is_empty().unwrap());
        drop((owner, client, nodes));
        assert_whole(&pool);
    }
}

#[test]
fn a_stand_in_removes_from_a_full_heap() {
    for len in [500, 700_000] {
        let pool = pool(4 << 20);
        let nodes: [Node; 2] = pool.join_all(&periodic()).unwrap();
        let [owner, client] =
            (nodes.each_ref()).map(|node| Partitioned::<Bytes>::attach(node, "map", &[0]).unwrap());
        let end = fill(0, |key| owner.insert(key, vec![key as u8; len]));
        drop(owner);
        assert!(client.remove(0).unwrap() == Some(vec![0; len]));
        let end = fill(end, |key| client.insert(key, vec![0; len]));
        assert!(client.delete(1).unwrap());
        assert_eq!(client.len().unwrap() as u64, end - 2);
        client.clear().unwrap();
        drop((client, nodes));
        assert_whole(&pool);
    }
}

#[test]
fn holes_that_a_live_node_left_serve_another() {
    let pool = pool(2 << 20);
    let [a, b] = pool.join_all(&periodic()).unwrap();
    let [on_a, on_b] = locked(&a, &b);
    let count = fill(0, |key| on_a.insert(key, [1; 1000]));
    let is_removed = |key: &u64| !key.is_multiple_of(4) && on_a.remove(key).unwrap().is_some();
    let removed = (0..count).filter(is_removed).count() as u64;
    let added = fill(count, |key| on_b.insert(key, [2; 1000])) - count;
    assert!(added > removed * 9 / 10, "{added} of {removed}");
}

#[test]
fn a_node_that_holds_the_room_and_runs_no_engine_is_named() {
    let pool = pool(2 << 20);
    let [a, b] = pool.join_all(&on_demand().timeout(SHORT)).unwrap();
    let (ours, theirs) = (
        Bytes::create(&a, "a").unwrap(),
        Bytes::create(&b, "b").unwrap(),
    );
    let value = vec![0; 1 << 20];
    theirs.insert(0, &value).unwrap();
    assert_error!(ours.insert(0, &value), Error::HeapFull { .. });
    theirs.clear().unwrap();
    assert_error!(ours.insert(0, &value), Error::Lagging { node: 1, .. });
    b.reader_engine().unwrap();
    ours.insert(0, &value).unwrap();
}

#[test]
fn a_reader_that_holds_up_the_node_with_the_room_is_named_in_its_stead() {
    let pool = pool(2 << 20);
    let [a, b, reader] = pool.join_all(&on_demand().timeout(SHORT)).unwrap();
    let (ours, theirs) = (
        Bytes::create(&a, "a").unwrap(),
        Bytes::create(&b, "b").unwrap(),
    );
    let value = vec![0; 1 << 20];
    theirs.insert(0, &value).unwrap();
    theirs.clear().unwrap();
    b.reader_engine().unwrap();
    assert_error!(ours.insert(0, &value), Error::Lagging { node: 2, .. });
    drop((theirs, b));
    assert_error!(ours.insert(0, &value), Error::Lagging { node: 2, .. });
    reader.reader_engine().unwrap();
    ours.insert(0, &value).unwrap();
}

#[test]
fn a_refusal_costs_the_same_in_a_heap_of_ten_times_the_size() {
    let [small, large] = [2 << 20, 20 << 20].map(|bytes| {
        let pool = Pool::anonymous(&PoolOptions::new(bytes)).unwrap();
        let [node] = pool.join_all(&on_demand()).unwrap();
        let map = Bytes::create(&node, "map").unwrap();
        let end = fill(0, |key| map.insert(key, [1; 4000]));
        let before = flushed(&node);
        (0..50).for_each(|_| assert_error!(map.insert(end, [1; 4000]), Error::HeapFull { .. }));
        let usage = pool.heap_usage().unwrap();
        assert!(usage.free_bytes < usage.capacity_bytes / 50, "{usage:?}");
        (flushed(&node) - before) / 50
    });
    assert!(small < 40 && large < 40, "{small} and {large} lines");
}

#[test]
fn a_writer_that_stops_at_any_flush_fails_no_write_of_another() {
    let pool = pool(8 << 20);
    let [stopped, running] = pool.join_all(&on_demand().timeout(SHORT)).unwrap();
    let theirs = Bytes::create(&stopped, "theirs").unwrap();
    let ours = Bytes::create(&running, "ours").unwrap();
    let mut stops = 0;
    for skip in 0.. {
        let (ours, node) = (ours.clone(), running.clone());
        // On another thread, since this one is inside an edit.
        let meanwhile = move || {
            let write = || {
                for len in [100, 5000, 65_536] {
                    ours.insert(len, vec![skip as u8; len as usize]).unwrap();
                }
                node.bi_reclaim().unwrap();
            };
            std::thread::scope(|scope| scope.spawn(write).join().unwrap());
        };
        let work = || {
            theirs.extend([(0, vec![1; 65_536]), (1, vec![1; 5000])])?;
            running.reader_engine()?;
            stopped.bi_reclaim()
        };
        running.reader_engine().unwrap();
        stopped.reclaim_all(LONG).unwrap();
        let (outcome, was_stopped) = interrupt(skip, meanwhile, work);
        outcome.unwrap();
        running.reader_engine().unwrap();
        assert_whole(&pool);
        stops += 1;
        if !was_stopped {
            break;
        }
    }
    assert!(stops > 30, "{stops}");
}

#[test]
fn nodes_that_keep_a_heap_full_of_mixed_sizes_lose_nothing() {
    let pool = pool(4 << 20);
    let churn = |id: usize| {
        let node = pool.join(id, &periodic().chaos(id as u64)).unwrap();
        let map = Bytes::create(&node, &id.to_string()).unwrap();
        let (mut dice, mut held) = (Rng::with_seed(id as u64), Vec::new());
        let mut refusals = 0;
        for key in 0..700 {
            let scale = dice.u32(4..19);
            let len = dice.usize(..1 << scale);
            match map.insert(key, vec![key as u8; len]) {
                Err(Error::HeapFull { .. }) => refusals += 1,
                outcome => held.push(outcome.map(|_| (key, len)).unwrap()),
            }
            while refusals % 2 == 1 && !held.is_empty() && dice.u8(..4) > 0 {
                let (key, len) = held.swap_remove(dice.usize(..held.len()));
                assert!(map.remove(key).unwrap() == Some(vec![key as u8; len]));
            }
        }
        map.clear().unwrap();
        refusals
    };
    let refusals = std::thread::scope(|scope| {
        let threads = [0, 1, 2].map(|id| scope.spawn(move || churn(id)));
        threads.map(|thread| thread.join().unwrap())
    });
    assert!(refusals.iter().sum::<u32>() > 0);
    assert_whole(&pool);
    pool.join(3, &on_demand())
        .unwrap()
        .reclaim_all(LONG)
        .unwrap();
    let usage = pool.heap_usage().unwrap();
    assert_eq!(
        (usage.claimed_bytes, usage.live_objects),
        (usage.live_bytes, 3)
    );
}

#[test]
fn room_that_comes_back_during_the_askers_own_pass_is_used() {
    let pool = pool(2 << 20);
    let [a, b] = pool.join_all(&on_demand()).unwrap();
    let (ours, theirs) = (
        Bytes::create(&a, "a").unwrap(),
        Bytes::create(&b, "b").unwrap(),
    );
    let value = vec![0; 1 << 20];
    theirs.insert(0, &value).unwrap();
    theirs.clear().unwrap();
    let _hook = a
        .on_engine_pass(move |_| b.reader_engine().unwrap())
        .unwrap();
    ours.insert(0, &value).unwrap();
}

#[test]
fn what_was_kept_for_removals_splits_no_heap_that_has_emptied() {
    let pool = pool(4 << 20);
    let [remover, other] = pool.join_all(&periodic()).unwrap();
    let map = OrderedMap::<u64, [u8]>::create(&remover, "map").unwrap();
    let large = Bytes::create(&other, "large").unwrap();
    let mut end = 0;
    for step in 1..8 {
        end = fill(end, |key| map.insert(key, [1; 1000]));
        map.remove(end * step / 8).unwrap();
    }
    map.clear().unwrap();
    large.insert(0, vec![0; 3 << 20]).unwrap();
}

#[test]
fn a_node_that_keeps_lines_for_removals_is_not_taken_to_lag() {
    let pool = pool(4 << 20);
    let [remover, other] = pool.join_all(&periodic().timeout(LONG / 10)).unwrap();
    let map = OrderedMap::<u64, [u8]>::create(&remover, "map").unwrap();
    let large = Bytes::create(&other, "large").unwrap();
    let end = fill(0, |key| map.insert(key, [1; 1000]));
    (0..end)
        .step_by(20)
        .for_each(|key| _ = map.remove(key).unwrap());
    // There is that much, but only in small holes.
    assert!(pool.heap_usage().unwrap().free_bytes > 100_000);
    (0..5).for_each(|_| assert_error!(large.insert(0, [0; 100_000]), Error::HeapFull { .. }));
}

/// It has no keeper, whose rounds would write its answer back by the way.
#[test]
fn an_on_demand_node_that_keeps_lines_for_removals_is_not_taken_to_lag() {
    let pool = pool(1 << 20);
    let [remover, other] = pool.join_all(&on_demand().timeout(LONG / 10)).unwrap();
    let map = OrderedMap::<u64, [u8]>::create(&remover, "map").unwrap();
    let large = Bytes::create(&other, "large").unwrap();
    let passes_of = |node: &Node| {
        let node = node.clone();
        move || keep_running(move || node.reader_engine().unwrap())
    };
    interrupt(0, passes_of(&other), || {
        let end = fill(0, |key| map.insert(key, [1; 1000]));
        // With no line left, the first removal borrows from the reserve.
        fill(0, |_| {
            remover.update(|batch| batch.bi_alloc(0_u64, Tracking::Tracked).map(drop))
        });
        ((0..end).step_by(15)).for_each(|key| _ = map.remove(key).unwrap());
    });
    assert!(pool.heap_usage().unwrap().free_bytes > 40_000);
    for _ in 0..5 {
        let (outcome, _) = interrupt(0, passes_of(&remover), || large.insert(0, [0; 40_000]));
        assert_error!(outcome, Error::HeapFull { .. });
    }
    assert!(survey::inspect(&pool).unwrap().members[0].claimed_bytes > 0);
}
