//! Nodes that a cluster's launcher starts. `srun` is played by setting its variables.

use std::os::fd::{FromRawFd, OwnedFd};
use std::process::{Child, Output};
use std::ptr::{null, null_mut};

use bounded_incoherence::{Barrier, NodeOptions, Pool, PoolOptions};

use crate::command::{BI_GRAPH, DISTANCES, Scratch, failed, succeeded};
use crate::endings::{ENDLESS, await_rounds};

/// The ranks, in order. The first starts last, so that the others wait for its pool.
fn srun(scratch: &Scratch, ranks: usize, arguments: &str) -> Vec<Child> {
    let start = |rank: usize| {
        let mut command = scratch.command(BI_GRAPH, arguments);
        command
            .env("SLURM_PROCID", rank.to_string())
            .env("SLURM_STEP_NUM_TASKS", ranks.to_string());
        command.spawn().unwrap()
    };
    let mut started: Vec<Child> = (0..ranks).rev().map(start).collect();
    started.reverse();
    started
}

fn outputs(ranks: Vec<Child>) -> Vec<Output> {
    ranks
        .into_iter()
        .map(|rank| rank.wait_with_output().unwrap())
        .collect()
}

#[test]
fn each_rank_is_a_node() {
    let scratch = Scratch::new();
    let ranks = srun(
        &scratch,
        3,
        "sssp graph.txt --source 10 --pool pool --backend emulated --output - --stats stats",
    );
    assert_eq!(
        outputs(ranks)
            .into_iter()
            .map(succeeded)
            .collect::<Vec<_>>(),
        [DISTANCES, "", ""]
    );
    assert_eq!(scratch.json("stats")["nodes"], 3);
    assert_eq!(scratch.files(), ["graph.txt", "stats"]);
}

#[test]
fn ranks_need_a_pool_and_their_own_number() {
    for (flags, cause) in [("", "--pool"), ("--pool pool --nodes 5", "2 ranks")] {
        for output in outputs(srun(&Scratch::new(), 2, &format!("wcc graph.txt {flags}"))) {
            failed(output, cause);
        }
    }
}

#[test]
fn a_bad_graph_ends_every_rank() {
    let scratch = Scratch::new();
    let ranks = srun(&scratch, 2, "wcc missing.txt --pool pool --timeout 20");
    for (output, cause) in outputs(ranks).into_iter().zip(["missing.txt", "node 0"]) {
        failed(output, cause);
    }
    assert_eq!(scratch.files(), ["graph.txt"]);
}

#[test]
fn a_dead_rank_ends_the_others() {
    let scratch = Scratch::new();
    let mut ranks = srun(&scratch, 2, ENDLESS);
    await_rounds(&mut ranks[0]);
    ranks[0].kill().unwrap();
    failed(outputs(ranks).remove(1), "node 0 has left or died");
    assert_eq!(scratch.files(), ["graph.txt"]);
}

#[test]
fn ranks_leave_another_pool_alone() {
    let scratch = Scratch::new();
    let pool = Pool::create(scratch.path("pool"), &PoolOptions::new(8 << 20).nodes(2)).unwrap();
    for output in outputs(srun(&scratch, 2, "wcc graph.txt --pool pool --timeout 0.3")) {
        failed(output, "pool");
    }
    assert_eq!(scratch.files(), ["graph.txt", "pool"]);
    // This would clash with the first root that a rank adds.
    Barrier::attach(&pool.join(0, &NodeOptions::new()).unwrap(), "mailboxes", 2).unwrap();
}

/// A new pseudo-terminal stands in for a DAX device, as both are character devices.
#[test]
fn a_device_is_refused_without_consent() {
    let (scratch, mut ends) = (Scratch::new(), [0; 2]);
    let [master, slave] = &mut ends;
    // SAFETY: the two pointers are to integers, and the others may be null.
    let status = unsafe { libc::openpty(master, slave, null_mut(), null(), null()) };
    assert_eq!(status, 0);
    // SAFETY: both are open, and nothing else owns them.
    let _ends = ends.map(|end| unsafe { OwnedFd::from_raw_fd(end) });
    let device = std::fs::read_link(format!("/proc/self/fd/{}", ends[1])).unwrap();
    std::os::unix::fs::symlink(device, scratch.path("device")).unwrap();

    for command in ["wcc", "compare"] {
        let command = format!("{command} graph.txt --pool device");
        scratch.fail(&command, "add --overwrite-device");
        // With consent it gets as far as the library, which knows a terminal from DAX.
        scratch.fail(&format!("{command} --overwrite-device"), "never overwrites");
    }
    for output in outputs(srun(
        &scratch,
        2,
        "wcc graph.txt --pool device --timeout 20",
    )) {
        failed(output, "add --overwrite-device");
    }
}

/// Open MPI, kept to this host's shared memory and loopback.
#[cfg(feature = "mpi")]
mod open_mpi {
    use super::*;

    fn mpirun(scratch: &Scratch, arguments: &str) -> Output {
        let options = "--allow-run-as-root --oversubscribe -np 3 --mca pml ob1 --mca btl self,vader \
                       --mca oob_tcp_if_include lo";
        let mut command = scratch.command("mpirun", options);
        command
            // Jobs that share a session folder can remove it under each other.
            .env("TMPDIR", scratch.path(""))
            .arg(BI_GRAPH)
            .args(arguments.split_whitespace())
            .output()
            .expect("mpirun is installed")
    }

    #[test]
    fn the_pool_and_mpi_give_the_same_answers() {
        let scratch = Scratch::new();
        for command in ["pagerank --iterations 5", "sssp", "wcc"] {
            let command = format!("{command} --kronecker 14 --output out --stats stats");
            scratch.succeed(&format!("{command} --nodes 3"));
            let expected = scratch.read("out");
            for (flags, transport) in [("--pool pool", "pool"), ("--sync messages", "mpi")] {
                std::fs::remove_file(scratch.path("out")).unwrap();
                succeeded(mpirun(&scratch, &format!("{command} {flags}")));
                assert_eq!(scratch.json("stats")["transport"], transport);
                assert!(scratch.read("out") == expected, "{command} {flags}");
            }
        }
    }

    #[test]
    fn a_bad_graph_ends_the_job() {
        failed(
            mpirun(&Scratch::new(), "wcc missing.txt --sync messages"),
            "missing.txt",
        );
    }
}
