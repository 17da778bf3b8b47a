//! Creating, opening and joining, and what bad input gets.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::process::Command;

use bounded_incoherence::{Cell, Error, Node, Pool, PoolOptions};
use tempfile::TempDir;

use crate::{assert_error, on_demand};

fn small() -> PoolOptions {
    PoolOptions::new(1 << 20)
}

fn new_path() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool");
    (folder, path)
}

#[test]
fn a_new_pool_is_private_reserved_and_never_overwritten() {
    let (_folder, path) = new_path();
    let pool = Pool::create(&path, &small()).unwrap();
    Cell::create(&pool.join(63, &on_demand()).unwrap(), "cell", 5_u8).unwrap();
    let metadata = fs::metadata(&path).unwrap();
    assert_eq!(metadata.mode() & 0o777, 0o600);
    assert!(metadata.blocks() * 512 >= 1 << 20);
    let before = fs::read(&path).unwrap();
    assert_error!(Pool::create(&path, &small()), Error::AlreadyExists { .. });
    assert_eq!(
        (Pool::open(&path).unwrap().nodes(), fs::read(&path).unwrap()),
        (64, before)
    );
}

#[test]
fn other_files_are_neither_opened_nor_overwritten() {
    let (folder, path) = new_path();
    for contents in [b"notes".to_vec(), vec![0; 1 << 20], vec![7; 5000]] {
        fs::write(&path, &contents).unwrap();
        assert_error!(Pool::open(&path), Error::NotAPool { .. });
        assert_error!(Pool::create(&path, &small()), Error::AlreadyExists { .. });
        assert_eq!(fs::read(&path).unwrap(), contents);
    }
    assert_error!(Pool::open(folder.path()), Error::NotAPool { .. });
    assert_error!(Pool::open("/dev/null"), Error::NotAPool { .. });
    assert_error!(Pool::open(folder.path().join("missing")), Error::Io { .. });
    fs::write(&path, "").unwrap();
    assert_error!(Pool::open(&path), Error::Incomplete { .. });
    Pool::create(&path, &small()).unwrap();
}

#[test]
fn a_truncated_newer_or_damaged_pool_says_so() {
    let (_folder, path) = new_path();
    Pool::create(&path, &small()).unwrap();
    let whole = fs::read(&path).unwrap();
    for len in [8, 12, 100, 4096, whole.len() - 1] {
        fs::write(&path, &whole[..len]).unwrap();
        let error = Pool::open(&path).unwrap_err();
        assert!(
            matches!(error, Error::Truncated { actual, .. } if actual == len),
            "{len}: {error}"
        );
    }
    let with_byte = |offset, byte| {
        fs::write(&path, &whole).unwrap();
        fs::File::options()
            .write(true)
            .open(&path)
            .unwrap()
            .write_all_at(&[byte], offset)
            .unwrap();
        assert_error!(Pool::create(&path, &small()), Error::AlreadyExists { .. });
        Pool::open(&path)
    };
    assert_error!(
        with_byte(8, 3),
        Error::NewerVersion {
            found: 3,
            supported: 2,
            ..
        }
    );
    assert_error!(with_byte(72, 63), Error::Damaged { .. });
    assert_error!(with_byte(8, 0), Error::Damaged { .. });
}

#[test]
fn options_past_the_limits_leave_no_file() {
    let (_folder, path) = new_path();
    let bad = [
        PoolOptions::new(0),
        PoolOptions::new(100_000),
        PoolOptions::new(usize::MAX),
        small().nodes(0),
        small().nodes(257),
        small().log_entries(100),
        small().stamp_bits(22),
    ];
    for options in bad {
        assert_error!(Pool::create(&path, &options), Error::InvalidArgument { .. });
        assert!(!path.exists());
    }
}

#[test]
fn a_pool_that_its_file_system_cannot_hold_is_refused_at_creation() {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let path = folder.path().join("pool");
    assert_error!(
        Pool::create(&path, &PoolOptions::new(1 << 40)),
        Error::FileSystemFull { .. }
    );
    assert!(!path.exists());
}

