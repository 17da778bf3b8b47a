//! Codes and messages, and the wall that panics stop at.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::{CString, c_char, c_int};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use bounded_incoherence::Error;

/// `BI_OK`, another answer above 0, or an error below 0. Later releases may add codes between -1000
/// and 1000. All others are free for your callbacks to return.
pub type bi_status = c_int;

/// The call did what was asked.
pub const BI_OK: bi_status = 0;
/// No error: there is no such key, or no message yet.
pub const BI_ABSENT: bi_status = 1;
/// No error: the key has a value already, which stays.
pub const BI_PRESENT: bi_status = 2;
/// A system call failed. `bi_error_number` has its `errno`.
pub const BI_IO: bi_status = -1;
/// The file holds something other than a pool.
pub const BI_NOT_A_POOL: bi_status = -2;
/// The pool's creator is still at work, or died.
pub const BI_INCOMPLETE: bi_status = -3;
/// The file is shorter than its pool.
pub const BI_TRUNCATED: bi_status = -4;
/// The pool has a format that this build cannot read.
pub const BI_NEWER_VERSION: bi_status = -5;
/// The pool has an older format. `bi migrate` copies it.
pub const BI_OLDER_VERSION: bi_status = -6;
/// Creating a pool here would overwrite a file.
pub const BI_ALREADY_EXISTS: bi_status = -7;
/// The file system has no room for the pool.
pub const BI_FILE_SYSTEM_FULL: bi_status = -8;
/// The pool has been removed or replaced.
pub const BI_REMOVED: bi_status = -9;
/// The pool holds something that no member would have written.
pub const BI_DAMAGED: bi_status = -10;
/// An argument is NULL or outside its limits, or a handle is used against its rules.
pub const BI_INVALID_ARGUMENT: bi_status = -11;
/// A node is a member, and there is no proof that it has died.
pub const BI_NODE_TAKEN: bi_status = -12;
/// Each node id has a member.
pub const BI_NO_FREE_ID: bi_status = -13;
/// Another host has members under this one's name.
pub const BI_HOST_NAME_TAKEN: bi_status = -14;
/// This node was evicted. Close it and join again.
pub const BI_EVICTED: bi_status = -15;
/// The handle belongs to the process that this one was forked from.
pub const BI_FORKED: bi_status = -16;
/// Nothing in the pool has this name.
pub const BI_NO_SUCH_ROOT: bi_status = -17;
/// Something in the pool has this name already.
pub const BI_ROOT_EXISTS: bi_status = -18;
/// The name belongs to another type, or an object is smaller than its reader expects.
pub const BI_WRONG_TYPE: bi_status = -19;
/// The pool holds its limit of names.
pub const BI_TOO_MANY_ROOTS: bi_status = -20;
/// This node has this end of the channel open already.
pub const BI_ALREADY_OPEN: bi_status = -21;
/// The pool has no room.
pub const BI_HEAP_FULL: bi_status = -22;
/// The store has no room, and can evict nothing.
pub const BI_STORE_FULL: bi_status = -23;
/// The rest of a value will not arrive.
pub const BI_ABANDONED: bi_status = -24;
/// A node is stopped, in a long section, or not running its engine.
pub const BI_LAGGING: bi_status = -25;
/// Time ran out while waiting for another node.
pub const BI_TIMED_OUT: bi_status = -26;
/// A node that the call needs has left or died.
pub const BI_PEER_GONE: bi_status = -27;
/// A section, batch or link belongs to another pool or node.
pub const BI_WRONG_POOL: bi_status = -28;
/// Only another node may write this.
pub const BI_NOT_OWNER: bi_status = -29;
/// The thread would wait for its own section to end.
pub const BI_INSIDE_SECTION: bi_status = -30;
/// The thread would wait for its own update or lock.
pub const BI_REENTERED: bi_status = -31;
/// The library met a bug of its own, or a thread has too many open sections.
pub const BI_PANIC: bi_status = -32;
/// An error that has no code of its own.
pub const BI_OTHER: bi_status = -33;

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
    static NUMBER: Cell<c_int> = const { Cell::new(0) };
}

/// The `errno` behind this thread's latest `BI_IO`, or 0 if there was none.
#[unsafe(no_mangle)]
pub extern "C" fn bi_error_number() -> c_int {
    NUMBER.get()
}

/// The cause of this thread's latest error, in UTF-8. It is never NULL. The library owns the text,
/// which lasts until this thread's next call that returns a status or takes a section or batch.
#[unsafe(no_mangle)]
pub extern "C" fn bi_error_message() -> *const c_char {
    let message = MESSAGE.try_with(|message| message.borrow().as_ptr());
    message.unwrap_or(c"the thread is ending".as_ptr())
}

/// Any status but `BI_OK`. If it is an error, its message has been recorded.
#[derive(Clone, Copy)]
pub(crate) struct Stop(pub(crate) bi_status);

pub(crate) type Outcome<T = ()> = Result<T, Stop>;

