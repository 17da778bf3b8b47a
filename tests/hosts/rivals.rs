//! Calls that ask about a death once, while another process is evicting the dead node.

use std::sync::mpsc::channel;
use std::time::Duration;

use bounded_incoherence::faults::interrupt;
use bounded_incoherence::rmc::{self, Controller, ControllerOptions, GRAIN, RegionOptions, Source};
use bounded_incoherence::{Cell, Error, Node, Pool, Receiver, Sender};

use crate::common::{LONG, SHORT, hosts, on_demand, once_claimed};
use crate::{assert_error, at_each_flush, during, hasty, pools};

/// More than any of these calls makes, unless it polls.
const FLUSHES: u64 = 150;

fn neighbours() -> (Pool, [Node; 2]) {
    let [pool] = hosts(8 << 20);
    let nodes = [1, 2].map(|id| pool.join(id, &on_demand()).unwrap());
    (pool, nodes)
}

/// Kills `victim`, and runs `ask` while its evictor has paused. That goes on once `ask` polls.
fn beside_a_slow_evictor<R>(pool: &Pool, victim: &Node, ask: impl FnOnce() -> R) -> R {
    victim.kill().unwrap();
    let ((claimed, has_claimed), (resume, resumed)) = (channel(), channel::<()>());
    let (pool, id) = (pool.clone(), victim.id());
    let evictor = std::thread::spawn(move || {
        once_claimed(pool.clone(), move |_| {
            claimed.send(()).unwrap();
            resumed.recv().unwrap_err();
        });
        pool.evict_dead(id).unwrap()
    });
    has_claimed.recv().unwrap();
    let finish = move || {
        drop(resume);
        assert!(evictor.join().unwrap());
    };
    interrupt(FLUSHES, finish, ask).0
}

#[test]
fn the_dead_are_no_members() {
    let (pool, [victim, node]) = neighbours();
    let members = beside_a_slow_evictor(&pool, &victim, || node.members());
    assert_eq!(members.unwrap(), [2]);
}

#[test]
fn a_dead_writer_is_taken_over_from() {
    let (pool, [victim, node]) = neighbours();
    let _cell = Cell::create(&victim, "cell", 7_u64).unwrap();
    let cell = Cell::<u64>::open(&node, "cell").unwrap();
    beside_a_slow_evictor(&pool, &victim, || cell.take_over()).unwrap();
    cell.set(8).unwrap();
}

#[test]
fn a_dead_reader_holds_back_no_memory() {
    let (pool, [victim, node]) = neighbours();
    let cell = Cell::create(&node, "cell", 7_u64).unwrap();
    cell.set(8).unwrap();
    assert_eq!(node.bi_reclaim().unwrap(), 0);
    let reclaimed = beside_a_slow_evictor(&pool, &victim, || node.bi_reclaim());
    assert!(reclaimed.unwrap() > 0);
}

#[test]
fn a_later_run_expects_a_dead_peer_back() {
    let (pool, [victim, node]) = neighbours();
    let _sender = Sender::attach(&victim, "jobs", 2, 64).unwrap();
    drop((Receiver::attach(&node, "jobs", 1, 64).unwrap(), node));
    let node = pool.join(2, &on_demand()).unwrap();
    let attach = || Receiver::attach(&node, "jobs", 1, 64).unwrap();
    let mut receiver = beside_a_slow_evictor(&pool, &victim, attach);
    pool.evict_dead(1).unwrap();
    assert_error!(receiver.recv(SHORT), Error::TimedOut { node: 1, .. });
}

fn lending() -> ControllerOptions {
    let options = ControllerOptions::new().timeout(LONG);
    options.donate(GRAIN).source(Source::Pool)
}

#[test]
fn a_donor_is_gone_while_its_evictor_is_stopped() {
    // The borrower's own thread may be the first to evict.
    let is_staged = |_| {
        let (pool, [victim, node]) = neighbours();
        let _donor = Controller::start(&victim, &lending()).unwrap();
        let borrower = Controller::start(&node, &lending().donate(0)).unwrap();
        let region = borrower.region(&RegionOptions::new().size(GRAIN)).unwrap();
        region.check_donors().unwrap();
        victim.kill().unwrap();
        let (sender, checked) = channel();
        once_claimed(pool.clone(), move |_| {
            drop(sender.send((region.check_donors(), region.reserve(GRAIN))));
        });
        pool.evict_dead(1).unwrap();
        let Ok((check, growth)) = checked.try_recv() else {
            return false;
        };
        assert_error!(check, rmc::Error::Pool(Error::PeerGone { node: 1, .. }));
        assert_error!(growth, rmc::Error::OutOfMemory { .. });
        true
    };
    assert!((0..100).any(is_staged));
}

#[test]
fn a_stopped_evictor_is_waited_for_once() {
    let [pool] = hosts(1 << 20);
    let options = on_demand().timeout(Duration::from_millis(200));
    let [victim, node] = [1, 2].map(|id| pool.join(id, &options).unwrap());
    victim.kill().unwrap();
    let (sender, asked) = channel();
    once_claimed(pool.clone(), move |_| {
        let first = node.members().unwrap();
        let (second, has_polled) = interrupt(12, || (), || node.members().unwrap());
        sender.send((first, second, has_polled)).unwrap();
    });
    assert!(pool.evict_dead(1).unwrap());
    assert_eq!(asked.try_recv().unwrap(), (vec![1, 2], vec![1, 2], false));
}

#[test]
fn one_that_is_evicted_during_the_look_is_no_member() {
    at_each_flush(|skip| {
        let [pool, ..] = pools();
        let [first, second, node] = pool.join_all(&hasty()).unwrap();
        assert_eq!(node.members().unwrap(), [0, 1, 2]);
        first.kill().unwrap();
        second.kill().unwrap();
        let rival = move || {
            let is_door_open = bounded_incoherence::survey::claims(&pool)
                .unwrap()
                .is_empty();
            is_door_open.then(|| pool.join(1, &hasty()).map(drop))
        };
        let (members, rival) = during(skip, || node.members(), rival);
        assert_eq!(members.unwrap(), [2]);
        rival.map(drop)
    });
}
