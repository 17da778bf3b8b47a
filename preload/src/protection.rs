//! What the program has set with `mprotect` on heap pages, which a fork must carry over to the
//! mappings that it makes.

use std::ffi::c_int;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use crate::sys::{self, Fd, Lock};
use crate::{space, thread};

pub const READ_WRITE: c_int = libc::PROT_READ | libc::PROT_WRITE;
/// Above the kernel's default limit on mappings.
const MAX_RUNS: usize = 1 << 16;

/// Held throughout a fork.
pub static PROTECTIONS: Lock<Protections> = Lock::new(Protections {
    runs: [Run::EMPTY; MAX_RUNS],
    count: 0,
});

#[derive(Clone, Copy)]
struct Run {
    start: usize,
    end: usize,
    protection: c_int,
}

impl Run {
    const EMPTY: Run = Run {
        start: 0,
        end: 0,
        protection: 0,
    };
}

/// The heap's mappings that are not plain read-write, by address.
pub struct Protections {
    runs: [Run; MAX_RUNS],
    count: usize,
}

impl Protections {
    /// Asks the kernel. Without `/proc`, every page counts as read-write.
    pub fn read(&mut self) -> Option<()> {
        self.count = 0;
        let Some(maps) = Fd::open(format_args!("/proc/thread-self/maps")) else {
            return Some(());
        };
        // Each line starts `START-END rwxp `, and may be split between reads.
        let (mut buffer, mut run, mut field) = ([0; 1024], Run::EMPTY, 0);
        loop {
            let len = maps.read(&mut buffer)?;
            if len == 0 {
                return Some(());
            }
            for &byte in &buffer[..len] {
                let digit = || char::from(byte).to_digit(16).map(|digit| digit as usize);
                match (field, byte) {
                    (_, b'\n') => {
                        self.note(run)?;
                        (run, field) = (Run::EMPTY, 0);
                    }
                    (0, b'-') | (_, b' ') => field += 1,
                    (0, _) => run.start = run.start << 4 | digit()?,
                    (1, _) => run.end = run.end << 4 | digit()?,
                    (2, b'r') => run.protection |= libc::PROT_READ,
                    (2, b'w') => run.protection |= libc::PROT_WRITE,
                    (2, b'x') => run.protection |= libc::PROT_EXEC,
                    _ => {}
                }
            }
        }
    }

    fn note(&mut self, run: Run) -> Option<()> {
        if run.protection != READ_WRITE && space::contains(run.start as _) {
            *self.runs.get_mut(self.count)? = run;
            self.count += 1;
        }
        Some(())
    }

    /// Splits `range` into parts that each have one protection.
    pub fn parts(&self, mut range: Range<usize>) -> impl Iterator<Item = (Range<usize>, c_int)> {
        let runs = &self.runs[..self.count];
        std::iter::from_fn(move || {
            let start = range.start;
            let (end, protection) = match runs.get(runs.partition_point(|run| run.end <= start)) {
                Some(run) if run.start <= start => (run.end, run.protection),
                Some(run) => (run.start, READ_WRITE),
                None => (range.end, READ_WRITE),
            };
            range.start = end.min(range.end);
            (start < range.end).then_some((start..range.start, protection))
        })
    }

    /// Gives a range that has been mapped again, read-write, the protections that it had.
    pub fn restore(&self, range: Range<usize>) -> Option<()> {
        self.parts(range)
            .filter(|(_, protection)| *protection != READ_WRITE)
            // SAFETY: these are what the program asked for.
            .try_for_each(|(part, protection)| unsafe { set(part.start, part.len(), protection) })
    }
}

/// Makes a range read-write, so that it can be copied.
pub fn lift(address: usize, len: usize) -> Option<()> {
    // SAFETY: no access to data becomes invalid, and our own code is not in the heap.
    unsafe { set(address, len, READ_WRITE) }
}

/// # Safety
/// As for `mprotect`.
unsafe fn set(address: usize, len: usize, protection: c_int) -> Option<()> {
    // SAFETY: the caller's promise.
    sys::retry(|| unsafe { libc::syscall(libc::SYS_mprotect, address, len, protection) }).map(drop)
}

/// Waits for another thread's fork, which would undo the change.
#[unsafe(no_mangle)]
unsafe extern "C" fn mprotect(address: *mut u8, len: usize, protection: c_int) -> c_int {
    // A signal handler must not wait for a fork that waits for its thread's lock.
    let may_wait = space::contains(address) && thread::current().locks_held.load(Relaxed) == 0;
    let _no_fork = may_wait.then(|| PROTECTIONS.lock());
    // SAFETY: C's contract.
    unsafe { set(address as usize, len, protection) }.map_or(-1, |()| 0)
}
