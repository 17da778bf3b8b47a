//! Making a root, under a new name or to take the place of another.

use std::sync::atomic::Ordering::Relaxed;

use super::entry::{MAX_NAME_BYTES, abridged};
use super::table::Editor;
use super::{Hold, Names, RootEntry, RootKind};
use crate::cache::{Event, LINE};
use crate::heap::Need;
use crate::pool::checksum;
use crate::{Batch, Error, Result, crash};

/// A bulk root of more than this starts on a page, and has no header.
const LARGEST_BULK_BLOCK: usize = 8 << 10;

/// Where a new root goes in the table.
#[derive(Clone, Copy)]
pub(crate) struct Placing<'a> {
    name: &'a str,
    is_draft: bool,
    /// The slot of a lock that the caller holds open.
    pub(crate) lock: Option<usize>,
}

impl<'a> Placing<'a> {
    pub(crate) fn named(name: &'a str) -> Placing<'a> {
        Placing {
            name,
            is_draft: false,
            lock: None,
        }
    }

    /// It gets `name` by [`Hold::take_name`]. Until then it is like one that has been removed, so it
    /// is freed if its creator drops it or dies.
    pub(crate) fn draft(name: &'a str) -> Placing<'a> {
        Placing {
            is_draft: true,
            ..Placing::named(name)
        }
    }
}

impl Names<'_> {
    /// Adds a root of `bytes`, all zero but for what `fill` stores. That is written back, except in
    /// a root that has no links. Nobody can open it earlier.
    pub(crate) fn create(
        self,
        placing: Placing<'_>,
        type_text: &str,
        bytes: usize,
        kind: RootKind,
        fill: impl Fn(&Batch<'_>, &RootEntry) -> Result<()>,
    ) -> Result<RootEntry> {
        let create = || {
            self.node.update(|batch| {
                let entry = self.create_in(batch, placing, type_text, bytes, kind)?;
                let (name, area) = (&*entry.name, entry.area.clone());
                batch.core.cache.note(Event::Named { name, area });
                fill(batch, &entry).map(|()| entry)
            })
        };
        match create() {
            // The last holder of some removed structure may have died. Another may be first to free it.
            Err(Error::TooManyRoots { .. } | Error::HeapFull { .. }) => {
                self.node.holdings().sweep_thoroughly()?;
                create()
            }
            outcome => outcome,
        }
    }

    fn create_in(
        self,
        batch: &Batch<'_>,
        placing: Placing<'_>,
        type_text: &str,
        bytes: usize,
        kind: RootKind,
    ) -> Result<RootEntry> {
        let (core, name) = (&*self.node.core, placing.name);
        if name.is_empty() || name.len() > MAX_NAME_BYTES {
            let reason = format!(
                "a root's name has 1 to {MAX_NAME_BYTES} bytes, not {}",
                name.len()
            );
            return Err(Error::invalid(reason));
        }
        let editor = Editor::new(batch, core.options.timeout)?;
        match editor.table.find(name)? {
            Some(old) if placing.is_draft => old.check_removable()?,
            Some(old) => return Err(Error::RootExists { name: old.name }),
            None => {}
        }
        let slot = editor.take_slot()?;

        // What the batch goes on to put under the root may last as long.
        batch.need.set(Need::Name);
        let has_header = kind.has_links() || bytes <= LARGEST_BULK_BLOCK;
        let start = if has_header {
            // The header has its line to itself, so the root's lines can have other writers.
            let start = batch.reserve_block(LINE, bytes, kind.has_links())?.offset() + LINE;
            // SAFETY: the block is new, and this batch alone knows of it.
            unsafe { (core.cache).zero(start..(start + bytes).next_multiple_of(LINE)) };
            start
        } else {
            batch.reserve_bulk(bytes, core.pool.header.starts_zeroed)?
        };
        let hold = Hold::new(self.node, slot)?;
        hold.0.is_owner.store(true, Relaxed);
        let entry = RootEntry {
            slot,
            name: name.to_owned(),
            type_text: abridged(type_text),
            fingerprint: checksum(type_text.bytes()),
            area: start..start + bytes,
            has_header,
            creator: core.id,
            kind,
            lock: placing.lock,
            hold: Some(hold),
        };
        editor.fill(&entry);
        crash::point("root:entry-written");
        // The entry counts when the links do, so a death leaves all of the batch or none.
        if !placing.is_draft {
            editor.add_name(&entry);
        }
        Ok(entry)
    }
}

impl Hold {
    /// Gives a draft its name. What had the name is removed in the same step.
    pub(crate) fn take_name(&self) -> Result<()> {
        let node = &self.0.node;
        let old = node.update(|batch| {
            let editor = Editor::new(batch, node.core.options.timeout)?;
            editor.move_name(&editor.table.entry(self.slot())?)
        })?;
        old.inspect(|slot| node.holdings().collect_if_possible(*slot));
        Ok(())
    }
}
