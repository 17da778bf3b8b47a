//! Chooses the source, target and weight among a table's columns.

use hashbrown::HashSet;

use super::headings::{self, Rank, Role};
use super::{Head, commonest, holds_numbers, sized};
use crate::input::error::{refuse, shown};
use crate::input::layout::Columns;
use crate::input::parse::number;
use crate::input::parse::records::{BLANKS, Dialect, Record};
use crate::input::{Error, Weights};

/// What `--columns` says: nothing, the two ends, or those and the weight.
pub struct Choice(Vec<Column>);

enum Column {
    Position(usize),
    Named(String),
}

impl Choice {
    pub fn parse(words: &[String]) -> Result<Self, Error> {
        if !matches!(words.len(), 0 | 2 | 3) {
            refuse!("--columns takes SOURCE,TARGET or SOURCE,TARGET,WEIGHT");
        }
        let column = |word: &String| match word.trim().parse::<usize>() {
            Ok(0) => refuse!("--columns counts from 1"),
            Ok(number) => Ok(Column::Position(number - 1)),
            Err(_) => Ok(Column::Named(word.trim().into())),
        };
        words.iter().map(column).collect::<Result<_, _>>().map(Self)
    }

    pub fn end_positions(&self) -> Option<[usize; 2]> {
        match self.0[..] {
            [Column::Position(source), Column::Position(target), ..] => Some([source, target]),
            _ => None,
        }
    }

    pub fn has_names(&self) -> bool {
        self.0
            .iter()
            .any(|column| matches!(column, Column::Named(_)))
    }

    pub fn is_named_in(&self, row: &Record<'_>) -> bool {
        self.has_names() && self.resolve(row).is_ok()
    }

    /// The chosen positions, given the header or else the first row.
    fn resolve(&self, row: &Record<'_>) -> Result<Vec<usize>, Error> {
        let mut positions = Vec::new();
        for column in &self.0 {
            let position = match column {
                Column::Position(position) if *position < row.fields.len() => *position,
                Column::Position(position) => {
                    refuse!(row.line =>
                        "--columns asks for column {}, but there are {}",
                        position + 1, row.fields.len())
                }
                Column::Named(name) => position_of(name, row)?,
            };
            if positions.contains(&position) {
                refuse!("--columns names column {} twice", position + 1);
            }
            positions.push(position);
        }
        Ok(positions)
    }
}

fn position_of(name: &str, header: &Record<'_>) -> Result<usize, Error> {
    let matching = |same: &dyn Fn(&[u8]) -> bool| {
        (0..header.width())
            .filter(|&at| same(header.field(at)))
            .collect::<Vec<_>>()
    };
    let mut found = matching(&|heading| heading == name.as_bytes());
    if found.is_empty() {
        let name = headings::squash(name.as_bytes());
        found = matching(&|heading| !name.is_empty() && headings::squash(heading) == name);
    }
    match found[..] {
        [position] => Ok(position),
        [] => {
            refuse!(header.line =>
                "--columns names {name:?}, which is not among {}", list(header, 0..header.width()))
        }
        _ => {
            refuse!(header.line =>
                "several columns are called {name:?}; give --columns their numbers")
        }
    }
}

fn list(header: &Record<'_>, columns: impl IntoIterator<Item = usize>) -> String {
    const MOST: usize = 20;
    columns
        .into_iter()
        .take(MOST)
        .map(|column| shown(header.field(column)))
        .collect::<Vec<_>>()
        .join(", ")
}

pub fn is_arrow(field: &[u8]) -> bool {
    ["->", "-->", "=>", "--", "\u{2192}"]
        .iter()
        .any(|arrow| arrow.as_bytes() == field)
}

fn columns(head: &Head<'_>, chosen: &[usize], edges: &[Record<'_>]) -> Columns {
    let weight = chosen
        .get(2)
        .copied()
        .filter(|_| head.weights == Weights::Keep);
    let ends = [chosen[0], chosen[1]];
    let least = ends.into_iter().chain(weight).max().unwrap_or(0) + 1;
    let usual = commonest(edges.iter().map(Record::width));
    Columns {
        ends,
        least,
        most: usize::MAX,
        usual,
        ..Columns::fixed(0, weight)
    }
}

