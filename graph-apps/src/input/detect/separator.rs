//! Finds what separates a table's columns.

use super::table::MAX_TITLE_ROWS;
use super::{Head, headings};
use crate::input::error::refuse;
use crate::input::parse::number;
use crate::input::parse::records::{BLANKS, Record};
use crate::input::{Error, Format};

/// In order of preference.
const MARKS: [u8; 4] = *b"\t;,|";

/// The separator in Excel's first line `sep=;`.
pub fn stated(head: &Head<'_>) -> Option<u8> {
    let line = head.text.split(|&byte| byte == b'\n').next()?;
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    match line {
        [b's', b'e', b'p', b'=', mark] | [b'"', b's', b'e', b'p', b'=', mark, b'"']
            if *mark != b'"' =>
        {
            Some(*mark)
        }
        _ => None,
    }
}

pub fn find(head: &Head<'_>, format: Format) -> Result<u8, Error> {
    if let Some(mark) = head
        .options
        .separator
        .map(|mark| mark as u8)
        .or_else(|| stated(head))
    {
        return Ok(mark);
    }
    let by_blanks = head.sample(head.dialect(BLANKS));
    if by_blanks.first().is_some_and(|row| {
        row.width() == 3 && row.field(2).starts_with(b"{") && !row.field(0).ends_with(b",")
    }) {
        return Ok(BLANKS);
    }
    let samples = MARKS.map(|mark| (mark, head.sample(head.dialect(mark))));
    let has_header = |rows: &[Record<'_>]| {
        rows.iter()
            .take(MAX_TITLE_ROWS)
            .any(headings::names_both_ends)
    };
    let split_rows = |rows: &[Record<'_>]| rows.iter().filter(|row| row.fields.len() > 1).count();
    if let Some((mark, _)) = samples
        .iter()
        .find(|(_, rows)| has_header(rows) && (split_rows(rows) > 1 || split_rows(&by_blanks) < 2))
    {
        return Ok(*mark);
    }
    if has_header(&by_blanks)
        && samples
            .iter()
            .all(|(_, rows)| split_rows(rows) < rows.len())
    {
        return Ok(BLANKS);
    }

    // Rows such as `1 2`, where the tab or comma in others is part of a mix or of a later column.
    let numeric = |row: &&Record<'_>| {
        [0, 1]
            .iter()
            .all(|&at| !row.field(at).is_empty() && row.field(at).iter().all(u8::is_ascii_digit))
    };
    let numeric_rows = |rows: &[Record<'_>]| rows.iter().filter(numeric).count();
    let most_numeric = samples
        .iter()
        .map(|(_, rows)| numeric_rows(rows))
        .max()
        .unwrap_or(0);
    let has_empty_cell = samples[0]
        .1
        .iter()
        .any(|row| row.filled().count() < row.width());
    let all_tabbed = split_rows(&samples[0].1) == samples[0].1.len();
    if numeric_rows(&by_blanks) > most_numeric
        && 2 * numeric_rows(&by_blanks) >= by_blanks.len()
        && !(has_empty_cell && all_tabbed)
    {
        return Ok(BLANKS);
    }

    let best = samples
        .iter()
        .map(|(_, rows)| split_rows(rows))
        .max()
        .unwrap_or(0);
    let mut tied = samples
        .iter()
        .filter(|(_, rows)| best > 0 && split_rows(rows) == best);
    let Some((mark, rows)) = tied.next() else {
        return Ok(BLANKS);
    };
    let is_rare = format == Format::EdgeList && 2 * best < rows.len() && most_numeric == 0;
    if is_rare || *mark == b',' && commas_are_decimal(&by_blanks) {
        return Ok(BLANKS);
    }
    let is_even = |rows: &[Record<'_>]| {
        rows.iter()
            .all(|row| row.fields.len() == rows[0].fields.len())
    };
    let is_rival = |(other, split): &&(u8, Vec<Record<'_>>)| {
        *mark != b'\t' && is_even(split) && !(*other == b',' && commas_are_decimal(rows))
    };
    match tied.find(is_rival) {
        Some((other, _)) if is_even(rows) => refuse!(rows[0].line =>
            "either {:?} or {:?} could separate the columns; pass --separator with one of them",
            char::from(*mark), char::from(*other)),
        Some((other, _)) => Ok(*other),
        None => Ok(*mark),
    }
}

/// Whether commas occur only in numbers after the two vertices.
fn commas_are_decimal(rows: &[Record<'_>]) -> bool {
    let fits = |(column, field): (usize, &[u8])| {
        !field.contains(&b',') || column >= 2 && number::is_numeric(field)
    };
    rows.iter().all(|row| row.filled().enumerate().all(fits))
}
