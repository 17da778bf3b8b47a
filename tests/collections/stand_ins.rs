//! A partitioned map whose owner is away.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use bounded_incoherence::faults::{Rule, interrupt};
use bounded_incoherence::{Error, HashMap, Node, Partitioned, PoolOptions, survey};

use crate::support::*;

type Numbers = Partitioned<HashMap<u64, u64>>;

fn attach(node: &Node) -> Numbers {
    Numbers::attach(node, "map", &[1]).unwrap()
}

fn try_increment_by(map: &Numbers, step: u64) -> Result<(), Error> {
    let add = |old: Option<&u64>| Some(old.unwrap_or(&0) + step);
    map.compute(7, add).map(drop)
}

fn increment_by(map: &Numbers, step: u64) {
    try_increment_by(map, step).unwrap();
}

#[test]
fn no_write_is_lost_or_doubled_while_the_owner_comes_and_goes() {
    for seed in [0, 1, 12] {
        let Rack { nodes, .. } = &Rack::<3>::new(seed, periodic());
        let (clients, is_over) = ([0, 2].map(|id| attach(&nodes[id])), AtomicBool::new(false));
        let in_doubt = AtomicU64::new(0);
        let write = |map: &Numbers| {
            let steps = (0..).take_while(|step| *step < 10 || !is_over.load(Ordering::Relaxed));
            let is_done = |_: &u64| match try_increment_by(map, 1) {
                // The owner came back and began it just as the client withdrew it.
                Err(Error::PeerGone { .. }) => {
                    in_doubt.fetch_add(1, Ordering::Relaxed);
                    false
                }
                outcome => outcome.map(|()| true).unwrap(),
            };
            steps.filter(is_done).count() as u64
        };
        let total: u64 = thread::scope(|scope| {
            let threads = clients.each_ref().map(|map| scope.spawn(|| write(map)));
            for _ in 0..10 {
                increment_by(&attach(&nodes[1]), 1);
                thread::sleep(SHORT / 4);
            }
            is_over.store(true, Ordering::Relaxed);
            threads.map(|thread| thread.join().unwrap()).iter().sum()
        });
        let (count, least) = (clients[0].remove(7).unwrap().unwrap(), total + 10);
        let in_doubt = in_doubt.into_inner();
        assert!(
            in_doubt <= 2 * 10 && total > 0,
            "each return can catch each client once"
        );
        let most = least + in_doubt;
        assert!(
            (least..=most).contains(&count),
            "{count}, not {least} to {most}"
        );
    }
}

#[test]
fn a_stand_in_sees_what_the_one_before_wrote_and_so_does_the_owner() {
    for reader in [1, 2] {
        needs(Rule::DataInvalidate, |omitted| {
            let nodes = join::<3>(&on_demand());
            attach(&nodes[1])
                .extend((0..500).map(|key| (key, 0)))
                .unwrap();
            let (first, client) = (attach(&nodes[0]), attach(&nodes[2]));
            assert_eq!(client.insert(7, 1).unwrap(), Some(0));
            nodes[1].reader_engine().unwrap();
            first.insert(7, 2).unwrap();
            omit(&nodes[reader], omitted);
            let map = if reader == 1 {
                attach(&nodes[1])
            } else {
                client
            };
            map.insert(7, 3).unwrap() == Some(2)
        });
    }
}

#[test]
fn a_stand_in_sees_what_the_owner_wrote_just_before_it_went() {
    for skip in 0..20 {
        let nodes = join::<2>(&on_demand());
        attach(&nodes[1]).put(7, 0).unwrap();
        let map = attach(&nodes[0]);
        map.put(7, 1).unwrap();
        // The client has it cached that the owner is away, so it takes the lock before it looks.
        let own = attach(&nodes[1]);
        let meanwhile = move || increment_by(&own, 10);
        let (old, has_gone) = interrupt(skip, meanwhile, || map.insert(7, 2).unwrap());
        assert!(has_gone);
        let now = map.remove(7).unwrap();
        assert!(
            [(Some(11), Some(2)), (Some(1), Some(12))].contains(&(old, now)),
            "{skip}: {old:?}, then {now:?}"
        );
    }
}

