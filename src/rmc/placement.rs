//! Which donors a region asks, and in what order.

/// Where a region takes its memory from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Placement {
    /// This node's private memory while it lasts, and then as `NearestFirst`.
    #[default]
    LocalFirst,
    /// Other nodes alone: all that the nearest has, then the next nearest. Ties go to the lower id.
    NearestFirst,
    /// Other nodes alone, in turn. A stripe is 2 MiB, or wider if one growth would take over 256.
    Striped,
}

/// How far apart the nodes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topology {
    /// The host's distances between the NUMA nodes that hold their memory.
    #[default]
    Numa,
    /// A 2D mesh of this width, filled row by row from node 1. The distance is in hops.
    Mesh(usize),
}

/// The hops between two nodes of a mesh, whose ids start at 1.
pub(super) fn mesh_hops(width: usize, from: usize, to: usize) -> usize {
    let (from, to) = (from - 1, to - 1);
    (from / width).abs_diff(to / width) + (from % width).abs_diff(to % width)
}

/// The width of the stripes in which `bytes` are taken.
pub(super) fn stripe(bytes: usize) -> usize {
    // Each stripe is a mapping, of which a process may have some 65,000.
    const MAX_STRIPES: usize = 256;
    bytes
        .div_ceil(MAX_STRIPES)
        .next_multiple_of(super::HUGE_PAGE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_four_by_four_mesh_is_six_hops_across() {
        let from_corner: Vec<usize> = (1..=16).map(|to| mesh_hops(4, 1, to)).collect();
        assert_eq!(
            from_corner,
            [0, 1, 2, 3, 1, 2, 3, 4, 2, 3, 4, 5, 3, 4, 5, 6]
        );
        assert_eq!(mesh_hops(4, 4, 5), 4);
    }
}
