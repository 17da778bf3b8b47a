//! Forks, second openings, and races with removal.

use std::sync::Barrier;
use std::thread;

use bounded_incoherence::{Cell, Error, Lock, NodeOptions, Pool, PoolOptions, Receiver, Sender};

use crate::actor::Line;
use crate::{Actor, LONG, assert_error, leaked, on_demand, periodic, pool};

/// Returns `None` in the child. Only actors fork: the tests' own process has other tests' threads.
fn fork() -> Option<libc::pid_t> {
    // SAFETY: the only other threads are the library's, which is what is under test.
    let child = unsafe { libc::fork() };
    assert!(child >= 0);
    (child > 0).then_some(child)
}

fn end_child(work: impl FnOnce()) -> ! {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    // SAFETY: the call takes no pointer.
    unsafe { libc::_exit(outcome.is_err().into()) }
}

fn fork_and_drop(line: &Line, options: &NodeOptions) {
    let node = line.pool().join(1, options).unwrap();
    let cell = Cell::create(&node, "cell", 1_u64).unwrap();
    let lock = Lock::create(&node, "lock", 0_u64).unwrap();
    let mut sender = Sender::attach(&node, "channel", 0, 64).unwrap();
    sender.push(b"the parent's to flush", LONG).unwrap();
    let (guard, held) = (node.bi_enter(), lock.lock(LONG).unwrap());
    let Some(child) = fork() else {
        drop((guard, held));
        end_child(|| {
            assert_error!(cell.get(), Error::Forked);
            assert_error!(cell.set(9), Error::Forked);
            assert_error!(node.reader_engine(), Error::Forked);
            let pool = node.pool().clone();
            drop((sender, lock, cell, node));
            let own = pool.join(2, &on_demand()).unwrap();
            assert_eq!(Cell::<u64>::open(&own, "cell").unwrap().get().unwrap(), 1);
        })
    };
    let mut status = -1;
    // SAFETY: `status` outlives the call.
    unsafe { libc::waitpid(child, &mut status, 0) };
    assert_eq!(status, 0, "the child failed");
    line.pause();
    drop((guard, held));
    node.health().unwrap();
    cell.set(2).unwrap();
}

#[test]
fn a_forked_child_that_drops_inherited_handles_leaves_its_parent_as_it_was() {
    let roles: [fn(&Line); 2] = [
        |line| fork_and_drop(line, &periodic()),
        |line| fork_and_drop(line, &NodeOptions::new()),
    ];
    for role in roles {
        let pool = pool(1 << 20);
        let parent = Actor::paused(&pool, role);
        let node = pool.join(0, &on_demand()).unwrap();
        assert_eq!(node.members().unwrap(), [0, 1]);
        let lock = Lock::<u64>::open(&node, "lock").unwrap();
        assert_error!(lock.lock(crate::SHORT), Error::TimedOut { node: 1, .. });
        let mut receiver = Receiver::attach(&node, "channel", 1, 64).unwrap();
        assert_eq!(receiver.try_recv().unwrap(), None);
        parent.finish();
        assert_eq!(receiver.recv(LONG).unwrap(), b"the parent's to flush");
        assert_eq!(leaked(&pool).objects, 0);
    }
}

#[test]
fn a_forked_child_does_not_hide_the_death_of_its_parent() {
    let pool = pool(1 << 20);
    let mut parent = Actor::paused(&pool, |line| {
        let _node = line.pool().join(1, &periodic()).unwrap();
        if fork().is_none() {
            end_child(|| {
                line.pause();
                line.say(7);
            });
        }
        loop {
            thread::park();
        }
    });
    parent.kill();
    assert!(pool.evict_dead(1).unwrap());
    parent.line.say(0);
    assert_eq!(parent.line.hear(), Some(7), "the child was not alive");
}

