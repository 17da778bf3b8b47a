//! Waiting for a change.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use bounded_incoherence::faults::interrupt;
use bounded_incoherence::{Cell, Error, Invalidation, Lock, OrderedMap, Partitioned, SharedArray};

use crate::*;

struct Bell(std::sync::mpsc::Sender<()>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(());
    }
}

/// As `run`, for a future that must have to wait.
pub fn block_on<R>(future: impl Future<Output = R>, meanwhile: impl FnOnce()) -> R {
    let mut has_waited = false;
    let outcome = run(future, || {
        has_waited = true;
        meanwhile();
    });
    assert!(has_waited, "it did not wait");
    outcome
}

/// No runtime at all. `meanwhile` runs once the future has had to wait.
fn run<R>(future: impl Future<Output = R>, meanwhile: impl FnOnce()) -> R {
    let (sender, rings) = std::sync::mpsc::channel();
    let (waker, mut future) = (Waker::from(Arc::new(Bell(sender))), pin!(future));
    let mut meanwhile = Some(meanwhile);
    loop {
        if let Poll::Ready(outcome) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return outcome;
        }
        meanwhile.take().into_iter().for_each(|run| run());
        rings.recv_timeout(LONG).expect("it was never woken");
    }
}

#[test]
fn each_update_of_this_structure_is_reported_once_and_nothing_else_is() {
    for invalidation in [
        Invalidation::Modified,
        Invalidation::Whole,
        Invalidation::Accessed,
    ] {
        let [a, b] = pool(4 << 20)
            .join_all(&on_demand().invalidation(invalidation))
            .unwrap();
        let lock = Lock::create(&a, "lock", ()).unwrap();
        let map = OrderedMap::<u64, u64>::create_locked(&a, "map", &lock).unwrap();
        let other = Cell::create(&a, "other", 0_u8).unwrap();
        map.extend((0..500).map(|key| (key, 0))).unwrap();
        let seen = OrderedMap::<u64, u64>::open(&b, "map").unwrap();
        let mut updates = seen.subscribe().unwrap();
        for (value, writer) in (1..).zip([&map, &seen, &map]) {
            other.set(1).unwrap();
            writer.remove(900).unwrap();
            assert!(!updates.wait(Duration::ZERO).unwrap());
            writer.insert(7, value).unwrap();
            assert!(updates.wait(Duration::ZERO).unwrap());
            assert_eq!(seen.get(7).unwrap(), Some(value));
        }
        assert!(!updates.wait(SHORT).unwrap());
        map.clear().unwrap();
        a.remove_name("map").unwrap();
        assert!(updates.wait(LONG).unwrap());
        assert_error!(updates.wait(LONG), Error::NoSuchRoot { .. });
    }
}

#[test]
fn an_update_is_reported_only_once_all_of_it_can_be_read() {
    // The update takes several pieces of the log.
    let pool = Pool::anonymous(&PoolOptions::new(4 << 20).log_entries(256)).unwrap();
    let [a, b] = pool.join_all(&on_demand()).unwrap();
    let map = HashMap::<u64, u64>::create(&a, "map").unwrap();
    let write = |value| map.extend((0..4000).step_by(25).map(|key| (key, value)));
    map.extend((0..4000).map(|key| (key, 0))).unwrap();
    let flushes = each_flush(|skip| {
        let mut updates = HashMap::<u64, u64>::open(&b, "map")
            .unwrap()
            .subscribe()
            .unwrap();
        let (node, (sender, returned)) = (b.clone(), std::sync::mpsc::channel());
        let look = move || {
            // Opening refreshes the root, as an eviction from the cache may at any time.
            let seen = HashMap::<u64, u64>::open(&node, "map").unwrap();
            let has_news = updates.wait(Duration::ZERO).unwrap();
            let is_new = |key| seen.get(key).unwrap() == Some(skip + 1);
            assert!(!has_news || (0..4000_u64).step_by(25).all(is_new));
            sender.send((updates, has_news)).unwrap();
        };
        let (outcome, was_reached) = interrupt(skip, look, || write(skip + 1));
        outcome.unwrap();
        if let Ok((mut updates, had_news)) = returned.try_recv() {
            assert_ne!(updates.wait(Duration::ZERO).unwrap(), had_news);
        }
        was_reached
    });
    assert!(flushes > 5, "{flushes}");
}

