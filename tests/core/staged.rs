//! The faulty runs of the protocol's model, step by step. Each must read correctly, and must go
//! wrong once its rule is taken away.

use bounded_incoherence::faults::Rule;
use bounded_incoherence::{
    Cell, Guard, Invalidation, Link, Node, Pool, PoolOptions, Root, Tracking, emulate,
};

use crate::{LONG, needs, omit, on_demand, pool};

/// Two lines: the header's, and a body line.
type Version = [u64; 15];

struct Side {
    node: Node,
    link: Root<Link<Version>>,
}

impl Side {
    fn publish(&self, version: u64) {
        self.node
            .update(|batch| {
                let old = batch.bi_dereference(&self.link)?;
                batch.bi_assign_pointer(
                    &self.link,
                    Some(batch.bi_alloc([version; 15], Tracking::Tracked)?),
                )?;
                // SAFETY: the root held the only link, and writers take turns.
                old.map_or(Ok(()), |old| unsafe { batch.bi_free(old) })
            })
            .unwrap();
    }

    fn read(&self) -> Option<Version> {
        self.node
            .bi_enter()
            .bi_dereference(&self.link)
            .ok()?
            .as_deref()
            .copied()
    }

    /// As if the cache had dropped the link's line and fetched it again.
    fn read_through_refilled_link(&self) -> Option<Version> {
        self.node
            .bi_enter()
            .bi_dereference_fresh(&self.link)
            .ok()?
            .as_deref()
            .copied()
    }

    /// The address of the object, for looking at it again after it may have been reused.
    fn hold(&self, guard: &Guard<'_>) -> *const Version {
        &raw const *guard.bi_dereference(&self.link).unwrap().unwrap()
    }

    /// Loads what memory holds at `object` now, as an eviction and refill would.
    fn refill(&self, object: *const Version) -> Version {
        // SAFETY: the address is in this node's image, which only this thread changes.
        let copy = || unsafe { object.read_volatile() };
        // SAFETY: as above, and the reference ends before the invalidation.
        self.node
            .bi_stale_object_quiescent(|stale| stale.add(unsafe { &*object }).unwrap())
            .unwrap();
        copy()
    }

    fn engine(&self) {
        self.node.reader_engine().unwrap();
    }
}

/// Node 0 has published version 1, and all the others have it cached.
fn stage<const N: usize>(pool: &Pool, without: Option<Rule>) -> [Side; N] {
    let nodes: [Node; N] = pool.join_all(&on_demand()).unwrap();
    Root::create(&nodes[0], "link", Link::<Version>::null()).unwrap();
    let sides = nodes.map(|node| Side {
        link: Root::open(&node, "link").unwrap(),
        node,
    });
    sides[0].publish(1);
    for side in &sides {
        side.engine();
        assert_eq!(side.read(), Some([1; 15]));
        omit(&side.node, without);
    }
    sides
}

/// Leaves version 3 in the block that the reader has cached as version 1.
fn reuse_first_block(writer: &Side, reader: &Side) {
    writer.publish(2);
    reader.engine();
    assert_eq!(writer.node.bi_reclaim().unwrap(), 128);
    writer.publish(3);
}

#[test]
fn a_reader_sees_the_old_value_until_its_engine_runs() {
    let [writer, reader] = emulate().unwrap();
    let cell = Cell::create(&writer, "cell", 0_u64).unwrap();
    let seen = Cell::<u64>::open(&reader, "cell").unwrap();
    for value in 1..100 {
        cell.set(value).unwrap();
        assert_eq!(
            (cell.get().unwrap(), seen.get().unwrap()),
            (value, value - 1)
        );
        reader.reader_engine().unwrap();
        assert_eq!(seen.get().unwrap(), value);
    }
}

/// This is also the run that defeats the paper's `free_mark`: the header says live, the body is stale.
#[test]
fn a_young_object_in_a_reused_block_is_flushed_by_its_reader() {
    needs(Rule::StampCheck, |without| {
        let [writer, reader] = stage(&pool(4 << 20), without);
        reuse_first_block(&writer, &reader);
        reader.read_through_refilled_link() == Some([3; 15])
    });
}

