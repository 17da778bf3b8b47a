//! What emulated nodes record, as `bi-replay` reads it.

mod support;

use std::process::Command;
use std::thread;
use std::time::Duration;

use bounded_incoherence::{
    Backend, Barrier, Cell, Checker, HashMap, Node, NodeOptions, OrderedMap, Pool, PoolOptions,
    Receiver, SharedArray, Store, StoreOptions, Tracking,
};
use serde_json::Value;
use support::{model, replay, run};

const LONG: Duration = Duration::from_secs(120);

fn pool() -> Pool {
    Pool::anonymous(&PoolOptions::new(64 << 20).nodes(2)).unwrap()
}

fn record(options: NodeOptions, program: impl FnOnce(&Node, &Node)) -> Value {
    record_for(&[], options, program)
}

fn record_for(
    arguments: &[&str],
    options: NodeOptions,
    program: impl FnOnce(&Node, &Node),
) -> Value {
    let folder = tempfile::tempdir().unwrap();
    let [first, second] = pool().join_all(&options.traced(folder.path())).unwrap();
    program(&first, &second);
    drop((first, second));
    replay(folder.path(), arguments).unwrap()
}

fn store(node: &Node) -> Store {
    Store::attach(node, "store", &StoreOptions::new()).unwrap()
}

fn on_demand() -> NodeOptions {
    NodeOptions::new().on_demand()
}

fn structure<'a>(json: &'a Value, name: &str) -> &'a Value {
    let structures = json["sharing"].as_array().unwrap();
    structures.iter().find(|it| it["name"] == name).unwrap()
}

fn growth(before: &Value, after: &Value, figure: impl Fn(&Value) -> &Value) -> u64 {
    figure(after).as_u64().unwrap() - figure(before).as_u64().unwrap()
}

fn pass_an_array(writer: &Node, reader: &Node, rounds: u64) {
    let attach = |node| SharedArray::<u64>::attach(node, "a name in two records", &[8]).unwrap();
    let (written, read) = (attach(writer), attach(reader).stale_by_design());
    for round in 0..rounds {
        written.own().unwrap().set(0, round);
        written.own().unwrap().write_back_all();
        read.part(0).invalidate_all();
        assert_eq!(read.part(0).get(0), round);
    }
}

#[test]
fn a_round_through_an_array_costs_what_the_tables_say() {
    // The longer trace fills several windows of its file.
    let [before, after] =
        [10, 50_010].map(|rounds| record(on_demand(), |a, b| pass_an_array(a, b, rounds)));
    let each_round = |name, figure| growth(&before, &after, |it| &model(it, name)[figure]);
    assert_eq!(each_round("directory-mesi", "messages"), 8 * 50_000);
    assert_eq!(each_round("bounded-incoherence", "misses"), {
        let ours = "bounded-incoherence";
        50_000 + growth(&before, &after, |it| &model(it, ours)["polling"]["lines"])
    });
    let array = structure(&before, "a name in two records");
    assert_eq!(array["written_shared"], 1);
    assert_eq!(array["sharing_misses"], 9);
}

#[test]
fn threads_are_recorded_in_order_and_their_waits_collapse() {
    let rounds = |pause: Duration| {
        record(on_demand(), |writer, reader| {
            // Whoever creates the array writes its zeros.
            SharedArray::<u64>::attach(writer, "array", &[1]).unwrap();
            let take_part = |node: &Node| {
                let mut barrier = Barrier::attach(node, "barrier", 2).unwrap();
                let array = SharedArray::<u64>::attach(node, "array", &[1]).unwrap();
                for round in 0..50 {
                    if node.id() == 0 {
                        thread::sleep(pause);
                        array.own().unwrap().set(0, round);
                        array.own().unwrap().write_back_all();
                    }
                    barrier.arrive_and_wait(LONG).unwrap();
                    if node.id() == 1 {
                        array.part(0).invalidate_all();
                        assert_eq!(array.part(0).get(0), round);
                    }
                    barrier.arrive_and_wait(LONG).unwrap();
                }
            };
            thread::scope(|scope| {
                scope.spawn(|| take_part(writer));
                take_part(reader);
            });
        })
    };
    for json in [Duration::ZERO, Duration::from_millis(3)].map(rounds) {
        assert_eq!(structure(&json, "array")["sharing_misses"], 49);
        assert_eq!(structure(&json, "barrier")["written_shared"], 2);
        // A store and a load for each use of the array and of the barrier, and some to set up.
        let accesses = json["accesses"].as_u64().unwrap();
        assert!((500..700).contains(&accesses), "{accesses}");
    }
}

