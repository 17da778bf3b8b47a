//! Nodes that are killed: at each named crash point, and at random.

use bounded_incoherence::faults::{CRASH_POINTS, Rule, crash_at};
use bounded_incoherence::{
    Batch, Cell, Error, HashMap, Lock, Node, OrderedMap, Pool, PoolOptions, Result, survey,
};

use crate::actor::Line;
use crate::{Actor, LONG, assert_error, leaked, on_demand, periodic, pool};

/// Lies apart from its block.
type Large = [u64; 5000];
const KEYS: u64 = 40;

/// Structures that node 1 writes in numbered steps. Any node may write `common`.
struct Ledger {
    lock: Lock,
    common: Cell<u64>,
    small: Cell<u64>,
    large: Cell<Large>,
    hash: HashMap<u64, u64>,
    tree: OrderedMap<u64, u64>,
}

impl Ledger {
    fn create(pool: &Pool) -> Result<()> {
        let node = pool.join(1, &on_demand())?;
        Cell::create_locked(&node, "common", 0_u64, &Lock::create(&node, "lock", ())?)?;
        Cell::create(&node, "small", 0_u64)?;
        Cell::<Large>::create(&node, "large", [0; _])?;
        HashMap::<u64, u64>::create(&node, "hash")?;
        OrderedMap::<u64, u64>::create(&node, "tree").map(drop)
    }

    fn open(node: &Node) -> Ledger {
        Ledger {
            lock: Lock::open(node, "lock").unwrap(),
            common: Cell::open(node, "common").unwrap(),
            small: Cell::open(node, "small").unwrap(),
            large: Cell::open(node, "large").unwrap(),
            hash: HashMap::open(node, "hash").unwrap(),
            tree: OrderedMap::open(node, "tree").unwrap(),
        }
    }

    fn take(&self, step: u64) {
        let changes = |batch: &Batch<'_>| {
            self.common.set_in(batch, step)?;
            self.small.set_in(batch, step)?;
            self.large.set_in(batch, [step; _])?;
            self.hash.insert_in(batch, step % KEYS, step)?;
            self.tree.insert_in(batch, step % KEYS, step).map(drop)
        };
        self.lock.lock(LONG).unwrap().update(changes).unwrap();
    }

    /// Every step up to `published` is there, and of the next one all or nothing.
    fn verify(&self, published: u64) {
        let large = self.large.get().unwrap();
        assert!(large.iter().all(|word| *word == large[0]));
        let latest = large[0];
        assert!(latest == published || latest == published + 1, "{latest}");
        assert_eq!(self.small.get().unwrap(), latest);
        assert!((published..=latest).contains(&self.common.get().unwrap()));
        for step in latest.saturating_sub(KEYS) + 1..=latest {
            assert_eq!(self.hash.get(step % KEYS).unwrap(), Some(step));
            assert_eq!(self.tree.get(step % KEYS).unwrap(), Some(step));
        }
    }
}

fn arm(line: &Line) {
    let (point, skip) = (line.hear().unwrap(), line.hear().unwrap());
    if let Some(point) = CRASH_POINTS.get(point as usize) {
        crash_at(point, skip);
    }
}

fn armed(path: &std::path::Path, point: &str, skip: u64, role: fn(&Line)) -> Actor {
    let actor = Actor::start(path, role);
    let index = CRASH_POINTS.iter().position(|name| *name == point);
    actor.line.say(index.map_or(u64::MAX, |index| index as u64));
    actor.line.say(skip);
    actor
}

/// Takes each step that it is told to, and says when that is published.
fn obedient_writer(line: &Line) {
    arm(line);
    let options = on_demand().chaos(line.hear().unwrap());
    let node = line.pool().join(1, &options).unwrap();
    let ledger = Ledger::open(&node);
    while let Some(step) = line.hear() {
        node.bi_reclaim().unwrap();
        Cell::create(&node, &format!("root {step}"), step).unwrap();
        Cell::replace(&node, "passing", step).unwrap();
        node.remove_name("passing").unwrap();
        ledger.take(step);
        line.say(step);
    }
}

