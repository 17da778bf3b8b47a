//! Follows every writer's log: steps 1 to 3 of an engine pass.

use super::log::{self, Entry, MAX_POSITION};
use super::roster::Roster;
use super::stamp::Horizons;
use crate::cache::{Cache, Invalidations, LINE, Lines, Rule, lines_of};
use crate::pool::{Layout, View};

/// Of each log. By then the CPU's own prefetcher has taken over.
const PREFETCHED_LINES: usize = 16;

/// What one reading of the logs calls for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Findings {
    /// Some log's changes are not known line by line, so all memory in use must be invalidated.
    pub(crate) needs_sweep: bool,
    pub(crate) overruns: u64,
    pub(crate) is_damaged: bool,
}

#[derive(Clone, Copy, Default)]
struct Cursor {
    /// Everything before this has been invalidated.
    seen: u64,
    /// The head at the second reading.
    target: u64,
    horizon: u64,
    /// What the horizon becomes once this pass has invalidated.
    next_horizon: u64,
    is_lost: bool,
}

impl Cursor {
    fn read_entries(
        &mut self,
        cache: &Cache,
        layout: &Layout,
        writer: usize,
        batch: &mut Invalidations<'_>,
    ) {
        if self.is_lost {
            return;
        }
        let (keeps_born, keeps_links) =
            (cache.keeps(Rule::BornFlush), cache.keeps(Rule::LinkFlush));
        let (keeps_both, heap) = (keeps_born && keeps_links, lines_of(layout.near_heap()));
        for bytes in log::ring_bytes(layout, writer, self.seen..self.target) {
            let mut words = cache.load_each(bytes);
            loop {
                let mut other = None;
                batch.add_lines(words.by_ref().map_while(|word| {
                    let line = Entry::decode_line(word, &heap).filter(|_| keeps_both);
                    other = line.is_none().then_some(word);
                    line
                }));
                let Some(word) = other else { break };
                match Entry::decode(word, &heap) {
                    Some(Entry::Born(run)) if keeps_born => batch.add_run(run),
                    Some(Entry::Modified(run)) if keeps_links => batch.add_run(run),
                    Some(Entry::Clock(time)) => self.next_horizon = self.next_horizon.max(time),
                    Some(_) => {}
                    None => return self.is_lost = true,
                }
            }
        }
    }
}

/// A pass calls `read_heads`, `collect`, `invalidate` and `advance`, and may stop after any of them.
pub(crate) struct Tail {
    node: usize,
    roster: Roster,
    /// One for each id that may have joined.
    cursors: Vec<Cursor>,
    /// The heads at the first reading, which is all that a pass may acknowledge. What led up to
    /// those entries in other writers' logs is within the second reading.
    pub(crate) first_reading: Vec<u64>,
    pub(crate) stale: Lines,
    findings: Findings,
}

impl Tail {
    pub(crate) fn new(node: usize) -> Tail {
        Tail {
            node,
            roster: Roster::default(),
            cursors: Vec::new(),
            first_reading: Vec::new(),
            stale: Lines::default(),
            findings: Findings::default(),
        }
    }

    pub(crate) fn seen(&self, writer: usize) -> u64 {
        self.cursors[writer].seen
    }

    /// Invalidates `stale` and the other nodes' heads. Returns how many ids there are.
    fn refresh_heads(&mut self, cache: &Cache, layout: &Layout) -> usize {
        let node = self.node;
        (self.roster).refresh(View { cache, layout }, &mut self.stale, |ids, stale| {
            stale.add(layout.head(0)..layout.head(node.min(ids)));
            stale.add(layout.head(node + 1)..layout.head(ids));
        })
    }

    /// The first reading. It refreshes this node's member line under the same fence.
    pub(crate) fn read_heads(&mut self, cache: &Cache, layout: &Layout) {
        self.findings = Findings::default();
        self.stale.clear();
        self.stale.add_word(layout.member_line(self.node));
        let ids = self.refresh_heads(cache, layout);
        self.cursors.resize(ids, Cursor::default());
        self.first_reading.clear();
        (self.first_reading).extend((0..ids).map(|writer| cache.load(layout.head(writer))));
    }

