//! Turns one node's events into records.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};

use super::file::TraceFile;
use super::structures::Structures;
use crate::cache::{Event, LINE};

const LONGEST_RECORD: usize = 1 << 30;
/// The replay needs memory for each line that is read or written, so it trusts no longer length.
const LONGEST_ACCESS: usize = 1 << 20;
const TEXT_IN_A_RECORD: usize = 12;
/// No wait polls more lines in one run, or more words in all.
const LONGEST_POLL: usize = 1024;
const MOST_HELD: usize = 16 * LONGEST_POLL;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Read = 1,
    Write,
    WriteBack,
    Invalidate,
    Text,
    Name,
    Join,
    Pass,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Origin {
    Object,
    Explicit,
    Runtime,
}

thread_local! {
    /// A pass reads the heads several times on purpose.
    static HAS_NEWS: Cell<bool> = const { Cell::new(false) };
    static IS_WAITING: Cell<bool> = const { Cell::new(false) };
    /// The structure in which this thread has last followed a link.
    static CURRENT: RefCell<Option<Arc<str>>> = const { RefCell::new(None) };
}

pub(super) struct Journal {
    file: TraceFile,
    node: u64,
    heap: Range<usize>,
    /// The loads and invalidations since the node last did anything else, by their latest turn. So
    /// however long it polls, only the last poll is recorded.
    held: HashMap<(Kind, Origin, Range<usize>), u64>,
    holds: u64,
    structures: Structures,
    /// What the open batch has allocated, which belongs to the structure that it changes.
    born: Vec<Range<usize>>,
    /// The links of the latest commit that it has yet to store. They are recorded already.
    published: HashSet<usize>,
    /// The end of each large value that is being stored, by where its next store starts.
    unstored: HashMap<usize, usize>,
}

fn bytes_of(lines: &Range<usize>) -> Range<usize> {
    lines.start * LINE..lines.end * LINE
}

impl Journal {
    pub(super) fn new(
        file: TraceFile,
        node: usize,
        period: Option<Duration>,
        heap: Range<usize>,
    ) -> Journal {
        let mut journal = Journal {
            file,
            node: node as u64,
            heap,
            held: HashMap::new(),
            holds: 0,
            structures: Structures::default(),
            born: Vec::new(),
            published: HashSet::new(),
            unstored: HashMap::new(),
        };
        let period = period.map_or(0, |period| period.as_nanos());
        journal.append(Kind::Join, 0, 0, period.try_into().unwrap_or(u64::MAX));
        journal
    }

    pub(super) fn begin_news(&mut self, polled_lines: usize) {
        HAS_NEWS.set(true);
        self.append(Kind::Pass, 0, polled_lines, 0);
    }

    pub(super) fn record(&mut self, event: &Event<'_>) {
        use Kind::{Invalidate, Read, Write, WriteBack};
        use Origin::{Explicit, Object, Runtime};
        match event {
            Event::Load(bytes) => self.hold(Read, self.origin(bytes), bytes.clone()),
            Event::Store(bytes) => self.store(bytes.clone()),
            Event::Invalidate(runs) => {
                (runs.iter()).for_each(|run| self.hold(Invalidate, Runtime, bytes_of(run)));
            }
            Event::WriteBack(runs) => {
                (runs.iter()).for_each(|run| self.access(WriteBack, Runtime, bytes_of(run)));
            }
            Event::SignalSeen { .. } => self.release(),
            Event::WaitBegins => IS_WAITING.set(true),
            Event::WaitEnds => {
                IS_WAITING.set(false);
                self.release();
            }
            Event::PassBegins | Event::PassEnds => HAS_NEWS.set(false),
            Event::ArrayRead { bytes, .. } => self.access(Read, Explicit, bytes.clone()),
            Event::ArrayWrite { bytes, .. } => self.access(Write, Explicit, bytes.clone()),
            Event::Named { name, area } => {
                (self.born).retain(|block| block.end <= area.start || area.end <= block.start);
                self.name(area.clone(), (*name).into(), true);
                self.enter(area.start);
            }
            Event::Following {
                place: Some(place), ..
            }
            | Event::LinkRead { place } => {
                self.enter(*place);
                self.read_object(*place..place + 8);
            }
            Event::Reached { block, read } => {
                self.name_as_current(block.clone());
                self.read_object(read.clone());
            }
            Event::BodyRead(bytes) => {
                self.name_as_current(bytes.clone());
                self.access(Read, Explicit, bytes.clone());
            }
            Event::BodyWrite(bytes) => {
                self.born.push(bytes.clone());
                self.access(Write, Explicit, bytes.clone());
            }
            Event::BodyBegins(bytes) if !bytes.is_empty() => {
                self.born.push(bytes.clone());
                self.unstored.insert(bytes.start, bytes.end);
            }
            Event::Allocated { bytes, .. } => {
                self.born.push(bytes.clone());
                self.access(Write, Object, bytes.clone());
            }
            Event::Publishing(links) => {
                self.published.clear();
                let heap = self.heap.clone();
                for (place, _) in links.iter().filter(|(place, _)| heap.contains(place)) {
                    self.published.insert(*place);
                    self.enter(*place);
                    self.access(Write, Object, *place..place + 8);
                }
                for bytes in std::mem::take(&mut self.born) {
                    self.name_as_current(bytes);
                }
            }
            _ => {}
        }
    }

