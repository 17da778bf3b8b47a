//! Nodes that are stopped, and wake up again.

use bounded_incoherence::{Cell, Error, NodeOptions};

use crate::actor::Line;
use crate::{Actor, LONG, SHORT, assert_error, leaked, on_demand, periodic, pool};

type Value = [u64; 100];

#[test]
fn a_stopped_node_is_named_and_never_evicted_and_reads_correctly_when_it_resumes() {
    const LIMIT: usize = 128 << 10;
    let pool = pool(8 << 20);
    let options = periodic().timeout(SHORT).max_bytes_awaiting_reuse(LIMIT);
    let writer = pool.join(0, &options).unwrap();
    let cell = Cell::<Value>::create(&writer, "cell", [0; _]).unwrap();
    let reader = Actor::paused(&pool, |line| {
        let node = line.pool().join(2, &periodic().chaos(7)).unwrap();
        let cell = Cell::<Value>::open(&node, "cell").unwrap();
        let guard = node.bi_enter();
        let held = cell.read(&guard).unwrap();
        line.say(0);
        let latest = line.hear().unwrap();
        node.reader_engine().unwrap();
        assert_eq!(*std::hint::black_box(held), [0; _]);
        assert_eq!(cell.get().unwrap(), [latest; _]);
        drop(guard);
        line.pause();
    });
    reader.stop();

    let refused = (1..10_000).find(|value| cell.set([*value; _]).is_err());
    let refused = refused.expect("the writer was never held back");
    let claimed = pool.heap_usage().unwrap().claimed_bytes;
    assert!(claimed < 3 * LIMIT, "{claimed}");
    // Ten timeouts, and several rounds of the search for dead members.
    for _ in 0..10 {
        let error = cell.set([refused; _]).unwrap_err();
        assert!(matches!(error, Error::Lagging { node: 2, .. }), "{error}");
        assert!(error.to_string().contains("node 2"));
    }
    assert_error!(writer.reclaim_all(SHORT), Error::Lagging { node: 2, .. });
    assert_error!(
        writer.wait_until_visible(SHORT),
        Error::TimedOut { node: 2, .. }
    );
    assert_error!(pool.evict_dead(2), Error::NodeTaken { node: 2, .. });
    assert_error!(pool.join(2, &periodic()), Error::NodeTaken { node: 2, .. });
    assert_eq!(writer.members().unwrap(), [0, 2]);
    assert_eq!(pool.heap_usage().unwrap().claimed_bytes, claimed);

    reader.line.say(refused - 1);
    reader.signal(libc::SIGCONT);
    reader.line.hear().expect("the reader failed");
    writer.reclaim_all(LONG).unwrap();
    cell.set([refused; _]).unwrap();
    reader.finish();
}

fn wake_evicted(line: &Line, options: &NodeOptions) {
    let node = line.pool().join(1, options).unwrap();
    let theirs = Cell::<u64>::open(&node, "cell").unwrap();
    let own = Cell::create(&node, "own", 1_u64).unwrap();
    line.pause();
    assert_error!(own.set(2), Error::Evicted { node: 1, .. });
    assert_error!(theirs.get(), Error::Evicted { node: 1, .. });
    assert_error!(node.reader_engine(), Error::Evicted { node: 1, .. });
    assert_error!(node.health(), Error::Evicted { node: 1, .. });
    drop((node, theirs, own));

    let node = line.pool().join(1, options).unwrap();
    let get = |name| Cell::<u64>::open(&node, name).unwrap().get().unwrap();
    assert_eq!((get("cell"), get("own")), (1000, 1));
}

#[test]
fn an_evicted_node_that_wakes_gets_errors_and_may_join_again() {
    let roles: [fn(&Line); 2] = [
        |line| wake_evicted(line, &on_demand()),
        |line| wake_evicted(line, &NodeOptions::new().on_demand()),
    ];
    for role in roles {
        let pool = pool(1 << 20);
        let writer = pool.join(0, &on_demand()).unwrap();
        let cell = Cell::create(&writer, "cell", 0_u64).unwrap();
        let sleeper = Actor::paused(&pool, role);
        sleeper.stop();
        // SAFETY: it is in no section and no update, and its next call is an update.
        assert!(unsafe { pool.evict_unchecked(1) }.unwrap());
        (1..=1000).for_each(|value| cell.set(value).unwrap());
        writer.reclaim_all(LONG).unwrap();
        sleeper.finish();
        assert_eq!(leaked(&pool).objects, 0);
    }
}

#[test]
fn an_evicted_reader_learns_of_it_from_its_engine_thread() {
    let pool = pool(1 << 20);
    Cell::create(&pool.join(0, &on_demand()).unwrap(), "cell", 5_u64).unwrap();
    let node = pool.join(1, &periodic()).unwrap();
    let cell = Cell::<u64>::open(&node, "cell").unwrap();
    // SAFETY: no node writes, so nothing is reused.
    assert!(unsafe { pool.evict_unchecked(1) }.unwrap());
    let start = std::time::Instant::now();
    while cell.get().is_ok() {
        assert!(start.elapsed() < LONG);
        std::thread::yield_now();
    }
    assert_error!(cell.get(), Error::Evicted { node: 1, .. });
}