pub fn by_header(
    head: &mut Head<'_>,
    choice: &Choice,
    header: &Record<'_>,
    edges: &[Record<'_>],
) -> Result<Columns, Error> {
    let mut chosen = choice.resolve(header)?;
    if chosen.is_empty() {
        let ends = ends_by_header(header, edges)?;
        chosen.extend(ends);
        if head.weights == Weights::Keep {
            chosen.extend(weight_by_header(header, ends, edges)?);
        }
        if !headings::names_both_ends(header) {
            let [source, target] = ends.map(|end| shown(header.field(end)));
            head.notes.push(format!(
                "line {} is a header, and edges lead from {source} to {target}; --header and \
                 --columns choose otherwise",
                header.line
            ));
        }
    }
    let columns = columns(head, &chosen, edges);
    // Below `0,1` or `node1,node2`, the same row again may be a real edge.
    let is_distinct = !number::is_numeric(header.field(columns.ends[0]))
        && (header.width() > 2 || !headings::are_partners(header.field(0), header.field(1)));
    Ok(Columns {
        most: if choice.end_positions().is_some() {
            usize::MAX
        } else {
            header.fields.len().max(columns.least)
        },
        header: is_distinct.then(|| header.filled().map(<[u8]>::to_vec).collect()),
        advice: "; a value that holds the separator needs quotes, and --columns with numbers \
         ignores further columns",
        ..columns
    })
}

fn ends_by_header(header: &Record<'_>, edges: &[Record<'_>]) -> Result<[usize; 2], Error> {
    let [(sources, source_rank), (targets, target_rank)] =
        [Role::Source, Role::Target].map(|end| headings::find(header, end));
    let is_weak = [source_rank, target_rank].map(|rank| rank == Some(Rank::Weak));
    // A weak word counts only with its own partner: `v,w` and `u,v,t` are not what they may seem.
    let partners = |source: usize, target: usize| {
        headings::are_partners(header.field(source), header.field(target))
    };
    let mut pairs = sources
        .iter()
        .flat_map(|&source| targets.iter().map(move |&target| [source, target]));
    let mut pairs = pairs
        .by_ref()
        .filter(|&[source, target]| is_weak == [false; 2] || partners(source, target));
    match (pairs.next(), pairs.next()) {
        (Some(ends), None) => return Ok(ends),
        (Some(_), Some(_)) => refuse!(header.line =>
            "several columns could be the source or the target: {}; pass --columns SOURCE,TARGET",
            list(header, sources.iter().chain(&targets).copied())),
        _ => {}
    }

    let mut open: Vec<_> = (0..header.width())
        .filter(|&column| !header.field(column).is_empty())
        .collect();
    if open.len() > 2 {
        open.retain(|&column| {
            !matches!(
                headings::role(header.field(column)),
                Some((Role::Weight | Role::Aside, _))
            )
        });
    }
    if open.len() > 2 && !holds_numbers(edges, open[0]) {
        open.retain(|&column| !holds_numbers(edges, column));
    }
    let is_named = |column, found: &[usize], weak: bool| !weak && found.contains(&column);
    match open[..] {
        [first, second]
            if is_named(first, &targets, is_weak[1]) || is_named(second, &sources, is_weak[0]) =>
        {
            refuse!(header.line =>
                "only one of {} names an end of an edge; pass --columns SOURCE,TARGET",
                list(header, open))
        }
        [first, second]
            if header.width() == 2
                || is_weak[0]
                || is_weak[1]
                || sources.is_empty() == targets.is_empty() =>
        {
            Ok([first, second])
        }
        _ => refuse!(header.line =>
            "cannot tell the source and the target among the columns {}; pass --columns \
             SOURCE,TARGET[,WEIGHT]",
            list(header, 0..header.width())),
    }
}

