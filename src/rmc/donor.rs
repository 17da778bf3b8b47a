//! The lending half of a controller: it answers requests, and alone manages the node's memory.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::board::{Figures, Offer};
use super::controller::Seat;
use super::donation::Donation;
use super::ledger::{Ledger, Users};
use super::link::{Message, PAGE_OF_MANIFEST, Verb};
use super::memory::Memory;
use super::stock::{Books, Party, guest_byte};
use super::{Address, Error, HUGE_PAGE, Result, frozen, locks};
use crate::cache::Rule;

/// Bounds the time for which one request keeps the others waiting.
const MAX_PIECE: usize = 256 << 20;
/// The most that a donor commits ahead of need.
const MAX_AHEAD: usize = 256 << 20;
/// In place of the address in a refusal.
pub(super) const HOST_IS_FULL: u64 = 1;

/// What a node lends.
pub(super) enum Goods {
    Nothing,
    Own(Donation),
    Stock(Arc<Memory>, Books),
}

impl Goods {
    pub(super) fn memory(&self) -> Option<&Arc<Memory>> {
        match self {
            Goods::Nothing => None,
            Goods::Own(donation) => Some(&donation.memory),
            Goods::Stock(memory, _) => Some(memory),
        }
    }
}

pub(super) struct Donor {
    seat: Seat,
    goods: Goods,
    private: Ledger,
    donated: Ledger,
    donated_bytes: usize,
    is_recalled: bool,
    /// The manifest of each frozen region, and a number that no other freeze has had. The manifest
    /// is withheld while a thaw waits for readers.
    pub(super) frozen: HashMap<String, (u64, Option<Vec<u8>>)>,
}

impl Donor {
    pub(super) fn new(seat: Seat, goods: Goods, bytes: usize) -> Result<Donor> {
        let private = seat.identity.private;
        let mut donated =
            Ledger::new(private..private + bytes.next_multiple_of(seat.identity.grain));
        if let Goods::Stock(_, books) = &goods {
            for (run, borrower) in books.loans(seat.cache()) {
                if borrower.node >= books.nodes {
                    return Err(Error::damaged("remote memory books"));
                }
                if run.end > seat.map.node_size() {
                    // Its address would be that of other memory.
                    return Err(Error::invalid(format!(
                        "an earlier donor has lent this memory up to byte {}: donate at least so much, \
                         with an address map to match",
                        books
                            .loans(seat.cache())
                            .last()
                            .map_or(0, |loan| loan.0.end)
                    )));
                }
                donated.inherit(borrower, run);
            }
        }
        Ok(Donor {
            donated_bytes: donated.free_bytes() + donated.borrowers().values().sum::<usize>(),
            private: Ledger::new(0..private),
            seat,
            goods,
            donated,
            is_recalled: false,
            frozen: HashMap::new(),
        })
    }