#[test]
fn a_node_id_has_one_holder_at_a_time() {
    let pool = Pool::anonymous(&small()).unwrap();
    let node = pool.join(5, &on_demand()).unwrap();
    let again = Pool::open(pool.path()).unwrap();
    assert_error!(
        again.join(5, &on_demand()),
        Error::NodeTaken { node: 5, .. }
    );
    assert_error!(again.evict_dead(5), Error::NodeTaken { node: 5, .. });
    assert_error!(again.join(64, &on_demand()), Error::InvalidArgument { .. });
    node.health().unwrap();
    drop(node);
    again.join(5, &on_demand()).unwrap();
}

#[test]
fn a_pool_is_removed_only_without_members() {
    let (_folder, path) = new_path();
    let pool = Pool::create(&path, &small()).unwrap();
    let node = pool.join(2, &on_demand()).unwrap();
    assert_error!(pool.remove(), Error::NodeTaken { node: 2, .. });
    drop(node);
    Pool::open(&path).unwrap().remove().unwrap();
    assert!(!path.exists());
    assert_error!(pool.join(2, &on_demand()), Error::Removed);
}

#[test]
fn all_256_nodes_see_each_other() {
    let pool = Pool::anonymous(&PoolOptions::new(16 << 20).nodes(256)).unwrap();
    let nodes: [Node; 256] = pool.join_all(&on_demand()).unwrap();
    let cells: Vec<_> = nodes
        .iter()
        .map(|node| Cell::create(node, &node.id().to_string(), 0_usize).unwrap())
        .collect();
    let seen: Vec<_> = (0..256)
        .map(|id| Cell::<usize>::open(&nodes[100], &id.to_string()).unwrap())
        .collect();
    cells
        .iter()
        .enumerate()
        .for_each(|(id, cell)| cell.set(id).unwrap());
    nodes[100].reader_engine().unwrap();
    assert!(
        seen.iter()
            .enumerate()
            .all(|(id, cell)| cell.get().unwrap() == id)
    );
}

#[test]
fn emulated_nodes_are_stale_across_processes() {
    const POOL: &str = "BI_TEST_POOL";
    if let Some(path) = std::env::var_os(POOL) {
        let node = Pool::open(path).unwrap().join(1, &on_demand()).unwrap();
        let cell = Cell::<u64>::open(&node, "cell")
            .or_else(|_| Cell::create(&node, "cell", 0))
            .unwrap();
        return cell.set(cell.get().unwrap() + 1).unwrap();
    }
    let pool = Pool::anonymous(&small()).unwrap();
    let node = pool.join(0, &on_demand()).unwrap();
    let add_one = || {
        let mut child = Command::new(std::env::current_exe().unwrap());
        let output = child
            .arg("emulated_nodes_are_stale_across_processes")
            .env(POOL, pool.path())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    add_one();
    let cell = Cell::<u64>::open(&node, "cell").unwrap();
    assert_eq!(cell.get().unwrap(), 1);
    add_one();
    assert_eq!(cell.get().unwrap(), 1);
    node.reader_engine().unwrap();
    assert_eq!(cell.get().unwrap(), 2);
}

#[test]
fn the_least_sizes_of_format_1_still_make_a_pool() {
    for (nodes, kib) in [(64, 188), (64, 256), (128, 424), (256, 1292), (256, 2048)] {
        let pool = Pool::anonymous(&PoolOptions::new(kib << 10).nodes(nodes)).unwrap();
        assert!((kib << 10..=kib << 11).contains(&pool.size()));
        let node = pool.join(nodes - 1, &on_demand()).unwrap();
        assert_eq!(Cell::create(&node, "cell", 7_u8).unwrap().get().unwrap(), 7);
    }
    let refused = Pool::anonymous(&PoolOptions::new(64 << 10)).unwrap_err();
    assert!(refused.to_string().contains("65536 bytes are too few"));
}

const _: () = {
    use bounded_incoherence::{NodeOptions, OwnPart, Part};
    const fn crosses_catch_unwind<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    crosses_catch_unwind::<(Pool, PoolOptions, NodeOptions)>();
    crosses_catch_unwind::<(Part<'_, u64>, OwnPart<'_, u64>)>();
};