    /// The second reading. If `reads_entries`, it refreshes the new entries.
    pub(crate) fn collect(&mut self, cache: &Cache, layout: &Layout, reads_entries: bool) {
        // The entries of the first reading come in under the fence of the second.
        for (writer, cursor) in self.cursors.iter_mut().enumerate() {
            *cursor = Cursor {
                target: self.first_reading[writer],
                next_horizon: cursor.horizon,
                ..*cursor
            };
            cursor.is_lost = writer != self.node
                && cursor.target != cursor.seen
                && (!reads_entries || log::is_lapped(layout, cursor.seen, cursor.target));
            if writer != self.node && cursor.target != cursor.seen && !cursor.is_lost {
                log::add_ring_lines(layout, writer, cursor.seen..cursor.target, &mut self.stale);
            }
        }
        // A writer that is new since the first reading has nothing in it.
        let ids = self.refresh_heads(cache, layout);
        self.cursors.resize(ids, Cursor::default());
        self.first_reading.resize(ids, 0);
        self.prefetch(cache, layout);

        for (writer, cursor) in self.cursors.iter_mut().enumerate() {
            let head = cache.load(layout.head(writer));
            if writer != self.node && head != cursor.target && cache.keeps(Rule::SecondReading) {
                cursor.is_lost |= !reads_entries
                    || head < cursor.target
                    || log::is_lapped(layout, cursor.seen, head);
                if !cursor.is_lost {
                    log::add_ring_lines(layout, writer, cursor.target..head, &mut self.stale);
                }
                cursor.target = head;
            }
        }
        cache.invalidate_all(&mut self.stale);
    }

    /// Overlaps the misses that the rest of the pass would take one after another, between fences.
    fn prefetch(&self, cache: &Cache, layout: &Layout) {
        for (writer, cursor) in self.cursors.iter().enumerate() {
            cache.prefetch(layout.seen(self.node, writer));
            if writer != self.node && !cursor.is_lost {
                (cursor.seen..cursor.target)
                    .step_by(LINE / size_of::<u64>())
                    .take(PREFETCHED_LINES)
                    .for_each(|position| cache.prefetch(layout.log_entry(writer, position)));
            }
        }
    }

    /// Invalidates `stale` and what the entries name, in one batch. If the findings call for a
    /// sweep, that must come next.
    pub(crate) fn invalidate(
        &mut self,
        cache: &Cache,
        layout: &Layout,
        reads_entries: bool,
    ) -> Findings {
        cache.invalidate_as_found(|batch| {
            self.stale
                .merged()
                .iter()
                .for_each(|run| batch.add_run(run.clone()));
            for (writer, cursor) in self.cursors.iter_mut().enumerate() {
                if writer != self.node && cursor.target != cursor.seen {
                    cursor.read_entries(cache, layout, writer, batch);
                }
            }
        });
        self.stale.clear();
        // Reading the heads once more shows whether the entries were overwritten meanwhile.
        for (writer, cursor) in self.cursors.iter().enumerate() {
            if writer != self.node && cursor.target != cursor.seen {
                self.stale.add_word(layout.head(writer));
            }
        }
        cache.invalidate_all(&mut self.stale);
        for (writer, cursor) in self.cursors.iter_mut().enumerate() {
            if writer == self.node || cursor.target == cursor.seen {
                continue;
            }
            let is_lapped = log::is_lapped(layout, cursor.seen, cache.load(layout.head(writer)));
            let is_impossible = cursor.target < cursor.seen || cursor.target > MAX_POSITION;
            self.findings.is_damaged |=
                is_impossible || reads_entries && cursor.is_lost && !is_lapped;
            if cursor.is_lost || is_lapped {
                self.findings.needs_sweep = true;
                self.findings.overruns += u64::from(reads_entries && is_lapped);
                cursor.is_lost = true;
                self.stale.add_word(layout.clock(writer));
            }
        }
        cache.invalidate_all(&mut self.stale);
        for (writer, cursor) in self.cursors.iter_mut().enumerate() {
            if cursor.is_lost {
                // The clock was written back before the head, and after all objects that it covers.
                cursor.next_horizon = cursor.horizon.max(cache.load(layout.clock(writer)));
            }
        }
        self.findings
    }

    /// Raises the horizons, once all that the findings called for has been invalidated.
    pub(crate) fn advance(&mut self, horizons: &Horizons) {
        for (writer, cursor) in self.cursors.iter_mut().enumerate() {
            cursor.seen = cursor.target;
            if cursor.next_horizon != cursor.horizon {
                cursor.horizon = cursor.next_horizon;
                horizons.raise(writer, cursor.horizon);
            }
        }
    }
}
