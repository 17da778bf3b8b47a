//! The borrowing half of a controller: asking other nodes, and taking their memory over.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::board::Identity;
use super::controller::{Inner, Seat, cache_kind};
use super::ledger::Party;
use super::link::{Link, Message, Verb};
use super::memory::{Description, Location, Memory};
use super::{Address, Controller, Error, Placement, Result, lock, placement};
use crate::cache::Rule;
use crate::node::wait::Waiter;

/// What a controller keeps for each node that it asks.
#[derive(Default)]
pub(super) struct Peer {
    link: Option<Link>,
    /// Requests for which the channel had no room. A stopped donor loses none of them.
    unsent: VecDeque<Message>,
    requests: u64,
    pub(super) memory: Option<Arc<Memory>>,
}

impl Peer {
    /// Sends what there is room for.
    fn send(&mut self, seat: &Seat, to: usize) -> Result<&mut Link> {
        let link = match &mut self.link {
            Some(link) => link,
            vacant => vacant.insert(Link::asking(&seat.node, to)?),
        };
        while let Some(message) = self.unsent.front() {
            let is_sent = link.try_send(message)?;
            seat.board.ring(seat.cache(), seat.id(), to);
            if !is_sent {
                break;
            }
            self.unsent.pop_front();
        }
        Ok(link)
    }
}

/// Does what cannot wait for a next request, as there may be none.
pub(super) fn tidy(seat: &Seat, peers: &[Mutex<Peer>]) {
    for (node, peer) in peers.iter().enumerate() {
        // Whoever has the lock may be waiting for a node that is waiting for this thread.
        let Ok(mut peer) = peer.try_lock() else {
            continue;
        };
        if !peer.unsent.is_empty() {
            // After an error we try again next time.
            let _ = peer.send(seat, node);
        }
        // Our mapping would keep in being every page of a donor that has gone.
        peer.memory.take_if(|memory| {
            let session = memory.session;
            Arc::strong_count(memory) == 1
                && matches!(seat.is_running(Party { node, session }), Ok(false))
        });
    }
}

/// Memory that this node has to itself. Dropping it gives it back. Not a stable interface.
pub struct Loan {
    controller: Controller,
    pub(super) memory: Arc<Memory>,
    pub(super) range: Range<usize>,
}

impl Loan {
    pub(super) fn donor(&self) -> Party {
        Party {
            node: self.memory.node,
            session: self.memory.session,
        }
    }

    pub(super) fn address(&self) -> Address {
        let seat = &self.controller.0.seat;
        seat.address(seat.id(), self.memory.node, self.range.start)
    }

    /// Keeps the first `len` bytes, and returns the rest as a loan of its own.
    pub(super) fn split_off(&mut self, len: usize) -> Loan {
        let range = self.range.start + len..self.range.end;
        self.range.end = range.start;
        Loan {
            controller: self.controller.clone(),
            memory: self.memory.clone(),
            range,
        }
    }

    /// Whether anyone but this controller holds the memory.
    pub fn is_shared(&self) -> bool {
        self.memory.description.held_by_others(&self.range)
    }
}

#[cfg(feature = "cli")]
impl Loan {
    /// Where the memory is in the file of [`Loan::share`].
    pub fn range(&self) -> Range<usize> {
        self.range.clone()
    }

    /// A file for another process of this node. It holds the memory until it is closed and unmapped.
    pub fn share(&self) -> Result<std::fs::File> {
        let description = self.memory.description.reopen()?;
        description.hold(&self.range)?;
        Ok(description.into_file())
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let inner = &self.controller.0;
        if !inner.process.is_current() {
            return;
        }
        // A dirty line left here could be written back over the next borrower's data.
        if inner.seat.keeps(Rule::ReturnFlush) {
            self.memory.invalidate(&self.range);
        }
        self.memory.description.let_go(&self.range);
        inner.tell(
            self.donor(),
            Verb::Release,
            [self.address().0, self.range.len() as u64],
        );
    }
}

