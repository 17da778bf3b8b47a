//! The slow path of following a link: all that is not a plain read of a settled object.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::guard::NO_PLACE;
use super::link::sealed::Contents;
use super::link::{Object, RawLink};
use crate::Error;
use crate::cache::{Event, LINE, Rule};
use crate::heap::block::{BlockHeader, Body};
use crate::node::Core;
use crate::node::bodies::LARGE_VALUE;
use crate::node::readers::Slot;
use crate::pool::PAGE;

/// The reads that pay for one slice of a sweep, on a node that has no thread for it.
const READS_PER_SLICE: u32 = 1024;

/// What the type of a link says about its target.
pub(super) struct Form {
    value_at: usize,
    bytes: Option<usize>,
    contents: Contents,
    is_read: bool,
}

impl Form {
    /// For one who is only going to free some bytes.
    pub(super) const UNOPENED: Form = Form {
        is_read: false,
        ..Form::of::<[u8]>()
    };

    pub(super) const fn of<T: Object + ?Sized>() -> Form {
        Form {
            value_at: T::VALUE_AT,
            bytes: T::BYTES,
            contents: T::CONTENTS,
            is_read: true,
        }
    }

    /// Whether the type alone rules out the fast path. Only a migration leaves such a value in its block.
    pub(super) const fn is_large(&self) -> bool {
        matches!(
            (self.contents, self.bytes),
            (Contents::Data, Some(LARGE_VALUE..))
        )
    }
}

/// Why it failed. Unlike an `Error`, it needs no code to drop it.
#[derive(Clone, Copy)]
pub(super) enum Refusal {
    Forked,
    Evicted,
    Damaged,
}

impl Refusal {
    #[inline(always)]
    pub(super) fn into_error(self, core: &Core) -> Error {
        match self {
            Refusal::Damaged => Error::Damaged { part: "link" },
            Refusal::Forked => Error::Forked,
            Refusal::Evicted => Error::Evicted { node: core.id },
        }
    }
}

/// Returns the link to use, and the offset and size of its value.
#[cold]
#[inline(never)]
#[track_caller]
pub(super) fn settle(
    core: &Core,
    slot: &Slot,
    place: usize,
    mut raw: RawLink,
    form: &Form,
) -> Result<(RawLink, usize, usize), Refusal> {
    let cache = &core.cache;
    core.check_member().map_err(|error| match error {
        Error::Forked => Refusal::Forked,
        _ => Refusal::Evicted,
    })?;
    let is_doubted = core.doubt.is_raised();
    if place != NO_PLACE && (is_doubted || core.accessed.is_some()) {
        core.admit(place..place + 8);
        raw = RawLink(cache.load(place));
    }
    if is_doubted && core.options.period.is_none() {
        let reads = slot.doubted_reads.load(Relaxed).wrapping_add(1);
        slot.doubted_reads.store(reads, Relaxed);
        if reads.is_multiple_of(READS_PER_SLICE) {
            core.help_sweep();
        }
    }
    cache.touched(place.min(core.layout.heap().end));
    let (known_place, link) = ((place != NO_PLACE).then_some(place), raw.0);
    if !cache.permits(Event::Following {
        place: known_place,
        link,
    }) {
        return Err(Refusal::Damaged);
    }
    if raw.is_null() {
        return Ok((RawLink::NULL, 0, 0));
    }
    let header = refresh_block(core, slot, raw, form).ok_or(Refusal::Damaged)?;
    cache.touched(raw.offset());
    if !header.is_apart() {
        if cache.tells_of_reads {
            let block = raw.offset()..raw.offset() + form.value_at + header.value_bytes();
            // Each link of a table is noted when it is followed.
            let is_whole = form.is_read && form.contents != Contents::Links;
            let read = block.start..if is_whole { block.end } else { block.start + 8 };
            cache.note(Event::Reached { block, read });
        }
        return Ok((raw, raw.offset() + form.value_at, header.value_bytes()));
    }
    let header_word = || raw.offset()..raw.offset() + 8;
    cache.note(Event::Reached {
        block: header_word(),
        read: header_word(),
    });
    let body = Body::read(cache, &core.layout, raw.offset());
    // Only a store has smaller ones, and it opens those itself.
    let is_large = header.value_bytes() >= LARGE_VALUE;
    let body = body.filter(|_| form.contents == Contents::Data && (is_large || !form.is_read));
    let Body { bytes, birth } = body.ok_or(Refusal::Damaged)?;
    if form.is_read {
        core.bodies.open(cache, &bytes, birth);
        cache.note(Event::BodyRead(bytes.clone()));
    }
    Ok((raw, bytes.start, bytes.len()))
}

/// Makes the block of `raw` fresh, and returns its header if all of it is in the heap.
#[inline]
fn refresh_block(core: &Core, slot: &Slot, raw: RawLink, form: &Form) -> Option<BlockHeader> {
    let (cache, start, heap) = (&core.cache, raw.offset(), core.layout.near_heap());
    if !heap.contains(&start) || raw.writer() >= core.layout.nodes {
        return None;
    }
    let end_of = |bytes: usize| Some(start + form.value_at + bytes).filter(|end| *end <= heap.end);
    let acknowledgements = core.acknowledgements.load(Acquire);
    let is_young = raw.writer() != core.id
        && core.horizons.is_young(raw.writer(), raw.0)
        && !slot.young.contains(raw.target().0, acknowledgements)
        && cache.keeps(Rule::StampCheck);
    let refresh = |from: usize, end: usize| match is_young {
        true => cache.invalidate(from..end),
        // Each link of a table is admitted when it is followed. No page of a map is this long.
        false if form.contents == Contents::Links && end - start > PAGE => {
            core.admit(start..start + 8);
        }
        false => core.admit(from..end),
    };
    // A slice's length comes with its first line.
    let refreshed = end_of(form.bytes.filter(|_| !form.is_large()).unwrap_or(0))?;
    refresh(start, refreshed);
    let header = BlockHeader(cache.load(start));
    if !header.is_valid()
        || form
            .bytes
            .is_some_and(|bytes| bytes != header.value_bytes())
    {
        return None;
    }
    let rest = refreshed.next_multiple_of(LINE);
    if !header.is_apart() && end_of(header.value_bytes())? > rest {
        refresh(rest, end_of(header.value_bytes())?);
    }
    if is_young {
        slot.young.insert(raw.target().0, acknowledgements);
        core.tallies.young_reads.fetch_add(1, Relaxed);
    }
    Some(header)
}
