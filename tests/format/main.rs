//! Pools that earlier releases stored still open, whole. Never change a fixture.

mod sample;

use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use bounded_incoherence::faults::interrupt;
use bounded_incoherence::{
    Backend, Cell, Error, MigrationOptions, NodeOptions, Pool, PoolOptions, Rack, survey,
};

fn write_sample(path: &Path) {
    let options = PoolOptions::new(1 << 20).nodes(3).log_entries(64);
    let pool = Pool::create(path, &options).unwrap();
    sample::write(&pool);
    sample::write_since_format_2(&pool);
}

fn assert_no_damage_or_leak(path: &Path) {
    let mut check = std::process::Command::new(env!("CARGO_BIN_EXE_bi"));
    let output = check.args(["check", "--json"]).arg(path).output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["problem_count"], 0, "{report}");
    assert_eq!(report["leaks"]["objects"], 0, "{report}");
}

const FORMAT_1: &[u8] = include_bytes!("format-1.pool");

/// A folder with the fixture, after `change`, and the paths of that and of a new pool.
fn old_pool(change: impl FnOnce(&mut Vec<u8>)) -> (tempfile::TempDir, PathBuf, PathBuf) {
    let (folder, mut bytes) = (tempfile::tempdir().unwrap(), FORMAT_1.to_vec());
    let [old, new] = ["old", "new"].map(|name| folder.path().join(name));
    change(&mut bytes);
    std::fs::write(&old, bytes).unwrap();
    (folder, old, new)
}

/// The clocks have come along, so no old link passes for a new one.
fn assert_old_objects_are_settled(pool: &Pool) {
    let node = pool.join(2, &NodeOptions::new().on_demand()).unwrap();
    let cell = Cell::<f64>::open(&node, "cell").unwrap();
    assert_eq!(
        (cell.get().unwrap(), node.counters().young_reads),
        (12.5, 0)
    );
}

fn bi(words: &[&str], paths: &[&Path]) -> (bool, String) {
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_bi"));
    let output = command.args(words).args(paths).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat());
    (output.status.success(), text.unwrap())
}

#[test]
fn format_1_migrates_whole_and_takes_updates() {
    for (backend, size) in [
        (Backend::Hardware, None),
        (Backend::Emulated, Some(64 << 20)),
    ] {
        let (_folder, old, new) = old_pool(|_| {});
        let refusal = Pool::open(&old).unwrap_err();
        assert!(matches!(refusal, Error::OlderVersion { found: 1, .. }));
        assert!(refusal.to_string().contains("bi migrate OLD NEW"));
        let options = MigrationOptions::new();
        let options = size.map_or(options.clone(), |bytes| options.size(bytes));
        let pool = Pool::migrate(&old, &new, &options).unwrap();
        assert_eq!(pool.size(), size.unwrap_or(FORMAT_1.len()));
        assert_no_damage_or_leak(&new);
        sample::verify_and_update(&Pool::open(&new).unwrap(), backend);
        assert_no_damage_or_leak(&new);
        assert!(std::fs::read(&old).unwrap() == FORMAT_1);
    }
}

#[test]
fn what_one_host_migrates_another_reads_whole() {
    let (_folder, old, _) = old_pool(|_| {});
    let rack = Rack::new(2 << 20).unwrap();
    let [a, b] = ["a", "b"].map(|name| rack.host(name).unwrap());
    a.migrate(&old, &MigrationOptions::new()).unwrap();
    assert_eq!(a.land_dirty_lines().unwrap(), 0);
    let pool = b.open().unwrap();
    let check = survey::check(&pool).unwrap();
    assert_eq!(check.problem_count, 0, "{check:?}");
    let members = survey::inspect(&pool).unwrap().members;
    assert!(members.len() == 3 && members.iter().all(|member| member.incarnation == 1));
    assert_old_objects_are_settled(&pool);
    sample::verify_and_update(&pool, Backend::Emulated);
}

#[test]
fn a_killed_migration_leaves_no_dirty_line_to_land_on_the_next_pool() {
    let (_folder, old, _) = old_pool(|_| {});
    let mut incomplete = 0;
    for skip in (100..).step_by(3) {
        let host = Rack::new(2 << 20).unwrap().host("a").unwrap();
        let (killer, migrate) = (host.clone(), || {
            host.migrate(&old, &MigrationOptions::new())
        });
        if !interrupt(skip, move || killer.kill_all().unwrap(), migrate).1 {
            break;
        }
        if matches!(host.open(), Err(Error::Incomplete { .. })) {
            incomplete += 1;
            host.create(&PoolOptions::new(0)).unwrap();
            assert_eq!(host.land_dirty_lines().unwrap(), 0, "after {skip} flushes");
        }
    }
    assert!(incomplete > 10, "{incomplete}");
}