    fn store(&mut self, bytes: Range<usize>) {
        if let Some(end) = self.unstored.remove(&bytes.start) {
            if bytes.end < end {
                self.unstored.insert(bytes.end, end);
            }
            return self.access(Kind::Write, Origin::Explicit, bytes);
        }
        // A block's allocation is recorded as a write of all of it.
        let fills_block = (self.born.last()).is_some_and(|block| block.contains(&bytes.start));
        if !self.published.remove(&bytes.start) && !fills_block {
            self.access(Kind::Write, self.origin(&bytes), bytes);
        }
    }

    fn read_object(&mut self, bytes: Range<usize>) {
        match IS_WAITING.get() {
            true => self.hold(Kind::Read, Origin::Object, bytes),
            false => self.access(Kind::Read, Origin::Object, bytes),
        }
    }

    /// Barriers, channels and locks go through the cache as the runtime does, but lie in roots.
    fn origin(&self, bytes: &Range<usize>) -> Origin {
        match self.structures.at(bytes.start) {
            Some(extent) if extent.is_root => {
                self.enter(bytes.start);
                Origin::Explicit
            }
            _ => Origin::Runtime,
        }
    }

    fn enter(&self, place: usize) {
        if let Some(extent) = self.structures.at(place) {
            _ = CURRENT.try_with(|name| name.replace(Some(extent.name.clone())));
        }
    }

    fn name_as_current(&mut self, bytes: Range<usize>) {
        // A thread that is ending may have lost its own already.
        if let Ok(Some(name)) = CURRENT.try_with(|name| name.borrow().clone()) {
            self.name(bytes, name, false);
        }
    }

    fn name(&mut self, bytes: Range<usize>, name: Arc<str>, is_root: bool) {
        if !self.structures.insert(bytes.clone(), &name, is_root) {
            return;
        }
        for start in bytes.clone().step_by(LONGEST_RECORD) {
            for text in name.as_bytes().chunks(TEXT_IN_A_RECORD) {
                let mut padded = [0; 16];
                padded[..text.len()].copy_from_slice(text);
                let all = u128::from_le_bytes(padded);
                self.append(
                    Kind::Text,
                    text.len(),
                    all as u32 as usize,
                    (all >> 32) as u64,
                );
            }
            let length = LONGEST_RECORD.min(bytes.end - start);
            self.append(Kind::Name, 0, length, start as u64);
        }
    }

    fn hold(&mut self, kind: Kind, origin: Origin, bytes: Range<usize>) {
        if HAS_NEWS.get() || bytes.len() > LONGEST_POLL * LINE || self.held.len() > MOST_HELD {
            return self.access(kind, origin, bytes);
        }
        // A wait polls fewer and fewer lines, so their runs differ from one poll to the next.
        let step = if kind == Kind::Invalidate {
            LINE
        } else {
            bytes.len().max(1)
        };
        for start in bytes.step_by(step) {
            self.holds += 1;
            self.held
                .insert((kind, origin, start..start + step), self.holds);
        }
    }

    pub(super) fn release(&mut self) {
        if self.held.is_empty() {
            return;
        }
        let mut held = Vec::from_iter(std::mem::take(&mut self.held));
        held.sort_unstable_by_key(|(_, turn)| *turn);
        for ((kind, origin, bytes), _) in held {
            self.access(kind, origin, bytes);
        }
    }

    fn access(&mut self, kind: Kind, origin: Origin, bytes: Range<usize>) {
        self.release();
        let longest = match kind {
            Kind::Read | Kind::Write => LONGEST_ACCESS,
            _ => LONGEST_RECORD,
        };
        for start in bytes.clone().step_by(longest) {
            let length = longest.min(bytes.end - start);
            self.append(kind, origin as usize, length, start as u64);
        }
    }

    fn append(&mut self, kind: Kind, detail: usize, length: usize, address: u64) {
        let head = kind as u64 | (detail as u64) << 8 | self.node << 16 | (length as u64) << 32;
        self.file.append([head, address]);
    }
}
