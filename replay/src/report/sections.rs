//! The report's words, tables and plots, for the terminal and the page alike.

use std::cmp::Reverse;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};

use super::plot::Plot;
use super::{Point, Report};
use crate::advice::{Advice, STRATEGIES};
use crate::sharing::{Class, Structure};

/// The JSON has all the rest.
const MOST_STRUCTURES: usize = 20;
const MOST_OFFENDERS: usize = 10;

pub struct Section {
    pub title: &'static str,
    pub finding: String,
    /// How to read it. Only the page has this, and the plots.
    pub method: &'static str,
    pub plots: Vec<Plot>,
    pub tables: Vec<Table>,
}

pub struct Table {
    /// The first has the headings.
    pub rows: Vec<Vec<String>>,
    /// Too long for the terminal.
    pub is_detail: bool,
}

fn table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> Table {
    let rows = [headings.map(str::to_owned)].into_iter().chain(rows);
    Table {
        rows: rows.map(Vec::from).collect(),
        is_detail: false,
    }
}

pub fn count(value: u64) -> String {
    HumanCount(value).to_string()
}

pub fn size(bytes: u64) -> String {
    HumanBytes(bytes).to_string().replace(".00", "")
}

fn time(nanoseconds: u64) -> String {
    let unit = 10_u64.pow(nanoseconds.max(1).ilog10().saturating_sub(2));
    format!("{:?}", Duration::from_nanos(nanoseconds / unit * unit))
}

pub fn setting(report: &Report) -> String {
    let caches = report.cache.map_or("infinite caches".to_owned(), |cache| {
        let bytes = cache.sets * cache.ways * report.line_bytes;
        format!("caches of {} in {} ways", size(bytes), count(cache.ways))
    });
    format!(
        "Every figure is modelled, not measured. Nodes: {}. Accesses: {}. Lines of {} bytes: {}, in {caches}.",
        report.nodes,
        count(report.accesses),
        report.line_bytes,
        count(report.lines),
    )
}

pub fn all(report: &Report) -> Vec<Section> {
    let mut sections = vec![traffic(report)];
    sections.extend(report.sharing.as_deref().map(sharing));
    sections.extend(report.miss_curve.as_deref().map(miss_curve));
    sections.extend(report.advice.as_ref().map(|it| advice(report, it)));
    sections
}

fn traffic(report: &Report) -> Section {
    let mut findings = Vec::new();
    for model in &report.models {
        if let (Some(polling), Some(flushes)) = (&model.polling, model.flushes) {
            let mut period = time(polling.period_ns);
            if polling.longest_period_ns != polling.period_ns {
                period += &format!(" to {}", time(polling.longest_period_ns));
            }
            findings.push(format!(
                "Bounded Incoherence flushes {} lines. Of its messages, {} are the engines' polling, \
                 at a period of {period} in a run of {}.",
                count(flushes),
                count(polling.messages),
                time(report.duration_ns),
            ));
            if polling.extra_passes > 0 {
                findings.push(format!(
                    "That includes {} more passes that were recorded; --period leaves them out.",
                    count(polling.extra_passes)
                ));
            }
        }
        if let Some(nanoseconds) = model.fireplane_fetch_ns {
            findings.push(format!(
                "With Fireplane's latencies, moesi fetches a line in {nanoseconds:.0} ns on average."
            ));
        }
    }
    let headings = [
        "model",
        "messages",
        "bytes",
        "misses",
        "delivered",
        "bytes delivered",
        "directory",
    ];
    let rows = report.models.iter().map(|model| {
        [
            model.name.to_owned(),
            count(model.traffic.messages),
            size(model.traffic.bytes),
            count(model.traffic.misses),
            count(model.traffic.deliveries),
            size(model.traffic.delivered_bytes),
            size(model.directory.bytes),
        ]
    });
    let bars = |title, value: fn(&super::Traffic) -> u64, show| Plot::Bars {
        title,
        bars: (report.models.iter())
            .map(|model| (model.name, value(&model.traffic), model.polling.is_some()))
            .collect(),
        show,
    };
    Section {
        title: "Traffic (modelled)",
        finding: findings.join(" "),
        method: "A broadcast is one message, and is delivered to every other node and to memory. A \
                 rack has no shared bus, so the verdict compares deliveries. The directory is the \
                 state that tracks sharers, for the most lines that were cached at once.",
        plots: vec![
            bars("Messages delivered", |it| it.deliveries, count),
            bars("Bytes delivered", |it| it.delivered_bytes, size),
        ],
        tables: vec![table(headings, rows)],
    }
}

