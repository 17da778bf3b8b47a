//! The read-only phase.

use std::time::Duration;

use bounded_incoherence::rmc::allocator_api2::vec::Vec as RegionVec;
use bounded_incoherence::rmc::{Error, Placement, RegionOptions};

use crate::support::*;

#[test]
fn readers_see_each_phase_and_hold_back_the_thaw() {
    for cluster in Cluster::each_kind() {
        let (donor, _other) = (cluster.donor(2, 2 * MIB), cluster.donor(3, 2 * MIB));
        let owner = cluster.borrower(1);
        let mut region = owner
            .region(&RegionOptions::new().placement(Placement::Striped))
            .unwrap();
        region.publish("table", filled(&region, 3 * MIB, 0));
        for phase in 1..=2 {
            let mut table = region.take::<u64>("table").unwrap();
            table.fill(phase);
            region.publish("table", table);
            let frozen = region.freeze("tables").unwrap();
            let views = [&donor, &owner].map(|reader| reader.view(1, "tables").unwrap());
            let refused = frozen.thaw(Duration::ZERO).unwrap_err();
            assert!(matches!(refused.error, Error::StillRead { .. }));
            let late = donor.view(1, "tables").unwrap();
            for table in [
                views[0].get::<u64>("table"),
                views[1].get("table"),
                late.get("table"),
                refused.region.get("table"),
            ] {
                assert_eq!(
                    table.unwrap().iter().filter(|word| **word == phase).count(),
                    3 * MIB / 8
                );
            }
            drop(views);
            let frozen = refused.region.thaw(Duration::ZERO).unwrap_err().region;
            drop(late);
            region = frozen.thaw(Duration::ZERO).unwrap();
            assert!(matches!(
                donor.view(1, "tables"),
                Err(Error::NotFrozen { node: 1, .. })
            ));
        }
    }
}

#[test]
fn a_view_outlasts_its_owner() {
    let cluster = Cluster::emulated();
    let (donor, reader) = (cluster.donor(2, MIB), cluster.borrower(3));
    let region = region_of(&cluster.borrower(1), MIB);
    region.publish("table", filled(&region, MIB / 2, 7));
    let frozen = region.freeze("tables").unwrap();
    let view = reader.view(1, "tables").unwrap();
    drop(frozen);
    assert_eq!(cluster.status(2).draining_bytes, MIB);
    assert!(matches!(
        reader.region(&RegionOptions::new().size(1)),
        Err(Error::OutOfMemory { .. })
    ));
    assert!(matches!(donor.withdraw(1), Err(Error::Lent { .. })));
    assert!(
        view.get::<u64>("table")
            .unwrap()
            .iter()
            .all(|word| *word == 7)
    );
    drop(view);
    assert_eq!(nonzero_words(&region_of(&reader, MIB), 0), 0);
}

#[test]
fn names_and_types_are_checked() {
    let cluster = Cluster::emulated();
    let (donor, owner) = (cluster.donor(2, 4 * MIB), cluster.borrower(1));
    let region = region_of(&owner, 0);
    region.publish("empty", RegionVec::<u32, _>::new_in(&region));
    // So many that their description takes several messages.
    (0..300).for_each(|n| region.publish(&format!("slice {}", n % 200), filled(&region, 8, n)));
    assert!(matches!(
        region.take::<f64>("slice 0"),
        Err(Error::WrongType { .. })
    ));
    assert!(matches!(
        region.take::<u64>("other"),
        Err(Error::NoSuchSlice { .. })
    ));
    let refused = region.freeze(&"n".repeat(129)).unwrap_err();
    assert!(refused.to_string().contains("128 bytes"));
    let _frozen = refused.region.freeze("tables").unwrap();
    assert!(matches!(
        region_of(&owner, 0).freeze("tables").unwrap_err().error,
        Error::NameTaken { .. }
    ));

    let view = donor.view(1, "tables").unwrap();
    assert_eq!(
        [
            view.get::<u64>("slice 0").unwrap(),
            view.get("slice 199").unwrap()
        ],
        [[200], [199]]
    );
    assert!(view.get::<u32>("empty").unwrap().is_empty());
    assert!(matches!(
        view.get::<i64>("slice 0"),
        Err(Error::WrongType { .. })
    ));
    assert!(matches!(
        view.get::<u64>("other"),
        Err(Error::NoSuchSlice { .. })
    ));
    assert!(matches!(
        donor.view(5, "tables"),
        Err(Error::NotFrozen { node: 5, .. })
    ));
    assert!(matches!(donor.view(99, "tables"), Err(Error::Pool(_))));
}
