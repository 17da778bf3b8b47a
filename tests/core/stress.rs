//! Threads that read a list while it changes, under chaos, with tiny rings and stamps.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bounded_incoherence::{
    Backend, Checker, Invalidation, Link, Node, NodeOptions, Plain, Pool, PoolOptions, Root,
    Tracking,
};

use crate::LONG;

const KEYS: u64 = 12;

#[derive(Plain)]
#[repr(C)]
struct Item {
    key: u64,
    next: Link<Item>,
    /// Every word is the same.
    body: [u64; 20],
}

/// Replaces the item with `key`, or puts one in front if there is none.
fn replace(node: &Node, list: &Link<Item>, key: u64, version: u64) {
    node.update(|batch| {
        let mut link = list;
        let old = loop {
            match batch.bi_dereference(link)? {
                Some(item) if item.key != key => {
                    link = &bounded_incoherence::Shared::into_ref(item).next
                }
                found => break found,
            }
        };
        let new = batch.bi_alloc(
            Item {
                key,
                next: Link::null(),
                body: [version * KEYS + key; 20],
            },
            Tracking::Tracked,
        )?;
        batch.bi_assign_pointer(link, Some(new))?;
        let Some(old) = old else { return Ok(()) };
        batch.bi_assign_pointer(&new.next, batch.bi_dereference(&old.next)?)?;
        // SAFETY: `link` was the only link to it that the root leads to, and there is one writer.
        unsafe { batch.bi_free(old) }
    })
    .unwrap();
}

/// Checks the whole list twice in one section, and returns its newest version.
fn check(node: &Node, list: &Link<Item>, fresh: bool) -> u64 {
    let guard = node.bi_enter();
    let follow = |link| {
        if fresh {
            guard.bi_dereference_fresh(link)
        } else {
            guard.bi_dereference(link)
        }
        .unwrap()
    };
    let mut items = Vec::new();
    let mut link = list;
    while let Some(item) = follow(link).map(bounded_incoherence::Shared::into_ref) {
        assert_eq!(item.key, items.len() as u64);
        items.push((item, item.body[0]));
        link = &item.next;
    }
    assert_eq!(items.len() as u64, KEYS);
    if fresh {
        std::thread::yield_now();
    }
    for (item, first_seen) in &items {
        // SAFETY: a reference is valid to read. Volatile makes this a second look.
        let body = unsafe { std::ptr::read_volatile(&item.body) };
        assert_eq!(body, [*first_seen; 20]);
        assert_eq!(first_seen % KEYS, item.key);
    }
    items.iter().map(|(_, word)| word / KEYS).max().unwrap()
}

fn run(pool: PoolOptions, options: NodeOptions, versions: u64, is_checked: bool) {
    let pool = Pool::anonymous(&pool.nodes(3)).unwrap();
    let options = options
        .period(Duration::from_micros(200))
        .timeout(LONG)
        .max_bytes_awaiting_reuse(32 << 10);
    let checker = Checker::new(&pool).unwrap();
    let options = if is_checked {
        options.checked(&checker)
    } else {
        options
    };
    let writer = pool.join(0, &options).unwrap();
    let list = Root::create(&writer, "list", Link::null()).unwrap();
    (0..KEYS).for_each(|key| replace(&writer, &list, key, 0));
    let is_done = AtomicBool::new(false);
    let read = |node: &Node, rounds: usize| {
        let list = Root::open(node, "list").unwrap();
        let keeps_going = |_: &usize| !is_done.load(Ordering::Relaxed);
        (0..rounds)
            .take_while(keeps_going)
            .for_each(|round| _ = check(node, &list, round % 3 == 0));
    };
    let reader = pool.join(1, &options).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| read(&reader, usize::MAX));
        scope.spawn(|| read(&writer, usize::MAX));
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                read(&pool.join(2, &options).unwrap(), 50);
            }
        });
        let writing = scope.spawn(|| {
            let mut dice = fastrand::Rng::with_seed(versions);
            (1..=versions).for_each(|version| replace(&writer, &list, dice.u64(..KEYS), version));
        });
        let outcome = writing.join();
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    writer.wait_until_visible(LONG).unwrap();
    assert_eq!(
        check(&reader, &Root::open(&reader, "list").unwrap(), false),
        versions
    );
    assert_eq!(checker.races(), []);
    writer.reclaim_all(LONG).unwrap();
    assert_eq!(pool.heap_usage().unwrap().live_objects as u64, KEYS + 1);
}

#[test]
fn lists_stay_whole_under_chaos_with_each_strategy() {
    for (seed, strategy) in [
        Invalidation::Modified,
        Invalidation::Whole,
        Invalidation::Accessed,
    ]
    .into_iter()
    .enumerate()
    {
        run(
            PoolOptions::new(2 << 20),
            NodeOptions::new().chaos(seed as u64).invalidation(strategy),
            10_000,
            true,
        );
    }
}

#[test]
fn lists_stay_whole_as_stamps_wrap_and_logs_overrun() {
    for (bits, entries) in [(2, 8), (3, 4096), (10, 16)] {
        let pool = PoolOptions::new(2 << 20)
            .stamp_bits(bits)
            .log_entries(entries);
        run(pool, NodeOptions::new().chaos(bits.into()), 10_000, false);
    }
}

#[test]
fn lists_stay_whole_on_the_fast_path_of_both_back_ends() {
    for backend in [Backend::Emulated, Backend::Hardware] {
        run(
            PoolOptions::new(2 << 20).stamp_bits(9),
            NodeOptions::new().backend(backend),
            20_000,
            false,
        );
    }
}
