//! `bi-graph compare`: one graph and one algorithm, under each sync mode and node count.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use indicatif::{HumanBytes, HumanCount};

use super::args::{Machine, PageRankFlags, Sources};
use super::destination::Destination;
use super::job::{load, serve_if_child};
use super::plot;
use super::progress::Progress;
use super::summary::{self, counted, inert, name_of, printable};
use crate::apps::{Bfs, Sssp, Wcc};
use crate::engine::Task;
use crate::launch::{self, Rank, Venue, cores, ending};
use crate::program::ignores_direction;
use crate::{Config, Stats, SyncMode, VertexProgram, input};

const DEFAULT_ITERATIONS: u64 = 20;
/// The plot has this many colours.
const MOST_MODES: usize = plot::COLOURS.len();

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Algorithm {
    /// 20 iterations, unless a flag says otherwise
    Pagerank,
    Bfs,
    Sssp,
    Wcc,
}

#[derive(clap::Args)]
pub(super) struct Compare {
    /// What to run
    #[arg(long, value_enum, default_value = "pagerank")]
    algorithm: Algorithm,

    /// Report the median of this many runs
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,

    #[command(flatten)]
    sources: Sources,

    #[command(flatten)]
    input: input::Options,

    /// Write the table as CSV
    #[arg(
        short,
        long,
        value_name = "FILE",
        default_value = "compare.csv",
        help_heading = "Output"
    )]
    output: PathBuf,

    /// Write the plot as SVG
    #[arg(
        long,
        value_name = "FILE",
        default_value = "compare.svg",
        help_heading = "Output"
    )]
    plot: PathBuf,

    /// Show neither progress nor the table
    #[arg(short, long, help_heading = "Output")]
    quiet: bool,

    /// The numbers of nodes
    #[arg(
        long,
        value_name = "N,...",
        value_delimiter = ',',
        default_value = "1,2,4,8",
        help_heading = "Nodes"
    )]
    nodes: Vec<usize>,

    /// The sync modes
    #[arg(
        long,
        value_name = "MODE,...",
        value_delimiter = ',',
        default_value = "on-demand,periodic,ssp:2,messages",
        help_heading = "Nodes"
    )]
    sync: Vec<SyncMode>,

    #[command(flatten)]
    machine: Machine,

    #[command(flatten)]
    pagerank: PageRankFlags,
}

/// The runs of one mode on one number of nodes.
pub(super) struct Point {
    /// The run whose time is the median.
    pub median: Stats,
    pub fastest_seconds: f64,
    pub slowest_seconds: f64,
    /// Whether there were more threads than cores.
    pub oversubscribed: bool,
}

impl Point {
    fn new(mut runs: Vec<Stats>, cores: usize) -> Self {
        runs.sort_by(|left, right| left.compute_seconds.total_cmp(&right.compute_seconds));
        Self {
            fastest_seconds: runs[0].compute_seconds,
            slowest_seconds: runs[runs.len() - 1].compute_seconds,
            oversubscribed: runs[0].nodes * runs[0].threads > cores,
            median: runs.swap_remove(runs.len() / 2),
        }
    }

    pub fn lines_flushed(&self) -> u64 {
        self.median.lines_invalidated + self.median.lines_written_back
    }
}

impl Compare {
    pub(super) fn run(&self) -> Result<()> {
        let PageRankFlags {
            iterations,
            tolerance,
            damping,
        } = self.pagerank;
        ensure!(
            self.algorithm == Algorithm::Pagerank
                || (iterations, tolerance, damping) == (None, None, None),
            "--iterations, --tolerance and --damping are for --algorithm pagerank"
        );
        match self.algorithm {
            Algorithm::Pagerank => {
                self.run_program(&self.pagerank.program(Some(DEFAULT_ITERATIONS))?)
            }
            Algorithm::Bfs => self.run_program(&Bfs),
            Algorithm::Sssp => self.run_program(&Sssp),
            Algorithm::Wcc => self.run_program(&Wcc),
        }
    }

    fn run_program<P: VertexProgram>(&self, program: &P) -> Result<()> {
        if serve_if_child(program, &self.machine)? {
            return Ok(());
        }
        ensure!(
            Rank::from_environment(false)?.is_none_or(|rank| rank.nodes == 1),
            "compare starts its own nodes; run it without mpirun or srun"
        );
        ensure!(
            P::NEEDS_SOURCE || self.sources.names.is_empty(),
            "--source is for --algorithm bfs or sssp"
        );
        let configs = self.configs::<P>()?;
        ending::watch_signals()?;
        let file = self.input.file.as_deref();
        let [table, picture] =
            Destination::check_all([Some(&self.output), Some(&self.plot)], file)?;
        let (cores, progress) = (cores::available(), Progress::new(self.quiet));
        let (runs, undirected) = self.measure(program, &configs, &progress)?;
        let points: Vec<Point> = runs
            .into_iter()
            .map(|runs| Point::new(runs, cores))
            .collect();
        progress.finish();

        let graph = match file {
            None => "a Kronecker graph".into(),
            Some(path) if path == Path::new("-") => "standard input".into(),
            Some(path) => path.file_name().unwrap_or_default().to_string_lossy(),
        };
        let heading = self.heading(&graph, &points[0].median, undirected, cores);
        if let (Some(table), Some(picture)) = (&table, &picture) {
            table.write(|out| self.write_csv(&graph, &points, cores, out))?;
            picture.write(|out| out.write_all(plot::draw(&heading, &points).as_bytes()))?;
        }
        if !self.quiet {
            let written = format!("wrote {:?} and {:?}\n", self.output, self.plot);
            let text = heading.join("\n") + "\n\n" + &text_table(&points) + &written;
            summary::print(&text, [&table, &picture])?;
        }
        Ok(())
    }

