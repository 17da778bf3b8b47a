//! Maps of bytes.

use std::ffi::{c_char, c_int, c_void};
use std::ops::Bound;

use bounded_incoherence::{Error, Freshness, HashMap, OrderedMap, Result};

use crate::arguments::{NO_BYTES, bi_bytes, required, text};
use crate::batch::{bi_batch, within};
use crate::lock::bi_lock;
use crate::node::{bi_node, node_of};
use crate::section::{Section, bi_section};
use crate::status::{
    ABSENT, Outcome, Stop, answer, bi_status, close, ensure, give, outcome_of, run, status_of,
};

/// Rust's `HashMap<[u8], [u8]>`.
pub const BI_HASH_MAP: c_int = 0;
/// Rust's `OrderedMap<[u8], [u8]>`, in the order of `memcmp`.
pub const BI_ORDERED_MAP: c_int = 1;

/// A map from bytes to bytes, which every node reads at cache speed.
///
/// Owner: the caller, until `bi_map_close`. Threads: any, at once.
pub struct bi_map(Map);

enum Map {
    Hash(HashMap<[u8], [u8]>),
    Ordered(OrderedMap<[u8], [u8]>),
}

/// Gets one entry of a map. Any result but `BI_OK` ends the walk, and becomes its result.
pub type bi_entry_visitor =
    Option<unsafe extern "C" fn(key: bi_bytes, value: bi_bytes, context: *mut c_void) -> bi_status>;

macro_rules! either {
    ($map:ident => $body:expr) => {
        match &required($map, "map")?.0 {
            Map::Hash($map) => $body,
            Map::Ordered($map) => $body,
        }
    };
}

/// Creates the empty map `name`, of the `kind` `BI_HASH_MAP` or `BI_ORDERED_MAP`. If `lock` is NULL,
/// only this node's id may write it. Otherwise any node may, and each write takes the lock unless
/// its thread holds it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_create(
    node: Option<&bi_node>,
    name: *const c_char,
    kind: c_int,
    lock: Option<&bi_lock>,
    out: Option<&mut *mut bi_map>,
) -> bi_status {
    give(out, || {
        // SAFETY: by the header's rules.
        let (node, name) = (node_of(node)?, unsafe { text(name, "name") }?);
        Ok(bi_map(match (kind, lock.map(|lock| &*lock.0)) {
            (BI_HASH_MAP, None) => Map::Hash(HashMap::create(node, name)?),
            (BI_HASH_MAP, Some(lock)) => Map::Hash(HashMap::create_locked(node, name, lock)?),
            (BI_ORDERED_MAP, None) => Map::Ordered(OrderedMap::create(node, name)?),
            (BI_ORDERED_MAP, Some(lock)) => {
                Map::Ordered(OrderedMap::create_locked(node, name, lock)?)
            }
            _ => return Err(Stop::invalid(format_args!("{kind} is no kind of map"))),
        }))
    })
}

/// Finds the map `name`, of either kind.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_open(
    node: Option<&bi_node>,
    name: *const c_char,
    out: Option<&mut *mut bi_map>,
) -> bi_status {
    give(out, || {
        // SAFETY: by the header's rules.
        let (node, name) = (node_of(node)?, unsafe { text(name, "name") }?);
        Ok(bi_map(match HashMap::open(node, name) {
            Err(Error::WrongRootType { found, .. }) if found.starts_with("OrderedMap") => {
                Map::Ordered(OrderedMap::open(node, name)?)
            }
            opened => Map::Hash(opened?),
        }))
    })
}

/// Makes this node the writer of a map that has no lock, in place of one that has left or died. Fails
/// with `BI_NOT_OWNER` while that is a member.
#[unsafe(no_mangle)]
pub extern "C" fn bi_map_take_over(map: Option<&bi_map>) -> bi_status {
    run(|| Ok(either!(map => map.take_over())?))
}

/// Ends the handle. The map stays.
#[unsafe(no_mangle)]
pub extern "C" fn bi_map_close(map: Option<Box<bi_map>>) {
    close(map);
}

/// The value of `key`, at most one engine pass old, or `BI_ABSENT`. It is read in place, until the
/// section ends.
/// cbindgen:prefix=BI_DIRECT
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_read(
    map: Option<&bi_map>,
    section: *mut bi_section,
    key: bi_bytes,
    out: Option<&mut bi_bytes>,
) -> bi_status {
    answer(out, NO_BYTES, || {
        // SAFETY: by the header's rules.
        let (guard, key) = unsafe { (Section::at(section)?.guard()?, key.get("key")?) };
        let value = either!(map => map.read(key, guard))?;
        value.map(bi_bytes::lend).ok_or(ABSENT)
    })
}

/// As `bi_map_read`, but a miss looks again in memory, and so finds every finished insertion.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_read_lazy(
    map: Option<&bi_map>,
    section: *mut bi_section,
    key: bi_bytes,
    out: Option<&mut bi_bytes>,
) -> bi_status {
    answer(out, NO_BYTES, || {
        // SAFETY: by the header's rules.
        let (guard, key) = unsafe { (Section::at(section)?.guard()?, key.get("key")?) };
        let value = either!(map => map.read_with(key, Freshness::Lazy, guard))?;
        value.map(bi_bytes::lend).ok_or(ABSENT)
    })
}

