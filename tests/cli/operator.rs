//! `bi create`, `inspect`, `evict`, `check` and `remove`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use bounded_incoherence::{
    Backend, Barrier, Cell, HashMap, Lock, NodeOptions, OrderedMap, Partitioned, Pool, PoolOptions,
    Sender, Tracking, survey,
};
use serde_json::json;

use crate::actor::{Actor, LONG};
use crate::{assert_has, bi, json};

fn on_demand() -> NodeOptions {
    NodeOptions::new().backend(Backend::Emulated).on_demand()
}

fn pool() -> Pool {
    Pool::anonymous(&PoolOptions::new(4 << 20).nodes(4)).unwrap()
}

fn overwrite(pool: &Pool, offset: usize, word: u64) {
    let file = File::options().write(true).open(pool.path()).unwrap();
    (file.write_all_at(&word.to_le_bytes(), offset as u64)).unwrap();
}

fn node_2(pool: &Pool) -> Actor {
    Actor::paused(pool, |line| {
        let node = line.pool().join(2, &on_demand()).unwrap();
        line.pause();
        assert!(node.health().is_err());
    })
}

#[test]
fn a_pool_is_created_private_never_overwritten_and_removed() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool");
    let created = bi("create POOL --size 2M --nodes 3", &path, 0);
    assert_has(&created, "2 MiB, 3 node ids");
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    assert_has(&bi("inspect POOL", &path, 0), "nobody has joined");
    assert_has(&bi("check POOL", &path, 0), "consistent");
    assert_has(&bi("create POOL", &path, 2), "never overwrites");

    let node = Pool::open(&path).unwrap().join(1, &on_demand()).unwrap();
    assert_has(&bi("remove POOL", &path, 2), "node 1 is alive");
    drop(node);
    bi("remove POOL", &path, 0);
    assert!(!path.exists());
}

#[test]
fn bad_input_is_refused_with_its_cause_and_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool");
    for (options, cause) in [
        ("--size lots", "not a size"),
        ("--size 4K", "too few"),
        ("--size 17T", "at most 16 TiB"),
        ("--nodes 257", "1 to 256 nodes"),
        ("--log-entries 100", "power of two"),
    ] {
        assert_has(&bi(&format!("create POOL {options}"), &path, 2), cause);
        assert!(!path.exists());
    }
    for command in ["inspect", "check", "evict", "remove", "probe --side a"] {
        let command = format!("{command} POOL");
        assert_has(&bi(&command, &path, 2), "No such file");
        assert_has(&bi(&command, folder.path(), 2), "not a pool");
        fs::write(&path, "notes").unwrap();
        assert_has(&bi(&command, &path, 2), "not a pool");
        assert_eq!(fs::read(&path).unwrap(), b"notes");
        fs::remove_file(&path).unwrap();
    }
    assert_has(&bi("evict POOL 4", pool().path(), 2), "ids 0 to 3");
}

#[test]
fn inspect_shows_members_lag_heap_roots_and_who_holds_reclamation_back() {
    let pool = pool();
    let [writer, reader] = pool.join_all(&on_demand()).unwrap();
    drop(pool.join(3, &on_demand()).unwrap());
    let cell = Cell::create(&writer, "speed", 1_u64).unwrap();
    let guard = reader.bi_enter();
    cell.set(2).unwrap();
    writer.reader_engine().unwrap();

    let before = fs::read(pool.path()).unwrap();
    let report = json("inspect POOL", pool.path(), 0);
    let members = report["members"].as_array().unwrap();
    let states: Vec<_> = (members.iter().map(|m| json!([m["node"], m["state"]]))).collect();
    let expected = json!([[0, "alive"], [1, "alive"], [3, "left"]]);
    assert_eq!(json!(states), expected);
    assert_eq!(members[0]["pid"], std::process::id());
    assert_eq!(members[0]["lag_entries"], 0);
    assert_eq!(members[0]["bytes_awaiting_reuse"], 64);
    assert!(members[1]["lag_entries"].as_u64().unwrap() > 0);
    let holder = json!([{"node": 1, "bytes": 64, "writers": [0]}]);
    assert_eq!(report["holding_back"], holder);
    let usage = pool.heap_usage().unwrap();
    assert_eq!(report["heap"]["live_objects"], usage.live_objects);
    assert_eq!(report["heap"]["claimed_bytes"], usage.claimed_bytes);
    assert_eq!(report["roots"][0]["name"], "speed");
    assert_eq!(report["roots"][0]["type"], "Cell<u64>");
    let text = bi("inspect POOL", pool.path(), 0);
    assert_has(&text, "node 1 holds back 64 B freed by node 0: its engine");
    bi("check POOL", pool.path(), 0);
    assert!(fs::read(pool.path()).unwrap() == before, "they wrote");

    reader.reader_engine().unwrap();
    assert_has(
        &bi("inspect POOL", pool.path(), 0),
        "a read section is open",
    );
    drop(guard);
    reader.reader_engine().unwrap();
    assert_has(&bi("inspect POOL", pool.path(), 0), "nobody holds it back");
}

