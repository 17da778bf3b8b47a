//! Finding the malloc interposer, and making it loadable.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::{env, process};

use anyhow::{Context, ensure};

/// Empty if `bi` was built from the packaged crate, which has no `preload/`.
const CARRIED: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libbi_preload.so"));
const FILE_NAME: &str = "libbi_preload.so";
const VARIABLE: &str = "BI_PRELOAD";

/// The library: the file that `BI_PRELOAD` names, or the one inside `bi`, or one beside it.
pub fn find() -> anyhow::Result<Vec<u8>> {
    let path = match env::var_os(VARIABLE) {
        Some(path) => path.into(),
        None if !CARRIED.is_empty() => return Ok(CARRIED.to_vec()),
        None => env::current_exe()?.with_file_name(FILE_NAME),
    };
    let advice = format!(
        "In a checkout of bounded-incoherence {}, run `cargo build --release -p bi-preload`; then \
         put target/release/{FILE_NAME} beside `bi`, or set {VARIABLE} to its path",
        env!("CARGO_PKG_VERSION")
    );
    let library = match fs::metadata(&path).and_then(|file| {
        if file.is_file() {
            fs::read(&path)
        } else {
            Ok(Vec::new())
        }
    }) {
        Ok(library) => library,
        Err(error) => anyhow::bail!("cannot read the interposer {path:?}: {error}. {advice}"),
    };
    // The loader would pass over a bad library, and the program would run in local memory.
    let mark = super::wire::VARIABLE.as_bytes();
    let is_ours =
        library.starts_with(b"\x7fELF") && library.windows(mark.len()).any(|bytes| bytes == mark);
    ensure!(is_ours, "{path:?} is not the interposer. {advice}");
    Ok(library)
}

/// The library in memory, so that no file has to be installed or cleaned up.
pub struct Loadable(File);

impl Loadable {
    pub fn new(library: &[u8]) -> anyhow::Result<Loadable> {
        // SAFETY: the name is a C string.
        let fd = unsafe { libc::memfd_create(c"libbi_preload.so".as_ptr(), libc::MFD_CLOEXEC) };
        if fd < 0 {
            return Err(io::Error::last_os_error())
                .context("cannot create a file for the interposer");
        }
        // SAFETY: the descriptor is new, and ours alone.
        let mut file = unsafe { File::from_raw_fd(fd) };
        file.write_all(library)
            .context("cannot write the interposer")?;
        Ok(Loadable(file))
    }

    /// Valid for as long as this process runs.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }
}
