//! Standard input, which takes a process of its own.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use crate::gzip;

fn bfs(input: &[u8], output: &std::path::Path) -> Output {
    let mut child = Command::new(env!("CARGO_BIN_EXE_bi-graph"))
        .args(["bfs", "-", "--source", "ann", "--nodes", "2", "--output"])
        .arg(output)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

#[test]
fn a_pipe_is_read_like_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let hops = folder.path().join("hops");

    let refused = bfs(b"from,to\nann,bob\ncy\n", &hops);
    assert!(!refused.status.success());
    assert!(String::from_utf8_lossy(&refused.stderr).contains("standard input: line 3"));

    let done = bfs(&gzip("to;from\r\nbob;ann\r\ncy;bob"), &hops);
    assert!(done.status.success(), "{done:?}");
    assert_eq!(
        std::fs::read_to_string(hops).unwrap(),
        "ann 0\nbob 1\ncy 2\n"
    );
}
