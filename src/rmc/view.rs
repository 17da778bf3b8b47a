//! A reader's side of the read-only phase.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;
use std::sync::Arc;

use super::frozen::check_name;
use super::link::Verb;
use super::manifest::{Manifest, Slice};
use super::memory::{Description, Memory};
use super::window::Window;
use super::{Controller, Error, Result};
use crate::Plain;
use crate::cache::Rule;

/// Another node's frozen region, read through this node's cache at the speed of plain loads.
///
/// While it is open the region cannot thaw, and its memory is lent to nobody else, even if its
/// owner dies. A slice cannot outlive it:
///
/// ```compile_fail,E0505
/// fn dangle(view: bounded_incoherence::rmc::View) -> u64 {
///     let numbers = view.get::<u64>("numbers").unwrap();
///     drop(view);
///     numbers[0]
/// }
/// ```
pub struct View {
    controller: Controller,
    window: Window,
    slices: BTreeMap<String, Slice>,
    /// By the donor's session: its memory, and a description that holds this view's locks.
    sources: BTreeMap<u64, (Arc<Memory>, Description)>,
}

impl View {
    pub(super) fn open(controller: &Controller, owner: usize, name: &str) -> Result<View> {
        let (inner, layout) = (&*controller.0, &controller.0.seat.node.core.layout);
        inner.process.check()?;
        layout.check_node(owner)?;
        check_name(name)?;
        let not_frozen = || Error::NotFrozen {
            node: owner,
            name: name.to_owned(),
        };
        let party = inner.seat.find(owner)?.ok_or_else(not_frozen)?.party();
        let describe = |offset: usize, freeze: Option<u64>| {
            let reply = inner.ask(party, Verb::Describe, [offset as u64, 0], name)?;
            let [current, _] = reply.arguments;
            if current != 0 && freeze.is_none_or(|freeze| freeze == current) {
                Ok(reply)
            } else {
                Err(not_frozen())
            }
        };
        let first = describe(0, None)?;
        let ([freeze, len], mut bytes) = (first.arguments, first.text);
        while bytes.len() < len as usize {
            let page =
                Some(describe(bytes.len(), Some(freeze))?.text).filter(|page| !page.is_empty());
            bytes.extend(page.ok_or(Error::damaged("manifest"))?);
        }
        let Manifest { pieces, slices } =
            Manifest::decode(&bytes, layout.nodes).ok_or(Error::damaged("manifest"))?;

        let window = Window::reserve(pieces.last().map_or(0, |last| last.at + last.range.len()))?;
        let mut view = View {
            controller: controller.clone(),
            window,
            slices,
            sources: BTreeMap::new(),
        };
        for piece in &pieces {
            let (memory, locks) = match view.sources.entry(piece.memory.session) {
                Entry::Occupied(source) => source.into_mut(),
                Entry::Vacant(vacant) => {
                    // It is the owner's descriptor, so the likely cause is that the owner has let go.
                    let memory = inner
                        .memory_of(piece.donor, piece.memory)
                        .or_else(|error| describe(bytes.len(), Some(freeze)).and(Err(error)))?;
                    let locks = memory.description.reopen()?;
                    vacant.insert((memory, locks))
                }
            };
            if !memory.contains(&piece.range) {
                return Err(Error::damaged("manifest"));
            }
            locks.hold(&piece.range)?;
        }
        // The locks count only if the region was still frozen after they were taken.
        describe(bytes.len(), Some(freeze))?;
        for piece in &pieces {
            let (memory, _) = &view.sources[&piece.memory.session];
            if inner.seat.keeps(Rule::ViewInvalidate) {
                memory.invalidate(&piece.range);
            }
            // SAFETY: the window is new, and the pieces do not overlap in it.
            unsafe { memory.show(&piece.range, &view.window, piece.at)? };
            view.window
                .forbid_writes(piece.at..piece.at + piece.range.len())?;
        }
        Ok(view)
    }

    /// The slice that the owner [published](super::Region::publish) under `name`. Its type is
    /// checked, down to the names of the fields.
    pub fn get<T: Plain + Copy>(&self, name: &str) -> Result<&[T]> {
        let slice = self.slices.get(name).ok_or_else(|| Error::NoSuchSlice {
            name: name.to_owned(),
        })?;
        // SAFETY: the manifest put the slice within the pieces, which are mapped; our locks keep
        // every writer away; and any bits are a valid `T`.
        Ok(unsafe { slice.elements(name, &self.window)?.as_ref() })
    }
}

impl Drop for View {
    fn drop(&mut self) {
        // Closing is not enough: a child on its way to `exec` shares the descriptions.
        if self.controller.0.process.is_current() {
            self.sources
                .values()
                .for_each(|(_, locks)| locks.let_go(&(0..0)));
        }
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View")
            .field("slices", &self.slices.keys())
            .finish_non_exhaustive()
    }
}
