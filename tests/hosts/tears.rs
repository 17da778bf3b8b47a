//! A header whose words arrive one by one.

use bounded_incoherence::faults::interrupt;
use bounded_incoherence::{Error, Pool};

use crate::common::each_flush;
use crate::common::tears::{LINE, torn_fill, torn_write_back};
use crate::{host, pools, small};

fn removed_pool() -> [Pool; 3] {
    let pools = pools();
    pools[0].remove().unwrap();
    pools
}

#[test]
fn a_creator_shows_no_pool_before_it_is_complete() {
    let flushes = each_flush(|skip| {
        let [a, b, _] = removed_pool();
        let tear = torn_write_back(&a, move || match host(&b).open() {
            Ok(pool) => assert_eq!(pool.nodes(), 3),
            Err(Error::NotAPool { .. } | Error::Incomplete { .. }) => {}
            Err(error) => panic!("{error}"),
        });
        interrupt(skip, tear, || host(&a).create(&small().nodes(3)).unwrap()).1
    });
    assert!(flushes > 50, "it must have passed the door");
}

#[test]
fn an_opener_fetches_the_fields_after_the_version() {
    let flushes = each_flush(|skip| {
        let [a, b, _] = removed_pool();
        let creator = host(&b);
        let create = move || creator.create(&small().nodes(3)).unwrap();
        let tear = torn_fill(&a, |offset| offset >= LINE, create);
        let (opened, _) = interrupt(skip, tear, || host(&a).open());
        let was_created = host(&b).open().is_ok();
        if was_created {
            assert_eq!(opened.unwrap().nodes(), 3);
        }
        was_created
    });
    assert!(flushes > 1, "{flushes}");
}
