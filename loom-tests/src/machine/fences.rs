//! The fences between the threads of one process.

use std::cell::Cell;

use loom::sync::atomic::{AtomicBool, Ordering};

use super::{Machine, Removed};

const THREADS: usize = 3;

loom::thread_local!(static THREAD: Cell<usize> = Cell::new(0));

pub(super) struct Fences {
    /// Loom tries both orders of two fences only if they come with accesses that conflict.
    turn: AtomicBool,
    /// For each thread, where `membarrier` meets it.
    interrupts: [AtomicBool; THREADS],
}

impl Fences {
    pub(super) fn new() -> Fences {
        Fences {
            turn: false.into(),
            interrupts: std::array::from_fn(|_| false.into()),
        }
    }
}

pub(super) fn name_thread(index: usize) {
    THREAD.with(|thread| thread.set(index));
}

pub(crate) fn fence(ordering: Ordering) {
    let machine = Machine::current();
    if !machine.lacks(Removed::FencesOf(THREAD.with(Cell::get))) {
        machine.fences.turn.swap(true, Ordering::Relaxed);
        loom::sync::atomic::fence(ordering);
    }
}

/// The contract of `membarrier`, and no more: each `light` is ordered with each `heavy`, one way
/// or the other, but not with an ordinary fence.
pub(crate) mod membarrier {
    use super::*;

    pub(crate) fn light() {
        Machine::current().fences.interrupts[THREAD.with(Cell::get)].swap(true, Ordering::AcqRel);
    }

    pub(crate) fn heavy() -> bool {
        let (machine, caller) = (Machine::current(), THREAD.with(Cell::get));
        if !machine.lacks(Removed::Membarrier) {
            for thread in (0..THREADS).filter(|thread| *thread != caller) {
                machine.fences.interrupts[thread].swap(true, Ordering::AcqRel);
            }
        }
        true
    }
}
