//! Sets a run up, starts its nodes, strikes them with faults, and audits what they leave.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bounded_incoherence::{Lock, NodeOptions, Pool, PoolOptions, survey};
use indicatif::{ProgressBar, ProgressStyle};

use super::board::{Board, get, raise};
use super::judge::{Kind, Verdict, Violation};
use super::report::Report;
use super::script::Dice;
use super::structures::Store;
use super::view::View;
use super::worker::LOCK_NAME;
use super::{Args, Fault};

/// Only the pages in use cost anything. The rest is room for what a very long run's kills leak.
const POOL_BYTES: usize = 256 << 20;
/// Short logs and narrow stamps make overruns and wrap-around routine.
const LOG_ENTRIES: usize = 2048;
const STAMP_BITS: u32 = 14;

const TICK: Duration = Duration::from_millis(4);
/// Each of these takes a random time up to its limit.
const BETWEEN_FAULTS: Duration = Duration::from_millis(100);
const STOPPED_FOR: Duration = Duration::from_millis(100);
const DEAD_FOR: Duration = Duration::from_millis(40);
/// How long a run may go on past its time.
const OVERTIME: Duration = Duration::from_secs(120);

static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// The first interrupt ends the run in good order, with a report. The second ends the process.
extern "C" fn interrupt(signal: libc::c_int) {
    IS_INTERRUPTED.store(true, Ordering::Relaxed);
    // SAFETY: the call is allowed in a handler, and the default action runs none of our code.
    unsafe { libc::signal(signal, libc::SIG_DFL) };
}

pub fn run(args: &Args) -> Result<Report> {
    let handler: extern "C" fn(libc::c_int) = interrupt;
    // SAFETY: the handler neither locks nor allocates.
    unsafe { libc::signal(libc::SIGINT, handler as libc::sighandler_t) };
    let started = Instant::now();
    let seed = (args.seed).unwrap_or_else(|| RandomState::new().hash_one(0) >> 32);
    let mut run = Run::set_up(args, seed)?;
    let mut leaked_objects = None;
    let violation = match run.supervise()? {
        Err(violation) => Some(violation),
        Ok(()) => run.audit(&mut leaked_objects)?.err(),
    };
    Ok(Report {
        structure: args.structure,
        backend: args.backend,
        invalidation: args.invalidation,
        nodes: args.nodes.into(),
        seed,
        faults: args.faults.clone(),
        seconds: started.elapsed().as_secs_f64(),
        reads: run.board.total(|row| &row.reads),
        writes: run.board.total(|row| &row.writes),
        reuses: run.board.total(|row| &row.reuses),
        refused_updates: run.board.total(|row| &row.refusals),
        kills: run.kills,
        stops: run.stops,
        leaked_objects,
        violation,
    })
}

struct Process {
    child: Child,
    /// The joins of its id before it started.
    earlier_joins: u64,
    stopped_until: Option<Instant>,
}