#[test]
fn one_pool_opened_twice_in_a_process_is_one_pool() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool");
    let first = Pool::create(&path, &PoolOptions::new(1 << 20)).unwrap();
    let second = Pool::open(&path).unwrap();
    let writer = first.join(0, &on_demand()).unwrap();
    let reader = second.join(1, &on_demand()).unwrap();
    let cell = Cell::create(&writer, "cell", 1_u64).unwrap();
    let seen = Cell::<u64>::open(&reader, "cell").unwrap();
    assert_error!(seen.read(&writer.bi_enter()), Error::WrongPool);

    // Closing any descriptor of a file would release a process's traditional locks on it.
    drop((first, second, Pool::open(&path), std::fs::File::open(&path)));
    assert_eq!(writer.members().unwrap(), [0, 1]);
    assert_eq!(reader.members().unwrap(), [0, 1]);
    cell.set(2).unwrap();
    reader.reader_engine().unwrap();
    assert_eq!(seen.get().unwrap(), 2);
}

#[test]
fn opening_and_joining_race_with_removal_and_creation() {
    let folder = tempfile::tempdir().unwrap();
    let (path, options) = (folder.path().join("pool"), PoolOptions::new(256 << 10));
    let (options, mut dice) = (options.nodes(2), fastrand::Rng::with_seed(4));
    for round in 0..300 {
        let pool = Pool::create(&path, &options).unwrap();
        let (start, delays) = (Barrier::new(2), [(); 2].map(|()| dice.u32(..4000)));
        let set_off = |runner: usize| {
            start.wait();
            (0..delays[runner]).for_each(|_| std::hint::spin_loop());
        };
        let is_made_again = round % 2 == 0;
        let (removal, joining) = thread::scope(|scope| {
            let remover = scope.spawn(|| {
                set_off(0);
                pool.remove()?;
                if is_made_again {
                    Pool::create(&path, &options).unwrap();
                }
                Ok(())
            });
            set_off(1);
            let joining = Pool::open(&path).and_then(|pool| pool.join(1, &on_demand()));
            (remover.join().unwrap(), joining)
        });
        match joining {
            // A member is always in the pool that the path names.
            Ok(node) => {
                assert!(is_made_again || removal.is_err());
                Cell::create(&node, "cell", 1_u8).unwrap();
                let other = Pool::open(&path).unwrap().join(0, &on_demand()).unwrap();
                assert_eq!(other.members().unwrap(), [0, 1]);
            }
            Err(Error::Io { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => {}
            Err(Error::Removed | Error::NotAPool { .. } | Error::Incomplete { .. }) => {}
            Err(error) => panic!("{error}"),
        }
        assert!(matches!(removal, Ok(()) | Err(Error::NodeTaken { .. })));
        if removal.is_err() || is_made_again {
            Pool::open(&path).unwrap().remove().unwrap();
        }
        assert!(!path.exists());
    }
}

#[test]
fn a_stale_handle_neither_joins_nor_removes_the_pool_that_took_its_name() {
    let folder = tempfile::tempdir().unwrap();
    let (path, options) = (folder.path().join("pool"), PoolOptions::new(1 << 20));
    let stale = Pool::create(&path, &options).unwrap();
    Pool::open(&path).unwrap().remove().unwrap();
    let unlinked = Pool::create(&path, &options).unwrap();
    assert_error!(stale.join(0, &on_demand()), Error::Removed);
    assert_error!(stale.remove(), Error::Removed);

    std::fs::remove_file(&path).unwrap();
    Pool::create(&path, &options).unwrap();
    unlinked.remove().unwrap();
    Pool::open(&path).unwrap().join(0, &on_demand()).unwrap();
}

#[test]
fn of_creators_that_race_exactly_one_wins() {
    let folder = tempfile::tempdir().unwrap();
    for round in 0..50 {
        let (path, start) = (folder.path().join(round.to_string()), Barrier::new(3));
        let create = || {
            start.wait();
            Pool::create(&path, &PoolOptions::new(256 << 10).nodes(2))
        };
        let outcomes = thread::scope(|scope| {
            let creators = [(); 3].map(|()| scope.spawn(create));
            creators.map(|creator| creator.join().unwrap())
        });
        let losers = outcomes
            .iter()
            .filter(|outcome| matches!(outcome, Err(Error::AlreadyExists { .. })));
        assert_eq!(losers.count(), 2, "{outcomes:?}");
        assert_eq!(leaked(&Pool::open(&path).unwrap()).objects, 0);
    }
}
