//! The results, which are also the JSON, and what they come to.

mod html;
mod plot;
mod sections;
mod verdict;

use std::fmt::Write;

use serde::Serialize;

use crate::advice::Advice;
use crate::sharing::Structure;
use crate::traffic::{Geometry, Traffic};
pub use verdict::Verdict;

/// It rises when a field goes or changes its meaning.
pub const FORMAT: u32 = 1;

#[derive(Debug, Serialize)]
pub struct Report {
    pub format: u32,
    pub trace: String,
    pub figures: &'static str,
    pub nodes: u64,
    pub accesses: u64,
    pub runtime_accesses: u64,
    pub lines: u64,
    /// Those that only the runtime touches, which are not in `lines`.
    pub runtime_lines: u64,
    pub line_bytes: u64,
    pub cache: Option<Geometry>,
    pub pace_ns: u64,
    pub duration_ns: u64,
    pub verdict: Verdict,
    /// Ours comes first, if the trace is a recording.
    pub models: Vec<Model>,
    pub sharing: Option<Vec<Structure>>,
    pub miss_curve: Option<Vec<Point>>,
    pub advice: Option<Advice>,
}

#[derive(Debug, Serialize)]
pub struct Model {
    pub name: &'static str,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub directory: Directory,
    pub fireplane_fetch_ns: Option<f64>,
    /// Lines written back or invalidated, whether they were cached or not.
    pub flushes: Option<u64>,
    /// The part of the traffic that is the engines' polling. Only our model has it.
    pub polling: Option<Polling>,
}

#[derive(Debug, Serialize)]
pub struct Directory {
    pub bits_per_line: u64,
    pub bits_per_copy: u64,
    /// For the most lines that were cached at once.
    pub bytes: u64,
}

#[derive(Debug, Serialize)]
pub struct Polling {
    /// The shortest of the engines' periods.
    pub period_ns: u64,
    pub longest_period_ns: u64,
    /// Passes that were recorded, beyond those that the periods account for.
    pub extra_passes: u64,
    pub lines: u64,
    pub messages: u64,
    pub bytes: u64,
}

#[derive(Debug, Serialize)]
pub struct Point {
    pub cache_bytes: u64,
    pub misses: u64,
}

impl Report {
    /// For a terminal.
    pub fn text(&self) -> String {
        let mut text = format!("{}\n\n{}\n", sections::setting(self), self.verdict.summary);
        for section in sections::all(self) {
            _ = writeln!(text, "\n{}\n{}", section.title, section.finding);
            for table in section.tables.iter().filter(|table| !table.is_detail) {
                let rows: Vec<Vec<String>> = (table.rows.iter())
                    .map(|row| row.iter().map(|cell| printable(cell)).collect())
                    .collect();
                let width =
                    |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
                text.push('\n');
                for row in &rows {
                    for (column, cell) in row.iter().enumerate() {
                        let width = width(column).unwrap_or(0);
                        _ = match column {
                            0 => write!(text, "  {cell:<width$}"),
                            _ => write!(text, "  {cell:>width$}"),
                        };
                    }
                    text.push('\n');
                }
            }
        }
        text
    }
}

/// A structure's name must not drive the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