#[test]
fn the_name_of_a_root_cannot_act_on_a_terminal() {
    let (pool, name) = (pool(), "a\x1b[2J\n\u{9b}\u{202e}\"é");
    Cell::create(&pool.join(0, &on_demand()).unwrap(), name, 0_u8).unwrap();
    for command in ["inspect POOL", "inspect POOL --json"] {
        let text = bi(command, pool.path(), 0);
        assert!(!text.contains(['\x1b', '\u{9b}', '\u{202e}']), "{text:?}");
    }
    let report = json("inspect POOL", pool.path(), 0);
    assert_eq!(report["roots"][0]["name"], name);
}

#[test]
fn evict_needs_proof_of_death() {
    let pool = pool();
    let state = || json("inspect POOL", pool.path(), 0)["members"][0]["state"].clone();
    let mut member = node_2(&pool);
    member.stop();
    let refusal = bi("evict POOL 2", pool.path(), 2);
    assert_has(&refusal, &format!("as process {}", member.pid()));
    assert_has(
        &bi("evict POOL", pool.path(), 0),
        "no member is proven dead",
    );
    assert_eq!(state(), "alive");

    member.kill();
    assert_eq!(state(), "dead");
    assert_has(&bi("evict POOL", pool.path(), 0), "evicted node 2");
    assert_eq!(state(), "evicted");
    assert_has(&bi("evict POOL 2", pool.path(), 0), "not a member");
}

#[test]
fn a_member_on_another_host_is_evicted_only_by_force() {
    let pool = pool();
    node_2(&pool).kill();
    // This host has no evidence for another token.
    overwrite(&pool, survey::regions(&pool).unwrap().members[2 * 2 + 1], 1);
    let survivor = pool.join(3, &on_demand()).unwrap();
    assert_eq!(survivor.members().unwrap(), [2, 3]);
    let report = json("inspect POOL", pool.path(), 0);
    assert_eq!(report["members"][0]["state"], "remote");
    assert_has(&bi("evict POOL 2", pool.path(), 2), "--force");
    assert_has(&bi("evict POOL --force", pool.path(), 2), "NODE");
    bi("evict POOL 2 --force", pool.path(), 0);
    assert_eq!(survivor.members().unwrap(), [3]);

    let member = node_2(&pool);
    bi("evict POOL 2 --force", pool.path(), 0);
    member.finish();
}

#[test]
fn check_counts_exactly_what_no_root_leads_to() {
    let pool = pool();
    let node = pool.join(0, &on_demand()).unwrap();
    let entries = || (0..3000).map(|key: u64| (key, "word ".repeat(key as usize % 12)));
    let lock = Lock::create(&node, "lock", 0_u64).unwrap();
    let hash = HashMap::<u64, str>::create_locked(&node, "hash", &lock).unwrap();
    let tree = OrderedMap::<u64, str>::create(&node, "tree").unwrap();
    hash.extend(entries()).unwrap();
    tree.extend(entries()).unwrap();
    tree.retain(|key, _| key % 3 == 0).unwrap();
    Barrier::attach(&node, "barrier", 2).unwrap();
    let mut sender = Sender::attach(&node, "channel", 1, 100_000).unwrap();
    sender.send(b"message", LONG).unwrap();
    assert_has(&bi("check POOL", pool.path(), 0), "No leaks");

    for len in [1, 100, 20_000, 40_000] {
        let bytes = vec![0_u8; len];
        (node.update(|batch| batch.bi_alloc_slice(&bytes, Tracking::Tracked).map(drop))).unwrap();
    }
    let leaks = json!({"objects": 4, "bytes": 64 + 128 + 20_032 + 64 + 40_000});
    assert_eq!(json("check POOL", pool.path(), 0)["leaks"], leaks);
    assert_has(&bi("check POOL", pool.path(), 0), "in 4 objects");
}

