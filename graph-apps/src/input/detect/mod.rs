//! Settles a file's layout from its first lines, or says which flag would.

mod columns;
mod headings;
mod separator;
mod sized;
mod table;

use super::error::refuse;
use super::layout::{Layout, Naming, Shape};
use super::parse::number::{self, Mark};
use super::parse::records::{BLANKS, Comments, Dialect, Record, Records, is_marked};
use super::parse::split_at_colon;
use super::{Error, Format, Ids, Options, Weights};

/// The rows that decisions rest on.
const SAMPLE_ROWS: usize = 1000;

/// The start of a file, and what the user said about it.
pub struct Head<'a> {
    pub text: &'a [u8],
    /// The lines before `text`.
    pub skipped: u64,
    pub extension: &'a str,
    pub options: &'a Options,
    pub weights: Weights,
    pub notes: Vec<String>,
}

pub fn has_enough_rows(text: &[u8]) -> bool {
    let lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    lines
        .filter(|line| !line.is_empty() && !is_marked(line))
        .nth(SAMPLE_ROWS)
        .is_some()
}

pub fn layout(head: &mut Head<'_>) -> Result<Layout, Error> {
    let options = head.options;
    if options.separator.is_some_and(|mark| {
        !(mark.is_ascii_punctuation() || mark == ' ' || mark == '\t') || mark == '"'
    }) {
        refuse!("--separator takes `tab`, `space` or an ASCII punctuation mark other than a quote");
    }
    let format = match options.format {
        Some(format) => format,
        None => format_of(head)?,
    };
    let is_table = matches!(format, Format::EdgeList | Format::Csv | Format::Tsv);
    if !is_table && !options.columns.is_empty() {
        refuse!("--columns is for edge lists and tables; this format fixes its columns");
    }
    match format {
        Format::MatrixMarket => sized::matrix_market(head),
        Format::Dimacs => sized::dimacs(head),
        Format::Adjacency => Ok(adjacency(head)),
        Format::EdgeList | Format::Csv | Format::Tsv => {
            let mut layout = table::layout(head, format)?;
            sized::apply_remarks(head, &mut layout)?;
            Ok(layout)
        }
    }
}

/// Content decides before the name does.
fn format_of(head: &Head<'_>) -> Result<Format, Error> {
    if sized::banner(head).is_some() {
        return Ok(Format::MatrixMarket);
    }
    if sized::has_problem_line(head) {
        return Ok(Format::Dimacs);
    }
    if let Some(name) = foreign_format(head) {
        refuse!(
            "this looks like {name}, which is not read; export an edge list or CSV, or pass \
             --format if it is one"
        );
    }
    Ok(match head.extension {
        "mtx" | "mm" => Format::MatrixMarket,
        "gr" | "dimacs" => Format::Dimacs,
        "adj" | "adjlist" => Format::Adjacency,
        "csv" => Format::Csv,
        "tsv" | "tab" => Format::Tsv,
        "v" => refuse!("a .v file lists only vertices; give the .e file beside it"),
        _ => Format::EdgeList,
    })
}

fn foreign_format(head: &Head<'_>) -> Option<&'static str> {
    let mut lines = head
        .lines()
        .filter(|line| !is_marked(line.as_bytes()))
        .map(|line| line.to_ascii_lowercase());
    let first = lines.next()?;
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| first.starts_with(prefix));
    let opens = |bracket| {
        first.contains(bracket)
            || lines
                .clone()
                .next()
                .is_some_and(|next| next.starts_with(bracket))
    };
    match head.extension {
        _ if starts(&["<?xml", "<!doctype", "<html", "<graphml", "<gexf"]) => {
            Some("XML or a web page")
        }
        _ if starts(&["{\"", "[{", "[["]) || first == "{" || first == "[" => Some("JSON"),
        _ if starts(&["*vertices", "*network"]) => Some("a Pajek file"),
        _ if starts(&["digraph", "graph", "strict "]) && opens('{') => Some("a Graphviz file"),
        _ if starts(&["version https://git-lfs"]) => Some("a Git LFS pointer"),
        _ if first == "graph [" => Some("GML"),
        "gml" => Some("GML"),
        "metis" | "graph"
            if first.split_whitespace().next() == Some(&lines.clone().count().to_string()) =>
        {
            Some("a METIS file")
        }
        _ => None,
    }
}