#[test]
fn what_lay_after_a_maps_root_is_not_taken_for_its_count() {
    // The rest of the last line of `hash` and of `tree`.
    let (_folder, old, new) = old_pool(|bytes| {
        for rest in [90_696..90_752, 29_904..29_952] {
            bytes[rest].iter_mut().step_by(8).for_each(|byte| *byte = 9);
        }
    });
    let pool = Pool::migrate(&old, &new, &MigrationOptions::new()).unwrap();
    assert_old_objects_are_settled(&pool);
    sample::verify_and_update(&pool, Backend::Emulated);
}

#[test]
fn what_was_migrated_can_be_removed_and_leaks_nothing() {
    let (_folder, old, new) = old_pool(|_| {});
    let pool = Pool::migrate(&old, &new, &MigrationOptions::new()).unwrap();
    let node = pool.join(2, &Default::default()).unwrap();
    let names = "lock cell hash tree wide sharded array barrier channel";
    (names.split(' ')).for_each(|name| assert!(node.remove_name(name).unwrap(), "{name}"));
    let refusal = node.remove_name("rmc/board").unwrap_err().to_string();
    assert!(refusal.contains("lasts as long as its pool"), "{refusal}");
    assert_eq!(pool.removed_names().unwrap(), []);
    drop(node);
    assert_no_damage_or_leak(&new);
}

#[test]
fn a_map_whose_type_was_cut_short_can_be_removed_once_it_has_been_opened() {
    // As if the spelling had been too long. The description's checksum is FNV-1a.
    #[derive(Clone, Copy, bounded_incoherence::Plain)]
    #[repr(C)]
    struct Long {
        a_field_whose_name_is_so_long_that_format_1_did_not_record_all_of_the_type: [u64; 12],
    }
    let text = "OrderedMap<str,Long{a_field_whose_name_is_so_long_that_format_1_did_not_record_all_of_the_type:[u64;12],align=8}>";
    let fnv = |bytes: &[u8]| {
        let step = |sum: u64, byte: &u8| (sum ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
        bytes.iter().fold(0xcbf2_9ce4_8422_2325, step).to_le_bytes()
    };
    let (_folder, old, new) = old_pool(|bytes| {
        let spelt = |at: &usize| bytes[*at..].starts_with(b"OrderedMap<str,Wide");
        let start = (0..).find(spelt).unwrap() - 168;
        let entry = &mut bytes[start..start + 256];
        entry[..8].copy_from_slice(&fnv(text.as_bytes()));
        entry[33] = 80;
        entry[168..248].copy_from_slice(format!("{}...", &text[..77]).as_bytes());
        let checksum = fnv(&entry[..248]);
        entry[248..].copy_from_slice(&checksum);
    });
    let pool = Pool::migrate(&old, &new, &MigrationOptions::new()).unwrap();
    assert_no_damage_or_leak(&new);
    let node = pool.join(2, &Default::default()).unwrap();
    let refusal = node.remove_name("wide").unwrap_err().to_string();
    assert!(refusal.contains("open it once"), "{refusal}");
    bounded_incoherence::OrderedMap::<str, Long>::open(&node, "wide").unwrap();
    assert!(node.remove_name("wide").unwrap());
    assert_eq!(pool.removed_names().unwrap(), []);
    drop(node);
    assert_no_damage_or_leak(&new);
}

#[test]
fn the_tool_migrates_into_the_least_size_that_it_names_and_removes_the_old_pool() {
    let (_folder, old, new) = old_pool(|_| {});
    let (is_done, text) = bi(&["migrate", "--size", "100K"], &[&old, &new]);
    assert!(!is_done && !new.exists(), "{text}");
    let least = text
        .split("needs ")
        .nth(1)
        .unwrap()
        .split(' ')
        .next()
        .unwrap();
    assert!(bi(&["migrate", "--size", least], &[&old, &new]).0);
    assert_no_damage_or_leak(&new);
    assert!(
        bi(&["migrate"], &[&old, &new])
            .1
            .contains("never overwrites")
    );
    assert!(
        bi(&["migrate"], &[&old, &old])
            .1
            .contains("never overwrites")
    );
    assert!(bi(&["migrate"], &[&new, &old]).1.contains("present format"));
    assert!(bi(&["remove"], &[&old]).0 && !old.exists());
}

#[test]
fn a_member_that_may_be_alive_stops_a_migration() {
    // Node 1 is live, under the kernel that wrote the fixture.
    let (_folder, old, new) =
        old_pool(|bytes| bytes[4096 + 3 * 64] = bytes[4096 + 3 * 64] & !3 | 1);
    let (is_done, text) = bi(&["migrate"], &[&old, &new]);
    assert!(
        !is_done && text.contains("node 1") && text.contains("--force"),
        "{text}"
    );
    assert!(!bi(&["remove"], &[&old]).0);

    // While it holds its lock, not even force will do.
    let member = std::fs::File::options().write(true).open(&old).unwrap();
    let lock = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: 0,
        l_start: 3,
        l_len: 1,
        l_pid: 0,
    };
    // SAFETY: the command takes a pointer to one `flock`.
    let status = unsafe { libc::fcntl(member.as_raw_fd(), libc::F_SETLK, &lock) };
    assert_eq!(status, 0);
    assert!(!bi(&["migrate", "--force"], &[&old, &new]).0 && !new.exists());
    drop(member);
    assert!(bi(&["migrate", "--force"], &[&old, &new]).0);
    sample::verify_and_update(&Pool::open(&new).unwrap(), Backend::Emulated);
}

