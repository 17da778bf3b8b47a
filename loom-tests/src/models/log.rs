//! The log ring: a writer never waits for space, and a reader that it laps loses no entry.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use super::objects::{self, pass, replace, require_visible};
use crate::Node;
use crate::cache::Rule;
use crate::machine::Violation::MissedUpdate;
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

#[test]
fn an_overwritten_entry_is_noticed() {
    LAPPED.holds(&["lapped", "kept up"]);
    LAPPED.fails_without(Rule::FullFlush, MissedUpdate);
}
