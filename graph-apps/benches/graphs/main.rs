//! `bi-graph` on two nodes against its speed and memory targets, on an undirected Kronecker graph.
//!
//! `cargo bench -p graph-apps --bench graphs [-- WORD...]`. A word chooses a section (`plain`,
//! `kernels`, `files`, `emulated`, `scale`) or an algorithm (`pagerank`, `bfs`, `sssp`, `wcc`).
//!
//! - `GAP_DIR` names a built copy of the GAP benchmark suite, which `kernels` and `files` need.
//! - `GRAPH_DIR` keeps the graph's files from one run to the next. They take 3 GB.
//! - `SCALE` is the graph's scale, 20 unless set.
//!
//! The two sides of each ratio take turns, and each figure is a median. A missed target is
//! reported, and makes the exit status 1.

mod files;
mod plain;
mod programs;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use graph_apps::input::Graph;

use files::{Files, kronecker};
use programs::{Measured, bi_graph, gap, median};

const SECTIONS: [&str; 5] = ["plain", "kernels", "files", "emulated", "scale"];
const ITERATIONS: u32 = 20;

struct Kernel {
    name: &'static str,
    /// `SOURCE` stands for the source vertex, here and in `gap`.
    flags: &'static str,
    gap: &'static str,
    weighted: bool,
    target: f64,
}

#[rustfmt::skip]
const KERNELS: [Kernel; 4] = [
    Kernel { name: "pagerank", flags: "--iterations 20", gap: "pr_spmv -i 20 -t 0", weighted: false, target: 0.7 },
    Kernel { name: "bfs", flags: "--source SOURCE", gap: "bfs -r SOURCE", weighted: false, target: 2.0 },
    // The suite's own delta for Kronecker graphs.
    Kernel { name: "sssp", flags: "--source SOURCE", gap: "sssp -d 2 -r SOURCE", weighted: true, target: 2.0 },
    Kernel { name: "wcc", flags: "", gap: "cc", weighted: false, target: 4.0 },
];

type Pairs = Vec<[Measured; 2]>;

struct Bench {
    scale: u32,
    graph: Graph,
    files: Files,
    missed: bool,
}

fn main() -> Result<ExitCode> {
    let mut words: Vec<String> = std::env::args().skip(1).collect();
    if !words.iter().any(|word| word == "--bench") {
        return Ok(ExitCode::SUCCESS);
    }
    words.retain(|word| !word.starts_with('-'));
    let algorithms = KERNELS.map(|kernel| kernel.name);
    let is_known = |word: &String| SECTIONS.contains(&&**word) || algorithms.contains(&&**word);
    if !words.iter().all(is_known) {
        // `cargo bench --workspace` hands every benchmark the same filter.
        println!("graphs: skipped; its words are {SECTIONS:?} and {algorithms:?}");
        return Ok(ExitCode::SUCCESS);
    }
    let is_named = |name: &str| words.iter().any(|word| word == name);
    let is_chosen = |name: &str, all: &[&str]| is_named(name) || !all.iter().copied().any(is_named);

    let scale = std::env::var("SCALE").map_or(Ok(20), |scale| scale.parse())?;
    let mut bench = Bench {
        scale,
        graph: kronecker(scale, false)?,
        files: Files::new(folder("GRAPH_DIR")?)?,
        missed: false,
    };
    let suite = folder("GAP_DIR")?;
    for section in SECTIONS
        .into_iter()
        .filter(|name| is_chosen(name, &SECTIONS))
    {
        let mut kernels = KERNELS
            .iter()
            .filter(|kernel| is_chosen(kernel.name, &algorithms));
        match (section, &suite) {
            ("plain", _) => bench.against_plain()?,
            ("scale", _) => bench.larger()?,
            ("emulated", _) => kernels.try_for_each(|kernel| bench.emulated(kernel))?,
            ("kernels", Some(suite)) => {
                kernels.try_for_each(|kernel| bench.kernel(kernel, suite))?
            }
            (_, Some(suite)) => {
                kernels.try_for_each(|kernel| bench.file_to_answer(kernel, suite))?
            }
            (_, None) => println!("{section}: skipped, because GAP_DIR is not set"),
        }
    }
    Ok(ExitCode::from(u8::from(bench.missed)))
}

