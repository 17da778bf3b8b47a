//! When each invalidation strategy wins. An operation is one period of a reader: a pass and its
//! lookups. The writer's updates come between the periods, and are not timed.

use std::hint::black_box;
use std::time::{Duration, Instant};

use bounded_incoherence::{Invalidation, Link, Node, NodeOptions, OrderedMap, Root, Tracking};
use criterion::Criterion;

use crate::side_by_side::{Contender, compare};
use crate::{entries, key};

#[derive(Clone, Copy)]
struct Load {
    keys: u64,
    /// In each period, one by one, to any keys.
    updates: u64,
    lookups: u64,
    /// How many different keys the reader ever asks for.
    keys_read: u64,
}

fn nodes(invalidation: Invalidation) -> [Node; 2] {
    let options = NodeOptions::new().on_demand().invalidation(invalidation);
    crate::pool().join_all(&options).unwrap()
}

fn periods(count: u64, mut write: impl FnMut(), mut read: impl FnMut()) -> Duration {
    let period = |_| {
        write();
        let start = Instant::now();
        read();
        start.elapsed()
    };
    (0..count).map(period).sum()
}

fn reader(name: &str, invalidation: Invalidation, load: Load) -> Contender<'_> {
    let [writer, reader] = nodes(invalidation);
    let written = OrderedMap::<u64, u64>::create(&writer, "map").unwrap();
    written.extend(entries(load.keys)).unwrap();
    let map = OrderedMap::<u64, u64>::open(&reader, "map").unwrap();

    let routine = move |count: u64| {
        let write = || {
            for _ in 0..load.updates {
                written.insert(key(fastrand::u64(..load.keys)), 0).unwrap();
            }
        };
        let read = || {
            reader.reader_engine().unwrap();
            for _ in 0..load.lookups {
                black_box(map.get(key(fastrand::u64(..load.keys_read))).unwrap());
            }
        };
        periods(count, write, read)
    };
    (name, Box::new(routine))
}

pub fn on_a_map(criterion: &mut Criterion) {
    let loads = [
        ("few updates", [1 << 16, 10, 1000, 1 << 16]),
        ("small map, many updates", [1 << 8, 1000, 1000, 1 << 8]),
        ("few keys read, many updates", [1 << 16, 1000, 100, 4]),
    ];
    for (title, [keys, updates, lookups, keys_read]) in loads {
        let load = Load {
            keys,
            updates,
            lookups,
            keys_read,
        };
        let contenders = vec![
            reader("Modified", Invalidation::Modified, load),
            reader("Whole", Invalidation::Whole, load),
            reader("Accessed", Invalidation::Accessed, load),
        ];
        compare(criterion, &format!("strategy, {title}"), contenders);
    }
}

/// 64 links, of which the writer sets or clears one in each of 1000 updates a period.
fn switchboard(name: &str, invalidation: Invalidation, tracking: Tracking) -> Contender<'_> {
    let [writer, reader] = nodes(invalidation);
    let root = Root::create(&writer, "links", Link::<[Link<u64>]>::null()).unwrap();
    writer
        .update(|batch| {
            let links = batch.bi_alloc_slice_with(64, tracking, |_| Link::null())?;
            batch.bi_assign_pointer(&links[0], Some(batch.bi_alloc(1, tracking)?))?;
            batch.bi_assign_pointer(&root, Some(links))
        })
        .unwrap();
    let seen = Root::<Link<[Link<u64>]>>::open(&reader, "links").unwrap();
    let hook = (tracking == Tracking::Untracked).then(|| {
        let (node, seen) = (reader.clone(), seen.clone());
        reader.on_engine_pass(move |stale| {
            let guard = node.bi_enter();
            let links = guard.bi_dereference(&seen).unwrap().unwrap();
            stale.add(&*links).unwrap();
        })
    });
    let flip = move |_| {
        let flipped = writer.update(|batch| {
            let links = batch.bi_dereference(&root)?.unwrap();
            let target = batch.bi_dereference(&links[0])?;
            let link = &links[fastrand::usize(1..64)];
            batch.bi_assign_pointer(link, target.filter(|_| fastrand::bool()))
        });
        flipped.unwrap();
    };
    let routine = move |count: u64| {
        let _keep = &hook;
        let read = || {
            reader.reader_engine().unwrap();
            let guard = reader.bi_enter();
            for link in guard.bi_dereference(&seen).unwrap().unwrap().iter() {
                black_box(guard.bi_dereference(link).unwrap());
            }
        };
        periods(count, || (0..1000).for_each(&flip), read)
    };
    (name, Box::new(routine))
}

pub fn callback(criterion: &mut Criterion) {
    let contenders = vec![
        switchboard("Modified", Invalidation::Modified, Tracking::Tracked),
        switchboard("Whole", Invalidation::Whole, Tracking::Tracked),
        switchboard("Accessed", Invalidation::Accessed, Tracking::Tracked),
        switchboard("callback", Invalidation::Modified, Tracking::Untracked),
    ];
    compare(criterion, "strategy, a few busy links", contenders);
}
