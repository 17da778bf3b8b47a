//! What one host can tell of the process behind a token.
//!
//! A process holds a file lock for its token, so a held lock shows that it is alive here. A missing
//! lock shows nothing, unless there is evidence that it was ever taken under this kernel. A boot id
//! is no such evidence, since clones of one VM snapshot share it. A file that the process left in
//! host-local storage for this very token is, and so is a pool in the kernel's own memory.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::backing::Backing;
use super::card::{Card, MAX_NAME_BYTES, is_host_name};
use super::file_locks::{FileLock, FileLocks};
use super::rack::Host;
use crate::{Error, Result};

const NAME_VARIABLE: &str = "BI_HOST_NAME";
const FOLDER_VARIABLE: &str = "BI_HOST_DIR";
const FOLDER: &str = "/dev/shm";

/// Set in the token of a process for which the pool is its kernel's own memory. The other bits of
/// `SCOPE` then tell that pool from a copy of it.
const IN_KERNEL_MEMORY: u64 = 1 << 63;
const SCOPE: u64 = u64::MAX << 44;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It exists under this kernel, running or stopped.
    Alive,
    /// It ran under this kernel, and will never run again. Its dirty lines may be in this cache.
    Dead,
    Unknown,
}

pub(crate) struct Witness {
    pub(super) locks: FileLocks,
    scope: u64,
    /// Where the evidence is. `None` for a pool in the kernel's own memory.
    folder: Option<PathBuf>,
    host: Option<Host>,
    /// `None` for an onlooker.
    card: Option<Card>,
    /// Whether a test has killed the holder, which then leaves all evidence as it is.
    is_abandoned: bool,
}

impl Witness {
    /// One who only looks on.
    pub(crate) fn onlooker(backing: &Backing) -> Result<Witness> {
        let locks = FileLocks::new(backing)?;
        let folder = match &backing.host {
            Some(host) => host.storage().to_owned(),
            None => variable(FOLDER_VARIABLE).map_or(FOLDER.into(), PathBuf::from),
        };
        Ok(Witness {
            scope: locks.scope()?,
            locks,
            folder: backing.may_span_hosts.then_some(folder),
            host: backing.host.clone(),
            card: None,
            is_abandoned: false,
        })
    }

    /// One who has a new token, whose death can be proved from now on.
    pub(crate) fn announce(
        backing: &Backing,
        name: Option<&str>,
        pulse_interval: Option<Duration>,
    ) -> Result<Witness> {
        let mut witness = Witness::onlooker(backing)?;
        let host = host_name(backing, name)?;
        let token = loop {
            let token = match witness.folder {
                Some(_) => random() & !IN_KERNEL_MEMORY,
                None => random() & !SCOPE | witness.scope_bits(),
            };
            if token != 0 && witness.locks.try_take(FileLock::Alive(token))? {
                break token;
            }
        };
        witness.card = Some(Card {
            token,
            process: std::process::id().into(),
            pulse_interval,
            host,
        });
        if let Some(path) = witness.evidence(token)
            && let Err(error) = std::fs::File::create_new(&path)
            // A host without the usual folder only goes without proofs.
            && !path.starts_with(FOLDER)
        {
            return Err(Error::io("leave a token at", &path)(error));
        }
        Ok(witness)
    }

    /// Panics for an onlooker.
    pub(crate) fn card(&self) -> &Card {
        self.card.as_ref().expect("an onlooker writes nothing")
    }

    pub(crate) fn verdict(&self, token: u64) -> Result<Verdict> {
        let is_own = self.card.as_ref().is_some_and(|card| card.token == token);
        if is_own || self.locks.held_by_another(FileLock::Alive(token))? {
            return Ok(Verdict::Alive);
        }
        let ran_here = match self.evidence(token) {
            Some(path) => path.exists(),
            None => token & SCOPE == self.scope_bits(),
        };
        if !ran_here {
            return Ok(Verdict::Unknown);
        }
        self.host.as_ref().map_or(Ok(()), Host::bury_the_dead)?;
        Ok(Verdict::Dead)
    }

    /// Whether `token` came into this pool by a copy of its file, and not from another host.
    pub(crate) fn is_copied(&self, token: u64) -> bool {
        token & IN_KERNEL_MEMORY != 0 && token & SCOPE != self.scope_bits()
    }

    /// Discards the evidence for `token`, which the pool no longer holds.
    pub(crate) fn forget(&self, token: u64) {
        let is_running =
            !self.is_abandoned && (self.host.iter()).all(|host| host.is_running(self.card().token));
        if let Some(path) = self.evidence(token).filter(|_| is_running) {
            let _ = std::fs::remove_file(path);
        }
    }

    /// Ends this token, which the pool no longer holds.
    pub(crate) fn depart(&self) {
        // A forked child leaves its parent's token alone.
        let is_own = |card: &&Card| card.process == u64::from(std::process::id());
        if let Some(card) = self.card.as_ref().filter(is_own) {
            self.forget(card.token);
            self.locks.release(FileLock::Alive(card.token));
        }
    }

    /// Ends this token as a death would.
    pub(crate) fn abandon(&mut self) -> Result<()> {
        self.is_abandoned = true;
        self.depart();
        self.host.as_ref().map_or(Ok(()), Host::bury_the_dead)
    }

    fn scope_bits(&self) -> u64 {
        self.scope & SCOPE | IN_KERNEL_MEMORY
    }

    fn evidence(&self, token: u64) -> Option<PathBuf> {
        let name = format!(".bi-token-{:016x}-{token:016x}", self.scope);
        self.folder.as_ref().map(|folder| folder.join(name))
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        self.depart();
    }
}

fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// The name under which this process appears in a pool.
pub(crate) fn host_name(backing: &Backing, chosen: Option<&str>) -> Result<String> {
    let from_environment = || variable(NAME_VARIABLE).map(|name| name.to_string_lossy().into());
    let name = (backing.host.as_ref().map(Host::name).or(chosen))
        .map(str::to_owned)
        .or_else(from_environment)
        .unwrap_or_else(kernel_name);
    check_host_name(&name).map(|()| name)
}

pub(super) fn check_host_name(name: &str) -> Result<()> {
    if is_host_name(name) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{name:?} is no host name: one has 1 to {MAX_NAME_BYTES} printable ASCII characters, \
         no space, and no leading dash"
    )))
}

/// The kernel accepts any bytes for a name, and a program that never fences must still run.
fn kernel_name() -> String {
    // SAFETY: all zeros is a valid `utsname`, and the call only writes to it.
    let names = unsafe {
        let mut names: libc::utsname = std::mem::zeroed();
        libc::uname(&mut names);
        names
    };
    let bytes = names.nodename.iter().map(|byte| *byte as u8);
    let name: String = (bytes.take_while(|byte| *byte != 0).take(MAX_NAME_BYTES))
        .map(|byte| if byte.is_ascii_graphic() { byte } else { b'_' })
        .map(char::from)
        .collect();
    match name.trim_start_matches('-') {
        "" => "unnamed".to_owned(),
        name => name.to_owned(),
    }
}

/// `RandomState` alone repeats itself in a forked child, and in a clone of a VM.
pub(crate) fn random() -> u64 {
    #[cfg(feature = "faults")]
    if let Some(number) = crate::faults::next_seeded() {
        return number;
    }
    let mut bytes = [0_u8; 8];
    // SAFETY: the call writes at most the length that it is given.
    while unsafe { libc::getrandom(bytes.as_mut_ptr().cast(), bytes.len(), 0) } < 0
        && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted
    {}
    RandomState::new().hash_one((bytes, std::process::id(), SystemTime::now()))
}