    fn configs<P: VertexProgram>(&self) -> Result<Vec<Config>> {
        self.machine.check_period(&self.sync)?;
        ensure!(
            self.sync.len() <= MOST_MODES,
            "compare takes at most {MOST_MODES} sync modes"
        );
        let mut configs = Vec::<Config>::new();
        for &nodes in &self.nodes {
            for &sync in &self.sync {
                let config = self.machine.config(nodes, sync);
                config.check::<P>()?;
                if !configs
                    .iter()
                    .any(|other| (other.nodes, other.sync) == (nodes, sync))
                {
                    configs.push(config);
                }
            }
        }
        configs.sort_by_key(|config| config.nodes);
        Ok(configs)
    }

    /// The runs of each configuration, and whether edges were undirected. The configurations take
    /// turns, so that a slow spell of the machine does not fall on one alone.
    fn measure<P: VertexProgram>(
        &self,
        program: &P,
        configs: &[Config],
        progress: &Progress,
    ) -> Result<(Vec<Vec<Stats>>, bool)> {
        let venue = Venue::Host(self.machine.pool.as_deref());
        configs.iter().try_for_each(|config| venue.check(config))?;
        let (graph, sources) = load::<P>(&self.input, &self.sources.names, progress)?;
        let mut runs = vec![Vec::new(); configs.len()];
        for repeat in 1..=self.repeats {
            for (config, runs) in configs.iter().zip(&mut runs) {
                let nodes = counted(config.nodes as u64, "node");
                progress.stage(&format!(
                    "run {repeat} of {}: {} on {nodes}",
                    self.repeats, config.sync
                ));
                let (task, _) = Task::new::<P>(graph.clone(), &sources, config, Instant::now())?;
                runs.push(launch::lead(program, task, venue, config, &|_| {})?.stats);
            }
        }
        Ok((runs, ignores_direction::<P>() || graph.is_undirected()))
    }

    fn heading(&self, graph: &str, stats: &Stats, undirected: bool, cores: usize) -> [String; 2] {
        let details = format!(
            "{} vertices, {} edges; {} back end, {} cut, {} a node, {}; median of {} {}",
            HumanCount(stats.vertices),
            HumanCount(stats.edges),
            name_of(stats.backend),
            name_of(stats.partition),
            counted(stats.threads as u64, "thread"),
            counted(cores as u64, "core"),
            counted(self.repeats.into(), "run"),
            summary::kind_of_edges(undirected),
        );
        [
            format!("{} on {}", name_of(self.algorithm), printable(graph)),
            details,
        ]
    }

    fn write_csv(
        &self,
        graph: &str,
        points: &[Point],
        cores: usize,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let mut table = csv::Writer::from_writer(out);
        for (row, point) in points.iter().enumerate() {
            let stats = &point.median;
            let columns: [(&str, &dyn ToString); 17] = [
                ("graph", &inert(graph)),
                ("algorithm", &name_of(self.algorithm)),
                ("backend", &name_of(stats.backend)),
                ("partition", &name_of(stats.partition)),
                ("sync", &stats.sync),
                ("nodes", &stats.nodes),
                ("threads", &stats.threads),
                ("cores", &cores),
                ("oversubscribed", &point.oversubscribed),
                ("iterations", &stats.iterations),
                ("compute_seconds", &stats.compute_seconds),
                ("fastest_seconds", &point.fastest_seconds),
                ("slowest_seconds", &point.slowest_seconds),
                ("lines_invalidated", &stats.lines_invalidated),
                ("lines_written_back", &stats.lines_written_back),
                ("bytes_sent", &stats.bytes_sent),
                ("replication_factor", &stats.replication_factor),
            ];
            if row == 0 {
                table.write_record(columns.map(|(name, _)| name))?;
            }
            table.write_record(columns.map(|(_, value)| value.to_string()))?;
        }
        table.flush()
    }
}

fn text_table(points: &[Point]) -> String {
    let mut text =
        "nodes  sync        seconds  iterations  lines flushed  bytes sent  replication\n"
            .to_owned();
    for point in points {
        let stats = &point.median;
        text += &format!(
            "{:>4}{}  {:<10} {:>8.4} {:>11} {:>14} {:>11} {:>12.2}\n",
            stats.nodes,
            if point.oversubscribed { '*' } else { ' ' },
            stats.sync,
            stats.compute_seconds,
            stats.iterations,
            HumanCount(point.lines_flushed()).to_string(),
            HumanBytes(stats.bytes_sent).to_string(),
            stats.replication_factor,
        );
    }
    if points.iter().any(|point| point.oversubscribed) {
        text += "* more nodes (times threads) than cores: they took turns, so the time shows no scaling\n";
    }
    text
}