/// Drives the writer until it dies or has published step `last`. Returns its latest step.
fn drive(writer: &Actor, ledger: &Ledger, mut published: u64, last: u64) -> u64 {
    while published < last {
        writer.line.say(published + 1);
        let Some(step) = writer.line.hear() else {
            break;
        };
        published = step;
        // Taking the lock runs the engine. The writer will free this object, which another node made.
        ledger.common.set(step).unwrap();
    }
    published
}

fn crash_and_recover(point: &str, skip: u64) {
    let pool = pool(4 << 20);
    Ledger::create(&pool).unwrap();
    let survivor = pool.join(0, &on_demand().chaos(skip)).unwrap();
    let ledger = Ledger::open(&survivor);

    // The victim has a dead predecessor to evict, and what that one had freed to take up.
    let mut predecessor = armed(pool.path(), "nowhere", 0, obedient_writer);
    predecessor.line.say(skip);
    assert_eq!(drive(&predecessor, &ledger, 0, 5), 5);
    predecessor.kill();
    assert_eq!(leaked(&pool).objects, 0);

    let mut victim = armed(pool.path(), point, skip, obedient_writer);
    victim.line.say(skip);
    let published = drive(&victim, &ledger, 5, 60);
    assert!(published < 60, "the point was not reached");
    victim.await_death();
    assert_eq!(leaked(&pool).objects, 0);

    // The survivor evicts it, has lost nothing, can take both locks, and reclaims.
    survivor.reclaim_all(LONG).unwrap();
    assert_eq!(survivor.members().unwrap(), [0]);
    survivor.reader_engine().unwrap();
    ledger.verify(published);
    for step in 1..=published {
        let root = Cell::<u64>::open(&survivor, &format!("root {step}")).unwrap();
        assert_eq!(root.get().unwrap(), step);
    }
    ledger.common.set(published).unwrap();
    assert!(survivor.bi_reclaim().unwrap() > 0);
    assert_eq!(leaked(&pool).objects, 0);

    let successor = pool.join(1, &on_demand()).unwrap();
    let resumed = Ledger::open(&successor);
    resumed.verify(published);
    for step in published + 1..=published + 10 {
        resumed.take(step);
        survivor.reader_engine().unwrap();
        ledger.verify(step);
        successor.bi_reclaim().unwrap();
    }
    assert_eq!(leaked(&pool).objects, 0);
}

#[test]
fn a_crash_at_any_point_loses_nothing_published_and_leaks_nothing() {
    for point in CRASH_POINTS {
        let skips: &[u64] = match point.split(':').next().unwrap() {
            // The tests of the collections crash at the points of delegation.
            "create" | "delegate" => &[],
            // It takes over each of its four structures once.
            _ if *point == "root:taken-over" => &[0, 3],
            "join" | "evict" | "journal" => &[0],
            _ => &[0, 1, 2, 7],
        };
        for skip in skips {
            println!("{point}, after passing it {skip} times");
            crash_and_recover(point, *skip);
        }
    }
}

#[test]
fn kills_at_random_moments_lose_nothing_published() {
    let pool = pool(16 << 20);
    Ledger::create(&pool).unwrap();
    let survivor = pool.join(0, &periodic().chaos(1)).unwrap();
    let ledger = Ledger::open(&survivor);
    let (mut dice, mut published) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..30 {
        let mut victim = Actor::start(pool.path(), |line| {
            let published = line.hear().unwrap();
            let node = line.pool().join(1, &periodic().chaos(published)).unwrap();
            let ledger = Ledger::open(&node);
            for step in published + 1.. {
                ledger.take(step);
                line.say(step);
            }
        });
        victim.line.say(published);
        for _ in 0..dice.u32(1..30) {
            published = victim.line.hear().unwrap();
        }
        std::thread::sleep(std::time::Duration::from_micros(dice.u64(..500)));
        victim.kill();
        while let Some(step) = victim.line.hear() {
            published = step;
        }
        assert_eq!(survivor.members().unwrap(), [0]);
        survivor.reader_engine().unwrap();
        ledger.verify(published);
        survivor.reclaim_all(LONG).unwrap();
        assert_eq!(leaked(&pool).objects, 0);
        published = ledger.small.get().unwrap();
    }
}

