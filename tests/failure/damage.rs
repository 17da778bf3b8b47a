//! Seeded corruption. A panic fails these tests, and the library panics before any access outside
//! its mapping. `BI_DAMAGE_SEEDS` sets how many seeds each part gets.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use bounded_incoherence::survey::{self, Regions};
use bounded_incoherence::{
    Backend, Cell, Error, HashMap, Lock, Node, NodeOptions, OrderedMap, Pool, PoolOptions, Result,
};
use fastrand::Rng;

use crate::{assert_error, leaked, on_demand};

type Large = [u64; 1200];

/// A damaged ticket or acknowledgement looks like a member that is slow.
fn impatient(backend: Backend) -> NodeOptions {
    on_demand().backend(backend).timeout(Duration::ZERO)
}

/// A pool with something of every kind in it, its writer, and a reader that is behind.
struct Scene {
    pool: Pool,
    file: File,
    nodes: [Node; 2],
    regions: Regions,
}

impl Scene {
    fn new(backend: Backend) -> Scene {
        let options = PoolOptions::new(1 << 20).nodes(3).log_entries(1024);
        let pool = Pool::anonymous(&options).unwrap();
        let nodes: [Node; 2] = pool.join_all(&impatient(backend)).unwrap();
        let writer = &nodes[0];
        let lock = Lock::create(writer, "lock", ()).unwrap();
        Cell::create_locked(writer, "common", 0_u64, &lock).unwrap();
        Cell::<Large>::create(writer, "large", [0; _]).unwrap();
        HashMap::<u64, str>::create(writer, "hash").unwrap();
        let tree = OrderedMap::<u64, u64>::create(writer, "tree").unwrap();
        tree.extend((0..200).map(|key| (key, key))).unwrap();
        assert!(write(writer, 0).is_empty());
        nodes[1].reader_engine().unwrap();
        assert!(write(writer, 1).is_empty());
        let file = File::options().read(true).write(true).open(pool.path());
        Scene {
            regions: survey::regions(&pool).unwrap(),
            file: file.unwrap(),
            pool,
            nodes,
        }
    }

    fn word(&self, offset: usize) -> u64 {
        let mut bytes = [0; 8];
        self.file.read_exact_at(&mut bytes, offset as u64).unwrap();
        u64::from_le_bytes(bytes)
    }

    fn set(&self, offset: usize, word: u64) {
        let bytes = word.to_le_bytes();
        self.file.write_all_at(&bytes, offset as u64).unwrap();
    }

    fn corrupt(&self, words: &[usize], dice: &mut Rng) {
        let [offset, other] = [(); 2].map(|()| words[dice.usize(..words.len())]);
        let old = self.word(offset);
        let new = match dice.u8(..8) {
            0 => 0,
            1 => u64::MAX - dice.u64(..3),
            2 => dice.u64(..),
            3 => self.word(other),
            4 => old.wrapping_add_signed(dice.i64(-300..300)),
            _ => old ^ 1 << dice.u32(..64),
        };
        println!("  {offset:#x}: {old:#x} becomes {new:#x}");
        self.set(offset, new);
    }

    /// Does all that a program or an operator might, and returns the errors.
    fn exercise(self, backend: Backend, leaves_first: bool) -> Vec<Error> {
        let Scene { pool, nodes, .. } = self;
        let mut errors = Vec::new();
        errors.extend(Pool::open(pool.path()).err());
        errors.extend(survey::inspect(&pool).err());
        errors.extend(survey::check(&pool).err());
        errors.extend(pool.heap_usage().err());
        let mut nodes = Vec::from(nodes);
        if leaves_first {
            nodes.clear();
        }
        for id in nodes.len()..3 {
            match pool.join(id, &impatient(backend)) {
                Ok(node) => nodes.push(node),
                Err(error) => errors.push(error),
            }
        }
        for round in 2..4 {
            for node in nodes.iter().rev() {
                errors.extend(node.reader_engine().err());
                errors.extend(node.health().err());
                errors.extend(read(node));
                errors.extend(write(node, round));
                errors.extend(node.reclaim_all(Duration::ZERO).err());
            }
        }
        errors.extend(survey::check(&pool).err());
        errors
    }
}

