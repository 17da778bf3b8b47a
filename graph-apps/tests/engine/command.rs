//! Running `bi-graph` in a scratch folder.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

pub const BI_GRAPH: &str = env!("CARGO_BIN_EXE_bi-graph");

/// From 10, vertex 30 is nearer by two edges than by one; 40 and 50 are another component.
const GRAPH: &str = "10 20 1.5\n20 30 2\n10 30 9\n10 20 7\n40 50 1\n";
/// The answer of `sssp graph.txt --source 10`.
pub const DISTANCES: &str = "10 0\n20 1.5\n30 3.5\n40 Infinity\n50 Infinity\n";

/// A folder that starts with just `graph.txt`.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        let scratch = Self(tempfile::tempdir().unwrap());
        scratch.write("graph.txt", GRAPH);
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    pub fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .args(arguments.split_whitespace());
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    /// Returns the standard output.
    pub fn succeed(&self, arguments: &str) -> String {
        succeeded(self.command(BI_GRAPH, arguments).output().unwrap())
    }

    pub fn fail(&self, arguments: &str, cause: &str) {
        failed(self.command(BI_GRAPH, arguments).output().unwrap(), cause);
    }
}

#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn failed(output: Output, cause: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && message.contains(cause),
        "expected {cause:?}, got {message:?}"
    );
    assert!(!message.contains("panicked"), "{message}");
}