#[test]
fn a_stale_body_behind_a_fresh_header_is_flushed_too() {
    needs(Rule::StampCheck, |without| {
        let [writer, reader] = stage(&pool(4 << 20), without);
        let first = reader.hold(&reader.node.bi_enter());
        reuse_first_block(&writer, &reader);
        let guard = reader.node.bi_enter();
        // SAFETY: the header's line, taken for a link only so as to refill it alone.
        let in_header_line = unsafe { &*first.cast::<Link<u64>>() };
        let _ = guard.bi_dereference_fresh(in_header_line);
        reader.read_through_refilled_link() == Some([3; 15])
    });
}

#[test]
fn the_engine_invalidates_born_objects_and_links_that_the_writer_wrote_back() {
    for rule in [
        Rule::BornFlush,
        Rule::LinkFlush,
        Rule::ObjectWriteBack,
        Rule::LinkWriteBack,
    ] {
        needs(rule, |without| {
            let [writer, reader] = stage(&pool(4 << 20), without);
            reuse_first_block(&writer, &reader);
            reader.engine();
            let third = reader.read();
            writer.publish(4);
            reader.engine();
            (third, reader.read()) == (Some([3; 15]), Some([4; 15]))
        });
    }
}

#[test]
fn a_section_that_took_the_stale_link_holds_the_acknowledgement_back() {
    needs(Rule::LocalGrace, |without| {
        let [writer, reader] = stage(&pool(4 << 20), without);
        writer.publish(2);
        let guard = reader.node.bi_enter();
        let held = reader.hold(&guard);
        reader.engine();
        assert_eq!(
            reader.read(),
            Some([2; 15]),
            "an open section delays no visibility"
        );
        writer.node.bi_reclaim().unwrap();
        writer.publish(3);
        reader.refill(held) == [1; 15]
    });
}

#[test]
fn a_late_engine_never_lets_memory_be_reused() {
    needs(Rule::Acknowledgement, |without| {
        let [writer, reader] = stage(&pool(4 << 20), without);
        writer.publish(2);
        writer.node.bi_reclaim().unwrap();
        writer.publish(3);
        let guard = reader.node.bi_enter();
        reader.refill(reader.hold(&guard)) == [1; 15]
    });
}

#[test]
fn a_lapped_reader_invalidates_everything_and_carries_on() {
    needs(Rule::FullFlush, |without| {
        let pool = Pool::anonymous(&PoolOptions::new(4 << 20).nodes(2).log_entries(8)).unwrap();
        let [writer, reader] = stage(&pool, without);
        (2..=20).for_each(|version| writer.publish(version));
        reader.engine();
        assert_eq!(reader.node.counters().overruns, 1);
        let after_overrun = reader.read();
        writer.publish(21);
        reader.engine();
        assert_eq!(
            (reader.read(), reader.node.counters().overruns),
            (Some([21; 15]), 1)
        );
        after_overrun == Some([20; 15])
    });
}

#[test]
fn a_joiner_invalidates_the_memory_in_use() {
    needs(Rule::FullFlush, |without| {
        let pool = pool(4 << 20);
        let [_writer] = stage(&pool, None);
        // SAFETY: the value is copied out while nobody writes.
        let options = without.map_or(on_demand(), |rule| unsafe { on_demand().omitting(rule) });
        let node = pool.join(1, &options).unwrap();
        Side {
            link: Root::open(&node, "link").unwrap(),
            node,
        }
        .read()
            == Some([1; 15])
    });
}

#[test]
fn a_narrow_stamp_never_makes_a_young_object_look_old() {
    needs(Rule::StampWindow, |without| {
        let pool = Pool::anonymous(&PoolOptions::new(4 << 20).nodes(2).stamp_bits(2)).unwrap();
        let [writer, reader] = stage(&pool, without);
        (2..12).all(|version| {
            writer.publish(version);
            reader.read_through_refilled_link() == Some([version; 15])
        })
    });
}

