//! Finds where the title, the header and the edges of a table or an edge list are.

use std::borrow::Cow;

use super::columns::{self, Choice};
use super::headings::{self, Role};
use super::{Head, SAMPLE_ROWS, commonest, holds_numbers, separator};
use crate::input::error::shown;
use crate::input::layout::{Columns, Layout, Naming, Shape};
use crate::input::parse::records::{BLANKS, Dialect, Record};
use crate::input::parse::{could_be_data, number};
use crate::input::{Error, Format};

pub const MAX_TITLE_ROWS: usize = 50;

pub fn layout(head: &mut Head<'_>, format: Format) -> Result<Layout, Error> {
    let dialect = head.dialect(separator::find(head, format)?);
    let choice = Choice::parse(&head.options.columns)?;
    let stated = usize::from(separator::stated(head).is_some());
    let rows: Vec<_> = head.rows(dialect).skip(stated).take(SAMPLE_ROWS).collect();
    if rows.is_empty() {
        let shape = Shape::Edges(Columns::fixed(2, None));
        return Ok(Layout::new(
            dialect,
            shape,
            head.naming(std::iter::empty()),
            head.text.len(),
        ));
    }
    let table = Table {
        head,
        dialect,
        choice: &choice,
        width: commonest(rows.iter().rev().map(|row| row.filled().count())),
        rows: &rows,
    };
    let (titles, has_header) = table.start()?;
    let header = has_header.then(|| &rows[titles]);
    let edges = &rows[titles + usize::from(has_header)..];
    if let Some(last) = rows[..titles].last() {
        let first = shown(
            &rows[0]
                .filled()
                .collect::<Vec<_>>()
                .join(&dialect.separator),
        );
        head.notes
            .push(format!("skipped the title {first}, to line {}", last.line));
    }

    let above = head
        .records(dialect)
        .take_while(|record| record.start < rows[titles].start);
    let comments: Vec<_> = above.filter(|record| record.comment.is_some()).collect();
    let commented = comments
        .last()
        .filter(|_| !has_header && head.options.header.is_none());
    let commented = commented.and_then(|comment| commented_header(comment, dialect, edges));
    let mut columns = match header.or(commented.as_ref()) {
        Some(header) => columns::by_header(head, &choice, header, edges)?,
        None => columns::by_position(head, &choice, edges, dialect)?,
    };
    columns.mark = head.mark(edges, columns.weight, dialect);

    let naming = head.naming(
        edges
            .iter()
            .map(|row| columns.ends.map(|end| row.field(end)).to_vec()),
    );
    if naming == Naming::Text
        && header.is_none()
        && commented.is_none()
        && head.options.header.is_none()
    {
        let [source, target] = columns.ends.map(|end| shown(edges[0].field(end)));
        head.notes.push(format!(
            "line {} was read as an edge from {source} to {target}; --header yes takes it for a \
             header",
            edges[0].line
        ));
    }
    // Gephi gives each edge a type.
    let says_undirected = |row: &Record<'_>| {
        row.filled()
            .skip(2)
            .any(|field| field.eq_ignore_ascii_case(b"undirected"))
    };
    if !head.options.undirected && edges.iter().any(says_undirected) {
        head.notes.push(
            "a column calls edges undirected, but they are directed without --undirected".into(),
        );
    }
    // Comments below a header belong to the body, which checks that they are not edges.
    let body = match header {
        Some(header) => head.start_of(
            head.records(dialect)
                .find(|next| next.start > header.start)
                .as_ref(),
        ),
        None => head.start_of(edges.first()),
    };
    let layout = Layout::new(dialect, Shape::Edges(columns), naming, body);
    let doubtful = comments
        .iter()
        .find(|line| could_be_data(&layout, line.comment.unwrap_or_default()));
    if let (Some(comment), None, None) = (doubtful, header, commented) {
        head.notes.push(format!(
            "line {} was skipped as a comment; --comments no reads it as an edge",
            comment.line
        ));
    }
    Ok(layout)
}

/// A comment such as `# target source weight` just above the edges.
fn commented_header(
    comment: &Record<'_>,
    dialect: Dialect,
    edges: &[Record<'_>],
) -> Option<Record<'static>> {
    let text = comment.comment?;
    let words = &text[text.iter().position(|byte| !b"#%/ \t".contains(byte))?..];
    let fields = dialect.split(words).into_iter().map(Cow::Owned).collect();
    let header = Record {
        line: comment.line,
        start: comment.start,
        fields,
        comment: None,
    };
    // A sentence such as `# edges from A to B` has those words too.
    let all_known = dialect.separator != BLANKS
        || header
            .filled()
            .take(2)
            .all(|word| headings::role(word).is_some());
    (all_known && headings::names_both_ends(&header) && header.width() == edges.first()?.width())
        .then_some(header)
}

struct Table<'a> {
    head: &'a Head<'a>,
    dialect: Dialect,
    choice: &'a Choice,
    /// Not empty.
    rows: &'a [Record<'a>],
    /// How many fields most rows fill.
    width: usize,
}

