//! The error that the library's callers see.

use std::fmt;

use crate::input;

/// Why a program could not be set up or run. Its message gives the whole chain of causes.
///
/// An [`input::Error`] converts into it, so one `?` serves for loading a graph and running on it.
pub struct Error(anyhow::Error);

impl Error {
    /// Not a `From`, which would make `anyhow` part of the public interface.
    pub(crate) fn new(cause: anyhow::Error) -> Self {
        Self(cause)
    }
}

impl From<input::Error> for Error {
    fn from(cause: input::Error) -> Self {
        Self(cause.into())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

/// The same as `Display`, since this is what `unwrap` and a failing `main` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

// No `source`: a reporter that followed it would print each cause twice.
impl std::error::Error for Error {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cause_is_shown_once() {
        let error = Error::new(anyhow::anyhow!("no room").context("node 1"));
        assert_eq!(error.to_string(), "node 1: no room");
        assert_eq!(format!("{error:?}"), "node 1: no room");
        // The conversion needs `std::error::Error + Send + Sync`.
        let reported = anyhow::Error::from(error);
        assert_eq!(format!("{reported:#}"), "node 1: no room");
    }
}
