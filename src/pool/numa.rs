//! The host's NUMA nodes: how far apart they are, placing memory on them, and finding where it is.

use std::path::Path;
use std::{fs, io, ptr};

/// The kernel's largest `MAX_NUMNODES`.
const MAX_NODES: usize = 1024;
const MPOL_BIND: libc::c_long = 2;
const MPOL_INTERLEAVE: libc::c_long = 3;

/// The online NUMA nodes and the firmware's distances between them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Distances {
    nodes: Vec<u32>,
    /// Indexed by position in `nodes`, since node numbers may have gaps.
    rows: Vec<Vec<u32>>,
    with_memory: Vec<u32>,
}

impl Distances {
    /// Those of this host. A kernel without NUMA support has the single node 0.
    pub fn of_host() -> io::Result<Self> {
        Self::read(Path::new("/sys/devices/system/node"))
    }

    /// Reads a directory that is laid out like `/sys/devices/system/node`.
    pub fn read(directory: &Path) -> io::Result<Self> {
        if !directory.join("online").exists() {
            return Ok(Self {
                nodes: vec![0],
                rows: vec![vec![10]],
                with_memory: vec![0],
            });
        }
        let nodes = read_with(&directory.join("online"), parse_list)?;
        let row = |node| {
            read_with(&directory.join(format!("node{node}/distance")), |text| {
                let row: Option<Vec<u32>> =
                    text.split_whitespace().map(|d| d.parse().ok()).collect();
                row.filter(|row| row.len() == nodes.len())
            })
        };
        let rows = nodes.iter().map(row).collect::<io::Result<_>>()?;
        let with_memory = match directory.join("has_memory") {
            path if path.exists() => read_with(&path, parse_list)?,
            _ => nodes.clone(),
        };
        Ok(Self {
            nodes,
            rows,
            with_memory,
        })
    }

    /// The online nodes, in order.
    pub fn nodes(&self) -> &[u32] {
        &self.nodes
    }

    /// The nodes that have memory, in order.
    pub fn with_memory(&self) -> &[u32] {
        &self.with_memory
    }

    /// The relative cost of an access, 10 being local; `None` unless both nodes are online.
    pub fn between(&self, from: u32, to: u32) -> Option<u32> {
        let position = |node| self.nodes.iter().position(|&online| online == node);
        Some(self.rows[position(from)?][position(to)?])
    }
}

fn read_with<T>(path: &Path, parse: impl FnOnce(&str) -> Option<T>) -> io::Result<T> {
    let error = |kind, cause| io::Error::new(kind, format!("{}: {cause}", path.display()));
    let text = fs::read_to_string(path).map_err(|e| error(e.kind(), e.to_string()))?;
    parse(&text).ok_or_else(|| error(io::ErrorKind::InvalidData, format!("unexpected {text:?}")))
}

/// Parses the kernel's lists of nodes or CPUs, such as `0-3,8`.
pub fn parse_list(text: &str) -> Option<Vec<u32>> {
    let mut members = Vec::new();
    for range in text.trim().split_terminator(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last): (u16, u16) = (first.parse().ok()?, last.parse().ok()?);
        if first > last {
            return None;
        }
        members.extend((first..=last).map(u32::from));
    }
    Some(members)
}

/// The node of the CPU that runs this thread at the moment.
pub fn current_node() -> u32 {
    let mut node = 0u32;
    // SAFETY: getcpu writes one u32 through each pointer that is not null.
    unsafe {
        libc::syscall(
            libc::SYS_getcpu,
            ptr::null_mut::<u32>(),
            &raw mut node,
            0usize,
        )
    };
    node
}

/// Takes the future pages of a mapping from one node, or from several in turn.
///
/// Call it before the first touch. For shared mappings the kernel obeys it on tmpfs and memfd,
/// and silently ignores it on ordinary files, so check with [`nodes_of`].
pub fn bind(start: *const u8, len: usize, nodes: &[u32]) -> io::Result<()> {
    let (mode, mask) = policy(nodes)?;
    // SAFETY: mbind changes no contents. It reads one bit fewer than it is told, all in `mask`.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mbind,
            start.addr(),
            len,
            mode,
            mask.as_ptr(),
            MAX_NODES + 1,
            0usize,
        )
    };
    succeeded(result)
}

/// Takes the pages that this thread allocates from now on as [`bind`] would. That covers files of
/// every kind, and space that is reserved before it is mapped.
pub fn bind_thread(nodes: &[u32]) -> io::Result<()> {
    let (mode, mask) = policy(nodes)?;
    // SAFETY: as for mbind.
    succeeded(unsafe { libc::syscall(libc::SYS_set_mempolicy, mode, mask.as_ptr(), MAX_NODES + 1) })
}

fn policy(nodes: &[u32]) -> io::Result<(libc::c_long, [u64; MAX_NODES / 64])> {
    let mut mask = [0u64; MAX_NODES / 64];
    for &node in nodes {
        let word = mask
            .get_mut(node as usize / 64)
            .ok_or(io::ErrorKind::InvalidInput)?;
        *word |= 1 << (node % 64);
    }
    let mode = if nodes.len() > 1 {
        MPOL_INTERLEAVE
    } else {
        MPOL_BIND
    };
    Ok((mode, mask))
}

fn succeeded(result: libc::c_long) -> io::Result<()> {
    if result >= 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

/// The node that holds each of these addresses; `None` where this process has not touched the page.
pub fn nodes_of(addresses: &[*const u8]) -> io::Result<Vec<Option<u32>>> {
    let mut status: Vec<libc::c_int> = vec![-1; addresses.len()];
    let (pages, no_targets) = (addresses.as_ptr(), ptr::null::<libc::c_int>());
    // SAFETY: without targets move_pages moves nothing, and writes one status for each address.
    let result = unsafe {
        libc::syscall(
            libc::SYS_move_pages,
            0usize,
            status.len(),
            pages,
            no_targets,
            status.as_mut_ptr(),
            0usize,
        )
    };
    succeeded(result)?;
    Ok(status
        .into_iter()
        .map(|node| node.try_into().ok())
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distances_follow_node_numbers_with_gaps() {
        let sysfs = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| {
            let path = sysfs.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        assert_eq!(Distances::read(sysfs.path()).unwrap().nodes(), [0]);
        write("online", "0-1,4\n");
        write("has_memory", "0,4\n");
        write("node0/distance", "10 21 32\n");
        write("node1/distance", "21 10 43\n");
        write("node4/distance", "32 43 10\n");
        let distances = Distances::read(sysfs.path()).unwrap();
        assert_eq!(distances.with_memory(), [0, 4]);
        assert_eq!(distances.between(1, 4), Some(43));
        assert_eq!(distances.between(1, 2), None);
        write("node4/distance", "32 43\n");
        let error = Distances::read(sysfs.path()).unwrap_err();
        assert!(error.to_string().contains("node4/distance"), "{error}");
    }

    #[test]
    fn a_bound_page_lands_on_its_node() {
        let node = *Distances::of_host().unwrap().with_memory().last().unwrap();
        let mut map = memmap2::MmapMut::map_anon(2 * 4096).unwrap();
        assert!(bind(map.as_ptr(), map.len(), &[MAX_NODES as u32 - 1]).is_err());
        match bind(map.as_ptr(), map.len(), &[node]) {
            // Containers and kernels without NUMA refuse the call itself.
            Err(e) if matches!(e.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => return,
            result => result.unwrap(),
        }
        map[0] = 1;
        let pages = [map.as_ptr(), map[4096..].as_ptr()];
        assert_eq!(nodes_of(&pages).unwrap(), [Some(node), None]);
    }
}
