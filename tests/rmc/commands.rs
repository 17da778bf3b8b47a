//! `bi rmc donate`, `status` and `study`, and `run` on a running pool.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::support::*;

/// A process that has printed its first line, and that does not outlive a failed test.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command, first_line: &str) -> Running {
        let mut running = Running(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let mut line = String::new();
        BufReader::new(running.0.stdout.as_mut().unwrap())
            .read_line(&mut line)
            .unwrap();
        assert_eq!(line.trim_end(), first_line);
        running
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "it needs the interposer")]
fn a_running_pool_lends_shows_and_gets_back() {
    let cluster = Cluster::hardware();
    let pool = cluster.pool.path().to_str().unwrap();
    assert!(output_of(&mut bi_rmc(&["status", pool])).contains("No node lends"));
    assert_refused(
        &mut bi_rmc(&["run", "--pool", pool, "true"]),
        2,
        "bi rmc donate",
    );
    let mut donor = Running::start(
        &mut bi_rmc(&["donate", "--pool", pool, "--donate", "8M"]),
        "node 1 donates 8 MiB",
    );
    assert_refused(
        &mut bi_rmc(&["run", "--pool", pool, "--node", "1", "true"]),
        2,
        "node 1 is still a member",
    );
    output_of(&mut bi_rmc(&["run", "--pool", pool, "true"]));
    assert_eq!(cluster.status(1).lent, []);
    eventually("it had drained", || cluster.status(1).free_bytes == 8 * MIB);

    let mut program = Running::start(
        &mut bi_rmc(&["run", "--pool", pool, "sh", "-c", "echo ready; read end"]),
        "ready",
    );
    let table = output_of(&mut bi_rmc(&["status", "--pool", pool]));
    assert!(
        table
            .lines()
            .any(|line| line.starts_with("node 1 lends ") && line.ends_with(" to node 2")),
        "{table}"
    );
    let json: Value =
        serde_json::from_str(&output_of(&mut bi_rmc(&["status", pool, "--json"]))).unwrap();
    let lent = cluster.status(1).lent[0].1;
    assert_eq!(
        json["nodes"][0]["lent"],
        serde_json::json!([{ "borrower": 2, "bytes": lent }])
    );

    let fields = json["nodes"][0].as_object().unwrap();
    let mut names: Vec<_> = fields.keys().map(String::as_str).collect();
    names.sort_unstable();
    assert_eq!(
        names.join(" "),
        "donated_bytes draining_bytes free_bytes lent locked_bytes node numa_node pid \
         private_bytes private_free_bytes"
    );
    assert_eq!(fields["pid"], donor.0.id());
    assert_eq!(fields["donated_bytes"], 8 * MIB);

    signal(donor.0.id(), libc::SIGTERM);
    eventually("the donor withdrew what was free", || {
        cluster.status(1).donated_bytes == lent
    });
    assert!(cluster.status(1).is_recalled);
    assert!(donor.0.try_wait().unwrap().is_none());
    // Waiting closes the program's input.
    program.0.wait().unwrap();
    assert!(donor.0.wait().unwrap().success());
}

#[test]
fn the_status_shows_what_a_dead_donor_had_lent() {
    let cluster = Cluster::hardware();
    let pool = cluster.pool.path().to_str().unwrap();
    let donate = || {
        Running::start(
            &mut bi_rmc(&["donate", "--pool", pool, "--node=1", "--donate=8M"]),
            "node 1 donates 8 MiB",
        )
    };
    let donor = donate();
    let region = region_of(&cluster.borrower(2), 3 * MIB);
    assert_eq!(cluster.status(2).from_departed, []);
    drop(donor);
    // The borrower may be half-way through posting what it owes.
    eventually("the table showed it", || {
        output_of(&mut bi_rmc(&["status", pool]))
            .contains("node 1 has died or left, and had lent 3 MiB to node 2")
    });
    let _successor = donate();
    eventually("the JSON showed it", || {
        let json = output_of(&mut bi_rmc(&["status", pool, "--json"]));
        serde_json::from_str::<Value>(&json).unwrap()["lent_by_departed"]
            == serde_json::json!([{ "donor": 1, "borrower": 2, "bytes": 3 * MIB }])
    });
    region.release_unused();
    eventually("it showed no more", || {
        cluster.status(2).from_departed.is_empty()
    });
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "it needs the interposer")]
fn a_program_can_see_its_own_stripes() {
    let script = r#"text=$(head -c 7000000 /dev/zero | tr '\0' x); "$0" rmc status; true"#;
    let table = output_of(&mut bi_rmc(&[
        "run",
        "--donors",
        "3",
        "--placement",
        "striped",
        "sh",
        "-c",
        script,
        BI,
    ]));
    assert!(
        (2..=4).all(|donor| table.contains(&format!("node {donor} lends "))),
        "{table}"
    );
    assert_refused(&mut bi_rmc(&["status"]), 2, "--pool");
}

#[test]
#[cfg(not(target_arch = "x86_64"))]
fn the_interposer_says_where_it_runs() {
    assert_refused(&mut bi_rmc(&["run", "true"]), 2, "is for x86-64 only");
}

#[test]
fn the_study_counts_models_and_labels() {
    let folder = tempfile::tempdir().unwrap();
    let mut study = bi_rmc(&[
        "study",
        "--keys",
        "20000",
        "--searches",
        "2000",
        "--first-hop-ns",
        "1000",
        "--output",
    ]);
    let tables = output_of(study.arg(folder.path()));
    assert!(tables.contains("modelled") && tables.contains("measured"));
    for plot in ["read-hops.svg", "hops.svg", "fan-out.svg", "size.svg"] {
        let svg = fs::read_to_string(folder.path().join(plot)).unwrap();
        assert!(
            svg.contains("(modelled)") && svg.contains("(measured)"),
            "{plot}"
        );
    }
    let json: Value =
        serde_json::from_slice(&fs::read(folder.path().join("study.json")).unwrap()).unwrap();
    let column = |table: &str, name: &str| -> Vec<f64> {
        json[table]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row[name].as_f64().unwrap())
            .collect()
    };
    assert_eq!(
        column("by_hops", "modelled_read_ns"),
        [1000.0, 1600.0, 2200.0, 2800.0, 3400.0, 4000.0]
    );
    // With 168 children a node is a page, and 20,000 keys make two levels; half of the searches
    // could end at the root, but one key in 120 is there.
    let (lines, pages) = (column("by_hops", "lines")[0], column("by_hops", "pages")[0]);
    assert!(
        (1.99..=2.0).contains(&pages) && (8.0..16.0).contains(&lines),
        "{lines} lines, {pages} pages"
    );
    assert!((column("by_hops", "modelled_remote_memory_ns")[0] - lines * 1000.0).abs() < 1e-6);
    assert!(json["model"]["local_memory_bytes"].is_u64());
    let faults = column("by_size", "modelled_faults");
    assert!(
        faults[0] == 0.0 && (0.2..0.5).contains(&faults[9]),
        "{faults:?}"
    );
    assert_refused(
        &mut bi_rmc(&["study", "--swap-ns", "nan"]),
        2,
        "nanoseconds",
    );
}
