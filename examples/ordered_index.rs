//! Two nodes append to an index of events under a lock, and a third reads a range of it.

use std::thread;
use std::time::Duration;

use bounded_incoherence::{
    Backend, Lock, Node, NodeOptions, OrderedMap, Pool, PoolOptions, Result,
};

const EVENTS_EACH: u64 = 200;

fn append(node: &Node) -> Result<()> {
    let lock = Lock::<u64>::open(node, "next number")?;
    let events = OrderedMap::<u64, str>::open(node, "events")?;
    for count in 0..EVENTS_EACH {
        let mut next = lock.lock(Duration::from_secs(60))?;
        events.insert(*next, format!("event {count} of node {}", node.id()))?;
        *next += 1;
    }
    Ok(())
}

fn main() -> Result<()> {
    let pool = Pool::anonymous(&PoolOptions::new(16 << 20))?;
    let [reader, a, b] = pool.join_all(&NodeOptions::new().backend(Backend::Emulated))?;
    let lock = Lock::create(&reader, "next number", 0_u64)?;
    let events = OrderedMap::<u64, str>::create_locked(&reader, "events", &lock)?;

    for writer in [a, b].map(|node| thread::spawn(move || append(&node))) {
        writer.join().expect("a writer panicked")?;
    }

    reader.catch_up_within(Duration::ZERO)?;
    let guard = reader.bi_enter();
    let numbers = events.iter(&guard).map(|event| Ok(*event?.0));
    let expected = Vec::from_iter(0..2 * EVENTS_EACH);
    assert_eq!(numbers.collect::<Result<Vec<_>>>()?, expected);
    for event in events.range(100..105, &guard) {
        let (number, text) = event?;
        println!("{number}: {text}");
    }
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