fn folder(variable: &str) -> Result<Option<PathBuf>> {
    Ok(std::env::var_os(variable)
        .map(std::path::absolute)
        .transpose()?)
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
        let edges = self.graph.edges()[..repeats].iter();
        edges.map(|[source, _]| pair(&source.to_string())).collect()
    }

    fn ours(&self, kernel: &Kernel, source: &str, more: &str) -> Result<Measured> {
        let flags = kernel.flags.replace("SOURCE", source);
        bi_graph(
            &self.files.folder,
            &format!("{} {flags} {more}", kernel.name),
        )
    }

    fn generated(&self, kernel: &Kernel, source: &str, more: &str) -> Result<Measured> {
        self.ours(
            kernel,
            source,
            &format!("--kronecker {} {more}", self.scale),
        )
    }

    fn theirs(&self, suite: &Path, kernel: &Kernel, source: &str, more: &str) -> Result<Measured> {
        let command = kernel.gap.replace("SOURCE", source);
        gap(suite, &self.files.folder, &format!("{command} {more}"))
    }

    fn against_plain(&mut self) -> Result<()> {
        let plain = plain::Plain::new(&self.graph);
        let mut times = Vec::new();
        for _ in 0..3 {
            let ours = self.generated(&KERNELS[0], "", "--output ranks")?;
            let (expected, seconds) = plain.pagerank(ITERATIONS);
            let ranks = std::fs::read_to_string(self.files.folder.join("ranks"))?;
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
        self.report("pagerank / plain pull kernel", "s", medians, 1.25);
        Ok(())
    }

    fn kernel(&mut self, kernel: &Kernel, suite: &Path) -> Result<()> {
        let file = self.files.serialised(suite, self.scale, kernel.weighted)?;
        let pairs = self.pairs(5, |source| {
            Ok([
                self.generated(kernel, source, "")?,
                self.theirs(suite, kernel, source, &format!("-n 3 -f {file}"))?,
            ])
        })?;
        let times = medians(&pairs, |run| run.compute_seconds);
        self.report(&format!("{} / GAP", kernel.name), "s", times, kernel.target);
        Ok(())
    }

    fn file_to_answer(&mut self, kernel: &Kernel, suite: &Path) -> Result<()> {
        let file = self.files.text(self.scale, kernel.weighted)?;
        let pairs = self.pairs(3, |source| {
            Ok([
                self.ours(kernel, source, &format!("{file} --output answer"))?,
                self.theirs(suite, kernel, source, &format!("-n 1 -s -f {file}"))?,
            ])
        })?;
        let what = |figure| format!("{}, file to answer, {figure} / GAP", kernel.name);
        let time = medians(&pairs, |run| run.wall_seconds);
        let memory = medians(&pairs, |run| run.peak_mib);
        self.report(&what("time"), "s", time, 0.6);
        self.report(&what("memory"), "MiB", memory, 1.5);
        Ok(())
    }

    fn emulated(&mut self, kernel: &Kernel) -> Result<()> {
        let pairs = self.pairs(5, |source| {
            Ok([
                self.generated(kernel, source, "--backend emulated")?,
                self.generated(kernel, source, "")?,
            ])
        })?;
        let times = medians(&pairs, |run| run.compute_seconds);
        self.report(
            &format!("{}, emulated / hardware", kernel.name),
            "s",
            times,
            1.3,
        );
        Ok(())
    }

    /// Eight times the edges, from a text file.
    fn larger(&mut self) -> Result<()> {
        let [large, small] = [self.scale + 3, self.scale];
        let per_edge = |scale: u32| {
            let flags = format!("pagerank --iterations 1 {}", self.files.text(scale, false)?);
            let mut run = bi_graph(&self.files.folder, &flags)?;
            let edges = f64::from(scale + 4).exp2();
            run.load_seconds *= 1e9 / edges;
            run.peak_mib *= f64::from(1 << 20) / edges;
            anyhow::Ok(run)
        };
        let pairs = self.pairs(3, |_| Ok([per_edge(large)?, per_edge(small)?]))?;
        let what = |figure| format!("{figure} an edge, scale {large} / {small}");
        let time = medians(&pairs, |run| run.load_seconds);
        let memory = medians(&pairs, |run| run.peak_mib);
        self.report(&what("load time"), "ns", time, 1.5);
        self.report(&what("memory"), "B", memory, 1.5);
        Ok(())
    }
}

fn medians(pairs: &Pairs, figure: fn(&Measured) -> f64) -> [f64; 2] {
    [0, 1].map(|side| median(pairs.iter().map(|pair| figure(&pair[side]))))
}
