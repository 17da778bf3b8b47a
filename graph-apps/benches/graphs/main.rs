//! `bi-graph` on two nodes against its speed and memory targets, on an undirected Kronecker graph.
//!
//! `cargo bench -p graph-apps --bench graphs [-- SECTION...]`, where a section is `plain`,
//! `kernels`, `files`, `emulated` or `scale`. `GAP_DIR` names a built copy of the GAP benchmark
//! suite, which `kernels` and `files` need. `SCALE` is the graph's scale, 20 unless set.
//! The two sides of each ratio take turns, and each figure is a median. A missed target is
//! reported, and makes the exit status 1.

mod plain;
mod programs;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use graph_apps::input::{self, Graph, Weights};

use programs::{Measured, bi_graph, gap, median};

const SECTIONS: [&str; 5] = ["plain", "kernels", "files", "emulated", "scale"];
const ITERATIONS: u32 = 20;

struct Kernel {
    name: &'static str,
    /// `SOURCE` stands for the source vertex, here and in `gap`.
    ours: &'static str,
    gap: &'static str,
    weighted: bool,
    target: f64,
}

#[rustfmt::skip]
const KERNELS: [Kernel; 4] = [
    Kernel { name: "PageRank", ours: "pagerank --iterations 20", gap: "pr_spmv -i 20 -t 0", weighted: false, target: 0.7 },
    Kernel { name: "BFS", ours: "bfs --source SOURCE", gap: "bfs -r SOURCE", weighted: false, target: 2.0 },
    // The suite's own delta for Kronecker graphs.
    Kernel { name: "SSSP", ours: "sssp --source SOURCE", gap: "sssp -d 2 -r SOURCE", weighted: true, target: 2.0 },
    Kernel { name: "WCC", ours: "wcc", gap: "cc", weighted: false, target: 4.0 },
];

type Pairs = Vec<[Measured; 2]>;

struct Bench {
    scale: u32,
    graph: Graph,
    folder: tempfile::TempDir,
    missed: bool,
}

fn main() -> Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if !arguments.iter().any(|argument| argument == "--bench") {
        return Ok(ExitCode::SUCCESS);
    }
    let chosen: Vec<&str> = arguments
        .iter()
        .map(String::as_str)
        .filter(|word| !word.starts_with('-'))
        .collect();
    let scale = std::env::var("SCALE").map_or(Ok(20), |scale| scale.parse())?;
    let mut options = input::Options::default();
    options.kronecker = Some(scale);
    let graph = input::load(&options, Weights::Required, |_, _| {})?;
    let mut bench = Bench {
        scale,
        graph,
        folder: tempfile::tempdir()?,
        missed: false,
    };
    let suite = std::env::var_os("GAP_DIR")
        .map(PathBuf::from)
        .map(std::path::absolute)
        .transpose()?;
    for section in SECTIONS
        .into_iter()
        .filter(|name| chosen.is_empty() || chosen.contains(name))
    {
        match (section, &suite) {
            ("plain", _) => bench.against_plain()?,
            ("emulated", _) => bench.emulated()?,
            ("scale", _) => bench.larger()?,
            ("kernels", Some(suite)) => bench.kernels(suite)?,
            (_, Some(suite)) => bench.files(suite)?,
            (_, None) => println!("{section}: skipped, because GAP_DIR is not set"),
        }
    }
    Ok(ExitCode::from(u8::from(bench.missed)))
}

impl Bench {
    fn report(&mut self, what: &str, unit: &str, [ours, other]: [f64; 2], target: f64) {
        let ratio = ours / other;
        let verdict = if ratio <= target { "met" } else { "MISSED" };
        self.missed |= verdict != "met";
        println!(
            "{what:<44} {ours:>9.4} / {other:>9.4} {unit:<3} = {ratio:.2}x, target {target}x: {verdict}"
        );
    }

    /// Runs `pair` with `repeats` sources, each the start of some edge.
    fn pairs(&self, repeats: usize, pair: impl Fn(&str) -> Result<[Measured; 2]>) -> Result<Pairs> {
        let sources = self.graph.edges()[..repeats]
            .iter()
            .map(|[source, _]| source.to_string());
        sources.map(|source| pair(&source)).collect()
    }

    fn generated(&self, flags: &str, source: &str) -> Result<Measured> {
        let flags = format!(
            "{} --kronecker {}",
            flags.replace("SOURCE", source),
            self.scale
        );
        bi_graph(self.folder.path(), &flags)
    }

    fn against_plain(&mut self) -> Result<()> {
        let plain = plain::Plain::new(&self.graph);
        let mut times = Vec::new();
        for _ in 0..3 {
            let ours = self.generated(
                &format!("pagerank --iterations {ITERATIONS} --output ranks"),
                "",
            )?;
            let (expected, seconds) = plain.pagerank(ITERATIONS);
            let ranks = std::fs::read_to_string(self.folder.path().join("ranks"))?;
            ensure!(
                ranks.lines().count() == expected.len(),
                "the numbers of vertices differ"
            );
            for (line, expected) in ranks.lines().zip(expected) {
                let rank: f32 = line.rsplit(' ').next().unwrap_or_default().parse()?;
                ensure!(
                    (rank / expected - 1.0).abs() < 1e-3,
                    "got {line}, expected {expected}"
                );
            }
            times.push([ours.compute_seconds, seconds]);
        }
        let medians = [0, 1].map(|side| median(times.iter().map(|pair| pair[side])));
        self.report("PageRank / plain pull kernel", "s", medians, 1.25);
        Ok(())
    }

