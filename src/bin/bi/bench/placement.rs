//! Choosing the pool's NUMA nodes, and finding where its pages went.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use bounded_incoherence::numa;
use memmap2::MmapRaw;
use serde::Serialize;

use super::topology::{Topology, show_list};
use crate::size;

pub const PAGE: usize = 4096;
/// How far from its even share a node's part of an interleaved pool may be.
const TOLERANCE: f64 = 0.1;

/// The value of `--place`.
#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    Interleave,
    Nodes(Vec<u32>),
}

impl Place {
    pub fn parse(text: &str) -> Result<Place, String> {
        if text.eq_ignore_ascii_case("interleave") {
            return Ok(Place::Interleave);
        }
        let mut nodes = (numa::parse_list(text).filter(|nodes| !nodes.is_empty()))
            .ok_or("expected `interleave`, a NUMA node such as 2, or a list such as 0,2-3")?;
        nodes.sort_unstable();
        nodes.dedup();
        Ok(Place::Nodes(nodes))
    }

    /// The nodes to take `bytes` from. Binding to one that is short of memory would get a process killed.
    pub fn nodes(&self, topology: &Topology, bytes: usize) -> Result<Vec<u32>> {
        let nodes = match self {
            Place::Interleave => topology.home_nodes(),
            Place::Nodes(nodes) => nodes.clone(),
        };
        let usable: Vec<u32> = topology.usable_nodes().map(|node| node.id).collect();
        ensure!(
            !usable.is_empty(),
            "no NUMA node has memory that this process may use"
        );
        for id in &nodes {
            ensure!(
                usable.contains(id),
                "NUMA node {id} has no memory that this process may use; choose from {}",
                show_list(&usable)
            );
        }
        for node in topology
            .usable_nodes()
            .filter(|node| nodes.contains(&node.id))
        {
            let (needed, available) = (
                bytes / nodes.len(),
                node.available_bytes.unwrap_or(usize::MAX),
            );
            ensure!(
                available >= needed,
                "NUMA node {} has {} available, and the pool needs {} of it; try --quick or --place",
                node.id,
                size::show(available),
                size::show(needed)
            );
        }
        Ok(nodes)
    }
}

/// Where the pages of a mapping are.
#[derive(Debug, Serialize)]
pub struct Placement {
    /// Empty on a device, which is where it is.
    pub asked_nodes: Vec<u32>,
    /// In pages of 4 KiB.
    pub pages_by_node: BTreeMap<u32, usize>,
    /// Those of which the kernel would not tell.
    pub unknown_pages: usize,
    /// `None` unless nodes were asked for and pages were found.
    pub as_asked: Option<bool>,
}

/// Reads each page, so that it exists and is mapped. Returns their addresses.
pub fn touch(map: &MmapRaw) -> Vec<*const u8> {
    let page = |offset| {
        let address = map.as_ptr().wrapping_add(offset);
        // SAFETY: the byte is mapped, and no thread writes to the mapping meanwhile.
        unsafe { address.read_volatile() };
        address
    };
    (0..map.len()).step_by(PAGE).map(page).collect()
}

impl Placement {
    pub fn find(map: &MmapRaw, asked_nodes: &[u32]) -> Placement {
        let pages = touch(map);
        let nodes = numa::nodes_of(&pages).unwrap_or_else(|_| vec![None; pages.len()]);
        Placement::count(&nodes, asked_nodes)
    }

    pub fn count(pages: &[Option<u32>], asked_nodes: &[u32]) -> Placement {
        let mut pages_by_node = BTreeMap::new();
        for &node in pages.iter().flatten() {
            *pages_by_node.entry(node).or_insert(0) += 1;
        }
        let known: usize = pages_by_node.values().sum();
        let has_its_share = |node| {
            let share = pages_by_node
                .get(node)
                .map_or(0, |pages| pages * asked_nodes.len());
            (share as f64 / known as f64 - 1.0).abs() <= TOLERANCE
        };
        let is_as_asked = asked_nodes.iter().all(has_its_share)
            && pages_by_node.keys().all(|node| asked_nodes.contains(node));
        Placement {
            asked_nodes: asked_nodes.to_vec(),
            as_asked: (known > 0 && !asked_nodes.is_empty()).then_some(is_as_asked),
            unknown_pages: pages.len() - known,
            pages_by_node,
        }
    }

    /// Such as `50.0% on node 0, 50.0% on node 1`.
    pub fn shares(&self) -> String {
        let total = self.unknown_pages + self.pages_by_node.values().sum::<usize>();
        let percent = |pages: usize| format!("{:.1}%", 100.0 * pages as f64 / total as f64);
        let known = (self.pages_by_node.iter())
            .map(|(node, &pages)| format!("{} on node {node}", percent(pages)));
        let unknown =
            (self.unknown_pages > 0).then(|| format!("{} unknown", percent(self.unknown_pages)));
        known.chain(unknown).collect::<Vec<_>>().join(", ")
    }
}

#[cfg(test)]
mod tests {
    use super::super::topology::tests::Tree;
    use super::*;

    #[test]
    fn only_usable_nodes_with_room_are_chosen() {
        let tree = Tree::two_sockets();
        let choose = |text| Place::parse(text).unwrap().nodes(&tree.read(), 1 << 30);
        assert_eq!(choose("interleave").unwrap(), [0, 1]);
        assert_eq!(choose("4,0,4").unwrap(), [0, 4]);
        tree.memory(4, 1 << 20);
        assert_eq!(choose("0,4").unwrap(), [0, 4]);
        assert!(
            choose("4")
                .unwrap_err()
                .to_string()
                .contains("512 MiB available")
        );
        tree.allow("0-11", "0,4");
        assert!(
            choose("1")
                .unwrap_err()
                .to_string()
                .contains("choose from 0,4")
        );
        for text in ["", "-1", "near", "3-1"] {
            assert!(Place::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn stray_and_lopsided_pages_are_noticed() {
        let verdict = |counts: [usize; 3], asked: &[u32]| {
            let pages = (0..)
                .zip(counts)
                .flat_map(|(node, count)| vec![Some(node); count]);
            Placement::count(&pages.chain([None]).collect::<Vec<_>>(), asked).as_asked
        };
        assert_eq!(verdict([0, 100, 0], &[1]), Some(true));
        assert_eq!(verdict([1, 99, 0], &[1]), Some(false));
        assert_eq!(verdict([49, 0, 51], &[0, 2]), Some(true));
        assert_eq!(verdict([30, 0, 70], &[0, 2]), Some(false));
        assert_eq!(verdict([0, 0, 0], &[0]), None);
        let shares = Placement::count(&[Some(2), None, Some(2), Some(0)], &[]).shares();
        assert_eq!(shares, "25.0% on node 0, 50.0% on node 2, 25.0% unknown");
    }
}
