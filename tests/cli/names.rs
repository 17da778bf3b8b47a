//! `bi names`.

use bounded_incoherence::{Cell, HashMap, Lock, NodeOptions, Pool, PoolOptions};
use serde_json::json;

use crate::{assert_has, bi, json};

#[test]
fn names_are_listed_and_removed_and_what_is_still_held_is_shown() {
    let pool = Pool::anonymous(&PoolOptions::new(4 << 20).nodes(3)).unwrap();
    assert_has(&bi("names POOL", pool.path(), 0), "Names: none");
    // A drop leaves its work for later if a thread of the node has the writer.
    let node = pool.join(0, &NodeOptions::new().on_demand()).unwrap();
    let map = HashMap::<str, u64>::create(&node, "map").unwrap();
    Cell::create(&node, "-cell", 1_u8).unwrap();
    Lock::create(&node, "\x1b[2J", ()).unwrap();
    let held = json!({"name": "map", "type": "HashMap<str,u64>", "writer": 0, "holders": [0]});
    assert_eq!(json("names POOL", pool.path(), 0)["names"][2], held);
    assert_has(&bi("names POOL", pool.path(), 0), "\\u{1b}[2J");

    let report = json("names POOL --remove map --remove -cell", pool.path(), 0);
    assert_eq!(report["removed"], json!([held]));
    assert_eq!(report["names"].as_array().unwrap().len(), 1);
    assert_has(
        &bi("names POOL --remove map", pool.path(), 1),
        "there is no \"map\"",
    );
    drop(map);
    assert_eq!(
        json("names POOL --collect", pool.path(), 0)["removed"],
        json!([])
    );

    let _others = [1, 2].map(|id| pool.join(id, &NodeOptions::new()).unwrap());
    assert_has(
        &bi("names POOL --collect", pool.path(), 2),
        "takes a node id",
    );
}
