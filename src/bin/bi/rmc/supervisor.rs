//! The process that is the program's node: it starts the program and runs the broker.
//!
//! It adopts the program's orphans and stays until the last has ended, so a daemon that the
//! program leaves behind keeps its heap, and `bi rmc run` still returns when the program does.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{env, thread};

use anyhow::Context;
use bounded_incoherence::Pool;
use bounded_incoherence::rmc::{Controller, ControllerOptions, Placement, Topology};
use libc::pid_t;

use super::broker::Broker;
use super::interposer::Loadable;
use super::signals::{self, Signals};
use super::wire;

pub struct Job {
    pub pool: Pool,
    pub owns_pool: bool,
    pub node: Option<usize>,
    pub library: Vec<u8>,
    pub placement: Placement,
    pub topology: Topology,
    pub command: Vec<OsString>,
    /// The one that `bi` was started with.
    pub signal_mask: Signals,
}

/// What the supervisor tells the process that forked it.
pub enum Report {
    Started {
        program: pid_t,
    },
    Ended {
        status: ExitStatus,
        has_survivors: bool,
    },
}

impl Report {
    /// If nobody listens any more, the program is being killed, so a failure needs no handling.
    fn send(self, mut to: &UnixStream) {
        let words = match self {
            Report::Started { program } => [0, program],
            Report::Ended {
                status,
                has_survivors,
            } => [1 + i32::from(has_survivors), status.into_raw()],
        };
        let _ = to.write_all(words.map(i32::to_ne_bytes).as_flattened());
    }

    pub fn read(mut from: &UnixStream) -> Option<Report> {
        let mut words = [[0; 4]; 2];
        from.read_exact(words.as_flattened_mut()).ok()?;
        Some(match words.map(i32::from_ne_bytes) {
            [0, program] => Report::Started { program },
            [kind, status] => Report::Ended {
                status: ExitStatus::from_raw(status),
                has_survivors: kind == 2,
            },
        })
    }
}

pub fn run(job: Job, parent: UnixStream) -> anyhow::Result<ExitCode> {
    // SAFETY: this setting takes an integer.
    if unsafe { libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1 as libc::c_ulong) } != 0 {
        return Err(io::Error::last_os_error()).context("cannot adopt the program's orphans");
    }
    let map = super::address_map_of(&job.pool)?.unwrap_or_default();
    let options = ControllerOptions::new()
        .topology(job.topology)
        .address_map(map);
    let controller = Controller::start(&super::join(&job.pool, job.node)?, &options)?;
    let broker = Broker::start(controller, job.placement).context("cannot start the broker")?;
    let interposer = Loadable::new(&job.library)?;
    let program = match command(&job, &broker, &interposer.path()).spawn() {
        Ok(program) => program.id() as pid_t,
        Err(error) => {
            eprintln!("bi: cannot run {:?}: {error}", job.command[0]);
            broker.stop();
            // As a shell does.
            return Ok(ExitCode::from(if error.kind() == io::ErrorKind::NotFound {
                127
            } else {
                126
            }));
        }
    };
    Report::Started { program }.send(&parent);
    let_go_of_standard_streams()?;

    static HAS_ENDED: AtomicBool = AtomicBool::new(false);
    let mut watched = parent.try_clone()?;
    thread::spawn(move || {
        // SIGKILL cannot be passed on, but the end of the connection shows it.
        let _ = watched.read_exact(&mut [0]);
        if !HAS_ENDED.load(SeqCst) {
            signals::send(program, libc::SIGKILL);
        }
    });
    let status = loop {
        match wait(-1, 0)? {
            (child, status) if child == program => break status,
            _ => {}
        }
    };
    HAS_ENDED.store(true, SeqCst);
    let has_survivors = std::iter::repeat_with(|| wait(-1, libc::WNOHANG))
        .map_while(Result::ok)
        .any(|(child, _)| child == 0);
    Report::Ended {
        status,
        has_survivors,
    }
    .send(&parent);
    while wait(-1, 0).is_ok() {}
    // Our own donors end with us, so nothing of theirs needs flushing.
    if !job.owns_pool {
        broker.stop();
    }
    Ok(ExitCode::SUCCESS)
}

fn command(job: &Job, broker: &Broker, interposer: &str) -> Command {
    // Under another `bi rmc run`, this interposer replaces that one.
    let outer = env::var(wire::VARIABLE)
        .ok()
        .and_then(|value| Some(value.splitn(3, ':').nth(2)?.to_owned()));
    let mut libraries = OsString::from(interposer);
    for library in env::var_os("LD_PRELOAD").iter().flat_map(env::split_paths) {
        if outer
            .as_ref()
            .is_none_or(|outer| library.as_os_str() != &**outer)
        {
            libraries.extend([":".as_ref(), library.as_os_str()]);
        }
    }
    let mut command = Command::new(&job.command[0]);
    command
        .args(&job.command[1..])
        .env("LD_PRELOAD", libraries)
        .env(wire::VARIABLE, broker.variable(interposer));
    command.env(super::POOL_VARIABLE, job.pool.path());
    let signal_mask = job.signal_mask;
    // SAFETY: setting the mask is safe between fork and exec.
    unsafe {
        command.pre_exec(move || {
            signal_mask.block_only();
            Ok(())
        })
    };
    command
}

/// So that a pipeline ends when the program closes its end of it.
fn let_go_of_standard_streams() -> io::Result<()> {
    let nothing = File::options().read(true).write(true).open("/dev/null")?;
    for stream in 0..=2 {
        // SAFETY: the streams stay open, on another file.
        unsafe { libc::dup2(nothing.as_raw_fd(), stream) };
    }
    Ok(())
}

/// `waitpid`. Under `WNOHANG`, child 0 means that all are still running.
pub fn wait(child: pid_t, flags: libc::c_int) -> io::Result<(pid_t, ExitStatus)> {
    let mut status = 0;
    loop {
        // SAFETY: `status` is writable.
        match unsafe { libc::waitpid(child, &mut status, flags) } {
            -1 if io::Error::last_os_error().kind() == io::ErrorKind::Interrupted => {}
            -1 => return Err(io::Error::last_os_error()),
            child => return Ok((child, ExitStatus::from_raw(status))),
        }
    }
}
