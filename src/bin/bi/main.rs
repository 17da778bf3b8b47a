//! `bi`, the operator's tool.

mod bench;
mod cpu_time;
mod operator;
mod rmc;
mod size;
mod svg;
mod torture;

use std::io::Write;
use std::process::ExitCode;

use bounded_incoherence::Flush;
use clap::{Parser, Subcommand};

/// Creates, examines, tests and measures bounded-incoherence pools.
#[derive(Parser)]
#[command(name = "bi", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The flush instruction, in place of BI_FLUSH: clflush, clflushopt or clwb on x86-64, dc-civac
    /// or dc-cvac on Arm. The default is the fastest that the CPU has.
    #[arg(long, global = true, value_name = "INSTRUCTION")]
    flush: Option<Flush>,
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

fn run(cli: Cli) -> anyhow::Result<ExitCode> {
    if let Some(flush) = cli.flush {
        flush.choose()?;
        // SAFETY: there is no other thread yet. Workers and donors inherit the choice this way.
        unsafe { std::env::set_var("BI_FLUSH", flush.to_string()) };
    }
    Flush::in_use()?;
    match cli.command {
        Command::Operator(command) => operator::run(command),
        Command::Torture(args) => torture::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Rmc(args) => rmc::run(args),
    }
}

fn main() -> ExitCode {
    run(Cli::parse()).unwrap_or_else(|error| {
        // Unlike `eprintln!`, this does not panic on a closed pipe.
        let _ = writeln!(std::io::stderr(), "bi: {error:#}");
        ExitCode::from(CANNOT_RUN)
    })
}
