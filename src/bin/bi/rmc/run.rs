//! `bi rmc run`: the process that the user sees. It stands for the program, passing signals to it
//! and ending as it does, while a forked supervisor does the work.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode, ExitStatus, Stdio};
use std::{env, thread};

use anyhow::{Context, bail, ensure};
use bounded_incoherence::rmc::{self, Placement, Topology};
use bounded_incoherence::{Pool, PoolOptions};

use super::signals::{self, Signals};
use super::supervisor::{self, Job, Report};
use super::{interposer, program};

/// In a pool of our own; the donors follow.
const BORROWER: usize = 1;
const PASSED_ON: [libc::c_int; 7] = [
    libc::SIGHUP,
    libc::SIGINT,
    libc::SIGQUIT,
    libc::SIGTERM,
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGALRM,
];

/// Runs a dynamically linked program, and all that it starts, with the heap in borrowed memory.
///
/// Output, signals and the exit status pass through. When the donors have no more, malloc fails.
#[derive(clap::Args)]
pub struct Args {
    /// How many donors to start, up to 64.
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=64))]
    donors: u8,
    /// What each of them lends, such as 512M or 8G.
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = super::some_bytes)]
    donate: usize,
    /// Borrows from the donors of this running pool, and starts none.
    #[arg(long, value_name = "PATH", conflicts_with_all = ["donors", "donate"])]
    pool: Option<PathBuf>,
    /// The id to join that pool as, from 1 [default: the lowest that is free].
    #[arg(long, value_name = "ID", requires = "pool")]
    node: Option<usize>,
    /// The order in which the donors are used.
    #[arg(long, value_enum, default_value_t = Order::Nearest)]
    placement: Order,
    /// Measures nearness on a 2D mesh of this width [default: by NUMA distance].
    #[arg(long, value_name = "WIDTH", value_parser = clap::value_parser!(u8).range(1..))]
    mesh: Option<u8>,
    /// The program and its arguments.
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Order {
    /// All that the nearest donor has, then the next.
    Nearest,
    /// Every donor in turn.
    Striped,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    program::check(&args.command[0])?;
    let library = interposer::find()?;
    // If our parent ignored this, children would vanish without a status.
    signals::restore_default(libc::SIGCHLD);
    let (pool, mut donors) = match &args.pool {
        Some(path) => (open_running(path)?, Vec::new()),
        None => start_donors(args.donors.into(), args.donate)?,
    };
    let job = Job {
        node: if args.pool.is_some() {
            args.node
        } else {
            Some(BORROWER)
        },
        owns_pool: args.pool.is_none(),
        pool,
        library,
        placement: match args.placement {
            Order::Nearest => Placement::NearestFirst,
            Order::Striped => Placement::Striped,
        },
        topology: args
            .mesh
            .map_or(Topology::Numa, |width| Topology::Mesh(width.into())),
        command: args.command,
        signal_mask: Signals::of(&PASSED_ON).block(),
    };
    let (ours, theirs) = UnixStream::pair()?;
    // SAFETY: this process has one thread so far.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()).context("cannot fork"),
        0 => {
            drop(ours);
            supervisor::run(job, theirs)
        }
        supervisor => {
            // From here on the donors last as long as the supervisor, which has their inputs.
            drop(theirs);
            donors.iter_mut().for_each(|donor| drop(donor.stdin.take()));
            Ok(end_like(stand_in(supervisor, &ours, donors)?))
        }
    }
}

fn open_running(path: &Path) -> anyhow::Result<Pool> {
    // The program may change its directory before it asks for the status.
    let pool = Pool::open(std::path::absolute(path)?)?;
    let has_donor = rmc::status(&pool)?
        .iter()
        .any(|node| node.donated_bytes > 0);
    ensure!(
        has_donor,
        "no node of {path:?} donates memory; start one with `bi rmc donate`"
    );
    Ok(pool)
}

fn start_donors(count: usize, bytes: usize) -> anyhow::Result<(Pool, Vec<Child>)> {
    let pool = Pool::anonymous(
        &PoolOptions::new(32 << 20)
            .nodes(BORROWER + 1 + count)
            .log_entries(256),
    )?;
    let homes = super::donor_homes()?;
    let mut donors = Vec::new();
    let mut homes = homes.iter().cycle();
    for id in (BORROWER + 1..).take(count) {
        let mut donor = Command::new(env::current_exe()?);
        donor
            .args(["rmc", "donate", "--until-end-of-input", "--pool"])
            .arg(pool.path());
        donor.args([format!("--donate={bytes}"), format!("--node={id}")]);
        donor.args(homes.next().map(|home| format!("--numa-node={home}")));
        // In a group of its own, so that Ctrl-C is for the program alone.
        donor
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        donors.push(donor.spawn().context("cannot start a donor")?);
    }
    for donor in &mut donors {
        let (output, mut errors) = donor
            .stdout
            .take()
            .zip(donor.stderr.take())
            .context("a donor has no pipes")?;
        let mut text = String::new();
        if BufReader::new(output).read_line(&mut text)? == 0 {
            errors.read_to_string(&mut text)?;
            bail!(
                "cannot start a donor: {}",
                text.trim().trim_start_matches("bi: ")
            );
        }
    }
    Ok((pool, donors))
}

/// Waits for the program, and for the helpers too unless they must stay for its children.
fn stand_in(
    supervisor: libc::pid_t,
    reports: &UnixStream,
    donors: Vec<Child>,
) -> anyhow::Result<ExitStatus> {
    let await_helpers = || {
        let status = supervisor::wait(supervisor, 0).map(|(_, status)| status);
        donors.into_iter().for_each(|mut donor| drop(donor.wait()));
        status
    };
    let Some(Report::Started { program }) = Report::read(reports) else {
        // The supervisor has said why.
        return Ok(await_helpers()?);
    };
    thread::spawn(move || {
        loop {
            match Signals::of(&PASSED_ON).wait() {
                (signal, true) => signals::send(program, signal),
                // A terminal that hangs up sends these two to the session's leader alone.
                (libc::SIGHUP, false) if signals::leads_session() => {
                    signals::send(program, libc::SIGHUP);
                    signals::send(program, libc::SIGCONT);
                }
                // All else that it sends reaches the program by itself.
                _ => {}
            }
        }
    });
    let Some(Report::Ended {
        status,
        has_survivors,
    }) = Report::read(reports)
    else {
        signals::send(program, libc::SIGKILL);
        bail!(
            "the supervisor died ({}), so the program was killed",
            await_helpers()?
        );
    };
    if !has_survivors {
        await_helpers()?;
    }
    Ok(status)
}

fn end_like(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        signals::die_by(signal);
    }
    ExitCode::from(
        status
            .code()
            .or(status.signal().map(|signal| 128 + signal))
            .unwrap_or(1) as u8,
    )
}
