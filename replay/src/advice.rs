//! What the engines would have flushed under each invalidation strategy and period.
//!
//! All nodes pass at the end of each period. Times are modelled nanoseconds, and 0 means never.

use serde::Serialize;

use crate::index::{Index, Slot};

const PERIODS_NS: [u64; 5] = [100_000, 300_000, 1_000_000, 3_000_000, 10_000_000];
const LOG_ENTRIES_IN_A_LINE: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Strategy {
    Modified,
    Whole,
    Accessed,
}

pub const STRATEGIES: [Strategy; 3] = [Strategy::Modified, Strategy::Whole, Strategy::Accessed];

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Choice {
    pub strategy: Strategy,
    pub period_ns: u64,
    /// Lines that all nodes invalidate, their polling included.
    pub flushes: u64,
}

#[derive(Debug, Serialize)]
pub struct Advice {
    /// Of equals, the one with the shortest period.
    pub best: Choice,
    /// Whether any line that engines keep fresh was written.
    pub has_updates: bool,
    pub choices: Vec<Choice>,
}

/// The counts for one period. A pass that finds no write only polls, so a *stretch* runs from one
/// pass with news to the next.
#[derive(Clone, Default)]
struct Tally {
    period: u64,
    next_pass: u64,
    stretch_start: u64,
    previous_start: u64,
    /// In this stretch: writes, the lines written, and each node's lines read.
    writes: u64,
    written: u64,
    read: u64,
    /// What one reader of the logs flushes, what one node sweeps, and what all nodes refresh.
    modified: u64,
    whole: u64,
    accessed: u64,
}

impl Tally {
    fn pass(&mut self, now: u64, lines_in_use: u64) {
        self.next_pass = (now.div_ceil(self.period)).saturating_mul(self.period);
        if self.writes > 0 {
            self.modified += self.written + self.writes.div_ceil(LOG_ENTRIES_IN_A_LINE);
            self.whole += lines_in_use;
            self.accessed += self.read;
            (self.writes, self.written, self.read) = (0, 0, 0);
            self.previous_start = std::mem::replace(&mut self.stretch_start, now);
        }
    }
}

pub struct Adviser {
    tallies: Vec<Tally>,
    /// Each line's last write, if it is in use, and each slot's last read.
    written_at: Vec<Option<u64>>,
    read_at: Vec<u64>,
    lines_in_use: u64,
}

impl Adviser {
    pub fn new() -> Adviser {
        let tally = |period| Tally {
            period,
            next_pass: period,
            stretch_start: 1,
            previous_start: 1,
            ..Tally::default()
        };
        Adviser {
            tallies: PERIODS_NS.map(tally).into(),
            written_at: Vec::new(),
            read_at: Vec::new(),
            lines_in_use: 0,
        }
    }

    pub fn grow(&mut self, index: &Index) {
        self.written_at.resize(index.numbers.len(), None);
        self.read_at.push(0);
    }

    #[inline]
    pub fn warm(&self, slot: Slot) {
        std::hint::black_box((
            self.written_at[slot.line as usize],
            self.read_at[slot.id as usize],
        ));
    }

    #[inline]
    pub fn access(&mut self, slot: Slot, is_write: bool, now: u64) {
        for tally in &mut self.tallies {
            if now > tally.next_pass {
                tally.pass(now, self.lines_in_use);
            }
        }
        let written_at = self.written_at[slot.line as usize].get_or_insert_with(|| {
            self.lines_in_use += 1;
            0
        });
        if is_write {
            let last = std::mem::replace(written_at, now);
            for tally in &mut self.tallies {
                tally.writes += 1;
                tally.written += u64::from(last < tally.stretch_start);
            }
        } else {
            let last = std::mem::replace(&mut self.read_at[slot.id as usize], now);
            for tally in &mut self.tallies {
                tally.read += u64::from(last < tally.stretch_start);
                // A line that the last pass did not keep fresh is invalidated as it is read.
                tally.accessed += u64::from(last < tally.previous_start);
            }
        }
    }

    /// `polled_lines` is what all nodes together poll in one period.
    pub fn advice(&self, nodes: u64, polled_lines: u64, duration: u64) -> Advice {
        let mut choices = Vec::new();
        for mut tally in self.tallies.iter().cloned() {
            tally.pass(duration, self.lines_in_use);
            let polling = polled_lines.saturating_mul(duration.div_ceil(tally.period));
            let flushes = [
                tally.modified * (nodes - 1),
                tally.whole * nodes,
                tally.accessed,
            ];
            choices.extend((0..STRATEGIES.len()).map(|which| Choice {
                strategy: STRATEGIES[which],
                period_ns: tally.period,
                flushes: flushes[which].saturating_add(polling),
            }));
        }
        let best = choices.iter().min_by_key(|choice| choice.flushes);
        Advice {
            best: *best.expect("there are periods"),
            has_updates: self.written_at.iter().any(|time| *time > Some(0)),
            choices,
        }
    }
}
