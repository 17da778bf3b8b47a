//! Feeds a trace's events to the models and analyses, a line at a time.

use std::time::Duration;

use anyhow::{Result, ensure};
use hashbrown::HashSet;

use crate::advice::Adviser;
use crate::curve::Curve;
use crate::index::{Index, Slot};
use crate::report::{Directory, FORMAT, Model, Point, Report, Verdict};
use crate::sharing::Sharing;
use crate::timeline::{self, Clock, Engine};
use crate::trace::{Access, Action, Event, Origin};
use crate::traffic::table::{Op, Protocol, State};
use crate::traffic::{Geometry, Machine, fireplane, protocols};

const MOST_LINES_IN_AN_ACCESS: u64 = 1 << 20;
const BATCH: usize = 64;

pub struct Settings {
    pub protocols: Vec<&'static Protocol>,
    /// A power of two.
    pub line_bytes: u64,
    pub cache: Option<Geometry>,
    /// `None` takes each node's, as recorded.
    pub period: Option<Duration>,
    /// The modelled time from one line that a node touches to its next.
    pub pace_ns: u64,
    pub is_traffic_only: bool,
    /// The most slots, which bounds the memory.
    pub max_copies: u32,
}

struct Analyses {
    sharing: Sharing,
    curve: Curve,
    adviser: Adviser,
}

pub struct Replay {
    settings: Settings,
    index: Index,
    batch: Vec<Access>,
    /// The coherent machines, then ours once a node has joined.
    machines: Vec<Machine>,
    analyses: Option<Analyses>,
    engines: Vec<Engine>,
    clock: Clock,
    /// The lines that only the runtime has touched.
    runtime_lines: HashSet<u32>,
    accesses: u64,
    runtime_accesses: u64,
    flushes: u64,
}

impl Replay {
    pub fn new(settings: Settings) -> Replay {
        let machine = |protocol: &&'static Protocol| Machine::new(protocol, settings.cache);
        Replay {
            index: Index::default(),
            batch: Vec::new(),
            machines: settings.protocols.iter().map(machine).collect(),
            analyses: (!settings.is_traffic_only).then(|| Analyses {
                sharing: Sharing::default(),
                curve: Curve::default(),
                adviser: Adviser::new(),
            }),
            engines: Vec::new(),
            clock: Clock::default(),
            runtime_lines: HashSet::new(),
            accesses: 0,
            runtime_accesses: 0,
            flushes: 0,
            settings,
        }
    }

    #[inline]
    pub fn take(&mut self, event: Event<'_>) -> Result<()> {
        match event {
            Event::Access(access) => {
                let longest = MOST_LINES_IN_AN_ACCESS * self.settings.line_bytes;
                ensure!(
                    access.bytes.end - access.bytes.start <= longest
                        || !matches!(access.action, Action::Read | Action::Write),
                    "the access is longer than {MOST_LINES_IN_AN_ACCESS} lines"
                );
                self.add_node(access.node);
                self.batch.push(access);
                if self.batch.len() == BATCH {
                    self.run_batch()?;
                }
            }
            Event::Name(bytes, name) => {
                if let Some(analyses) = &mut self.analyses {
                    analyses.sharing.name(bytes, name);
                }
            }
            Event::Join { node, period } => {
                self.add_node(node);
                self.engines[node].period = period;
                if self.machines.len() == self.settings.protocols.len() {
                    ensure!(
                        self.index.places.is_empty() && self.batch.is_empty(),
                        "an access comes before the first node joins"
                    );
                    let ours = Machine::new(&protocols::INCOHERENT, self.settings.cache);
                    self.machines.push(ours);
                }
            }
            Event::Pass { node, polled_lines } => {
                self.add_node(node);
                self.engines[node].passes += 1;
                self.engines[node].polled_lines = polled_lines;
            }
        }
        Ok(())
    }

