//! The formats that state their size: Matrix Market, DIMACS, and the comments of KONECT and SNAP.

use super::table::MAX_TITLE_ROWS;
use super::{Head, SAMPLE_ROWS};
use crate::input::error::{refuse, shown};
use crate::input::layout::{Columns, EdgeCount, Layout, Naming, Shape};
use crate::input::parse::number;
use crate::input::parse::records::{BLANKS, Comments, Dialect, Record, is_marked};
use crate::input::{Error, Weights, memory};

/// The words after `%%MatrixMarket`, in lower case.
pub fn banner(head: &Head<'_>) -> Option<Vec<String>> {
    // Below a title too: the size line must not pass for an edge.
    let first_lines = head
        .lines()
        .take(MAX_TITLE_ROWS)
        .map(|line| line.to_ascii_lowercase());
    let comments = first_lines.filter(|line| line.starts_with('%'));
    comments.chain(leading_comments(head)).find_map(|line| {
        let words = line
            .trim_start_matches(['%', ' '])
            .strip_prefix("matrixmarket")?;
        let words: Vec<_> = words.split_whitespace().map(String::from).collect();
        (line.starts_with("%%m") || words.first()? == "matrix").then_some(words)
    })
}

fn leading_comments<'a>(head: &Head<'a>) -> impl Iterator<Item = String> + use<'a> {
    head.lines()
        .take_while(|line| is_marked(line.as_bytes()))
        .map(|line| line.to_ascii_lowercase())
}

pub fn matrix_market(head: &mut Head<'_>) -> Result<Layout, Error> {
    let dialect = Dialect {
        separator: BLANKS,
        comments: Comments::Marked,
    };
    let rows = head.sample(dialect);
    let Some((size, entries)) = rows.split_first() else {
        refuse!("the file is empty: it has no Matrix Market size line");
    };
    let Some(words) = banner(head) else {
        refuse!(size.line =>
            "the `%%MatrixMarket` line is missing; if this is a plain edge list, pass --format \
             edges");
    };
    let word = |index: usize| words.get(index).map_or("", String::as_str);
    match (word(0), word(1)) {
        ("matrix", "coordinate") => {}
        ("matrix", "array") => {
            refuse!("this is a dense Matrix Market array; save it as a sparse, `coordinate` matrix")
        }
        _ => refuse!("the `%%MatrixMarket` line must go on with `matrix coordinate`"),
    }
    let weighted = head.weights == Weights::Keep;
    let width = match word(2) {
        "pattern" => 2,
        "real" | "double" | "integer" | "unsigned-integer" => 3,
        "complex" if weighted => refuse!("the entries of a complex matrix cannot be weights"),
        "complex" => 4,
        other => {
            refuse!("the Matrix Market field {other:?} is not pattern, integer, real or complex")
        }
    };
    let undirected = match word(3) {
        "general" => false,
        "skew-symmetric" if weighted => {
            refuse!("a skew-symmetric matrix has negative weights; weights must be 0 or more")
        }
        "symmetric" | "hermitian" | "skew-symmetric" => true,
        other => refuse!(
            "the Matrix Market symmetry {other:?} is not general, symmetric, skew-symmetric or \
             hermitian"
        ),
    };
    let [height, breadth, edges] = sizes(size, 0, "rows columns entries")?;
    if height != breadth {
        refuse!(size.line => "the matrix is {height} by {breadth}, but a graph's is square");
    }
    let weight = (weighted && width == 3).then_some(2);
    let columns = Columns {
        mark: head.mark(entries, weight, dialect),
        ..Columns::fixed(width, weight)
    };
    let mut layout = Layout::new(
        dialect,
        Shape::Edges(columns),
        Naming::Numbers,
        head.end_of(size),
    );
    declare(&mut layout, [height; 2], edges, size.line)?;
    Ok(Layout {
        undirected,
        edge_count: Some(EdgeCount::Exact(edges)),
        ..layout
    })
}

const DIMACS: Dialect = Dialect {
    separator: BLANKS,
    comments: Comments::Dimacs,
};

pub fn has_problem_line(head: &Head<'_>) -> bool {
    head.rows(DIMACS).next().is_some_and(|row| {
        row.field(0) == b"p"
            && row.width() == 4
            && [1, 2, 3].map(|at| number::is_numeric(row.field(at))) == [false, true, true]
    })
}