/// Sets the value of `key`, in an update of its own.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_insert(
    map: Option<&bi_map>,
    key: bi_bytes,
    value: bi_bytes,
) -> bi_status {
    run(|| {
        // SAFETY: by the header's rules.
        let (key, value) = unsafe { (key.get("key")?, value.get("value")?) };
        Ok(either!(map => map.put(key, value)).map(drop)?)
    })
}

/// Removes `key` in an update of its own, or gives `BI_ABSENT`. It works in a full heap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_remove(map: Option<&bi_map>, key: bi_bytes) -> bi_status {
    run(|| {
        // SAFETY: by the header's rules.
        let key = unsafe { key.get("key") }?;
        ensure(either!(map => map.delete(key))?, ABSENT)
    })
}

/// The value of `key` as `batch` has left it, or `BI_ABSENT`. It can be read until the update ends.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_read_in(
    map: Option<&bi_map>,
    batch: *mut bi_batch<'_, '_>,
    key: bi_bytes,
    out: Option<&mut bi_bytes>,
) -> bi_status {
    // SAFETY: by the header's rules.
    answer(out, NO_BYTES, || unsafe {
        within(batch, |_, batch| {
            let value = either!(map => map.read_in(batch, key.get("key")?))?;
            value.map(bi_bytes::lend).ok_or(ABSENT)
        })
    })
}

/// Sets the value of `key` when `batch` commits. A map with a lock needs `bi_hold_update`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_insert_in(
    map: Option<&bi_map>,
    batch: *mut bi_batch<'_, '_>,
    key: bi_bytes,
    value: bi_bytes,
) -> bi_status {
    // SAFETY: by the header's rules.
    status_of(unsafe {
        within(batch, |_, batch| {
            let (key, value) = (key.get("key")?, value.get("value")?);
            Ok(either!(map => map.insert_in(batch, key, value)).map(drop)?)
        })
    })
}

/// Removes `key` when `batch` commits, or gives `BI_ABSENT`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_remove_in(
    map: Option<&bi_map>,
    batch: *mut bi_batch<'_, '_>,
    key: bi_bytes,
) -> bi_status {
    // SAFETY: by the header's rules.
    status_of(unsafe {
        within(batch, |_, batch| {
            let old = either!(map => map.remove_in(batch, key.get("key")?))?;
            old.map(drop).ok_or(ABSENT)
        })
    })
}

/// The number of entries, in constant time.
#[unsafe(no_mangle)]
pub extern "C" fn bi_map_len(map: Option<&bi_map>, out: Option<&mut usize>) -> bi_status {
    answer(out, 0, || Ok(either!(map => map.len())?))
}

/// Removes every entry. It works in a full heap.
#[unsafe(no_mangle)]
pub extern "C" fn bi_map_clear(map: Option<&bi_map>) -> bi_status {
    run(|| Ok(either!(map => map.clear())?))
}

/// # Safety
///
/// `visit` may be called with `context`.
unsafe fn walk<'g>(
    mut entries: impl Iterator<Item = Result<(&'g [u8], &'g [u8])>>,
    visit: bi_entry_visitor,
    context: *mut c_void,
) -> Outcome {
    let visit = required(visit, "visit")?;
    entries.try_for_each(|entry| {
        let (key, value) = entry?;
        // SAFETY: the caller's promise.
        outcome_of(unsafe { visit(bi_bytes::lend(key), bi_bytes::lend(value), context) })
    })
}

/// Visits each entry once, in order if the map has one. It is no snapshot. The bytes can be read
/// until the section ends.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_each(
    map: Option<&bi_map>,
    section: *mut bi_section,
    visit: bi_entry_visitor,
    context: *mut c_void,
) -> bi_status {
    // SAFETY: by the header's rules.
    run(|| unsafe {
        let guard = Section::at(section)?.guard()?;
        either!(map => walk(map.iter(guard), visit, context))
    })
}

/// As `bi_map_each`, for an ordered map's keys from `start` and below `end`. NULL is no bound.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_map_range(
    map: Option<&bi_map>,
    section: *mut bi_section,
    start: Option<&bi_bytes>,
    end: Option<&bi_bytes>,
    visit: bi_entry_visitor,
    context: *mut c_void,
) -> bi_status {
    run(|| {
        let Map::Ordered(map) = &required(map, "map")?.0 else {
            return Err(Stop::invalid("a hash map has no ranges"));
        };
        // SAFETY: by the header's rules.
        unsafe {
            let start = start.map(|key| key.get("start")).transpose()?;
            let end = end.map(|key| key.get("end")).transpose()?;
            let bounds = (
                start.map_or(Bound::Unbounded, Bound::Included),
                end.map_or(Bound::Unbounded, Bound::Excluded),
            );
            walk(
                map.range::<&[u8]>(bounds, Section::at(section)?.guard()?),
                visit,
                context,
            )
        }
    })
}
