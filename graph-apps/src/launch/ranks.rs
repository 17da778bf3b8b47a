//! Finding out whether a cluster's launcher started this process, and as which rank.

use anyhow::{Context, Result, ensure};

/// The variables for the rank and the number of ranks: Open MPI, MPICH and its kin, and `srun`.
const LAUNCHERS: [[&str; 2]; 3] = [
    ["OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"],
    ["PMI_RANK", "PMI_SIZE"],
    ["SLURM_PROCID", "SLURM_STEP_NUM_TASKS"],
];
/// Slurm also sets these for a batch script, which is no rank. They count only with `--pool`.
const SLURM_JOB: [&str; 2] = ["SLURM_PROCID", "SLURM_NTASKS"];

/// One process of a job that `mpirun` or `srun` started.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rank {
    pub node: usize,
    pub nodes: usize,
}

impl Rank {
    pub fn from_environment(has_pool: bool) -> Result<Option<Self>> {
        let is_set = |name: &str| std::env::var_os(name).is_some();
        let is_batch_script =
            is_set("SLURM_JOB_ID") && !is_set("SLURM_STEP_ID") && is_set("SLURM_JOB_NAME");
        let mut candidates = LAUNCHERS
            .into_iter()
            .chain((has_pool && !is_batch_script).then_some(SLURM_JOB));
        let Some([rank, size]) = candidates.find(|names| names.iter().all(|name| is_set(name)))
        else {
            return Ok(None);
        };
        let (node, nodes) = (number(rank)?, number(size)?);
        ensure!(node < nodes, "{rank} is {node}, but {size} is {nodes}");
        Ok(Some(Self { node, nodes }))
    }
}

fn number(name: &str) -> Result<usize> {
    let text = std::env::var(name).unwrap_or_default();
    text.parse()
        .with_context(|| format!("{name} is {text:?}, which is not a number"))
}
