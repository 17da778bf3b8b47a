//! Criterion times one thing after another. On a noisy machine a ratio needs its two sides
//! interleaved, so each comparison is also run that way, and its ratios printed.

use std::time::{Duration, Instant};

use criterion::Criterion;

const ROUNDS: usize = 31;
const ROUND_TIME: Duration = Duration::from_millis(5);

/// A name, and a routine that times a given number of operations.
pub type Contender<'a> = (&'a str, Box<dyn FnMut(u64) -> Duration + 'a>);

/// A contender that calls `operation` in a loop.
pub fn looping<'a>(name: &'a str, mut operation: impl FnMut() + 'a) -> Contender<'a> {
    let routine = move |count: u64| {
        let start = Instant::now();
        (0..count).for_each(|_| operation());
        start.elapsed()
    };
    (name, Box::new(routine))
}

pub fn criterion() -> Criterion {
    let brief = Criterion::default().sample_size(20).nresamples(2000);
    brief
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(300))
        .configure_from_args()
}

/// Benchmarks each contender, then prints each one's median time and its ratio to the first one's.
pub fn compare(criterion: &mut Criterion, title: &str, mut contenders: Vec<Contender<'_>>) {
    let mut group = criterion.benchmark_group(title);
    let mut is_selected = false;
    for (name, routine) in &mut contenders {
        group.bench_function(*name, |bencher| {
            is_selected = true;
            bencher.iter_custom(&mut *routine);
        });
    }
    group.finish();
    if is_selected {
        interleave(title, contenders);
    }
}

fn interleave(title: &str, mut contenders: Vec<Contender<'_>>) {
    let calibrate = |(_, routine): &mut Contender<'_>| {
        let is_long_enough = |count: &u64| {
            let start = Instant::now();
            routine(*count) >= ROUND_TIME || start.elapsed() >= 4 * ROUND_TIME
        };
        (0..40)
            .map(|power| 1 << power)
            .find(is_long_enough)
            .unwrap_or(1)
    };
    let counts: Vec<u64> = contenders.iter_mut().map(calibrate).collect();
    let mut round = || -> Vec<f64> {
        let time = |((_, routine), count): (&mut Contender<'_>, &u64)| {
            routine(*count).as_secs_f64() * 1e9 / *count as f64
        };
        contenders.iter_mut().zip(&counts).map(time).collect()
    };
    let rounds: Vec<Vec<f64>> = (0..ROUNDS).map(|_| round()).collect();
    for (index, (name, _)) in contenders.iter().enumerate() {
        let [_, nanoseconds, _] = quartiles(rounds.iter().map(|round| round[index]));
        let [low, ratio, high] = quartiles(rounds.iter().map(|round| round[index] / round[0]));
        println!(
            "ratio {title}/{name}: {nanoseconds:.2} ns, {ratio:.3}x (quartiles {low:.3} to {high:.3})"
        );
    }
}

pub fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}
