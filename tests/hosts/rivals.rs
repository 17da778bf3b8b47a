//! Calls that give one final answer, while another process is clearing up after a death.

use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use bounded_incoherence::faults::{before_flush, interrupt};
use bounded_incoherence::rmc::{self, Controller, ControllerOptions, GRAIN, RegionOptions, Source};
use bounded_incoherence::{Cell, Error, Node, Receiver, Sender, Store, StoreOptions, survey};

use crate::common::{LONG, SHORT, each_flush, hosts, on_demand, once_claimed, pool};
use crate::{assert_error, at_each_flush, during, hasty, pools};

/// More than any of these calls makes, unless it polls.
const FLUSHES: u64 = 150;

/// Runs `ours` while `theirs` is in the pause that it was given, on another thread. That goes on to
/// its end after `skip` of our flushes. Says whether we made so many. `None` if it never paused.
fn beside<R>(
    theirs: impl FnOnce(Box<dyn FnOnce()>) + Send + 'static,
    skip: u64,
    ours: impl FnOnce() -> R,
) -> Option<(R, bool)> {
    let ((paused, has_paused), (resume, resumed)) = (channel(), channel::<()>());
    let rival = std::thread::spawn(move || {
        theirs(Box::new(move || {
            paused.send(()).unwrap();
            resumed.recv().unwrap_err();
        }));
    });
    if has_paused.recv().is_err() {
        rival.join().unwrap();
        return None;
    }
    let finish = move || {
        drop(resume);
        rival.join().unwrap();
    };
    Some(interrupt(skip, finish, ours))
}

/// Kills `victim`, and runs `ask` while its evictor has paused. `None` if another evicted it first,
/// or if this thread stalled for so long that the call may have given up.
fn beside_a_slow_evictor<R>(victim: &Node, ask: impl FnOnce() -> R) -> Option<R> {
    victim.kill().unwrap();
    let (pool, id, start) = (victim.pool().clone(), victim.id(), Instant::now());
    let evict = move |pause: Box<dyn FnOnce()>| {
        once_claimed(pool.clone(), |_| pause());
        pool.evict_dead(id).unwrap();
    };
    let (answer, _) = beside(evict, FLUSHES, ask)?;
    (start.elapsed() < Duration::from_secs(1)).then_some(answer)
}

/// Stages `scene` with nodes 1 and 2 on one host, again for as long as it gives `None`.
fn stage(scene: impl Fn([Node; 2]) -> Option<()>) {
    let is_staged = |_| {
        let [pool] = hosts(8 << 20);
        scene([1, 2].map(|id| pool.join(id, &on_demand()).unwrap())).is_some()
    };
    assert!((0..100).any(is_staged));
}

#[test]
fn the_dead_are_no_members() {
    stage(|[victim, node]| {
        let members = beside_a_slow_evictor(&victim, || node.members())?;
        assert_eq!(members.unwrap(), [2]);
        Some(())
    });
}

#[test]
fn a_dead_writer_is_taken_over_from() {
    stage(|[victim, node]| {
        let _cell = Cell::create(&victim, "cell", 7_u64).unwrap();
        let cell = Cell::<u64>::open(&node, "cell").unwrap();
        beside_a_slow_evictor(&victim, || cell.take_over())?.unwrap();
        cell.set(8).unwrap();
        Some(())
    });
}

#[test]
fn a_dead_borrowers_memory_can_be_borrowed_or_withdrawn() {
    for is_withdrawn in [false, true] {
        stage(|[victim, node]| {
            let donor = Controller::start(&node, &lending()).unwrap();
            let other = node.pool().join(3, &on_demand()).unwrap();
            let [first, next] = [&victim, &other]
                .map(|node| Controller::start(node, &lending().donate(0)).unwrap());
            let grain = RegionOptions::new().size(GRAIN);
            let _region = first.region(&grain).unwrap();
            let take = || match is_withdrawn {
                true => donor.withdraw(GRAIN),
                false => next.region(&grain).map(drop),
            };
            beside_a_slow_evictor(&victim, take)?.unwrap();
            Some(())
        });
    }
}