#[test]
fn a_future_is_woken_by_an_update_its_timeout_a_removal_and_its_nodes_death() {
    for options in [on_demand(), periodic()] {
        let [a, b] = pool(1 << 20).join_all(&options).unwrap();
        let cell = Cell::create(&a, "it", 1_u8).unwrap();
        let seen = Cell::<u8>::open(&b, "it").unwrap();
        let mut updates = seen.subscribe().unwrap();
        assert!(block_on(updates.changed(Duration::MAX), || cell.set(2).unwrap()).unwrap());
        assert_eq!(seen.get().unwrap(), 2);
        // The time may be up before the first poll is over.
        assert!((0..100).any(|_| {
            let mut has_waited = false;
            assert!(!run(updates.changed(SHORT), || has_waited = true).unwrap());
            has_waited
        }));
        let replace = || drop(Cell::replace(&a, "it", 3_u8).unwrap());
        assert_error!(
            block_on(updates.changed(LONG), replace),
            Error::NoSuchRoot { .. }
        );
        let mut updates = Cell::<u8>::open(&b, "it").unwrap().subscribe().unwrap();
        assert_error!(
            block_on(updates.changed(LONG), || b.kill().unwrap()),
            Error::Evicted { .. }
        );
    }
}

#[test]
fn a_follower_of_a_busy_writer_reaches_its_last_value() {
    let [a, b] = pool(4 << 20).join_all(&periodic().chaos(1)).unwrap();
    let attach = |node| Partitioned::<HashMap<u64, u64>>::attach(node, "it", &[0, 1]).unwrap();
    let (map, seen) = (attach(&a), attach(&b));
    let mut updates = seen.subscribe().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| (0..100).for_each(|key| _ = map.insert(key, key).unwrap()));
        while seen.len().unwrap() < 100 {
            assert!(updates.wait(LONG).unwrap());
        }
    });
}

#[test]
fn a_node_that_invalidates_only_what_it_reads_keeps_the_mark_and_the_count_fresh() {
    let options = on_demand().invalidation(Invalidation::Accessed);
    let [a, b] = pool(1 << 20).join_all(&options).unwrap();
    let lock = Lock::create(&a, "lock", ()).unwrap();
    let map = HashMap::<u64, u64>::create_locked(&a, "map", &lock).unwrap();
    map.insert(100, 0).unwrap();
    let theirs = HashMap::<u64, u64>::open(&b, "map").unwrap();
    for key in 0..5 {
        map.insert(key, 0).unwrap();
        theirs.insert(key, 1).unwrap();
        a.reader_engine().unwrap();
        assert_eq!(map.len().unwrap() as u64, key + 2);
    }
    let mut updates = theirs.subscribe().unwrap();
    for value in 2..5 {
        map.insert(0, value).unwrap();
        assert!(updates.wait(Duration::ZERO).unwrap());
    }
}

#[test]
fn a_waiter_that_finds_the_mark_and_the_head_fresh_by_chance_still_runs_a_pass() {
    let options = on_demand().period(100 * LONG);
    let [a, b] = pool(1 << 20).join_all(&options).unwrap();
    let map = HashMap::<u64, u64>::create(&a, "map").unwrap();
    map.insert(1, 1).unwrap();
    let open = || HashMap::<u64, u64>::open(&b, "map").unwrap();
    let mut updates = open().subscribe().unwrap();
    map.insert(1, 2).unwrap();
    // Opening refreshes the root, and an allocation that fails refreshes the heads.
    let (seen, heap) = (open(), a.pool().heap_usage().unwrap().capacity_bytes);
    let too_much = SharedArray::<u8>::attach(&b, "array", &[heap - 64]);
    assert_error!(too_much, Error::HeapFull { .. });
    assert_eq!(seen.get(1).unwrap(), Some(1));
    assert!(updates.wait(LONG).unwrap());
    assert_eq!(seen.get(1).unwrap(), Some(2));
}
