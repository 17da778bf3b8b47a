//! The lending half of a controller: it answers requests, and alone manages the node's memory.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::board::Figures;
use super::controller::Seat;
use super::donation::Donation;
use super::ledger::{Ledger, Party};
use super::link::{Link, Message, PAGE_OF_MANIFEST, Verb};
use super::{Address, Error, GRAIN, Result, lock};
use crate::cache::Rule;

/// Bounds the time for which one request keeps the others waiting.
const MAX_PIECE: usize = 256 << 20;
/// The most that a donor commits ahead of need.
const MAX_AHEAD: usize = 256 << 20;
const YIELD_FOR: Duration = Duration::from_micros(200);
/// The longest sleep is this for each node, and 8 at least, so that a large pool idles as cheaply.
const SLEEP_PER_NODE: Duration = Duration::from_micros(125);
const TIDY_EVERY: Duration = Duration::from_millis(20);

pub(super) struct Donor {
    seat: Seat,
    /// `None` for a node that has no memory.
    donation: Option<Donation>,
    private: Ledger,
    donated: Ledger,
    donated_bytes: usize,
    /// The manifest of each frozen region, and a number that no other freeze has had. The manifest
    /// is withheld while a thaw waits for readers.
    pub(super) frozen: HashMap<String, (u64, Option<Vec<u8>>)>,
}

impl Donor {
    pub(super) fn new(seat: Seat, donation: Option<Donation>, donated_bytes: usize) -> Donor {
        let private = seat.identity.private;
        let (private, donated) = (
            Ledger::new(0..private),
            Ledger::new(private..private + donated_bytes),
        );
        Donor {
            seat,
            donation,
            private,
            donated,
            donated_bytes,
            frozen: HashMap::new(),
        }
    }

    /// Acts on a request from `node`, which may be this one, and gives the reply if it has one.
    pub(super) fn answer(&mut self, node: usize, request: &Message) -> Option<Message> {
        let borrower = Party {
            node,
            session: request.from_session,
        };
        let [first, second] = request.arguments.map(|argument| argument as usize);
        let mut reply = None;
        match request.verb {
            Verb::Reserve => {
                reply = Some(
                    self.reserve(borrower, request.number, first, second)
                        .unwrap_or_default(),
                )
            }
            Verb::Release => {
                let start = self.seat.map.offset(Address(first as u64));
                if start.is_multiple_of(GRAIN) && second.is_multiple_of(GRAIN) {
                    self.ledger_of(borrower)
                        .take_back(borrower, start..start.saturating_add(second));
                }
                self.drain();
            }
            Verb::Cancel => {
                self.ledger_of(borrower)
                    .revoke(borrower, Some(first as u64));
                self.drain();
            }
            Verb::Settle => {
                self.tidy();
                reply = Some([0; 2]);
            }
            Verb::Describe => return Some(self.describe(request, first)),
            Verb::Reply => return None,
        }
        self.post();
        reply.map(|arguments| request.reply(arguments, &[]))
    }

    /// A node uses only its private memory, and others only what it has donated.
    fn ledger_of(&mut self, borrower: Party) -> &mut Ledger {
        if borrower.node == self.seat.id() {
            &mut self.private
        } else {
            &mut self.donated
        }
    }

    fn reserve(
        &mut self,
        borrower: Party,
        request: u64,
        bytes: usize,
        address: usize,
    ) -> Option<[u64; 2]> {
        let bytes = Some(bytes.min(MAX_PIECE) / GRAIN * GRAIN).filter(|bytes| *bytes > 0)?;
        let run =
            self.ledger_of(borrower)
                .lend(borrower, request, bytes, address / GRAIN * GRAIN)?;
        let donation = self.donation.as_mut()?;
        // SAFETY: the run was free, and a run becomes free only once nobody holds it.
        if unsafe { donation.prepare(&run) }.is_err() {
            self.ledger_of(borrower).take_back(borrower, run);
            self.drain();
            return None;
        }
        // The zeros reach memory, and no line stays here to be written back over the borrower's.
        if self.seat.keeps(Rule::Scrub) {
            donation.memory.invalidate(&run);
        }
        Some([
            self.seat
                .address(borrower.node, self.seat.id(), run.start)
                .0,
            run.len() as u64,
        ])
    }

    /// Takes a step towards having as much committed and free as is lent, since a borrower that
    /// grows or forks would otherwise wait while the kernel finds pages. False if there is none to take.
    fn commit_ahead(&mut self) -> bool {
        let lent = self.donated_bytes - self.donated.free_bytes();
        let mut runs = self.donated.first_free(lent.min(MAX_AHEAD));
        self.donation.as_mut().is_some_and(|donation| {
            let step = runs.find_map(|run| match donation.commit_some(&run) {
                Ok(false) => None,
                result => Some(result.is_ok()),
            });
            step.unwrap_or(false)
        })
    }