#[test]
fn check_follows_and_verifies_the_links_of_partitioned_maps() {
    let pool = pool();
    let nodes: [_; 3] = pool
        .join_all(&NodeOptions::new().backend(Backend::Emulated).timeout(LONG))
        .unwrap();
    let entries = || (0..500).map(|key: u64| (key, key));
    let hashes = nodes
        .each_ref()
        .map(|node| Partitioned::<HashMap<u64, u64>>::attach(node, "hash", &[0, 2]).unwrap());
    let trees = nodes
        .each_ref()
        .map(|node| Partitioned::<OrderedMap<u64, u64>>::attach(node, "tree", &[0, 2]).unwrap());
    hashes[1].extend(entries()).unwrap();
    trees[1].extend(entries()).unwrap();
    drop((hashes, trees));
    drop(nodes);
    assert_has(&bi("check POOL", pool.path(), 0), "No leaks");

    let intact = fs::read(pool.path()).unwrap();
    let word = |at: usize| u64::from_le_bytes(*intact[at..].first_chunk().unwrap());
    let table = survey::regions(&pool).unwrap().root_table;
    for entry in [table[0], table[table.len() / 2]] {
        let [start, bytes] = [8, 16].map(|at| word(entry + at) as usize);
        // Two shards, and then 16 lines for requests and replies.
        let (end, desks) = (start + bytes, start + bytes - 16 * 64);
        for place in [start, start.midpoint(desks), desks + 8, end - 56] {
            overwrite(&pool, place, !0xff);
            let problems = &json("check POOL", pool.path(), 1)["problems"];
            assert_eq!(
                json!([problems[0]["part"], problems[0]["offset"]]),
                json!(["link", place])
            );
            overwrite(&pool, place, word(place));
        }
    }
}

#[test]
fn check_names_each_damaged_part() {
    type Place = fn(&survey::Regions) -> usize;
    let places: [(&str, Place); 11] = [
        ("header", |_| 64),
        ("member", |at| at.members[0]),
        ("log", |at| at.heads[0]),
        ("log", |at| at.logs[0]),
        ("lock", |at| at.tickets[0]),
        ("acknowledgement", |at| at.progress[0]),
        ("segment-table", |at| at.heap_map[0]),
        ("journal", |at| *at.journals.last().unwrap()),
        ("root", |at| at.root_table[1]),
        ("block", |at| at.block_headers[0]),
        ("link", |at| at.links[0]),
    ];
    for (part, place) in places {
        let pool = pool();
        Cell::create(&pool.join(0, &on_demand()).unwrap(), "cell", 0_u64).unwrap();
        overwrite(&pool, place(&survey::regions(&pool).unwrap()), !0xff);
        let report = json("check POOL", pool.path(), 1);
        assert_eq!(report["problems"][0]["part"], part, "{report}");
        assert_has(&bi("check POOL", pool.path(), 1), "The pool is damaged");
        if part == "root" {
            assert_has(&bi("inspect POOL", pool.path(), 1), "run `bi check`");
        }
    }
}

#[test]
fn check_finds_no_damage_in_a_pool_that_is_being_written() {
    let pool = pool();
    let _writer = Actor::paused(&pool, |line| {
        let options = NodeOptions::new().chaos(1).timeout(LONG);
        let [node, _reader] = line.pool().join_all(&options).unwrap();
        let map = HashMap::<u64, [u8]>::create(&node, "map").unwrap();
        line.say(0);
        for step in 0.. {
            let len = step as usize * 997 % 12_000;
            map.insert(step % 50, vec![1; len]).unwrap();
        }
    });
    for _ in 0..300 {
        let check = survey::check(&pool).unwrap();
        assert_eq!(check.problem_count, 0, "{check:?}");
    }
    bi("check POOL", pool.path(), 0);
}
