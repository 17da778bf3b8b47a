//! Why a graph could not be had.

use std::fmt;
use std::path::Path;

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

    /// Sets the file, unless it is known already.
    pub(super) fn in_file(mut self, path: &Path) -> Self {
        self.file.get_or_insert_with(|| match path.to_str() {
            Some("-") => "standard input".into(),
            _ => path.display().to_string(),
        });
        self
    }

    /// Turns a line of a block into a line of the file.
    pub(super) fn after_lines(mut self, lines: u64) -> Self {
        self.line = self.line.map(|line| line + lines);
        self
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

/// Returns an [`Error`] with a formatted message, at a line if `line =>` comes first.
macro_rules! refuse {
    ($line:expr => $($message:tt)+) => {
        return Err($crate::input::Error::new(format!($($message)+)).at($line))
    };
    ($($message:tt)+) => {
        return Err($crate::input::Error::new(format!($($message)+)))
    };
}
pub(super) use refuse;

/// A file's text as a message may show it: quoted, short, and harmless to a terminal.
pub(super) fn shown(text: &[u8]) -> String {
    const MOST: usize = 60;
    let more = if text.len() > MOST { "..." } else { "" };
    format!(
        "{:?}{more}",
        String::from_utf8_lossy(&text[..text.len().min(MOST)])
    )
}
