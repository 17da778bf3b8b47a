//! Fork. Borrowed memory is a shared mapping, which a plain fork would leave common to both sides.
//!
//! 1. The parent maps its heap copy-on-write, so the kernel takes a snapshot at the instant of the
//!    fork, as it does of an ordinary heap, whatever other threads are doing.
//! 2. The child borrows memory of its own, copies the snapshot into it, and says so on a pipe.
//! 3. The parent then moves the pages that it wrote meanwhile back to its borrowed memory, and
//!    maps that shared again. Its other threads are paused for this step alone.
//!
//! If the donors have no room for the copy, the child exits and `fork` fails with `ENOMEM`.

use std::ffi::{c_int, c_void};
use std::mem::{self, MaybeUninit};
use std::sync::Once;
use std::sync::atomic::Ordering::Relaxed;

use libc::pid_t;

use crate::heap::ARENA;
use crate::protection::{PROTECTIONS, Protections};
use crate::space::{SPACE, Space};
use crate::sys::{self, Fd, Lock, Next};
use crate::{pause, stack, thread};

type Handler = Option<unsafe extern "C" fn()>;
type Register = unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> c_int;

/// What the child writes to the pipe once it has its own heap.
const MOVED_OUT: [u8; 1] = [1];

static REGISTER: Next = Next::new(c"__register_atfork");
static FORK: Next = Next::new(c"fork");
static BARE_FORK: Next = Next::new(c"_Fork");
static UNDER_WAY: Lock<Option<UnderWay>> = Lock::new(None);

struct UnderWay {
    /// The reading and writing ends; `None` if the heap could not be made ready.
    pipe: Option<[Fd; 2]>,
    signal_mask: libc::sigset_t,
}

unsafe extern "C" {
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

/// Registers our handlers before all others. Those may allocate, and this order runs them outside ours.
pub fn register() {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| {
        // Now, since `dlsym` is not safe in a signal handler, and forking is.
        FORK.resolve();
        BARE_FORK.resolve();
        // SAFETY: the type is the function's, and this library is never unloaded.
        if unsafe {
            REGISTER.get::<Register>()(
                Some(prepare),
                Some(parent),
                Some(child),
                std::ptr::null_mut(),
            )
        } != 0
        {
            sys::die("cannot register fork handlers");
        }
    });
}