#[test]
fn nobody_stands_in_for_an_owner_that_is_back() {
    for (culprit, rule) in [(0, Rule::TakeOver), (1, Rule::DataWriteBack)] {
        needs(rule, |omitted| {
            let nodes = join::<2>(&on_demand());
            drop(attach(&nodes[1]));
            let map = attach(&nodes[0]);
            map.put(1, 1).unwrap();
            omit(&nodes[culprit], omitted);
            let own = attach(&nodes[1]);
            map.put(1, 2).unwrap();
            own.get(1).unwrap() == Some(2)
        });
    }
}

#[test]
fn a_request_that_a_dead_owner_never_began_is_not_refused() {
    for has_successor in [false, true] {
        let pool = pool(16 << 20);
        let [client, owner] = pool.join_all(&on_demand()).unwrap();
        let (map, own) = (attach(&client), attach(&owner));
        map.put(1, 1).unwrap();
        owner.kill().unwrap();
        drop((own, owner));
        let _successor = has_successor.then(|| pool.join(1, &on_demand()).unwrap());
        assert_eq!(map.insert(1, 2).unwrap(), Some(1));
    }
}

#[test]
fn an_owner_on_another_host_is_stood_in_for_only_once_it_is_evicted() {
    let rack = bounded_incoherence::Rack::new(4 << 20).unwrap();
    let [east, west] = ["east", "west"].map(|name| rack.host(name).unwrap());
    let pool = east.create(&PoolOptions::new(0).nodes(3)).unwrap();
    let client = pool.join(0, &on_demand().timeout(SHORT)).unwrap();
    let owner = west.open().unwrap().join(1, &on_demand()).unwrap();
    let (map, own) = (attach(&client), attach(&owner));
    own.put(1, 1).unwrap();
    owner.kill().unwrap();
    assert_error!(map.insert(1, 2), Error::TimedOut { node: 1, .. });
    assert!(west.open().unwrap().evict_dead(1).unwrap());
    assert_eq!(map.insert(1, 3).unwrap(), Some(1));
    west.land_dirty_lines().unwrap();
    client.reader_engine().unwrap();
    assert_eq!((map.get(1).unwrap(), map.len().unwrap()), (Some(3), 1));
}

#[test]
fn a_writer_killed_at_any_flush_leaves_the_next_a_whole_shard() {
    // Node 1 dies while it arrives and writes as the owner, and node 2 as a stand-in.
    for victim in [1, 2] {
        let has_died = |skip: &u64| {
            let rack = bounded_incoherence::Rack::new(512 << 10).unwrap();
            let [east, west] = ["east", "west"].map(|name| rack.host(name).unwrap());
            let pool = east.create(&PoolOptions::new(0).nodes(3)).unwrap();
            let [survivor, owner] = pool.join_all(&on_demand()).unwrap();
            attach(&owner).extend((0..40).map(|key| (key, 0))).unwrap();
            drop(owner);
            let map = attach(&survivor);
            let doomed = west.open().unwrap().join(victim, &on_demand()).unwrap();
            let node = doomed.clone();
            let (_, has_died) = interrupt(
                *skip,
                move || node.kill().unwrap(),
                || Numbers::attach(&doomed, "map", &[1])?.extend((20..60).map(|key| (key, 1))),
            );
            if has_died {
                west.open().unwrap().evict_dead(victim).unwrap();
            }
            map.put(100, 0).unwrap();
            west.land_dirty_lines().unwrap();
            survivor.reader_engine().unwrap();
            let values: Vec<u64> =
                (map.values(&survivor.bi_enter()).map(|it| *it.unwrap())).collect();
            let found = (map.len().unwrap(), values.len(), values.iter().sum::<u64>());
            assert!(
                [(41, 41, 0), (61, 61, 40)].contains(&found),
                "{skip}: {found:?}"
            );
            assert_eq!(survey::check(&pool).unwrap().problem_count, 0);
            has_died
        };
        assert!((0..).take_while(has_died).count() > 15);
    }
}
