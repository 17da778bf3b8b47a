//! Flushes that only a narrow scene needs.

use bounded_incoherence::faults::interrupt;
use bounded_incoherence::{Cell, Link, Node, NodeOptions, Pool, Root, Tracking};

use crate::{LONG, assert_whole, each_flush, hosts, on_demand, pool};

fn pools() -> [Pool; 3] {
    hosts(256 << 10)
}

/// Runs `work`, and cuts the power of `pool`'s host after `skip` flushes. False if it has fewer.
fn fail_during<R>(pool: &Pool, skip: u64, work: impl FnOnce() -> R) -> bool {
    let host = pool.host().unwrap().clone();
    interrupt(skip, move || host.fail().unwrap(), work).1
}

fn evict(pool: &Pool) {
    // SAFETY: the hosts of node 1 and of any earlier evictor have failed.
    unsafe {
        pool.clear_claims_unchecked().unwrap();
        pool.evict_unchecked(1).unwrap();
    }
}

fn roots(node: &Node) -> [Root<Link<u64>>; 2] {
    ["x", "y"].map(|name| Root::open(node, name).unwrap())
}

/// Node 1 joins and at once frees two objects, for which it claims nothing. Its host fails after
/// `skip` flushes of that. `None` if there are fewer. The node `creator` has made them, and left.
fn half_freed(creator: usize, skip: u64, options: &NodeOptions) -> Option<[Pool; 3]> {
    let pools = pools();
    let creator = pools[2].join(creator, &on_demand()).unwrap();
    for name in ["x", "y"] {
        let root = Root::create(&creator, name, Link::<u64>::null()).unwrap();
        (creator.update(|batch| {
            batch.bi_assign_pointer(&root, Some(batch.bi_alloc(7, Tracking::Tracked)?))
        }))
        .unwrap();
    }
    drop(creator);
    let writer = pools[0].join(1, options).unwrap();
    let roots = roots(&writer);
    let free_both = || {
        writer.update(|batch| {
            roots.iter().try_for_each(|root| {
                let object = batch.bi_dereference(root)?.unwrap();
                batch.bi_assign_pointer(root, None)?;
                // SAFETY: the root held the only link, and there is no other writer.
                unsafe { batch.bi_free(object) }
            })
        })
    };
    fail_during(&pools[0], skip, free_both).then_some(pools)
}

#[track_caller]
fn assert_both_or_neither(pool: &Pool) {
    let reader = pool.join(0, &on_demand()).unwrap();
    let guard = reader.bi_enter();
    let [x, y] = roots(&reader).map(|root| guard.bi_dereference(&root).unwrap().is_some());
    assert_eq!(x, y);
    assert_whole(pool);
    assert_eq!(
        pool.heap_usage().unwrap().live_objects,
        2 + 2 * usize::from(x)
    );
}

#[test]
fn a_first_batch_that_only_frees_is_recovered_though_its_evictors_host_fails_too() {
    let mut scenes = 0;
    for first in (0..).take_while(|skip| half_freed(0, *skip, &on_demand()).is_some()) {
        // The flushes before these are the door's.
        for second in 100.. {
            let [_, b, c] = half_freed(0, first, &on_demand()).unwrap();
            // SAFETY: the host of node 1 has failed.
            let has_failed = fail_during(&b, second, || unsafe { b.evict_unchecked(1) });
            evict(&c);
            assert_both_or_neither(&c);
            scenes += 1;
            if !has_failed {
                break;
            }
        }
    }
    assert!(scenes > 50, "{scenes}");
}

/// The node has begun no journal, so only its opening shows that it has written in one.
#[test]
fn a_first_batch_is_recovered_from_the_journal_of_an_earlier_member() {
    let flushes = each_flush(|skip| half_freed(1, skip, &on_demand()).is_some());
    for seed in 0..30 {
        // The links go last but one, and chaos may have written back some of them.
        let [_, b, _] = half_freed(1, flushes - 2, &on_demand().chaos(seed)).unwrap();
        evict(&b);
        assert_both_or_neither(&b);
    }
}

#[test]
fn a_first_batch_of_which_any_links_have_landed_is_whole_or_absent_under_a_successor() {
    for seed in 0..150 {
        // It fails just before the links are written back.
        let [_, b, _] = half_freed(0, 2, &on_demand().chaos(seed)).unwrap();
        evict(&b);
        assert_eq!(b.host().unwrap().land_dirty_lines().unwrap(), 0);
        let successor = b.join(1, &on_demand()).unwrap();
        let [root, _] = roots(&successor);
        (successor.update(|batch| batch.bi_assign_pointer(&root, batch.bi_dereference(&root)?)))
            .unwrap();
        assert_both_or_neither(&b);
    }
}

#[test]
fn another_host_sees_what_a_node_holds_once_its_frees_have_ripened() {
    let [a, b, _] = pools();
    let node = a.join(0, &on_demand().timeout(LONG)).unwrap();
    let cell = Cell::create(&node, "cell", 0_u64).unwrap();
    let awaiting = || {
        let report = bounded_incoherence::survey::inspect(&b).unwrap();
        report.members[0].bytes_awaiting_reuse
    };
    cell.set(1).unwrap();
    assert_eq!((awaiting(), b.heap_usage().unwrap().live_objects), (64, 2));
    node.bi_reclaim().unwrap();
    assert_eq!(awaiting(), 0);
}

#[test]
fn a_pass_reads_the_entries_that_came_between_its_two_readings() {
    let flushes = each_flush(|skip| {
        let [writer, reader] = pool(1 << 20).join_all(&on_demand()).unwrap();
        let cell = Cell::create(&writer, "cell", 0_u64).unwrap();
        let seen = Cell::<u64>::open(&reader, "cell").unwrap();
        // Their entries go past the line of those that the first reading finds.
        let update = move || (1..=10).for_each(|value| cell.set(value).unwrap());
        let (pass, was_reached) = interrupt(skip, update, || reader.reader_engine());
        pass.unwrap();
        reader.reader_engine().unwrap();
        assert_eq!(seen.get().unwrap(), if was_reached { 10 } else { 0 });
        was_reached
    });
    assert!(flushes > 3, "{flushes}");
}
