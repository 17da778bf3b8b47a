//! A writer, its evictor and its heir, each killed at every flush in turn.

use bounded_incoherence::faults::interrupt;
use bounded_incoherence::{
    Barrier, Cell, Error, Host, Lock, Node, NodeOptions, Pool, PoolOptions, Rack, Result,
    SharedArray, survey,
};

use crate::{Bytes, LONG, SHORT, assert_whole, each_flush, on_demand};

const STEPS: u64 = 5;
const LARGE: usize = 40_000;

/// What node 1 writes, one batch for each step.
struct Books {
    first: Cell<u64>,
    map: Bytes,
    last: Cell<u64>,
}

/// The entries after `step`. One step writes more than the log holds, and the next frees all of that.
fn entries(step: u64) -> Vec<(u64, Vec<u8>)> {
    let (count, len) = match step {
        0 => (0, 0),
        2 => (40, 30),
        _ => (2, LARGE),
    };
    let entry = |key| (key, vec![step as u8; len + key as usize]);
    (0..count).map(entry).collect()
}

impl Books {
    fn open(node: &Node) -> Result<Books> {
        Ok(Books {
            first: Cell::open(node, "first")?,
            map: Bytes::open(node, "map")?,
            last: Cell::open(node, "last")?,
        })
    }

    fn take(&self, node: &Node, step: u64) -> Result<()> {
        node.update(|batch| {
            self.first.set_in(batch, step)?;
            for (key, _) in entries(step - 1) {
                self.map.remove_in(batch, key)?;
            }
            for (key, value) in entries(step) {
                self.map.insert_in(batch, key, value)?;
            }
            self.last.set_in(batch, step)
        })
    }

    /// Returns the step, all of which must be there.
    #[track_caller]
    fn verify(&self) -> u64 {
        let step = self.first.get().unwrap();
        assert_eq!(self.last.get().unwrap(), step);
        assert_eq!(self.map.len().unwrap(), entries(step).len());
        for (key, value) in entries(step) {
            assert!(self.map.get(key).unwrap() == Some(value), "{key} of {step}");
        }
        step
    }
}

/// The writer's host, and a reader on another.
struct Scene {
    pool: Pool,
    reader: Node,
    seen: Books,
}

impl Scene {
    fn new() -> Scene {
        let rack = Rack::new(1 << 20).unwrap();
        // Its journal's pages have four lines, so it is extended and begun anew all the time.
        let options = PoolOptions::new(0).nodes(32).log_entries(32);
        let open = |name| rack.host(name).unwrap().open_or_create(&options).unwrap();
        let (pool, theirs) = (open("a"), open("b"));
        let creator = pool.join(1, &on_demand()).unwrap();
        Cell::create(&creator, "first", 0_u64).unwrap();
        Bytes::create(&creator, "map").unwrap();
        Cell::create(&creator, "last", 0_u64).unwrap();
        drop(creator);
        let reader = theirs.join(0, &on_demand()).unwrap();
        let seen = Books::open(&reader).unwrap();
        Scene { pool, reader, seen }
    }

    fn host(&self) -> Host {
        self.pool.host().unwrap().clone()
    }

    /// Runs `work` on the writer's host, and kills all there at flush `skip`. False if it has fewer.
    fn kill_during(&self, skip: u64, work: impl FnOnce() -> Result<()>) -> bool {
        let host = self.host();
        let (outcome, was_killed) = interrupt(skip, move || host.kill_all().unwrap(), work);
        assert!(was_killed || outcome.is_ok(), "{outcome:?}");
        was_killed
    }

    /// A whole life of the writer. `published` counts the steps that were done while it was a member.
    fn write(&self, options: &NodeOptions, published: &mut u64) -> Result<()> {
        let node = self.pool.join(1, &options.clone().timeout(SHORT))?;
        let books = Books::open(&node)?;
        for step in 1..=STEPS {
            books.take(&node, step)?;
            node.members()?;
            *published = step;
            if step % 2 == 1 {
                self.reader.reader_engine()?;
                node.bi_reclaim()?;
            }
        }
        let array = SharedArray::<u64>::attach(&node, "array", &[0, 2000])?;
        array.own()?.set(1999, 1);
        Barrier::attach(&node, "barrier", 2)?.arrive()?;
        *Lock::create(&node, "lock", 0_u64)?.lock(SHORT)? += 1;
        Ok(())
    }

    /// Once the writer is no member: its batch is whole, and every line is accounted for.
    #[track_caller]
    fn verify(&self, published: u64) {
        self.reader.reader_engine().unwrap();
        let step = self.seen.verify();
        assert!(step == published || step == published + 1, "{step}");
        assert_whole(self.reader.pool());
        self.reader.reclaim_all(LONG).unwrap();
        let usage = self.reader.pool().heap_usage().unwrap();
        assert_eq!(usage.claimed_bytes, usage.live_bytes);

        let successor = self.reader.pool().join(1, &on_demand()).unwrap();
        let books = Books::open(&successor).unwrap();
        assert_eq!(books.verify(), step);
        books.take(&successor, step + 1).unwrap();
        self.reader.reader_engine().unwrap();
        assert_eq!(self.seen.verify(), step + 1);
        successor.health().unwrap();
        assert_whole(self.reader.pool());
    }

