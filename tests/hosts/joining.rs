//! Joiners that race, stop and die, and hosts that look alike.

use bounded_incoherence::{Cell, Error, Node, Pool, PoolOptions, survey};

use crate::actor::LONG;
use crate::{assert_error, assert_sound, at_each_flush, during, hasty, host, pools, race, races};

fn count(node: &Node) -> u64 {
    let cell = Cell::<u64>::open(node, "count").or_else(|_| Cell::create(node, "count", 0));
    let cell = cell.unwrap();
    cell.set(cell.get().unwrap() + 1).unwrap();
    cell.get().unwrap()
}

#[test]
fn a_joiner_that_stops_anywhere_never_shares_its_id() {
    let mut wins = [0; 2];
    at_each_flush(|skip| {
        let [a, b, c] = pools();
        let (first, second) = during(skip, || a.join(0, &hasty()), move || b.join(0, &hasty()));
        let second = second?;
        assert_ne!(first.is_ok(), second.is_ok(), "{first:?}, {second:?}");
        wins[usize::from(second.is_ok())] += 1;
        let winner = first.or(second).unwrap();
        let name = survey::members(&c).unwrap()[0].host.clone();
        assert_eq!(name.unwrap(), host(winner.pool()).name());
        assert_sound(&c);
        Some(())
    });
    assert!(!wins.contains(&0), "{wins:?}");
}

#[test]
fn of_three_hosts_that_join_one_id_at_most_one_wins_and_retrying_gets_one() {
    let (pools, mut retries, mut clashes) = (pools(), 0, 0);
    for round in 1..=races() {
        let winners = loop {
            let outcomes = race(&pools, |pool| pool.join(0, &hasty()));
            for outcome in &outcomes {
                match outcome {
                    Ok(_) | Err(Error::NodeTaken { .. }) => {}
                    Err(Error::TimedOut { .. }) => clashes += 1,
                    Err(error) => panic!("{error}"),
                }
            }
            let winners: Vec<Node> = outcomes.into_iter().flatten().collect();
            if !winners.is_empty() {
                break winners;
            }
            retries += 1;
            assert!(retries <= races(), "nobody wins");
        };
        assert_eq!((winners.len(), count(&winners[0])), (1, round));
    }
    println!(
        "{} races, {clashes} withdrawals, {retries} rounds with no winner",
        races()
    );
    assert!(clashes > 0, "they never met");
    assert_sound(&pools[0]);
}

#[test]
fn hosts_that_join_under_any_id_get_different_ones() {
    let pools = pools();
    for _ in 0..races() / 10 {
        let nodes = race(&pools, |pool| {
            pool.join_any(&hasty().timeout(LONG)).unwrap()
        });
        let mut ids = nodes.each_ref().map(Node::id);
        ids.sort_unstable();
        assert_eq!(ids, [0, 1, 2]);
    }
}

#[test]
fn any_id_is_that_of_the_dead_once_none_is_free() {
    let [a, b, _] = pools();
    let nodes: [Node; 4] = a.join_all(&hasty()).unwrap();
    assert_error!(a.join_any(&hasty()), Error::NoFreeId { nodes: 4, .. });
    nodes[2].kill().unwrap();
    assert_error!(b.join_any(&hasty()), Error::NoFreeId { .. });
    assert_eq!(a.join_any(&hasty()).unwrap().id(), 2);
}

#[test]
fn a_joiner_that_is_killed_anywhere_leaves_nothing_to_land_on_its_successor() {
    at_each_flush(|skip| {
        let [a, b, c] = pools();
        let killer = host(&a);
        during(
            skip,
            || a.join(0, &hasty()),
            move || killer.kill_all().unwrap(),
        )
        .1?;
        // Only its own host can clear the way.
        a.evict_dead(0).unwrap();
        let successor = b.join(0, &hasty()).unwrap();
        host(&a).land_dirty_lines().unwrap();
        assert_eq!(count(&successor), 1);
        assert_eq!(survey::members(&c).unwrap()[0].host.as_deref(), Some("b"));
        assert_sound(&c);
        Some(())
    });
}

#[test]
fn a_clone_of_a_vm_never_evicts_the_original() {
    let [a, ..] = pools();
    drop(a.join(0, &hasty()).unwrap());
    // The snapshot has this host's boot id, and whatever its storage held before the node joined.
    let clone = host(&a).clone_vm("clone").unwrap().open().unwrap();
    let original = a.join(0, &hasty()).unwrap();
    let peer = clone.join(1, &hasty()).unwrap();
    assert_eq!(peer.members().unwrap(), [0, 1]);
    assert_eq!(original.members().unwrap(), [0, 1]);
    assert_error!(clone.evict_dead(0), Error::NodeTaken { .. });
    assert_error!(clone.join(0, &hasty()), Error::NodeTaken { .. });
    original.health().unwrap();
}

#[test]
fn two_hosts_with_one_name_never_both_have_members() {
    at_each_flush(|skip| {
        let [a, ..] = pools();
        let twin = host(&a).clone_vm("a").unwrap().open().unwrap();
        let (first, second) = during(skip, || a.join(0, &hasty()), move || twin.join(1, &hasty()));
        let second = second?;
        assert_ne!(first.is_ok(), second.is_ok(), "{first:?}, {second:?}");
        Some(())
    });
    let [a, ..] = pools();
    let twin = host(&a).clone_vm("a").unwrap().open().unwrap();
    let members: [Node; 2] = a.join_all(&hasty()).unwrap();
    assert_error!(twin.join(2, &hasty()), Error::HostNameTaken { node: 0, .. });
    drop(members);
    twin.join(2, &hasty()).unwrap();
}

#[test]
fn a_host_name_is_recorded_whole_or_refused() {
    let pool = Pool::anonymous(&PoolOptions::new(1 << 20)).unwrap();
    let longest = "h".repeat(64);
    let _node = pool.join(0, &hasty().host_name(&longest)).unwrap();
    assert_eq!(survey::members(&pool).unwrap()[0].host, Some(longest));
    for name in ["", "-f", "two words", "line\n", "é", &"h".repeat(65)] {
        assert_error!(
            pool.join(1, &hasty().host_name(name)),
            Error::InvalidArgument { .. }
        );
    }
}

#[test]
fn an_id_that_has_used_up_its_joins_is_passed_over() {
    use std::os::unix::fs::FileExt;
    let pool = Pool::anonymous(&PoolOptions::new(1 << 20).nodes(2)).unwrap();
    drop(pool.join(0, &hasty()).unwrap());
    let (line, has_left) = (survey::regions(&pool).unwrap().members[0], 2);
    let file = std::fs::File::options().write(true).open(pool.path());
    let word: u64 = ((1 << 24) - 1) << 2 | has_left;
    (file.unwrap().write_all_at(&word.to_le_bytes(), line as u64)).unwrap();
    assert_error!(pool.join(0, &hasty()), Error::InvalidArgument { .. });
    let node = pool.join_any(&hasty()).unwrap();
    assert_eq!(node.id(), 1);
    assert_error!(pool.join_any(&hasty()), Error::NoFreeId { .. });
}