fn adjacency(head: &Head<'_>) -> Layout {
    let by_blanks = head.sample(head.dialect(BLANKS));
    let has_words = by_blanks
        .iter()
        .flat_map(Record::filled)
        .any(|field| !number::is_numeric(split_at_colon(field).0));
    let splits = |&mark: &u8| {
        head.sample(head.dialect(mark))
            .iter()
            .any(|row| row.fields.len() > 1)
    };
    let marks: &[u8] = if has_words { b"\t;," } else { b";," };
    let separator = head
        .options
        .separator
        .map(|mark| mark as u8)
        .or_else(|| marks.iter().copied().find(splits));
    let dialect = head.dialect(separator.unwrap_or(BLANKS));

    let rows = head.sample(dialect);
    let (header, rows) = rows.split_at(
        rows.len()
            .min(usize::from(head.options.header == Some(true))),
    );
    let body = if header.is_empty() {
        0
    } else {
        head.start_of(rows.first())
    };
    let vertices = rows.iter().map(|row| {
        row.filled()
            .map(|field| split_at_colon(field).0)
            .filter(|field| !field.is_empty())
            .collect()
    });
    Layout::new(dialect, Shape::Adjacency, head.naming(vertices), body)
}

impl<'a> Head<'a> {
    /// The first lines that are not blank, trimmed.
    fn lines(&self) -> impl Iterator<Item = String> + Clone + use<'a> {
        let lines = self
            .text
            .split(|&byte| byte == b'\n')
            .map(<[u8]>::trim_ascii);
        lines
            .filter(|line| !line.is_empty())
            .map(|line| String::from_utf8_lossy(line).into_owned())
    }

    fn dialect(&self, separator: u8) -> Dialect {
        let comments = match self.options.comments {
            None => Comments::Presumed,
            Some(true) => Comments::Marked,
            Some(false) => Comments::None,
        };
        Dialect {
            separator,
            comments,
        }
    }

    /// Every comment and every row that is not empty, with its line in the file. A line with a bad
    /// quote is one field here; if it is in the body, the parser refuses it.
    fn records(&self, dialect: Dialect) -> impl Iterator<Item = Record<'a>> + use<'a> {
        let mut records = Records::new(self.text, dialect);
        records.lines = self.skipped;
        let next = move || {
            let mut record = Record::default();
            (!records.at_end()).then(|| {
                if records.read(&mut record).is_err() {
                    records.read_raw(&mut record);
                }
                record
            })
        };
        std::iter::from_fn(next).filter(|record| record.comment.is_some() || record.width() > 0)
    }

    fn rows(&self, dialect: Dialect) -> impl Iterator<Item = Record<'a>> + use<'a> {
        self.records(dialect)
            .filter(|record| record.comment.is_none())
    }

    fn sample(&self, dialect: Dialect) -> Vec<Record<'a>> {
        self.rows(dialect).take(SAMPLE_ROWS).collect()
    }

    fn start_of(&self, row: Option<&Record<'_>>) -> usize {
        row.map_or(self.text.len(), |row| row.start)
    }

    /// The offset after the line that `row` starts on.
    fn end_of(&self, row: &Record<'_>) -> usize {
        row.start + memchr::memchr(b'\n', &self.text[row.start..]).map_or(0, |end| end + 1)
    }

    /// Vertices are text if most rows have a word, so that a stray word among numbers is an error.
    /// They are text too if any is padded with zeros, which would be lost otherwise.
    fn naming<'f>(&self, rows: impl Iterator<Item = Vec<&'f [u8]>>) -> Naming {
        let (mut all, mut worded, mut padded) = (0, 0, false);
        for vertices in rows {
            all += 1;
            worded += usize::from(
                vertices
                    .iter()
                    .any(|field| !field.is_empty() && !number::is_numeric(field)),
            );
            padded |= vertices.into_iter().any(number::is_zero_padded);
        }
        match self.options.ids {
            Some(Ids::Numbers) => Naming::Numbers,
            None if 2 * worded <= all && !padded => Naming::SeemNumbers,
            _ => Naming::Text,
        }
    }

    /// The decimal mark of a column: the first that a value leaves no doubt about.
    fn mark(&self, rows: &[Record<'_>], column: Option<usize>, dialect: Dialect) -> Mark {
        let evident = |row: &Record<'_>| {
            let field = Some(row.field(column?)).filter(|field| number::is_numeric(field))?;
            number::evident_mark(str::from_utf8(field).ok()?)
        };
        match self
            .options
            .decimal
            .or_else(|| rows.iter().find_map(evident))
        {
            Some(decimal) => Mark::Known(decimal),
            None if dialect.separator == b';' => Mark::Doubtful,
            None => Mark::Unknown,
        }
    }
}

/// The commonest value; of several, the one that comes first.
fn commonest(values: impl Iterator<Item = usize>) -> usize {
    let mut counts = hashbrown::HashMap::new();
    for (place, value) in values.enumerate() {
        counts
            .entry(value)
            .or_insert((0, std::cmp::Reverse(place)))
            .0 += 1;
    }
    counts
        .into_iter()
        .max_by_key(|&(_, rank)| rank)
        .map_or(0, |(value, _)| value)
}

/// Whether more than half of a column's values are numbers.
fn holds_numbers(rows: &[Record<'_>], column: usize) -> bool {
    let values = || {
        rows.iter()
            .map(|row| row.field(column))
            .filter(|field| !field.is_empty())
    };
    2 * values().filter(|field| number::is_numeric(field)).count() > values().count()
}
