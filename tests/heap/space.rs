//! How much of a pool holds values, from the smallest pools to the largest.

use std::sync::Mutex;

use bounded_incoherence::{
    Cell, Error, Link, Pool, PoolOptions, Root, SharedArray, Tracking, measure,
};

use crate::{Bytes, LONG, assert_error, assert_whole, on_demand, pool};

/// A process has room for only seven mappings of 16 TiB.
static ADDRESS_SPACE: Mutex<()> = Mutex::new(());

#[test]
fn a_value_wastes_at_most_an_eighth_whatever_the_pool() {
    let _turn = ADDRESS_SPACE.lock();
    for bytes in [4 << 20, 1 << 30, 16 << 40] {
        let pool = pool(bytes);
        let [node] = pool.join_all(&on_demand()).unwrap();
        let live = || pool.heap_usage().unwrap().live_bytes;
        for len in [
            4096,
            4097,
            8192,
            20_000,
            32_767,
            32_768,
            32_769,
            65_536,
            1 << 20,
        ] {
            let (before, value) = (live(), vec![1_u8; len]);
            (node.update(|batch| batch.bi_alloc_slice(&value, Tracking::Tracked).map(drop)))
                .unwrap();
            assert!(live() - before <= len + 128, "{len} bytes in {bytes}");
        }
    }
}

#[test]
fn values_of_one_size_fill_the_heap() {
    for len in [4096, 5000, 32_769, 65_536] {
        let pool = pool(8 << 20);
        let [node] = pool.join_all(&on_demand()).unwrap();
        let (map, value) = (Bytes::create(&node, "map").unwrap(), vec![1; len]);
        let count = (0..).find(|key| map.insert(key, &value).is_err()).unwrap();
        let capacity = pool.heap_usage().unwrap().capacity_bytes;
        // The reserve and the map's own blocks take the rest.
        let each = if len < 32 << 10 {
            len + 64
        } else {
            len.next_multiple_of(4096)
        };
        assert!(
            count as usize * each > capacity * 95 / 100,
            "{count} of {len}"
        );
    }
}

#[test]
fn names_that_were_made_among_values_do_not_split_the_free_space() {
    for len in [1000, 100_000] {
        let pool = pool(16 << 20);
        let [node] = pool.join_all(&on_demand()).unwrap();
        let map = Bytes::create(&node, "map").unwrap();
        let (count, value) = ((12 << 20) / len, vec![1; len]);
        for key in 0..count {
            map.insert(key as u64, &value).unwrap();
            if key % (count / 10) == 0 {
                Cell::create(&node, &format!("cell {key}"), key).unwrap();
                SharedArray::<u8>::attach(&node, &format!("array {key}"), &[10_000]).unwrap();
            }
        }
        map.clear().unwrap();
        let capacity = pool.heap_usage().unwrap().capacity_bytes;
        map.insert(0, vec![2; capacity * 19 / 20]).unwrap();
    }
}

#[test]
fn a_bulk_root_is_zero_where_values_have_been() {
    let [node, other] = pool(2 << 20).join_all(&on_demand()).unwrap();
    let map = Bytes::create(&node, "map").unwrap();
    map.extend((0..300).map(|key| (key, vec![0xff; 5000])))
        .unwrap();
    map.clear().unwrap();
    other.reader_engine().unwrap();
    node.reclaim_all(LONG).unwrap();
    SharedArray::<u64>::attach(&node, "array", &[150_001]).unwrap();
    let array = SharedArray::<u64>::attach(&other, "array", &[150_001]).unwrap();
    assert!((0..150_001).all(|index| array.part(0).get(index) == 0));
}

#[test]
fn a_pool_of_one_mebibyte_serves_all_of_its_64_nodes() {
    let pool = Pool::anonymous(&PoolOptions::new(1 << 20)).unwrap();
    for id in 0..64 {
        let node = pool.join(id, &on_demand()).unwrap();
        let cell = Cell::create(&node, &id.to_string(), [id; 100]).unwrap();
        (0..20).for_each(|value| cell.set([value; 100]).unwrap());
    }
    assert_whole(&pool);
}

#[test]
fn a_pool_of_16_tebibytes_keeps_blocks_near_and_large_values_far() {
    assert_error!(
        Pool::anonymous(&PoolOptions::new((16 << 40) + 1)),
        Error::InvalidArgument { .. }
    );
    let _turn = ADDRESS_SPACE.lock();
    let pool = pool(16 << 40);
    let options = on_demand().backend(bounded_incoherence::Backend::Hardware);
    let writer = pool.join(0, &options).unwrap();
    let reader = pool.join(1, &on_demand()).unwrap();
    let map = Bytes::create(&writer, "map").unwrap();
    map.extend([(0, vec![1; 100]), (1, vec![2; 1 << 20])])
        .unwrap();
    let bulk = measure::set_aside(&writer, "bulk", 14 << 40).unwrap();
    assert!(bulk.start > 1 << 40);
    map.insert(2, vec![3; 1 << 20]).unwrap();
    let root = Root::create(&writer, "root", Link::<u64>::null()).unwrap();

    let (seen, guard) = (Bytes::open(&reader, "map").unwrap(), reader.bi_enter());
    let [small, top, below] = [0, 1, 2].map(|key| seen.read(key, &guard).unwrap().unwrap());
    assert!(small == [1; 100] && top == vec![2; 1 << 20] && below == vec![3; 1 << 20]);
    assert!(top.as_ptr().addr() - small.as_ptr().addr() > 15 << 40);
    assert!(top.as_ptr().addr() - below.as_ptr().addr() > 14 << 40);
    assert!(pool.heap_usage().unwrap().free_bytes > 1 << 40);
    assert!(crate::flushed(&writer) < 100_000);
    assert_whole(&pool);
    drop(root);
}

#[test]
fn links_reach_the_far_end_of_a_huge_pool() {
    let [writer, reader] = pool(1 << 40).join_all(&on_demand()).unwrap();
    let early = Cell::create(&writer, "early", 0_u64).unwrap();
    measure::set_aside(&writer, "bulk", 990 << 30).unwrap();
    let cell = Cell::create(&writer, "cell", [1_u64; 600]).unwrap();
    let seen = Cell::<[u64; 600]>::open(&reader, "cell").unwrap();
    cell.set([2; 600]).unwrap();
    reader.reader_engine().unwrap();
    assert_eq!(seen.get().unwrap(), [2; 600]);
    let guard = writer.bi_enter();
    let address = |value: &u64| std::ptr::from_ref(value).addr();
    let (first, last) = (early.read(&guard).unwrap(), &cell.read(&guard).unwrap()[0]);
    assert!(address(last) - address(first) > 990 << 30);
}

#[test]
fn the_default_tables_leave_room_for_27_500_entries_of_a_kilobyte_in_32_mib() {
    let pool = Pool::anonymous(&PoolOptions::new(32 << 20)).unwrap();
    let [node] = pool.join_all(&on_demand()).unwrap();
    let map = Bytes::create(&node, "map").unwrap();
    (0..27_500).for_each(|key| _ = map.insert(key, [1; 1000]).unwrap());
    assert_eq!(map.len().unwrap(), 27_500);
}