#[test]
fn a_link_that_a_dead_writer_never_logged_is_seen_once_it_is_evicted() {
    let seen_after_eviction = |omitted: Option<Rule>| {
        let pool = pool(1 << 20);
        Cell::create(&pool.join(1, &on_demand()).unwrap(), "cell", 1_u64).unwrap();
        let survivor = pool.join(0, &on_demand()).unwrap();
        let cell = Cell::<u64>::open(&survivor, "cell").unwrap();
        // SAFETY: this test copies values out, and no memory is reused in it.
        omitted.inspect(|rule| unsafe { survivor.omit(*rule) });
        let mut victim = Actor::start(pool.path(), |line| {
            let node = line.pool().join(1, &on_demand()).unwrap();
            crash_at("commit:links-written", 0);
            Cell::<u64>::open(&node, "cell").unwrap().set(2).unwrap();
        });
        victim.await_death();
        assert_eq!(survivor.members().unwrap(), [0]);
        survivor.reader_engine().unwrap();
        cell.get().unwrap()
    };
    assert_eq!(seen_after_eviction(None), 2);
    assert_eq!(seen_after_eviction(Some(Rule::Redo)), 1);
}

#[test]
fn a_periodic_node_evicts_the_dead_unasked() {
    let pool = pool(1 << 20);
    let _survivor = pool.join(0, &periodic()).unwrap();
    Actor::paused(&pool, |line| {
        let _node = line.pool().join(1, &on_demand()).unwrap();
        line.pause();
    })
    .kill();
    let start = std::time::Instant::now();
    while survey::members(&pool).unwrap()[1].state.is_member() {
        assert!(start.elapsed() < LONG);
        std::thread::sleep(crate::SHORT);
    }
}

#[test]
fn there_may_be_more_kills_than_ids_and_each_successor_takes_up_the_heap() {
    type Page = [u64; 500];
    let pool = pool(1 << 20);
    Cell::<Page>::create(&pool.join(1, &on_demand()).unwrap(), "cell", [0; _]).unwrap();
    let survivor = pool.join(0, &on_demand()).unwrap();
    let cell = Cell::<Page>::open(&survivor, "cell").unwrap();
    // Each life dies with a tenth of the heap awaiting reuse, so together they free four heaps.
    for life in 1..=10 * pool.nodes() as u64 {
        let mut victim = Actor::start(pool.path(), |line| {
            let node = line.pool().join(1, &on_demand()).unwrap();
            let cell = Cell::<Page>::open(&node, "cell").unwrap();
            while line.hear().is_some() {
                cell.set([cell.get().unwrap()[0] + 1; _]).unwrap();
                line.say(0);
            }
        });
        for update in 0..24 {
            victim.line.say(0);
            victim.line.hear().expect("the update failed");
            if update == 0 {
                survivor.reader_engine().unwrap();
            }
        }
        victim.kill();
        survivor.reader_engine().unwrap();
        assert_eq!(cell.get().unwrap(), [24 * life; _]);
        let usage = pool.heap_usage().unwrap();
        assert!(usage.claimed_bytes < usage.capacity_bytes / 2, "{usage:?}");
    }
    assert_eq!(leaked(&pool).objects, 0);
}

#[test]
fn a_creator_killed_half_way_leaves_a_file_that_says_so_and_can_be_made_again() {
    for point in CRASH_POINTS.iter().filter(|at| at.starts_with("create:")) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pool");
        let mut creator = armed(&path, point, 0, |line| {
            arm(line);
            Pool::create(&line.path, &PoolOptions::new(2 << 20)).unwrap();
        });
        creator.await_death();
        assert_error!(Pool::open(&path), Error::Incomplete { .. });

        let pool = Pool::create(&path, &PoolOptions::new(1 << 20).nodes(2)).unwrap();
        Ledger::create(&Pool::open(&path).unwrap()).unwrap();
        assert_eq!(
            (pool.size(), leaked(&pool).objects),
            (1 << 20, 0),
            "{point}"
        );
    }
}
