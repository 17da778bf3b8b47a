//! `bi probe`. Emulated caches stand in for hosts that are not coherent.

use std::process::Stdio;

use bounded_incoherence::faults::Rule;
use bounded_incoherence::survey::{self, Side};
use bounded_incoherence::{Backend, Cell, NodeOptions, Pool, PoolOptions};
use serde_json::Value;

use crate::actor::LONG;
use crate::{assert_has, bi, command, json, text_of};

fn pool() -> Pool {
    Pool::anonymous(&PoolOptions::new(1 << 20)).unwrap()
}

/// Runs `side_b` beside `bi probe --side a`, and returns what the latter printed.
fn beside(pool: &Pool, options: &str, status: i32, side_b: impl FnOnce()) -> String {
    let mut side_a = command(&format!("probe POOL --side a {options}"), pool.path());
    let side_a = side_a.stdout(Stdio::piped()).stderr(Stdio::piped());
    let side_a = side_a.spawn().unwrap();
    side_b();
    text_of(side_a.wait_with_output().unwrap(), status)
}

#[test]
fn it_tells_coherent_memory_from_memory_that_needs_flushes_and_harms_no_data() {
    let pool = pool();
    let node = pool.join(0, &NodeOptions::new()).unwrap();
    let cell = Cell::create(&node, "cell", 5_u64).unwrap();
    for (backend, verdict, sentence) in [
        ("hardware", "coherent", "is coherent, and flushes carry"),
        (
            "emulated",
            "non-coherent",
            "not coherent, and flushes carry",
        ),
    ] {
        let options = format!("--backend {backend}");
        let text = beside(&pool, &options, 0, || {
            let report = json(&format!("probe POOL --side b {options}"), pool.path(), 0);
            assert_eq!(report["verdict"], verdict);
            let way = &report["a_to_b"];
            assert_eq!(way["after_invalidation"], way["lines"]);
            assert_eq!(way["without_flush"] == 0, backend == "emulated");
        });
        assert_has(&text, sentence);
        assert_has(&text, "Both sides ran on one host");
    }
    assert_eq!(cell.get().unwrap(), 5);
    bi("check POOL", pool.path(), 0);
}

#[test]
fn it_tells_in_which_direction_flushes_fail() {
    for (rule, broken, working) in [
        (Rule::DataWriteBack, "b_to_a", "a_to_b"),
        (Rule::DataInvalidate, "a_to_b", "b_to_a"),
    ] {
        let pool = pool();
        let options = NodeOptions::new().backend(Backend::Emulated).timeout(LONG);
        // SAFETY: a probe holds no reference into the pool.
        let options = unsafe { options.omitting(rule) };
        let side_b = || _ = survey::probe(&pool, Side::B, &options).unwrap();
        let report: Value = serde_json::from_str(&beside(&pool, "--json", 1, side_b)).unwrap();
        assert_eq!(report["verdict"], "flushes-fail");
        assert_eq!(report[broken]["after_invalidation"], 0);
        assert_eq!(
            report[working]["after_invalidation"],
            report[working]["lines"]
        );
    }
}

#[test]
fn a_side_that_is_alone_gives_up_and_claims_nothing() {
    let pool = pool();
    // What an earlier probe left behind is no answer.
    beside(&pool, "", 0, || {
        drop(bi("probe POOL --side b", pool.path(), 0))
    });
    let report = json("probe POOL --side a --timeout 0.05", pool.path(), 1);
    assert_eq!(report["verdict"], "no-contact");
    assert!(report["coherent"].is_null());
}
