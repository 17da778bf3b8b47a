//! Lending a range of the pool, or a file.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use bounded_incoherence::rmc::{self, Controller, ControllerOptions, Error, GRAIN, Source};
use bounded_incoherence::{NodeOptions, Pool, PoolOptions};

use crate::commands::Running;
use crate::support::*;

pub fn lending(bytes: usize, source: &Source) -> ControllerOptions {
    ControllerOptions::new()
        .donate(bytes)
        .source(source.clone())
}

fn each_source(test: impl Fn(&Cluster, &Source)) {
    for cluster in Cluster::each_kind() {
        let folder = tempfile::tempdir().unwrap();
        test(&cluster, &Source::Pool);
        test(&cluster, &Source::File(folder.path().join("memory")));
    }
}

#[test]
fn the_books_outlive_the_donor() {
    each_source(|cluster, source| {
        let (donor, borrower) = (
            cluster.start(2, lending(4 * MIB, source)),
            cluster.borrower(1),
        );
        let (kept, returned) = (region_of(&borrower, MIB), region_of(&borrower, 2 * MIB));
        let sevens = filled(&kept, MIB / 2, 7);
        drop(filled(&returned, MIB, 8));
        drop(donor);
        eventually("the status showed the orphans", || {
            cluster.status(1).from_departed == [(2, 3 * MIB)]
        });
        drop(returned);

        let _successor = cluster.start(3, lending(4 * MIB, source));
        eventually("it knew what had been returned meanwhile", || {
            cluster.status(3).lent == [(1, MIB)]
        });
        kept.check_donors().unwrap();
        let rest = region_of(&cluster.borrower(4), 3 * MIB);
        assert_eq!(nonzero_words(&rest, 0), 0);
        assert!(matches!(rest.reserve(1), Err(Error::OutOfMemory { .. })));
        drop(filled(&rest, 2 * MIB, 9));
        drop(rest);
        assert!(sevens.iter().all(|word| *word == 7));
        drop(sevens);
        drop(kept);
        assert_eq!(cluster.status(3).free_bytes, 4 * MIB);
    });
}

#[test]
fn views_hold_back_a_thaw_and_the_next_loan() {
    each_source(|cluster, source| {
        let (_donor, reader) = (
            cluster.start(2, lending(2 * MIB, source)),
            cluster.borrower(3),
        );
        let owner = cluster.borrower(1);
        let region = region_of(&owner, MIB);
        region.publish("table", filled(&region, MIB / 2, 7));
        let frozen = region.freeze("tables").unwrap();
        let [view, second] = [(); 2].map(|()| reader.view(1, "tables").unwrap());
        drop(second);
        let frozen = frozen.thaw(Duration::ZERO).unwrap_err().region;
        drop(view);
        let frozen = frozen
            .thaw(Duration::ZERO)
            .unwrap()
            .freeze("tables")
            .unwrap();
        let view = reader.view(1, "tables").unwrap();
        drop((frozen, region_of(&owner, MIB)));
        assert_eq!(
            (
                cluster.status(2).draining_bytes,
                cluster.status(2).free_bytes
            ),
            (MIB, MIB)
        );
        assert!(
            view.get::<u64>("table")
                .unwrap()
                .iter()
                .all(|word| *word == 7)
        );
        drop(view);
        assert_eq!(nonzero_words(&region_of(&reader, 2 * MIB), 0), 0);
    });
}

#[test]
fn donors_from_the_pool_have_ranges_of_their_own_and_use_them_again() {
    let cluster = Cluster::emulated();
    for _ in 0..4 {
        let _donors = [2, 3].map(|id| cluster.start(id, lending(5 * MIB, &Source::Pool)));
        let region = region_of(&cluster.borrower(1), 10 * MIB);
        let blocks = [1, 2].map(|word| filled(&region, 5 * MIB - GRAIN, word));
        region.publish("ones", blocks.into_iter().next().unwrap());
        let _frozen = region.freeze("table").unwrap();
        let view = cluster.borrower(4).view(1, "table").unwrap();
        assert!(
            view.get::<u64>("ones")
                .unwrap()
                .iter()
                .all(|word| *word == 1)
        );
    }
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "it needs the interposer")]
fn a_file_is_known_by_its_label_under_any_path() {
    let (cluster, folder) = (Cluster::emulated(), tempfile::tempdir().unwrap());
    let [theirs, ours] = ["theirs", "ours"].map(|name| folder.path().join(name));
    let _donor = cluster.start(2, lending(MIB, &Source::File(theirs.clone())));
    fs::rename(&theirs, &ours).unwrap();
    fs::write(&theirs, vec![0; 2 * MIB]).unwrap();
    let error = region_of(&cluster.borrower(1), 0).reserve(MIB).unwrap_err();
    assert!(
        matches!(error, Error::Unreachable { node: 2, .. }) && error.to_string().contains("--map"),
        "{error}"
    );
    let pool = cluster.pool.path().to_str().unwrap();
    assert_refused(
        &mut bi_rmc(&["run", "--pool", pool, "true"]),
        2,
        "is other memory",
    );
    region_of(&cluster.start(3, ControllerOptions::new().map(&ours)), MIB);
    let mut run = bi_rmc(&["run", "--pool", pool, "--map", ours.to_str().unwrap()]);
    output_of(run.args(["grep", "-q", "/ours$", "/proc/self/maps"]));
}

