//! A value that is read while it is being filled.

use std::fmt;
use std::time::Duration;

use super::entry::{CLOSED, Entry, Key};
use super::local::FRESH;
use super::pinned::Pin;
use super::root::has_ended;
use super::stats::Counter;
use super::{Pinned, Store};
use crate::cache::{Event, Rule};
use crate::node::wait::Waiter;
use crate::{Error, Result};

/// A value whose writer may still be filling it. It is pinned.
///
/// Its bytes are those of one reservation. That is the key's value once it is sealed, unless another put
/// of the key came first.
///
/// ```
/// use std::time::Duration;
/// use bounded_incoherence::{Store, StoreOptions, emulate};
///
/// let [a, b] = emulate()?;
/// let on_a = Store::attach(&a, "kv", &StoreOptions::new())?;
/// let on_b = Store::attach(&b, "kv", &StoreOptions::new())?;
/// let mut layers = on_a.reserve("prompt", 2 << 16)?.unwrap();
/// layers.unpublished()[..1 << 16].fill(1);
/// layers.publish(1 << 16)?;
///
/// let timeout = Duration::from_secs(1);
/// let mut arriving = on_b.follow("prompt", timeout)?.unwrap();
/// assert_eq!(arriving.wait_for(1 << 16, timeout)?, [1; 1 << 16]);
/// layers.unpublished().fill(2);
/// layers.seal()?;
/// assert_eq!(arriving.finish(timeout)?[1 << 16], 2);
/// # Ok::<(), bounded_incoherence::Error>(())
/// ```
pub struct Arriving {
    store: Store,
    hash: u64,
    pin: Pin,
    /// The incarnation of its writer, unless it was complete when it was found.
    filler: u64,
    /// So much is final, and this node's cache holds no earlier life of it.
    arrived: usize,
}

impl Store {
    /// The value of `key`, or else one that is being filled and has been
    /// [published](crate::Reservation::publish) in part. It waits up to `timeout` for either.
    pub fn follow(&self, key: impl AsRef<[u8]>, timeout: Duration) -> Result<Option<Arriving>> {
        let (key, mut waiter) = (self.key(key.as_ref())?, Waiter::new(timeout));
        let arriving = |(pin, filler), arrived| Arriving {
            store: self.clone(),
            hash: key.hash,
            pin,
            filler,
            arrived,
        };
        let _wait = self.node().core.cache.note_wait();
        loop {
            if let Some(value) = self.find_all(&[key])?.pop().flatten() {
                let len = value.len();
                return Ok(Some(arriving((value.into_pin(), 0), len)));
            } else if let Some(pin) = self.pin_notice(key)? {
                self.local().count(Counter::Hits, 1);
                return Ok(Some(arriving(pin, 0)));
            }
            if waiter.pause(self.node().id(), "").is_err() {
                self.local().count(Counter::Misses, 1);
                return Ok(None);
            }
        }
    }

    /// No grace period guards a reservation. So the pin goes to memory first, and counts only if the
    /// notice is still open after that.
    fn pin_notice(&self, key: Key<'_>) -> Result<Option<(Pin, u64)>> {
        let (node, index) = (self.node(), &self.local().index);
        let (core, guard) = (&*node.core, node.bi_enter());
        let is_open = |entry: &Entry, state: u64| {
            entry.is_notice()
                && state & CLOSED == 0
                && !has_ended(core.view(), entry.extent.writer(), entry.filler)
        };
        for (_, entry) in index.probe(&guard, &[key.hash], |_, _| {})? {
            if entry.has_key(&core.cache, key.bytes) && is_open(&entry, entry.state) {
                let pin = Pin::new(node, entry.extent);
                core.publish_holds()?;
                if is_open(&entry, core.cache.load_fresh(entry.state_at())) {
                    return Ok(Some((pin, entry.filler)));
                }
            }
        }
        Ok(None)
    }
}

impl Arriving {
    /// The length of the whole value.
    pub fn len(&self) -> usize {
        self.pin.extent.len
    }

    /// Whether that is 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes that earlier waits have brought. They stay where they are as more arrive.
    pub fn arrived(&self) -> &[u8] {
        let (cache, start) = (&self.pin.node.core.cache, self.pin.extent.start);
        // SAFETY: the writer has given up these bytes, they are fresh, and the pin keeps them.
        unsafe { cache.bytes(start..start + self.arrived) }
    }

    /// Waits until the first `len` bytes have been published, and returns them.
    ///
    /// Fails with [`Error::TimedOut`] after `timeout`, and may then be called again. Fails with
    /// [`Error::Abandoned`] if those bytes will never come, or [`Error::PeerGone`] if the writer has died.
    pub fn wait_for(&mut self, len: usize, timeout: Duration) -> Result<&[u8]> {
        let (core, extent) = (&*self.pin.node.core, self.pin.extent);
        core.check_process()?;
        if len > extent.len {
            let reason = format!("cannot wait for {len} bytes of a value of {}", extent.len);
            return Err(Error::invalid(reason));
        }
        if len > self.arrived {
            let (mut waiter, _wait) = (Waiter::new(timeout), core.cache.note_wait());
            loop {
                if waiter.should_check_peers() {
                    core.check_on(extent.writer())?;
                }
                if self.has_published(len)? {
                    break;
                }
                waiter.pause(extent.writer(), "publish more of a value")?;
            }
            if core.cache.keeps(Rule::BodyInvalidate) {
                (core.cache).invalidate(extent.start + self.arrived..extent.start + len);
            }
            core.cache.note(Event::BodyRead(
                extent.start + self.arrived..extent.start + len,
            ));
            self.arrived = len;
        }
        Ok(&self.arrived()[..len])
    }

    /// Waits for all of the value. It fails as [`wait_for`](Arriving::wait_for) does.
    pub fn finish(mut self, timeout: Duration) -> Result<Pinned> {
        self.wait_for(self.len(), timeout)?;
        self.store.local().note(self.pin.extent, FRESH);
        // SAFETY: all of it has arrived.
        Ok(unsafe { Pinned::new(self.pin) })
    }

    fn has_published(&self, len: usize) -> Result<bool> {
        let (core, extent) = (&*self.pin.node.core, self.pin.extent);
        let node = extent.writer();
        let has_gone = has_ended(core.view(), node, self.filler);
        // The notice goes after the value has come, and one look can miss both.
        for _ in 0..2 {
            let (guard, index) = (self.pin.node.bi_enter(), &self.store.local().index);
            let found = index.probe(&guard, &[self.hash], |_, _| {})?.into_iter();
            let own = found.filter(|(_, entry)| entry.extent == extent);
            let Some((_, entry)) = own.min_by_key(|(_, entry)| entry.is_notice()) else {
                continue;
            };
            return if !entry.is_notice() || (entry.state >> 1) as usize >= len {
                Ok(true)
            } else if entry.state & CLOSED != 0 {
                Err(Error::Abandoned { node })
            } else if has_gone {
                Err(Error::PeerGone { node })
            } else {
                Ok(false)
            };
        }
        Err(Error::Abandoned { node })
    }
}

impl fmt::Debug for Arriving {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arriving")
            .field("len", &self.len())
            .field("arrived", &self.arrived)
            .finish_non_exhaustive()
    }
}
