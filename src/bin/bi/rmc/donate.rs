//! `bi rmc donate`: a node that only lends.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use bounded_incoherence::Pool;
use bounded_incoherence::rmc::{self, AddressMap, Controller, ControllerOptions, GRAIN};

use super::signals::Signals;
use crate::size;

/// Joins a pool and lends memory to its other nodes, until interrupted.
///
/// On SIGINT or SIGTERM it withdraws its memory as it comes back, and ends once nothing is lent.
/// A second signal ends it at once; borrowers then keep what they have.
#[derive(clap::Args)]
pub struct Args {
    /// A pool made by `bi create`.
    #[arg(long, value_name = "PATH")]
    pool: PathBuf,
    /// How much to lend, such as 512M or 8G.
    #[arg(long, value_name = "SIZE", value_parser = super::some_bytes)]
    donate: usize,
    /// The id to join as, from 1 [default: the lowest that is free].
    #[arg(long, value_name = "ID")]
    node: Option<usize>,
    /// The NUMA node to take the memory from [default: the one that this runs on].
    #[arg(long, value_name = "N")]
    numa_node: Option<u32>,
    /// Ends when standard input does, as the donors that `bi rmc run` starts do.
    #[arg(long, hide = true)]
    until_end_of_input: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let signals = Signals::of(&[libc::SIGINT, libc::SIGTERM]);
    signals.block();
    let pool = Pool::open(&args.pool)?;
    let map = super::address_map_of(&pool)?.unwrap_or(AddressMap::for_node_size(args.donate)?);
    let mut options = ControllerOptions::new()
        .donate(args.donate)
        .address_map(map);
    if let Some(numa_node) = args.numa_node {
        options = options.numa_node(numa_node);
    }
    let node = super::join(&pool, args.node)?;
    let controller = Controller::start(&node, &options)?;
    let donated = args.donate.next_multiple_of(GRAIN);
    writeln!(
        io::stdout(),
        "node {} donates {}",
        node.id(),
        size::show(donated)
    )?;
    if args.until_end_of_input {
        io::copy(&mut io::stdin(), &mut io::sink())?;
        return Ok(());
    }
    signals.wait();
    let (sender, second_signal) = mpsc::channel();
    thread::spawn(move || sender.send(signals.wait()));
    let mut remaining = withdraw_free(&controller, donated)?;
    if remaining > 0 {
        eprintln!(
            "waiting for {} that is lent; signal again to leave now",
            size::show(remaining)
        );
    }
    while remaining > 0
        && second_signal
            .recv_timeout(Duration::from_millis(20))
            .is_err()
    {
        remaining = withdraw_free(&controller, remaining)?;
    }
    Ok(())
}

/// Returns how much of `donated` is left.
fn withdraw_free(controller: &Controller, donated: usize) -> rmc::Result<usize> {
    let mut bytes = donated;
    loop {
        match controller.withdraw(bytes) {
            Err(rmc::Error::Lent { free, .. }) => bytes = free,
            result => return result.map(|()| donated - bytes),
        }
    }
}
