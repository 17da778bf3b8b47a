//! Pools, keys and values for the tests.

use std::borrow::Borrow;
use std::fmt::Debug;
use std::time::{Duration, Instant};

use bounded_incoherence::faults::Rule;
use bounded_incoherence::{
    Backend, Checker, Data, Invalidation, Node, NodeOptions, Plain, Pool, PoolOptions,
};

pub(crate) use crate::common::{LONG as PATIENCE, SHORT, assert_error, on_demand, pool};

pub const STRATEGIES: [Invalidation; 3] = [
    Invalidation::Modified,
    Invalidation::Whole,
    Invalidation::Accessed,
];

pub fn periodic() -> NodeOptions {
    NodeOptions::new()
        .backend(Backend::Emulated)
        .timeout(PATIENCE)
}

pub fn join<const N: usize>(options: &NodeOptions) -> [Node; N] {
    pool(16 << 20).join_all(options).unwrap()
}

/// Nodes under chaos, which must have had no race by the time that they are dropped.
pub struct Rack<const N: usize> {
    pub nodes: [Node; N],
    checker: Checker,
}

impl<const N: usize> Rack<N> {
    /// The seed picks the strategy. Odd ones get tiny logs and narrow stamps. Only those from 12 on
    /// are checked for races, since a checked node never takes the fast path of a read.
    pub fn new(seed: u64, options: NodeOptions) -> Rack<N> {
        let mut geometry = PoolOptions::new(16 << 20).nodes(N);
        if seed % 2 == 1 {
            geometry = geometry.log_entries(16).stamp_bits(3);
        }
        let pool = Pool::anonymous(&geometry).unwrap();
        let checker = Checker::new(&pool).unwrap();
        let mut options = options
            .chaos(seed)
            .invalidation(STRATEGIES[seed as usize % 3]);
        if seed >= 12 {
            options = options.checked(&checker);
        }
        let nodes = pool.join_all(&options).unwrap();
        Rack { nodes, checker }
    }
}

impl<const N: usize> Drop for Rack<N> {
    fn drop(&mut self) {
        if let Some(race) = self.checker.races().first() {
            eprintln!("{race}");
            assert!(std::thread::panicking(), "the checker found a race");
        }
    }
}

pub fn omit(node: &Node, rule: Option<Rule>) {
    // SAFETY: these tests copy values out, and hold no reference while another node writes.
    rule.into_iter().for_each(|rule| unsafe { node.omit(rule) });
}

/// Checks that `run` goes well under the whole protocol, and does not without `rule`.
#[track_caller]
pub fn needs(rule: Rule, run: impl Fn(Option<Rule>) -> bool) {
    assert!(run(None), "wrong under the whole protocol");
    assert!(!run(Some(rule)), "the run does not need {rule:?}");
}

#[track_caller]
pub fn wait_until(mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < PATIENCE, "it never happened");
        std::thread::sleep(Duration::from_micros(200));
    }
}

pub fn live_objects(node: &Node) -> usize {
    node.pool().heap_usage().unwrap().live_objects
}

/// Data with a different value for each number.
pub trait Sample: Data<Owned: Clone + Debug + Ord + Send> + Debug + Ord {
    fn nth(number: u64) -> Self::Owned;

    fn of(owned: &Self::Owned) -> &Self {
        owned.borrow()
    }
}

impl Sample for u64 {
    fn nth(number: u64) -> u64 {
        number
    }
}

/// Rows of these are not whole words.
impl Sample for [u8; 3] {
    fn nth(number: u64) -> [u8; 3] {
        [(number >> 16) as u8, (number >> 8) as u8, number as u8]
    }
}

impl Sample for i128 {
    fn nth(number: u64) -> i128 {
        (i128::from(number) - 500) << 70
    }
}

/// Short and long, and many long ones start alike.
impl Sample for str {
    fn nth(number: u64) -> String {
        match number {
            0 => String::new(),
            // Far more than a slot holds is shared, before and after the first difference.
            _ if number % 3 == 1 && !number.is_multiple_of(4) => {
                format!(
                    "{}{}{}{number}",
                    "p".repeat(30),
                    number % 5,
                    "q".repeat(number as usize % 2 * 20)
                )
            }
            _ if number.is_multiple_of(2) => {
                format!("{}{number}", "é".repeat(number as usize % 19))
            }
            _ => format!("{number}{}", "\0".repeat(number as usize % 31)),
        }
    }
}

impl Sample for [u8] {
    fn nth(number: u64) -> Vec<u8> {
        // A few are larger than any slab's blocks.
        let repeats = if number % 499 == 7 {
            1500
        } else {
            number % 9 + 1
        };
        number.to_be_bytes().repeat(repeats as usize)
    }
}

/// Too large, and too strictly aligned, to lie in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Plain)]
#[repr(C, align(64))]
pub struct Wide(pub [u64; 16]);

impl Sample for Wide {
    fn nth(number: u64) -> Wide {
        Wide([number; 16])
    }
}

/// Makes a module for each map, in which `Map` is that map.
macro_rules! for_both_maps {
    ($($item:item)*) => {
        mod hash {
            use super::*;
            use bounded_incoherence::HashMap as Map;
            $($item)*
        }
        mod ordered {
            use super::*;
            use bounded_incoherence::OrderedMap as Map;
            $($item)*
        }
    };
}
pub(crate) use for_both_maps;
