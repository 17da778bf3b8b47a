//! Horizons and stamps: a link that arrives early never leads to stale contents.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use super::objects::{self, pass, read, read_fresh, reclaim, replace};
use crate::Node;
use crate::cache::Rule;
use crate::machine::Violation::WrongContents;
use crate::machine::{Bounds, Model, race, reach};

fn note_read(reader: &Node) {
    let young_reads = || reader.core.tallies.young_reads.load(Relaxed);
    let before = young_reads();
    reach(match read(reader, 0) {
        1 => "old",
        _ if young_reads() > before => "young",
        _ => "settled",
    });
}

const OUTCOMES: &[&str] = &["old", "young", "settled"];

/// A section races the birth of an object, and the pass that raises the horizon past it.
const BIRTH: Model = Model {
    scenario: || {
        let nodes: Rc<[Node; 2]> = Rc::new(objects::start(&objects::pool(2)));
        // The writer learns that its clock may move on.
        reclaim(&nodes[0]);
        race(
            &nodes,
            &[
                |[writer, _]| replace(writer, 0, 2),
                |[_, reader]| pass(reader),
                |[_, reader]| note_read(reader),
            ],
        );
    },
    bounds: &[
        Bounds::preemptions(1).unasked_moves(1),
        Bounds::preemptions(2),
    ],
};

/// With two bits, the third stamp after a horizon would pass for old. Blocks are reused meanwhile.
const WRAP: Model = Model {
    scenario: || {
        let nodes: Rc<[Node; 2]> = Rc::new(objects::start(&objects::pool_with_stamps(2, 2)));
        race(
            &nodes,
            &[
                |[writer, _]| (2..6).for_each(|value| replace(writer, 0, value)),
                |[_, reader]| {
                    note_read(reader);
                    pass(reader);
                    note_read(reader);
                },
            ],
        );
    },
    bounds: &[
        Bounds::preemptions(1).unasked_moves(1),
        Bounds::preemptions(2),
    ],
};

/// A thread remembers the young objects that it has invalidated. With two bits and two blocks, the
/// fourth update after one makes the very same link.
const SAME_LINK: Model = Model {
    scenario: || {
        let nodes: Rc<[Node; 2]> = Rc::new(objects::start(&objects::pool_with_stamps(2, 2)));
        replace(&nodes[0], 0, 2);
        race(
            &nodes,
            &[
                |[_, reader]| {
                    if [read_fresh(reader, 0), read_fresh(reader, 0)] == [2, 6] {
                        reach("met it again");
                    }
                },
                |[writer, reader]| {
                    for value in 3..=6 {
                        pass(reader);
                        reclaim(writer);
                        replace(writer, 0, value);
                    }
                },
            ],
        );
    },
    bounds: &[Bounds::preemptions(1)],
};

#[test]
fn a_new_object_is_young_until_it_has_been_invalidated() {
    BIRTH.holds(OUTCOMES);
    BIRTH.fails_without(Rule::StampCheck, WrongContents);
    BIRTH.fails_without(Rule::BornFlush, WrongContents);
    BIRTH.fails_without(Rule::ObjectWriteBack, WrongContents);
}

#[test]
fn a_wrapped_stamp_never_passes_for_old() {
    WRAP.holds(OUTCOMES);
    WRAP.fails_without(Rule::StampWindow, WrongContents);
}

#[test]
fn a_link_that_comes_again_is_young_again() {
    SAME_LINK.holds(&["met it again"]);
    SAME_LINK.fails_without(Rule::StampCheck, WrongContents);
}
