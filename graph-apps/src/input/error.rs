//! Why a graph could not be had.

use std::fmt;

/// A refused input. Its message names the file, the line, the cause and any flag that settles it.
#[derive(Clone, Debug)]
pub struct Error {
    file: Option<String>,
    line: Option<u64>,
    message: String,
}

impl Error {
    /// The line at fault, counted from 1, if a single line is.
    pub fn line(&self) -> Option<u64> {
        self.line
    }

    pub(super) fn new(message: impl Into<String>) -> Self {
        Self {
            file: None,
            line: None,
            message: message.into(),
        }
    }

    /// Sets the line, unless it is known already.
    pub(super) fn at(mut self, line: u64) -> Self {
        self.line.get_or_insert(line);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{file}: ")?;
        }
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
