//! Memory that changes hands on emulated nodes. Each run is made with all rules, and again without
//! the flush that it depends on, when it must go wrong.

use bounded_incoherence::faults::Rule;
use bounded_incoherence::rmc::{Controller, ControllerOptions};

use crate::support::*;

const SECRET: u64 = 0x5ec2e7;

/// Node 1 donates a MiB, for which nodes 2 and 3 take turns.
fn three_nodes(omitted: Option<Rule>) -> [Controller; 3] {
    let cluster = Cluster::emulated();
    [(1, MIB), (2, 0), (3, 0)].map(|(id, donated)| {
        let node = cluster.node(id);
        if let Some(rule) = omitted {
            // SAFETY: memory changes only inside a flush, and the runs hold no reference across one.
            unsafe { node.omit(rule) };
        }
        Controller::start(
            &node,
            &ControllerOptions::new().donate(donated).timeout(PATIENCE),
        )
        .unwrap()
    })
}

fn use_and_return(borrower: &Controller) {
    drop(filled(&region_of(borrower, MIB), MIB / 2, SECRET));
}

/// `wrong_words` makes a run and counts what it should not have seen.
#[track_caller]
fn depends_on(rule: Rule, wrong_words: impl Fn([Controller; 3]) -> usize) {
    assert_eq!(wrong_words(three_nodes(None)), 0);
    assert!(
        wrong_words(three_nodes(Some(rule))) >= MIB / 32,
        "the run passes without {rule:?}"
    );
}

#[test]
fn the_next_borrower_sees_no_old_data() {
    depends_on(Rule::Scrub, |[_donor, first, next]| {
        use_and_return(&first);
        nonzero_words(&region_of(&next, MIB), 0)
    });
}

#[test]
fn a_borrower_sees_no_stale_line_of_its_own() {
    depends_on(Rule::BorrowInvalidate, |[_donor, first, _]| {
        use_and_return(&first);
        nonzero_words(&region_of(&first, MIB), 0)
    });
}

#[test]
fn no_dirty_line_lands_on_the_next_borrowers_data() {
    depends_on(Rule::ReturnFlush, |[donor, first, next]| {
        use_and_return(&first);
        let region = region_of(&next, MIB);
        region.publish("ones", filled(&region, MIB / 2, 1));
        let _frozen = region.freeze("ones").unwrap();
        // This makes the first borrower's cache give up whatever it still has.
        drop(first.view(3, "ones").unwrap());
        let view = donor.view(3, "ones").unwrap();
        view.get::<u64>("ones")
            .unwrap()
            .iter()
            .filter(|word| **word != 1)
            .count()
    });
}

fn wrong_words_in_a_view([_donor, owner, reader]: [Controller; 3]) -> usize {
    let region = region_of(&owner, MIB);
    region.publish("table", filled(&region, MIB / 2, SECRET));
    let _frozen = region.freeze("table").unwrap();
    let view = reader.view(2, "table").unwrap();
    view.get::<u64>("table")
        .unwrap()
        .iter()
        .filter(|word| **word != SECRET)
        .count()
}

#[test]
fn freezing_writes_the_region_back() {
    depends_on(Rule::FreezeFlush, wrong_words_in_a_view);
}

#[test]
fn a_view_starts_with_no_stale_line() {
    depends_on(Rule::ViewInvalidate, wrong_words_in_a_view);
}

#[test]
fn private_memory_is_zeroed_between_regions() {
    for cluster in Cluster::each_kind() {
        let node = cluster.start(1, ControllerOptions::new().private(MIB));
        use_and_return(&node);
        assert_eq!(nonzero_words(&region_of(&node, MIB), 0), 0);
    }
}
