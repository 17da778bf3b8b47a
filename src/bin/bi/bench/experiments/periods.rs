//! What the engine's period buys and costs, while one node replaces a cell at a steady rate.
//!
//! A coherent host shows an update at once, whatever the engine does. So an update counts as visible
//! when it would be on any host: once every other node has finished a pass that began after it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bounded_incoherence::{Cell, Hook, Node, NodeOptions};
use serde::Serialize;

use super::{Lab, TIMEOUT};
use crate::bench::progress::Progress;
use crate::bench::spread::{Samples, Spread};
use crate::cpu_time::thread_time;

pub const UPDATES_PER_SECOND: f64 = 20_000.0;
/// With its header, a block of 1 KiB.
type Value = [u64; 126];
pub const ENGINE_BUDGET_PERCENT: f64 = 3.0;
const PERCENTILES: [f64; 15] = [
    0., 5., 10., 20., 30., 40., 50., 60., 70., 80., 90., 95., 99., 99.9, 100.,
];

#[derive(Serialize)]
pub struct Row {
    pub period_us: u64,
    /// What the writer achieved.
    pub updates_per_second: Spread,
    pub visibility_us: Spread,
    pub visibility_percentiles: Vec<Percentile>,
    pub bytes_awaiting_reuse: Spread,
    pub most_bytes_awaiting_reuse: u64,
    /// Of a node that only follows the writer.
    pub engine_percent_of_core: Spread,
}

#[derive(Serialize)]
pub struct Percentile {
    pub percent: f64,
    pub us: f64,
}

impl Row {
    /// `percent` is one of those that are kept.
    pub fn visibility_at(&self, percent: f64) -> f64 {
        let found = (self.visibility_percentiles.iter()).find(|known| known.percent == percent);
        found.expect("the percentile is kept").us
    }

    pub fn is_within_budget(&self) -> bool {
        self.engine_percent_of_core.median <= ENGINE_BUDGET_PERCENT
    }
}

/// The shortest period that is within the engine's budget, or else the cheapest.
///
/// The work of invalidating what changed is the same at any period. What a shorter one adds is the
/// fixed cost of more passes, and everything else about it is better.
pub fn recommend(rows: &[Row]) -> &Row {
    let cost = |row: &Row| row.engine_percent_of_core.median;
    let shortest = rows
        .iter()
        .filter(|row| row.is_within_budget())
        .min_by_key(|row| row.period_us);
    (shortest.or_else(|| rows.iter().min_by(|a, b| cost(a).total_cmp(&cost(b)))))
        .expect("every plan has a period")
}

struct Round {
    rate: f64,
    visibility_us: Vec<f64>,
    awaiting: Vec<f64>,
    engine_percent: f64,
}

pub fn run(lab: &Lab<'_>, progress: &Progress) -> Result<Vec<Row>> {
    let periods = lab.plan.engine_periods_us;
    progress.expect_steps(periods.len() * lab.plan.rounds);
    Cell::<Value>::create(&lab.join(NodeOptions::new())?[0], "cell", [0; _])?;
    let mut dice = fastrand::Rng::with_seed(1);
    let measured = lab.rounds(periods, progress, |&us| {
        let period = Duration::from_micros(us);
        let nodes = lab.join(NodeOptions::new().period(period))?;
        let mut writer = Writer {
            nodes: &nodes,
            cell: Cell::open(&nodes[0], "cell")?,
            dice: dice.fork(),
        };
        // Until the memory awaiting reuse has levelled off, and the new mapping has its pages.
        writer.flow(lab.plan.window.max(2 * period))?;
        writer.flow((3 * lab.plan.window).max(3 * period))
    })?;
    let row = |(&period_us, rounds): (&u64, Vec<Round>)| {
        let visibility = Samples::of(
            rounds
                .iter()
                .flat_map(|round| &round.visibility_us)
                .copied(),
        );
        let awaiting = Samples::of(rounds.iter().flat_map(|round| &round.awaiting).copied());
        let percentile = |percent| Percentile {
            percent,
            us: visibility.percentile(percent),
        };
        Row {
            period_us,
            updates_per_second: rounds.iter().map(|round| round.rate).collect(),
            visibility_us: visibility.spread(),
            visibility_percentiles: PERCENTILES.map(percentile).into(),
            bytes_awaiting_reuse: awaiting.spread(),
            most_bytes_awaiting_reuse: awaiting.percentile(100.0) as u64,
            engine_percent_of_core: rounds.iter().map(|round| round.engine_percent).collect(),
        }
    };
    Ok(periods.iter().zip(measured).map(row).collect())
}

