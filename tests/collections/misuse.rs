//! Wrong calls and odd keys get an error or a harmless answer.

use std::cmp::Ordering;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bounded_incoherence::{Error, HashMap, OrderedMap, Plain};

use crate::support::*;

for_both_maps!(
    #[test]
    fn only_the_creator_writes() {
        let [a, b] = join(&on_demand());
        let map = Map::<u64, u64>::create(&a, "map").unwrap();
        let seen = Map::<u64, u64>::open(&b, "map").unwrap();
        assert_error!(seen.insert(1, 1), Error::NotOwner { owner: 0, .. });
        assert_error!(seen.clear(), Error::NotOwner { owner: 0, .. });
        assert_error!(
            b.update(|batch| map.insert_in(batch, 1, 1).map(drop)),
            Error::WrongPool
        );
        assert_error!(a.update(|_| map.insert(1, 1)), Error::Reentered);
        assert!(map.is_empty().unwrap());
    }

    #[test]
    fn a_guard_of_another_node_is_refused() {
        let [a, b] = join(&on_demand());
        let (map, guard) = (Map::<u64, u64>::create(&a, "map").unwrap(), b.bi_enter());
        assert_error!(map.read(1, &guard), Error::WrongPool);
        let mut entries = map.iter(&guard);
        assert_error!(entries.next().unwrap(), Error::WrongPool);
        assert!(entries.next().is_none());
    }

    #[test]
    fn opening_checks_both_types() {
        let [node] = join(&on_demand());
        Map::<str, u64>::create(&node, "map").unwrap();
        assert_error!(
            Map::<[u8], u64>::open(&node, "map"),
            Error::WrongRootType { .. }
        );
        assert_error!(
            Map::<str, i64>::open(&node, "map"),
            Error::WrongRootType { .. }
        );
    }

    #[test]
    fn data_may_be_empty_or_huge() {
        let [node] = join(&on_demand());
        let set = Map::<(), ()>::create(&node, "set").unwrap();
        assert_eq!(
            [set.insert((), ()).unwrap(), set.insert((), ()).unwrap()],
            [None, Some(())]
        );
        assert_eq!(format!("{set:?}"), "{(): ()}");
        let (map, huge) = (
            Map::<str, [u8]>::create(&node, "map").unwrap(),
            "x".repeat(1 << 20),
        );
        map.extend([(&huge[..], &[][..]), ("", huge.as_bytes())])
            .unwrap();
        assert_eq!(map.remove(&huge[..]).unwrap(), Some(vec![]));
        assert_eq!(map.get(&huge[1..]).unwrap(), None);
        assert!(map.get("").unwrap() == Some(huge.into_bytes()));
    }
);

#[test]
fn one_kind_of_map_does_not_open_as_the_other() {
    let [node] = join(&on_demand());
    HashMap::<u64, u64>::create(&node, "map").unwrap();
    let opened = OrderedMap::<u64, u64>::open(&node, "map");
    assert_error!(opened, Error::WrongRootType { .. });
}

/// Comparing with 13 panics, and keys from 1000 on compare at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Plain)]
#[repr(C)]
pub struct Unruly(pub u64);

impl Ord for Unruly {
    fn cmp(&self, other: &Unruly) -> Ordering {
        assert!(self.0 != 13 && other.0 != 13, "an expected panic");
        match self.0.max(other.0) {
            ..1000 => self.0.cmp(&other.0),
            _ => fastrand::u8(..3).cmp(&1),
        }
    }
}

impl PartialOrd for Unruly {
    fn partial_cmp(&self, other: &Unruly) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[test]
fn a_bad_order_neither_leaks_nor_frees_twice() {
    fastrand::seed(1);
    let [node] = join(&on_demand());
    let map = OrderedMap::<Unruly, [u8]>::create(&node, "map").unwrap();
    let (empty, text) = (live_objects(&node), &[7; 40][..]);
    map.insert(Unruly(1), text).unwrap();
    let batch = node.update(|batch| {
        let unlucky = || map.insert_in(batch, Unruly(13), text).map(drop);
        assert!(catch_unwind(AssertUnwindSafe(unlucky)).is_err());
        map.insert_in(batch, Unruly(2), text).map(drop)
    });
    batch.unwrap();
    assert_eq!(map.len().unwrap(), 2);

    for key in 1000..6000 {
        match key % 4 {
            0 => map.remove(Unruly(key)).unwrap(),
            _ => map.insert(Unruly(key), text).unwrap(),
        };
    }
    assert!(
        map.iter(&node.bi_enter())
            .all(|entry| entry.unwrap().1 == text)
    );
    map.clear().unwrap();
    assert_eq!(live_objects(&node), empty);
}
