//! What `bi-graph` says about a file, and the archives that it writes.

use std::io::Read;
use std::path::Path;
use std::process::Command;

/// Runs on a file with `text`, and returns the standard output and the standard error.
fn run(folder: &Path, text: &str, arguments: &str) -> [String; 2] {
    std::fs::write(folder.join("g"), text).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_bi-graph"));
    command.current_dir(folder).args(arguments.split(' '));
    let output = command.args(["g", "--nodes", "1"]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap())
}

#[test]
fn quiet_hides_the_reading_but_not_a_doubt() {
    let folder = tempfile::tempdir().unwrap();
    let [_, said] = run(folder.path(), "0,1\n7,8\n", "wcc");
    assert_eq!(
        said.matches("read: directed CSV table; source column 1")
            .count(),
        1,
        "{said}"
    );
    let [summary, said] = run(folder.path(), "0,1\n7,8\n", "wcc --quiet");
    assert!(summary.is_empty() && said.lines().count() == 1, "{said}");
    assert!(
        said.starts_with("note: ") && said.contains("--header yes"),
        "{said}"
    );
}

#[test]
fn the_summary_says_which_edges_it_counts() {
    let folder = tempfile::tempdir().unwrap();
    for (command, count, kind) in [
        ("wcc", "2 edges, loaded in", "(distinct, undirected edges)"),
        (
            "pagerank",
            "3 edges, loaded in",
            "(distinct, directed edges)",
        ),
    ] {
        let [summary, _] = run(folder.path(), "1 2\n2 1\n2 3\n", command);
        assert!(
            summary.contains(count) && summary.contains(kind),
            "{summary}"
        );
    }
}

#[test]
fn an_output_named_gz_is_gzipped() {
    let folder = tempfile::tempdir().unwrap();
    for (name, expected) in [
        ("x.csv.gz", "vertex,bfs\n1,0\n2,1\n"),
        ("x.GZ", "1 0\n2 1\n"),
    ] {
        run(folder.path(), "1 2\n", &format!("bfs --source 1 -o {name}"));
        let archive = std::fs::File::open(folder.path().join(name)).unwrap();
        let mut text = String::new();
        flate2::read::GzDecoder::new(archive)
            .read_to_string(&mut text)
            .unwrap();
        assert_eq!(text, expected);
    }
}