    fn kernels(&mut self, suite: &Path) -> Result<()> {
        self.write_files()?;
        gap(
            suite,
            self.folder.path(),
            "converter -s -f graph.el -b graph.sg",
        )?;
        gap(
            suite,
            self.folder.path(),
            "converter -s -w -f graph.wel -b graph.wsg",
        )?;
        for kernel in &KERNELS {
            let file = if kernel.weighted {
                "graph.wsg"
            } else {
                "graph.sg"
            };
            let pairs = self.pairs(5, |source| {
                let theirs = format!("{} -n 3 -f {file}", kernel.gap.replace("SOURCE", source));
                Ok([
                    self.generated(kernel.ours, source)?,
                    gap(suite, self.folder.path(), &theirs)?,
                ])
            })?;
            let times = medians(&pairs, |run| run.compute_seconds);
            self.report(&format!("{} / GAP", kernel.name), "s", times, kernel.target);
        }
        Ok(())
    }

    fn files(&mut self, suite: &Path) -> Result<()> {
        self.write_files()?;
        for kernel in &KERNELS {
            let (file, folder) = (
                if kernel.weighted {
                    "graph.wel"
                } else {
                    "graph.el"
                },
                self.folder.path(),
            );
            let pairs = self.pairs(3, |source| {
                let ours = format!(
                    "{} {file} --output answer",
                    kernel.ours.replace("SOURCE", source)
                );
                let theirs = format!("{} -n 1 -s -f {file}", kernel.gap.replace("SOURCE", source));
                Ok([bi_graph(folder, &ours)?, gap(suite, folder, &theirs)?])
            })?;
            let what = |figure| format!("{}, file to answer, {figure} / GAP", kernel.name);
            self.report(
                &what("time"),
                "s",
                medians(&pairs, |run| run.wall_seconds),
                0.6,
            );
            self.report(
                &what("memory"),
                "MiB",
                medians(&pairs, |run| run.peak_mib),
                1.5,
            );
        }
        Ok(())
    }

    fn emulated(&mut self) -> Result<()> {
        for kernel in &KERNELS {
            let emulated = format!("{} --backend emulated", kernel.ours);
            let pairs = self.pairs(5, |source| {
                Ok([
                    self.generated(&emulated, source)?,
                    self.generated(kernel.ours, source)?,
                ])
            })?;
            let times = medians(&pairs, |run| run.compute_seconds);
            self.report(
                &format!("{}, emulated / hardware", kernel.name),
                "s",
                times,
                1.3,
            );
        }
        Ok(())
    }

    /// Eight times the edges, generated and from a text file.
    fn larger(&mut self) -> Result<()> {
        let (folder, scales) = (self.folder.path().to_owned(), [self.scale + 3, self.scale]);
        for scale in scales {
            let mut options = input::Options::default();
            options.kronecker = Some(scale);
            write_edges(
                &input::load(&options, Weights::Ignore, |_, _| {})?,
                &folder.join(format!("{scale}.el")),
                false,
            )?;
        }
        for (origin, input) in [
            ("generated", "--kronecker SCALE"),
            ("from a file", "SCALE.el"),
        ] {
            let per_edge = |scale: u32| {
                let flags = format!(
                    "pagerank --iterations 1 {}",
                    input.replace("SCALE", &scale.to_string())
                );
                let (mut run, edges) = (bi_graph(&folder, &flags)?, f64::from(scale + 4).exp2());
                run.load_seconds *= 1e9 / edges;
                run.peak_mib *= f64::from(1 << 20) / edges;
                anyhow::Ok(run)
            };
            let pairs = self.pairs(3, |_| Ok([per_edge(scales[0])?, per_edge(scales[1])?]))?;
            let what = |figure| {
                format!(
                    "{figure} an edge, {origin}, scale {} / {}",
                    scales[0], scales[1]
                )
            };
            self.report(
                &what("Load"),
                "ns",
                medians(&pairs, |run| run.load_seconds),
                1.5,
            );
            self.report(
                &what("Memory"),
                "B",
                medians(&pairs, |run| run.peak_mib),
                1.5,
            );
        }
        Ok(())
    }

    fn write_files(&self) -> Result<()> {
        write_edges(&self.graph, &self.folder.path().join("graph.el"), false)?;
        write_edges(&self.graph, &self.folder.path().join("graph.wel"), true)
    }
}

fn medians(pairs: &Pairs, figure: fn(&Measured) -> f64) -> [f64; 2] {
    [0, 1].map(|side| median(pairs.iter().map(|pair| figure(&pair[side]))))
}

fn write_edges(graph: &Graph, path: &Path, weighted: bool) -> Result<()> {
    if path.exists() {
        return Ok(());
    }
    let mut file = BufWriter::new(File::create(path)?);
    for (edge, [source, target]) in graph.edges().iter().enumerate() {
        match graph.weights().filter(|_| weighted) {
            Some(weights) => writeln!(file, "{source} {target} {}", weights[edge] as u32)?,
            None => writeln!(file, "{source} {target}")?,
        }
    }
    // Now, so that the kernel's writing does not fall into a measurement.
    Ok(file.into_inner()?.sync_all()?)
}
