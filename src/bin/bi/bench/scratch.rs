//! The pool that the experiments run in. It takes the place of nothing, and leaves nothing behind.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bounded_incoherence::measure::{self, DeviceLoan};
use bounded_incoherence::{Error, Pool, PoolOptions, numa};
use serde::Serialize;

use super::pinning::on_cpu;
use super::placement::{PAGE, Place, Placement, touch};
use super::topology::Topology;
use crate::size;

/// The memory that `--pool` names.
#[derive(Clone, Debug)]
pub enum Site {
    Anonymous,
    /// The pool is a file without a name, on the file system of this folder.
    Folder(PathBuf),
    Device(PathBuf),
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Anonymous,
    Tmpfs,
    Hugetlbfs,
    /// On any other file system, with or without DAX.
    File,
    DeviceDax,
}

#[derive(Serialize)]
pub struct PoolFacts {
    pub kind: Kind,
    /// The folder or the device.
    pub path: Option<String>,
    pub bytes: usize,
    pub placement: Placement,
}

pub fn folder_of(path: &Path) -> &Path {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

impl Site {
    pub fn of(path: Option<&Path>) -> Result<Site> {
        let Some(path) = path else {
            return Ok(Site::Anonymous);
        };
        let kind = match fs::metadata(path) {
            Ok(found) => found.file_type(),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                // A mistyped device must not turn into a measurement of ordinary memory.
                let folder = fs::canonicalize(folder_of(path)).ok();
                let is_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
                let folder = folder.filter(|folder| {
                    folder != Path::new("/dev") && !is_folder && !path.is_symlink()
                });
                return folder
                    .map(Site::Folder)
                    .with_context(|| format!("there is no {path:?}"));
            }
            Err(error) => return Err(error).with_context(|| format!("cannot examine {path:?}")),
        };
        if kind.is_dir() {
            return Ok(Site::Folder(path.to_owned()));
        }
        match Pool::open(path) {
            _ if kind.is_char_device() => Ok(Site::Device(path.to_owned())),
            Ok(_) => Ok(Site::Folder(folder_of(&fs::canonicalize(path)?).to_owned())),
            Err(error @ Error::Io { .. }) => Err(error.into()),
            Err(_) => bail!(
                "{path:?} exists and is no usable pool; name a folder, a new file or a DAX device"
            ),
        }
    }
}

pub struct Scratch {
    pub pool: Pool,
    site: Site,
    kind: Kind,
    asked_nodes: Vec<u32>,
    loan: Option<DeviceLoan>,
    /// Why the kernel would not place the pool.
    pub refusal: Option<String>,
}

impl Scratch {
    pub fn create(
        site: Site,
        place: Option<&Place>,
        topology: &Topology,
        bytes: usize,
    ) -> Result<Scratch> {
        let seats = topology.seats();
        let options = PoolOptions::new(bytes).nodes(seats.len());
        if let Site::Device(path) = &site {
            ensure!(place.is_none(), "--place cannot move a device");
            let loan = DeviceLoan::take(path, &options).map_err(|error| match error {
                Error::NotAPool { .. } => anyhow!("{path:?} is not a DAX device"),
                Error::NodeTaken { node, .. } => {
                    anyhow!("the pool on {path:?} is in use by node {node}")
                }
                other => other.into(),
            })?;
            return Ok(Scratch {
                pool: loan.pool().clone(),
                site,
                kind: Kind::DeviceDax,
                asked_nodes: Vec::new(),
                loan: Some(loan),
                refusal: None,
            });
        }
        let asked_nodes = place.unwrap_or(&Place::Interleave).nodes(topology, bytes)?;
        // In a thread of its own, with which the memory policy ends.
        on_cpu(seats[0].engine_cpu, || {
            let refusal = match numa::bind_thread(&asked_nodes) {
                Err(error) if place.is_some() => {
                    bail!("the kernel refuses to place the pool: {error}")
                }
                outcome => outcome.err().map(|error| error.to_string()),
            };
            let (pool, kind) = match &site {
                Site::Folder(folder) => create_in(folder, &options, bytes)
                    .with_context(|| format!("cannot create a pool in {folder:?}"))?,
                _ => (Pool::anonymous(&options)?, Kind::Anonymous),
            };
            let map = measure::map(&pool)?;
            // On tmpfs this stays with the file, and keeps NUMA balancing from moving its pages.
            // Whether it worked shows when they are counted.
            let _ = numa::bind(map.as_ptr(), map.len(), &asked_nodes);
            touch(&map);
            Ok(Scratch {
                pool,
                site,
                kind,
                asked_nodes,
                loan: None,
                refusal,
            })
        })
    }

    /// Looks up where the pages are now.
    pub fn facts(&self) -> Result<PoolFacts> {
        let bytes = self.pool.size();
        let placement = match &self.site {
            Site::Device(path) => Placement::count(&vec![device_node(path); bytes / PAGE], &[]),
            _ => Placement::find(&measure::map(&self.pool)?, &self.asked_nodes),
        };
        let path = match &self.site {
            Site::Anonymous => None,
            Site::Folder(path) | Site::Device(path) => Some(path.to_string_lossy().into_owned()),
        };
        Ok(PoolFacts {
            kind: self.kind,
            path,
            bytes,
            placement,
        })
    }

    pub fn close(self) -> Result<()> {
        let outcome = self.loan.map_or(Ok(()), DeviceLoan::give_back);
        outcome
            .with_context(|| format!("cannot clear the scratch pool from {:?}", self.pool.path()))
    }
}

fn create_in(folder: &Path, options: &PoolOptions, bytes: usize) -> Result<(Pool, Kind)> {
    let file = tempfile::tempfile_in(folder)?;
    match Pool::create(format!("/proc/self/fd/{}", file.as_raw_fd()), options) {
        Err(Error::FileSystemFull { .. }) => bail!("there is no room for {}", size::show(bytes)),
        outcome => Ok((outcome?, kind_of(&file))),
    }
}

fn kind_of(file: &File) -> Kind {
    // SAFETY: all zeros is a valid `statfs`, and the call only writes to it.
    let magic = unsafe {
        let mut info: libc::statfs = std::mem::zeroed();
        libc::fstatfs(file.as_raw_fd(), &mut info);
        info.f_type
    };
    let kinds = [
        (libc::TMPFS_MAGIC, Kind::Tmpfs),
        (libc::HUGETLBFS_MAGIC, Kind::Hugetlbfs),
    ];
    let known = kinds
        .into_iter()
        .find(|(known, _)| *known as u64 == magic as u64);
    known.map_or(Kind::File, |(_, kind)| kind)
}

/// The kernel does not locate a device's pages one by one.
fn device_node(path: &Path) -> Option<u32> {
    let device = fs::metadata(path).ok()?.rdev();
    let folder = format!(
        "/sys/dev/char/{}:{}",
        libc::major(device),
        libc::minor(device)
    );
    let node = |name| {
        fs::read_to_string(format!("{folder}/{name}"))
            .ok()?
            .trim()
            .parse()
            .ok()
    };
    node("target_node").or_else(|| node("numa_node"))
}
