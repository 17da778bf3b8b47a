//! The log ring: a writer never waits for space, and a reader that it laps loses no entry.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use super::objects::{self, pass, read_fresh, reclaim, replace, require_visible};
use crate::Node;
use crate::cache::Rule;
use crate::machine::Violation::{MissedUpdate, WrongContents};
use crate::machine::{Bounds, Model, race, reach};

/// The ring has eight entries, and an update takes three. The only entry that names link 0 is
/// overwritten before, during or after the pass that should read it.
const LAPPED: Model = Model {
    scenario: || {
        let nodes: Rc<[Node; 2]> = Rc::new(objects::start(&objects::pool(2)));
        replace(&nodes[0], 0, 2);
        race(
            &nodes,
            &[
                |[writer, _]| (3..6).for_each(|value| replace(writer, 1, value)),
                |[_, reader]| {
                    require_visible(reader, 0, 2);
                    let is_lapped = reader.core.tallies.overruns.load(Relaxed) > 0;
                    reach(if is_lapped { "lapped" } else { "kept up" });
                },
            ],
        );
        pass(&nodes[0]);
        require_visible(&nodes[1], 1, 5);
    },
    bounds: &[
        Bounds::preemptions(1).unasked_moves(1),
        Bounds::preemptions(2),
    ],
};

/// A section races the sweep of a node that has been lapped, which must come before its horizon rises.
const SWEPT: Model = Model {
    scenario: || {
        let nodes: Rc<[Node; 2]> = Rc::new(objects::start(&objects::pool(2)));
        // The writer learns that its clock may move on.
        reclaim(&nodes[0]);
        (2..5).for_each(|value| replace(&nodes[0], 0, value));
        race(
            &nodes,
            &[
                |[_, reader]| pass(reader),
                |[_, reader]| _ = read_fresh(reader, 0),
            ],
        );
        let is_young = nodes[1].core.tallies.young_reads.load(Relaxed) > 0;
        reach(if is_young { "young" } else { "settled" });
    },
    bounds: &[Bounds::preemptions(3).unasked_moves(1)],
};

#[test]
fn an_overwritten_entry_is_noticed() {
    LAPPED.holds(&["lapped", "kept up"]);
    LAPPED.fails_without(Rule::FullFlush, MissedUpdate);
}

#[test]
fn a_lapped_node_sweeps_before_it_trusts_its_cache() {
    SWEPT.holds(&["young", "settled"]);
    SWEPT.fails_without(Rule::FullFlush, WrongContents);
}
