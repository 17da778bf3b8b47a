//! The borrowing half of a controller: choosing donors, and taking their memory over.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::board::Identity;
use super::controller::Inner;
use super::link::Verb;
use super::loan::Loan;
use super::memory::Memory;
use super::stock::Party;
use super::{Address, Controller, Error, GRAIN, Placement, Result, lock, locks, placement};
use crate::cache::Rule;

/// What to borrow. Not a stable interface.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    /// A multiple of `grain`.
    pub bytes: usize,
    /// Where it will be mapped.
    pub address: usize,
    /// Each loan is a multiple of this, and donors with a coarser grain are passed over.
    pub grain: usize,
    /// Whether its pages need not exist until they are touched.
    pub is_lazy: bool,
    /// The order in which to ask.
    pub placement: Placement,
    /// The number of stripes that came before.
    pub turn: usize,
    /// Whether the memory with a key may be used.
    pub allows: &'a dyn Fn(u64) -> bool,
}

/// A donor's memory, for other processes of this node to map. Not a stable interface.
#[cfg(feature = "cli")]
pub struct Supply {
    /// Its file, with no locks.
    pub file: std::fs::File,
    /// Where the memory starts in the file.
    pub start: usize,
    /// Its loans are multiples of this.
    pub grain: usize,
    /// Whether the file is a memfd.
    pub is_memfd: bool,
}

#[cfg(feature = "cli")]
#[doc(hidden)]
impl Controller {
    /// Borrows all that is `wanted`, or nothing. Not a stable interface.
    pub fn loans(&self, wanted: Wanted<'_>) -> Result<Vec<Loan>> {
        self.borrow(wanted)
    }

    /// Waits until the donors' books show all that was given back. Not a stable interface.
    pub fn settle(&self) {
        for donor in self.0.donors().unwrap_or_default() {
            drop(self.0.settle(donor.party()));
        }
    }

    /// The key of each donor's memory, and whether it is recalled. Not a stable interface.
    pub fn offers(&self) -> Result<Vec<(u64, bool)>> {
        let seat = &self.0.seat;
        let is_recalled = |node| seat.board.offer(seat.cache(), node).is_recalled;
        let donors = self.0.donors()?.into_iter();
        Ok(donors
            .map(|donor| (donor.origin().key(), is_recalled(donor.node)))
            .collect())
    }

    /// The memory with `key`, unless its donor has gone. Not a stable interface.
    pub fn supply(&self, key: u64) -> Result<Option<Supply>> {
        let donors = self.0.donors()?;
        let Some(donor) = donors.iter().find(|donor| donor.origin().key() == key) else {
            return Ok(None);
        };
        let memory = match self.0.memory_of_donor(donor) {
            Err(Error::Pool(crate::Error::PeerGone { .. })) => return Ok(None),
            memory => memory?,
        };
        Ok(Some(Supply {
            file: super::memfd::reopen(&memory.place.file)
                .map_err(Error::system("open a donor's memory again"))?,
            start: memory.place.span.start,
            grain: memory.place.grain,
            is_memfd: memory.is_memfd(),
        }))
    }

    /// While a process holds a read lock on this byte of a [`Supply`], this node's loans of it stay
    /// with that process even if the node dies. Not a stable interface.
    pub fn guest_byte(&self) -> usize {
        super::stock::guest_byte(self.0.seat.party().session)
    }
}

impl Controller {
    /// The grain in which every present donor can lend.
    pub(super) fn common_grain(&self) -> usize {
        let donors = self.0.donors().unwrap_or_default();
        donors
            .iter()
            .fold(GRAIN, |grain, donor| grain.max(donor.grain))
    }