#[test]
fn a_later_run_expects_a_dead_peer_back() {
    stage(|[victim, node]| {
        let _sender = Sender::attach(&victim, "jobs", 2, 64).unwrap();
        drop((Receiver::attach(&node, "jobs", 1, 64).unwrap(), node));
        let node = victim.pool().join(2, &on_demand()).unwrap();
        let attach = || Receiver::attach(&node, "jobs", 1, 64).unwrap();
        let mut receiver = beside_a_slow_evictor(&victim, attach)?;
        node.pool().evict_dead(1).unwrap();
        assert_error!(receiver.recv(SHORT), Error::TimedOut { node: 1, .. });
        Some(())
    });
}

fn lending() -> ControllerOptions {
    let options = ControllerOptions::new().timeout(LONG);
    options.donate(GRAIN).source(Source::Pool)
}

#[test]
fn a_dead_donors_stock_goes_to_its_successor() {
    stage(|[victim, node]| {
        let folder = tempfile::tempdir().unwrap();
        let options = lending().source(Source::File(folder.path().join("memory")));
        let _donor = Controller::start(&victim, &options).unwrap();
        beside_a_slow_evictor(&victim, || Controller::start(&node, &options))?.unwrap();
        Some(())
    });
}

#[test]
fn a_donor_is_gone_while_its_evictor_is_stopped() {
    stage(|[victim, node]| {
        let _donor = Controller::start(&victim, &lending()).unwrap();
        let borrower = Controller::start(&node, &lending().donate(0)).unwrap();
        let region = borrower.region(&RegionOptions::new().size(GRAIN)).unwrap();
        region.check_donors().unwrap();
        victim.kill().unwrap();
        let (sender, checked) = channel();
        once_claimed(node.pool().clone(), move |_| {
            let check = region.check_donors();
            assert_error!(check, rmc::Error::Pool(Error::PeerGone { node: 1, .. }));
            assert_error!(region.reserve(GRAIN), rmc::Error::OutOfMemory { .. });
            let _ = sender.send(());
        });
        node.pool().evict_dead(1).unwrap();
        // The borrower's own thread may have been the first to evict.
        checked.try_recv().ok()
    });
}

#[test]
fn a_dead_member_that_cannot_be_evicted_leaves_no_free_id() {
    let (folder, pool) = (tempfile::tempdir().unwrap(), pool(8 << 20));
    let [_first, donor, victim, _last] = pool.join_all(&on_demand()).unwrap();
    let path = folder.path().join("memory");
    let _donor = Controller::start(&donor, &lending().source(Source::File(path.clone()))).unwrap();
    let borrower = Controller::start(&victim, &lending().donate(0)).unwrap();
    let _region = borrower.region(&RegionOptions::new().size(GRAIN)).unwrap();
    std::fs::remove_file(path).unwrap();
    victim.kill().unwrap();
    assert_error!(pool.join_any(&on_demand()), Error::NoFreeId { .. });
}

#[test]
fn an_id_that_is_freed_during_the_search_is_found() {
    at_each_flush(|skip| {
        let [pool, ..] = pools();
        let nodes: [Node; 4] = pool.join_all(&hasty()).unwrap();
        nodes[3].kill().unwrap();
        let rival = nodes[0].clone();
        let (node, rival) = during(skip, || pool.join_any(&hasty()), move || rival.members());
        assert_eq!(node.unwrap().id(), 3);
        rival.map(drop)
    });
}

#[test]
fn a_stopped_evictor_is_waited_for_once() {
    let [pool] = hosts(1 << 20);
    let options = on_demand().timeout(Duration::from_secs(2));
    let [victim, node] = [1, 2].map(|id| pool.join(id, &options).unwrap());
    victim.kill().unwrap();
    let (sender, asked) = channel();
    once_claimed(pool.clone(), move |_| {
        let ask = |_| interrupt(12, || (), || node.members().unwrap());
        sender.send([1, 2].map(ask)).unwrap();
    });
    assert!(pool.evict_dead(1).unwrap());
    assert_eq!(
        asked.try_recv().unwrap(),
        [(vec![1, 2], true), (vec![1, 2], false)]
    );
}