#[test]
fn idle_engines_record_nothing_and_their_polling_is_modelled() {
    let [few, json] = [100, 1100].map(|count| {
        record(NodeOptions::new(), |a, b| {
            pass_an_array(a, b, 1);
            let passes = a.counters().passes;
            while a.counters().passes < passes + count {
                a.reader_engine().unwrap();
                thread::sleep(Duration::from_micros(100));
            }
        })
    });
    let [few, many] = [&few, &json].map(|json| json["runtime_accesses"].as_u64().unwrap());
    assert!(many < few + 500, "{few}, and then {many}");
    let polling = &model(&json, "bounded-incoherence")["polling"];
    assert_eq!(polling["period_ns"], 1_000_000);
    assert!((1..200).contains(&polling["lines"].as_u64().unwrap()));
}

#[test]
fn a_lookup_reports_its_path_under_its_maps_name() {
    let lookups = |hashed: bool, ordered: bool| {
        record(on_demand(), |writer, reader| {
            let hash = HashMap::<u64, u64>::create(writer, "hash").unwrap();
            let tree = OrderedMap::<u64, u64>::create(writer, "tree").unwrap();
            for key in 0..5000 {
                hash.insert(key, key).unwrap();
                tree.insert(key, key).unwrap();
            }
            reader.reader_engine().unwrap();
            let hash = HashMap::<u64, u64>::open(reader, "hash").unwrap();
            let tree = OrderedMap::<u64, u64>::open(reader, "tree").unwrap();
            assert!(!hashed || hash.get(7).unwrap() == Some(7));
            assert!(!ordered || tree.get(7).unwrap() == Some(7));
        })
    };
    let shared = |json: &Value, name| structure(json, name)["read_shared"].as_u64().unwrap();
    let json = lookups(true, false);
    // The root's link, the table's header and link, and the bucket.
    assert!((3..=7).contains(&shared(&json, "hash")), "{json}");
    assert_eq!(shared(&json, "tree"), 0);
    let json = lookups(false, true);
    assert!((8..=48).contains(&shared(&json, "tree")), "{json}");
    assert_eq!(shared(&json, "hash"), 0);
    assert_eq!(json["advice"]["has_updates"], true);
}

#[test]
fn a_stored_value_is_written_once_and_read_by_its_getter() {
    let json = record(on_demand(), |writer, reader| {
        store(writer).put("key", &vec![1; 2 << 20]).unwrap();
        store(reader).get("key").unwrap().unwrap();
    });
    let shared = structure(&json, "store")["read_shared"].as_u64().unwrap();
    assert!((32_768..32_850).contains(&shared), "{json}");
}

#[test]
fn every_flush_of_an_update_is_recorded() {
    let (pool, folder) = (pool(), tempfile::tempdir().unwrap());
    let node = pool.join(0, &on_demand().traced(folder.path())).unwrap();
    let cell = Cell::create(&node, "cell", 0_u64).unwrap();
    let [(few, before), (many, after)] = [10, 100].map(|updates| {
        (0..updates).for_each(|value| cell.set(value).unwrap());
        let counters = node.counters();
        let json = replay(folder.path(), &["--period", "10s"]).unwrap();
        (
            counters.lines_invalidated + counters.lines_written_back,
            json,
        )
    });
    let ours = "bounded-incoherence";
    let recorded = growth(&before, &after, |it| &model(it, ours)["flushes"]);
    assert_eq!(recorded, many - few);
}

#[test]
fn a_value_larger_than_the_cache_misses_once_on_each_line() {
    type Program = fn(&Node, usize);
    let programs: [(&str, Program); 5] = [
        ("put", |node, len| {
            store(node).put("key", &vec![1; len]).unwrap();
        }),
        ("reserve", |node, len| {
            let room = store(node).reserve("key", len).unwrap();
            room.unwrap().seal().unwrap();
        }),
        ("copy", |node, len| {
            let value = vec![1_u8; len];
            (node.update(|it| it.bi_alloc_slice(&value, Tracking::default()).map(drop))).unwrap();
        }),
        ("gather", |node, len| {
            let tracking = Tracking::default();
            (node.update(|it| it.bi_alloc_slice_with(len, tracking, |_| 1_u8).map(drop))).unwrap();
        }),
        ("root", |node, len| {
            SharedArray::<u8>::attach(node, "array", &[len / 16]).unwrap();
        }),
    ];
    let excesses = programs.map(|(name, program)| {
        let [before, after] = [64 << 10, 96 << 10]
            .map(|len| record_for(&["--cache", "1K"], on_demand(), |a, _| program(a, len)));
        let misses = |name| growth(&before, &after, |it| &model(it, name)["misses"]) as f64;
        (name, misses("bounded-incoherence") / misses("mesi"))
    });
    let is_once = |(_, excess): &(&str, f64)| (0.9..1.2).contains(excess);
    assert!(excesses.iter().all(is_once), "{excesses:?}");
}