#[test]
fn damage_in_the_old_pool_gives_an_error_and_leaves_no_new_one() {
    let mut dice = fastrand::Rng::with_seed(1);
    // The tables, and the first word of each line after them.
    let is_place =
        |at: &usize| FORMAT_1[*at..][..8] != [0; 8] && (*at < 8192 || at.is_multiple_of(64));
    let places: Vec<usize> = (64..FORMAT_1.len()).step_by(8).filter(is_place).collect();
    let is_refused = |_: &u32| {
        let reach = [100, places.len()][dice.usize(..2)];
        let at = places[dice.usize(..reach)] + dice.usize(..8);
        let (_folder, old, new) = old_pool(|bytes| bytes[at] ^= 1 << dice.u8(..8));
        let is_refused = Pool::migrate(&old, &new, &MigrationOptions::new()).is_err();
        assert_eq!(new.exists(), !is_refused);
        is_refused
    };
    assert!((0..150).filter(is_refused).count() > 20);

    let (_folder, old, new) = old_pool(|bytes| bytes.truncate(500_000));
    let outcome = Pool::migrate(&old, &new, &MigrationOptions::new());
    assert!(matches!(outcome, Err(Error::Truncated { .. })));
}

#[test]
fn format_2_opens_whole_and_takes_updates() {
    for backend in [Backend::Hardware, Backend::Emulated] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pool");
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format/format-2.pool");
        std::fs::write(&path, std::fs::read(fixture).unwrap()).unwrap();
        assert_no_damage_or_leak(&path);
        let pool = Pool::open(&path).unwrap();
        sample::verify_and_update(&pool, backend);
        sample::verify_since_format_2(&pool, backend);
        assert_no_damage_or_leak(&path);
    }
}

/// For a new format, set `BI_FIXTURE` to a new file's path to keep what this writes.
#[test]
fn the_present_format_holds_the_same_sample() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool");
    write_sample(&path);
    let pool = Pool::open(&path).unwrap();
    sample::verify_and_update(&pool, Backend::Emulated);
    sample::verify_since_format_2(&pool, Backend::Emulated);
    if let Some(fixture) = std::env::var_os("BI_FIXTURE") {
        write_sample(fixture.as_ref());
    }
}

/// Format 1 wrote this with an array of the numbers below 4,096, and `Root<()>` in the line before it.
#[test]
fn an_empty_root_does_not_hide_the_array_after_it() {
    use bounded_incoherence::{Root, SharedArray};
    let fixture = include_bytes!("format-1-empty-root.pool");
    let (_folder, old, new) = old_pool(|bytes| *bytes = fixture.to_vec());
    let pool = Pool::migrate(&old, &new, &MigrationOptions::new()).unwrap();
    assert_no_damage_or_leak(&new);
    let node = pool.join(0, &Default::default()).unwrap();
    Root::<()>::open(&node, "empty").unwrap();
    let array = SharedArray::<u64>::attach(&node, "array", &[4096]).unwrap();
    assert!((0..4096).all(|at| array.part(0).get(at) == at as u64));
    drop(array);
    assert!(node.remove_name("empty").unwrap() && node.remove_name("array").unwrap());
    drop(node);
    assert_no_damage_or_leak(&new);
}

#[test]
fn a_handle_does_not_join_another_migration_of_its_pool() {
    let (_folder, old, _) = old_pool(|_| {});
    let host = Rack::new(4 << 20).unwrap().host("a").unwrap();
    let migrate = |bytes| host.migrate(&old, &MigrationOptions::new().size(bytes));
    let first = migrate(2 << 20).unwrap();
    first.remove().unwrap();
    let _second = migrate(4 << 20).unwrap();
    let joined = first.join(0, &NodeOptions::new());
    assert!(matches!(joined, Err(Error::Removed)));
}