    /// Replay mostly waits for memory. Loading what a batch will need, in loops whose steps do not
    /// depend on each other, lets those waits overlap.
    fn run_batch(&mut self) -> Result<()> {
        let mut batch = std::mem::take(&mut self.batch);
        let shift = self.settings.line_bytes.trailing_zeros();
        let mut slots = [None; BATCH];
        for (slot, access) in slots.iter_mut().zip(&batch) {
            *slot = self.index.find(access.node, access.bytes.start >> shift);
        }
        for slot in slots.into_iter().flatten() {
            self.machines.iter().for_each(|machine| machine.warm(slot));
            if let Some(analyses) = &self.analyses {
                analyses.sharing.warm(slot);
                analyses.curve.warm(slot);
                analyses.adviser.warm(slot);
            }
        }
        for access in batch.drain(..) {
            match access.action {
                Action::Read => self.access(&access, Op::Read)?,
                Action::Write => self.access(&access, Op::Write)?,
                Action::WriteBack => self.flush(&access, Op::Clean),
                Action::Invalidate => self.flush(&access, Op::Evict),
            }
        }
        self.batch = batch;
        Ok(())
    }

    #[inline]
    fn add_node(&mut self, node: usize) {
        if node >= self.engines.len() {
            self.engines.resize(node + 1, Engine::default());
            self.clock.add_node(node);
            self.index.add_node(node);
        }
    }

    #[cold]
    fn add_slot(&mut self, node: usize, number: u64, is_program: bool) -> Result<Slot> {
        let most = self.settings.max_copies;
        ensure!(
            self.index.places.len() < most as usize,
            "the nodes' caches have held more than {most} copies of lines by now; \
             raise --max-copies if there is memory for about 400 bytes each"
        );
        let lines = self.index.numbers.len();
        let slot = self.index.add(node, number);
        if !is_program && slot.line as usize == lines {
            self.runtime_lines.insert(slot.line);
        }
        for machine in &mut self.machines {
            machine.grow(&self.index, node, number);
        }
        if let Some(analyses) = &mut self.analyses {
            analyses.sharing.grow(&self.index);
            analyses.curve.grow(&self.index);
            analyses.adviser.grow(&self.index);
        }
        Ok(slot)
    }

    #[inline]
    fn access(&mut self, access: &Access, op: Op) -> Result<()> {
        let Access { node, bytes, .. } = access;
        let (line_bytes, is_write) = (self.settings.line_bytes, op == Op::Write);
        let shift = line_bytes.trailing_zeros();
        let is_program = access.origin != Origin::Runtime;
        let first_machine = if is_program {
            self.accesses += 1;
            0
        } else {
            self.runtime_accesses += 1;
            self.settings.protocols.len()
        };
        // As in cachegrind, a short access that straddles two lines misses at most once.
        let is_short = bytes.end - bytes.start <= line_bytes;
        let (mut have_missed, mut depth) = (0_u32, 0);
        let last = (bytes.end - 1) >> shift;
        for number in bytes.start >> shift..last + 1 {
            let slot = match self.index.find(*node, number) {
                Some(slot) => slot,
                None => self.add_slot(*node, number, is_program)?,
            };
            let start = bytes.start.saturating_sub(number << shift);
            let end = (bytes.end - (number << shift)).min(line_bytes);
            for (which, machine) in self.machines.iter_mut().enumerate().skip(first_machine) {
                if machine.access(&self.index, op, slot, end - start) {
                    machine.misses += u64::from(have_missed & 1 << which == 0);
                    have_missed |= u32::from(is_short) << which;
                }
            }
            if !is_program {
                continue;
            }
            if !self.runtime_lines.is_empty() {
                self.runtime_lines.remove(&slot.line);
            }
            self.clock.touch(*node);
            if let Some(analyses) = &mut self.analyses {
                let coarseness = shift.saturating_sub(6);
                let (low, high) = (start >> coarseness, (end - 1) >> coarseness);
                let mask = u64::MAX >> (63 - (high - low)) << low;
                analyses.sharing.access(slot, mask, is_write);
                depth = depth.max(analyses.curve.access(&self.index, *node, slot, is_write));
                if !is_short || number == last {
                    analyses.curve.count(std::mem::take(&mut depth));
                }
                if access.origin == Origin::Object {
                    let now = self.clock.now(self.settings.pace_ns);
                    analyses.adviser.access(slot, is_write, now);
                }
            }
        }
        Ok(())
    }

