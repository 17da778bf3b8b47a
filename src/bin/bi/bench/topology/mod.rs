//! The host's sockets and NUMA nodes, and how much of them this process may use.
//!
//! Virtual machines and containers leave out or garble parts of sysfs. That costs a note, not the run.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bounded_incoherence::numa::{Distances, parse_list};
use serde::Serialize;

#[derive(Debug, Serialize)]
pub struct Topology {
    pub sockets: Vec<Socket>,
    pub numa_nodes: Vec<NumaNode>,
    /// What could not be read, and what was assumed in its place.
    #[serde(skip)]
    pub gaps: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct Socket {
    pub id: u32,
    pub cpus: Vec<u32>,
    /// One allowed CPU of each core that has any.
    pub usable_cpus: Vec<u32>,
}

#[derive(Debug, Serialize)]
pub struct NumaNode {
    pub id: u32,
    /// Empty on a memory-only node.
    pub cpus: Vec<u32>,
    pub memory_bytes: Option<usize>,
    /// Whether it has memory that this process may take.
    pub usable: bool,
    /// To each node, in the order of the list.
    pub distances: Option<Vec<u32>>,
    /// What is free, or only caches files.
    #[serde(skip)]
    pub available_bytes: Option<usize>,
}

/// The value in the first line of the form `… name: value`.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    let is_named = |key: &str| {
        let rest = key.trim_end().strip_suffix(name);
        rest.is_some_and(|rest| rest.is_empty() || rest.ends_with(' '))
    };
    Some(pairs.find(|(key, _)| is_named(key))?.1.trim())
}

fn list_in(path: PathBuf) -> Option<Vec<u32>> {
    parse_list(&fs::read_to_string(path).ok()?)
}

impl Topology {
    /// Reads `sys` and `proc` under `root`.
    pub fn read(root: &Path) -> Result<Topology> {
        let (status, system) = (
            root.join("proc/self/status"),
            root.join("sys/devices/system"),
        );
        let status =
            fs::read_to_string(&status).with_context(|| format!("cannot read {status:?}"))?;
        let allowed = |name| field(&status, name).and_then(parse_list);
        let (allowed_cpus, online) = (
            allowed("Cpus_allowed_list"),
            list_in(system.join("cpu/online")),
        );
        let online = (online
            .filter(|cpus| !cpus.is_empty())
            .or(allowed_cpus.clone()))
        .context("neither sysfs nor /proc lists the CPUs")?;

        let mut topology = Topology {
            sockets: Vec::new(),
            numa_nodes: Vec::new(),
            gaps: Vec::new(),
        };
        topology.read_nodes(&system.join("node"), &online, allowed("Mems_allowed_list"));
        topology.read_sockets(
            &system.join("cpu"),
            &online,
            allowed_cpus.as_ref().unwrap_or(&online),
        );
        ensure!(
            topology.usable_sockets().next().is_some(),
            "none of the CPUs that this process may use is online"
        );
        Ok(topology)
    }

    fn read_nodes(&mut self, folder: &Path, online_cpus: &[u32], allowed: Option<Vec<u32>>) {
        let Some(ids) = list_in(folder.join("online")).filter(|ids| !ids.is_empty()) else {
            self.gaps
                .push("sysfs lists no NUMA nodes, so all memory counts as node 0.".into());
            return self.numa_nodes.push(NumaNode {
                id: 0,
                cpus: online_cpus.to_vec(),
                memory_bytes: None,
                usable: true,
                distances: None,
                available_bytes: None,
            });
        };
        let distances = Distances::read(folder)
            .inspect_err(|error| self.gaps.push(format!("Distances are unknown: {error}.")))
            .ok();
        let with_memory = list_in(folder.join("has_memory"));
        for &id in &ids {
            let folder = folder.join(format!("node{id}"));
            let meminfo = fs::read_to_string(folder.join("meminfo")).unwrap_or_default();
            let bytes = |name| {
                let kilobytes: u64 = field(&meminfo, name)?.strip_suffix(" kB")?.parse().ok()?;
                Some((kilobytes.min(1 << 50) << 10) as usize)
            };
            let lists_it =
                |nodes: &Option<Vec<u32>>| nodes.as_ref().is_none_or(|ids| ids.contains(&id));
            let mut cpus = list_in(folder.join("cpulist")).unwrap_or_else(|| {
                self.gaps
                    .push(format!("sysfs does not list the CPUs of NUMA node {id}."));
                Vec::new()
            });
            cpus.retain(|cpu| online_cpus.contains(cpu));
            let row =
                |distances: &Distances| ids.iter().map(|&to| distances.between(id, to)).collect();
            self.numa_nodes.push(NumaNode {
                id,
                cpus,
                memory_bytes: bytes("MemTotal"),
                usable: bytes("MemTotal") != Some(0)
                    && lists_it(&with_memory)
                    && lists_it(&allowed),
                distances: distances.as_ref().and_then(row),
                available_bytes: ["MemFree", "Active(file)", "Inactive(file)"]
                    .map(bytes)
                    .into_iter()
                    .sum(),
            });
        }
    }

