use super::*;

pub struct Tree(tempfile::TempDir);

impl Tree {
    /// Two sockets of three cores with two threads each, and the memory-only node 4.
    pub fn two_sockets() -> Tree {
        let tree = Tree(tempfile::tempdir().unwrap());
        tree.allow("0-11", "0-1,4");
        tree.write("cpu/online", "0-11");
        for cpu in 0..12 {
            let (folder, core) = (format!("cpu/cpu{cpu}/topology"), cpu % 6);
            tree.write(
                &format!("{folder}/physical_package_id"),
                &(core / 3).to_string(),
            );
            tree.write(
                &format!("{folder}/thread_siblings_list"),
                &format!("{core},{}", core + 6),
            );
        }
        tree.write("node/online", "0-1,4");
        tree.write("node/has_memory", "0-1,4");
        for (node, cpus, distances) in [
            (0, "0-2,6-8", "10 21 14"),
            (1, "3-5,9-11", "21 10 24"),
            (4, "", "14 24 10"),
        ] {
            tree.write(&format!("node/node{node}/cpulist"), cpus);
            tree.write(&format!("node/node{node}/distance"), distances);
            tree.memory(node, 4 << 20);
        }
        tree
    }

    fn put(&self, path: &str, text: &str) {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }

    fn write(&self, name: &str, text: &str) {
        self.put(&format!("sys/devices/system/{name}"), text);
    }

    fn remove(&self, name: &str) {
        let path = self.0.path().join("sys/devices/system").join(name);
        fs::remove_file(&path)
            .or_else(|_| fs::remove_dir_all(&path))
            .unwrap();
    }

    pub fn memory(&self, node: u32, kilobytes: usize) {
        let fields = [
            ("MemTotal", 1),
            ("MemFree", 4),
            ("Active(file)", 8),
            ("Inactive(file)", 8),
        ];
        let lines =
            fields.map(|(name, part)| format!("Node {node} {name}:   {} kB", kilobytes / part));
        self.write(&format!("node/node{node}/meminfo"), &lines.join("\n"));
    }

    pub fn allow(&self, cpus: &str, nodes: &str) {
        let status =
            format!("Cpus_allowed:\tfff\nCpus_allowed_list:\t{cpus}\nMems_allowed_list:\t{nodes}");
        self.put("proc/self/status", &status);
    }

    pub fn read(&self) -> Topology {
        Topology::read(self.0.path()).unwrap()
    }

    /// Each seat's socket, workers and engine.
    fn seats(&self) -> Vec<String> {
        let show = |seat: Seat| {
            format!(
                "{} {} {}",
                seat.socket,
                show_list(&seat.worker_cpus),
                seat.engine_cpu
            )
        };
        self.read().seats().into_iter().map(show).collect()
    }
}

#[test]
fn each_socket_seats_a_node_on_whole_cores() {
    let tree = Tree::two_sockets();
    assert_eq!(tree.seats(), ["0 0-1 2", "1 3-4 5"]);
    let topology = tree.read();
    assert_eq!(show_list(&topology.sockets[1].cpus), "3-5,9-11");
    assert!(topology.gaps.is_empty(), "{:?}", topology.gaps);
}

#[test]
fn a_memory_only_node_is_usable_but_no_home() {
    let topology = Tree::two_sockets().read();
    let far = &topology.numa_nodes[2];
    assert!(far.id == 4 && far.usable && far.cpus.is_empty());
    assert_eq!(far.distances, Some(vec![14, 24, 10]));
    assert_eq!(
        (far.memory_bytes, far.available_bytes),
        (Some(4 << 30), Some(2 << 30))
    );
    assert_eq!(topology.home_nodes(), [0, 1]);
}

#[test]
fn a_node_without_memory_is_not_usable() {
    let tree = Tree::two_sockets();
    tree.write("node/has_memory", "0,4");
    assert_eq!(tree.read().home_nodes(), [0]);
    tree.remove("node/has_memory");
    tree.memory(0, 0);
    assert_eq!(tree.read().home_nodes(), [1]);
    assert_eq!(tree.seats().len(), 2);
}

#[test]
fn a_socket_of_several_numa_nodes_seats_its_nodes_once() {
    let tree = Tree::two_sockets();
    tree.write("node/node1/cpulist", "3,9");
    tree.write("node/node4/cpulist", "4-5,10-11");
    assert_eq!(tree.seats(), ["0 0-1 2", "1 3-4 5"]);
    assert_eq!(tree.read().home_nodes(), [0, 1, 4]);
}

#[test]
fn a_cpuset_narrows_seats_and_memory() {
    let tree = Tree::two_sockets();
    tree.allow("1,7-8,11", "1,4");
    assert_eq!(tree.seats(), ["0 1 8", "1 11 11"]);
    assert_eq!(tree.read().home_nodes(), [1]);
    tree.allow("3-5", "4");
    assert_eq!(tree.seats(), ["1 3 4", "1 5 5"]);
    assert_eq!(tree.read().home_nodes(), [4]);
    tree.allow("2,8", "0");
    assert_eq!(tree.seats(), ["0 2 2", "0 2 2"]);
}

#[test]
fn offline_cpus_are_left_out() {
    let tree = Tree::two_sockets();
    tree.allow("0-255", "0-1");
    tree.write("cpu/online", "0,3-4");
    tree.remove("cpu/cpu1");
    assert_eq!(tree.seats(), ["0 0 0", "1 3 4"]);
    assert_eq!(tree.read().numa_nodes[1].cpus, [3, 4]);
    tree.allow("1", "0");
    let error = Topology::read(tree.0.path()).unwrap_err();
    assert!(error.to_string().contains("online"), "{error}");
}

#[test]
fn an_odd_file_costs_a_note() {
    for (name, text, note) in [
        (
            "cpu/cpu4/topology/physical_package_id",
            "-1",
            "stand for sockets",
        ),
        ("node/node1/distance", "21 10", "node1/distance"),
        ("node/node1/cpulist", "5-3", "CPUs of NUMA node 1"),
        ("node/online", "many", "no NUMA nodes"),
        ("node/online", "", "no NUMA nodes"),
    ] {
        let tree = Tree::two_sockets();
        tree.write(name, text);
        assert!(tree.read().gaps.concat().contains(note), "{name}");
        assert_eq!(tree.seats(), ["0 0-1 2", "1 3-4 5"], "{name}");
        tree.remove(name);
        assert!(tree.read().gaps.concat().contains(note), "{name}");
    }
}

#[test]
fn without_sysfs_the_cpuset_is_one_socket() {
    let tree = Tree::two_sockets();
    tree.remove("");
    tree.allow("2-5", "0");
    assert_eq!(tree.seats(), ["0 2 3", "0 4 5"]);
    assert_eq!(tree.read().home_nodes(), [0]);
    tree.put("proc/self/status", "Name:\tbi");
    assert!(Topology::read(tree.0.path()).is_err());
}