    fn flush(&mut self, access: &Access, op: Op) {
        let line_bytes = self.settings.line_bytes;
        let numbers = access.bytes.start / line_bytes..access.bytes.end.div_ceil(line_bytes);
        self.flushes += numbers.end - numbers.start;
        if let Some(ours) = self.machines.get_mut(self.settings.protocols.len()) {
            self.index.each_within(access.node, numbers, |slot| {
                if ours.state(slot.id) != State::I {
                    ours.apply(&self.index, op, slot, 0);
                }
            });
        }
    }

    fn model(&self, machine: &Machine, duration_ns: u64) -> Model {
        let nodes = self.engines.len() as u64;
        let is = |protocol: &Protocol| machine.protocol.name == protocol.name;
        let (period, line_bytes) = (self.settings.period, self.settings.line_bytes);
        let mut traffic = machine.traffic(nodes, line_bytes);
        let polling = is(&protocols::INCOHERENT)
            .then(|| timeline::polling(&self.engines, period, duration_ns, line_bytes));
        if let Some(polling) = &polling {
            traffic.messages += polling.messages;
            traffic.deliveries += polling.messages;
            traffic.bytes += polling.bytes;
            traffic.delivered_bytes += polling.bytes;
            traffic.misses += polling.lines;
        }
        let (bits_per_line, bits_per_copy) = (machine.protocol.directory_bits)(nodes);
        let bits =
            bits_per_line * machine.cached_lines.most + bits_per_copy * machine.cached_copies.most;
        Model {
            name: machine.protocol.name,
            traffic,
            directory: Directory {
                bits_per_line,
                bits_per_copy,
                bytes: bits.div_ceil(8),
            },
            fireplane_fetch_ns: fireplane::mean_nanoseconds(machine, nodes)
                .filter(|_| is(&protocols::MOESI)),
            flushes: polling.as_ref().map(|polling| self.flushes + polling.lines),
            polling,
        }
    }

    pub fn finish(mut self, trace: String) -> Result<Report> {
        self.run_batch()?;
        ensure!(self.accesses > 0, "the trace has no access by a program");
        let (nodes, line_bytes) = (self.engines.len() as u64, self.settings.line_bytes);
        let duration_ns = self.clock.now(self.settings.pace_ns);
        let (coherent, ours) = self.machines.split_at(self.settings.protocols.len());
        let models =
            Vec::from_iter((ours.iter().chain(coherent)).map(|it| self.model(it, duration_ns)));
        // In a plain trace, each node would poll a line for each node.
        let polled_lines = match ours {
            [] => nodes * nodes,
            _ => self.engines.iter().map(|engine| engine.polled_lines).sum(),
        };
        let analyses = self.analyses.as_ref();
        Ok(Report {
            format: FORMAT,
            trace,
            figures: "modelled",
            nodes,
            accesses: self.accesses,
            runtime_accesses: self.runtime_accesses,
            lines: (self.index.numbers.len() - self.runtime_lines.len()) as u64,
            runtime_lines: self.runtime_lines.len() as u64,
            line_bytes,
            cache: self.settings.cache,
            pace_ns: self.settings.pace_ns,
            duration_ns,
            verdict: Verdict::of(&models),
            models,
            sharing: analyses.map(|it| it.sharing.structures(&self.index, line_bytes)),
            miss_curve: analyses.map(|Analyses { curve, .. }| {
                let point = |lines| Point {
                    cache_bytes: lines * line_bytes,
                    misses: curve.misses(lines),
                };
                curve.sizes().into_iter().map(point).collect()
            }),
            advice: analyses.map(|it| it.adviser.advice(nodes, polled_lines, duration_ns)),
        })
    }
}
