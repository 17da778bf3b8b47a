//! Nodes as pinned processes: children of the first, or the ranks of `mpirun` or `srun`.
//!
//! Node 0 reads the graph and creates the pool, and is the only one that sees the results.

mod children;
pub(crate) mod cores;
pub(crate) mod ending;
mod pool_file;
mod ranks;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bounded_incoherence::{Error, Node, Pool};

use crate::engine::{Commons, Seat, Task, Team};
use crate::exchange::{self, Post};
use crate::{Config, Outcome, SyncMode, VertexProgram};
pub(crate) use children::Orders;
use cores::Pinned;
pub(crate) use ranks::Rank;

/// Once the pool exists, a node that has not joined within this time is not going to.
const LONGEST_START: Duration = Duration::from_secs(60);
/// How long rank 0 tries to tell the others that it has no graph for them.
const LONGEST_FAREWELL: Duration = Duration::from_secs(3);

/// Where the nodes of a run come from, and what joins them.
#[derive(Clone, Copy)]
pub(crate) enum Venue<'a> {
    /// Children of node 0, in a pool at this path or else an anonymous one.
    Host(Option<&'a Path>),
    /// Ranks, in a pool at this path.
    Ranks(&'a Path),
    /// Ranks that exchange messages over MPI.
    #[cfg(feature = "mpi")]
    Mpi,
}

impl<'a> Venue<'a> {
    pub fn of_ranks(config: &Config, pool: Option<&'a Path>) -> Result<Self> {
        ensure!(
            !config.check_races || config.nodes == 1,
            "--check-races starts its own nodes; run it without mpirun or srun"
        );
        match (config.sync, pool) {
            #[cfg(feature = "mpi")]
            (SyncMode::Messages, _) => Ok(Self::Mpi),
            (_, Some(pool)) => Ok(Self::Ranks(pool)),
            _ if config.nodes == 1 => Ok(Self::Host(None)),
            #[cfg(not(feature = "mpi"))]
            (SyncMode::Messages, None) => bail!(
                "under mpirun or srun, give --pool PATH on memory that all ranks share, \
                 or build with `--features mpi` to send the messages over MPI"
            ),
            _ => bail!("under mpirun or srun, give --pool PATH on memory that all ranks share"),
        }
    }

    /// Finds out before a long load whether the pool can be created after it.
    pub fn check(self, config: &Config) -> Result<()> {
        match self {
            Self::Host(Some(path)) | Self::Ranks(path) => pool_file::check_vacant(path, config),
            _ => Ok(()),
        }
    }
}

/// Runs node 0.
pub(crate) fn lead<P: VertexProgram>(
    program: &P,
    task: Task,
    venue: Venue,
    config: &Config,
    on_round: &dyn Fn(u64),
) -> Result<Outcome<P::Value>> {
    let options = task.pool_options::<P>(config);
    let pool = match venue {
        Venue::Host(None) => Some(Pool::anonymous(&options)?),
        Venue::Host(Some(path)) | Venue::Ranks(path) => {
            Some(pool_file::create(path, &options, config)?)
        }
        #[cfg(feature = "mpi")]
        Venue::Mpi => None,
    };
    let commons = pool.map(|pool| Commons::new(pool, config)).transpose()?;
    if let (Venue::Host(_), Some(commons)) = (venue, &commons) {
        children::start(config, commons)?;
    }
    let outcome = take_part(program, 0, commons.as_ref(), Some(task), config, on_round)?;
    children::reap(config.timeout)?;
    pool_file::finish(config.timeout)?;
    commons.iter().try_for_each(Commons::ensure_no_races)?;
    outcome.context("node 0 collected no results")
}

/// Runs a child of node 0.
pub(crate) fn obey<P: VertexProgram>(program: &P, orders: &Orders, config: &Config) -> Result<()> {
    take_part(
        program,
        orders.node,
        Some(&orders.open()?),
        None,
        config,
        &|_| {},
    )?;
    Ok(())
}

/// Runs any rank but the first.
pub(crate) fn follow<P: VertexProgram>(
    program: &P,
    node: usize,
    venue: Venue,
    config: &Config,
) -> Result<()> {
    let commons = match venue {
        Venue::Ranks(path) => Some(Commons {
            pool: pool_file::await_creation(path, config)?,
            checker: None,
        }),
        _ => None,
    };
    take_part(program, node, commons.as_ref(), None, config, &|_| {})?;
    Ok(())
}

/// Tells the other ranks, which are waiting for the pool, that rank 0 has failed to load a graph.
/// `mpirun` would end them, but `srun` by default lets them wait.
pub(crate) fn call_off(venue: Venue, config: &Config) -> Result<()> {
    if let Venue::Ranks(path) = venue {
        let pool = pool_file::create(path, &exchange::pool_options(config.nodes, 0), config)?;
        let node = pool_file::join(&Commons::new(pool, config)?, 0, config)?;
        Post::in_pool(&node, config.nodes, LONGEST_FAREWELL)?.all_gather(0u8)?;
    }
    Ok(())
}

fn take_part<P: VertexProgram>(
    program: &P,
    id: usize,
    commons: Option<&Commons>,
    task: Option<Task>,
    config: &Config,
    on_round: &dyn Fn(u64),
) -> Result<Option<Outcome<P::Value>>> {
    // Pinned first, so that the node's engine shares its core and its memory is local.
    let cores = cores::of_node(id, config.nodes, config.threads);
    let _pinned = cores.first().copied().and_then(Pinned::to);
    let node = commons
        .map(|commons| pool_file::join(commons, id, config))
        .transpose()?;
    let mut post = connect(node.as_ref(), id, config)?;
    if post.all_gather(1u8)?.contains(&0) {
        bail!("node 0 could not load the graph");
    }
    pool_file::all_have_joined();
    post.timeout = config.timeout;
    let team = Team::new(config.threads, cores)?;
    let mut seat = Seat {
        config,
        post,
        node,
        team,
        on_round,
    };
    let outcome = seat.run(program, task);
    if let Err(error) = &outcome {
        if let Some(Error::PeerGone { .. }) = error.downcast_ref() {
            // A process drops its locks just before its parent can learn how it died.
            std::thread::sleep(Duration::from_millis(if id == 0 { 50 } else { 500 }));
        }
        if seat.node.is_none() {
            // Leaving MPI in good order would wait for ranks that are waiting for this one.
            std::mem::forget(seat);
        }
    }
    outcome
}

fn connect(node: Option<&Node>, id: usize, config: &Config) -> Result<Post> {
    match node {
        Some(node) => Post::in_pool(node, config.nodes, config.timeout.min(LONGEST_START)),
        #[cfg(feature = "mpi")]
        None => Post::over_mpi(id, config.nodes, config.timeout),
        #[cfg(not(feature = "mpi"))]
        None => bail!("node {id} has no pool"),
    }
}