    pub(super) fn borrow(&self, mut wanted: Wanted<'_>) -> Result<Vec<Loan>> {
        let (
            inner,
            Wanted {
                bytes,
                grain,
                placement,
                ..
            },
        ) = (&*self.0, wanted);
        let mut donors = inner.donors()?;
        donors.retain(|donor| donor.grain <= grain && (wanted.allows)(donor.origin().key()));
        if placement == Placement::LocalFirst && inner.seat.identity.private > 0 {
            donors.insert(0, inner.seat.identity);
        }
        let mut trouble = None;
        let free_at = |donor: &Identity| inner.free_at(donor) / grain * grain;
        let available =
            |donors: &[Identity]| donors.iter().map(free_at).fold(0, usize::saturating_add);
        if available(&donors) < bytes {
            // The board may not show a death yet, or memory that has just been let go.
            inner.await_evictions();
            donors.retain(|donor| {
                let settled = inner.settle(donor.party());
                settled.map_err(|error| trouble = Some(error)).is_ok()
            });
        }
        let (mut loans, mut missing) = (Vec::new(), bytes);
        let is_striped = placement == Placement::Striped;
        let widest = if is_striped {
            placement::stripe(bytes)
        } else {
            bytes
        };
        while missing > 0 {
            donors.retain(|donor| free_at(donor) > 0);
            let available = available(&donors);
            if available < missing {
                self.give_back(loans);
                let full_host = match trouble {
                    Some(Error::OutOfMemory { full_host, .. }) => full_host,
                    None | Some(Error::Pool(crate::Error::PeerGone { .. })) => None,
                    Some(error) => return Err(error),
                };
                return Err(Error::OutOfMemory {
                    requested: bytes,
                    available: bytes - missing + available,
                    full_host,
                });
            }
            let next = if is_striped {
                wanted.turn % donors.len()
            } else {
                0
            };
            wanted.bytes = missing.min(widest);
            match self.reserve(&donors[next], wanted) {
                Ok(Some(loan)) => {
                    missing -= loan.range.len();
                    wanted.address = wanted.address.wrapping_add(loan.range.len());
                    wanted.turn += 1;
                    loans.push(loan);
                }
                refusal => {
                    donors.remove(next);
                    trouble = refusal.err().or(trouble);
                }
            }
        }
        inner.borrowing.post_debts(&inner.seat);
        Ok(loans)
    }

    /// One request and its acknowledgement, for up to what is `wanted`.
    fn reserve(&self, donor: &Identity, wanted: Wanted<'_>) -> Result<Option<Loan>> {
        let (inner, seat) = (&*self.0, &self.0.seat);
        let memory = inner.memory_of_donor(donor)?;
        {
            let mut account = lock(&memory.account);
            account.note_donor(donor.party());
            account.asking += 1;
        }
        let granted = inner.request(donor, &memory, wanted);
        {
            let mut account = lock(&memory.account);
            account.asking -= 1;
            if let Ok(Some(range)) = &granted {
                account.held.insert(range.start, range.end);
                account.bytes += range.len();
            }
        }
        let Some(range) = granted? else {
            return Ok(None);
        };
        let loan = Loan {
            controller: self.clone(),
            memory,
            range,
            viewed_as: 0,
        };
        if loan.memory.is_memfd() {
            locks::hold(&loan.memory.place.file, &loan.range)
                .map_err(Error::system("lock borrowed memory"))?;
            // Had we been evicted before the hold, the donor could have lent the memory again.
            seat.node.core.check_member_afresh()?;
        }
        // This cache may have lines from an earlier loan or view, or from a prefetch.
        if seat.keeps(Rule::BorrowInvalidate) {
            loan.memory.invalidate(&loan.range);
        }
        Ok(Some(loan))
    }

    /// Gives `loans` back, and waits until their donors could lend the memory to another node.
    pub(super) fn give_back(&self, loans: Vec<Loan>) {
        if self.0.process.is_current() {
            let donors: BTreeSet<Party> = loans.iter().map(|loan| loan.memory.donor()).collect();
            drop(loans);
            self.0.borrowing.post_debts(&self.0.seat);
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
            return lock(&self.donor).private_free();
        }
        let offer = self.seat.board.offer(self.seat.cache(), donor.node);
        if offer.is_recalled { 0 } else { offer.free }
    }

    fn memory_of_donor(&self, donor: &Identity) -> Result<Arc<Memory>> {
        // A dying process closes its memory before its death can be proved, so ask before blaming it.
        (self
            .borrowing
            .memory_of(&self.seat, donor.party(), donor.origin()))
        .or_else(|error| self.settle(donor.party()).and(Err(error)))
    }

    fn request(
        &self,
        donor: &Identity,
        memory: &Memory,
        wanted: Wanted<'_>,
    ) -> Result<Option<std::ops::Range<usize>>> {
        let arguments = [wanted.bytes as u64, wanted.address as u64];
        let terms = [wanted.grain as u64, wanted.is_lazy.into()].map(u64::to_le_bytes);
        let [start, len] = self
            .ask(
                donor.party(),
                Verb::Reserve,
                arguments,
                terms.as_flattened(),
            )?
            .arguments;
        let offset = self.seat.map.offset(Address(start));
        let range = offset..offset.saturating_add(len as usize);
        if len == 0 && start == super::donor::HOST_IS_FULL {
            return Err(Error::OutOfMemory {
                requested: wanted.bytes,
                available: 0,
                full_host: Some(donor.node),
            });
        }
        let is_sound = self.seat.address(self.seat.id(), donor.node, offset).0 == start
            && range.len() <= wanted.bytes
            && range.len().is_multiple_of(wanted.grain)
            && memory.contains(&range);
        match len {
            0 => Ok(None),
            _ if is_sound => Ok(Some(range)),
            _ => Err(Error::damaged("reservation")),
        }
    }
}
