//! The reading side of a node: every store, and a verdict on each thing seen in one.

use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

use bounded_incoherence::{Error, Guard, Node, faults};

use super::board::{Board, get};
use super::judge::{Judge, Kind, Verdict, Violation};
use super::script::{Dice, Record, Script};
use super::structures::{Store, Structure};

const READS_PER_SECTION: usize = 64;
const SECTIONS_PER_LINGER: u64 = 2048;
/// Long enough for engine passes, and a reuse that comes too early, to happen within a section.
const LINGER: Duration = Duration::from_millis(3);

/// For each store, the steps that this node must see.
pub struct Floors {
    pub current: Vec<u64>,
    /// These hold once the pass that may be under way, and the one after it, have finished.
    next: Vec<u64>,
    next_due: u64,
}

impl Floors {
    pub fn new(view: &View, current: Vec<u64>) -> Floors {
        let next = view.board.finished(current.len());
        let next_due = view.node.counters().passes + 2;
        Floors {
            current,
            next,
            next_due,
        }
    }

    pub fn advance(&mut self, view: &View) {
        if view.node.counters().passes >= self.next_due {
            fence(Ordering::Acquire);
            *self = Floors::new(view, std::mem::take(&mut self.next));
        }
        let own = view.node.id();
        self.current[own] = get(&view.board.scripts[own].finished);
    }
}

/// All stores, as one node has them.
pub struct View {
    pub board: &'static Board,
    pub script: Script,
    pub node: Node,
    pub stores: Vec<Store>,
    poison: u64,
}

pub fn unreadable(error: Error) -> Violation {
    Kind::Unreadable.because(error)
}

impl View {
    pub fn open(
        structure: Structure,
        board: &'static Board,
        node: Node,
        stores: usize,
    ) -> Verdict<View> {
        let script = structure.script(get(&board.seed));
        let stores = (0..stores).map(|index| Store::open(structure, &script, &node, index));
        Ok(View {
            stores: stores.collect::<Result<_, _>>().map_err(unreadable)?,
            poison: faults::poison_freed_blocks(),
            board,
            script,
            node,
        })
    }

    fn judge(&self, store: usize, floor: u64) -> Judge<impl Fn() -> u64> {
        Judge {
            script: self.script,
            poison: self.poison,
            store,
            floor,
            begun: move || get(&self.board.scripts[store].begun),
        }
    }

    /// Returns the record in the pool, and a copy of what it held.
    #[inline]
    fn read<'g>(
        &self,
        guard: &'g Guard<'_>,
        store: usize,
        slot: u64,
        floor: u64,
    ) -> Verdict<Option<(&'g Record, Record)>> {
        let key = self.script.key(store, slot);
        let found = self.stores[store].get(guard, key).map_err(unreadable)?;
        let seen = found.map(Record::snapshot);
        self.judge(store, floor).judge(key, seen.as_ref())?;
        Ok(found.zip(seen))
    }

    /// Looks up random keys, and then looks at their records again. Returns how many lookups.
    pub fn read_some(&self, floors: &[u64], dice: &mut Dice) -> Verdict<u64> {
        let guard = self.node.bi_enter();
        let mut held = Vec::with_capacity(READS_PER_SECTION);
        for _ in 0..READS_PER_SECTION {
            let store = dice.below(floors.len() as u64) as usize;
            let slot = dice.below(self.script.slots());
            held.extend(self.read(&guard, store, slot, floors[store])?);
        }
        if dice.one_in(SECTIONS_PER_LINGER) {
            std::thread::sleep(LINGER);
        }
        match held.iter().find(|(now, seen)| now.snapshot() != *seen) {
            None => Ok(READS_PER_SECTION as u64),
            Some((_, seen)) => Err(Kind::Changed.because(format!(
                "version {} of key {:#x} changed within a section",
                seen.version, seen.key
            ))),
        }
    }

    /// Reads all of one store, by iterating if it is a map. Returns how many records it has.
    pub fn scan(&self, store: usize, floor: u64) -> Verdict<u64> {
        let (guard, slots) = (self.node.bi_enter(), self.script.slots());
        let Some(entries) = self.stores[store].entries(&guard, slots as usize + 1) else {
            (0..slots).try_for_each(|slot| self.read(&guard, store, slot, floor).map(drop))?;
            return Ok(slots);
        };
        let entries = entries.map_err(unreadable)?;
        let is_ordered = matches!(self.stores[store], Store::Tree(_));
        self.judge(store, floor).judge_all(&entries, is_ordered)?;
        Ok(entries.len() as u64)
    }

    pub fn scan_all(&self, floors: &[u64]) -> Verdict {
        let mut floors = floors.iter().enumerate();
        floors.try_for_each(|(store, floor)| self.scan(store, *floor).map(drop))
    }
}
