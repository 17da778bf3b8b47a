//! Asking other nodes.

use std::collections::VecDeque;
use std::sync::Mutex;

use super::controller::{Inner, Seat};
use super::link::{Link, Message, Verb};
use super::stock::Party;
use super::{Error, Result, lock};
use crate::node::wait::Waiter;

/// What a controller keeps for each node that it asks.
#[derive(Default)]
pub(super) struct Peer {
    /// Held while waiting for a reply, perhaps from a node that is waiting for our serving thread.
    link: Mutex<Option<Link>>,
    outbox: Mutex<Outbox>,
}

#[derive(Default)]
struct Outbox {
    /// Requests for which the channel had no room. A stopped donor loses none of them.
    unsent: VecDeque<Message>,
    requests: u64,
    rings: u64,
}

impl Peer {
    /// Returns the request's number.
    pub(super) fn queue(&self, mut request: Message) -> u64 {
        let mut outbox = lock(&self.outbox);
        outbox.requests += 1;
        request.number = outbox.requests;
        outbox.unsent.push_back(request);
        outbox.requests
    }

    /// Sends what there is room for.
    fn send<'l>(&self, link: &'l mut Option<Link>, seat: &Seat, to: usize) -> Result<&'l mut Link> {
        let link = match link {
            Some(link) => link,
            vacant => vacant.insert(Link::asking(&seat.node, to)?),
        };
        let Outbox { unsent, rings, .. } = &mut *lock(&self.outbox);
        while let Some(message) = unsent.front() {
            let is_sent = link.try_send(message)?;
            *rings += 1;
            seat.board
                .ring(seat.cache(), seat.id(), to, seat.party().session + *rings);
            if !is_sent {
                break;
            }
            unsent.pop_front();
        }
        Ok(link)
    }

    /// Never waits. What is left goes with the next request, or the next call.
    pub(super) fn send_if_idle(&self, seat: &Seat, to: usize) {
        let has_any = !lock(&self.outbox).unsent.is_empty();
        if has_any && let Ok(mut link) = self.link.try_lock() {
            let _ = self.send(&mut link, seat, to);
        }
    }
}

impl Seat {
    pub(super) fn message(
        &self,
        to: Party,
        verb: Verb,
        arguments: [u64; 2],
        text: &[u8],
    ) -> Message {
        Message {
            verb,
            from_session: self.party().session,
            to_session: to.session,
            number: 0,
            arguments,
            text: text.into(),
        }
    }
}

impl Inner {
    /// Makes a request that has no reply. It waits for no other node.
    pub(super) fn tell(&self, to: Party, verb: Verb, arguments: [u64; 2], text: &[u8]) {
        let request = self.seat.message(to, verb, arguments, text);
        if to == self.seat.party() {
            lock(&self.donor).answer(to.node, &request);
        } else {
            let peer = &self.borrowing.peers[to.node];
            peer.queue(request);
            peer.send_if_idle(&self.seat, to.node);
        }
    }

    pub(super) fn ask(
        &self,
        to: Party,
        verb: Verb,
        arguments: [u64; 2],
        text: &[u8],
    ) -> Result<Message> {
        let request = self.seat.message(to, verb, arguments, text);
        if to == self.seat.party() {
            let reply = lock(&self.donor).answer(to.node, &request);
            return reply.ok_or(Error::damaged("request"));
        }
        let peer = &self.borrowing.peers[to.node];
        let mut link = lock(&peer.link);
        let number = peer.queue(request);
        let reply = self.await_reply(peer, &mut link, to, number);
        drop(link);
        if reply.is_err() && verb == Verb::Reserve {
            // The donor may yet wake and grant it.
            self.tell(to, Verb::Cancel, [number, 0], &[]);
        }
        reply
    }

    /// Waits until the books of `donor` show all that it was told.
    pub(super) fn settle(&self, donor: Party) -> Result<()> {
        self.ask(donor, Verb::Settle, [0; 2], &[]).map(drop)
    }

    fn await_reply(
        &self,
        peer: &Peer,
        link: &mut Option<Link>,
        from: Party,
        number: u64,
    ) -> Result<Message> {
        let mut waiter = Waiter::new(self.timeout);
        loop {
            let link = peer.send(link, &self.seat, from.node)?;
            while let Some(reply) = link.try_receive(self.seat.party().session)? {
                if reply.number == number {
                    return Ok(reply);
                }
            }
            if waiter.should_check_peers() && self.seat.has_ended(from)? {
                let unsent = &mut lock(&peer.outbox).unsent;
                unsent.retain(|request| request.to_session != from.session);
                return Err(Error::gone(from.node));
            }
            waiter.pause(from.node, "answer a request for remote memory")?;
        }
    }
}
