//! Which cores a node's threads run on.

use core_affinity::CoreId;

/// Keeps the calling thread, and those that it starts, on one core until dropped.
pub(super) struct Pinned(libc::cpu_set_t);

impl Pinned {
    pub fn to(core: CoreId) -> Option<Self> {
        // SAFETY: all zeros is an empty set, and the call writes no more than the size given.
        let before = unsafe {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            (libc::sched_getaffinity(0, size_of_val(&set), &mut set) == 0).then_some(set)?
        };
        core_affinity::set_for_current(core).then_some(Self(before))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // SAFETY: the call reads no more than the size given.
        unsafe { libc::sched_setaffinity(0, size_of_val(&self.0), &self.0) };
    }
}

/// The number of cores that this process may use.
pub(crate) fn available() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// A core for each thread of `node`.
pub(super) fn of_node(node: usize, nodes: usize, threads: usize) -> Vec<CoreId> {
    let mut cores = core_affinity::get_core_ids().unwrap_or_default();
    cores.sort_by_cached_key(|core| (socket(*core), core.id));
    let positions = spread(node, nodes, threads, cores.len());
    positions
        .filter_map(|position| cores.get(position).copied())
        .collect()
}

/// Nodes are as far apart as they can be, so that with one node for each socket each has its own.
fn spread(node: usize, nodes: usize, threads: usize, cores: usize) -> impl Iterator<Item = usize> {
    let first = (node * cores / nodes).max(node * threads);
    (first..first + threads).map(move |position| position % cores.max(1))
}

fn socket(core: CoreId) -> Option<u32> {
    let path = format!(
        "/sys/devices/system/cpu/cpu{}/topology/physical_package_id",
        core.id
    );
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    fn layout(nodes: usize, threads: usize, cores: usize) -> Vec<Vec<usize>> {
        (0..nodes)
            .map(|node| super::spread(node, nodes, threads, cores).collect())
            .collect()
    }

    #[test]
    fn nodes_share_a_core_only_when_they_must() {
        assert_eq!(layout(2, 2, 16), [[0, 1], [8, 9]]);
        assert_eq!(layout(3, 2, 7), [[0, 1], [2, 3], [4, 5]]);
        assert_eq!(layout(5, 1, 2), [[0], [1], [0], [1], [0]]);
    }
}
