//! The study's results as tables, plots and JSON. Every time says whether it is modelled or measured.

use std::io::{self, Write};

use serde_json::{Value, json};

use super::btree::Shape;
use super::model::CostModel;
use super::trace::Search;
use crate::size;
use crate::svg::{Axis, Plot, Point, Series};

const REMOTE_MEMORY: &str = "remote memory (modelled)";
const REMOTE_SWAP: &str = "remote swap (modelled)";
const THIS_HOST: &str = "region on this host (measured)";

pub struct Row {
    pub shape: Shape,
    pub hops: usize,
    pub search: Search,
    /// One random read, where the distance is what varies.
    pub measured_read_ns: Option<f64>,
}

pub struct Report {
    pub model: CostModel,
    pub local_memory: usize,
    pub searches: usize,
    pub by_hops: Vec<Row>,
    pub by_fan_out: Vec<Row>,
    pub by_size: Vec<Row>,
}

fn series(
    name: &str,
    rows: &[Row],
    x: impl Fn(&Row) -> usize,
    nanoseconds: impl Fn(&Row) -> f64,
) -> Series {
    let point = |row| Point {
        x: x(row) as f64,
        y: nanoseconds(row) / 1e3,
        spread: None,
    };
    Series {
        name: name.to_owned(),
        points: rows.iter().map(point).collect(),
    }
}

fn show_count(count: f64) -> String {
    match count {
        1e6.. => format!("{}M", count / 1e6),
        1e4.. => format!("{}K", count / 1e3),
        _ => format!("{count}"),
    }
}

impl Report {
    fn remote_memory_ns(&self, row: &Row) -> f64 {
        self.model.remote_memory_time(row.search.lines, row.hops)
    }

    fn remote_swap_ns(&self, row: &Row) -> f64 {
        self.model
            .remote_swap_time(row.search.lines, row.search.lines / row.search.faults)
    }

    fn read_ns(&self, row: &Row) -> f64 {
        self.model.remote_memory_time(1.0, row.hops)
    }

    fn search_plot(&self, title: String, rows: &[Row], axis: Axis, x: fn(&Row) -> usize) -> String {
        let series = vec![
            series(REMOTE_MEMORY, rows, x, |row| self.remote_memory_ns(row)),
            series(THIS_HOST, rows, x, |row| row.search.measured_ns),
            series(REMOTE_SWAP, rows, x, |row| self.remote_swap_ns(row)),
        ];
        Plot {
            title,
            x: axis,
            y: Axis::log("microseconds a search", 10),
            series,
        }
        .to_svg()
    }

