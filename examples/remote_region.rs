//! Builds a hash map in memory borrowed from two donors, then freezes a table for them to read.
//!
//! `cargo run --example remote_region --features rmc`

use std::hash::RandomState;
use std::time::Duration;

use bounded_incoherence::emulate;
use bounded_incoherence::rmc::allocator_api2::vec::Vec;
use bounded_incoherence::rmc::{self, Controller, ControllerOptions, Placement, RegionOptions};

const LIMIT: u64 = 100_000;

fn main() -> rmc::Result<()> {
    // Ids start at 1: in an address, prefix 0 means local memory.
    let [_, node, second, third] = emulate()?;
    let donating = ControllerOptions::new().donate(8 << 20);
    let donors = [
        Controller::start(&second, &donating)?,
        Controller::start(&third, &donating)?,
    ];
    let owner = Controller::start(&node, &ControllerOptions::new())?;

    // The write phase needs no flushes: the memory is this node's alone.
    let region = owner.region(&RegionOptions::new().placement(Placement::Striped))?;
    let mut steps = hashbrown::HashMap::with_hasher_in(RandomState::new(), &region);
    steps.insert(1, 0_u32);
    for start in 2..=LIMIT {
        let (mut number, mut count) = (start, 0);
        while number >= start {
            number = if number % 2 == 0 {
                number / 2
            } else {
                3 * number + 1
            };
            count += 1;
        }
        steps.insert(start, count + steps[&number]);
    }
    let mut table = Vec::new_in(&region);
    table.extend((1..=LIMIT).map(|start| steps[&start]));
    for extent in region.extents() {
        println!(
            "{} KiB at {} from node {}",
            extent.len >> 10,
            extent.address,
            extent.donor
        );
    }
    drop(steps);
    println!(
        "dropping the map gave back {} KiB",
        region.release_unused() >> 10
    );

    // The read-only phase needs one flush, and then every node reads through its own cache.
    region.publish("steps", table);
    let frozen = region.freeze("collatz")?;
    for donor in &donors {
        let view = donor.view(node.id(), "collatz")?;
        let longest = view.get::<u32>("steps")?.iter().zip(1..).max();
        assert_eq!(longest, Some((&350, 77_031)));
    }
    println!("both donors read that 77031 takes 350 steps to reach 1");

    drop(frozen.thaw(Duration::from_secs(10))?);
    assert!(
        rmc::status(node.pool())?
            .iter()
            .all(|node| node.free_bytes == node.donated_bytes)
    );
    Ok(())
}
