//! The checker finds a bug that this run's timing hides: the result is right, and the code is not.

use std::time::Duration;

use bounded_incoherence::{
    Barrier, Checker, NodeOptions, Pool, PoolOptions, Race, RaceKind, Result, SharedArray,
};

const TIMEOUT: Duration = Duration::from_secs(10);

fn hand_over(has_bug: bool) -> Result<Vec<Race>> {
    let pool = Pool::anonymous(&PoolOptions::new(16 << 20).nodes(2))?;
    let checker = Checker::new(&pool)?;
    let [producer, consumer] = pool.join_all(&NodeOptions::new().checked(&checker))?;
    let written = SharedArray::<u64>::attach(&producer, "results", &[8])?;
    let read = SharedArray::<u64>::attach(&consumer, "results", &[8])?;
    let mut produced = Barrier::attach(&producer, "ready", 2)?;
    let mut awaited = Barrier::attach(&consumer, "ready", 2)?;

    written.own()?.set(0, 42);
    written.own()?.write_back_all();
    produced.arrive()?;

    if has_bug {
        // Had the producer been slower, a prefetch could bring the old line back after this.
        read.part(0).invalidate_all();
        awaited.arrive_and_wait(TIMEOUT)?;
    } else {
        awaited.arrive_and_wait(TIMEOUT)?;
        read.part(0).invalidate_all();
    }
    assert_eq!(read.part(0).get(0), 42);
    Ok(checker.races())
}

fn main() -> Result<()> {
    let races = hand_over(true)?;
    println!(
        "With the bug, the value read is right, and yet {}",
        races[0]
    );
    assert_eq!(races[0].kind, RaceKind::EarlyInvalidation);
    assert_eq!(hand_over(false)?, []);
    println!("With the invalidation after the barrier there is no race.");
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