#[test]
fn a_followed_value_is_read_once() {
    let [before, after] = [64 << 10, 128 << 10].map(|len| {
        record_for(&["--cache", "1K"], on_demand(), |writer, reader| {
            let mut room = store(writer).reserve("key", len).unwrap().unwrap();
            room.publish(64).unwrap();
            let early = store(reader).follow("key", LONG).unwrap().unwrap();
            room.seal().unwrap();
            let late = store(reader).follow("key", LONG).unwrap().unwrap();
            early.finish(LONG).unwrap();
            late.finish(LONG).unwrap();
        })
    });
    let misses = growth(&before, &after, |it| &model(it, "mesi")["misses"]);
    assert!((3000..3150).contains(&misses), "{misses}");
}

#[test]
fn a_longer_wait_records_no_more() {
    type Wait = fn(&Node, &Node, Duration);
    let waits: [(&str, Wait); 5] = [
        ("follow", |_, node, time| {
            assert!(store(node).follow("key", time).unwrap().is_none());
        }),
        ("wait_for", |writer, node, time| {
            let mut room = store(writer).reserve("key", 4096).unwrap().unwrap();
            room.publish(64).unwrap();
            let mut arriving = store(node).follow("key", LONG).unwrap().unwrap();
            arriving.wait_for(128, time).unwrap_err();
        }),
        ("wait_for_root", |other, node, time| {
            store(other);
            node.wait_for_root("none", time).unwrap_err();
        }),
        ("recv", |_, node, time| {
            let mut receiver = Receiver::attach(node, "channel", 0, 4096).unwrap();
            receiver.recv(time).unwrap_err();
        }),
        ("subscribe", |_, node, time| {
            let cell = Cell::create(node, "cell", 0_u64).unwrap();
            assert!(!cell.subscribe().unwrap().wait(time).unwrap());
        }),
    ];
    let growths = waits.map(|(name, wait)| {
        let [short, long] = [0, 150].map(|millis| {
            let json = record(on_demand(), |a, b| {
                wait(a, b, Duration::from_millis(millis))
            });
            json["accesses"].as_i64().unwrap() + json["runtime_accesses"].as_i64().unwrap()
        });
        (name, long - short)
    });
    assert!(growths.iter().all(|(_, more)| *more < 16), "{growths:?}");
}

#[test]
fn a_node_can_be_checked_and_recorded_at_once() {
    let (pool, folder) = (pool(), tempfile::tempdir().unwrap());
    let checker = Checker::new(&pool).unwrap();
    let options = on_demand().traced(folder.path()).checked(&checker);
    let nodes: [Node; 2] = pool.join_all(&options).unwrap();
    let [written, read] = (nodes.each_ref()).map(|it| SharedArray::attach(it, "a", &[1]).unwrap());
    let cell = Cell::create(&nodes[0], "cell", 0_u64).unwrap();
    (0..100).for_each(|value| cell.set(value).unwrap());
    store(&nodes[0]).put("key", &[1; 64 << 10]).unwrap();
    let arriving = store(&nodes[1]).follow("key", LONG).unwrap();
    arriving.unwrap().finish(LONG).unwrap();
    assert!(checker.races().is_empty());
    written.own().unwrap().set(0, 1_u64);
    read.part(0).get(0);
    assert_eq!(checker.races().len(), 1);
    let json = replay(folder.path(), &[]).unwrap();
    assert_eq!(structure(&json, "a")["read_shared"], 1);
}

#[test]
fn a_folder_that_cannot_be_made_fails_the_join() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let (pool, options) = (pool(), on_demand().traced(file.path()));
    let error = pool.join(0, &options).unwrap_err().to_string();
    assert!(error.contains("record a trace"), "{error}");
    pool.join(0, &on_demand()).unwrap();
}

#[test]
fn the_variable_records_emulated_nodes_even_if_they_never_leave() {
    if let Ok(backend) = std::env::var("RECORDING_BACKEND") {
        let backend = match &*backend {
            "emulated" => Backend::Emulated,
            _ => Backend::Hardware,
        };
        let [a, b] = pool().join_all(&on_demand().backend(backend)).unwrap();
        pass_an_array(&a, &b, 10);
        std::process::exit(42);
    }
    let folder = tempfile::tempdir().unwrap();
    let child = |backend| {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child
            .arg("the_variable_records")
            .env("RECORDING_BACKEND", backend);
        let output = child.env("BI_TRACE", folder.path()).output().unwrap();
        assert_eq!(output.status.code(), Some(42));
    };
    child("hardware");
    assert!(run(folder.path(), &[]).unwrap_err().contains("no .bitrace"));
    child("emulated");
    let json = replay(folder.path(), &[]).unwrap();
    assert_eq!(
        structure(&json, "a name in two records")["sharing_misses"],
        9
    );
}
