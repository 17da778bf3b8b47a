//! Addresses, placement, and a region as an allocator.

use std::alloc::Layout;
use std::hash::RandomState;

use bounded_incoherence::rmc::allocator_api2::alloc::Allocator;
use bounded_incoherence::rmc::allocator_api2::boxed::Box;
use bounded_incoherence::rmc::allocator_api2::vec::Vec as RegionVec;
use bounded_incoherence::rmc::{
    Address, AddressMap, Controller, ControllerOptions, Error, GRAIN, Placement, Region,
    RegionOptions, Topology,
};

use crate::support::*;

fn donors_of(region: &Region) -> Vec<usize> {
    region.extents().iter().map(|extent| extent.donor).collect()
}

fn page_size() -> usize {
    // SAFETY: sysconf takes no pointers.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[test]
fn the_papers_reservation_gets_the_papers_address() {
    let cluster = Cluster::hardware();
    let _donor = cluster.start(
        3,
        ControllerOptions::new()
            .private(0x4100_0000)
            .donate(4 * MIB),
    );
    let extent = region_of(&cluster.borrower(1), 2 * MIB).extents()[0];
    assert_eq!(
        (extent.donor, extent.address),
        (3, Address(0x000c_4100_0000))
    );
    assert_eq!(extent.address.to_string(), "0x000c41000000");
}

#[test]
fn addresses_have_fourteen_bits_of_prefix() {
    let map = AddressMap::default();
    assert_eq!(map.address(0, 0x4100_0000).unwrap(), Address(0x4100_0000));
    assert_eq!(
        map.address(16383, (16 << 30) - 1).unwrap(),
        Address((1 << 48) - 1)
    );
    assert!(map.address(16384, 0).is_err() && map.address(1, 16 << 30).is_err());
    assert_eq!(
        AddressMap::for_node_size(17 << 30)
            .unwrap()
            .address(1, 0)
            .unwrap(),
        Address(32 << 30)
    );
    assert!(AddressMap::for_node_size((1 << 50) + 1).is_err());
}

#[test]
fn placement_follows_the_mesh() {
    let cluster = Cluster::hardware();
    // From node 6 these are 2, 1, 1 and 4 hops away.
    let _donors = [1, 7, 10, 16].map(|id| cluster.donor(id, 4 * MIB));
    let node = cluster.start(
        6,
        ControllerOptions::new()
            .private(MIB)
            .donate(MIB)
            .topology(Topology::Mesh(4)),
    );
    let place = |placement, bytes| {
        node.region(&RegionOptions::new().placement(placement).size(bytes))
            .unwrap()
    };
    assert_eq!(
        donors_of(&place(Placement::NearestFirst, 13 * MIB)),
        [7, 10, 1, 16]
    );
    assert_eq!(
        donors_of(&place(Placement::Striped, 10 * MIB)),
        [7, 10, 1, 16, 7]
    );
    let local_first = place(Placement::LocalFirst, 6 * MIB);
    assert_eq!(donors_of(&local_first), [6, 7, 10]);
    assert_eq!(local_first.extents()[0].address, Address(0));
    assert_eq!(
        (
            cluster.status(6).private_free_bytes,
            cluster.status(6).free_bytes
        ),
        (0, MIB)
    );
}

#[test]
fn collections_live_in_a_region_across_donors() {
    for cluster in Cluster::each_kind() {
        let _donors = [2, 3, 4].map(|id| cluster.donor(id, 2 * MIB));
        let region = region_of(&cluster.borrower(1), 0);
        let wider_than_a_donor = filled(&region, 3 * MIB, 7);
        let mut squares = hashbrown::HashMap::with_hasher_in(RandomState::new(), &region);
        squares.extend((0..20_000_u64).map(|n| (n, n * n)));
        assert!(
            (0..20_000).all(|n| squares[&n] == n * n)
                && wider_than_a_donor.iter().all(|word| *word == 7)
        );
        let at = std::ptr::from_ref(&squares[&9]).addr();
        assert!(
            region
                .extents()
                .iter()
                .any(|extent| (extent.mapped_at..extent.mapped_at + extent.len).contains(&at))
        );
        assert!(donors_of(&region).contains(&3));
    }
}

#[test]
fn threads_share_a_region() {
    let cluster = Cluster::hardware();
    let _donor = cluster.donor(2, 64 * MIB);
    let region = &region_of(&cluster.borrower(1), 0);
    std::thread::scope(|scope| {
        for thread in 0..4 {
            scope.spawn(move || {
                for round in 1..20 {
                    let words = filled(region, round * 50_000, thread);
                    region.release_unused();
                    assert!(words.iter().all(|word| *word == thread));
                }
            });
        }
    });
    region.release_unused();
    assert_eq!(cluster.status(2).free_bytes, 64 * MIB);
}

#[test]
fn odd_layouts_are_honoured() {
    let cluster = Cluster::hardware();
    let _donor = cluster.donor(2, 16 * MIB);
    let region = region_of(&cluster.borrower(1), 0);
    for (size, align) in [(0, 4096), (1, 1), (100, 64), (5000, 4096), (8, 4 * MIB)] {
        let block = region
            .allocate(Layout::from_size_align(size, align).unwrap())
            .unwrap();
        assert!(block.cast::<u8>().addr().get().is_multiple_of(align));
    }
    assert!(
        region
            .allocate(Layout::from_size_align(isize::MAX as usize, 1).unwrap())
            .is_err()
    );
    assert!(
        region
            .allocate(Layout::from_size_align(8, 1 << 60).unwrap())
            .is_err()
    );
    assert!(matches!(
        region.reserve(usize::MAX),
        Err(Error::OverLimit { .. })
    ));
}

#[test]
fn shrinking_returns_memory_from_between_live_blocks() {
    for cluster in Cluster::each_kind() {
        let _donor = cluster.donor(2, 8 * MIB);
        let region = region_of(&cluster.borrower(1), 0);
        let (before, middle, after) = (
            filled(&region, 4096, 1),
            filled(&region, 5 * MIB, 2),
            filled(&region, 4096, 3),
        );
        drop(middle);
        let size = region.size();
        assert_eq!(region.release_unused(), size - region.size());
        assert!(region.size() <= 4 * GRAIN, "{:?}", region.extents());
        assert_eq!(cluster.status(2).lent, [(1, region.size())]);
        // The hole is used again, a part at a time.
        let blocks = [4, 5].map(|word| filled(&region, MIB + MIB / 2, word));
        assert!(blocks.iter().all(|block| block.as_ptr() < after.as_ptr()));
        for (block, word) in [(&before, 1), (&after, 3), (&blocks[0], 4), (&blocks[1], 5)] {
            assert!(block.iter().all(|found| *found == word));
        }
    }
}

#[test]
fn free_memory_in_pieces_serves_one_large_block() {
    let cluster = Cluster::hardware();
    let _donor = cluster.donor(2, 8 * MIB);
    let region = region_of(&cluster.borrower(1), 0);
    let pairs = [(); 3].map(|()| (filled(&region, 2 * MIB, 1), filled(&region, 4096, 2)));
    let _pins = pairs.map(|(_, pin)| pin);
    assert!(
        RegionVec::<u8, _>::new_in(&region)
            .try_reserve_exact(7 * MIB)
            .is_ok()
    );
}

#[test]
fn exhaustion_is_an_error_that_takes_nothing() {
    let cluster = Cluster::emulated();
    let _donors = [2, 3].map(|id| cluster.donor(id, MIB));
    let borrower = cluster.borrower(1);
    let region = region_of(&borrower, 0);
    let kept = Box::new_in(7, &region);
    let (size, error) = (region.size(), region.reserve(2 * MIB).unwrap_err());
    assert!(
        matches!(error, Error::OutOfMemory { requested, available, .. } if requested == 2 * MIB && available == 2 * MIB - size)
    );
    assert!(
        RegionVec::<u8, _>::new_in(&region)
            .try_reserve(3 * MIB)
            .is_err()
    );
    assert_eq!(
        (
            *kept,
            cluster.status(2).free_bytes + cluster.status(3).free_bytes
        ),
        (7, 2 * MIB - region.size())
    );
    let over = borrower.region(&RegionOptions::new().limit(GRAIN).size(GRAIN + 1));
    assert!(matches!(over, Err(Error::OverLimit { limit: GRAIN, .. })));
}

#[test]
fn the_default_limit_shrinks_to_the_addresses_that_there_are() {
    let mut child = command(&ignored_test("regions::has_few_addresses"));
    // Each further arena of glibc's would take 64 MiB of them.
    child.env("MALLOC_ARENA_MAX", "1").env("LIMITS_ITSELF", "1");
    assert!(output_of(&mut child).contains("1 passed"));
}

#[test]
#[ignore = "a part of other tests"]
fn has_few_addresses() {
    if std::env::var_os("LIMITS_ITSELF").is_none() {
        return;
    }
    let cluster = Cluster::hardware();
    let (_donor, borrower) = (cluster.donor(2, 8 * MIB), cluster.borrower(1));
    let can_map = |bytes| memmap2::MmapOptions::new().len(bytes).map_anon().is_ok();
    let limit_of = |region: &Region| match region.reserve(usize::MAX) {
        Err(Error::OverLimit { limit, .. }) => limit,
        other => panic!("{other:?}"),
    };
    // The first is all that a kernel with 39-bit addresses has.
    for (room, limits) in [
        (512 << 30, 16 << 30..=64 << 30),
        (3 << 30, 512 * MIB..=512 * MIB),
        (600 * MIB, 128 * MIB..=128 * MIB),
    ] {
        let sizes = std::fs::read_to_string("/proc/self/statm").unwrap();
        let pages: usize = sizes.split(' ').next().unwrap().parse().unwrap();
        let bytes = (pages * page_size() + room) as _;
        let mut limit = libc::rlimit {
            rlim_cur: bytes,
            rlim_max: bytes,
        };
        // SAFETY: each call uses one `rlimit`.
        unsafe {
            libc::setrlimit(libc::RLIMIT_AS, &limit);
            libc::getrlimit(libc::RLIMIT_AS, &mut limit);
        }
        if limit.rlim_cur != bytes {
            // As under qemu-user, which ignores it.
            return eprintln!("skipped: addresses cannot be limited to {bytes} bytes here");
        }
        let region = borrower.region(&RegionOptions::new()).unwrap();
        assert!(limits.contains(&limit_of(&region)), "{}", limit_of(&region));
        assert!(filled(&region, 4 * MIB, 7).iter().all(|word| *word == 7));
        assert!(can_map(256 * MIB));
        // What the user has asked for is never cut.
        let options = RegionOptions::new;
        for options in [options().limit(256 << 30), options().size(room / 2)] {
            let refusal = borrower.region(&options).unwrap_err().to_string();
            assert!(refusal.contains("cannot reserve addresses"), "{refusal}");
        }
    }
}

#[test]
fn a_donor_cannot_withdraw_what_is_lent() {
    let cluster = Cluster::emulated();
    let donor = cluster.donor(2, 3 * MIB);
    let region = region_of(&cluster.borrower(1), MIB);
    let words = filled(&region, MIB / 2, 7);
    assert!(
        matches!(donor.withdraw(3 * MIB), Err(Error::Lent { free, lent: MIB, .. }) if free == 2 * MIB)
    );
    donor.withdraw(2 * MIB).unwrap();
    assert!(matches!(
        region.reserve(1),
        Err(Error::OutOfMemory { available: 0, .. })
    ));
    assert!(words.iter().all(|word| *word == 7));
    drop(words);
    drop(region);
    donor.withdraw(MIB).unwrap();
    assert_eq!(cluster.status(2).donated_bytes, 0);
}

#[test]
fn memory_is_committed_when_it_is_reserved() {
    let cluster = Cluster::hardware();
    let _donor = cluster.donor(2, 8 * MIB);
    assert_eq!(cluster.status(2).locked_bytes, 0);
    let region = region_of(&cluster.borrower(1), 2 * MIB + GRAIN);
    let mut resident = vec![0; region.size() / page_size()];
    // SAFETY: the range is mapped, and there is a byte for each of its pages.
    let result = unsafe {
        libc::mincore(
            region.extents()[0].mapped_at as _,
            region.size(),
            resident.as_mut_ptr(),
        )
    };
    assert!(result == 0 && resident.iter().all(|page| page & 1 == 1));
    assert!(
        [0, region.size()].contains(&cluster.status(2).locked_bytes),
        "whether it may lock is up to the limits"
    );
}

#[test]
fn a_donor_commits_ahead_as_much_as_it_has_lent() {
    use std::os::unix::fs::MetadataExt;
    let cluster = Cluster::emulated();
    let pool = cluster.pool.path().to_str().unwrap();
    let mut donor = bi_rmc(&["donate", "--pool", pool, "--node=2", "--donate=64M"]);
    let donor = crate::commands::Running::start(&mut donor, "node 2 donates 64 MiB");
    let memory = descriptor_of_memory(donor.0.id());
    let committed = || memory.metadata().unwrap().blocks() as usize * 512;
    assert_eq!(committed(), 0);
    let region = region_of(&cluster.borrower(1), 4 * MIB);
    eventually("it was ahead", || committed() == 8 * MIB);
    region.reserve(4 * MIB).unwrap();
    assert_eq!(nonzero_words(&region, 0), 0);
    eventually("it was ahead again", || committed() == 16 * MIB);
}

#[test]
fn a_user_cannot_speak_for_a_controller() {
    let cluster = Cluster::emulated();
    let node = cluster.node(2);
    let donor = Controller::start(&node, &ControllerOptions::new().donate(MIB)).unwrap();
    drop(region_of(&cluster.borrower(1), MIB));
    drop(donor);
    assert!(matches!(
        bounded_incoherence::Sender::attach(&node, "rmc/replies/1/2", 1, 8192),
        Err(bounded_incoherence::Error::WrongRootType { .. })
    ));
}

#[test]
fn bad_options_are_refused_by_name() {
    let cluster = Cluster::hardware();
    let (node, options) = (cluster.node(1), ControllerOptions::new);
    let refusal = |node, options| Controller::start(node, &options).unwrap_err().to_string();
    let zero = cluster.node(0);
    assert!(refusal(&zero, options()).contains("ids start at 1"));
    assert!(refusal(&node, options().topology(Topology::Mesh(0))).contains("mesh"));
    assert!(refusal(&node, options().donate(usize::MAX).private(1)).contains("on a host with"));
    assert!(refusal(&node, options().numa_node(999)).contains("NUMA node 999"));
    let other = cluster.borrower(2);
    assert!(
        refusal(
            &node,
            options().address_map(AddressMap::for_node_size(1 << 40).unwrap())
        )
        .contains("node 2's address map")
    );
    let _first = Controller::start(&node, &options()).unwrap();
    assert!(refusal(&node, options()).contains("this node has a controller already"));
    assert!(
        other
            .region(&RegionOptions::new().limit(usize::MAX))
            .unwrap_err()
            .to_string()
            .contains("16 TiB")
    );
}
