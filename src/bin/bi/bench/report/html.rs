//! The report as one page, which loads nothing and runs no script.

use super::Report;
use super::section::{Cell, Section, Table, number};
use crate::operator::text::printable;

const STYLE: &str = include_str!("page.css");

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

/// An element that holds only text.
fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}

fn each<T>(items: impl IntoIterator<Item = T>, markup: impl FnMut(T) -> String) -> String {
    items.into_iter().map(markup).collect()
}

impl Report {
    pub fn to_html(&self) -> String {
        let (headline, reason) = self.recommendation();
        let (headline, reason) = (element("h2", &headline), element("p", &reason));
        let facts = each(self.facts(), |(name, value)| {
            element("dt", name) + &element("dd", &printable(&value))
        });
        let notes = each(&self.notes, |note| element("li", &printable(note)));
        let sections = self.sections();
        let links = each(sections.iter().enumerate(), |(index, section)| {
            format!(
                "<a href=\"#section-{index}\">{}</a>\n",
                escape(section.title)
            )
        });
        let sections = each(sections.iter().enumerate(), |(index, content)| {
            section(index, content)
        });
        format!(
            r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>bi bench</title>
<style>
{STYLE}</style>
</head>
<body>
<h1>What Bounded Incoherence costs on this host</h1>
<nav>{links}</nav>
<div class="recommendation">{headline}{reason}</div>
<dl>{facts}</dl>
<ul>{notes}</ul>
<p>Figures are medians. The range under each, and the whiskers in plots, span the quartiles.</p>
{sections}</body>
</html>"#
        )
    }
}

fn section(index: usize, section: &Section) -> String {
    format!(
        "<section id=\"section-{index}\">{}{}\n<div class=\"plots\">{}</div>\n<div class=\"tables\">{}</div></section>\n",
        element("h2", section.title),
        element("p", &section.method),
        each(&section.plots, |plot| {
            let title = escape(&plot.title).replace('"', "&quot;");
            format!(
                "<figure role=\"img\" aria-label=\"{title}\">{}</figure>",
                plot.to_svg()
            )
        }),
        each(&section.tables, table),
    )
}

fn table(table: &Table) -> String {
    let cell = |cell: &Cell| match cell {
        Cell::Text(text) => element("td", text),
        Cell::Figure(spread) => {
            let [median, low, high] = [spread.median, spread.p25, spread.p75].map(number);
            format!("<td>{median}<small>{low}–{high}</small></td>")
        }
    };
    format!(
        "<div><table>{}\n<tr>{}</tr>\n{}</table></div>\n",
        element("caption", &table.caption),
        each(&table.heading, |text| element("th", text)),
        each(&table.rows, |row| format!("<tr>{}</tr>\n", each(row, cell))),
    )
}