impl Process {
    fn signal(&self, signal: libc::c_int) {
        // SAFETY: the call takes no pointer. The child has not been reaped, so the id is still its own.
        unsafe { libc::kill(self.child.id() as libc::pid_t, signal) };
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

enum Seat {
    EmptyUntil(Instant),
    Taken(Process),
    Finished,
}

struct Run<'a> {
    args: &'a Args,
    pool: Pool,
    board: &'static Board,
    board_file: File,
    dice: Dice,
    seats: Vec<Seat>,
    kills: u64,
    stops: u64,
}

impl<'a> Run<'a> {
    fn set_up(args: &'a Args, seed: u64) -> Result<Run<'a>> {
        let (nodes, script) = (usize::from(args.nodes), args.structure.script(seed));
        let options = PoolOptions::new(POOL_BYTES)
            .nodes(nodes + 1)
            .log_entries(LOG_ENTRIES)
            .stamp_bits(STAMP_BITS);
        let pool = Pool::anonymous(&options)?;
        let (board, board_file) = Board::create().context("cannot make the scoreboard")?;
        raise(&board.seed, seed);
        for (id, progress) in board.scripts[..=nodes].iter().enumerate() {
            let node = pool.join(id, &NodeOptions::new().on_demand())?;
            let lock = (id == nodes).then(|| Lock::create(&node, LOCK_NAME, ()));
            Store::create(
                args.structure,
                &script,
                &node,
                id,
                lock.transpose()?.as_ref(),
            )?;
            raise(&progress.begun, script.slots());
            raise(&progress.finished, script.slots());
        }
        Ok(Run {
            args,
            pool,
            board,
            board_file,
            dice: Dice::new(seed),
            seats: (0..nodes)
                .map(|_| Seat::EmptyUntil(Instant::now()))
                .collect(),
            kills: 0,
            stops: 0,
        })
    }

    fn supervise(&mut self) -> Result<Verdict> {
        let (start, length) = (Instant::now(), self.args.seconds);
        let style = ProgressStyle::with_template("{bar:30} {elapsed} {msg}")?;
        let bar = ProgressBar::new(length.as_millis() as u64).with_style(style);
        let (mut next_fault, mut reuses_at_fault) = (start, 0);
        while !self.seats.iter().all(|seat| matches!(seat, Seat::Finished)) {
            ensure!(
                start.elapsed() < length + OVERTIME,
                "the run is {OVERTIME:?} overdue: a node hangs, or the machine is overloaded"
            );
            for id in 0..self.seats.len() {
                if let Some(violation) = self.tend(id)? {
                    return Ok(Err(violation));
                }
            }
            // A death makes each node invalidate the whole heap. Among many nodes, faults that did
            // not wait for progress would leave time for nothing else.
            let reuses = self.board.total(|row| &row.reuses);
            let is_due = start.elapsed() >= length && self.has_tested_enough();
            if is_due || IS_INTERRUPTED.load(Ordering::Relaxed) {
                raise(&self.board.is_over, 1);
            } else if Instant::now() >= next_fault && reuses > reuses_at_fault {
                self.strike();
                reuses_at_fault = reuses;
                next_fault = self.some_time_within(BETWEEN_FAULTS);
            }
            if !bar.is_hidden() {
                let reads = self.board.total(|row| &row.reads);
                bar.set_message(format!("{reads} reads, {} kills", self.kills));
                bar.set_position(start.elapsed().as_millis() as u64);
            }
            std::thread::sleep(TICK);
        }
        Ok(Ok(()))
    }

    fn has_tested_enough(&self) -> bool {
        let mut rows = self.board.nodes[..self.seats.len()].iter();
        let is_owed = |fault, count| self.args.has(fault) && count == 0;
        rows.all(|row| get(&row.reads) > 0)
            && self.board.total(|row| &row.reuses) > 0
            && !is_owed(Fault::Kill, self.kills)
            && !is_owed(Fault::Stop, self.stops)
    }

    fn some_time_within(&mut self, limit: Duration) -> Instant {
        Instant::now() + Duration::from_micros(self.dice.below(limit.as_micros() as u64))
    }

    /// Starts, resumes or buries node `id`, whichever is due.
    fn tend(&mut self, id: usize) -> Result<Option<Violation>> {
        let now = Instant::now();
        match &mut self.seats[id] {
            Seat::EmptyUntil(time) if *time <= now => {
                self.seats[id] = Seat::Taken(self.start(id).context("cannot start a node")?);
            }
            Seat::Taken(process) => match process.child.try_wait()? {
                Some(status) if status.success() => self.seats[id] = Seat::Finished,
                Some(status)
                    if status.signal() == Some(libc::SIGKILL) && self.args.has(Fault::Kill) =>
                {
                    self.kills += 1;
                    self.seats[id] = Seat::EmptyUntil(self.some_time_within(DEAD_FOR));
                }
                Some(status) => return last_words(id, &mut process.child, status).map(Some),
                None => {
                    if process.stopped_until.take_if(|time| *time <= now).is_some() {
                        process.signal(libc::SIGCONT);
                    }
                }
            },
            Seat::EmptyUntil(_) | Seat::Finished => {}
        }
        Ok(None)
    }

    fn start(&mut self, id: usize) -> io::Result<Process> {
        // This name still works if the program's file has been replaced.
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0("bi")
            .args(std::env::args_os().skip(1))
            .arg(format!("--worker-node={id}"))
            .arg(format!("--worker-dice={}", self.dice.roll()))
            .arg("--worker-pool")
            .arg(self.pool.path())
            .stdin(self.board_file.try_clone()?)
            .stdout(Stdio::piped());
        let supervisor = std::process::id();
        let die_with_supervisor = move || {
            // SAFETY: the calls take no pointer.
            unsafe {
                // A terminal interrupts the whole process group.
                libc::signal(libc::SIGINT, libc::SIG_IGN);
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            }
            match std::os::unix::process::parent_id() == supervisor {
                true => Ok(()),
                false => Err(io::ErrorKind::Interrupted.into()),
            }
        };
        // SAFETY: it only makes system calls.
        unsafe { command.pre_exec(die_with_supervisor) };
        Ok(Process {
            earlier_joins: get(&self.board.nodes[id].joins),
            child: command.spawn()?,
            stopped_until: None,
        })
    }

    fn strike(&mut self) {
        let id = self.dice.below(self.seats.len() as u64) as usize;
        let resume_at = self.some_time_within(STOPPED_FOR);
        let Seat::Taken(process) = &mut self.seats[id] else {
            return;
        };
        // Mostly spare a node that is starting, or on a slow machine none would get any work done.
        let has_joined = get(&self.board.nodes[id].joins) > process.earlier_joins;
        if !has_joined && !self.dice.one_in(8) {
            return;
        }
        let (may_kill, may_stop) = (self.args.has(Fault::Kill), self.args.has(Fault::Stop));
        if may_kill && (!may_stop || self.dice.one_in(2)) {
            process.signal(libc::SIGKILL);
        } else if may_stop && process.stopped_until.is_none() {
            process.signal(libc::SIGSTOP);
            process.stopped_until = Some(resume_at);
            self.stops += 1;
        }
    }

    /// A new node must find every finished step, and `bi check` nothing wrong.
    fn audit(&self, leaked_objects: &mut Option<usize>) -> Result<Verdict> {
        let (id, stores) = (self.seats.len(), self.seats.len() + 1);
        let options = NodeOptions::new().backend(self.args.backend.into());
        let node = self.pool.join(id, &options.on_demand())?;
        let reading = View::open(self.args.structure, self.board, node, stores)
            .and_then(|view| view.scan_all(&self.board.finished(stores)));
        let check = survey::check(&self.pool)?;
        *leaked_objects = check.leaks.map(|leaks| leaks.objects);
        Ok(
            reading.and(match (check.problems.first(), *leaked_objects) {
                (Some(problem), _) => Err(Kind::Damaged.because(&problem.detail)),
                (None, Some(leaked @ 1..)) if self.kills == 0 => {
                    Err(Kind::Leaked.because(format!("no root leads to {leaked} objects")))
                }
                _ => Ok(()),
            }),
        )
    }
}

/// What a node that ended too early had to say.
fn last_words(id: usize, child: &mut Child, status: ExitStatus) -> Result<Violation> {
    ensure!(
        status.code() != Some(crate::CANNOT_RUN.into()),
        "node {id} could not start"
    );
    let mut output = String::new();
    if let Some(mut pipe) = child.stdout.take() {
        pipe.read_to_string(&mut output)?;
    }
    let testimony = serde_json::from_str(output.lines().next().unwrap_or_default());
    Ok(testimony.unwrap_or_else(|_| Violation {
        node: Some(id),
        ..Kind::Failed.because(format!("it ended with {status}"))
    }))
}
