//! What the terminal and the page both show, and how numbers are written.

use crate::bench::spread::Spread;
use crate::svg::Plot;

pub struct Section {
    pub title: &'static str,
    /// How it was measured. The page alone has room for this and for the plots.
    pub method: String,
    pub plots: Vec<Plot>,
    pub tables: Vec<Table>,
}

pub struct Table {
    pub caption: String,
    pub heading: Vec<String>,
    pub rows: Vec<Vec<Cell>>,
}

impl Table {
    pub fn new(
        caption: &str,
        heading: impl IntoIterator<Item = impl Into<String>>,
        rows: impl IntoIterator<Item = Vec<Cell>>,
    ) -> Table {
        Table {
            caption: caption.to_owned(),
            heading: heading.into_iter().map(Into::into).collect(),
            rows: rows.into_iter().collect(),
        }
    }
}

pub enum Cell {
    Text(String),
    Figure(Spread),
}

impl Cell {
    pub fn text(text: impl ToString) -> Cell {
        Cell::Text(text.to_string())
    }

    /// A dash for what was not measured.
    pub fn figure(spread: Option<Spread>) -> Cell {
        spread.map_or(Cell::text("-"), Cell::Figure)
    }
}

/// Three significant digits, and all of those before the point.
pub fn number(value: f64) -> String {
    let decimals = match value {
        99.95.. => 0,
        9.995.. => 1,
        0.1.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

pub fn microseconds(time: f64) -> String {
    let (value, unit) = if time < 999.5 {
        (time, "µs")
    } else {
        (time / 1e3, "ms")
    };
    match number(value) {
        text if text.contains('.') => format!(
            "{} {unit}",
            text.trim_end_matches('0').trim_end_matches('.')
        ),
        text => format!("{text} {unit}"),
    }
}

/// Each of `values` once, in the order of first appearance.
pub fn distinct<T: PartialEq>(values: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for value in values {
        if !seen.contains(&value) {
            seen.push(value);
        }
    }
    seen
}
