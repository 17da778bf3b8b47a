//! Reader slots and local grace periods, all in process memory.
//!
//! A slot holds the epoch in which its thread's outermost section began, and the nesting depth.
//! A grace period starts a new epoch and is over once no open section has an older one.

use super::membarrier;
use super::young_memo::YoungMemo;
use crate::shim::{Arc, AtomicU64, AtomicUsize, GrowingList, Ordering, fence};

const DEPTH: u64 = 0xffff;
const EPOCH_STEP: u64 = DEPTH + 1;
const NO_THREAD: usize = 0;

/// Aligned so that neither a neighbour nor the adjacent-line prefetcher disturbs it.
#[repr(C, align(128))]
pub(crate) struct Slot {
    /// Written only by the thread that has the slot.
    state: AtomicU64,
    thread: AtomicUsize,
    pub(crate) young: YoungMemo,
    /// Those that took the slow path because a sweep was under way.
    pub(crate) doubted_reads: std::sync::atomic::AtomicU32,
}

impl Slot {
    pub(crate) fn new(thread: usize) -> Slot {
        Slot {
            state: AtomicU64::new(0),
            thread: AtomicUsize::new(thread),
            young: YoungMemo::new(),
            doubted_reads: 0.into(),
        }
    }

    /// Counting, rather than restoring the old value, lets guards end in any order.
    #[inline]
    pub(crate) fn exit(&self) {
        self.state
            .store(self.state.load(Ordering::Relaxed) - 1, Ordering::Release);
    }

    /// What [`Slot::exit`] changes.
    #[inline]
    pub(crate) fn state_word(&self) -> *mut u64 {
        std::ptr::from_ref(&self.state).cast_mut().cast()
    }

    pub(crate) fn is_in_section(&self) -> bool {
        self.state.load(Ordering::Acquire) & DEPTH != 0
    }

    /// Gives the slot up. Another thread gets it only once its section, if any, has ended.
    pub(crate) fn release(&self) {
        self.thread.store(NO_THREAD, Ordering::Release);
    }

    fn try_claim(&self, thread: usize) -> bool {
        if self
            .thread
            .compare_exchange(NO_THREAD, thread, Ordering::AcqRel, Ordering::Relaxed)
            .is_err()
        {
            return false;
        }
        let is_free = !self.is_in_section();
        if !is_free {
            self.release();
        }
        is_free
    }
}

/// The epoch that a grace period began.
#[derive(Clone, Copy, Debug)]
pub(crate) struct GracePeriod(u64);

pub(crate) struct Readers {
    /// What a slot holds on entering: the epoch, and a depth of one.
    entry_state: AtomicU64,
    slots: GrowingList<Arc<Slot>>,
    /// Whether readers must fence, for want of `membarrier`.
    pub(crate) is_fenced: bool,
}

impl Readers {
    pub(crate) fn new(is_fenced: bool) -> Readers {
        Readers {
            entry_state: AtomicU64::new(1),
            slots: GrowingList::new(),
            is_fenced,
        }
    }

    /// A slot for the calling thread, which `thread` names among the live ones. It is not 0.
    pub(crate) fn claim(&self, thread: usize) -> Arc<Slot> {
        let reused = self
            .slots
            .read(|slots| slots.iter().find(|slot| slot.try_claim(thread)).cloned());
        let slot = reused.unwrap_or_else(|| {
            let slot = Arc::new(Slot::new(thread));
            self.slots.push(slot.clone());
            slot
        });
        // An engine that missed this claim, and so skipped its barrier, has finished invalidating.
        fence(Ordering::SeqCst);
        slot
    }

    /// Opens a section. If `is_fenced`, the caller must follow it with a full fence.
    #[inline]
    pub(crate) fn enter(&self, slot: &Slot) {
        let state = slot.state.load(Ordering::Relaxed);
        if state & DEPTH == 0 {
            slot.state
                .store(self.entry_state.load(Ordering::Acquire), Ordering::Release);
            membarrier::light();
        } else {
            nest(slot, state);
        }
    }

    /// Called by one thread at a time, after invalidating. `None` if the barrier failed.
    pub(crate) fn start_grace_period(&self, thread: usize) -> Option<GracePeriod> {
        // 48 bits last nine years at a million passes a second; then acknowledgements stop.
        let entry_state = self
            .entry_state
            .load(Ordering::Relaxed)
            .checked_add(EPOCH_STEP)?;
        self.entry_state.store(entry_state, Ordering::Release);
        fence(Ordering::SeqCst);
        let is_another =
            |slot: &Arc<Slot>| ![NO_THREAD, thread].contains(&slot.thread.load(Ordering::Acquire));
        let needs_barrier =
            !self.is_fenced && self.slots.read(|slots| slots.iter().any(is_another));
        (!needs_barrier || membarrier::heavy()).then_some(GracePeriod(entry_state & !DEPTH))
    }

    pub(crate) fn is_over(&self, period: GracePeriod) -> bool {
        let holds_back = |state: u64| state & DEPTH != 0 && state < period.0;
        self.slots.read(|slots| {
            !slots
                .iter()
                .any(|slot| holds_back(slot.state.load(Ordering::Acquire)))
        })
    }
}

#[cold]
fn nest(slot: &Slot, state: u64) {
    assert!(
        state & DEPTH != DEPTH,
        "one thread holds more than {DEPTH} guards of one node"
    );
    slot.state.store(state + 1, Ordering::Release);
}
