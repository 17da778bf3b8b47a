//! The runtime, mostly on emulated nodes, where a missing flush shows.

mod bulk;
mod checker;
#[path = "../common/mod.rs"]
mod common;
mod heap;
mod pools;
mod staged;
mod stress;
mod updates;

use bounded_incoherence::faults::Rule;
use bounded_incoherence::{Backend, Node, NodeOptions, Pool, PoolOptions};
use common::{LONG, SHORT, assert_error};

fn on_demand() -> NodeOptions {
    NodeOptions::new().backend(Backend::Emulated).on_demand()
}

fn pool(bytes: usize) -> Pool {
    Pool::anonymous(&PoolOptions::new(bytes).nodes(8)).unwrap()
}

fn omit(node: &Node, rule: Option<Rule>) {
    // SAFETY: these tests copy values out, and hold no reference while another node writes.
    rule.into_iter().for_each(|rule| unsafe { node.omit(rule) });
}

/// Checks that `run` reads correctly under the whole protocol, and does not without `rule`.
#[track_caller]
fn needs(rule: Rule, run: impl Fn(Option<Rule>) -> bool) {
    assert!(run(None), "wrong under the whole protocol");
    assert!(!run(Some(rule)), "the run does not need {rule:?}");
}
