//! Short runs of `bi torture`. Each goes on until it has struck with every fault that it was given.

use serde_json::Value;

use crate::{assert_has, bi, json};

const STRUCTURES: [&str; 3] = ["cell", "hash", "tree"];

fn clean(options: &str) -> Value {
    let report = json(&format!("torture --nodes 3 --seed 1 {options}"), "", 0);
    assert!(report["violation"].is_null());
    for count in ["reads", "writes", "reuses"] {
        assert!(report[count].as_u64().unwrap() > 0, "{report}");
    }
    report
}

#[test]
fn each_structure_is_clean_without_faults() {
    for structure in STRUCTURES {
        for backend in ["emulated", "hardware"] {
            let report = clean(&format!(
                "--structure {structure} --backend {backend} --seconds 0.3"
            ));
            for count in ["kills", "stops", "leaked_objects"] {
                assert_eq!(report[count], 0, "{report}");
            }
        }
    }
}

#[test]
fn each_structure_is_clean_under_kills_and_stops() {
    for structure in STRUCTURES {
        for (backend, seconds) in [("emulated", 1.5), ("hardware", 0.5)] {
            let report = clean(&format!(
                "--structure {structure} --backend {backend} --seconds {seconds} --faults kill,stop"
            ));
            assert!(report["kills"] != 0 && report["stops"] != 0, "{report}");
        }
    }
}

#[test]
fn the_other_ways_to_invalidate_are_clean_too() {
    for invalidation in ["whole", "accessed"] {
        let options = format!("--invalidation {invalidation} --seconds 0.5 --faults kill,stop");
        assert_eq!(clean(&options)["invalidation"], invalidation);
    }
}

#[test]
fn readers_notice_dropped_flushes_in_each_structure() {
    for structure in STRUCTURES {
        for fault in ["drop-invalidate", "drop-writeback"] {
            let options = format!("--structure {structure} --faults {fault} --seconds 60");
            let report = json(&format!("torture --backend emulated {options}"), "", 1);
            let violation = &report["violation"];
            let is_a_bad_read = violation["node"].is_u64() && violation["kind"] != "failed";
            assert!(is_a_bad_read, "{report}");
        }
    }
}

#[test]
fn a_dropped_flush_is_not_itself_reported() {
    let options = "--backend hardware --faults drop-invalidate,drop-writeback --seconds 0.2";
    let text = bi(&format!("torture {options}"), "", 0);
    for part in ["reads", "reuses", "kills", "unnoticed on coherent memory"] {
        assert_has(&text, part);
    }
}

#[test]
fn bad_usage_exits_with_2() {
    for (options, cause) in [
        ("--structure list", "cell, hash, tree"),
        ("--backend cxl", "hardware, emulated"),
        ("--faults kill,flood", "drop-writeback"),
        ("--nodes 1", "2..=64"),
        ("--nodes 65", "2..=64"),
        ("--seconds 0", "above 0"),
        ("--seconds NaN", "above 0"),
        ("--seed x", "invalid digit"),
    ] {
        assert_has(&bi(&format!("torture {options}"), "", 2), cause);
    }
}
