//! Grace periods between nodes: memory is reused only once no section anywhere can reach it.

use std::rc::Rc;

use super::objects::{self, free, pass, read, reclaim, replace, require_visible, swap};
use crate::Node;
use crate::cache::Rule;
use crate::machine::Violation::{MissedUpdate, UseAfterReclaim};
use crate::machine::{Bounds, Model, race, reach};

fn note_reclaim(writer: &Node) {
    reach(if reclaim(writer) { "reclaimed" } else { "kept" });
}

fn note_read(reader: &Node) {
    reach(if read(reader, 0) == 1 { "old" } else { "new" });
}

const OUTCOMES: &[&str] = &["reclaimed", "kept", "old", "new"];

/// An object has been replaced. A section on another node races that node's pass, and the
/// reclaiming that follows it.
const ACKNOWLEDGED: Model = Model {
    scenario: || {
        let nodes: Rc<[Node; 2]> = Rc::new(objects::start(&objects::pool(2)));
        replace(&nodes[0], 0, 2);
        pass(&nodes[0]);
        race(
            &nodes,
            &[
                |[_, reader]| note_read(reader),
                |[writer, reader]| {
                    pass(reader);
                    note_reclaim(writer);
                },
            ],
        );
        require_visible(&nodes[1], 0, 2);
    },
    bounds: &[
        Bounds::preemptions(2).unasked_moves(1),
        Bounds::preemptions(3),
    ],
};

/// The commit itself races another node's pass, and the section after it.
const COMMITTED: Model = Model {
    scenario: || {
        let nodes: Rc<[Node; 2]> = Rc::new(objects::start(&objects::pool(2)));
        race(
            &nodes,
            &[
                |[writer, _]| {
                    replace(writer, 0, 2);
                    note_reclaim(writer);
                },
                |[_, reader]| {
                    pass(reader);
                    note_read(reader);
                },
            ],
        );
        require_visible(&nodes[1], 0, 2);
    },
    bounds: &[
        Bounds::preemptions(1).unasked_moves(1),
        Bounds::preemptions(2),
    ],
};

/// Node 0 unlinks an object. Node 1 takes over, as under a lock, and frees it. Node 2 must not
/// acknowledge the free without having seen the unlinking, which is in another log.
const TAKING_TURNS: Model = Model {
    scenario: || {
        let nodes: Rc<[Node; 3]> = Rc::new(objects::start(&objects::pool(3)));
        race(
            &nodes,
            &[
                |[first, second, _]| {
                    let unlinked = first.update(|batch| swap(batch, 0, 2)).unwrap();
                    pass(second);
                    second.update(|batch| free(batch, unlinked)).unwrap();
                },
                |[.., reader]| pass(reader),
            ],
        );
        pass(&nodes[0]);
        note_reclaim(&nodes[1]);
        note_read(&nodes[2]);
    },
    bounds: &[Bounds::preemptions(2)],
};

#[test]
fn an_acknowledgement_waits_for_open_sections() {
    ACKNOWLEDGED.holds(OUTCOMES);
    ACKNOWLEDGED.fails_without(Rule::LocalGrace, UseAfterReclaim);
    ACKNOWLEDGED.fails_without(Rule::Acknowledgement, UseAfterReclaim);
}

#[test]
fn an_acknowledged_link_is_fresh() {
    COMMITTED.holds(OUTCOMES);
    COMMITTED.fails_without(Rule::LinkFlush, UseAfterReclaim);
    COMMITTED.fails_without(Rule::LinkWriteBack, MissedUpdate);
}

#[test]
fn an_acknowledgement_covers_earlier_writers() {
    TAKING_TURNS.holds(OUTCOMES);
    TAKING_TURNS.fails_without(Rule::SecondReading, UseAfterReclaim);
}
