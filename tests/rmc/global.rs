//! A region as the global allocator, and regions across a fork.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::process::Command;

use bounded_incoherence::rmc::{ControllerOptions, GlobalRegion, RegionOptions};

use crate::support::*;

/// It passes everything to the system, except in the process that installs it.
#[global_allocator]
static HEAP: GlobalRegion = GlobalRegion::new();

#[test]
fn a_program_runs_on_a_global_region() {
    assert!(
        output_of(&mut command(&ignored_test(
            "global::installs_and_allocates"
        )))
        .contains("1 passed")
    );
}

#[test]
#[ignore = "a part of other tests"]
fn installs_and_allocates() {
    let cluster = Cluster::hardware();
    let _donors = [2, 3].map(|id| cluster.donor(id, 24 * MIB));
    let mut early = vec![1_u8; 100];
    let install = |id| {
        HEAP.install(
            &cluster.pool,
            id,
            &ControllerOptions::new().private(MIB),
            &RegionOptions::new(),
        )
    };
    install(1).unwrap();
    assert!(install(4).is_err() && !HEAP.contains(early.as_ptr()));
    early.resize(100_000, 1);
    assert!(HEAP.contains(early.as_ptr()) && early.iter().all(|byte| *byte == 1));

    let build = || {
        (0..20_000)
            .map(|n| (n, n.to_string()))
            .collect::<BTreeMap<u32, String>>()
    };
    for thread in [(); 4].map(|()| std::thread::spawn(build)) {
        let names = thread.join().unwrap();
        assert!(names[&1234] == "1234" && HEAP.contains(names[&1234].as_ptr()));
    }
    let large = vec![7_u8; 30 * MIB];
    assert!(HEAP.extents().iter().any(|extent| extent.donor == 3));
    assert!(Vec::<u8>::new().try_reserve(30 * MIB).is_err());
    drop(large);
    assert!(HEAP.release_unused() >= 29 * MIB);

    let mut echo = Command::new("echo");
    // SAFETY: the closure does nothing. It makes the standard library use fork.
    unsafe { echo.pre_exec(|| Ok(())) };
    assert_eq!(output_of(echo.arg("forked")), "forked\n");
    // SAFETY: the byte is ours, and the write faults.
    let write = |byte: *mut u8| unsafe { byte.write_volatile(2) };
    let status = forked(
        || {
            write(early.as_mut_ptr());
            true
        },
        || (),
    );
    assert_eq!((libc::WTERMSIG(status), early[0]), (libc::SIGSEGV, 1));
}

#[test]
fn a_forked_child_cannot_disturb_a_region() {
    assert!(
        output_of(&mut command(&ignored_test("global::forks_with_a_region"))).contains("1 passed")
    );
}

#[test]
#[ignore = "a part of other tests"]
fn forks_with_a_region() {
    let cluster = Cluster::hardware();
    let _donor = cluster.donor(2, 4 * MIB);
    let mut region = Some(region_of(&cluster.borrower(1), MIB));
    region
        .iter()
        .for_each(|region| region.publish("sevens", filled(region, 4096, 7)));
    assert_eq!(
        forked(
            || region
                .take()
                .is_some_and(|region| region.reserve(1).is_err()),
            || ()
        ),
        0
    );
    let region = region.unwrap();
    region.reserve(MIB).unwrap();
    assert_eq!(cluster.status(2).lent, [(1, 2 * MIB)]);
    assert!(
        region
            .take::<u64>("sevens")
            .unwrap()
            .iter()
            .all(|word| *word == 7)
    );
}