    fn describe(&self, request: &Message, offset: usize) -> Message {
        match str::from_utf8(&request.text)
            .ok()
            .and_then(|name| self.frozen.get(name))
        {
            Some((freeze, Some(manifest))) => {
                let rest = manifest.get(offset..).unwrap_or_default();
                request.reply(
                    [*freeze, manifest.len() as u64],
                    &rest[..rest.len().min(PAGE_OF_MANIFEST)],
                )
            }
            _ => request.reply([0; 2], &[]),
        }
    }

    fn drain(&mut self) -> bool {
        let Some(donation) = &self.donation else {
            return false;
        };
        let is_held = |run: &_| donation.memory.description.held_by_others(run);
        self.private.drain(is_held) | self.donated.drain(is_held)
    }

    /// Takes back what dead borrowers had, and frees what nobody holds. Returns whether anything changed.
    fn tidy(&mut self) -> bool {
        let borrowers = self.donated.borrowers().into_keys();
        let dead: Vec<Party> = borrowers
            .filter(|borrower| matches!(self.seat.is_running(*borrower), Ok(false)))
            .collect();
        dead.iter()
            .for_each(|borrower| self.donated.revoke(*borrower, None));
        self.drain() || !dead.is_empty()
    }

    pub(super) fn withdraw(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.donated_bytes {
            return Err(Error::invalid(format!(
                "cannot withdraw {bytes} bytes of the {} donated",
                self.donated_bytes
            )));
        }
        self.tidy();
        let free = self.donated.free_bytes();
        if let Some(donation) = self.donation.as_mut().filter(|_| bytes <= free) {
            self.donated
                .withdraw(bytes)
                .iter()
                .for_each(|run| donation.discard(run));
            self.donated_bytes -= bytes;
        }
        self.post();
        if bytes <= free {
            Ok(())
        } else {
            Err(Error::Lent {
                free,
                lent: self.donated_bytes - free,
            })
        }
    }

    pub(super) fn post(&self) {
        let mut lent = vec![0; self.seat.node.pool().nodes()];
        self.donated
            .borrowers()
            .into_iter()
            .for_each(|(borrower, bytes)| lent[borrower.node] += bytes);
        let figures = Figures {
            donated: self.donated_bytes,
            free: self.donated.free_bytes(),
            draining: self.donated.draining_bytes(),
            locked: self.donation.as_ref().map_or(0, Donation::locked_bytes),
            private_free: self.private.free_bytes(),
            lent,
        };
        // An evicted node's row may be its successor's.
        if self.seat.node.core.check_member().is_ok() {
            self.seat
                .board
                .post(self.seat.cache(), self.seat.id(), &figures);
        }
    }

    pub(super) fn private_free(&self) -> usize {
        self.private.free_bytes()
    }
}

/// What the serving thread knows of one other node.
#[derive(Default)]
struct Caller {
    bell: u64,
    link: Option<Link>,
}

impl Caller {
    fn serve(&mut self, node: usize, seat: &Seat, donor: &Mutex<Donor>) -> Result<()> {
        let link = match &mut self.link {
            Some(link) => link,
            vacant => vacant.insert(Link::answering(&seat.node, node)?),
        };
        while let Some(request) = link.try_receive(seat.party().session)? {
            let reply = lock(donor).answer(node, &request);
            // A node that lets its replies pile up loses this one, times out, and cancels.
            reply.map(|reply| link.try_send(&reply)).transpose()?;
        }
        Ok(())
    }
}

/// Answers other nodes until `stop` is set. `now_and_then` runs along with the tidying.
pub(super) fn serve(seat: &Seat, donor: &Mutex<Donor>, stop: &AtomicBool, now_and_then: impl Fn()) {
    let mut callers: Vec<Caller> = (0..seat.node.pool().nodes())
        .map(|_| Caller::default())
        .collect();
    let (mut last_request, mut last_tidy) = (Instant::now(), Instant::now());
    let longest_sleep = SLEEP_PER_NODE * callers.len().max(8) as u32;
    let mut is_behind = false;
    while !stop.load(Ordering::Acquire) {
        for (node, bell) in seat.board.bells(seat.cache(), seat.id()).enumerate() {
            let caller = &mut callers[node];
            // After an error the bell still differs, so we try again. The caller reports the silence.
            if bell != caller.bell && caller.serve(node, seat, donor).is_ok() {
                (caller.bell, last_request, is_behind) = (bell, Instant::now(), true);
            }
        }
        if last_tidy.elapsed() >= TIDY_EVERY {
            now_and_then();
            let mut donor = lock(donor);
            if donor.tidy() {
                donor.post();
            }
            last_tidy = Instant::now();
        }
        is_behind = is_behind && lock(donor).commit_ahead();
        match last_request.elapsed() {
            idle if is_behind || idle < YIELD_FOR => std::thread::yield_now(),
            idle => std::thread::park_timeout((idle / 16).min(longest_sleep)),
        }
    }
}