#[test]
fn nothing_of_value_is_lent() {
    let (cluster, folder) = (Cluster::hardware(), tempfile::tempdir().unwrap());
    let node = cluster.node(1);
    let file = |name: &str| folder.path().join(name);
    let from = |name: &str| lending(MIB, &Source::File(file(name)));
    let refusal =
        |options: ControllerOptions| Controller::start(&node, &options).unwrap_err().to_string();
    let data = [vec![0; MIB], b"precious".to_vec()].concat();
    fs::write(file("data"), &data).unwrap();
    assert!(refusal(from("data")).contains("holds data"));
    assert_eq!(fs::read(file("data")).unwrap(), data);
    Pool::create(file("pool"), &PoolOptions::new(2 * MIB)).unwrap();
    assert!(
        refusal(from("pool")).contains("holds a pool")
            && refusal(from("pool").overwrite()).contains("holds a pool")
    );
    fs::write(file("small"), [0; 5000]).unwrap();
    assert!(refusal(from("small")).contains("room to lend 5000 bytes"));
    assert!(
        refusal(from("")).contains("no file or DAX device")
            && refusal(from("absent/file")).contains("cannot create")
    );
    assert!(refusal(from("new").private(MIB)).contains("no private memory"));
    assert!(refusal(lending(31 * MIB + MIB / 2, &Source::Pool)).contains("no room to lend"));

    let donor = cluster.start(2, from("data").overwrite());
    assert!(refusal(from("data")).contains("node 2 lends"));
    drop(donor);
    assert!(refusal(from("data").donate(2 * MIB)).contains("room to lend"));
    let other = Cluster::hardware()
        .pool
        .join(1, &NodeOptions::new())
        .unwrap();
    assert!(
        Controller::start(&other, &from("data"))
            .unwrap_err()
            .to_string()
            .contains("another pool")
    );
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "it needs the interposer")]
fn memory_stays_with_a_program_whose_node_has_died() {
    let folder = tempfile::tempdir().unwrap();
    for source in [
        Source::Memfd,
        Source::Pool,
        Source::File(folder.path().join("memory")),
    ] {
        let cluster = Cluster::hardware();
        let (_donor, other) = (
            cluster.start(2, lending(4 * MIB, &source)),
            cluster.borrower(3),
        );
        let pool = cluster.pool.path().to_str().unwrap();
        let script = "exec 3<&0; (echo ready; read end <&3) &";
        let mut run = Running::start(
            &mut bi_rmc(&["run", "--pool", pool, "--node=1", "sh", "-c", script]),
            "ready",
        );
        let input = run.0.stdin.take();
        assert!(run.0.wait().unwrap().success());
        signal(cluster.status(1).pid, libc::SIGKILL);
        eventually("the node had died", || {
            rmc::status(&cluster.pool).unwrap().len() == 2
        });
        let region = region_of(&other, 0);
        assert!(
            matches!(region.reserve(4 * MIB), Err(Error::OutOfMemory { .. })),
            "{source:?}"
        );
        drop(input);
        eventually("it came back", || region.reserve(4 * MIB).is_ok());
    }
}

fn donor_in_a_container(pool: &Path, options: &[&str]) -> Running {
    let mut donor = Command::new("unshare");
    donor.args([
        "--pid",
        "--kill-child",
        "--mount-proc",
        "--net",
        BI,
        "rmc",
        "donate",
        "--donate=48M",
        "--node=1",
    ]);
    Running::start(
        donor.args(options).arg("--pool").arg(pool),
        "node 1 donates 48 MiB",
    )
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "it needs the interposer")]
fn a_donor_in_a_container_lends_from_the_pool_and_not_from_a_memfd() {
    if !works(&["unshare", "--pid", "--fork", "--mount-proc", "--net"]) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let run = |name: &str| {
        let script = format!(
            "dd if=/dev/zero bs=40M count=1 status=none | wc -c; grep -c {name}$ /proc/self/maps >&2"
        );
        let mut run = bi_rmc(&[
            "run",
            "--pool",
            folder.path().join(name).to_str().unwrap(),
            "sh",
            "-c",
        ]);
        run.arg(script);
        run
    };
    let [shared, private] = ["shared", "private"].map(|name| {
        Pool::create(
            folder.path().join(name),
            &PoolOptions::new(64 * MIB).nodes(4),
        )
        .unwrap()
    });
    let _donor = donor_in_a_container(shared.path(), &["--from", "pool"]);
    assert_eq!(output_of(&mut run("shared")), "41943040\n");
    let _donor = donor_in_a_container(private.path(), &[]);
    assert_refused(&mut run("private"), 2, "--from pool");
}
