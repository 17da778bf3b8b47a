//! A value that is filled where it will lie.

use std::fmt;

use super::Store;
use super::entry::{CLOSED, Extent, Name, state_at};
use super::local::lock;
use super::room::{Purpose, Room};
use crate::cache::{Event, Rule};
use crate::rcu::link::RawLink;
use crate::{Error, Result};

/// Room for one value of a [`Store`], to fill in place and then [seal](Reservation::seal).
///
/// If it is dropped, or its node dies, the room goes back.
///
/// ```
/// use std::io::Read;
/// use bounded_incoherence::{Store, StoreOptions, emulate};
///
/// let [node] = emulate()?;
/// let store = Store::attach(&node, "kv", &StoreOptions::new())?;
/// let mut reservation = store.reserve("ones", 1 << 20)?.expect("the key is new");
/// std::io::repeat(1).read_exact(reservation.unpublished())?;
/// assert!(reservation.seal()?);
/// assert_eq!(store.get("ones")?.unwrap()[1000], 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "the room goes back unless this is sealed"]
pub struct Reservation {
    store: Store,
    key: Vec<u8>,
    extent: Extent,
    room: Option<Room>,
    published: usize,
    /// From here on, the lines may be dirty.
    dirty_from: usize,
    /// The entry through which readers follow it, and whether they still may begin to.
    notice: Option<(Name, RawLink)>,
    is_closed: bool,
}

impl Store {
    /// Takes room for a value of `len` bytes, as [`put`](Store::put) would. `None` if `key` has a value
    /// already. It does not keep others from putting or reserving the same key.
    pub fn reserve(&self, key: impl AsRef<[u8]>, len: usize) -> Result<Option<Reservation>> {
        let key = self.key(key.as_ref())?;
        if self.present(&[key])?[0] {
            return Ok(None);
        }
        let (room, cache) = (
            self.make_room(len, Purpose::Reservation)?,
            &self.node().core.cache,
        );
        // A line that is not written whole would otherwise differ from what other nodes read.
        if cache.keeps(Rule::TakeOver) {
            cache.invalidate(room.extent.bytes());
        }
        Ok(Some(Reservation {
            store: self.clone(),
            key: key.bytes.to_vec(),
            extent: room.extent,
            room: Some(room),
            published: 0,
            dirty_from: 0,
            notice: None,
            is_closed: false,
        }))
    }
}

impl Reservation {
    /// The length of the whole value.
    pub fn len(&self) -> usize {
        self.extent.len
    }

    /// Whether that is 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How much of it has been [published](Reservation::publish).
    pub fn published(&self) -> usize {
        self.published
    }

    /// The bytes after those that have been published: at first the whole value, which starts on a
    /// page. They begin as whatever the memory last held. Split the slice to fill it from several threads.
    pub fn unpublished(&mut self) -> &mut [u8] {
        let bytes = self.extent.start + self.published..self.extent.bytes().end;
        let address = self.store.node().core.cache.address(bytes.clone());
        // SAFETY: the pages are reserved for this alone, and readers keep to what has been published.
        unsafe { std::slice::from_raw_parts_mut(address, bytes.len()) }
    }

    /// Lets readers that [follow](Store::follow) the key have the first `len` bytes, which can then no
    /// longer be changed. A `len` below an earlier one changes nothing.
    pub fn publish(&mut self, len: usize) -> Result<()> {
        if len > self.len() {
            let reason = format!("cannot publish {len} bytes of a value of {}", self.len());
            return Err(Error::invalid(reason));
        }
        self.store.node().core.check_member()?;
        self.published = self.published.max(len);
        self.write_back(self.published);
        let state = (self.published as u64) << 1;
        if self.notice.is_some() {
            return self.set_state(state);
        }
        let (rcu, index) = (self.store.node().rcu(), &self.store.local().index);
        let add = || index.add_notice(rcu, (index.key(&self.key), self.extent), state);
        self.notice = Some(self.store.with_room_for_entries(add)?);
        Ok(())
    }

    /// Adds the value to the store. It returns what [`put`](Store::put) would: `false` if the key has got
    /// another value meanwhile, which stays.
    pub fn seal(mut self) -> Result<bool> {
        self.store.node().core.check_member()?;
        self.published = self.len();
        self.write_back(self.published);
        self.close()?;
        let (key, mut is_new) = (self.store.key(&self.key)?, [false]);
        let filled = self.room.take().map(|room| (0, room)).into_iter().collect();
        self.store.add_filled(&[key], filled, &mut is_new)?;
        Ok(is_new[0])
    }

    fn write_back(&mut self, end: usize) {
        let (cache, start) = (&self.store.node().core.cache, self.extent.start);
        cache.note(Event::BodyWrite(start + self.dirty_from..start + end));
        if cache.keeps(Rule::DataWriteBack) {
            cache.write_back(start + self.dirty_from..start + end);
        }
        self.dirty_from = end;
    }

    fn set_state(&self, state: u64) -> Result<()> {
        let Some((_, link)) = self.notice else {
            return Ok(());
        };
        self.store.node().update(|batch| {
            batch.assign_word(state_at(link), state);
            Ok(())
        })
    }

    /// A reader pins the pages and then finds the notice open. So it is closed before they can be freed.
    fn close(&mut self) -> Result<()> {
        if !self.is_closed {
            self.set_state((self.published as u64) << 1 | CLOSED)?;
            self.is_closed = true;
        }
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.store.node().core.check_member().is_err() {
            return;
        }
        // No dirty line may be left in memory that another node could get.
        self.write_back(self.len());
        let (is_closed, local) = (self.close().is_ok(), self.store.local());
        match self.notice {
            Some((name, link)) if !is_closed => {
                let state = (self.published as u64) << 1 | CLOSED;
                self.room.take().map(Room::keep);
                lock(&local.agenda).unclosed.push((name, link, state));
            }
            Some((name, _)) => local.discard(self.store.node().rcu(), vec![name]),
            None => {}
        }
    }
}

impl fmt::Debug for Reservation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reservation")
            .field("len", &self.len())
            .field("published", &self.published)
            .finish_non_exhaustive()
    }
}
