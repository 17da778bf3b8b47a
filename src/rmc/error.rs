//! The errors of remote memory.

use std::{fmt, io};

/// A result with remote memory's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on remote memory failed. A failed reservation leaves nothing borrowed.
#[derive(Debug)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's text explains its fields")]
pub enum Error {
    /// The pool failed, an argument is out of its limits, or a peer is gone or does not answer.
    Pool(crate::Error),
    /// A system call failed while trying to `action`.
    #[non_exhaustive]
    System {
        action: &'static str,
        source: io::Error,
    },
    /// Of the `requested` bytes, the donors had only `available`. `full_host` is a donor that had more
    /// to lend, but whose host is out of memory.
    #[non_exhaustive]
    OutOfMemory {
        requested: usize,
        available: usize,
        full_host: Option<usize>,
    },
    /// The memory of donor `node` cannot be used from here.
    #[non_exhaustive]
    Unreachable { node: usize, reason: String },
    /// The region would grow past its `limit`.
    #[non_exhaustive]
    OverLimit { limit: usize },
    /// Only `free` bytes can be withdrawn, as `lent` more are in use.
    #[non_exhaustive]
    Lent { free: usize, lent: usize },
    /// `node` has no frozen region of this name.
    #[non_exhaustive]
    NotFrozen { node: usize, name: String },
    /// A view of the frozen region is still open.
    #[non_exhaustive]
    StillRead,
    /// This node has a frozen region of this name already.
    #[non_exhaustive]
    NameTaken { name: String },
    /// The region has no slice of this name.
    #[non_exhaustive]
    NoSuchSlice { name: String },
    /// The slice holds elements of another type.
    #[non_exhaustive]
    WrongType { name: String },
}

impl Error {
    pub(super) fn invalid(reason: impl Into<String>) -> Error {
        Error::Pool(crate::Error::invalid(reason))
    }

    pub(super) fn system(action: &'static str) -> impl FnOnce(io::Error) -> Error {
        move |source| Error::System { action, source }
    }

    pub(super) fn last_os_error(action: &'static str) -> Error {
        Error::System {
            action,
            source: io::Error::last_os_error(),
        }
    }

    pub(super) fn gone(node: usize) -> Error {
        Error::Pool(crate::Error::PeerGone { node })
    }

    pub(super) fn damaged(part: &'static str) -> Error {
        Error::Pool(crate::Error::Damaged { part })
    }
}

impl From<crate::Error> for Error {
    fn from(error: crate::Error) -> Error {
        Error::Pool(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Error::Pool(error) => error.fmt(f),
            Error::System { action, source } => write!(f, "cannot {action}: {source}"),
            Error::OutOfMemory {
                requested,
                available,
                full_host,
            } => {
                write!(
                    f,
                    "cannot borrow {requested} bytes: the donors have {available} free"
                )?;
                full_host.map_or(Ok(()), |node| {
                    write!(f, ", as the host of node {node} is out of memory")
                })
            }
            Error::Unreachable { node, reason } => {
                write!(f, "cannot use the memory of node {node}: {reason}")
            }
            Error::OverLimit { limit } => {
                write!(f, "the region would grow past its limit of {limit} bytes")
            }
            Error::Lent { free, lent } => {
                write!(
                    f,
                    "only {free} bytes can be withdrawn: {lent} more are lent"
                )
            }
            Error::NotFrozen { node, name } => {
                write!(f, "node {node} has no frozen region named {name:?}")
            }
            Error::StillRead => f.write_str("a view of the frozen region is still open"),
            Error::NameTaken { name } => {
                write!(f, "this node has a frozen region named {name:?} already")
            }
            Error::NoSuchSlice { name } => write!(f, "the region has no slice named {name:?}"),
            Error::WrongType { name } => write!(f, "slice {name:?} holds elements of another type"),
        }
    }
}

// `Display` includes the text of the cause, so it is not given again as a source.
impl std::error::Error for Error {}

/// The error of a method that consumes a region, with the region as it was.
#[derive(Debug)]
#[non_exhaustive]
pub struct Refused<T> {
    /// What the method was called on.
    pub region: T,
    /// Why it failed.
    pub error: Error,
}

impl<T> From<Refused<T>> for Error {
    fn from(refused: Refused<T>) -> Error {
        refused.error
    }
}

impl<T> fmt::Display for Refused<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T: fmt::Debug> std::error::Error for Refused<T> {}
