//! One node publishes a configuration, and two workers read it for every request.
//!
//! No worker ever sees half of a change, and none takes a lock or flushes to read it.

use std::thread;
use std::time::Duration;

use bounded_incoherence::{Backend, Cell, NodeOptions, Plain, Pool, PoolOptions, Result};

#[derive(Clone, Copy, Debug, Plain)]
#[repr(C)]
struct Config {
    version: u32,
    /// Percentages, which always add up to 100.
    weights: [u32; 31],
}

fn config(version: u32) -> Config {
    let mut weights = [3; 31];
    weights[version as usize % 31] += 7;
    Config { version, weights }
}

const LAST_VERSION: u32 = 50;

/// Serves requests until the last version arrives. Returns how many it served.
fn work(config: &Cell<Config>) -> Result<u64> {
    let mut requests = 0;
    loop {
        let Config { version, weights } = config.get()?;
        assert_eq!(weights.iter().sum::<u32>(), 100, "a torn configuration");
        requests += 1;
        if version == LAST_VERSION {
            return Ok(requests);
        }
        thread::yield_now();
    }
}

fn main() -> Result<()> {
    let pool = Pool::anonymous(&PoolOptions::new(16 << 20))?;
    let [admin, first, second] = pool.join_all(&NodeOptions::new().backend(Backend::Emulated))?;
    let published = Cell::create(&admin, "config", config(0))?;
    let workers = [first, second]
        .map(|node| thread::spawn(move || work(&Cell::<Config>::open(&node, "config")?)));

    for version in 1..=LAST_VERSION {
        published.set(config(version))?;
        admin.wait_until_visible(Duration::from_secs(60))?;
    }
    for worker in workers {
        let requests = worker.join().expect("a worker panicked")?;
        println!("a worker reached version {LAST_VERSION} after {requests} requests");
    }
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
