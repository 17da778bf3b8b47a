//! Reader slots and local grace periods. No cache takes part: the link and the object are loom's
//! atomics, so these models explore all that the language's memory model lets loom reorder.

use std::cell::Cell;
use std::rc::Rc;

use loom::sync::atomic::AtomicBool;
use loom::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::objects;
use crate::Node;
use crate::machine::Violation::UseAfterReclaim;
use crate::machine::{Bounds, Model, Removed, race, reach, require};
use crate::node::thread_token;
use crate::thread_local::begin_exit;

/// The index of the reader in each race.
const READER: usize = 1;

struct Scene {
    node: Node,
    is_unlinked: AtomicBool,
    /// A reader's last access to the object. Whoever reclaims it must be sure to see this.
    is_finished: AtomicBool,
    was_reached: Cell<bool>,
    /// What `is_finished` said when the object was reclaimed, if it was.
    at_reclaim: Cell<Option<bool>>,
}

impl Scene {
    /// Calls `meanwhile` between following the link and the last access.
    fn use_object(&self, meanwhile: impl FnOnce()) {
        self.was_reached.set(!self.is_unlinked.load(Acquire));
        meanwhile();
        self.is_finished.store(true, Relaxed);
    }

    fn read(&self) {
        let _guard = self.node.bi_enter();
        self.use_object(|| ());
    }

    fn reclaim(&self) {
        let readers = &self.node.core.readers;
        self.is_unlinked.store(true, Release);
        if readers.is_over(readers.start_grace_period(thread_token()).unwrap()) {
            self.at_reclaim.set(Some(self.is_finished.load(Relaxed)));
        }
    }
}

fn against_reclaimer(is_fenced: bool, others: &[fn(&Scene)]) {
    let scene = Rc::new(Scene {
        node: Node::join_with(&objects::pool(1), 0, is_fenced),
        is_unlinked: false.into(),
        is_finished: false.into(),
        was_reached: Cell::default(),
        at_reclaim: Cell::default(),
    });
    race(&scene, &[&[Scene::reclaim as fn(&Scene)], others].concat());
    match (scene.was_reached.get(), scene.at_reclaim.get()) {
        (true, Some(is_finished)) => {
            require(is_finished, UseAfterReclaim);
            reach("read, then reclaimed");
        }
        (true, None) => reach("held back"),
        (false, _) => reach("unlinked first"),
    }
}

const OUTCOMES: &[&str] = &["read, then reclaimed", "held back", "unlinked first"];

const fn model(scenario: fn()) -> Model {
    Model {
        scenario,
        bounds: const { &[Bounds::preemptions(3)] },
    }
}

/// A thread claims its slot, and its second section takes the fast path.
const FAST_PATH: Model = model(|| {
    against_reclaimer(
        false,
        &[|scene| {
            scene.node.bi_enter().bi_exit();
            scene.read();
        }],
    )
});

/// Where there is no `membarrier`.
const FENCED: Model = model(|| against_reclaimer(true, &[Scene::read]));

/// The outer guard ends first, and an inner section comes and goes.
const NESTED: Model = model(|| {
    against_reclaimer(
        false,
        &[|scene| {
            let (outer, _second) = (scene.node.bi_enter(), scene.node.bi_enter());
            scene.use_object(|| {
                outer.bi_exit();
                scene.node.bi_enter().bi_exit();
            });
        }],
    )
});

/// A thread gives up its slot with a section open, while another thread looks for a slot.
const HANDED_ON: Model = Model {
    bounds: &[Bounds::preemptions(2)],
    ..model(|| {
        against_reclaimer(
            false,
            &[
                |scene| {
                    let _guard = scene.node.bi_enter();
                    scene.use_object(begin_exit);
                },
                |scene| scene.node.bi_enter().bi_exit(),
            ],
        )
    })
};

/// A destructor reads after the thread's list of slots is gone.
const WHILE_EXITING: Model = model(|| {
    against_reclaimer(
        false,
        &[|scene| {
            begin_exit();
            scene.read();
        }],
    )
});

#[test]
fn an_unfenced_section_holds_back_reclamation() {
    FAST_PATH.holds(OUTCOMES);
    FAST_PATH.fails_without(Removed::Membarrier, UseAfterReclaim);
    FAST_PATH.fails_without(Removed::FencesOf(READER), UseAfterReclaim);
}

#[test]
fn a_fenced_section_holds_back_reclamation() {
    FENCED.holds(OUTCOMES);
    FENCED.fails_without(Removed::FencesOf(READER), UseAfterReclaim);
}

#[test]
fn nested_sections_end_with_their_last_guard() {
    NESTED.holds(OUTCOMES);
    NESTED.fails_without(Removed::Membarrier, UseAfterReclaim);
}

#[test]
fn a_slot_passes_on_only_after_its_section() {
    HANDED_ON.holds(OUTCOMES);
    HANDED_ON.fails_without(Removed::Membarrier, UseAfterReclaim);
}

#[test]
fn an_exiting_thread_can_still_read() {
    WHILE_EXITING.holds(OUTCOMES);
    WHILE_EXITING.fails_without(Removed::FencesOf(READER), UseAfterReclaim);
}
