use super::*;

fn caches<const N: usize>(chaos: Option<u64>) -> [Cache; N] {
    let file = tempfile::tempfile().unwrap();
    file.set_len(1 << 16).unwrap();
    std::array::from_fn(|_| Cache::emulated(MmapRaw::map_raw(&file).unwrap(), chaos).unwrap())
}

#[test]
fn data_crosses_only_with_both_flushes() {
    let [a, b] = caches(None);
    a.store(64, 7);
    assert_eq!(b.load_fresh(64), 0);
    a.write_back(64..72);
    assert_eq!(b.load(64), 0);
    b.write_back(64..72);
    assert_eq!(b.load(64), 0, "a write-back is no invalidation");
    assert_eq!(b.load_fresh(64), 7);
}

#[test]
fn two_writers_of_one_line_lose_a_word() {
    let [a, b, c] = caches(None);
    a.publish(0, 1);
    b.publish(8, 2);
    assert_eq!((c.load_fresh(0), c.load(8)), (0, 2));
}

#[test]
fn storing_a_stale_value_dirties_the_line() {
    let [a, b] = caches(None);
    a.publish(0, 1);
    b.publish(0, 0);
    assert_eq!(a.load_fresh(0), 0);
}

#[test]
fn invalidating_a_dirty_line_keeps_its_data_and_dying_loses_it() {
    let [a, b] = caches(None);
    a.store(0, 1);
    a.store(64, 2);
    assert_eq!(a.load_fresh(0), 1);
    drop(a);
    assert_eq!((b.load_fresh(0), b.load_fresh(64)), (1, 0));
}

#[test]
fn chaos_moves_lines_unasked_and_repeats_with_its_seed() {
    let steps_until_seen = |seed| {
        let [a, b] = caches(Some(seed));
        a.store(128, 7);
        (0..10_000).position(|_| {
            a.touched(0);
            b.touched(0);
            b.load(128) == 7
        })
    };
    let runs: Vec<_> = (0..8).map(|seed| steps_until_seen(seed).unwrap()).collect();
    assert!(runs.iter().any(|steps| *steps != runs[0]));
    assert_eq!(steps_until_seen(3), Some(runs[3]));
}

#[test]
fn racing_refills_never_go_back() {
    let [writer, reader] = caches(None);
    std::thread::scope(|scope| {
        scope.spawn(|| (1..50_000).for_each(|value| writer.publish(0, value)));
        for _ in 0..2 {
            scope.spawn(|| assert!((0..50_000).map(|_| reader.load_fresh(0)).is_sorted()));
        }
    });
}

#[test]
fn a_batch_merges_its_lines_under_one_fence() {
    let [cache] = caches(None);
    let mut lines = Lines::default();
    for bytes in [640..641, 0..64, 64..65, 600..700, 0..8, 5000..5000] {
        lines.add(bytes);
    }
    assert_eq!(lines.merged(), [0..2, 9..11]);
    cache.invalidate_all(&mut lines);
    assert_eq!(cache.counts.invalidated.load(Ordering::Relaxed), 4);
    assert_eq!(cache.counts.fences.load(Ordering::Relaxed), 1);
}

#[test]
fn detection_agrees_with_the_kernel_and_every_fallback_keeps_data() {
    let found = x86::Instructions::detect();
    let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    let listed = |flag| cpuinfo.split_whitespace().any(|word| word == flag);
    assert_eq!(
        (found.clflushopt, found.clwb),
        (listed("clflushopt"), listed("clwb"))
    );
    for (clflushopt, clwb) in [
        (found.clflushopt, found.clwb),
        (found.clflushopt, false),
        (false, false),
    ] {
        let instructions = x86::Instructions { clflushopt, clwb };
        let memory = MmapRaw::from(memmap2::MmapMut::map_anon(4096).unwrap());
        let cache = Cache::new(
            memory.as_mut_ptr(),
            4096,
            Backend::Hardware {
                instructions,
                _memory: memory,
            },
        );
        cache.publish(4088, 9);
        assert_eq!(cache.load_fresh(4088), 9);
    }
}