    fn read_sockets(&mut self, folder: &Path, online: &[u32], allowed: &[u32]) {
        let file = |cpu: u32, name: &str| folder.join(format!("cpu{cpu}/topology/{name}"));
        let package = |&cpu: &u32| {
            let text = fs::read_to_string(file(cpu, "physical_package_id")).ok()?;
            text.trim().parse::<u32>().ok()
        };
        let packages = online.iter().map(package).collect::<Option<Vec<u32>>>();
        let packages = packages.unwrap_or_else(|| {
            self.gaps.push(
                "sysfs does not give each CPU's socket, so NUMA nodes stand for sockets.".into(),
            );
            let node = |&cpu: &u32| self.node_of(cpu).unwrap_or(&self.numa_nodes[0]).id;
            online.iter().map(node).collect()
        });
        let (mut sockets, mut covered) = (BTreeMap::<u32, Socket>::new(), BTreeSet::new());
        for (&cpu, id) in online.iter().zip(packages) {
            let socket = sockets.entry(id).or_default();
            socket.id = id;
            socket.cpus.push(cpu);
            if allowed.contains(&cpu) && !covered.contains(&(id, cpu)) {
                socket.usable_cpus.push(cpu);
                let siblings = list_in(file(cpu, "thread_siblings_list")).unwrap_or_default();
                covered.extend(siblings.into_iter().map(|sibling| (id, sibling)));
            }
        }
        self.sockets = sockets.into_values().collect();
    }

    fn node_of(&self, cpu: u32) -> Option<&NumaNode> {
        self.numa_nodes.iter().find(|node| node.cpus.contains(&cpu))
    }

    pub fn usable_sockets(&self) -> impl Iterator<Item = &Socket> + Clone {
        (self.sockets.iter()).filter(|socket| !socket.usable_cpus.is_empty())
    }

    pub fn usable_nodes(&self) -> impl Iterator<Item = &NumaNode> + Clone {
        self.numa_nodes.iter().filter(|node| node.usable)
    }

    /// The usable nodes of the usable CPUs, or all usable nodes if there are none such.
    pub fn home_nodes(&self) -> Vec<u32> {
        let cpus = self.usable_sockets().flat_map(|socket| &socket.usable_cpus);
        let is_home = |node: &&NumaNode| cpus.clone().any(|cpu| node.cpus.contains(cpu));
        let has_home = self.usable_nodes().any(|node| is_home(&node));
        let nodes = self
            .usable_nodes()
            .filter(|node| !has_home || is_home(node));
        nodes.map(|node| node.id).collect()
    }

    /// A seat on each socket. A lone socket is split in two, since a node needs a peer.
    pub fn seats(&self) -> Vec<Seat> {
        let seat = |socket: &Socket, cpus: &[u32]| Seat {
            socket: socket.id,
            worker_cpus: cpus[..(cpus.len() - 1).max(1)].to_vec(),
            engine_cpu: cpus[cpus.len() - 1],
        };
        match self.usable_sockets().collect::<Vec<_>>()[..] {
            [lone] => {
                let cpus = &lone.usable_cpus;
                let (first, second) = cpus.split_at(cpus.len().div_ceil(2));
                vec![
                    seat(lone, first),
                    seat(lone, if second.is_empty() { first } else { second }),
                ]
            }
            ref all => all
                .iter()
                .map(|socket| seat(socket, &socket.usable_cpus))
                .collect(),
        }
    }
}

/// Where one node's threads run. The engine has a core to itself, if there is one to spare.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Seat {
    pub socket: u32,
    pub worker_cpus: Vec<u32>,
    pub engine_cpu: u32,
}

/// Writes ascending numbers as the kernel does: `0-3,8`.
pub fn show_list(numbers: &[u32]) -> String {
    let show = |run: &[u32]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    let runs: Vec<String> = numbers.chunk_by(|a, b| a + 1 == *b).map(show).collect();
    runs.join(",")
}

#[cfg(test)]
pub mod tests;