pub(crate) const ABSENT: Stop = Stop(BI_ABSENT);
pub(crate) const PRESENT: Stop = Stop(BI_PRESENT);

impl Stop {
    #[cold]
    pub(crate) fn error(status: bi_status, message: impl Display) -> Stop {
        let text = CString::new(message.to_string().replace('\0', "\\0")).unwrap_or_default();
        // A thread that is ending has only the code.
        let _ = MESSAGE.try_with(|message| message.replace(text));
        Stop(status)
    }

    #[cold]
    pub(crate) fn invalid(message: impl Display) -> Stop {
        Stop::error(BI_INVALID_ARGUMENT, message)
    }

    #[cold]
    fn panicked(payload: Box<dyn Any + Send>) -> Stop {
        let text = (payload.downcast_ref::<String>().map(String::as_str))
            .or_else(|| payload.downcast_ref::<&str>().copied());
        let text = text.unwrap_or("no reason was given");
        Stop::error(BI_PANIC, format_args!("the library panicked: {text}"))
    }
}

impl From<Error> for Stop {
    #[cold]
    fn from(error: Error) -> Stop {
        let status = match error {
            Error::Io { ref source, .. } => {
                NUMBER.set(source.raw_os_error().unwrap_or(0));
                BI_IO
            }
            Error::NotAPool { .. } => BI_NOT_A_POOL,
            Error::Incomplete { .. } => BI_INCOMPLETE,
            Error::Truncated { .. } => BI_TRUNCATED,
            Error::NewerVersion { .. } => BI_NEWER_VERSION,
            Error::OlderVersion { .. } => BI_OLDER_VERSION,
            Error::AlreadyExists { .. } => BI_ALREADY_EXISTS,
            Error::FileSystemFull { .. } => BI_FILE_SYSTEM_FULL,
            Error::Removed => BI_REMOVED,
            Error::Damaged { .. } => BI_DAMAGED,
            Error::InvalidArgument { .. } => BI_INVALID_ARGUMENT,
            Error::NodeTaken { .. } => BI_NODE_TAKEN,
            Error::NoFreeId { .. } => BI_NO_FREE_ID,
            Error::HostNameTaken { .. } => BI_HOST_NAME_TAKEN,
            Error::Evicted { .. } => BI_EVICTED,
            Error::Forked => BI_FORKED,
            Error::NoSuchRoot { .. } => BI_NO_SUCH_ROOT,
            Error::RootExists { .. } => BI_ROOT_EXISTS,
            Error::WrongRootType { .. } => BI_WRONG_TYPE,
            Error::TooManyRoots { .. } => BI_TOO_MANY_ROOTS,
            Error::AlreadyOpen { .. } => BI_ALREADY_OPEN,
            Error::HeapFull { .. } => BI_HEAP_FULL,
            Error::StoreFull { .. } => BI_STORE_FULL,
            Error::Abandoned { .. } => BI_ABANDONED,
            Error::Lagging { .. } => BI_LAGGING,
            Error::TimedOut { .. } => BI_TIMED_OUT,
            Error::PeerGone { .. } => BI_PEER_GONE,
            Error::WrongPool => BI_WRONG_POOL,
            Error::NotOwner { .. } => BI_NOT_OWNER,
            Error::InsideSection => BI_INSIDE_SECTION,
            Error::Reentered => BI_REENTERED,
            _ => BI_OTHER,
        };
        Stop::error(status, error)
    }
}

#[inline(always)]
pub(crate) fn caught<T>(body: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|payload| Err(Stop::panicked(payload)))
}

#[inline(always)]
pub(crate) fn status_of(outcome: Outcome) -> bi_status {
    outcome.map_or_else(|stop| stop.0, |()| BI_OK)
}

/// What a callback has returned.
#[inline(always)]
pub(crate) fn outcome_of(status: bi_status) -> Outcome {
    ensure(status == BI_OK, Stop(status))
}

#[inline(always)]
pub(crate) fn ensure(condition: bool, otherwise: Stop) -> Outcome {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// The body of a call that has only a status.
#[inline(always)]
pub(crate) fn run(body: impl FnOnce() -> Outcome) -> bi_status {
    status_of(caught(body))
}

/// The body of a call that has a result. Unless there is one, `out` gets `empty`.
#[inline(always)]
pub(crate) fn answer<T: Copy>(
    out: Option<&mut T>,
    empty: T,
    body: impl FnOnce() -> Outcome<T>,
) -> bi_status {
    run(|| {
        let out = out.ok_or_else(|| Stop::invalid("out is NULL"))?;
        *out = empty;
        *out = body()?;
        Ok(())
    })
}

/// The body of a call that makes a handle.
pub(crate) fn give<T>(out: Option<&mut *mut T>, body: impl FnOnce() -> Outcome<T>) -> bi_status {
    answer(out, ptr::null_mut(), || {
        Ok(Box::into_raw(Box::new(body()?)))
    })
}

/// The body of a call that ends a handle.
pub(crate) fn close<T>(handle: Option<Box<T>>) {
    run(|| {
        drop(handle);
        Ok(())
    });
}