#[test]
fn one_that_is_evicted_during_the_look_is_no_member() {
    let mut overtaken = 0;
    at_each_flush(|skip| {
        let [pool, ..] = pools();
        let [first, second, node] = pool.join_all(&hasty()).unwrap();
        assert_eq!(node.members().unwrap(), [0, 1, 2]);
        first.kill().unwrap();
        second.kill().unwrap();
        let rival = move || {
            let is_door_open = survey::claims(&pool).unwrap().is_empty();
            is_door_open && pool.join(1, &hasty()).is_ok()
        };
        let (members, rival) = during(skip, || node.members(), rival);
        assert_eq!(members.unwrap(), [2]);
        rival.map(|has_evicted| overtaken += u32::from(has_evicted))
    });
    assert!(overtaken > 3);
}

#[test]
fn a_root_is_created_in_the_slot_that_a_rival_frees() {
    let pool = pool(1 << 20);
    let node = pool.join(0, &on_demand()).unwrap();
    Cell::create(&node, "it", 0_u8).unwrap();
    let refusal = (0..).find_map(|name| Cell::create(&node, &format!("{name}"), 0_u8).err());
    assert!(matches!(refusal, Some(Error::TooManyRoots { .. })));
    let flushes = each_flush(|skip| {
        let victim = pool.join(1, &on_demand()).unwrap();
        let _held = Cell::<u8>::open(&victim, "it").unwrap();
        node.remove_name("it").unwrap();
        victim.kill().unwrap();
        let rival = pool.join(2, &hasty()).unwrap();
        let sweep = move || drop(rival.reclaim_all(Duration::ZERO));
        let (cell, was_reached) = interrupt(skip, sweep, || Cell::create(&node, "it", 0_u8));
        cell.unwrap();
        was_reached
    });
    assert!(flushes > 20, "{flushes}");
}

const RESERVED: usize = 600_000;

/// A node has died with most of the heap reserved. Runs `ours` on a survivor, while another has
/// paused after `their_skip` flushes in giving that back.
fn beside_an_heir<R>(
    their_skip: u64,
    skip: u64,
    ours: impl FnOnce(&Store) -> R,
) -> Option<(R, bool)> {
    let [victim, heir, node] = pool(1 << 20).join_all(&on_demand()).unwrap();
    let attach = |node| Store::attach(node, "kv", &StoreOptions::new()).unwrap();
    let _reserved = attach(&victim).reserve("big", RESERVED).unwrap();
    let store = attach(&node);
    victim.kill().unwrap();
    for survivor in [&heir, &node] {
        survivor.members().unwrap();
        survivor.reader_engine().unwrap();
    }
    let inherit = move |pause| {
        before_flush(their_skip, pause);
        // The other survivor stands still until this is over.
        let _ = heir.reclaim_all(Duration::ZERO);
    };
    beside(inherit, skip, || ours(&store))
}

#[test]
fn reclaiming_all_waits_for_a_rival_heir() {
    let mut waits = 0;
    each_flush(|their_skip| {
        let free_after = |store: &Store| {
            store.node().reclaim_all(LONG).unwrap();
            store.node().pool().heap_usage().unwrap().free_bytes
        };
        let Some((free, has_waited)) = beside_an_heir(their_skip, FLUSHES, free_after) else {
            return false;
        };
        assert!(free > RESERVED, "{free}");
        waits += u32::from(has_waited);
        true
    });
    assert!(waits > 0);
}

#[test]
fn reclaiming_all_leaves_the_estate_to_an_heir_that_has_stopped() {
    each_flush(|their_skip| {
        let reclaim = |store: &Store| store.node().reclaim_all(Duration::ZERO).unwrap();
        beside_an_heir(their_skip, u64::MAX, reclaim).is_some()
    });
}

#[test]
fn a_put_finds_the_room_that_a_rival_heir_makes() {
    let value = vec![1; RESERVED];
    let put = |their_skip, skip| {
        let (is_new, was_reached) =
            beside_an_heir(their_skip, skip, |store| store.put("k", &value)).unwrap();
        assert!(is_new.unwrap());
        was_reached
    };
    let in_the_way = (0..)
        .find(|their_skip| put(*their_skip, 2 * FLUSHES))
        .unwrap();
    (0..FLUSHES).for_each(|skip| assert!(put(in_the_way, skip)));
}