impl Table<'_> {
    /// The number of title rows, and whether a header follows them.
    fn start(&self) -> Result<(usize, bool), Error> {
        let said = self.head.options.header;
        if said != Some(false)
            && let Some(found) = self.named_header()?
        {
            return Ok((found, true));
        }
        if let Some(first) = self.first_numeric_row() {
            return Ok(match (said, first.checked_sub(1)) {
                (Some(true), above) => (above.unwrap_or(0), true),
                (None, Some(above)) if self.rows[above].filled().count() == self.width => {
                    (above, true)
                }
                _ => (first, false),
            });
        }
        let is_title = |row: &&Record<'_>| {
            self.dialect.separator != BLANKS && row.filled().count() < 2 && could_be_title(row)
        };
        let titles = self
            .rows
            .iter()
            .take(MAX_TITLE_ROWS)
            .take_while(is_title)
            .count();
        // A row such as `alice,` just above the edges is more likely a broken edge than a title.
        let next_is_adjacent =
            |next: &Record<'_>| titles > 0 && self.rows[titles - 1].line + 1 == next.line;
        let Some(next) = self.rows.get(titles) else {
            return Ok((0, said == Some(true)));
        };
        let has_header = said.map_or_else(|| self.is_header(titles), Ok)?;
        Ok(
            if !has_header && next_is_adjacent(next) && self.rows[titles - 1].fields.len() > 1 {
                (0, false)
            } else {
                (titles, has_header)
            },
        )
    }

    /// The row whose words name the two ends.
    fn named_header(&self) -> Result<Option<usize>, Error> {
        let mut candidates = self
            .rows
            .iter()
            .take(MAX_TITLE_ROWS)
            .take_while(|row| !self.is_numeric(row));
        let Some(found) = candidates.position(|row| {
            let fits = self.dialect.separator != BLANKS || row.width() <= self.width;
            fits && (self.choice.is_named_in(row) || headings::names_both_ends(row))
        }) else {
            return Ok(None);
        };
        let is_sure = self.head.options.header.is_some()
            || self.choice.has_names()
            || self.words_above_numbers(found).next().is_some();
        if !is_sure && self.recurs(found) {
            return Err(self.ambiguous(found, "its words also occur as vertices"));
        }
        let like_edges = self.rows[..found]
            .iter()
            .filter(|row| row.filled().count() == self.width);
        if !is_sure && like_edges.count() > 2 {
            return Err(self.ambiguous(found, "the rows above it look like edges"));
        }
        Ok(Some(found))
    }

    /// Where edges between numbers start, if only titles and a header come before them.
    fn first_numeric_row(&self) -> Option<usize> {
        let first = self
            .rows
            .iter()
            .take(MAX_TITLE_ROWS)
            .position(|row| self.is_numeric(row))?;
        let (above, below) = self.rows.split_at(first);
        let numeric = below.iter().filter(|row| self.is_numeric(row)).count();
        let is_full = |row: &&Record<'_>| row.filled().count() == self.width;
        if 2 * numeric <= below.len() || numeric < above.iter().filter(is_full).count() {
            return None;
        }
        // A row such as `1 x` is a bad edge, which the parser must get to see.
        let is_text = |row: &Record<'_>| match self.ends(row) {
            [source, target] if is_full(&row) => is_word(source) && is_word(target),
            _ => could_be_title(row),
        };
        Some(above.iter().take_while(|row| is_text(row)).count())
    }

    /// Whether a first row of unfamiliar words, above named vertices, is a header.
    fn is_header(&self, index: usize) -> Result<bool, Error> {
        let row = &self.rows[index];
        if index + 1 == self.rows.len() || !row.filled().all(is_word) {
            return Ok(false);
        }
        let headings: Vec<_> = self.words_above_numbers(index).collect();
        if headings
            .iter()
            .any(|word| matches!(headings::role(word), Some((Role::Weight, _))))
        {
            return Ok(true);
        }
        if self.recurs(index) {
            return Ok(false);
        }
        // `node1,node2` is a header, unless the vertices below it have such names too.
        let ([source, target], [below, _]) = (self.ends(row), self.ends(&self.rows[index + 1]));
        let is_familiar = source.len() > 1
            && headings::are_partners(source, target)
            && below.get(..2) != source.get(..2);
        let is_header = is_familiar || !headings.is_empty();
        if !is_header && self.dialect.separator != BLANKS {
            return Err(self.ambiguous(index, "its words do not occur again as vertices"));
        }
        Ok(is_header)
    }

    fn ambiguous(&self, index: usize, why: &str) -> Error {
        let row = &self.rows[index];
        let text = shown(&row.fields.join(&self.dialect.separator));
        let advice = "pass --header yes or --header no";
        Error::new(format!(
            "{text} may be a header or an edge, since {why}; {advice}"
        ))
        .at(row.line)
    }

    /// The words of a row that have numbers below them.
    fn words_above_numbers(&self, index: usize) -> impl Iterator<Item = &[u8]> {
        let (row, below) = (&self.rows[index], &self.rows[index + 1..]);
        let columns = (0..row.width())
            .filter(move |&column| is_word(row.field(column)) && holds_numbers(below, column));
        columns.map(move |column| row.field(column))
    }

    /// Whether an end of a row is also an end of a different row, anywhere in the head.
    fn recurs(&self, index: usize) -> bool {
        let own = self.ends(&self.rows[index]);
        self.head.rows(self.dialect).any(|other| {
            let ends = self.ends(&other);
            ends != own && ends.iter().any(|end| !end.is_empty() && own.contains(end))
        })
    }

    /// The fields that would be a row's ends if there were no header.
    fn ends<'r>(&self, row: &'r Record<'_>) -> [&'r [u8]; 2] {
        match self.choice.end_positions() {
            Some(ends) => ends.map(|end| row.field(end)),
            None => {
                let mut fields = row.filled().filter(|field| !columns::is_arrow(field));
                [(); 2].map(|()| fields.next().unwrap_or_default())
            }
        }
    }

    fn is_numeric(&self, row: &Record<'_>) -> bool {
        self.ends(row).into_iter().all(number::is_numeric)
    }
}

fn is_word(field: &[u8]) -> bool {
    !field.is_empty() && !number::is_numeric(field)
}

/// A row that starts with a digit is more likely an edge with the wrong separator.
fn could_be_title(row: &Record<'_>) -> bool {
    row.filled()
        .next()
        .is_some_and(|first| is_word(first) && !first[0].is_ascii_digit())
}
