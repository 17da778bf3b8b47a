//! Whatever a node has done, its cache is clean once it has left.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use crate::cache::{Cache, LINE};
use crate::*;

const LONG: Duration = Duration::from_secs(120);

/// Uses each kind of structure, and breaks off what can be broken off.
fn work(node: &Node, peer: &Node) -> Result<()> {
    let cell = Cell::create(node, "cell", 0_u64)?;
    let map = HashMap::<u64, [u8]>::create(node, "map")?;
    for round in 0..40 {
        cell.set(round)?;
        map.insert(round % 8, &vec![1; 20 * (round * round) as usize][..])?;
        peer.reader_engine()?;
        node.reader_engine()?;
    }
    node.bi_reclaim()?;
    let abandoned = |batch: &Batch<'_>| {
        cell.set_in(batch, 1)?;
        batch.bi_alloc_slice(&[1_u8; 50_000], Tracking::Tracked)?;
        Ok(())
    };
    let failing = |batch: &Batch<'_>| abandoned(batch).and(Err::<(), _>(Error::WrongPool));
    assert!(matches!(node.update(failing), Err(Error::WrongPool)));
    let panicking = |batch: &Batch<'_>| abandoned(batch).map(|()| panic!("on purpose"));
    assert!(catch_unwind(AssertUnwindSafe(|| node.update(panicking))).is_err());

    Sender::attach(node, "out", peer.id(), 4096)?.push(&[1; 1000], LONG)?;
    Sender::attach(peer, "in", node.id(), 4096)?.send(&[1; 100], LONG)?;
    Receiver::attach(node, "in", peer.id(), 4096)?.recv(LONG)?;
    Barrier::attach(node, "barrier", 2)?.arrive()?;
    *Lock::create(node, "lock", 0_u64)?.lock(LONG)? = 1;
    Partitioned::<HashMap<u64, u64>>::attach(node, "parts", &[0])?.insert(1, 1)?;
    let array = SharedArray::<u64>::attach(node, "array", &[2000])?;
    array.own()?.write(0, &[1; 2000]);
    Cell::create(peer, "news", 0_u8)?;
    node.bi_stale_object_quiescent(|_| {})
}

#[test]
fn a_node_that_has_left_has_no_dirty_line() {
    let pool = Pool::anonymous(&PoolOptions::new(4 << 20).nodes(2)).unwrap();
    let options = NodeOptions::new().backend(Backend::Emulated).on_demand();
    let [node, peer] = pool.join_all(&options).unwrap();
    work(&node, &peer).unwrap();
    let core = node.core.clone();
    drop((node, peer));

    // A line that is still dirty lands on this, even if it holds what memory did.
    let memory = Cache::hardware(pool.map().unwrap());
    let lines = (0..pool.size()).step_by(LINE);
    lines.clone().for_each(|line| memory.store(line, u64::MAX));
    core.cache.write_back(0..pool.size());
    let landed: Vec<_> = lines.filter(|at| memory.load(*at) != u64::MAX).collect();
    assert!(landed.is_empty(), "dirty lines at {landed:?}");
}

#[test]
fn a_departed_node_that_stays_in_the_way_does_not_keep_a_wait_going() {
    let [node, departed] = crate::emulate().unwrap();
    drop(departed);
    let mut waiter = crate::node::wait::Waiter::new(Duration::ZERO);
    let goes_on = |_: &u32| node.rcu().pause_for_memory(1, 64, &mut waiter).is_ok();
    assert!((1..10_000).contains(&(0..10_000).take_while(goes_on).count()));
}