    fn evict_here(&self, node: usize) {
        self.pool.evict_dead(node).unwrap();
    }
}

/// The flushes that joining takes. The tests of hosts kill there.
const DOOR: u64 = 100;

#[test]
fn a_killed_writer_leaves_a_whole_batch_no_leak_and_no_dirty_line() {
    let flushes = each_flush(|skip| {
        let (scene, mut published) = (Scene::new(), 0);
        let options = on_demand().chaos(skip);
        let was_killed = scene.kill_during(DOOR + skip, || scene.write(&options, &mut published));
        assert_whole(scene.reader.pool());
        scene.evict_here(1);
        assert_eq!(scene.host().land_dirty_lines().unwrap(), 0);
        scene.verify(published);
        was_killed
    });
    assert!(flushes > 200, "{flushes}");
}

#[test]
fn so_does_one_whose_host_fails_with_all_that_it_had_cached() {
    let flushes = each_flush(|skip| {
        let (scene, mut published) = (Scene::new(), 0);
        let options = [on_demand(), on_demand().chaos(skip)];
        let (host, options) = (scene.host(), &options[skip as usize % 2]);
        let write = || scene.write(options, &mut published);
        let (_, has_failed) = interrupt(DOOR + skip, move || host.fail().unwrap(), write);
        // SAFETY: the host has failed, or the writer has left.
        unsafe {
            scene.reader.pool().clear_claims_unchecked().unwrap();
            scene.reader.pool().evict_unchecked(1).unwrap();
        }
        scene.verify(published);
        has_failed
    });
    assert!(flushes > 200, "{flushes}");
}

#[test]
fn an_evictor_may_be_killed_too() {
    let mut dice = fastrand::Rng::with_seed(1);
    let rounds = std::env::var("BI_DEATHS").map_or(300, |rounds| rounds.parse().unwrap());
    let mut interrupted = 0;
    for seed in 0..rounds {
        let (scene, mut published) = (Scene::new(), 0);
        let (first, second) = (DOOR + dice.u64(..350), DOOR + dice.u64(20..110));
        println!("seed {seed}: the writer at {first}, its evictor at {second}");
        scene.kill_during(first, || {
            scene.write(&on_demand().chaos(seed), &mut published)
        });
        interrupted += u64::from(scene.kill_during(second, || scene.pool.evict_dead(1).map(drop)));
        scene.evict_here(1);
        assert_eq!(scene.host().land_dirty_lines().unwrap(), 0);
        scene.verify(published);
    }
    assert!(interrupted > rounds / 4, "{interrupted}");
}

#[test]
fn so_may_a_node_that_is_giving_back_what_the_writer_held() {
    let flushes = each_flush(|skip| {
        let scene = Scene::new();
        let writer = scene.pool.join(1, &on_demand()).unwrap();
        let books = Books::open(&writer).unwrap();
        (1..=STEPS).for_each(|step| books.take(&writer, step).unwrap());
        drop((books, writer));
        scene.reader.reader_engine().unwrap();
        let heir = scene.pool.join(2, &on_demand().chaos(skip)).unwrap();
        let was_killed = scene.kill_during(skip, || heir.reclaim_all(SHORT));
        drop(heir);
        assert_whole(scene.reader.pool());
        // This has not read the heir's claim when it comes to the record that belongs to it.
        survey::regions(scene.reader.pool()).unwrap();
        scene.evict_here(2);
        assert_eq!(scene.host().land_dirty_lines().unwrap(), 0);
        scene.verify(STEPS);
        was_killed
    });
    assert!(flushes > 40, "{flushes}");
}

#[test]
fn a_successor_and_an_heir_never_both_have_the_journal() {
    let mut waited = 0;
    each_flush(|skip| {
        let scene = Scene::new();
        let writer = scene.pool.join(1, &on_demand()).unwrap();
        let books = Books::open(&writer).unwrap();
        (1..STEPS).for_each(|step| books.take(&writer, step).unwrap());
        drop((books, writer));
        scene.reader.reader_engine().unwrap();
        let (pool, (sender, outcome)) = (scene.pool.clone(), std::sync::mpsc::channel());
        let succeed = move || {
            let node = pool.join(1, &on_demand().timeout(std::time::Duration::ZERO));
            let step = |node: &Node| Books::open(node).unwrap().take(node, STEPS).unwrap();
            sender.send(node.inspect(step)).unwrap();
        };
        let (_, was_reached) = interrupt(skip, succeed, || scene.reader.reclaim_all(SHORT));
        match outcome.try_recv() {
            Ok(Err(Error::TimedOut { node: 0, .. })) => waited += 1,
            Ok(node) => drop(node.unwrap()),
            Err(_) => {}
        }
        scene.verify(STEPS - 1);
        was_reached
    });
    assert!(waited > 20, "{waited}");
}
