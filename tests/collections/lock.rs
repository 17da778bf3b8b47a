//! Writers that take turns.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use bounded_incoherence::faults::Rule;
use bounded_incoherence::{Cell, Error, HashMap, Lock, Node, OrderedMap};

use crate::support::*;

fn locks<const N: usize>(nodes: &[Node; N]) -> [Lock<u64>; N] {
    Lock::create(&nodes[0], "lock", 0_u64).unwrap();
    nodes
        .each_ref()
        .map(|node| Lock::open(node, "lock").unwrap())
}

#[test]
fn a_held_lock_keeps_other_nodes_out() {
    needs(Rule::TicketInvalidate, |omitted| {
        let nodes = join(&on_demand());
        let [first, second] = locks(&nodes);
        omit(&nodes[1], omitted);
        let held = first.lock(Duration::ZERO).unwrap();
        let is_kept_out = matches!(second.lock(SHORT), Err(Error::TimedOut { node: 0, .. }));
        drop(held);
        is_kept_out && second.lock(Duration::ZERO).is_ok()
    });
}

#[test]
fn the_value_passes_to_the_next_holder() {
    for rule in [Rule::DataWriteBack, Rule::DataInvalidate] {
        needs(rule, |omitted| {
            let nodes = join(&on_demand());
            let [first, second] = locks(&nodes);
            nodes.iter().for_each(|node| omit(node, omitted));
            *first.lock(PATIENCE).unwrap() = 7;
            *second.lock(PATIENCE).unwrap() == 7
        });
    }
}

#[test]
fn a_holder_catches_up_before_it_writes() {
    needs(Rule::DataInvalidate, |omitted| {
        let nodes = join(&on_demand());
        let [lock, _] = locks(&nodes);
        let first = OrderedMap::<u64, u64>::create_locked(&nodes[0], "map", &lock).unwrap();
        let second = OrderedMap::<u64, u64>::open(&nodes[1], "map").unwrap();
        omit(&nodes[1], omitted);
        first.insert(1, 1).unwrap();
        second.insert(2, 2).unwrap();
        nodes[0].reader_engine().unwrap();
        first.len().unwrap() == 2
    });
}

#[test]
fn no_increment_is_lost_among_threads_of_several_nodes() {
    const TURNS: u64 = 60;
    for (seed, options) in [
        (0, periodic()),
        (1, on_demand()),
        (14, periodic()),
        (15, on_demand()),
    ] {
        let Rack { nodes, .. } = &Rack::<3>::new(seed, options);
        let locks = locks(nodes);
        HashMap::<u64, u64>::create_locked(&nodes[0], "map", &locks[0]).unwrap();
        Cell::create_locked(&nodes[0], "cell", 0_u64, &locks[0]).unwrap();
        let increment = |id: usize| {
            let map = HashMap::<u64, u64>::open(&nodes[id], "map").unwrap();
            let cell = Cell::<u64>::open(&nodes[id], "cell").unwrap();
            for _ in 0..TURNS {
                let mut count = locks[id].lock(PATIENCE).unwrap();
                assert_eq!(
                    [cell.get().unwrap(), map.len().unwrap() as u64],
                    [*count; 2]
                );
                *count += 1;
                let both = count.update(|batch| {
                    map.insert_in(batch, *count, 0)?;
                    cell.set_in(batch, *count)
                });
                both.unwrap();
            }
        };
        thread::scope(|scope| (0..6).for_each(|n| _ = scope.spawn(move || increment(n % 3))));
        assert_eq!(*locks[0].lock(PATIENCE).unwrap(), 6 * TURNS);
    }
}

#[test]
fn nodes_get_the_lock_in_the_order_that_they_asked() {
    let nodes = join::<4>(&on_demand());
    let (locks, order) = (locks(&nodes), Mutex::new(Vec::new()));
    let held = locks[0].lock(PATIENCE).unwrap();
    let take_turn = |id: usize| {
        let _held = locks[id].lock(PATIENCE).unwrap();
        order.lock().unwrap().push(id);
    };
    thread::scope(|scope| {
        for id in [3, 1, 2] {
            // An on-demand node runs its engine only once it has its ticket and waits.
            let passes = nodes[id].counters().passes;
            scope.spawn(move || take_turn(id));
            wait_until(|| nodes[id].counters().passes > passes);
        }
        drop(held);
        take_turn(0);
    });
    assert_eq!(order.into_inner().unwrap(), [3, 1, 2, 0]);
}

#[test]
fn a_panic_releases_the_lock_and_keeps_the_old_value() {
    let [first, second] = locks(&join(&on_demand()));
    let fail = || {
        let mut held = first.lock(PATIENCE).unwrap();
        *held = 7;
        panic!("an expected panic");
    };
    assert!(catch_unwind(AssertUnwindSafe(fail)).is_err());
    let held = second.lock(Duration::ZERO).unwrap();
    assert_eq!((*held, held.abandoned_by()), (0, Some(0)));
    drop(held);
    assert_eq!(first.lock(Duration::ZERO).unwrap().abandoned_by(), None);
}

#[test]
fn a_thread_cannot_wait_for_itself_or_write_without_the_lock() {
    let nodes = join(&on_demand());
    let ([lock, foreign], node) = (locks(&nodes), &nodes[0]);
    let map = HashMap::<u64, u64>::create_locked(node, "map", &lock).unwrap();
    let unlocked = || node.update(|batch| map.insert_in(batch, 1, 1).map(drop));
    assert_error!(unlocked(), Error::InvalidArgument { .. });
    assert_error!(
        node.update(|_| lock.lock(PATIENCE).map(drop)),
        Error::Reentered
    );
    let _held = lock.lock(PATIENCE).unwrap();
    assert_error!(lock.lock(PATIENCE), Error::Reentered);
    assert_error!(unlocked(), Error::InvalidArgument { .. });
    let other_thread = thread::scope(|scope| scope.spawn(|| lock.lock(SHORT).map(drop)).join());
    assert_error!(other_thread.unwrap(), Error::TimedOut { node: 0, .. });
    let created = HashMap::<u64, u64>::create_locked(node, "other", &foreign);
    assert_error!(created, Error::WrongPool);
}
