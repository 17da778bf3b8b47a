//! Refuses a graph that cannot fit, before the kernel kills the process for it.

use std::path::Path;
use std::sync::LazyLock;

use super::Error;
use super::error::refuse;
use super::graph::MAX_VERTICES;

/// A floor on what a run needs: the edge list and one adjacency, and a few values a vertex.
const BYTES_PER_EDGE: u128 = 12;
const BYTES_PER_VERTEX: u128 = 48;

pub(super) fn check_fits(vertices: u64, edges: u64) -> Result<(), Error> {
    static MEMORY: LazyLock<u64> = LazyLock::new(|| {
        installed()
            .into_iter()
            .chain(cgroup_limit())
            .min()
            .unwrap_or(1 << 46)
    });
    if vertices > MAX_VERTICES {
        refuse!("{vertices} vertices are too many; the limit is {MAX_VERTICES}");
    }
    let needed = u128::from(vertices) * BYTES_PER_VERTEX + u128::from(edges) * BYTES_PER_EDGE;
    if needed > u128::from(*MEMORY) {
        let gib = |bytes: f64| bytes / f64::from(1 << 30);
        refuse!(
            "the graph is too large: {vertices} vertices and {edges} edges need at least {:.1} \
             GiB of memory, and there are {:.1} GiB",
            gib(needed as f64),
            gib(*MEMORY as f64)
        );
    }
    Ok(())
}

/// Makes room for `more` items, or says that there is none.
pub(super) fn reserve<T>(list: &mut Vec<T>, more: usize) -> Result<(), Error> {
    list.try_reserve(more)
        .map_err(|_| Error::new(format!("out of memory after {} edges", list.len())))
}

/// Memory and swap.
fn installed() -> Option<u64> {
    let info = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kib = |key| {
        let value = info.lines().find_map(|line| line.strip_prefix(key))?;
        value.trim_end_matches("kB").trim().parse::<u64>().ok()
    };
    Some((kib("MemTotal:")? + kib("SwapTotal:").unwrap_or(0)) << 10)
}

/// The tightest limit of this process's control group and those above it.
fn cgroup_limit() -> Option<u64> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/"))?;
    let limit = |group: &Path| {
        let file = Path::new("/sys/fs/cgroup").join(group).join("memory.max");
        std::fs::read_to_string(file).ok()?.trim().parse().ok()
    };
    Path::new(group).ancestors().filter_map(limit).min()
}
