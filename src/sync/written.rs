//! Which pages of an array's part a node has written, so that it leaves none of them dirty.
//!
//! An abandoned line could be written back at any later time, over what a successor has written.

use std::ops::Range;
use std::panic::RefUnwindSafe;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use crate::cache::{Lines, Rule};
use crate::names::Hold;
use crate::pool::PAGE;
use crate::words::Words;
use crate::{Error, Node, Result};

/// Writes back what it has noted when it is dropped. Only later can the node leave, or the array be
/// freed.
pub(super) struct Written {
    node: Node,
    part: Range<usize>,
    /// Not zero for each page in `pages`. Never cleared, which would race with a store.
    pub(super) is_noted: Words,
    /// How many pages from the first on are all noted.
    leading: AtomicUsize,
    pages: Mutex<Lines>,
    _hold: Hold,
}

// A panic leaves nothing of the node half changed, and an `OwnPart` may be used across `catch_unwind`.
impl RefUnwindSafe for Written {}

impl Written {
    pub(super) fn new(node: &Node, hold: Hold, part: Range<usize>) -> Result<Written> {
        let is_noted = Words::zeros(part.len() / PAGE + 1);
        let action = "map a table of the pages written in";
        Ok(Written {
            is_noted: is_noted.map_err(Error::io(action, node.pool().path()))?,
            node: node.clone(),
            part,
            leading: AtomicUsize::new(0),
            pages: Mutex::default(),
            _hold: hold,
        })
    }

    /// Notes the elements of `element_bytes` that start in `page` of the part.
    #[cold]
    #[inline(never)]
    pub(super) fn note(&self, page: usize, element_bytes: usize) {
        // In a forked child the mutex may be held for ever, and the lines are not the child's.
        if self.node.core.check_process().is_ok() && self.is_noted[page].swap(1, Relaxed) == 0 {
            let start = self.part.start + page * PAGE;
            let last_end = ((page + 1) * PAGE).next_multiple_of(element_bytes.max(1));
            let mut pages = self.pages.lock().unwrap_or_else(PoisonError::into_inner);
            pages.add(start..self.part.end.min(self.part.start + last_end));
            let rest = self.is_noted[self.leading.load(Relaxed)..].iter();
            let noted = rest.take_while(|flag| flag.load(Relaxed) != 0).count();
            self.leading.fetch_add(noted, Relaxed);
        }
    }

    /// How many elements from the first on need no more noting.
    pub(super) fn leading_elements(&self, element_bytes: usize) -> usize {
        (self.leading.load(Relaxed) * PAGE).div_ceil(element_bytes.max(1))
    }
}

impl Drop for Written {
    fn drop(&mut self) {
        let core = &*self.node.core;
        let pages = self.pages.get_mut().unwrap_or_else(PoisonError::into_inner);
        // An evicted node's lines may be its successor's by now.
        if !pages.is_empty()
            && core.cache.keeps(Rule::DataWriteBack)
            && core.check_member_afresh().is_ok()
        {
            core.cache.write_back_all(pages);
        }
    }
}