pub fn dimacs(head: &mut Head<'_>) -> Result<Layout, Error> {
    let mut rows = head.rows(DIMACS).filter(|row| row.field(0) != b"n");
    let Some(problem) = rows.next() else {
        refuse!("the file is empty: it has no DIMACS `p` line");
    };
    if problem.field(0) != b"p" {
        refuse!(problem.line =>
            "expected the DIMACS line `p sp VERTICES EDGES`; if this is a plain edge list, pass \
             --format edges");
    }
    let [vertices, edges] = sizes(&problem, 2, "p sp vertices edges")?;
    let rows: Vec<_> = rows.take(SAMPLE_ROWS).collect();
    // The PACE challenges leave the letter out.
    let tag = match rows.first().map(|row| row.field(0)) {
        Some(b"e") => Some(b'e'),
        Some(first) if number::is_numeric(first) && problem.field(1) != b"sp" => None,
        _ => Some(b'a'),
    };
    let source = usize::from(tag.is_some());
    let width = super::commonest(rows.iter().map(Record::width)).max(source + 2);
    let weight = (head.weights == Weights::Keep && width > source + 2).then_some(source + 2);
    if weight.is_some() && width > source + 3 {
        refuse!(rows[0].line => "an arc has several values, and none is known to be its weight");
    }
    let columns = Columns {
        tag,
        ends: [source, source + 1],
        mark: head.mark(&rows, weight, DIMACS),
        ..Columns::fixed(width, weight)
    };
    let mut layout = Layout::new(
        DIMACS,
        Shape::Edges(columns),
        Naming::Numbers,
        head.end_of(&problem),
    );
    declare(&mut layout, [vertices; 2], edges, problem.line)?;
    layout.undirected = tag != Some(b'a');
    layout.edge_count = Some(if tag == Some(b'e') {
        EdgeCount::OnceOrTwice(edges)
    } else {
        EdgeCount::Exact(edges)
    });
    Ok(layout)
}

/// The `sym`, `asym` or `bip` that a KONECT file starts with.
pub fn konect_kind(head: &Head<'_>) -> Option<&'static str> {
    let first = leading_comments(head).next()?;
    let word = first.strip_prefix('%')?.split_whitespace().next()?;
    ["sym", "asym", "bip"]
        .into_iter()
        .find(|&kind| kind == word)
}

/// Applies what the comments above an edge list say.
pub fn apply_remarks(head: &mut Head<'_>, layout: &mut Layout) -> Result<(), Error> {
    if let Some(kind) = konect_kind(head) {
        return konect(head, kind, layout);
    }
    for line in leading_comments(head) {
        if let ["#", "nodes:", _, "edges:", edges] = line.split_whitespace().collect::<Vec<_>>()[..]
        {
            layout.edge_count = edges.parse().ok().map(EdgeCount::Remark);
        }
        if line.starts_with("# undirected graph") && !head.options.undirected {
            head.notes.push(
                "a comment calls the graph undirected, but edges are directed without --undirected"
                    .into(),
            );
        }
    }
    Ok(())
}

fn konect(head: &mut Head<'_>, kind: &str, layout: &mut Layout) -> Result<(), Error> {
    layout.undirected = kind != "asym";
    if layout.naming == Naming::Text {
        return Ok(());
    }
    (layout.naming, layout.lowest) = (Naming::Numbers, 1);
    if kind == "bip" {
        layout.naming = Naming::Sides;
        head.notes.push(
            "the graph is bipartite: the first column's vertices are L1, L2... and the second's \
             R1, R2..."
                .into(),
        );
    }
    let second = head
        .records(head.dialect(BLANKS))
        .nth(1)
        .unwrap_or_default();
    let fields = layout.dialect.split(
        second
            .comment
            .and_then(|line| line.get(1..))
            .unwrap_or_default(),
    );
    let fields: Vec<_> = fields
        .iter()
        .flat_map(|field| field.split(u8::is_ascii_whitespace))
        .collect();
    if fields.len() != 3 || !fields.iter().all(|field| number::is_numeric(field)) {
        return Ok(());
    }
    let size = Record {
        fields: fields.into_iter().map(Into::into).collect(),
        ..second
    };
    let [edges, sources, targets] = sizes(&size, 0, "% edges vertices vertices")?;
    layout.edge_count = Some(EdgeCount::Remark(edges));
    let counts = if kind == "bip" {
        [sources, targets]
    } else {
        [sources.max(targets); 2]
    };
    declare(layout, counts, edges, size.line)
}

/// The numbers that end a size line, from field `first` on.
fn sizes<const N: usize>(row: &Record<'_>, first: usize, form: &str) -> Result<[u64; N], Error> {
    let mut sizes = [0; N];
    for (column, size) in (first..).zip(&mut sizes) {
        let field = row.field(column);
        match number::whole(field) {
            Some(number) if row.width() == first + N => *size = number,
            None if field.len() > 19 && field.iter().all(u8::is_ascii_digit) => {
                refuse!(row.line => "the declared size {} is too large", shown(field))
            }
            _ => {
                refuse!(row.line =>
                    "expected the size line `{form}`, not {}", shown(&row.fields.join(&b' ')))
            }
        }
    }
    Ok(sizes)
}

/// Makes the vertices `1..=count`, on each side.
fn declare(layout: &mut Layout, counts: [u64; 2], edges: u64, line: u64) -> Result<(), Error> {
    let vertices = if layout.naming == Naming::Sides {
        counts[0].saturating_add(counts[1])
    } else {
        counts[0]
    };
    if vertices == 0 {
        refuse!(line => "the graph is empty: the file declares 0 vertices");
    }
    if let Err(error) = memory::check_fits(vertices, edges) {
        refuse!(line => "the declared size cannot be loaded: {error}");
    }
    (layout.lowest, layout.highest, layout.declares_vertices) = (1, counts, true);
    Ok(())
}
