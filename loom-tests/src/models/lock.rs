//! The lock: one holder at a time, who sees all that earlier holders did.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::objects::{self, read, replace_in};
use crate::cache::Rule;
use crate::machine::Violation::{MissedUpdate, TwoHolders};
use crate::machine::{Bounds, Model, race, reach, require};
use crate::sync::lock::{Lock, LockGuard};
use crate::{Error, Node};

struct Scene {
    nodes: [Node; 2],
    locks: [Lock<u64>; 2],
    is_held: Cell<bool>,
    /// Counts from 1, like the lock's value and the object at link 0.
    turn: Cell<u64>,
}

impl Scene {
    fn new() -> Rc<Scene> {
        let nodes: [Node; 2] = objects::start(&objects::pool(2));
        let locks = [Lock::create(&nodes[0], "", 1), Lock::open(&nodes[1], "")];
        Rc::new(Scene {
            nodes,
            locks: locks.map(Result::unwrap),
            is_held: Cell::new(false),
            turn: Cell::new(1),
        })
    }

    fn take_turn(&self, node: usize, work: impl FnOnce(&LockGuard<'_, u64>)) {
        let mut guard = match self.locks[node].lock(Duration::MAX) {
            Ok(guard) => guard,
            Err(Error::TimedOut { .. }) => return reach("timed out"),
            Err(error) => panic!("{error}"),
        };
        require(!self.is_held.replace(true), TwoHolders);
        require(guard.abandoned_by().is_none(), TwoHolders);
        require(*guard == self.turn.get(), MissedUpdate);
        work(&guard);
        *guard += 1;
        self.turn.set(*guard);
        self.is_held.set(false);
    }

    fn count(&self, node: usize) {
        self.take_turn(node, |_| ());
    }

    fn rewrite(&self, node: usize) {
        self.take_turn(node, |guard| {
            let is_current = read(&self.nodes[node], 0) == **guard;
            require(is_current, MissedUpdate);
            if is_current {
                (guard.update(|batch| replace_in(batch, 0, **guard + 1))).unwrap();
            }
        });
    }

    fn race(threads: &[fn(&Scene)]) {
        let scene = Scene::new();
        race(&scene, threads);
        if scene.turn.get() == 1 + threads.len() as u64 {
            reach("all had a turn");
        }
    }
}

const OUTCOMES: &[&str] = &["timed out", "all had a turn"];

/// Two nodes each replace an object under the lock.
const NODES: Model = Model {
    scenario: || Scene::race(&[|scene| scene.rewrite(0), |scene| scene.rewrite(1)]),
    bounds: &[
        Bounds::preemptions(1).unasked_moves(1),
        Bounds::preemptions(3),
    ],
};

/// Two threads of one node share its ticket, against another node.
const THREADS: Model = Model {
    scenario: || {
        Scene::race(&[
            |scene| scene.count(0),
            |scene| scene.count(0),
            |scene| scene.count(1),
        ])
    },
    bounds: &[Bounds::preemptions(2)],
};

#[test]
fn nodes_take_turns_and_see_each_others_work() {
    NODES.holds(OUTCOMES);
    NODES.fails_without(Rule::TicketInvalidate, TwoHolders);
    NODES.fails_without(Rule::DataInvalidate, MissedUpdate);
    NODES.fails_without(Rule::DataWriteBack, MissedUpdate);
}

#[test]
fn threads_of_one_node_take_turns() {
    THREADS.holds(OUTCOMES);
    THREADS.fails_without(Rule::TicketInvalidate, TwoHolders);
}
