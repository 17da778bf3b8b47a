//! What an engine pass costs beyond the flushes that it exists to make.

use std::hint::black_box;

use bounded_incoherence::measure::BareFlush;
use bounded_incoherence::{
    Batch, Cell, Link, Node, NodeOptions, Plain, Pool, PoolOptions, Root, Shared, Tracking,
};
use criterion::Criterion;

use crate::flushes::prepared;
use crate::side_by_side::compare;

/// A link in a line of its own.
#[derive(Plain)]
#[repr(C, align(64))]
struct Slot {
    link: Link<u64>,
    rest: [u64; 7],
}

type Table = Root<Link<[Slot]>>;

fn slots<'g>(guard: &'g bounded_incoherence::Guard<'_>, table: &'g Table) -> &'g [Slot] {
    Shared::into_ref(guard.bi_dereference(table).unwrap().unwrap())
}

/// A writer changes links in `lines` lines that the reader has cached, in runs of `run` lines.
fn compare_pass(criterion: &mut Criterion, lines: usize, run: usize) {
    let pool = Pool::anonymous(&PoolOptions::new(1 << 30).nodes(2).log_entries(1 << 17)).unwrap();
    let [writer, reader] = pool.join_all(&NodeOptions::new().on_demand()).unwrap();
    let written: Table = Root::create(&writer, "table", Link::null()).unwrap();
    let new_slot = |_| Slot {
        link: Link::null(),
        rest: [0; 7],
    };
    writer
        .update(|batch| {
            batch.bi_assign_pointer(
                &written,
                Some(batch.bi_alloc_slice_with(2 * lines, Tracking::Tracked, new_slot)?),
            )
        })
        .unwrap();
    let target = Root::create(&writer, "target", Link::<u64>::null()).unwrap();
    let set_target = |batch: &Batch<'_>| {
        batch.bi_assign_pointer(&target, Some(batch.bi_alloc(0, Tracking::Tracked)?))
    };
    writer.update(set_target).unwrap();
    reader.reader_engine().unwrap();
    let read: Table = Root::open(&reader, "table").unwrap();
    let changed: Vec<usize> = (0..lines)
        .map(|line| line / run * 2 * run + line % run)
        .collect();

    let change = || {
        writer
            .update(|batch| {
                let slots = slots(batch, &written);
                // An assignment that changes nothing is not logged.
                let is_null = batch.bi_dereference(&slots[0].link)?.is_none();
                let target = batch.bi_dereference(&target)?.filter(|_| is_null);
                changed
                    .iter()
                    .try_for_each(|index| batch.bi_assign_pointer(&slots[*index].link, target))
            })
            .unwrap();
    };
    change();
    let before = reader.counters().lines_invalidated;
    reader.reader_engine().unwrap();
    assert!(reader.counters().lines_invalidated - before >= lines as u64);
    let each_changed = |action: fn(&Slot)| {
        let guard = reader.bi_enter();
        let slots = slots(&guard, &read);
        changed.iter().for_each(|index| action(&slots[*index]));
    };
    let cache = || each_changed(|slot| _ = black_box(black_box(slot).rest[0]));
    let flush = BareFlush::for_invalidating();
    let bare = || {
        let guard = reader.bi_enter();
        let slots = slots(&guard, &read);
        flush.batch(slots.chunks(2 * run).flat_map(|pair| &pair[..run]));
    };
    let contenders = vec![
        prepared(
            "bare",
            || (change(), reader.reader_engine().unwrap(), cache()).2,
            bare,
        ),
        prepared(
            "engine",
            || (change(), cache()).1,
            || reader.reader_engine().unwrap(),
        ),
    ];
    compare(
        criterion,
        &format!("pass-{lines}-lines-in-runs-of-{run}"),
        contenders,
    );
}

pub fn pass_against_bare_flushes(criterion: &mut Criterion) {
    for lines in [1024, 4096, 65536] {
        for run in [16, 1] {
            compare_pass(criterion, lines, run);
        }
    }
}

/// Every other node has updated one cell since the previous pass.
pub fn pass_by_nodes(criterion: &mut Criterion) {
    let cluster = |count: usize| {
        let pool = Pool::anonymous(&PoolOptions::new(1 << 30).nodes(count)).unwrap();
        let nodes: Vec<Node> = (0..count)
            .map(|id| pool.join(id, &NodeOptions::new().on_demand()).unwrap())
            .collect();
        let create = |node: &Node| Cell::create(node, &node.id().to_string(), 0_u64).unwrap();
        (
            format!("{count}-nodes"),
            nodes[1..].iter().map(create).collect::<Vec<_>>(),
            nodes,
        )
    };
    let clusters = [2, 4, 8, 16, 32, 64].map(cluster);
    let contenders = clusters.iter().map(|(name, cells, nodes)| {
        let update = || cells.iter().for_each(|cell| cell.set(1).unwrap());
        // The others must acknowledge too, or the writers would run out of memory.
        let catch_up = || {
            nodes[1..]
                .iter()
                .for_each(|node| node.reader_engine().unwrap())
        };
        prepared(
            name,
            move || (catch_up(), update()).1,
            || nodes[0].reader_engine().unwrap(),
        )
    });
    compare(criterion, "pass-by-nodes", contenders.collect());
}
