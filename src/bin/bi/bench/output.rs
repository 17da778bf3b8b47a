//! The files that a run writes: checked before it starts, and replaced whole when it has ended.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bounded_incoherence::{Error, Pool};
use tempfile::NamedTempFile;

use super::progress::HeldSignals;
use super::scratch::folder_of;
use crate::operator::text::print;

#[derive(PartialEq)]
pub enum Output {
    Standard,
    /// A pipe or a character device, which cannot be replaced.
    Stream(PathBuf),
    /// With all links resolved.
    File(PathBuf),
}

impl Output {
    pub fn check(path: &Path) -> Result<Output> {
        Output::examine(path).with_context(|| format!("cannot write {path:?}"))
    }

    fn examine(path: &Path) -> Result<Output> {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        let file = match fs::metadata(path) {
            _ if path == Path::new("-") => return Ok(Output::Standard),
            Ok(found) => {
                let kind = found.file_type();
                if fs::metadata("/dev/stdout").map(identity).ok() == Some(identity(found))
                    && !kind.is_char_device()
                {
                    return Ok(Output::Standard);
                }
                if kind.is_fifo() || kind.is_char_device() {
                    return Ok(Output::Stream(path.to_owned()));
                }
                ensure!(kind.is_file(), "it is not a file");
                // Opening also refuses a write-protected file, which renaming would replace.
                match Pool::open(path) {
                    Err(Error::Io { source, .. }) => return Err(source.into()),
                    Err(Error::NotAPool { .. }) => {}
                    _ if fs::metadata(path)?.len() == 0 => {}
                    _ => bail!("it is a pool"),
                }
                fs::canonicalize(path)?
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let is_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
                let name = path
                    .file_name()
                    .filter(|_| !is_folder && !path.is_symlink());
                fs::canonicalize(folder_of(path))?.join(name.ok_or(error)?)
            }
            Err(error) => return Err(error.into()),
        };
        let _no_leftovers = HeldSignals::hold();
        temporary_beside(&file)?;
        Ok(Output::File(file))
    }

    pub fn write(&self, text: &str) -> Result<()> {
        let (outcome, path) = match self {
            Output::Standard => return Ok(print(text)?),
            Output::Stream(path) => {
                let stream = File::options().write(true).open(path);
                (
                    stream.and_then(|mut stream| writeln!(stream, "{text}")),
                    path,
                )
            }
            Output::File(path) => (replace(path, text), path),
        };
        outcome.with_context(|| format!("cannot write {path:?}"))
    }
}

fn temporary_beside(path: &Path) -> std::io::Result<NamedTempFile> {
    tempfile::Builder::new()
        .prefix(".bi-bench-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder_of(path))
}

fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let _no_leftovers = HeldSignals::hold();
    let mut temporary = temporary_beside(path)?;
    if let Ok(old) = fs::metadata(path) {
        temporary.as_file().set_permissions(old.permissions())?;
    }
    writeln!(temporary, "{text}")?;
    temporary.persist(path)?;
    Ok(())
}