fn weight_by_header(
    header: &Record<'_>,
    ends: [usize; 2],
    edges: &[Record<'_>],
) -> Result<Option<usize>, Error> {
    let mut found = headings::find(header, Role::Weight).0;
    found.retain(|column| !ends.contains(column));
    if let [column] = found[..] {
        return Ok(Some(column));
    }
    if found.is_empty() {
        let is_aside =
            |column| matches!(headings::role(header.field(column)), Some((Role::Aside, _)));
        found.extend((0..header.width()).filter(|&column| {
            !ends.contains(&column) && !is_aside(column) && holds_numbers(edges, column)
        }));
    }
    let Some(first) = found.first() else {
        return Ok(None);
    };
    let (source, target, weight) = (ends[0] + 1, ends[1] + 1, first + 1);
    refuse!(header.line =>
        "no single column is called weight, but {} could be it; pass --columns \
         {source},{target},{weight} or the like, or --columns {source},{target} for a weight of 1",
        list(header, found.iter().copied()))
}

/// `edges` is not empty.
pub fn by_position(
    head: &mut Head<'_>,
    choice: &Choice,
    edges: &[Record<'_>],
    dialect: Dialect,
) -> Result<Columns, Error> {
    let chosen = choice.resolve(&edges[0])?;
    if choice.has_names() {
        refuse!("--columns has names, but the file has no header");
    } else if !chosen.is_empty() {
        return Ok(columns(head, &chosen, edges));
    }
    let width = commonest(edges.iter().map(Record::width).filter(|&width| width > 1)).max(2);
    let is_used = |&column: &usize| {
        edges
            .iter()
            .map(|row| row.field(column))
            .any(|field| !field.is_empty() && !is_arrow(field))
    };
    let mut used: Vec<_> = (0..width).filter(is_used).collect();
    if used.len() < 2 {
        used = vec![0, 1];
    }
    if head.extension != "e" && sized::konect_kind(head).is_none() {
        check_plausible(edges, &used)?;
        if used.len() > 3 {
            head.notes.push(
                "the first columns were read as source, target and weight; --columns chooses \
                 others"
                    .into(),
            );
        }
    }
    let advice = if dialect.separator == BLANKS {
        "; for a list of neighbours pass --format adjacency, for a title --skip-lines, and to \
         ignore further columns --columns 1,2"
    } else {
        "; a value that holds the separator needs quotes; see also --separator, --columns and \
         --format adjacency"
    };
    let most = commonest(edges.iter().map(|row| row.fields.len())).max(width);
    Ok(Columns {
        least: width,
        most,
        advice,
        ..columns(head, &used, edges)
    })
}

/// Refuses the tables with no header whose first two columns are unlikely to be the ends.
fn check_plausible(edges: &[Record<'_>], used: &[usize]) -> Result<(), Error> {
    /// Source, target, weight and time.
    const WIDEST: usize = 4;
    let (line, width) = (edges[0].line, used.len());
    if width < 3 {
        return Ok(());
    }
    let all = |test: &dyn Fn(&Record<'_>) -> bool| edges.iter().all(test);
    if edges.len() == width && all(&|row| row.filled().all(|field| field == b"0" || field == b"1"))
    {
        refuse!(line =>
            "this looks like an adjacency matrix, which is not read; if it lists edges, pass \
             --columns 1,2,3");
    }
    if width > WIDEST {
        refuse!(line =>
            "there are {width} columns and no header; pass --columns SOURCE,TARGET[,WEIGHT] with \
             their numbers, or --format adjacency");
    }
    if width == 4 && all(&|row| matches!(row.field(0), b"a" | b"c")) && holds_numbers(edges, 1) {
        refuse!(line =>
            "this looks like DIMACS with no `p` line; add one, or pass --columns 2,3,4");
    }
    let column = |at: usize| edges.iter().map(move |row| row.field(used[at]));
    let sources: HashSet<_> = column(0).collect();
    if !holds_numbers(edges, used[2])
        && column(2).any(|field| sources.contains(field) && !number::is_numeric(field))
        && edges.iter().all(|row| row.width() > 2)
    {
        refuse!(line =>
            "the third column names vertices too; pass --columns 1,2 or --columns 1,3, or \
             --format adjacency");
    }
    Ok(())
}
