//! Joining: the writer waits for the joiner, or the joiner never sees what the writer reuses.

use std::rc::Rc;

use super::objects::{self, read, reclaim, replace};
use crate::Node;
use crate::cache::Rule;
use crate::machine::Violation::{MissedUpdate, UseAfterReclaim};
use crate::machine::{Bounds, Model, race, reach, require};

/// A node joins and reads, while the only member replaces an object and reuses its block.
const JOIN: Model = Model {
    scenario: || {
        let nodes: Rc<[Node; 1]> = Rc::new(objects::start(&objects::pool(2)));
        race(
            &nodes,
            &[
                |[writer]| {
                    replace(writer, 0, 2);
                    reach(if reclaim(writer) { "reused" } else { "kept" });
                    replace(writer, 0, 3);
                },
                |[writer]| {
                    let value = read(&Node::join(&writer.core.layout, 1), 0);
                    require(value != 0, MissedUpdate);
                    reach(if value == 1 { "old" } else { "new" });
                },
            ],
        );
    },
    bounds: &[
        Bounds::preemptions(1).unasked_moves(1),
        Bounds::preemptions(2),
    ],
};

#[test]
fn a_joiner_reads_nothing_stale_or_reused() {
    JOIN.holds(&["reused", "kept", "old", "new"]);
    JOIN.fails_without(Rule::FullFlush, MissedUpdate);
    JOIN.fails_without(Rule::Acknowledgement, UseAfterReclaim);
}
