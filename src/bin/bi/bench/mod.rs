//! `bi bench`: what Bounded Incoherence costs on this host.

mod experiments;
mod hardware;
mod lines;
mod output;
mod pinning;
mod placement;
mod progress;
mod report;
mod scratch;
mod spread;
mod topology;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::operator::text::{print, print_json};
use experiments::{Lab, Plan};
use hardware::Hardware;
use output::Output;
use placement::Place;
use progress::{HeldSignals, is_interrupted};
use report::Report;
use scratch::{Scratch, Site};
use topology::Topology;

/// Measures what Bounded Incoherence costs on this host, and recommends a period.
///
/// It runs one node on each socket that it may use, and takes about a minute. Run it on an idle
/// host, under `taskset` to narrow the CPUs.
#[derive(clap::Args)]
pub struct Args {
    /// Fewer points and shorter measurements: a few seconds.
    #[arg(long)]
    quick: bool,
    /// The memory to measure: a folder, a new file, a pool or a DAX device [default: ordinary memory].
    ///
    /// On a file system it uses a nameless file in the same folder, and an existing pool is left
    /// alone. A device must be blank or hold an empty pool, and is left so again.
    #[arg(long, value_name = "PATH")]
    pool: Option<PathBuf>,
    /// The pool's NUMA node, a list to interleave it over, or `interleave` for the sockets' own
    /// nodes [default: interleave].
    #[arg(long, value_name = "NODES", value_parser = Place::parse)]
    place: Option<Place>,
    /// Write every figure as JSON; `-` prints it in place of the tables.
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write a report with plots, as one HTML file.
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let check = |path: &Option<PathBuf>| path.as_deref().map(Output::check).transpose();
    let (json, html) = (check(&args.json)?, check(&args.report)?);
    ensure!(
        json.is_none() || json != html,
        "--json and --report name the same file"
    );
    let (site, topology) = (
        Site::of(args.pool.as_deref())?,
        Topology::read(Path::new("/"))?,
    );

    // A device must be given back before a signal ends the process.
    let held = HeldSignals::hold();
    let outcome = measure(&args, site, topology);
    if is_interrupted() {
        let reason = outcome
            .as_ref()
            .map_or_else(|error| format!("{error:#}"), |_| "interrupted".into());
        let _ = writeln!(io::stderr(), "bi: {reason}; no results were written");
    }
    drop(held);
    let report = outcome?;

    // One output that fails does not cost the others.
    let is_stdout_taken = [&json, &html].contains(&&Some(Output::Standard));
    let outcomes = [
        json.map(|output| match output {
            Output::Standard => print_json(&report),
            _ => output.write(&serde_json::to_string_pretty(&report)?),
        }),
        html.map(|output| output.write(&report.to_html())),
        (!is_stdout_taken).then(|| Ok(print(&report.to_text())?)),
    ];
    outcomes.into_iter().flatten().collect::<Result<()>>()?;
    Ok(ExitCode::SUCCESS)
}

fn measure(args: &Args, site: Site, topology: Topology) -> Result<Report> {
    let (start, plan) = (
        Instant::now(),
        if args.quick {
            &Plan::QUICK
        } else {
            &Plan::FULL
        },
    );
    let scratch = Scratch::create(site, args.place.as_ref(), &topology, plan.pool_bytes)?;
    let seats = topology.seats();
    let lab = Lab {
        plan,
        topology: &topology,
        seats: &seats,
        pool: &scratch.pool,
    };
    // Pages are counted last, since the kernel may have moved them meanwhile.
    let outcome = lab
        .run()
        .and_then(|results| Ok((results, scratch.facts()?)));
    let refusal = scratch.refusal.clone();
    scratch.close()?;
    let (results, pool) = outcome?;
    let mut report = Report {
        version: env!("CARGO_PKG_VERSION"),
        quick: args.quick,
        seconds: start.elapsed().as_secs_f64(),
        hardware: Hardware::of_host(seats[0].worker_cpus[0]),
        topology,
        nodes: seats,
        pool,
        notes: Vec::new(),
        recommended_period_us: experiments::periods::recommend(&results.periods).period_us,
        results,
    };
    report.notes = report.caveats(refusal);
    Ok(report)
}
