//! A full heap, and getting memory back.

use bounded_incoherence::{Error, Node, Result};
use fastrand::Rng;

use crate::support::*;

for_both_maps!(
    fn fill<K: Sample + ?Sized, V: Sample + ?Sized>() {
        let [node] = pool(1 << 20).join_all(&on_demand()).unwrap();
        let map = Map::<K, V>::create(&node, "map").unwrap();
        let entry = |number| (K::nth(number), V::nth(number));
        let insert = |number| map.insert(K::nth(number), V::nth(number));
        let assert_holds = |count: u64| {
            assert_eq!(map.len().unwrap() as u64, count);
            (0..count)
                .map(entry)
                .for_each(|(key, value)| assert_eq!(map.get(key).unwrap(), Some(value)));
        };
        let empty = live_objects(&node);

        map.extend((0..100).map(entry)).unwrap();
        let before = live_objects(&node);
        assert_error!(map.extend((50..100_000).map(entry)), Error::HeapFull { .. });
        assert_eq!(live_objects(&node), before);
        assert_holds(100);

        let mut counts = Vec::new();
        for _ in 0..2 {
            let count = (0..).find(|number| insert(*number).is_err()).unwrap();
            assert_error!(insert(count), Error::HeapFull { .. });
            // A batch that swallows the error commits none of the failed change.
            node.update(|batch| {
                assert_error!(
                    map.insert_in(batch, K::nth(count), V::nth(count)),
                    Error::HeapFull { .. }
                );
                Ok(())
            })
            .unwrap();
            assert_holds(count);
            map.clear().unwrap();
            assert_eq!(live_objects(&node), empty);
            counts.push(count);
        }
        assert!(counts[0] > 500 && counts[1] > counts[0] / 2, "{counts:?}");
    }

    #[test]
    fn a_full_heap_gives_an_error_and_leaves_the_map_whole() {
        fill::<u64, u64>();
        fill::<str, [u8]>();
    }

    #[test]
    fn clearing_after_churn_returns_all_memory() {
        let [writer, _reader] = pool(4 << 20).join_all(&periodic()).unwrap();
        let map = Map::<str, [u8]>::create(&writer, "map").unwrap();
        let usage = || {
            writer
                .reclaim_all(PATIENCE)
                .and_then(|()| writer.pool().heap_usage())
                .unwrap()
        };
        let (empty, mut rng) = (usage(), Rng::with_seed(1));
        for _ in 0..300 {
            let change = |_| {
                (
                    str::nth(rng.u64(..2000)),
                    rng.bool().then(|| <[u8]>::nth(rng.u64(..1000))),
                )
            };
            map.apply((0..200).map(change)).unwrap();
        }
        let written = writer.counters().lines_written_back * 64;
        assert!(
            written > 2 * empty.capacity_bytes as u64,
            "the heap was reused"
        );
        map.clear().unwrap();
        assert_eq!(usage(), empty);
        assert_eq!(writer.counters().bytes_awaiting_reuse, 0);
    }

    #[test]
    fn one_call_reclaims_a_single_removal() {
        for strategy in STRATEGIES {
            let [writer, reader] = join(&on_demand().invalidation(strategy));
            let map = Map::<u64, [u8]>::create(&writer, "map").unwrap();
            map.extend([(1, vec![1; 1000]), (2, vec![2; 1000])])
                .unwrap();
            map.remove(1).unwrap();
            reader.reader_engine().unwrap();
            assert!(writer.bi_reclaim().unwrap() > 1000);
            assert_eq!(writer.counters().bytes_awaiting_reuse, 0);
        }
    }

    fn live_bytes(node: &Node) -> Result<usize> {
        Ok(node.pool().heap_usage()?.live_bytes)
    }

    #[test]
    fn memory_follows_the_number_of_entries() -> Result<()> {
        let [node] = join(&on_demand());
        let map = Map::<u64, u64>::create(&node, "map")?;
        (0..30_000).try_for_each(|key| map.insert(key, key).map(drop))?;
        assert!(live_bytes(&node)? < 30_000 * 48);
        (0..30_000)
            .filter(|key| key % 30 != 0)
            .try_for_each(|key| map.remove(key).map(drop))?;
        assert!(live_bytes(&node)? < 1000 * 96);
        Ok(())
    }

    #[test]
    fn a_lagging_reader_is_named_and_nothing_is_lost() {
        let [writer, reader] = pool(1 << 20).join_all(&on_demand().timeout(SHORT)).unwrap();
        let map = Map::<u64, u64>::create(&writer, "map").unwrap();
        let failed = (0..).find(|value| map.insert(1, *value).is_err()).unwrap();
        assert_error!(map.insert(1, 0), Error::Lagging { node: 1, .. });
        reader.reader_engine().unwrap();
        assert_eq!(map.insert(1, 0).unwrap(), Some(failed - 1));
    }
);