#[cfg(feature = "cli")]
#[doc(hidden)]
impl Controller {
    /// Borrows `bytes`, a multiple of the grain, to be mapped at `address`. Not a stable interface.
    pub fn loans(
        &self,
        bytes: usize,
        address: usize,
        placement: Placement,
        turn: usize,
    ) -> Result<Vec<Loan>> {
        self.borrow(bytes, address, placement, turn)
    }

    /// Gives `loans` back, and waits until their donors' books show it. Not a stable interface.
    pub fn repay(&self, loans: Vec<Loan>) {
        self.give_back(loans);
    }
}

impl Controller {
    /// Borrows exactly `bytes`, or nothing. `turn` is the number of stripes that came before.
    pub(super) fn borrow(
        &self,
        bytes: usize,
        address: usize,
        placement: Placement,
        mut turn: usize,
    ) -> Result<Vec<Loan>> {
        let inner = &*self.0;
        let mut donors = inner.donors()?;
        if placement == Placement::LocalFirst && inner.seat.identity.private > 0 {
            donors.insert(0, inner.seat.identity);
        }
        let mut trouble = None;
        let available = |donors: &[Identity]| {
            donors
                .iter()
                .map(|donor| inner.free_at(donor))
                .fold(0, usize::saturating_add)
        };
        if available(&donors) < bytes {
            // The board may not show a death yet, or memory that has just been let go.
            donors.retain(|donor| {
                inner
                    .settle(donor.party())
                    .map_err(|error| trouble = Some(error))
                    .is_ok()
            });
        }
        let (mut loans, mut missing) = (Vec::new(), bytes);
        let widest = if placement == Placement::Striped {
            placement::stripe(bytes)
        } else {
            bytes
        };
        while missing > 0 {
            donors.retain(|donor| inner.free_at(donor) > 0);
            let available = available(&donors);
            if available < missing {
                self.give_back(loans);
                let shortage = Error::OutOfMemory {
                    requested: bytes,
                    available: bytes - missing + available,
                };
                return Err(trouble
                    .filter(|error| !matches!(error, Error::Pool(crate::Error::PeerGone { .. })))
                    .unwrap_or(shortage));
            }
            let next = if placement == Placement::Striped {
                turn % donors.len()
            } else {
                0
            };
            match self.reserve(
                &donors[next],
                missing.min(widest),
                address.wrapping_add(bytes - missing),
            ) {
                Ok(Some(loan)) => {
                    missing -= loan.range.len();
                    loans.push(loan);
                    turn += 1;
                }
                refusal => {
                    donors.remove(next);
                    trouble = refusal.err().or(trouble);
                }
            }
        }
        Ok(loans)
    }

    /// One request and its acknowledgement, for up to `bytes`.
    fn reserve(&self, donor: &Identity, bytes: usize, address: usize) -> Result<Option<Loan>> {
        let (inner, seat) = (&*self.0, &self.0.seat);
        // A dying process closes its memory before its death can be proved, so ask before blaming it.
        let memory = inner
            .memory_of(donor.node, donor.memory)
            .or_else(|error| inner.settle(donor.party()).and(Err(error)))?;
        let [start, len] = inner
            .ask(
                donor.party(),
                Verb::Reserve,
                [bytes as u64, address as u64],
                "",
            )?
            .arguments;
        if len == 0 {
            return Ok(None);
        }
        let offset = seat.map.offset(Address(start));
        let range = offset..offset.saturating_add(len as usize);
        if seat.address(seat.id(), donor.node, offset).0 != start
            || range.len() > bytes
            || !memory.contains(&range)
        {
            return Err(Error::damaged("reservation"));
        }
        let loan = Loan {
            controller: self.clone(),
            memory,
            range,
        };
        loan.memory.description.hold(&loan.range)?;
        // Had we been evicted before the hold, the donor could have lent the memory again.
        seat.node.core.check_member_afresh()?;
        // This cache may have lines from an earlier loan or view, or from a prefetch.
        if seat.keeps(Rule::BorrowInvalidate) {
            loan.memory.invalidate(&loan.range);
        }
        Ok(Some(loan))
    }

