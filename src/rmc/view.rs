//! A reader's side of the read-only phase.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt;
use std::fs::File;
use std::sync::Arc;

use super::board::VIEWS;
use super::frozen::{check_name, view_word};
use super::link::Verb;
use super::manifest::{Manifest, Slice};
use super::memory::{Memory, Origin};
use super::window::Window;
use super::{Controller, Error, Result, lock, locks, memfd};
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
    /// By key: a donor's memory, and for a memfd a description that holds this view's locks.
    sources: BTreeMap<u64, (Arc<Memory>, Option<File>)>,
    /// Its place among the views on the board.
    shown: Option<usize>,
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
        inner.seat.node.core.evict_if_dead(owner)?;
        let party = inner.seat.find(owner)?.ok_or_else(not_frozen)?.party();
        let describe = |offset: usize, freeze: Option<u64>| {
            let reply = inner.ask(party, Verb::Describe, [offset as u64, 0], name.as_bytes())?;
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
            shown: None,
        };
        if pieces
            .iter()
            .any(|piece| matches!(piece.memory, Origin::Stock(_)))
        {
            view.show(view_word(party.session, freeze))?;
        }
        for piece in &pieces {
            let (memory, file) = match view.sources.entry(piece.memory.key()) {
                Entry::Occupied(source) => source.into_mut(),
                Entry::Vacant(vacant) => {
                    // A memfd is found through the owner, so the likely cause is that it has let go.
                    let memory =
                        (inner
                            .borrowing
                            .memory_of(&inner.seat, piece.donor, piece.memory))
                        .or_else(|error| describe(bytes.len(), Some(freeze)).and(Err(error)))?;
                    let file = memory.is_memfd().then(|| memfd::reopen(&memory.place.file));
                    let file = file
                        .transpose()
                        .map_err(Error::system("open a node's memory again"))?;
                    vacant.insert((memory, file))
                }
            };
            if !memory.contains(&piece.range) {
                return Err(Error::damaged("manifest"));
            }
            if let Some(file) = file {
                locks::hold(file, &piece.range).map_err(Error::system("lock borrowed memory"))?;
            }
        }
        // The locks and the word count only if the region was still frozen after them.
        describe(bytes.len(), Some(freeze))?;
        for piece in &pieces {
            let (memory, _) = &view.sources[&piece.memory.key()];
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

    fn show(&mut self, word: u64) -> Result<()> {
        let (seat, mut views) = (&self.controller.0.seat, lock(&self.controller.0.views));
        let place_of = |word| views.iter().position(|view| view.0 == word);
        let place = place_of(word).or_else(|| place_of(0)).ok_or_else(|| {
            Error::invalid(format!(
                "a node reads at most {VIEWS} frozen regions in memory of the pool or a file at a time"
            ))
        })?;
        seat.node.core.check_member()?;
        views[place] = (word, views[place].1 + 1);
        self.shown = Some(place);
        seat.board
            .post_views(seat.cache(), seat.id(), views.map(|view| view.0));
        Ok(())
    }

    /// The slice that the owner [published](super::Region::publish) under `name`. Its type is
    /// checked, down to the names of the fields.
    pub fn get<T: Plain + Copy>(&self, name: &str) -> Result<&[T]> {
        let slice = self.slices.get(name).ok_or_else(|| Error::NoSuchSlice {
            name: name.to_owned(),
        })?;
        // SAFETY: the manifest put the slice within the pieces, which are mapped; our locks or word keep
        // every writer away; and any bits are a valid `T`.
        Ok(unsafe { slice.elements(name, &self.window)?.as_ref() })
    }
}

impl Drop for View {
    fn drop(&mut self) {
        let (inner, seat) = (&self.controller.0, &self.controller.0.seat);
        if !inner.process.is_current() {
            return;
        }
        // Closing is not enough: a child on its way to `exec` shares the descriptions.
        let files = self.sources.values().filter_map(|(_, file)| file.as_ref());
        files.for_each(|file| locks::let_go(file, &(0..0)));
        if let Some(place) = self.shown {
            let mut views = lock(&inner.views);
            let (word, count) = views[place];
            views[place] = if count > 1 { (word, count - 1) } else { (0, 0) };
            if seat.node.core.check_member().is_ok() {
                seat.board
                    .post_views(seat.cache(), seat.id(), views.map(|view| view.0));
            }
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