    /// Each file's name and contents.
    pub fn files(&self) -> [(&'static str, String); 5] {
        let Shape { keys, fan_out } = self.by_hops[0].shape;
        let keys = show_count(keys as f64);
        let hops = || Axis::linear("hops to the donor");
        let reads = Plot {
            title: "A random read against distance".into(),
            x: hops(),
            y: Axis::linear("microseconds a read"),
            series: vec![
                series(
                    REMOTE_MEMORY,
                    &self.by_hops,
                    |row| row.hops,
                    |row| self.read_ns(row),
                ),
                series(
                    THIS_HOST,
                    &self.by_hops,
                    |row| row.hops,
                    |row| row.measured_read_ns.unwrap_or(f64::NAN),
                ),
            ],
        };
        let (children, size) = (
            Axis::log("children of a node", 2),
            Axis::linear("keys").ticks(show_count),
        );
        [
            ("read-hops.svg", reads.to_svg()),
            (
                "hops.svg",
                self.search_plot(
                    format!("A search of {keys} keys against distance"),
                    &self.by_hops,
                    hops(),
                    |row| row.hops,
                ),
            ),
            (
                "fan-out.svg",
                self.search_plot(
                    format!("A search of {keys} keys against fan-out"),
                    &self.by_fan_out,
                    children,
                    |row| row.shape.fan_out,
                ),
            ),
            (
                "size.svg",
                self.search_plot(
                    format!("A search with fan-out {fan_out} against size"),
                    &self.by_size,
                    size,
                    |row| row.shape.keys,
                ),
            ),
            ("study.json", format!("{:#}\n", self.json())),
        ]
    }

    fn json(&self) -> Value {
        let row = |row: &Row| {
            let mut fields = json!({
                "keys": row.shape.keys,
                "fan_out": row.shape.fan_out,
                "hops": row.hops,
                "tree_bytes": row.shape.pages() * 4096,
                "lines": row.search.lines,
                "pages": row.search.pages,
                "modelled_faults": row.search.faults,
                "modelled_remote_memory_ns": self.remote_memory_ns(row),
                "modelled_remote_swap_ns": self.remote_swap_ns(row),
                "measured_ns": row.search.measured_ns,
            });
            if let Some(measured) = row.measured_read_ns {
                fields["modelled_read_ns"] = self.read_ns(row).into();
                fields["measured_read_ns"] = measured.into();
            }
            fields
        };
        let rows = |rows: &[Row]| rows.iter().map(row).collect::<Value>();
        json!({
            "model": {
                "first_hop_ns": self.model.first_hop,
                "further_hop_ns": self.model.further_hop,
                "local_ns": self.model.local,
                "swap_ns": self.model.swap,
                "cores": self.model.cores,
                "outstanding": self.model.outstanding,
                "local_memory_bytes": self.local_memory,
            },
            "searches": self.searches,
            "by_hops": rows(&self.by_hops),
            "by_fan_out": rows(&self.by_fan_out),
            "by_size": rows(&self.by_size),
        })
    }

    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let CostModel {
            first_hop,
            further_hop,
            local,
            swap,
            cores,
            outstanding,
        } = self.model;
        writeln!(
            out,
            "Model: {first_hop} ns at one hop and {further_hop} ns for each more; cores {cores}, requests outstanding {outstanding}."
        )?;
        writeln!(
            out,
            "Swap: {local} ns a line and {swap} ns a fault, with {} of local memory.",
            size::show(self.local_memory)
        )?;
        writeln!(
            out,
            "The mesh is in the model alone, so measured times do not depend on hops."
        )?;
        writeln!(
            out,
            "\nA random read against distance (Figure 6), in microseconds\nhops  modelled  measured"
        )?;
        for row in &self.by_hops {
            let measured = row.measured_read_ns.unwrap_or(f64::NAN);
            writeln!(
                out,
                "{:>4} {:>9.3} {:>9.3}",
                row.hops,
                self.read_ns(row) / 1e3,
                measured / 1e3
            )?;
        }
        let tables = [
            ("distance", &self.by_hops),
            ("fan-out (Figure 9)", &self.by_fan_out),
            ("size (Figure 10)", &self.by_size),
        ];
        for (varied, rows) in tables {
            writeln!(out, "\nA search against {varied}, in microseconds")?;
            writeln!(
                out,
                "{:25}---counted--  ---------modelled--------  measured",
                ""
            )?;
            writeln!(
                out,
                "hops  fan-out       keys lines  pages  faults     swap   remote    region"
            )?;
            for row in rows {
                let (
                    Shape { keys, fan_out },
                    Search {
                        lines,
                        pages,
                        faults,
                        measured_ns,
                    },
                ) = (row.shape, row.search);
                let [swap, remote, measured] = [
                    self.remote_swap_ns(row),
                    self.remote_memory_ns(row),
                    measured_ns,
                ]
                .map(|ns| ns / 1e3);
                writeln!(
                    out,
                    "{:>4} {fan_out:>8} {keys:>10} {lines:>5.1} {pages:>6.1} {faults:>7.3} {swap:>8.1} {remote:>8.1} {measured:>9.3}",
                    row.hops
                )?;
            }
        }
        Ok(())
    }
}
