//! `bi`, the operator's tool.

mod bench;
mod operator;
mod rmc;
mod size;
mod svg;
mod torture;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Creates, examines, tests and measures bounded-incoherence pools.
#[derive(Parser)]
#[command(name = "bi", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Operator(operator::Command),
    Torture(torture::Args),
    Bench(bench::Args),
    Rmc(rmc::Args),
}

/// Commands keep exit status 1 for what they find, such as a violation.
const CANNOT_RUN: u8 = 2;

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Operator(command) => operator::run(command),
        Command::Torture(args) => torture::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Rmc(args) => rmc::run(args),
    };
    outcome.unwrap_or_else(|error| {
        // Unlike `eprintln!`, this does not panic on a closed pipe.
        let _ = writeln!(std::io::stderr(), "bi: {error:#}");
        ExitCode::from(CANNOT_RUN)
    })
}