/// What `pthread_atfork` calls, perhaps from a constructor that runs before ours.
#[unsafe(no_mangle)]
unsafe extern "C" fn __register_atfork(
    prepare: Handler,
    parent: Handler,
    child: Handler,
    library: *mut c_void,
) -> c_int {
    register();
    // SAFETY: the type is the function's, and the arguments are the caller's.
    unsafe { REGISTER.get::<Register>()(prepare, parent, child, library) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fork() -> pid_t {
    if refuses_inside_malloc() {
        return -1;
    }
    register();
    // SAFETY: the type is the function's.
    outcome(unsafe { FORK.get::<unsafe extern "C" fn() -> pid_t>()() })
}

/// The fork that runs no handlers. It still needs ours.
#[unsafe(no_mangle)]
unsafe extern "C" fn _Fork() -> pid_t {
    if refuses_inside_malloc() {
        return -1;
    }
    // SAFETY: the type is the function's, and the handlers run in the order that fork runs them.
    unsafe {
        let bare_fork = BARE_FORK.get::<unsafe extern "C" fn() -> pid_t>();
        prepare();
        let pid = bare_fork();
        if pid == 0 {
            child()
        } else {
            parent()
        }
        outcome(pid)
    }
}

/// A signal handler that has interrupted `malloc` would wait for ever for its own thread's lock.
fn refuses_inside_malloc() -> bool {
    let is_inside = thread::current().locks_held.load(Relaxed) > 0;
    if is_inside {
        sys::set_errno(libc::EAGAIN);
    }
    is_inside
}

fn outcome(pid: pid_t) -> pid_t {
    if pid > 0 && thread::current().fork_failed.get() {
        sys::reap(pid);
        sys::set_errno(libc::ENOMEM);
        return -1;
    }
    pid
}

fn open_pipe() -> Option<[Fd; 2]> {
    let mut ends = [0; 2];
    // SAFETY: pipe2 writes two descriptors.
    let is_open = unsafe { libc::pipe2(ends.as_mut_ptr(), libc::O_CLOEXEC) } == 0;
    let [reader, writer] = is_open.then(|| ends.map(Fd))?;
    Some([reader, above_standard_streams(writer)?])
}

/// If the program has closed a standard stream, what is written to that must not reach `fd`.
fn above_standard_streams(fd: Fd) -> Option<Fd> {
    if fd.0 > libc::STDERR_FILENO {
        return Some(fd);
    }
    // SAFETY: this command takes an integer.
    let copy = unsafe { libc::fcntl(fd.0, libc::F_DUPFD_CLOEXEC, libc::STDERR_FILENO + 1) };
    (copy >= 0).then(|| Fd(copy))
}

unsafe extern "C" fn prepare() {
    let (mut all, mut signal_mask) = (MaybeUninit::uninit(), MaybeUninit::zeroed());
    // SAFETY: the sets are written before they are read. glibc takes its recursive stdio lock
    // after this handler, and a thread that holds it may be waiting for malloc, so take it first.
    let signal_mask = unsafe {
        _IO_list_lock();
        // A handler's write could be lost while pages are being copied.
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), signal_mask.as_mut_ptr());
        signal_mask.assume_init()
    };
    ARENA.iter().for_each(|arena| mem::forget(arena.lock()));
    let (mut space, mut protections) = (SPACE.lock(), PROTECTIONS.lock());
    let pipe = sys::keeping_errno(|| {
        protections.read()?;
        space.make_private(&protections)?;
        open_pipe()
    });
    mem::forget((space, protections));
    *UNDER_WAY.lock() = Some(UnderWay { pipe, signal_mask });
}

/// Runs `step` with the pipe, and then undoes the locking of `prepare`.
unsafe fn conclude(step: impl FnOnce(&mut Space, &Protections, Option<[Fd; 2]>)) {
    let Some(UnderWay { pipe, signal_mask }) = UNDER_WAY.lock().take() else {
        return;
    };
    // SAFETY: `prepare` took these locks on this thread.
    sys::keeping_errno(|| unsafe {
        step(&mut SPACE.resume(), &PROTECTIONS.resume(), pipe);
        ARENA.iter().for_each(|arena| drop(arena.resume()));
        libc::pthread_sigmask(libc::SIG_SETMASK, &signal_mask, std::ptr::null_mut());
    });
}

unsafe extern "C" fn parent() {
    let step = |space: &mut Space, protections: &Protections, pipe: Option<[Fd; 2]>| {
        // The pipe ends without a byte if the child died, or if there is none.
        let moved_out = pipe.is_some_and(|[reader, writer]| {
            drop(writer);
            let mut answer = [0];
            reader.read(&mut answer) == Some(1) && answer == MOVED_OUT
        });
        thread::current().fork_failed.set(!moved_out);
        // SAFETY: the child has finished with our extents, and the other threads are paused.
        if !pause::while_alone(&mut || unsafe { space.make_shared(protections) }) {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                sys::warn("cannot pause threads after a fork (ptrace is refused), so heap pages written from now on are local");
            });
        }
    };
    // SAFETY: `prepare` ran on this thread.
    unsafe {
        conclude(step);
        _IO_list_unlock();
    }
}

unsafe extern "C" fn child() {
    let step = |space: &mut Space, protections: &Protections, pipe: Option<[Fd; 2]>| {
        stack::outside_heap(&mut || match &pipe {
            Some([_, writer]) if space.move_out(protections).is_some() => {
                sys::write(writer.0, &MOVED_OUT)
            }
            _ => sys::die("fork failed: cannot borrow memory for a copy of the heap"),
        });
    };
    // SAFETY: `prepare` ran on the thread that this one continues, and no other thread exists.
    unsafe {
        conclude(step);
        _IO_list_resetlock();
    }
}
