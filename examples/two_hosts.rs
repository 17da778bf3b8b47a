//! A first run on shared memory: two processes, on one host or on two, check each other's updates.
//!
//! ```text
//! bi create POOL
//! two_hosts POOL 0 & two_hosts POOL 1
//! ```
//!
//! Each run goes on from the round at which the previous one ended.

use std::error::Error;
use std::time::Duration;

use bounded_incoherence::{Barrier, NodeOptions, OrderedMap, Pool};

const KEYS: u64 = 1_000;
const ROUNDS: u64 = 100;
const PATIENCE: Duration = Duration::from_secs(120);

type Map = OrderedMap<u64, u64>;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let (path, id) = match &arguments[..] {
        [path, id] if id == "0" || id == "1" => (path, usize::from(id == "1")),
        _ => return Err("usage: two_hosts POOL 0|1".into()),
    };
    let node = Pool::open(path)?.join(id, &NodeOptions::new().timeout(PATIENCE))?;
    let mut barrier = Barrier::attach(&node, "two hosts", 2)?;
    let name = |id: usize| format!("rounds of {id}");
    let own = match Map::open(&node, &name(id)) {
        Err(bounded_incoherence::Error::NoSuchRoot { .. }) => Map::create(&node, &name(id))?,
        found => found?,
    };
    let first = own.get(0)?.unwrap_or(0) + 1;
    barrier.arrive_and_wait(PATIENCE)?;
    let other = Map::open(&node, &name(1 - id))?;

    for round in first..first + ROUNDS {
        own.extend((0..KEYS).map(|key| (key, round)))?;
        node.wait_until_visible(PATIENCE)?;
        barrier.arrive_and_wait(PATIENCE)?;
        for key in 0..KEYS {
            let seen = other.get(key)?;
            if seen != Some(round) {
                return Err(format!("in round {round}, key {key} has {seen:?}").into());
            }
        }
        barrier.arrive_and_wait(PATIENCE)?;
    }
    println!("node {id} saw rounds {first} to {}", first + ROUNDS - 1);
    Ok(())
}
