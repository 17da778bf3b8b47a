//! The board: a root of the pool in which each controller has a row that it alone writes.
//!
//! | part of a row | words |
//! |---|---|
//! | identity | checksum, session, incarnation, process, descriptor, NUMA node, node size, private bytes, stock, grain |
//! | figures | checksum, donated, free, recalled, draining, locked, free private bytes, then bytes lent to each node |
//! | debts | for each node, bytes borrowed from its last session, and from those known to have ended |
//! | views | the frozen regions that it reads |
//! | bells | for each node, a word that changes after a request is sent to it |

use std::ops::Range;

use super::memfd::Location;
use super::memory::Origin;
use super::stock::Party;
use super::words::{read, write};
use super::{GRAIN, Result};
use crate::Node;
use crate::cache::{Cache, LINE, Lines};
use crate::names::{RootKind, Table};
use crate::node::members::Member;
use crate::pool::checksum;

const BOARD: &str = "rmc/board-2";
const TYPE: &str = "RmcBoard(2)";
const IDENTITY_WORDS: usize = 10;
const FIXED_FIGURES: usize = 7;
/// The frozen regions with memory of a stock that one node can read at a time.
pub(super) const VIEWS: usize = 64;

/// What stays the same while a controller runs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Identity {
    pub(super) node: usize,
    pub(super) incarnation: u64,
    pub(super) memory: Location,
    pub(super) numa_node: u32,
    pub(super) node_size: usize,
    pub(super) private: usize,
    pub(super) stock: Option<usize>,
    pub(super) grain: usize,
}

impl Identity {
    pub(super) fn party(&self) -> Party {
        Party {
            node: self.node,
            session: self.memory.session,
        }
    }

    pub(super) fn origin(&self) -> Origin {
        self.stock.map_or(Origin::Memfd(self.memory), Origin::Stock)
    }
}

/// A donor's books in brief, in bytes.
pub(super) struct Figures {
    pub(super) offer: Offer,
    pub(super) draining: usize,
    pub(super) locked: usize,
    pub(super) private_free: usize,
    pub(super) lent: Vec<usize>,
}

#[derive(Clone, Copy)]
pub(super) struct Offer {
    pub(super) donated: usize,
    pub(super) free: usize,
    pub(super) is_recalled: bool,
}

impl Offer {
    fn of(words: &[u64]) -> Offer {
        Offer {
            donated: words[1] as usize,
            free: words[2] as usize,
            is_recalled: words[3] != 0,
        }
    }
}

/// What a borrower has from one node id. It is for people to read, and nothing rests on it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Debt {
    /// Only its bits below the grain reach the board.
    pub(super) session: u64,
    pub(super) bytes: usize,
    pub(super) to_the_departed: usize,
}

impl Debt {
    /// The bytes whose donor is not `running`, the session that the id has now.
    pub(super) fn orphaned(self, running: Option<u64>) -> usize {
        let is_current = running.is_some_and(|session| session % GRAIN as u64 == self.session);
        self.to_the_departed + if is_current { 0 } else { self.bytes }
    }
}

#[derive(Clone, Copy)]
enum Part {
    Identity,
    Figures,
    Debts,
    Views,
    Bells,
}

/// Where the rows are. The methods take the cache through which to reach them.
#[derive(Clone, Copy)]
pub(super) struct Board {
    start: usize,
    nodes: usize,
}

impl Board {
    pub(super) fn attach(node: &Node) -> Result<Board> {
        let nodes = node.pool().nodes();
        let len = Board { start: 0, nodes }.row(nodes);
        let start = node
            .attach_root(BOARD, TYPE, len, RootKind::Reserved)?
            .area
            .start;
        Ok(Board { start, nodes })
    }

    pub(super) fn among(roots: Table<'_>, nodes: usize) -> crate::Result<Option<Board>> {
        let Some(root) = roots.find(BOARD)? else {
            return Ok(None);
        };
        let start = root.area.start;
        let board = Board { start, nodes };
        if root.type_text != TYPE || root.area.end != board.row(nodes) {
            return Err(crate::Error::Damaged {
                part: "remote memory board",
            });
        }
        Ok(Some(board))
    }

    fn words_in_parts(self) -> [usize; 5] {
        let nodes = self.nodes;
        [
            IDENTITY_WORDS,
            FIXED_FIGURES + nodes,
            2 * nodes,
            VIEWS,
            nodes,
        ]
    }

    fn bytes_in_first(self, parts: usize) -> usize {
        let words = self.words_in_parts().into_iter().take(parts);
        words.map(|words| (words * 8).next_multiple_of(LINE)).sum()
    }

    pub(super) fn row(self, node: usize) -> usize {
        self.start + node * self.bytes_in_first(usize::MAX)
    }

    fn part(self, node: usize, part: Part) -> Range<usize> {
        let start = self.row(node) + self.bytes_in_first(part as usize);
        start..start + self.words_in_parts()[part as usize] * 8
    }

    fn write_summed(self, cache: &Cache, node: usize, part: Part, words: &[u64]) {
        let summed = [sum(words)].into_iter().chain(words.iter().copied());
        write(cache, self.part(node, part).start, summed);
    }

