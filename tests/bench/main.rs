//! `bi bench` as a user runs it. These assert structure, never speed.

mod endings;
mod refusals;
mod results;

use std::path::Path;
use std::process::Command;

fn bench(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bi"));
    command
        .args(["bench", "--quick"])
        .args(arguments)
        .current_dir(folder);
    command
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = std::fs::read_dir(folder).unwrap();
    let mut names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}