#[test]
fn a_clock_that_stood_still_moves_on_and_its_objects_settle() {
    let pool = Pool::anonymous(&PoolOptions::new(4 << 20).nodes(2).stamp_bits(3)).unwrap();
    let [writer, reader] = stage(&pool, None);
    (2..12).for_each(|version| writer.publish(version));
    for _ in 0..2 {
        reader.engine();
        writer.node.synchronize_bi().unwrap();
    }
    let before = reader.node.counters();
    assert_eq!(reader.read(), Some([11; 15]));
    assert_eq!(reader.node.counters().young_reads, before.young_reads);
}

#[test]
fn a_settled_read_flushes_nothing_and_a_young_one_flushes_once() {
    let [writer, reader] = stage(&pool(4 << 20), None);
    let before = reader.node.counters();
    assert_eq!(reader.read(), Some([1; 15]));
    assert_eq!(reader.node.counters().fences, before.fences);
    writer.publish(2);
    assert_eq!(reader.read_through_refilled_link(), Some([2; 15]));
    assert_eq!(reader.read(), Some([2; 15]));
    let after = reader.node.counters();
    assert_eq!(
        (
            after.young_reads - before.young_reads,
            after.fences - before.fences
        ),
        (1, 2)
    );
}

#[test]
fn the_two_halves_of_a_pass_make_visible_and_acknowledge() {
    let [writer, reader] = stage(&pool(4 << 20), None);
    writer.publish(2);
    let freed_at = writer.node.now().unwrap();
    reader.node.bi_stale_object_quiescent(|_| {}).unwrap();
    assert_eq!(reader.read(), Some([2; 15]));
    writer.node.wait_until_visible(LONG).unwrap();
    assert!(writer.node.synchronize_bi().unwrap() < freed_at);
    assert_eq!(
        (
            writer.node.bi_reclaim().unwrap(),
            writer.node.counters().bytes_awaiting_reuse
        ),
        (0, 128)
    );
    reader.node.bi_free_object_quiescent().unwrap();
    assert_eq!(writer.node.synchronize_bi().unwrap(), freed_at);
    assert_eq!(
        (
            writer.node.bi_reclaim().unwrap(),
            writer.node.counters().bytes_awaiting_reuse
        ),
        (128, 0)
    );
}

#[test]
fn writers_may_take_turns_and_free_each_others_objects() {
    let pool = pool(4 << 20);
    let sides: [Side; 3] = stage(&pool, None);
    for version in 2..2000 {
        let writer = &sides[version as usize % 2];
        writer.engine();
        writer.publish(version);
        sides[2].engine();
        assert_eq!(sides[2].read(), Some([version; 15]));
    }
    assert_eq!(pool.heap_usage().unwrap().live_objects, 2);
}

#[test]
fn every_strategy_is_stale_until_a_pass_and_fresh_after_it() {
    for strategy in [
        Invalidation::Modified,
        Invalidation::Whole,
        Invalidation::Accessed,
    ] {
        let pool = pool(4 << 20);
        let [writer] = stage(&pool, None);
        let node = pool.join(1, &on_demand().invalidation(strategy)).unwrap();
        let reader = Side {
            link: Root::open(&node, "link").unwrap(),
            node,
        };
        for version in 2..40 {
            assert_eq!(reader.read(), Some([version - 1; 15]), "{strategy:?}");
            writer.publish(version);
            assert_eq!(reader.read(), Some([version - 1; 15]), "{strategy:?}");
            reader.engine();
            // Passes with no reads between them shrink the accessed set to nothing.
            for _ in 0..version % 4 {
                writer.node.bi_reclaim().unwrap();
                writer.publish(version);
                reader.engine();
            }
        }
        assert_eq!(reader.node.counters().overruns, 0);
    }
}
