//! What updates cost the readers, and what they cost the writer.

use std::hint::black_box;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use bounded_incoherence::{HashMap, Lock, NodeOptions, OrderedMap, Partitioned};
use criterion::Criterion;

use crate::side_by_side::{Contender, compare, looping};
use crate::{entries, key, probes};

const KEYS: u64 = 1 << 16;
const LOOKUPS_PER_UPDATE: u64 = 9;
/// How many batches the writer may be behind before the reader has to wait for it.
const BACKLOG: usize = 4;

/// Times a reader that orders one batch from another node's thread for every so many lookups. The
/// time includes the reader's engine, and any wait for the writer, so the rate is never less.
fn reader<'a>(name: &'a str, probes: &'a [u64], batch: Option<u64>) -> Contender<'a> {
    let options = NodeOptions::new().on_demand();
    let [writer, reader] = crate::pool().join_all(&options).unwrap();
    let written = OrderedMap::<u64, u64>::create(&writer, "map").unwrap();
    written.extend(entries(KEYS)).unwrap();
    let map = OrderedMap::<u64, u64>::open(&reader, "map").unwrap();
    let (mut next, mut rng) = (0, fastrand::Rng::with_seed(1));
    let routine = move |count: u64| {
        // Whole batches only, and enough of them to be in a steady state.
        let stride = batch.unwrap_or(1024) * LOOKUPS_PER_UPDATE;
        let strides = count.div_ceil(stride).max(2 * BACKLOG as u64);
        let (orders, inbox) = mpsc::sync_channel::<u64>(BACKLOG);
        let (written, rng) = (&written, &mut rng);
        let cores = core_affinity::get_core_ids().unwrap();
        let (own_core, other_core) = (cores[0], cores[cores.len() - 1]);
        let write = move || {
            core_affinity::set_for_current(other_core);
            loop {
                // Polled, so that the reader never pays for waking this thread.
                let changes = match inbox.try_recv() {
                    Ok(changes) => changes,
                    Err(mpsc::TryRecvError::Empty) => {
                        std::hint::spin_loop();
                        continue;
                    }
                    Err(mpsc::TryRecvError::Disconnected) => return,
                };
                // Half insert and half remove, so the map keeps its size.
                let change = |_| (key(rng.u64(..2 * KEYS)), rng.bool().then_some(0));
                written.apply((0..changes).map(change)).unwrap();
            }
        };
        let read = || {
            core_affinity::set_for_current(own_core);
            let (orders, start) = (orders, Instant::now());
            for _ in 0..strides {
                if let Some(changes) = batch {
                    while orders.try_send(changes).is_err() {
                        reader.catch_up_within(Duration::from_millis(1)).unwrap();
                    }
                }
                for index in next..next + stride as usize {
                    if index % 1024 == 0 {
                        reader.catch_up_within(Duration::from_millis(1)).unwrap();
                    }
                    black_box(map.get(probes[index & (probes.len() - 1)]).unwrap());
                }
                next += stride as usize;
            }
            start
        };
        let start = std::thread::scope(|scope| {
            scope.spawn(write);
            scope.spawn(read).join().unwrap()
        });
        start
            .elapsed()
            .mul_f64(count as f64 / (strides * stride) as f64)
    };
    (name, Box::new(routine))
}

pub fn beside_lookups(criterion: &mut Criterion) {
    let probes = probes(KEYS);
    let contenders = vec![
        reader("no updates", &probes, None),
        reader("batches of 64", &probes, Some(64)),
        reader("batches of 1024", &probes, Some(1024)),
        reader("batches of 8192", &probes, Some(8192)),
        reader("batches of 16384", &probes, Some(16384)),
    ];
    compare(criterion, "lookups beside updates", contenders);
}

pub fn by_kind_of_writer(criterion: &mut Criterion) {
    let [node, other] = crate::pool().join_all(&NodeOptions::new()).unwrap();
    let lock = Lock::create(&node, "lock", ()).unwrap();
    let hash = HashMap::<u64, u64>::create(&node, "hash").unwrap();
    let ordered = OrderedMap::<u64, u64>::create(&node, "ordered").unwrap();
    let locked = HashMap::<u64, u64>::create_locked(&node, "locked", &lock).unwrap();
    hash.extend(entries(KEYS)).unwrap();
    ordered.extend(entries(KEYS)).unwrap();
    locked.extend(entries(KEYS)).unwrap();
    let attach = |node| Partitioned::<HashMap<u64, u64>>::attach(node, "parts", &[1]).unwrap();
    // Attached for a round at a time, so that the owner's thread does not poll beside the others.
    let delegated = |count: u64| {
        let (owner, client) = (attach(&other), attach(&node));
        if owner.is_empty().unwrap() {
            owner.extend(entries(KEYS)).unwrap();
        }
        let start = Instant::now();
        (0..count).for_each(|_| _ = client.insert(key(fastrand::u64(..KEYS)), 0).unwrap());
        start.elapsed()
    };
    let any = || key(fastrand::u64(..KEYS));
    let contenders = vec![
        looping("HashMap", || _ = hash.insert(any(), 0).unwrap()),
        looping("OrderedMap", || _ = ordered.insert(any(), 0).unwrap()),
        looping("HashMap with a lock", || {
            locked.insert(any(), 0).unwrap();
        }),
        ("HashMap by delegation", Box::new(delegated)),
    ];
    compare(criterion, "insert", contenders);
}
