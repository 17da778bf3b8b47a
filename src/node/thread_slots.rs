//! Finds the calling thread's reader slot in a node.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;

use super::Core;
use super::readers::Slot;
use crate::shim::{Arc, Ordering, fence};

/// The key of the node that a thread entered last, and its slot there. No key is 0.
type Last = Cell<(u64, *const Slot)>;

thread_local! {
    static LAST: Last = const { Cell::new((0, std::ptr::null())) };
    static CLAIMED: Claimed = const { Claimed(RefCell::new(Vec::new())) };
}

struct Claimed(RefCell<Vec<(u64, Arc<Slot>)>>);

impl Drop for Claimed {
    fn drop(&mut self) {
        forget_last();
        self.0.get_mut().iter().for_each(|(_, slot)| slot.release());
    }
}

/// Sends this thread's next section down the slow path.
pub(super) fn forget_last() {
    LAST.set((0, std::ptr::null()));
}

/// A number that no other live thread has, and never 0.
pub(super) fn thread_token() -> usize {
    LAST.with(|last| std::ptr::from_ref(last).addr())
}

/// Where a thread's own variables are. A shared library pays a call to find them, so its caller
/// may keep this.
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct ThisThread(NonNull<Last>);

impl ThisThread {
    /// The calling thread's.
    #[inline(always)]
    pub fn find() -> ThisThread {
        ThisThread(LAST.with(|last| NonNull::from(last)))
    }
}

impl Core {
    /// Opens a section, which the caller must end on this thread, once, by [`Slot::exit`].
    #[inline]
    pub(crate) fn enter(&self, thread: ThisThread) -> &Slot {
        // SAFETY: it is not `Send`, and a variable with no destructor lasts as long as its thread.
        let (key, slot) = unsafe { thread.0.as_ref() }.get();
        if key != self.key {
            return self.enter_slowly();
        }
        // SAFETY: keys are never reused, so the slot is one of this node's, which keeps them all.
        let slot = unsafe { &*slot };
        self.readers.enter(slot);
        slot
    }

    #[cold]
    fn enter_slowly(&self) -> &Slot {
        if self.is_forked() {
            // No engine looks at this process's slots, so every read must fail.
            self.horizons.divert_all_reads();
        }
        let kept = CLAIMED.try_with(|claimed| self.find_or_claim(&mut claimed.0.borrow_mut()));
        let address = kept.unwrap_or_else(|_| Arc::as_ptr(&self.readers.claim(thread_token())));
        // SAFETY: the node keeps each of its slots for as long as it lives.
        let slot = unsafe { &*address };
        self.readers.enter(slot);
        if kept.is_ok() && !self.readers.is_fenced {
            LAST.set((self.key, address));
        } else {
            fence(Ordering::SeqCst);
        }
        if kept.is_err() {
            // The thread is exiting and its list is gone, so it has the slot for one section only.
            slot.release();
        }
        slot
    }

    fn find_or_claim(&self, claimed: &mut Vec<(u64, Arc<Slot>)>) -> *const Slot {
        if let Some((_, slot)) = claimed.iter().find(|(key, _)| *key == self.key) {
            return Arc::as_ptr(slot);
        }
        claimed.retain(|(_, slot)| Arc::strong_count(slot) > 1);
        let slot = self.readers.claim(thread_token());
        let address = Arc::as_ptr(&slot);
        claimed.push((self.key, slot));
        address
    }

    pub(crate) fn is_thread_in_section(&self) -> bool {
        let is_open = |(key, slot): &(u64, Arc<Slot>)| *key == self.key && slot.is_in_section();
        CLAIMED
            .try_with(|claimed| claimed.0.borrow().iter().any(is_open))
            .unwrap_or(false)
    }
}
