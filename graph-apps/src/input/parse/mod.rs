//! Parses a block of a file's body, given the file's layout.

mod fast;
pub mod name;
pub mod number;
pub mod records;

use super::Error;
use super::error::{refuse, shown};
use super::layout::{Columns, Layout, Naming, Shape};
use super::names::Texts;
use records::{BadQuote, Comments, Record, Records, trim};

/// What one block holds. A vertex is its number, or an index into `names` if vertices are text.
#[derive(Default)]
pub struct Batch {
    pub edges: Vec<[u64; 2]>,
    pub weights: Vec<f32>,
    /// Vertices that have a line of their own.
    pub lone: Vec<u64>,
    pub names: Texts,
    pub legacy_names: bool,
    pub lines: u64,
    /// The offset of a last row whose quotes the block does not close. `lines` stops before it.
    pub unfinished: Option<usize>,
    /// Its line counts from the start of the block.
    pub error: Option<Error>,
}

pub struct Parser<'a> {
    layout: &'a Layout,
    fast: Option<fast::Plan>,
}

impl<'a> Parser<'a> {
    pub fn new(layout: &'a Layout) -> Self {
        Self {
            layout,
            fast: fast::Plan::new(layout),
        }
    }

    /// Replaces the contents of `batch` with those of `text`, which is whole lines.
    pub fn parse(&self, text: &[u8], batch: &mut Batch) {
        batch.edges.clear();
        batch.weights.clear();
        batch.lone.clear();
        batch.names.clear();
        (batch.legacy_names, batch.unfinished) = (false, None);
        batch.error = self.rows(text, batch).err();
    }

    fn rows(&self, text: &[u8], batch: &mut Batch) -> Result<(), Error> {
        let mut records = Records::new(text, self.layout.dialect);
        let mut record = Record::default();
        while !records.at_end() {
            if let Some(fast) = &self.fast {
                let before = batch.edges.len();
                records.offset += fast.parse(&text[records.offset..], batch);
                records.lines += (batch.edges.len() - before) as u64;
                if records.at_end() {
                    break;
                }
            }
            match records.read(&mut record) {
                Ok(()) => self
                    .row(&record, batch)
                    .map_err(|error| error.at(record.line))?,
                Err(BadQuote::Open) => {
                    batch.unfinished = Some(record.start);
                    break;
                }
                Err(BadQuote::Stray) => refuse!(record.line =>
                    "a quoted field goes on after its closing quote; a quote inside one must be \
                     doubled"),
            }
        }
        batch.lines = records.lines;
        Ok(())
    }

    fn row(&self, record: &Record<'_>, batch: &mut Batch) -> Result<(), Error> {
        if let Some(comment) = record.comment {
            return self.check_comment(comment);
        }
        let mut fields = record.filled();
        let Some(first) = fields.next() else {
            return Ok(());
        };
        match &self.layout.shape {
            Shape::Edges(columns) => self.edge(columns, record, batch)?,
            Shape::Vertices => {
                let vertex = self.vertex(first, 0, batch)?;
                batch.lone.push(vertex);
            }
            Shape::Adjacency => {
                let (first, attached) = split_at_colon(first);
                let source = self.vertex(first, 0, batch)?;
                batch.lone.push(source);
                for field in attached
                    .into_iter()
                    .chain(fields)
                    .filter(|&field| field != b":")
                {
                    let target = self.vertex(field, 1, batch)?;
                    batch.edges.push([source, target]);
                }
            }
        }
        Ok(())
    }

