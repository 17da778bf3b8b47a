//! Messages over MPI.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mpi::environment::Universe;
use mpi::request::WaitGuard;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, Destination, Equivalence, Source};

use super::Post;
use super::post::Carrier;

/// MPI counts in 32 bits. A message ends with its first piece that is shorter than this.
const PIECE: usize = 1 << 30;

struct World {
    communicator: SimpleCommunicator,
    /// Dropping it finalises MPI, which waits for all ranks.
    universe: Option<Universe>,
}

impl Post {
    /// Joins the MPI job, which must agree that this is `node` of `nodes`.
    pub fn over_mpi(node: usize, nodes: usize, timeout: Duration) -> Result<Self> {
        let threading = mpi::Threading::Funneled;
        let (universe, _) =
            mpi::initialize_with_threading(threading).context("MPI is already in use")?;
        let communicator = universe.world();
        let (rank, size) = (communicator.rank(), communicator.size());
        ensure!(
            (rank as usize, size as usize) == (node, nodes),
            "the launcher made this rank {node} of {nodes}, but to MPI it is {rank} of {size}; \
             start it with the mpirun that it was built for, or with `srun --mpi=pmix`"
        );
        let world = World {
            communicator,
            universe: Some(universe),
        };
        Ok(Self::new(Box::new(world), node, nodes, timeout))
    }
}

impl Carrier for World {
    fn name(&self) -> &'static str {
        "mpi"
    }

    /// There is no timeout: the launcher ends the job when a rank dies.
    fn exchange(
        &mut self,
        outgoing: &[Vec<u8>],
        incoming: &mut [Vec<u8>],
        _: Duration,
    ) -> Result<()> {
        let world = &self.communicator;
        let others = || (0..world.size()).filter(|&rank| rank != world.rank());
        mpi::request::scope(|scope| {
            let mut sends = Vec::new();
            for rank in others() {
                let message = &outgoing[rank as usize];
                for start in (0..=message.len()).step_by(PIECE) {
                    let piece = &message[start..message.len().min(start + PIECE)];
                    sends.push(WaitGuard::from(
                        world.process_at_rank(rank).immediate_send(scope, piece),
                    ));
                }
            }
            for rank in others() {
                let (message, mut filled) = (&mut incoming[rank as usize], 0);
                loop {
                    let (piece, status) = world.process_at_rank(rank).matched_probe();
                    let len = status.count(u8::equivalent_datatype()) as usize;
                    message.resize(filled + len, 0);
                    piece.matched_receive_into(&mut message[filled..]);
                    filled += len;
                    if len < PIECE {
                        break;
                    }
                }
            }
        });
        Ok(())
    }
}

impl Drop for World {
    fn drop(&mut self) {
        // The other ranks are waiting for messages from this one, and would never finalise.
        if std::thread::panicking() {
            std::mem::forget(self.universe.take());
        }
    }
}