fn sharing(structures: &[Structure]) -> Section {
    let name = |structure: &Structure| structure.name.as_deref().unwrap_or("(unnamed)").to_owned();
    let headings = [
        "structure",
        "private",
        "read-shared",
        "written and shared",
        "falsely shared",
        "sharing misses",
    ];
    let rows = structures.iter().take(MOST_STRUCTURES).map(|it| {
        [
            name(it),
            count(it.private),
            count(it.read_shared),
            count(it.written_shared),
            count(it.falsely_shared),
            count(it.sharing_misses),
        ]
    });
    let mut tables = vec![table(headings, rows)];
    let mut worst: Vec<_> = (structures.iter())
        .flat_map(|it| it.worst.iter().map(move |line| (it, line)))
        .collect();
    worst.sort_by_key(|(_, line)| Reverse(line.sharing_misses));
    let rows = worst.iter().take(MOST_OFFENDERS).map(|(structure, line)| {
        let is_false = line.class == Class::FalselyShared;
        [
            name(structure),
            format!("{:#x}", line.address),
            (if is_false { "false" } else { "true" }).to_owned(),
            line.nodes.to_string(),
            count(line.writes),
            count(line.sharing_misses),
        ]
    });
    if !worst.is_empty() {
        let headings = [
            "worst lines",
            "address",
            "sharing",
            "nodes",
            "writes",
            "sharing misses",
        ];
        tables.push(table(headings, rows));
    }
    let mut finding = match structures.iter().map(|it| it.falsely_shared).sum() {
        0 => "No line is falsely shared.".to_owned(),
        lines => format!(
            "Falsely shared lines: {}. Give each writer a line of its own.",
            count(lines)
        ),
    };
    if structures.len() > MOST_STRUCTURES {
        let all = structures.len();
        finding += &format!(" These are the worst {MOST_STRUCTURES} of {all} structures.");
    }
    Section {
        title: "Sharing, in lines (modelled)",
        finding,
        method: "A read-shared line is not written once a second node has touched it. In a falsely \
                 shared one, no node touches a byte that another writes from then on. A sharing \
                 miss is an access to a line that another node has written since this node last touched it.",
        plots: Vec::new(),
        tables,
    }
}

fn miss_curve(curve: &[Point]) -> Section {
    let least = curve.last().map_or(0, |point| point.misses);
    let enough = curve.iter().find(|it| it.misses <= least + least / 10);
    let rows = (curve.iter().enumerate())
        .filter(|(at, it)| it.cache_bytes.is_power_of_two() || at + 1 == curve.len())
        .map(|(_, it)| [size(it.cache_bytes), count(it.misses)]);
    let points = curve.iter().map(|it| (it.cache_bytes, it.misses));
    Section {
        title: "Miss curve (modelled)",
        finding: format!(
            "Misses that no cache avoids: {}. A cache of {} on each node comes within 10% of that.",
            count(least),
            size(enough.map_or(0, |point| point.cache_bytes)),
        ),
        method: "All nodes' misses in fully associative LRU caches, where a write invalidates the \
                 other copies.",
        plots: vec![Plot::Lines {
            axes: ["cache on each node", "misses"],
            series: vec![("coherent caches".to_owned(), points.collect())],
            ticks: (0..16).map(|power| 1 << (2 * power + 2)).collect(),
            show: size,
        }],
        tables: vec![Table {
            is_detail: true,
            ..table(["cache", "misses"], rows)
        }],
    }
}

fn advice(report: &Report, advice: &Advice) -> Section {
    let best = advice.best;
    let mut finding = if advice.has_updates {
        format!(
            "Invalidation::{:?} with a period of {} would have flushed least: {} lines.",
            best.strategy,
            time(best.period_ns),
            count(best.flushes),
        )
    } else {
        "Nothing that the engines keep fresh is written, so they only poll. Give them a long \
         period, or run them on demand."
            .to_owned()
    };
    if report.duration_ns < best.period_ns {
        finding += &format!(
            " The run lasts only {}; record a longer one to compare longer periods.",
            time(report.duration_ns)
        );
    }
    let by_period = advice.choices.chunks(STRATEGIES.len());
    let rows = by_period.clone().map(|row| {
        let [modified, whole, accessed] = [0, 1, 2].map(|which| count(row[which].flushes));
        [time(row[0].period_ns), modified, whole, accessed]
    });
    let series = STRATEGIES.iter().map(|strategy| {
        let choices = advice.choices.iter().filter(|it| it.strategy == *strategy);
        let points = choices.map(|it| (it.period_ns, it.flushes));
        (format!("{strategy:?}"), points.collect())
    });
    Section {
        title: "Advice, in lines flushed (modelled)",
        finding,
        method: "What all engines would invalidate, their polling included. Reads may be one period \
                 old, so take the longest period that the program can bear. Arrays, channels, \
                 barriers and locks flush for themselves, and are left out.",
        plots: vec![Plot::Lines {
            axes: ["period", "lines flushed"],
            series: series.collect(),
            ticks: by_period.map(|row| row[0].period_ns).collect(),
            show: time,
        }],
        tables: vec![table(["period", "Modified", "Whole", "Accessed"], rows)],
    }
}
