//! What the commands write, and what they refuse.

use std::os::unix::fs::{PermissionsExt, symlink};

use crate::command::{DISTANCES, Scratch};

#[test]
fn each_algorithm_writes_its_values_under_the_files_names() {
    let scratch = Scratch::new();
    for flags in [
        "--nodes 1",
        "--nodes 3 --backend emulated",
        "--sync messages --threads 2 --pool pool",
    ] {
        let values = |command| scratch.succeed(&format!("{command} graph.txt --output - {flags}"));
        assert_eq!(values("sssp --source 10"), DISTANCES);
        assert_eq!(
            values("bfs --source 20 --source 40"),
            format!("10 {}\n20 0\n30 1\n40 0\n50 1\n", i64::MAX)
        );
        assert_eq!(values("wcc"), "10 0\n20 0\n30 0\n40 1\n50 1\n");
        let ranks = values("pagerank --damping 0.5 --iterations 1");
        let ranks = ranks.lines().map(|line| line[3..].parse::<f64>().unwrap());
        assert_eq!(
            ranks
                .map(|rank| (rank * 1e6).round() / 1e4)
                .collect::<Vec<_>>(),
            [14.0, 19.0, 29.0, 14.0, 24.0]
        );
    }
    assert_eq!(scratch.files(), ["graph.txt"]);
}

#[test]
fn stats_and_the_summary_describe_the_run() {
    let scratch = Scratch::new();
    let summary = scratch.succeed("pagerank graph.txt --iterations 200 --stats stats");
    assert!(
        summary.starts_with("top vertices:\n  30 ") && summary.contains("lines invalidated"),
        "{summary}"
    );
    let stats = scratch.json("stats");
    for (field, expected) in [
        ("vertices", 5),
        ("edges", 4),
        ("iterations", 200),
        ("nodes", 2),
        ("bytes_sent", 0),
    ] {
        assert_eq!(stats[field], expected, "{field}");
    }
    for field in [
        "load_seconds",
        "compute_seconds",
        "lines_invalidated",
        "lines_written_back",
        "replication_factor",
    ] {
        assert!(stats[field].as_f64().unwrap() > 0.0, "{field}");
    }
    scratch.succeed(
        "pagerank --kronecker 6 --sync messages --iterations 200 --tolerance 1e-3 --stats stats",
    );
    let stats = scratch.json("stats");
    assert!(
        stats["converged"] == true && stats["iterations"].as_u64().unwrap() < 200,
        "{stats}"
    );
    assert!(stats["bytes_sent"].as_u64().unwrap() > 0);
}

#[test]
fn processes_run_under_the_race_checker() {
    let scratch = Scratch::new();
    for sync in ["on-demand", "periodic", "ssp:2", "messages"] {
        let flags =
            format!("--kronecker 8 --nodes 3 --sync {sync} --backend emulated --check-races");
        for command in ["pagerank --iterations 5", "sssp"] {
            let summary = scratch.succeed(&format!("{command} {flags}"));
            assert!(summary.ends_with("races:    none found\n"), "{summary}");
        }
    }
}

#[test]
fn bad_flags_are_refused_and_nothing_is_lost() {
    let scratch = Scratch::new();
    scratch.write("precious", "keep");
    for (flags, cause) in [
        ("pagerank --nodes 0", "1 to 64 nodes"),
        ("pagerank --nodes 65", "1 to 64 nodes"),
        ("pagerank --threads 0", "threads"),
        ("pagerank --damping 1.5", "damping"),
        ("pagerank --tolerance NaN", "tolerance"),
        ("pagerank --sync ssp:0", "at least 1"),
        ("pagerank --sync periodic --period 0", "period"),
        ("pagerank --period 5ms", "--sync periodic"),
        ("pagerank --chaos 1", "emulated"),
        ("pagerank --check-races", "emulated"),
        ("bfs --output precious", "--source"),
        ("bfs --source 11 --output precious", "11"),
        ("wcc --output graph.txt", "overwrite the graph"),
        ("wcc --output precious --stats ./precious", "both"),
        ("wcc --output nowhere/out", "nowhere/out"),
        ("wcc --output .", "folder"),
        ("wcc --pool precious", "exists"),
        ("wcc --pool precious --overwrite-device", "exists"),
        ("wcc --overwrite-device", "--pool"),
        ("compare --algorithm wcc --iterations 3", "pagerank"),
    ] {
        scratch.fail(&format!("{flags} graph.txt"), cause);
    }
    assert_eq!(scratch.files(), ["graph.txt", "precious"]);
    assert_eq!(scratch.read("precious"), "keep");
}

#[test]
fn output_goes_through_a_link_and_keeps_the_files_mode() {
    let scratch = Scratch::new();
    scratch.write("target", "old");
    std::fs::set_permissions(scratch.path("target"), PermissionsExt::from_mode(0o640)).unwrap();
    symlink("target", scratch.path("link")).unwrap();
    scratch.succeed("sssp graph.txt --source 10 --output link");
    assert_eq!(scratch.read("target"), DISTANCES);
    assert_eq!(
        scratch
            .path("target")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o640
    );
}

#[test]
fn names_in_a_table_stay_text() {
    let scratch = Scratch::new();
    scratch.write("people.csv", "source,target\n=1+1,\"Doe, J\"\n");
    scratch.succeed("bfs people.csv --source =1+1 --output hops.csv");
    let table = scratch.read("hops.csv");
    let mut rows: Vec<&str> = table.lines().collect();
    rows[1..].sort_unstable();
    assert_eq!(rows, ["vertex,bfs", "\"Doe, J\",1", "'=1+1,0"]);
}

#[test]
fn compare_writes_a_table_and_a_plot() {
    let scratch = Scratch::new();
    scratch.write("=<b>&.txt", &scratch.read("graph.txt"));
    let cores = std::thread::available_parallelism().unwrap().get();
    let shown = scratch.succeed("compare =<b>&.txt --nodes 3,1 --repeats 1 --iterations 3");
    assert_eq!(shown.contains("   3*  ssp:2"), cores < 3, "{shown}");

    let mut table = csv::Reader::from_path(scratch.path("compare.csv")).unwrap();
    let rows: Vec<std::collections::HashMap<String, String>> =
        table.deserialize().map(Result::unwrap).collect();
    assert_eq!(rows.len(), 8);
    for row in rows {
        assert_eq!((&*row["graph"], &*row["iterations"]), ("'=<b>&.txt", "3"));
        assert_eq!(
            row["oversubscribed"] == "true",
            row["nodes"] == "3" && cores < 3
        );
        assert_eq!(
            row["bytes_sent"] != "0",
            row["nodes"] == "3" && row["sync"] == "messages"
        );
    }
    let plot = scratch.read("compare.svg");
    assert!(
        plot.contains("=&lt;b&gt;&amp;.txt") && !plot.contains("<b>") && !plot.contains("NaN"),
        "{plot}"
    );
}