    fn edge(&self, columns: &Columns, record: &Record<'_>, batch: &mut Batch) -> Result<(), Error> {
        match (columns.tag, record.field(0)) {
            (Some(_), b"n") => return Ok(()),
            (Some(tag), first) if first != [tag] => {
                refuse!(
                    "expected a line that starts with `{}` or `c`, not {}",
                    char::from(tag),
                    shown(first)
                )
            }
            _ => {}
        }
        if record.fields.len() < columns.least || record.width() > columns.most {
            let (found, expected) = match record.width() {
                width if width > columns.most => (width, columns.most),
                _ => (record.fields.len(), columns.least),
            };
            let row = shown(&record.fields.join(&self.layout.dialect.separator));
            refuse!(
                "expected {expected} columns but found {found} in {row}{}",
                columns.advice
            );
        }
        let [source, target] = columns.ends.map(|column| record.field(column));
        if columns
            .header
            .as_ref()
            .is_some_and(|header| record.filled().eq(header.iter().map(Vec::as_slice)))
        {
            return Ok(());
        }
        let edge = [
            self.vertex(source, 0, batch)?,
            self.vertex(target, 1, batch)?,
        ];
        batch.edges.push(edge);
        if let Some(column) = columns.weight {
            batch
                .weights
                .push(number::weight(record.field(column), columns.mark)?);
        }
        Ok(())
    }

    /// `side` is 0 for a source and 1 for a target.
    fn vertex(&self, field: &[u8], side: usize, batch: &mut Batch) -> Result<u64, Error> {
        if field.is_empty() {
            refuse!("the {} vertex is missing", ["source", "target"][side]);
        }
        match self.layout.naming {
            Naming::Numbers | Naming::SeemNumbers => return self.id(field, side),
            Naming::Sides => batch
                .names
                .push(sided_name(side, self.id(field, side)?).as_bytes()),
            Naming::Text => {
                let name = name::clean(field, self.layout.encoding_known)?;
                batch.legacy_names |= name.legacy;
                batch.names.push(&name.text);
            }
        }
        Ok(batch.names.len() as u64 - 1)
    }

    fn id(&self, field: &[u8], side: usize) -> Result<u64, Error> {
        let Layout {
            naming,
            lowest,
            highest,
            ..
        } = *self.layout;
        let guessed = naming == Naming::SeemNumbers;
        let Some(id) = number::whole(field) else {
            let advice = if guessed {
                "; if vertices have names, pass --ids text"
            } else {
                ""
            };
            refuse!(
                "the vertex {} is not a whole number from {lowest} to {}{advice}",
                shown(field),
                highest[side]
            );
        };
        if guessed && number::is_zero_padded(field) {
            refuse!(
                "the vertex {} may be a name or the number {id}; pass --ids text or --ids numbers",
                shown(field)
            );
        }
        if id < lowest {
            refuse!(
                "vertex {id} is in a 1-based file, whose format numbers vertices from {lowest}"
            );
        }
        if id > highest[side] {
            refuse!(
                "vertex {id} is beyond the {} vertices that the file declares",
                highest[side]
            );
        }
        Ok(id)
    }

    /// Among named vertices, `#rust,#go` may be an edge between hashtags.
    fn check_comment(&self, comment: &[u8]) -> Result<(), Error> {
        if could_be_data(self.layout, comment) {
            refuse!(
                "{} may be a comment or name a vertex; pass --comments yes or --comments no",
                shown(comment)
            );
        }
        Ok(())
    }
}

/// Whether a line that was presumed to be a comment would also pass for a row.
pub fn could_be_data(layout: &Layout, comment: &[u8]) -> bool {
    if layout.naming != Naming::Text || layout.dialect.comments != Comments::Presumed {
        return false;
    }
    let is_word = comment
        .get(1)
        .is_some_and(|next| next.is_ascii_alphanumeric() || !next.is_ascii() || *next == b'_');
    is_word
        && match &layout.shape {
            Shape::Edges(columns) => {
                let fields = layout.dialect.split(comment);
                (columns.least..=columns.most).contains(&fields.len())
                    && columns.ends.iter().all(|&end| !fields[end].is_empty())
            }
            Shape::Adjacency | Shape::Vertices => true,
        }
}

pub fn sided_name(side: usize, id: u64) -> String {
    format!("{}{id}", ["L", "R"][side])
}

/// Takes the colon off the first field of `1: 2 3` or `1: 2, 3`.
pub fn split_at_colon(field: &[u8]) -> (&[u8], Option<&[u8]>) {
    match field.windows(2).position(|pair| pair == b": ") {
        Some(colon) => (trim(&field[..colon]), Some(trim(&field[colon + 1..]))),
        None => (field.strip_suffix(b":").unwrap_or(field), None),
    }
}