fn errors<const N: usize>(outcomes: [Result<()>; N]) -> Vec<Error> {
    outcomes.into_iter().filter_map(Result::err).collect()
}

fn write(node: &Node, round: u64) -> Vec<Error> {
    let text = |key: u64| "text ".repeat(key as usize % 9);
    let common = Cell::open(node, "common").and_then(|cell| cell.set(round));
    if node.id() != 0 {
        return errors([common]);
    }
    errors([
        common,
        Cell::<Large>::open(node, "large").and_then(|cell| cell.set([round; _])),
        HashMap::<u64, str>::open(node, "hash").and_then(|map| {
            map.extend((round * 20..round * 20 + 40).map(|key| (key, text(key))))?;
            map.remove(round).map(drop)
        }),
        OrderedMap::<u64, u64>::open(node, "tree").and_then(|map| {
            map.insert(round * 50, round)?;
            map.retain(|key, _| key / 30 != round)
        }),
    ])
}

fn read(node: &Node) -> Vec<Error> {
    let guard = node.bi_enter();
    let touch = |value: &dyn std::fmt::Debug| drop(std::hint::black_box(format!("{value:?}")));
    errors([
        Cell::<u64>::open(node, "common").and_then(|cell| cell.get().map(drop)),
        Cell::<Large>::open(node, "large")
            .and_then(|cell| cell.get().map(|value| _ = std::hint::black_box(value))),
        HashMap::<u64, str>::open(node, "hash").and_then(|map| {
            (0..100).try_for_each(|key| map.get(key).map(drop))?;
            (map.iter(&guard)).try_for_each(|entry| entry.map(|entry| touch(&entry)))
        }),
        OrderedMap::<u64, u64>::open(node, "tree").and_then(|map| {
            (0..200).try_for_each(|key| map.get(key).map(drop))?;
            (map.iter(&guard).rev()).try_for_each(|entry| entry.map(|entry| touch(&entry)))
        }),
    ])
}

fn is_damage(error: &Error) -> bool {
    matches!(error, Error::Damaged { .. })
}

/// Returns how many runs met an error that says "damaged". Not all can: some words are never read
/// again, and some damage leaves a word that a member could have written.
fn fuzz(words: fn(&Regions) -> Vec<usize>) -> usize {
    let seeds = std::env::var("BI_DAMAGE_SEEDS").map_or(120, |seeds| seeds.parse().unwrap());
    let is_noticed = |seed: &u64| {
        println!("seed {seed}");
        bounded_incoherence::faults::seed_randomness(*seed);
        let mut dice = Rng::with_seed(*seed);
        let backend = [Backend::Hardware, Backend::Emulated][dice.usize(..2)];
        let scene = Scene::new(backend);
        for _ in 0..dice.u8(1..4) {
            scene.corrupt(&words(&scene.regions), &mut dice);
        }
        scene.exercise(backend, dice.bool()).iter().any(is_damage)
    };
    // That one makes the summaries of a map promise a run that is not there.
    (0..seeds).chain([1055]).filter(is_noticed).count()
}

#[test]
fn an_undamaged_pool_gives_no_such_error() {
    for backend in [Backend::Hardware, Backend::Emulated] {
        for leaves_first in [false, true] {
            let scene = Scene::new(backend);
            let pool = scene.pool.clone();
            let errors = scene.exercise(backend, leaves_first);
            let is_lag = |error| matches!(error, &Error::Lagging { .. });
            assert!(errors.iter().all(is_lag), "{errors:?}");
            assert_eq!(leaked(&pool).objects, 0);
        }
    }
}

