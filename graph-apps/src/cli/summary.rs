//! What a run tells the person who started it.

use anyhow::Result;
use indicatif::{HumanBytes, HumanCount};

use super::destination::Destination;
use crate::Stats;

/// What was counted: `1 2` and `2 1` are one edge if `undirected`.
pub(super) fn kind_of_edges(undirected: bool) -> String {
    let kind = if undirected { "undirected" } else { "directed" };
    format!("(distinct, {kind} edges)")
}

/// `undirected` says whether the graph is, or the program takes it so.
pub(super) fn of_run(stats: &Stats, undirected: bool) -> String {
    format!(
        "graph:    {} vertices, {} edges, loaded in {:.3} s {}\n\
         nodes:    {} of {}, {} back end, {} cut, replication factor {:.2}\n\
         compute:  {} in {:.3} s, {}\n\
         flushed:  {} lines invalidated, {} written back; {} sent\n",
        HumanCount(stats.vertices),
        HumanCount(stats.edges),
        stats.load_seconds,
        kind_of_edges(undirected),
        stats.nodes,
        counted(stats.threads as u64, "thread"),
        name_of(stats.backend),
        name_of(stats.partition),
        stats.replication_factor,
        counted(stats.iterations, "iteration"),
        stats.compute_seconds,
        stats.sync,
        HumanCount(stats.lines_invalidated),
        HumanCount(stats.lines_written_back),
        HumanBytes(stats.bytes_sent),
    )
}

pub(super) fn counted(count: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        HumanCount(count),
        if count == 1 { "" } else { "s" }
    )
}

/// The word that selects `choice` on the command line.
pub(super) fn name_of(choice: impl clap::ValueEnum) -> String {
    choice
        .to_possible_value()
        .map_or_else(String::new, |value| value.get_name().to_owned())
}

/// Prints on standard output, unless one of `outputs` has taken that for data.
pub(super) fn print<const N: usize>(text: &str, outputs: [&Option<Destination>; N]) -> Result<()> {
    if outputs.contains(&&Some(Destination::StandardOutput)) {
        eprint!("{text}");
        return Ok(());
    }
    Destination::StandardOutput.write(|out| out.write_all(text.as_bytes()))
}

/// A user's text with its control characters spelt out, so that it stays on one line and cannot
/// steer a terminal.
pub(super) fn printable(text: &str) -> String {
    let mut clean = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() || matches!(character, '\u{fffe}' | '\u{ffff}') {
            clean.extend(character.escape_default());
        } else {
            clean.push(character);
        }
    }
    clean
}

/// A user's text as a CSV field that no spreadsheet takes for a formula.
pub(super) fn inert(text: &str) -> String {
    let is_formula =
        text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']);
    if is_formula && text.parse::<i128>().is_err() {
        format!("'{text}")
    } else {
        text.to_owned()
    }
}
