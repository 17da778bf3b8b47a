//! Structures of one's own: writing them.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::c_void;
use std::ptr;

use bounded_incoherence::{Batch, Tracking};

use crate::arguments::{array, required};
use crate::node::{bi_node, node_of};
use crate::section::{CWord, Object, address_of, bi_link, link_at};
use crate::status::{BI_OK, Outcome, Stop, bi_status, caught, outcome_of, run, status_of};

/// The changes of one update. It is also a read section. After its first error, all calls on it do
/// nothing, and the update fails with that error whatever its function returns.
///
/// Owner: the library, which lends it to a `bi_changes`. Threads: only the one that it is lent to.
pub struct bi_batch<'b, 'n> {
    batch: &'b Batch<'n>,
    /// A link holds more than an address, so this keeps the rest for each address given to C.
    objects: RefCell<HashMap<usize, Object<'b>>>,
    first_error: Cell<bi_status>,
}

/// Makes the changes of an update. Any result but `BI_OK` abandons them, and becomes the update's.
/// It is called again if the heap was full and room has been made, so keep other effects out of it.
pub type bi_changes =
    Option<unsafe extern "C" fn(batch: *mut bi_batch<'_, '_>, context: *mut c_void) -> bi_status>;

impl<'b> bi_batch<'b, '_> {
    fn remember(&self, object: Object<'b>) {
        self.objects
            .borrow_mut()
            .insert(object.as_ptr().addr(), object);
    }

    fn object_at(&self, address: *const c_void) -> Outcome<Option<Object<'b>>> {
        match self.objects.borrow().get(&address.addr()) {
            None if !address.is_null() => Err(Stop::invalid(
                "the object did not come from this batch's bi_alloc or bi_batch_dereference",
            )),
            object => Ok(object.copied()),
        }
    }

    fn allocate(&self, size: usize, tracking: Tracking) -> Outcome<*mut u64> {
        if size == 0 {
            return Err(Stop::invalid("an object cannot have 0 bytes"));
        }
        let object =
            (self.batch).bi_alloc_slice_with(size.div_ceil(8), tracking, |_| CWord::default())?;
        self.remember(object);
        // Every word is atomic, so it may be written through this.
        Ok(object.as_ptr().cast_mut().cast())
    }
}

/// The body of a call on a batch.
///
/// # Safety
///
/// `batch` is null, or has been lent to this thread.
pub(crate) unsafe fn within<'b, 'n, T>(
    batch: *mut bi_batch<'b, 'n>,
    body: impl FnOnce(&bi_batch<'b, 'n>, &'b Batch<'n>) -> Outcome<T>,
) -> Outcome<T> {
    // SAFETY: the caller's promise.
    let lent = required(unsafe { batch.as_ref() }, "batch")?;
    outcome_of(lent.first_error.get())?;
    caught(|| body(lent, lent.batch)).inspect_err(|stop| {
        if stop.0 < BI_OK {
            lent.first_error.set(stop.0);
        }
    })
}

/// # Safety
///
/// `changes` may be called with `context`.
pub(crate) unsafe fn lend(batch: &Batch<'_>, changes: bi_changes, context: *mut c_void) -> Outcome {
    let changes = required(changes, "changes")?;
    let mut lent = bi_batch {
        batch,
        objects: RefCell::default(),
        first_error: Cell::new(BI_OK),
    };
    // SAFETY: the caller's promise.
    let status = unsafe { changes(&raw mut lent, context) };
    outcome_of(lent.first_error.get()).and(outcome_of(status))
}

/// Calls `changes`, and publishes all that it did under three fences, or none of it. This node sees
/// that at once, and another after its next engine pass. One node's updates take turns.
///
/// Only one node at a time may write a structure. A node that takes over must first call
/// `bi_reader_engine`, or acquire a lock that the last writer held. Every mix of old and new links
/// must be valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_update(
    node: Option<&bi_node>,
    changes: bi_changes,
    context: *mut c_void,
) -> bi_status {
    // SAFETY: by the header's rules.
    run(|| node_of(node)?.try_update(|batch| unsafe { lend(batch, changes, context) }))
}

/// Makes an object of `size` zeros, aligned to 8, or gives NULL on an error. Fill it before the
/// update ends; from then on only its links change. It leaks unless the batch links to it or frees it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_alloc(batch: *mut bi_batch<'_, '_>, size: usize) -> *mut c_void {
    // SAFETY: by the header's rules.
    let object = unsafe { within(batch, |lent, _| lent.allocate(size, Tracking::Tracked)) };
    object.map_or(ptr::null_mut(), <*mut u64>::cast)
}

/// As `bi_alloc`, but changes to the links at the `count` byte `offsets` are not logged. Fill it field
/// by field, since those links hold a mark. While another node may write them, a node must keep a
/// `bi_hook` on them, or else follow them with `bi_dereference_fresh` alone, and in no batch.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_alloc_untracked(
    batch: *mut bi_batch<'_, '_>,
    size: usize,
    offsets: *const usize,
    count: usize,
) -> *mut c_void {
    let allocate = |lent: &bi_batch<'_, '_>, _: &Batch<'_>| {
        // SAFETY: by the header's rules.
        let mut offsets = unsafe { array(offsets, count, "offsets") }?.to_vec();
        if let Some(offset) = offsets
            .iter()
            .find(|at| *at % 8 != 0 || *at / 8 >= size / 8)
        {
            let message = format!("an object of {size} bytes has no link at offset {offset}");
            return Err(Stop::invalid(message));
        }
        offsets.sort_unstable();
        let words = lent.allocate(size, Tracking::Untracked)?;
        for offset in (0..size).step_by(8) {
            if offsets.binary_search(&offset).is_err() {
                // SAFETY: the word is in the new object. It was marked as if it were such a link.
                unsafe { words.byte_add(offset).write(0) };
            }
        }
        Ok(words.cast())
    };
    // SAFETY: by the header's rules.
    unsafe { within(batch, allocate) }.unwrap_or(ptr::null_mut())
}

/// As `bi_dereference`, for the link as this batch has left it. The object can be read, linked to
/// or freed until the update ends. It gives NULL for a null link, and on an error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_batch_dereference(
    batch: *mut bi_batch<'_, '_>,
    link: *const bi_link,
    size: usize,
) -> *const c_void {
    // SAFETY: by the header's rules.
    let followed = unsafe {
        within(batch, |lent, batch| {
            let object = batch.bi_dereference(link_at(link)?)?;
            address_of(object.inspect(|object| lent.remember(*object)), size)
        })
    };
    followed.unwrap_or(ptr::null())
}

/// Points `link` at `object` when the update commits. `object` is NULL, or has come from this batch.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_assign_pointer(
    batch: *mut bi_batch<'_, '_>,
    link: *const bi_link,
    object: *const c_void,
) -> bi_status {
    // SAFETY: by the header's rules.
    status_of(unsafe {
        within(batch, |lent, batch| {
            Ok(batch.bi_assign_pointer(link_at(link)?, lent.object_at(object)?)?)
        })
    })
}

/// Frees `object`, which is NULL or has come from this batch, once no section on any node can reach
/// it. After the update, no link that a root leads to may point at it. Nothing checks that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_free(batch: *mut bi_batch<'_, '_>, object: *const c_void) -> bi_status {
    // SAFETY: by the header's rules, which pass on those of `Batch::bi_free`.
    status_of(unsafe {
        within(batch, |lent, batch| match lent.object_at(object)? {
            Some(object) => Ok(batch.bi_free(object)?),
            None => Ok(()),
        })
    })
}
