//! `bi-replay`: what a trace of memory accesses would cost under hardware coherence.

mod advice;
mod curve;
mod index;
mod replay;
mod report;
mod sharing;
#[cfg(test)]
mod tests;
mod timeline;
mod trace;
mod traffic;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use replay::{Replay, Settings};
use report::Report;
use traffic::protocols::COHERENT;
use traffic::{Geometry, Replacement};

/// Counts what a trace would cost under hardware coherence. Every figure is modelled.
#[derive(Parser)]
#[command(version)]
struct Args {
    /// What nodes recorded under BI_TRACE=FOLDER, or text with a line `NODE R|W ADDRESS [BYTES]`
    /// for each access; `-` reads standard input
    trace: PathBuf,
    /// Each node's cache, such as 32M [default: infinite]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    cache: Option<u64>,
    /// The cache's associativity [default: full]
    #[arg(long, requires = "cache", value_parser = clap::value_parser!(u64).range(1..))]
    ways: Option<u64>,
    /// Which line a full set gives up
    #[arg(long, requires = "cache", default_value = "lru")]
    replacement: Replacement,
    /// The bytes in a line
    #[arg(long, value_name = "SIZE", default_value = "64", value_parser = size)]
    line: u64,
    /// Run only these coherent models [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(COHERENT.map(|protocol| protocol.name)))]
    model: Vec<String>,
    /// How often each engine polls [default: as recorded, or else 1ms]
    #[arg(long, value_name = "TIME", value_parser = time)]
    period: Option<Duration>,
    /// The time from one line that a node touches to its next, which sets how long the run lasts
    #[arg(long, value_name = "TIME", default_value = "50ns", value_parser = time)]
    pace: Duration,
    /// Leave out sharing, the miss curve and advice, which is faster
    #[arg(long)]
    traffic_only: bool,
    /// Refuse a trace whose nodes, each counted apart, touch more lines. Each takes about 400 bytes
    #[arg(long, value_name = "N", default_value_t = 1 << 25)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1 << 30))]
    max_copies: u32,
    /// Write all results as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write one page with tables and plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

fn size(text: &str) -> Result<u64> {
    let size = parse_size::Config::new().with_binary().parse_size(text);
    size.ok().context("expected a size such as 4096 or 32M")
}

fn time(text: &str) -> Result<Duration> {
    let time = humantime::parse_duration(text)?;
    ensure!(
        !time.is_zero() && time <= Duration::from_secs(10),
        "expected a time from 1ns to 10s"
    );
    Ok(time)
}

impl Args {
    fn settings(&self) -> Result<Settings> {
        let line = self.line;
        ensure!(
            line.is_power_of_two() && (4..=4096).contains(&line),
            "--line must be a power of two from 4 to 4096"
        );
        let cache = self.cache.map(|bytes| {
            let ways = self.ways.unwrap_or((bytes / line).max(1));
            ensure!(
                bytes > 0 && bytes.is_multiple_of(ways.saturating_mul(line)),
                "--cache must hold a whole number of sets, each {ways} x {line} bytes"
            );
            Ok(Geometry {
                sets: bytes / line / ways,
                ways,
                replacement: self.replacement,
            })
        });
        let is_chosen = |name| self.model.is_empty() || self.model.iter().any(|it| it == name);
        Ok(Settings {
            protocols: (COHERENT.into_iter().filter(|it| is_chosen(it.name))).collect(),
            line_bytes: line,
            cache: cache.transpose()?,
            period: self.period,
            pace_ns: self.pace.as_nanos() as u64,
            is_traffic_only: self.traffic_only,
            max_copies: self.max_copies,
        })
    }
}

fn replay(path: &Path, settings: Settings) -> Result<Report> {
    let (source, length): (Box<dyn io::Read>, _) = if path == Path::new("-") {
        (Box::new(io::stdin()), 0)
    } else {
        let file = File::open(path)?;
        let length = file.metadata()?.len();
        (Box::new(file), length)
    };
    let template = match length {
        0 => "replaying {bytes}",
        _ => "replaying {wide_bar} {bytes} of {total_bytes}, {eta} left",
    };
    let progress = ProgressBar::new(length)
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear);
    let mut replay = Replay::new(settings);
    trace::read(progress.wrap_read(source), |event| replay.take(event))?;
    let name = path.file_name().unwrap_or_default();
    replay.finish(name.to_string_lossy().into_owned())
}

/// Refuses, before the long part, an output that cannot be written or that is the trace itself.
fn check_output(output: &Path, trace: &Path) -> Result<()> {
    let identity = |path| fs::metadata(path).map(|file| (file.dev(), file.ino())).ok();
    if identity(output).is_some() {
        ensure!(identity(output) != identity(trace), "it is the trace");
        ensure!(!output.is_dir(), "it is a folder");
    } else {
        File::create_new(output)?;
        fs::remove_file(output)?;
    }
    Ok(())
}

fn run(args: &Args) -> Result<()> {
    let settings = args.settings()?;
    let cannot = |verb: &str, path: &Path| format!("cannot {verb} {}", path.display());
    let trace = trace::locate(&args.trace).with_context(|| cannot("replay", &args.trace))?;
    ensure!(
        args.json.is_none() || args.json != args.report,
        "--json and --report name the same file"
    );
    for output in args.json.iter().chain(&args.report) {
        check_output(output, &trace).with_context(|| cannot("write", output))?;
    }
    let report = replay(&trace, settings).with_context(|| cannot("replay", &trace))?;
    if let Some(path) = &args.json {
        let json = serde_json::to_string_pretty(&report)? + "\n";
        fs::write(path, json).with_context(|| cannot("write", path))?;
    }
    if let Some(path) = &args.report {
        fs::write(path, report.html()?).with_context(|| cannot("write", path))?;
    }
    match io::stdout().write_all(report.text().as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => Ok(outcome?),
    }
}

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("bi-replay: {error:#}");
            ExitCode::FAILURE
        }
    }
}