#[test]
fn every_bit_of_the_header_is_checked() {
    let scene = Scene::new(Backend::Hardware);
    for offset in [0, 8, 16].into_iter().chain((64..112).step_by(8)) {
        let word = scene.word(offset);
        for bit in 0..64 {
            scene.set(offset, word ^ 1 << bit);
            assert_error!(
                Pool::open(scene.pool.path()),
                Error::NotAPool { .. }
                    | Error::OlderVersion { .. }
                    | Error::NewerVersion { .. }
                    | Error::Damaged { .. }
            );
        }
        scene.set(offset, word);
    }
    Pool::open(scene.pool.path()).unwrap();
}

#[test]
fn damaged_members_heads_and_acknowledgements_give_errors() {
    assert!(fuzz(|at| [&at.members[..], &at.tickets].concat()) > 0);
    assert!(fuzz(|at| [&at.heads[..], &at.progress].concat()) > 0);
}

#[test]
fn damaged_logs_give_errors() {
    assert!(fuzz(|at| at.logs.clone()) > 0);
}

#[test]
fn damaged_links_give_errors() {
    assert!(fuzz(|at| at.links.clone()) > 0);
}

#[test]
fn damaged_heaps_give_errors() {
    assert!(fuzz(|at| at.block_headers.clone()) > 0);
    assert!(fuzz(|at| at.heap_map.clone()) > 0);
    assert!(fuzz(|at| at.journals.clone()) > 0);
}

#[test]
fn damaged_roots_and_pages_give_errors() {
    assert!(fuzz(|at| at.root_table.clone()) > 0);
    assert!(fuzz(|at| at.name_index.clone()) > 0);
    // A page or a bucket keeps its count in the word after the header.
    assert!(fuzz(|at| at.block_headers.iter().map(|at| at + 8).collect()) > 0);
}

#[test]
fn a_structure_that_has_a_name_is_not_freed_for_a_damaged_state() {
    let scene = Scene::new(Backend::Hardware);
    // The low half has the slots in use, and the high half those without a name.
    let (all_five, mut words) = (0x1f, scene.regions.name_index.iter());
    let state = *words.find(|at| scene.word(**at) == all_five).unwrap();
    scene.set(state, all_five << 32 | all_five);
    let [writer, reader] = &scene.nodes;
    let _ = reader.reclaim_all(Duration::ZERO);
    assert_error!(reader.health(), Error::Damaged { .. });
    scene.set(state, all_five);
    assert!(read(writer).is_empty());
    assert_eq!(leaked(&scene.pool).objects, 0);
}

#[test]
fn a_reader_reports_a_damaged_log_and_still_catches_up() {
    let scene = Scene::new(Backend::Emulated);
    scene.set(*scene.regions.logs.last().unwrap(), u64::MAX << 2 | 1);
    assert_eq!(survey::check(&scene.pool).unwrap().problems[0].part, "log");
    let reader = &scene.nodes[1];
    let common = Cell::<u64>::open(reader, "common").unwrap();
    assert_error!(reader.reader_engine(), Error::Damaged { part: "log", .. });
    assert_eq!(common.get().unwrap(), 1);
    reader.reader_engine().unwrap();
}

#[test]
fn no_link_that_leads_outside_the_heap_is_followed() {
    let scene = Scene::new(Backend::Hardware);
    // A link has its target's offset times four. These are the header, the tables, and past the end.
    for target in [
        64,
        4096,
        (1 << 20) - 4096,
        1 << 20,
        (1 << 20) + 4096,
        (1 << 40) - 64,
    ] {
        for place in &scene.regions.links {
            scene.set(*place, target << 2);
        }
        let errors = read(&scene.nodes[1]);
        assert_eq!(errors.iter().filter(|error| is_damage(error)).count(), 4);
        assert_eq!(survey::check(&scene.pool).unwrap().problems[0].part, "link");
    }
}
