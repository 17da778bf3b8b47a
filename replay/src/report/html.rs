//! The report as one page that needs no other file.

use std::fmt::Write;

use anyhow::Result;

use super::{Report, sections};

const STYLE: &str = "
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h1, td:first-child { overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; padding-top: 1rem; border-top: 1px solid #ddd }
.verdict { font-size: 1.1rem; padding: 1rem; background: #eef5fa; border-left: 4px solid #0072b2 }
.method { color: #555; font-size: 14px }
.exhibits { display: flex; flex-wrap: wrap; gap: 1.5rem 2.5rem; align-items: start }
.exhibits > * { max-width: 100%; margin: 0; overflow-x: auto }
figcaption { font-weight: 600; margin-bottom: .4rem }
.bars { display: grid; grid-template-columns: max-content 1fr; gap: .2rem .7rem; width: 33rem; white-space: nowrap; font-size: 14px }
.bars i { display: inline-block; height: 1em; min-width: 1px; margin-right: .4em; vertical-align: middle; background: #999 }
.bars .ours { background: #0072b2 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
td, th { text-align: right; padding: .15rem .7rem; border-bottom: 1px solid #e5e5e5 }
td:first-child, th:first-child { text-align: left; min-width: 5rem }
";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

impl Report {
    pub fn html(&self) -> Result<String> {
        let title = format!("Replay of {}", escape(&self.trace));
        let mut page = format!(
            "<!DOCTYPE html>\n<html lang=en><meta charset=utf-8>\
             <meta name=viewport content='width=device-width'>\
             <title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\
             <p>{}</p><p class=verdict>{}</p>\n",
            sections::setting(self),
            self.verdict.summary
        );
        for section in sections::all(self) {
            write!(
                page,
                "<h2>{}</h2><p>{}</p><p class=method>{}</p><div class=exhibits>",
                section.title, section.finding, section.method
            )?;
            for plot in &section.plots {
                page += &plot.html()?;
            }
            for table in &section.tables {
                page += "<div><table>";
                for (number, row) in table.rows.iter().enumerate() {
                    let tag = if number == 0 { "th" } else { "td" };
                    page += "\n<tr>";
                    for cell in row {
                        write!(page, "<{tag}>{}</{tag}>", escape(cell))?;
                    }
                }
                page += "</table></div>";
            }
            page += "</div>\n";
        }
        Ok(page + "</html>\n")
    }
}