struct Writer<'a> {
    /// The first writes.
    nodes: &'a [Node],
    cell: Cell<Value>,
    dice: fastrand::Rng,
}

impl Writer<'_> {
    /// Times the updates of `window`, and keeps up the load until the last of them is visible.
    fn flow(&mut self, window: Duration) -> Result<Round> {
        let meter = EngineMeter::attach(&self.nodes[1])?;
        let (mut unseen, mut visibility_us, mut awaiting) =
            (VecDeque::new(), Vec::new(), Vec::new());
        let start = Instant::now();
        let (mut due, mut updates) = (start, 0);
        loop {
            let now = Instant::now();
            ensure!(now < start + window + TIMEOUT, "an engine has stopped");
            if now >= due {
                self.cell.set([updates; _])?;
                if updates == 0 || now < start + window {
                    unseen.push_back(Instant::now());
                    awaiting.push(self.nodes[0].counters().bytes_awaiting_reuse as f64);
                }
                updates += 1;
                // Random gaps, so that updates fall anywhere in the period.
                let gap = Duration::from_secs_f64(2.0 * self.dice.f64() / UPDATES_PER_SECOND);
                due = (due + gap).max(now);
            }
            let before = Instant::now();
            let ages = self.nodes[1..]
                .iter()
                .map(|node| node.counters().last_pass_age);
            let age = ages.max().unwrap_or_default();
            while let Some(update) = unseen
                .front()
                .copied()
                .filter(|update| *update + age <= before)
            {
                visibility_us.push(update.elapsed().as_secs_f64() * 1e6);
                unseen.pop_front();
            }
            if unseen.is_empty()
                && now >= start + window
                && let Some(engine_percent) = meter.percent()
            {
                return Ok(Round {
                    rate: updates as f64 / start.elapsed().as_secs_f64(),
                    visibility_us,
                    awaiting,
                    engine_percent,
                });
            }
            // An engine may be waiting for this core.
            thread::yield_now();
        }
    }
}

/// A moment, and the CPU time that the engine's thread had used by then.
type Reading = (Instant, Duration);

struct EngineMeter {
    first_and_last: Arc<Mutex<Option<(Reading, Reading)>>>,
    _hook: Hook,
}

impl EngineMeter {
    fn attach(node: &Node) -> Result<EngineMeter> {
        let first_and_last = Arc::new(Mutex::new(None));
        let shared = first_and_last.clone();
        let hook = node.on_engine_pass(move |_| {
            let reading = (Instant::now(), thread_time());
            let mut readings = shared.lock().unwrap_or_else(PoisonError::into_inner);
            readings.get_or_insert((reading, reading)).1 = reading;
        })?;
        Ok(EngineMeter {
            first_and_last,
            _hook: hook,
        })
    }

    /// `None` until there have been two passes.
    fn percent(&self) -> Option<f64> {
        let (first, last) = (*self
            .first_and_last
            .lock()
            .unwrap_or_else(PoisonError::into_inner))?;
        (last.0 > first.0).then(|| 100.0 * (last.1 - first.1).div_duration_f64(last.0 - first.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortest_affordable_period_is_recommended() {
        let choose = |percents: [f64; 3]| {
            let row = |(period_us, percent)| {
                let spread = Spread::from_iter([percent]);
                Row {
                    period_us,
                    updates_per_second: spread,
                    visibility_us: spread,
                    visibility_percentiles: Vec::new(),
                    bytes_awaiting_reuse: spread,
                    most_bytes_awaiting_reuse: 0,
                    engine_percent_of_core: spread,
                }
            };
            let rows: Vec<Row> = [100, 1_000, 10_000]
                .into_iter()
                .zip(percents)
                .map(row)
                .collect();
            (
                recommend(&rows).period_us,
                recommend(&rows).is_within_budget(),
            )
        };
        assert_eq!(choose([12.0, 2.0, 0.5]), (1_000, true));
        assert_eq!(choose([3.0, 2.0, 0.5]), (100, true));
        assert_eq!(choose([40.0, 8.0, 9.0]), (1_000, false));
    }
}
