//! Pausing a process's other threads without their help.
//!
//! A signal would not reach threads that block it, and would cut their sleeps short. So a helper
//! process that shares our memory stops them with ptrace, does the work, and exits, at which the
//! kernel lets them go on and delivers any signal that they had taken meanwhile.

use std::ffi::{CStr, c_int, c_void};
use std::mem::MaybeUninit;

use libc::pid_t;

use crate::stack::{self, Stack};
use crate::sys::{self, Fd, Lock};

struct Job<'a> {
    process: pid_t,
    caller: pid_t,
    work: &'a mut dyn FnMut(),
    done: bool,
}

/// Runs `work` while no other thread runs, or returns false. Signals must be blocked.
pub fn while_alone(work: &mut dyn FnMut()) -> bool {
    static STACK: Lock<Stack> = Lock::new(Stack::new());
    if is_only_thread() {
        stack::outside_heap(work);
        return true;
    }
    let mut stack = STACK.lock();
    // SAFETY: CLONE_VFORK suspends this thread until the helper exits, so the helper has the job,
    // the stack and our thread-local storage to itself. It has no exit signal, so the program's
    // own waits do not see it.
    unsafe {
        let caller = libc::syscall(libc::SYS_gettid) as pid_t;
        let mut job = Job {
            process: libc::getpid(),
            caller,
            work,
            done: false,
        };
        // Under Yama, this lets our descendants trace us.
        libc::prctl(libc::PR_SET_PTRACER, job.process as libc::c_ulong);
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_UNTRACED;
        let pid = libc::clone(helper, stack.top().cast(), flags, (&raw mut job).cast());
        if pid > 0 {
            sys::reap(pid);
        }
        libc::prctl(libc::PR_SET_PTRACER, 0 as libc::c_ulong);
        job.done
    }
}

fn is_only_thread() -> bool {
    let mut status = MaybeUninit::<libc::stat>::uninit();
    // SAFETY: stat fills the buffer when it succeeds. The directory has two links, and one a thread.
    unsafe {
        libc::stat(c"/proc/self/task".as_ptr(), status.as_mut_ptr()) == 0
            && status.assume_init().st_nlink == 3
    }
}

extern "C" fn helper(job: *mut c_void) -> c_int {
    // SAFETY: `while_alone` lends us the job.
    let job = unsafe { &mut *job.cast::<Job>() };
    // Twice over, since a listing can skip a thread when another exits during it.
    let mut quiet_passes = 0;
    while quiet_passes < 2 {
        match stop_threads(job.process, job.caller) {
            Some(true) => quiet_passes += 1,
            Some(false) => {
                quiet_passes = 0;
                std::thread::yield_now();
            }
            None => return 1,
        }
    }
    (job.work)();
    job.done = true;
    0
}

/// Tells every thread but `caller` to stop. Returns whether all had stopped already.
fn stop_threads(process: pid_t, caller: pid_t) -> Option<bool> {
    const LENGTH_AT: usize = 16;
    const NAME_AT: usize = 19;
    let directory = Fd::open(format_args!("/proc/{process}/task"))?;
    let mut all_stopped = true;
    let mut buffer = [0u8; 4096];
    loop {
        let (start, capacity) = (buffer.as_mut_ptr(), buffer.len());
        // SAFETY: the kernel writes within the buffer.
        let len = sys::retry(|| unsafe {
            libc::syscall(libc::SYS_getdents64, directory.0, start, capacity)
        })?;
        if len == 0 {
            return Some(all_stopped);
        }
        let mut entries = &buffer[..len];
        while !entries.is_empty() {
            let name = CStr::from_bytes_until_nul(&entries[NAME_AT..])
                .ok()?
                .to_str()
                .ok()?;
            if let Some(thread) = name.parse().ok().filter(|&thread| thread != caller) {
                all_stopped &= stop(process, thread)?;
            }
            entries =
                &entries[u16::from_ne_bytes([entries[LENGTH_AT], entries[LENGTH_AT + 1]]).into()..];
        }
    }
}

/// Returns whether the thread had stopped already; `None` if we may not trace it.
fn stop(process: pid_t, thread: pid_t) -> Option<bool> {
    // SAFETY: these requests take no addresses.
    let trace = |request| unsafe { libc::ptrace(request, thread, 0usize, 0usize) } == 0;
    // Interrupting succeeds only on a thread that we have seized.
    if trace(libc::PTRACE_INTERRUPT) {
        return Some(matches!(state(process, thread)?, b't' | b'Z' | b'X'));
    }
    if trace(libc::PTRACE_SEIZE) {
        trace(libc::PTRACE_INTERRUPT);
        return Some(false);
    }
    matches!(state(process, thread)?, b'Z' | b'X').then_some(true)
}

/// The letter that `ps` shows; `X` for a thread that is gone.
fn state(process: pid_t, thread: pid_t) -> Option<u8> {
    let mut line = [0u8; 64];
    let file = Fd::open(format_args!("/proc/{process}/task/{thread}/stat"));
    if file
        .as_ref()
        .and_then(|file| file.read(&mut line))
        .is_none()
    {
        return matches!(sys::errno(), libc::ENOENT | libc::ESRCH).then_some(b'X');
    }
    // The line is `ID (NAME) STATE ...`, and the name may hold anything.
    line.get(line.iter().rposition(|&byte| byte == b')')? + 2)
        .copied()
}
