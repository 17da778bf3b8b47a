//! Freshness and invalidation, step by step. Where a rule is named, the run fails without it.

use std::time::Duration;

use bounded_incoherence::faults::Rule;
use bounded_incoherence::{Freshness, Invalidation, Link, Node, Root, Tracking};

use crate::support::*;

const NOW: Freshness = Freshness::Within(Duration::ZERO);

for_both_maps!(
    /// The writer's map and the reader's, which has caught up with `keys` entries of value 0.
    fn maps([writer, reader]: &[Node; 2], keys: u64) -> [Map<u64, u64>; 2] {
        let map = Map::create(writer, "map").unwrap();
        map.extend((0..keys).map(|key| (key, 0))).unwrap();
        reader.reader_engine().unwrap();
        [map, Map::open(reader, "map").unwrap()]
    }

    #[test]
    fn a_pass_shows_an_update() {
        let rules = [
            Rule::BornFlush,
            Rule::LinkFlush,
            Rule::ObjectWriteBack,
            Rule::LinkWriteBack,
        ];
        let cases = rules.map(|rule| (Invalidation::Modified, rule));
        let others = [
            (Invalidation::Whole, Rule::FullFlush),
            (Invalidation::Accessed, Rule::LinkWriteBack),
        ];
        for (strategy, rule) in cases.into_iter().chain(others) {
            needs(rule, |omitted| {
                let nodes = join(&on_demand().invalidation(strategy));
                let [map, seen] = maps(&nodes, 1000);
                assert_eq!(seen.get(7).unwrap(), Some(0));
                nodes.iter().for_each(|node| omit(node, omitted));
                map.insert(7, 1).unwrap();
                assert_eq!(seen.get(7).unwrap(), Some(0), "a bounded read is cached");
                nodes[1].reader_engine().unwrap();
                matches!(seen.get(7), Ok(Some(1)))
            });
        }
    }

    #[test]
    fn a_lazy_miss_finds_each_finished_insertion() {
        needs(Rule::StampCheck, |omitted| {
            let nodes = join(&on_demand());
            let [map, seen] = maps(&nodes, 0);
            omit(&nodes[1], omitted);
            let passes = nodes[1].counters().passes;
            let finds_all = (0..3000).all(|key| {
                map.insert(key, key).unwrap();
                seen.get_with(key, Freshness::Lazy)
                    .is_ok_and(|found| found == Some(key))
            });
            assert_eq!(nodes[1].counters().passes, passes);
            finds_all
        });
    }

    #[test]
    fn bounded_reads_and_lazy_hits_flush_nothing() {
        let nodes = join(&on_demand());
        let [_, seen] = maps(&nodes, 1000);
        let before = nodes[1].counters().fences;
        for key in 0..1000 {
            assert_eq!(seen.get_with(key, Freshness::Lazy).unwrap(), Some(0));
            assert_eq!(seen.get(key + 1000).unwrap(), None);
        }
        assert_eq!(nodes[1].counters().fences, before);
    }

    #[test]
    fn an_age_limit_holds_while_the_engine_is_starved() {
        let hour = Duration::from_secs(3600);
        for strategy in STRATEGIES {
            let nodes = join(&periodic().period(hour).invalidation(strategy));
            let [map, seen] = maps(&nodes, 100);
            assert_eq!(seen.get(7).unwrap(), Some(0));
            map.remove(7).unwrap();
            assert_eq!(seen.get_with(7, Freshness::Within(hour)).unwrap(), Some(0));
            std::thread::sleep(SHORT);
            assert_eq!(seen.get_with(7, Freshness::Within(SHORT)).unwrap(), None);
        }
    }

    #[test]
    fn a_value_outlasts_its_removal_while_its_guard_does() {
        for strategy in STRATEGIES {
            let nodes = join(&on_demand().invalidation(strategy));
            let [map, seen] = maps(&nodes, 100);
            let guard = nodes[1].bi_enter();
            let held = seen.read(7, &guard).unwrap();
            for round in 1..50 {
                map.clear().unwrap();
                map.extend((0..100).map(|key| (key, round))).unwrap();
                assert_eq!(seen.read_with(7, NOW, &guard).unwrap(), Some(&round));
                nodes[0].bi_reclaim().unwrap();
            }
            assert_eq!(held, Some(&0));
        }
    }

    #[test]
    fn each_strategy_invalidates_what_it_names() {
        let lines = |strategy, updates: u64| {
            let nodes = join(&on_demand().invalidation(strategy));
            let [map, seen] = maps(&nodes, 50_000);
            (0..updates).for_each(|key| _ = map.insert(key * 50, 1).unwrap());
            let before = nodes[1].counters().lines_invalidated;
            nodes[1].reader_engine().unwrap();
            let lines = nodes[1].counters().lines_invalidated - before;
            assert_eq!(seen.get(0).unwrap(), Some(1));
            lines
        };
        assert!(lines(Invalidation::Modified, 1) < 50);
        assert!(lines(Invalidation::Modified, 1000) > 1000);
        assert!(lines(Invalidation::Whole, 1) > 50_000 * 16 / 64);
        assert!(lines(Invalidation::Accessed, 1000) < 50);
    }

    #[test]
    fn what_was_accessed_long_ago_is_not_trusted() {
        let nodes = join(&on_demand().invalidation(Invalidation::Accessed));
        let [map, seen] = maps(&nodes, 1000);
        assert_eq!(seen.get(7).unwrap(), Some(0));
        for value in 1..=5 {
            map.insert(7, value).unwrap();
            nodes[1].reader_engine().unwrap();
            nodes[0].bi_reclaim().unwrap();
        }
        assert_eq!(seen.get(7).unwrap(), Some(5));
    }
);

#[test]
fn a_callback_keeps_untracked_links_fresh() {
    let follows_updates = |strategy, has_callback: bool| {
        let [writer, reader] = join(&on_demand().invalidation(strategy));
        let root = Root::create(&writer, "outer", Link::<Link<u64>>::null()).unwrap();
        let set = |value: u64| {
            writer.update(|batch| {
                let inner = match batch.bi_dereference(&root)? {
                    Some(inner) => inner,
                    None => batch.bi_alloc(Link::null(), Tracking::Untracked)?,
                };
                if value == 0 {
                    batch.bi_assign_pointer(&root, Some(inner))?;
                }
                batch.bi_assign_pointer(&inner, Some(batch.bi_alloc(value, Tracking::Tracked)?))
            })
        };
        set(0).unwrap();
        let seen = Root::<Link<Link<u64>>>::open(&reader, "outer").unwrap();
        let (node, outer) = (reader.clone(), seen.clone());
        let _hook = has_callback.then(|| {
            reader.on_engine_pass(move |stale| {
                let guard = node.bi_enter();
                let inner = guard.bi_dereference(&outer).unwrap().unwrap();
                stale.add(&*inner).unwrap();
            })
        });
        (1..10).all(|value| {
            set(value).unwrap();
            reader.reader_engine().unwrap();
            let guard = reader.bi_enter();
            let inner = guard.bi_dereference(&seen).unwrap().unwrap();
            *guard.bi_dereference(&inner).unwrap().unwrap() == value
        })
    };
    assert!(
        STRATEGIES
            .into_iter()
            .all(|strategy| follows_updates(strategy, true))
    );
    assert!(!follows_updates(Invalidation::Modified, false));
}
