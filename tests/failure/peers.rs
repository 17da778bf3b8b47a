//! Peers that die or stop at a barrier or a channel.

use std::time::Duration;

use bounded_incoherence::faults::interrupt;
use bounded_incoherence::{Barrier, Error, Receiver, Sender};

use crate::{Actor, LONG, SHORT, assert_error, each_flush, on_demand, pool};

#[test]
fn a_barrier_reports_a_peer_that_dies_during_the_wait_and_takes_its_successor() {
    let pool = pool(1 << 20);
    let node = pool.join(0, &on_demand()).unwrap();
    let mut barrier = Barrier::attach(&node, "barrier", 2).unwrap();
    let arrive_once: fn(&_) = |line: &crate::actor::Line| {
        let node = line.pool().join(1, &on_demand()).unwrap();
        let mut barrier = Barrier::attach(&node, "barrier", 2).unwrap();
        barrier.arrive().unwrap();
        line.pause();
    };
    let mut peer = Actor::paused(&pool, arrive_once);
    barrier.arrive_and_wait(LONG).unwrap();

    peer.stop();
    assert_error!(
        barrier.arrive_and_wait(SHORT),
        Error::TimedOut { node: 1, .. }
    );
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(SHORT);
            peer.kill();
        });
        assert_error!(barrier.wait(LONG), Error::PeerGone { node: 1, .. });
    });

    // One that has arrived is no obstacle, dead or not.
    Actor::paused(&pool, arrive_once).kill();
    barrier.wait(LONG).unwrap();
    assert_error!(
        barrier.arrive_and_wait(LONG),
        Error::PeerGone { node: 1, .. }
    );
}

#[test]
fn a_peer_that_dies_before_it_attaches_is_reported() {
    let pool = pool(1 << 20);
    let node = pool.join(0, &on_demand()).unwrap();
    let mut barrier = Barrier::attach(&node, "barrier", 2).unwrap();
    let mut receiver = Receiver::attach(&node, "channel", 1, 64).unwrap();
    Actor::paused(&pool, |line| {
        let _node = line.pool().join(1, &on_demand()).unwrap();
        line.pause();
    })
    .kill();
    assert_error!(
        barrier.arrive_and_wait(LONG),
        Error::PeerGone { node: 1, .. }
    );
    assert_error!(receiver.recv(LONG), Error::PeerGone { node: 1, .. });
}

#[test]
fn a_peer_that_joins_during_the_look_for_it_is_late_and_not_gone() {
    let flushes = each_flush(|skip| {
        let pool = pool(1 << 20);
        let node = pool.join(0, &on_demand()).unwrap();
        let mut barrier = Barrier::attach(&node, "barrier", 2).unwrap();
        let (sender, _peer) = std::sync::mpsc::channel();
        let attach = move || {
            let node = pool.join(1, &on_demand()).unwrap();
            let barrier = Barrier::attach(&node, "barrier", 2).unwrap();
            sender.send(barrier).unwrap();
        };
        let (wait, has_come) = interrupt(skip, attach, || barrier.arrive_and_wait(Duration::ZERO));
        assert_error!(wait, Error::TimedOut { node: 1, .. });
        has_come
    });
    assert!(flushes > 3, "{flushes}");
}

#[test]
fn a_dead_sender_delivers_what_it_flushed_and_its_successor_goes_on() {
    let pool = pool(1 << 20);
    let node = pool.join(0, &on_demand()).unwrap();
    let mut receiver = Receiver::attach(&node, "channel", 1, 256).unwrap();
    Actor::paused(&pool, |line| {
        let node = line.pool().join(1, &on_demand().chaos(3)).unwrap();
        let mut sender = Sender::attach(&node, "channel", 0, 256).unwrap();
        sender.send(b"flushed", LONG).unwrap();
        sender.push(b"never flushed", LONG).unwrap();
        line.pause();
    })
    .kill();
    assert_eq!(receiver.recv(LONG).unwrap(), b"flushed");
    assert_error!(receiver.recv(LONG), Error::PeerGone { node: 1, .. });

    let successor = pool.join(1, &on_demand()).unwrap();
    let mut sender = Sender::attach(&successor, "channel", 0, 256).unwrap();
    sender.send(b"again", LONG).unwrap();
    assert_eq!(receiver.recv(LONG).unwrap(), b"again");
}

#[test]
fn a_full_channel_reports_a_dead_receiver_and_keeps_the_rest_for_its_successor() {
    let pool = pool(1 << 20);
    let node = pool.join(0, &on_demand()).unwrap();
    let mut sender = Sender::attach(&node, "channel", 1, 256).unwrap();
    sender.send(&[0], LONG).unwrap();
    let mut peer = Actor::paused(&pool, |line| {
        let node = line.pool().join(1, &on_demand()).unwrap();
        let mut receiver = Receiver::attach(&node, "channel", 0, 256).unwrap();
        assert_eq!(receiver.recv(LONG).unwrap(), [0]);
        line.pause();
    });
    peer.stop();
    let unsent = (1..).find(|next| !sender.try_push(&[*next]).unwrap());
    assert_error!(sender.send(&[0], SHORT), Error::TimedOut { node: 1, .. });
    peer.kill();
    assert_error!(sender.send(&[0], LONG), Error::PeerGone { node: 1, .. });

    let successor = pool.join(1, &on_demand()).unwrap();
    let mut receiver = Receiver::attach(&successor, "channel", 0, 256).unwrap();
    for expected in 1..unsent.unwrap() {
        assert_eq!(receiver.recv(LONG).unwrap(), [expected]);
    }
    assert_eq!(receiver.try_recv().unwrap(), None);
}
