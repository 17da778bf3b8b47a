//! Messages through the pool.
//!
//! A node has two mailboxes for each other node, and fills them in turn, so one barrier is enough
//! for each step. A message longer than a mailbox takes several steps.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use bounded_incoherence::{Barrier, Node, SharedArray};

use super::LINE;
use super::post::Carrier;

/// The total size of the mailboxes that one node fills in a step, if there are few nodes.
const STEP_BYTES: usize = 1 << 20;
const LEAST_MAILBOX_BYTES: usize = 16 << 10;

const WORD: usize = size_of::<u64>();
/// A mailbox's first word counts its bytes, and has this bit if its sender has more for anybody.
const MORE: u64 = 1 << 63;

fn mailbox_bytes(nodes: usize) -> usize {
    (STEP_BYTES / nodes)
        .max(LEAST_MAILBOX_BYTES)
        .next_multiple_of(LINE)
}

/// The room that all the mailboxes take.
pub(super) fn bytes(nodes: usize) -> usize {
    2 * nodes * (nodes - 1) * mailbox_bytes(nodes)
}

pub(super) struct Mailboxes {
    array: SharedArray<u64>,
    barrier: Barrier,
    node: usize,
    nodes: usize,
    steps: usize,
}

impl Mailboxes {
    pub fn attach(node: &Node, nodes: usize) -> Result<Self> {
        Ok(Self {
            array: SharedArray::attach(
                node,
                "mailboxes",
                &vec![bytes(nodes) / nodes / WORD; nodes],
            )?,
            barrier: Barrier::attach(node, "mailboxes barrier", nodes)?,
            node: node.id(),
            nodes,
            steps: 0,
        })
    }

    fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes).filter(|&other| other != self.node)
    }

    /// The word at which this step's mailbox from `sender` to `receiver` starts in the sender's part.
    fn start(&self, sender: usize, receiver: usize) -> usize {
        let position = receiver - usize::from(receiver > sender);
        (2 * position + self.steps % 2) * mailbox_bytes(self.nodes) / WORD
    }

    /// Posts the `window` of each message. Returns whether any goes on beyond it.
    fn send(&self, outgoing: &[Vec<u8>], window: Range<usize>) -> Result<bool> {
        let more = self
            .others()
            .any(|receiver| outgoing[receiver].len() > window.end);
        let own = self.array.own()?;
        let post = |receiver: usize| {
            let (message, start) = (&outgoing[receiver], self.start(self.node, receiver));
            let piece = &message[window.start.min(message.len())..window.end.min(message.len())];
            own.set(start, piece.len() as u64 | if more { MORE } else { 0 });
            let (words, tail) = piece.as_chunks::<WORD>();
            for (index, word) in (start + 1..).zip(words) {
                own.set(index, u64::from_ne_bytes(*word));
            }
            if !tail.is_empty() {
                let mut word = [0; WORD];
                word[..tail.len()].copy_from_slice(tail);
                own.set(start + 1 + words.len(), u64::from_ne_bytes(word));
            }
            start..start + 1 + piece.len().div_ceil(WORD)
        };
        own.write_back(self.others().map(post));
        Ok(more)
    }

    /// Appends what `sender` posted to `message`. Returns whether it has more for anybody.
    fn receive(&self, sender: usize, message: &mut Vec<u8>) -> bool {
        let (part, start) = (self.array.part(sender), self.start(sender, self.node));
        let second_line = start + LINE / WORD;
        part.invalidate(std::iter::once(start..second_line));
        let header = part.get(start);
        let (filled, len) = (message.len(), (header & !MORE) as usize);
        let end = start + 1 + len.div_ceil(WORD);
        if end > second_line {
            part.invalidate(std::iter::once(second_line..end));
        }
        message.resize(filled + len.next_multiple_of(WORD), 0);
        for (index, word) in (start + 1..).zip(message[filled..].as_chunks_mut().0) {
            *word = part.get(index).to_ne_bytes();
        }
        message.truncate(filled + len);
        header & MORE != 0
    }
}

impl Carrier for Mailboxes {
    fn name(&self) -> &'static str {
        "pool"
    }

    fn exchange(
        &mut self,
        outgoing: &[Vec<u8>],
        incoming: &mut [Vec<u8>],
        timeout: Duration,
    ) -> Result<()> {
        incoming.iter_mut().for_each(Vec::clear);
        let room = mailbox_bytes(self.nodes) - WORD;
        let mut sent = 0;
        loop {
            let mut more = self.send(outgoing, sent..sent + room)?;
            self.barrier.arrive_and_wait(timeout)?;
            for sender in self.others() {
                more |= self.receive(sender, &mut incoming[sender]);
            }
            self.steps += 1;
            sent += room;
            if !more {
                return Ok(());
            }
        }
    }
}