    /// Acts on a request from `node`, which may be this one, and gives the reply if it has one.
    pub(super) fn answer(&mut self, node: usize, request: &Message) -> Option<Message> {
        let borrower = Party {
            node,
            session: request.from_session,
        };
        let [first, second] = request.arguments.map(|argument| argument as usize);
        let grain = self.seat.identity.grain;
        let run_from =
            |start: usize| match start.is_multiple_of(grain) && second.is_multiple_of(grain) {
                true => start..start.saturating_add(second),
                false => 0..0,
            };
        let mut reply = None;
        match request.verb {
            Verb::Reserve => reply = Some(self.reserve(borrower, request).unwrap_or_default()),
            Verb::Release => {
                let run = run_from(self.seat.map.offset(Address(first as u64)));
                let users = match request.word(0) {
                    0 => Users::None,
                    view => Users::ViewsOf(view),
                };
                self.ledger_of(borrower).take_back(borrower, run, users);
                self.drain();
            }
            Verb::Disown => {
                self.ledger_of(borrower)
                    .revoke(borrower, run_from(first), None);
                self.drain();
            }
            Verb::Cancel => {
                self.ledger_of(borrower)
                    .revoke(borrower, 0..usize::MAX, Some(first as u64));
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

    fn reserve(&mut self, borrower: Party, request: &Message) -> Option<[u64; 2]> {
        let [bytes, address] = request.arguments.map(|argument| argument as usize);
        let grains = self.seat.identity.grain..=HUGE_PAGE;
        let grain = Some(request.word(0) as usize)
            .filter(|grain| grain.is_power_of_two() && grains.contains(grain))?;
        let is_lazy = request.word(1) != 0 && matches!(self.goods, Goods::Own(_));
        let bytes = if is_lazy { bytes } else { bytes.min(MAX_PIECE) };
        let is_open = !self.is_recalled || borrower.node == self.seat.id();
        let bytes = Some(bytes / grain * grain).filter(|bytes| *bytes > 0 && is_open)?;
        // An evicted node's stock may have another keeper.
        self.seat.node.core.check_member().ok()?;
        let address = address / *grains.start() * *grains.start();
        let run =
            (self.ledger_of(borrower)).lend(borrower, request.number, bytes, address, grain)?;
        // SAFETY: the run was free, and a run becomes free only once nobody can be using it.
        let prepared = unsafe {
            match &mut self.goods {
                Goods::Nothing => return None,
                Goods::Own(donation) if is_lazy => donation.prepare_lazily(&run),
                Goods::Own(donation) => donation.prepare(&run),
                Goods::Stock(memory, books) => {
                    books.set_work(self.seat.cache(), self.seat.id(), &run);
                    memory.zero(&run);
                    books.record(self.seat.cache(), &run, Some(borrower));
                    Ok(())
                }
            }
        };
        if prepared.is_err() {
            self.ledger_of(borrower)
                .take_back(borrower, run, Users::None);
            self.drain();
            return Some([HOST_IS_FULL, 0]);
        }
        // The zeros reach memory, and no line stays here to be written back over the borrower's.
        if self.seat.keeps(Rule::Scrub) {
            self.goods.memory()?.invalidate(&run);
        }
        if let Goods::Stock(_, books) = &self.goods {
            books.set_work(self.seat.cache(), self.seat.id(), &(0..0));
        }
        let address = self.seat.address(borrower.node, self.seat.id(), run.start);
        Some([address.0, run.len() as u64])
    }

    /// Takes a step towards having as much committed and free as is committed and lent, since a
    /// borrower that grows would otherwise wait while the kernel finds pages. False if there is
    /// none to take.
    pub(super) fn commit_ahead(&mut self) -> bool {
        let Goods::Own(donation) = &mut self.goods else {
            return false;
        };
        let lent = self.donated_bytes - self.donated.free_bytes();
        let ahead = if self.is_recalled {
            0
        } else {
            lent.saturating_sub(donation.lazy_bytes())
        };
        let step = self
            .donated
            .first_free(ahead.min(MAX_AHEAD))
            .find_map(|run| match donation.commit_some(&run) {
                Ok(false) => None,
                result => Some(result.is_ok()),
            });
        step.unwrap_or(false)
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

    /// Frees what nobody can be using any more. Returns whether there was any.
    fn drain(&mut self) -> bool {
        let seat = &self.seat;
        match &mut self.goods {
            Goods::Nothing => false,
            Goods::Own(donation) => {
                let is_held = |run: &_| locks::is_held(&donation.memory.place.file, run);
                let is_used = |run: &Range<usize>, users| match users {
                    Users::AnyOf(session) => {
                        is_held(run) || is_held(&(guest_byte(session)..guest_byte(session) + 1))
                    }
                    _ => is_held(run),
                };
                let (private, donated) = (self.private.drain(is_used), self.donated.drain(is_used));
                for run in &donated {
                    if self.is_recalled {
                        donation.discard(run)
                    } else {
                        donation.take_back(run)
                    }
                }
                !private.is_empty() || !donated.is_empty()
            }
            // The programs of a dead borrower are its evictor's concern.
            Goods::Stock(..) if seat.node.core.check_member().is_err() => false,
            Goods::Stock(_, books) => {
                let views = std::cell::LazyCell::new(|| seat.open_views());
                let is_viewed = |is_it: &dyn Fn(u64) -> bool| {
                    views
                        .as_ref()
                        .map_or(true, |views| views.iter().any(|view| is_it(*view)))
                };
                let drained = self.donated.drain(|_, users| match users {
                    Users::None => false,
                    Users::ViewsOf(word) => is_viewed(&|view| view == word),
                    Users::AnyOf(session) => is_viewed(&|view| frozen::owner_of(view) == session),
                });
                drained
                    .iter()
                    .for_each(|run| books.record(seat.cache(), run, None));
                !drained.is_empty()
            }
        }
    }

    /// Takes back what departed borrowers had, and frees what nobody uses. Returns whether anything changed.
    pub(super) fn tidy(&mut self) -> bool {
        let borrowers = self.donated.borrowers().into_keys();
        let dead: Vec<Party> = borrowers
            .filter(|borrower| matches!(self.seat.is_running(*borrower), Ok(false)))
            .collect();
        dead.iter()
            .for_each(|borrower| self.donated.revoke(*borrower, 0..usize::MAX, None));
        self.drain() || !dead.is_empty()
    }

    pub(super) fn set_recalled(&mut self, is_recalled: bool) {
        self.is_recalled = is_recalled;
        if is_recalled && let Goods::Own(donation) = &mut self.goods {
            self.donated
                .free_runs()
                .for_each(|run| donation.discard(&run));
        }
        self.post();
    }

    pub(super) fn withdraw(&mut self, bytes: usize) -> Result<()> {
        let bytes = bytes
            .checked_next_multiple_of(self.seat.identity.grain)
            .unwrap_or(bytes);
        if bytes > self.donated_bytes {
            return Err(Error::invalid(format!(
                "cannot withdraw {bytes} bytes of the {} donated",
                self.donated_bytes
            )));
        }
        self.tidy();
        let free = self.donated.free_bytes();
        if bytes <= free {
            let runs = self.donated.withdraw(bytes);
            if let Goods::Own(donation) = &mut self.goods {
                runs.iter().for_each(|run| donation.discard(run));
            }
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
            offer: Offer {
                donated: self.donated_bytes,
                free: self.donated.free_bytes(),
                is_recalled: self.is_recalled,
            },
            draining: self.donated.draining_bytes(),
            locked: match &self.goods {
                Goods::Own(donation) => donation.locked_bytes(),
                _ => 0,
            },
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

#[cfg(test)]
mod tests {
    use super::Party;
    use crate::rmc::{AddressMap, Controller, ControllerOptions, Source, keeper};
    use crate::{NodeOptions, Pool, PoolOptions};

    #[test]
    fn a_successor_whose_addresses_do_not_reach_the_old_loans_is_refused() {
        const GIB: usize = 1 << 30;
        let pool = Pool::anonymous(&PoolOptions::new(20 * GIB).nodes(3)).unwrap();
        let node = pool.join(1, &NodeOptions::new()).unwrap();
        let lending = |bytes| ControllerOptions::new().donate(bytes).source(Source::Pool);
        let wide = lending(17 * GIB).address_map(AddressMap::for_node_size(17 * GIB).unwrap());
        drop(Controller::start(&node, &wide).unwrap());
        let party = |node| Party { node, session: 1 };
        let (books, _) = keeper::open(&node, party(1), 0, &[], 1).unwrap();
        books.record(&node.core.cache, &(16 * GIB..17 * GIB), Some(party(2)));
        let refusal = Controller::start(&node, &lending(GIB))
            .unwrap_err()
            .to_string();
        assert!(refusal.contains("up to byte 18253611008"), "{refusal}");
    }
}
