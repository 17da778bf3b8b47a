//! What a periodic engine costs and gives. These are shares and percentiles, so Criterion does not
//! time them.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bounded_incoherence::{Backend, Cell, NodeOptions};

use crate::side_by_side::quartiles;

pub fn all() {
    let filter = std::env::args()
        .skip(1)
        .find(|argument| !argument.starts_with('-'))
        .unwrap_or_default();
    let measurements = [
        ("background/idle", idle as fn() -> String),
        ("background/visibility", visibility),
        ("background/bystander", bystander),
    ];
    for (name, measure) in measurements
        .into_iter()
        .filter(|(name, _)| name.contains(&filter))
    {
        println!("{name}: {}", measure());
    }
}

fn process_seconds() -> f64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call only writes to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

fn percent_of_a_core(wait: impl Fn()) -> f64 {
    let (start, used) = (Instant::now(), process_seconds());
    wait();
    (process_seconds() - used) / start.elapsed().as_secs_f64() * 100.0
}

fn idle() -> String {
    let pool = crate::pool();
    let round = |_| {
        let sleeper = percent_of_a_core(|| {
            (0..300).for_each(|_| std::thread::sleep(Duration::from_millis(1)))
        });
        let _node = pool.join(0, &NodeOptions::new()).unwrap();
        [
            percent_of_a_core(|| std::thread::sleep(Duration::from_millis(300))),
            sleeper,
        ]
    };
    let rounds: Vec<[f64; 2]> = (0..5).map(round).collect();
    let [node, sleeper] = [0, 1].map(|side| quartiles(rounds.iter().map(|round| round[side]))[1]);
    format!("{node:.2}% of a core; a thread that only sleeps 1 ms at a time takes {sleeper:.2}%")
}

fn visibility() -> String {
    let [writer, reader] = crate::pool()
        .join_all(&NodeOptions::new().backend(Backend::Emulated))
        .unwrap();
    let (cell, seen) = (
        Cell::create(&writer, "cell", 0_u64).unwrap(),
        Cell::<u64>::open(&reader, "cell").unwrap(),
    );
    let mut dice = fastrand::Rng::with_seed(1);
    let delay = |value: u64| {
        // A random pause, so that updates fall anywhere in the period.
        std::thread::sleep(Duration::from_micros(dice.u64(..1000)));
        cell.set(value).unwrap();
        let start = Instant::now();
        while seen.get().unwrap() != value {
            std::thread::yield_now();
        }
        start.elapsed()
    };
    let mut delays: Vec<Duration> = (1..=2000).map(delay).collect();
    delays.sort();
    let [median, p99] = [50, 99].map(|percent| delays[delays.len() * percent / 100]);
    format!("median {median:.2?}, 99th percentile {p99:.2?}")
}

/// A reader has one core. The writer and both engines have another.
fn bystander() -> String {
    let [reading_core, other_core, ..] = core_affinity::get_core_ids().unwrap_or_default()[..]
    else {
        return "needs two cores".to_owned();
    };
    let measure = || {
        core_affinity::set_for_current(other_core);
        let [writer, reader] = crate::pool().join_all(&NodeOptions::new()).unwrap();
        let (busy, quiet) = (
            Cell::create(&writer, "busy", 0_u64).unwrap(),
            Cell::create(&reader, "quiet", 0_u64).unwrap(),
        );
        let apart = crate::pool()
            .join(0, &NodeOptions::new().on_demand())
            .unwrap();
        let unrelated = Cell::create(&apart, "unrelated", 0_u64).unwrap();
        let (is_flowing, is_done) = (AtomicBool::new(false), AtomicBool::new(false));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    // The control does the same work in another pool, since cores share resources.
                    let cell = if is_flowing.load(Ordering::Relaxed) {
                        &busy
                    } else {
                        &unrelated
                    };
                    cell.set(1).unwrap();
                }
            });
            core_affinity::set_for_current(reading_core);
            let seconds = |flowing: bool| {
                is_flowing.store(flowing, Ordering::Relaxed);
                std::thread::sleep(Duration::from_millis(3));
                let start = Instant::now();
                (0..8_000_000).for_each(|_| _ = black_box(quiet.get().unwrap()));
                start.elapsed().as_secs_f64()
            };
            let kept = quartiles((0..61).map(|_| 100.0 * seconds(false) / seconds(true)));
            is_done.store(true, Ordering::Relaxed);
            kept
        })
    };
    let [low, kept, high] = std::thread::scope(|scope| scope.spawn(measure).join().unwrap());
    format!(
        "a reader of other data keeps {kept:.1}% of its speed (quartiles {low:.1} to {high:.1})"
    )
}
