//! A pool at a path of the user's: creating it, finding it from other ranks, and removing it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bounded_incoherence::{Cell, Error, Node, Pool, PoolOptions};

use super::LONGEST_START;
use super::ending::leftovers;
use crate::Config;
use crate::engine::Commons;

const POLL: Duration = Duration::from_millis(5);
/// Rank 0 marks its pool just after creating it.
const LONGEST_MARKING: Duration = Duration::from_secs(10);
/// What the ranks of one job have in common, and those of two jobs do not.
const JOB_VARIABLES: [&str; 3] = ["PMIX_NAMESPACE", "SLURM_JOB_ID", "SLURM_STEP_ID"];

pub(super) fn check_vacant(path: &Path, config: &Config) -> Result<()> {
    check_consent(path, config)?;
    let Ok(found) = std::fs::metadata(path) else {
        return check_folder(path);
    };
    ensure!(
        found.file_type().is_char_device() || found.is_file() && found.len() == 0,
        "{path:?} exists, and a run needs a new pool; give --pool another path"
    );
    Ok(())
}

/// `Pool::create` replaces whatever a device holds, unless that is a pool.
fn check_consent(path: &Path, config: &Config) -> Result<()> {
    ensure!(
        config.overwrite_device || !is_device(path),
        "{path:?} is a device, and a pool would overwrite what it holds; \
         if none of that is needed, add --overwrite-device"
    );
    Ok(())
}

fn check_folder(path: &Path) -> Result<()> {
    ensure!(
        std::path::absolute(path)?.with_file_name("").is_dir(),
        "cannot create the pool {path:?}: its folder does not exist"
    );
    Ok(())
}

pub(super) fn create(path: &Path, options: &PoolOptions, config: &Config) -> Result<Pool> {
    // A run that `check_vacant` has refused still comes here, to call the other ranks off.
    check_consent(path, config)?;
    let mut leftovers = leftovers();
    Ok(leftovers.pool.insert(Pool::create(path, options)?).clone())
}

/// Waits for rank 0, which creates the pool once it knows the graph's size.
pub(super) fn await_creation(path: &Path, config: &Config) -> Result<Pool> {
    // Without consent rank 0 has no pool through which to say so.
    check_consent(path, config)?;
    let started = Instant::now();
    loop {
        match Pool::open(path) {
            Ok(pool) => return Ok(pool),
            Err(error) => check_worth_waiting(path, error)?,
        }
        ensure!(
            started.elapsed() < config.timeout,
            "timed out waiting for node 0 to create the pool {path:?}"
        );
        std::thread::sleep(POLL);
    }
}

/// Fails unless `error`, from opening the pool, can mean that rank 0 had yet to create it.
fn check_worth_waiting(path: &Path, error: Error) -> Result<()> {
    match error {
        // The file itself may have appeared since.
        Error::Io { source, .. } if source.kind() == ErrorKind::NotFound => check_folder(path),
        Error::Incomplete { .. } => Ok(()),
        Error::NotAPool { .. } if is_device(path) => Ok(()),
        error => Err(error.into()),
    }
}

/// Joins as node `id`. Node 0 marks the pool as this run's, and the others look for that mark
/// before they add anything to it.
pub(super) fn join(commons: &Commons, id: usize, config: &Config) -> Result<Node> {
    let pool = &commons.pool;
    let foreign = || {
        format!(
            "the pool {:?} is not this run's; give --pool a new path",
            pool.path()
        )
    };
    ensure!(pool.nodes() == config.nodes, foreign());
    let options = config
        .node_options(commons.checker.as_ref())
        .timeout(config.timeout.min(LONGEST_START));
    let (node, mark) = (pool.join(id, &options)?, mark(config));
    if id == 0 {
        Cell::create(&node, &mark, ())?;
        return Ok(node);
    }
    let started = Instant::now();
    loop {
        match Cell::<()>::open(&node, &mark) {
            Ok(_) => return Ok(node),
            Err(Error::NoSuchRoot { .. })
                if started.elapsed() < config.timeout.min(LONGEST_MARKING) => {}
            Err(Error::NoSuchRoot { .. }) => bail!(foreign()),
            Err(error) => return Err(error.into()),
        }
        std::thread::sleep(POLL);
    }
}

fn mark(config: &Config) -> String {
    let mut hasher = DefaultHasher::new();
    (JOB_VARIABLES.map(std::env::var_os), config.sync.to_string()).hash(&mut hasher);
    format!("bi-graph {:016x}", hasher.finish())
}

/// A file's name is no longer needed. Without it, not even a killed run leaves the file behind.
pub(super) fn all_have_joined() {
    if let Some(pool) = leftovers().pool.take_if(|pool| !is_device(pool.path())) {
        discard(&pool);
    }
}

/// Frees a device for the next run, once the other nodes have left it.
pub(super) fn finish(timeout: Duration) -> Result<()> {
    let (Some(pool), started) = (leftovers().pool.take(), Instant::now()) else {
        return Ok(());
    };
    loop {
        match pool.remove() {
            Err(Error::NodeTaken { .. }) if started.elapsed() < timeout.min(LONGEST_START) => {
                std::thread::sleep(POLL)
            }
            result => return result.context("cannot remove the pool"),
        }
    }
}

/// A device that still has members keeps its pool, until `bi remove`.
pub(super) fn discard(pool: &Pool) {
    if is_device(pool.path()) {
        let _ = pool.remove();
    } else {
        let _ = std::fs::remove_file(pool.path());
    }
}

fn is_device(path: &Path) -> bool {
    std::fs::metadata(path).is_ok_and(|found| found.file_type().is_char_device())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_that_appears_just_after_a_look_is_awaited() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pool");
        let not_found = Pool::open(&path).unwrap_err();
        let _pool = Pool::create(&path, &crate::exchange::pool_options(2, 0)).unwrap();
        check_worth_waiting(&path, not_found).unwrap();
    }

    #[test]
    fn a_pool_in_a_missing_folder_is_not_awaited() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("missing/pool");
        let error = check_worth_waiting(&path, Pool::open(&path).unwrap_err()).unwrap_err();
        assert!(error.to_string().contains("folder does not exist"));
    }
}
