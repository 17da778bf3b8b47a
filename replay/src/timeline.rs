//! Modelled time, which a trace lacks, and the engines' polling that follows from it.

use std::time::Duration;

use crate::report::Polling;
use crate::traffic::{CONTROL_BYTES, DATA_HEADER_BYTES};

const DEFAULT_PERIOD: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Default)]
pub struct Engine {
    /// `None` on demand.
    pub period: Option<Duration>,
    /// The passes that found news.
    pub passes: u64,
    pub polled_lines: u64,
}

/// Ticks when the busiest node touches a line, or else when each node could have touched one. So
/// nodes that shared a core still count as parallel, and time passes while the busiest is idle.
#[derive(Default)]
pub struct Clock {
    lines_touched: Vec<u64>,
    active_nodes: u64,
    ticks: u64,
    lines_since_tick: u64,
}

impl Clock {
    pub fn add_node(&mut self, node: usize) {
        self.lines_touched.resize(node + 1, 0);
    }

    #[inline]
    pub fn touch(&mut self, node: usize) {
        let own = &mut self.lines_touched[node];
        self.active_nodes += u64::from(*own == 0);
        *own += 1;
        self.lines_since_tick += 1;
        if *own > self.ticks || self.lines_since_tick == self.active_nodes {
            (self.ticks, self.lines_since_tick) = (self.ticks + 1, 0);
        }
    }

    #[inline]
    pub fn now(&self, pace_ns: u64) -> u64 {
        self.ticks.saturating_mul(pace_ns)
    }
}

/// Each engine passes once in the `chosen` period. Without one it keeps its own, and passes at
/// least as often as it was seen to find news.
pub fn polling(
    engines: &[Engine],
    chosen: Option<Duration>,
    duration_ns: u64,
    line_bytes: u64,
) -> Polling {
    let period_ns = |own| chosen.or(own).unwrap_or(DEFAULT_PERIOD).as_nanos() as u64;
    let engines = engines.iter().filter(|engine| engine.passes > 0);
    let (mut lines, mut extra_passes) = (0_u64, 0);
    for engine in engines.clone() {
        let due = duration_ns.div_ceil(period_ns(engine.period));
        let extra = chosen.map_or(engine.passes.saturating_sub(due), |_| 0);
        extra_passes += extra;
        lines = lines.saturating_add((due + extra).saturating_mul(engine.polled_lines));
    }
    // Far more than any run polls, and small enough to turn into bytes.
    let lines = lines.min(1 << 50);
    let periods = engines.map(|engine| period_ns(engine.period));
    Polling {
        period_ns: periods.clone().min().unwrap_or(period_ns(None)),
        longest_period_ns: periods.max().unwrap_or(period_ns(None)),
        extra_passes,
        lines,
        messages: 2 * lines,
        bytes: lines * (CONTROL_BYTES + DATA_HEADER_BYTES + line_bytes),
    }
}
