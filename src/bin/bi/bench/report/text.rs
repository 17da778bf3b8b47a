//! The report on a terminal.

use super::Report;
use super::section::{Cell, Table, number};
use crate::operator::text::printable;

impl Report {
    pub fn to_text(&self) -> String {
        let mut lines: Vec<String> = (self.facts().iter())
            .map(|(name, value)| format!("{name:8} {}", printable(value)))
            .collect();
        lines.push("\nFigures are medians, ± half the distance between their quartiles.".into());
        for section in self.sections() {
            lines.push(format!(
                "\n{}\n{}",
                section.title,
                "=".repeat(section.title.len())
            ));
            lines.push(
                section
                    .tables
                    .iter()
                    .map(table)
                    .collect::<Vec<_>>()
                    .join("\n\n"),
            );
        }
        lines.push(String::new());
        lines.extend(
            self.notes
                .iter()
                .map(|note| format!("Note: {}", printable(note))),
        );
        let (headline, reason) = self.recommendation();
        lines.push(format!("\n{headline}\n{}", reason.replace(". ", ".\n")));
        lines.join("\n")
    }
}

fn cell(cell: &Cell) -> String {
    match cell {
        Cell::Text(text) => text.clone(),
        Cell::Figure(spread) => {
            let percent = 50.0 * (spread.p75 - spread.p25) / spread.median;
            let percent = if percent.is_finite() {
                format!("±{percent:.0}%")
            } else {
                String::new()
            };
            format!("{} {percent:>4}", number(spread.median))
        }
    }
}

fn table(table: &Table) -> String {
    let mut rows = vec![table.heading.clone()];
    rows.extend(table.rows.iter().map(|row| row.iter().map(cell).collect()));
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..table.heading.len()).map(width).collect();
    let mut text = table.caption.clone();
    for row in &rows {
        text += &format!("\n  {:1$}", row[0], widths[0]);
        for (cell, width) in row.iter().zip(&widths).skip(1) {
            text += &format!("  {cell:>width$}");
        }
    }
    text
}