    /// Gives `loans` back, and waits until their donors could lend the memory to another node.
    pub(super) fn give_back(&self, loans: Vec<Loan>) {
        let donors: std::collections::BTreeSet<Party> = loans.iter().map(Loan::donor).collect();
        drop(loans);
        if self.0.process.is_current() {
            // A donor that is stopped finds the requests when it resumes.
            donors
                .into_iter()
                .for_each(|donor| drop(self.0.settle(donor)));
        }
    }
}

impl Inner {
    fn free_at(&self, donor: &Identity) -> usize {
        if donor.node == self.seat.id() {
            lock(&self.donor).private_free()
        } else {
            self.seat.board.offer(self.seat.cache(), donor.node).1
        }
    }

    fn settle(&self, donor: Party) -> Result<()> {
        self.ask(donor, Verb::Settle, [0; 2], "").map(drop)
    }

    /// This node's cache of the memory of `node`, which is opened from `location` if need be.
    pub(super) fn memory_of(&self, node: usize, location: Location) -> Result<Arc<Memory>> {
        let mut peer = lock(&self.peers[node]);
        if let Some(memory) = peer
            .memory
            .as_ref()
            .filter(|memory| memory.session == location.session)
        {
            return Ok(memory.clone());
        }
        let description = Description::open(location).map_err(Error::system(
            "open a donor's memory (it must be this user's, on this host)",
        ))?;
        let memory = Memory::map(
            node,
            location.session,
            description,
            cache_kind(&self.seat.node, node),
        );
        let memory = Arc::new(memory.map_err(Error::system("map a donor's memory"))?);
        // A frozen region may have memory of an earlier run of the node, which is not kept.
        if self.seat.is_running(Party {
            node,
            session: location.session,
        })? {
            peer.memory = Some(memory.clone());
        }
        Ok(memory)
    }

    fn message(
        &self,
        peer: &mut Peer,
        to: Party,
        verb: Verb,
        arguments: [u64; 2],
        text: &str,
    ) -> Message {
        peer.requests += 1;
        let (from_session, to_session) = (self.seat.party().session, to.session);
        Message {
            verb,
            from_session,
            to_session,
            number: peer.requests,
            arguments,
            text: text.into(),
        }
    }

    /// Makes a request that has no reply.
    fn tell(&self, to: Party, verb: Verb, arguments: [u64; 2]) {
        let mut peer = lock(&self.peers[to.node]);
        let request = self.message(&mut peer, to, verb, arguments, "");
        if to == self.seat.party() {
            lock(&self.donor).answer(to.node, &request);
        } else {
            peer.unsent.push_back(request);
            // On an error it waits for `tidy`, or for this controller's end.
            let _ = peer.send(&self.seat, to.node);
        }
    }

    pub(super) fn ask(
        &self,
        to: Party,
        verb: Verb,
        arguments: [u64; 2],
        text: &str,
    ) -> Result<Message> {
        let mut peer = lock(&self.peers[to.node]);
        let request = self.message(&mut peer, to, verb, arguments, text);
        if to == self.seat.party() {
            return lock(&self.donor)
                .answer(to.node, &request)
                .ok_or(Error::damaged("request"));
        }
        let number = request.number;
        peer.unsent.push_back(request);
        let reply = self.await_reply(&mut peer, to, number);
        drop(peer);
        if reply.is_err() && verb == Verb::Reserve {
            // The donor may yet wake and grant it.
            self.tell(to, Verb::Cancel, [number, 0]);
        }
        reply
    }

    fn await_reply(&self, peer: &mut Peer, from: Party, number: u64) -> Result<Message> {
        let mut waiter = Waiter::new(self.timeout);
        loop {
            let link = peer.send(&self.seat, from.node)?;
            while let Some(reply) = link.try_receive(self.seat.party().session)? {
                if reply.number == number {
                    return Ok(reply);
                }
            }
            if waiter.should_check_peers() && !self.seat.is_running(from)? {
                peer.unsent
                    .retain(|request| request.to_session != from.session);
                return Err(Error::gone(from.node));
            }
            waiter.pause(from.node, "answer a request for remote memory")?;
        }
    }
}