    /// `None` while the node is half-way through writing them.
    fn read_summed(self, cache: &Cache, node: usize, part: Part) -> Option<Vec<u64>> {
        Some(read(cache, self.part(node, part))).filter(|words| words[0] == sum(&words[1..]))
    }

    /// Announces a controller, which has posted its figures.
    pub(super) fn enter(self, cache: &Cache, identity: &Identity) {
        let node = identity.node;
        self.post_debts(cache, node, &vec![Debt::default(); self.nodes]);
        self.post_views(cache, node, [0; VIEWS]);
        let words = [
            identity.memory.session,
            identity.incarnation,
            identity.memory.pid,
            identity.memory.fd,
            identity.numa_node.into(),
            identity.node_size as u64,
            identity.private as u64,
            identity.stock.map_or(0, |stock| stock as u64 + 1),
            identity.grain as u64,
        ];
        self.write_summed(cache, node, Part::Identity, &words);
    }

    pub(super) fn leave(self, cache: &Cache, node: usize) {
        self.write_summed(cache, node, Part::Identity, &[0; IDENTITY_WORDS - 1]);
    }

    /// The controller that runs on `node`, which is now `member`. One that is torn has yet to
    /// start, or has stopped.
    pub(super) fn identity(self, cache: &Cache, node: usize, member: Member) -> Option<Identity> {
        let words = self.read_summed(cache, node, Part::Identity)?;
        let [
            _,
            session,
            incarnation,
            pid,
            fd,
            numa_node,
            node_size,
            private,
            stock,
            grain,
        ] = *words.first_chunk()?;
        (session != 0 && !member.outlived(incarnation)).then_some(Identity {
            node,
            incarnation,
            memory: Location { pid, fd, session },
            numa_node: numa_node as u32,
            node_size: node_size as usize,
            private: private as usize,
            stock: (stock as usize).checked_sub(1),
            grain: grain as usize,
        })
    }

    pub(super) fn post(self, cache: &Cache, node: usize, figures: &Figures) {
        let Offer {
            donated,
            free,
            is_recalled,
        } = figures.offer;
        let fixed = [
            donated,
            free,
            is_recalled.into(),
            figures.draining,
            figures.locked,
            figures.private_free,
        ];
        let words: Vec<u64> = (fixed.iter().chain(&figures.lent))
            .map(|word| *word as u64)
            .collect();
        self.write_summed(cache, node, Part::Figures, &words);
    }

    /// Each figure is recent; they may not be of one moment.
    pub(super) fn offer(self, cache: &Cache, node: usize) -> Offer {
        let start = self.part(node, Part::Figures).start;
        Offer::of(&read(cache, start..start + 32))
    }

    /// Also says whether they are all of one moment.
    pub(super) fn figures(self, cache: &Cache, node: usize) -> (Figures, bool) {
        let words = read(cache, self.part(node, Part::Figures));
        let figures = Figures {
            offer: Offer::of(&words),
            draining: words[4] as usize,
            locked: words[5] as usize,
            private_free: words[6] as usize,
            lent: words[FIXED_FIGURES..]
                .iter()
                .map(|word| *word as usize)
                .collect(),
        };
        (figures, words[0] == sum(&words[1..]))
    }

    pub(super) fn post_debts(self, cache: &Cache, node: usize, debts: &[Debt]) {
        let words = debts.iter().flat_map(|debt| {
            [
                debt.bytes as u64 + debt.session % GRAIN as u64,
                debt.to_the_departed as u64,
            ]
        });
        write(cache, self.part(node, Part::Debts).start, words);
    }

    pub(super) fn debts(self, cache: &Cache, node: usize) -> Vec<Debt> {
        let words = read(cache, self.part(node, Part::Debts));
        let debts = words.as_chunks().0.iter().map(|&[latest, departed]| Debt {
            session: latest % GRAIN as u64,
            bytes: latest as usize / GRAIN * GRAIN,
            to_the_departed: departed as usize,
        });
        debts.collect()
    }

    pub(super) fn post_views(self, cache: &Cache, node: usize, views: [u64; VIEWS]) {
        write(cache, self.part(node, Part::Views).start, views);
    }

    pub(super) fn views(self, cache: &Cache, node: usize) -> impl Iterator<Item = u64> + use<> {
        let words = read(cache, self.part(node, Part::Views));
        words.into_iter().filter(|word| *word != 0)
    }

    /// `tone` differs from all that this bell has had, whatever this cache knows of those.
    pub(super) fn ring(self, cache: &Cache, from: usize, to: usize, tone: u64) {
        write(cache, self.part(from, Part::Bells).start + to * 8, [tone]);
    }

    /// Every node's bell for `to`, read under one fence.
    pub(super) fn bells(self, cache: &Cache, to: usize) -> impl Iterator<Item = u64> {
        let (first, stride) = (
            self.part(0, Part::Bells).start + to * 8,
            self.row(1) - self.row(0),
        );
        let bells = (first..).step_by(stride).take(self.nodes);
        let mut lines = Lines::default();
        bells.clone().for_each(|bell| lines.add_word(bell));
        cache.invalidate_all(&mut lines);
        bells.map(|bell| cache.load(bell))
    }
}

fn sum(words: &[u64]) -> u64 {
    checksum(words.iter().flat_map(|word| word.to_le_bytes()))
}
