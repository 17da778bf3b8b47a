//! A run that is cut short says why and leaves nothing behind.

use std::io::{BufRead, BufReader};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Output};

use crate::command::{BI_GRAPH, Scratch, failed};

pub const ENDLESS: &str =
    "pagerank graph.txt --iterations 1000000000000 --pool pool --output out --stats stats";

/// Returns once node 0 has begun its rounds.
pub fn await_rounds(first: &mut Child) {
    let lines = BufReader::new(first.stderr.as_mut().unwrap()).lines();
    assert!(
        lines
            .map(Result::unwrap)
            .any(|line| line == "running pagerank")
    );
}

fn signal(process: i32, signal: i32) {
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::kill(process, signal) }, 0);
}

/// Starts three nodes, and calls `disturb` with their process ids.
fn disturbed(flags: &str, disturb: impl FnOnce(&[i32])) -> Output {
    let scratch = Scratch::new();
    scratch.write("out", "earlier results");
    let mut command = scratch.command(BI_GRAPH, &format!("{ENDLESS} --nodes 3 {flags}"));
    let mut first = command.process_group(0).spawn().unwrap();
    await_rounds(&mut first);
    let id = first.id();
    let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
    let children = children
        .split_whitespace()
        .map(|child| child.parse().unwrap());
    let nodes: Vec<i32> = [id as i32].into_iter().chain(children).collect();
    assert_eq!(nodes.len(), 3);
    disturb(&nodes);
    // Every node holds standard error open, so this also shows that they have all ended.
    let output = first.wait_with_output().unwrap();
    assert_eq!(scratch.files(), ["graph.txt", "out"]);
    assert_eq!(scratch.read("out"), "earlier results");
    output
}

#[test]
fn ctrl_c() {
    let output = disturbed("", |nodes| signal(-nodes[0], libc::SIGINT));
    assert_eq!(output.status.signal(), Some(libc::SIGINT));
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        "interrupted by SIGINT\n"
    );
}

#[test]
fn a_node_dies() {
    for flags in ["", "--sync messages --backend emulated"] {
        failed(
            disturbed(flags, |nodes| signal(nodes[2], libc::SIGKILL)),
            "node 2",
        );
    }
}

#[test]
fn the_first_node_dies() {
    failed(
        disturbed("--sync periodic", |nodes| signal(nodes[0], libc::SIGKILL)),
        "node 0",
    );
}

#[test]
fn a_stopped_node_does_not_hold_up_the_end() {
    let output = disturbed("", |nodes| {
        signal(nodes[1], libc::SIGSTOP);
        signal(nodes[0], libc::SIGTERM);
    });
    failed(output, "interrupted by SIGTERM");
}
