//! Fork. Borrowed memory is a shared mapping, which a plain fork would leave common to both sides.
//!
//! So the parent first maps it copy-on-write, and the kernel takes a snapshot at the instant of the
//! fork, as it does of an ordinary heap. Nobody is paused, and nothing is copied. The borrowed
//! pages never change again, and go back when neither side maps them. What either side borrows
//! afterwards is its own. Memory that has no copy-on-write is left to `copy`.

use core::ffi::{c_char, c_int, c_void};
use core::mem;

use libc::pid_t;

use crate::arena::ARENA;
use crate::blocks::BACKED;
use crate::broker::Link;
use crate::copy::{self, Copy};
use crate::locks::{self, Lock, Once};
use crate::space::{self, SPACE, Space};
use crate::stacks::{self, SetAside, Start};
use crate::sys::{self, Fd, Next, Outcome};
use crate::thread;

type Handler = Option<unsafe extern "C" fn()>;
type Register = unsafe extern "C" fn(Handler, Handler, Handler, *mut c_void) -> c_int;
type Fork = unsafe extern "C" fn() -> pid_t;

static REGISTER: Next = Next::new(c"__register_atfork");
static FORK: Next = Next::new(c"fork");
static BARE_FORK: Next = Next::new(c"_Fork");
static CLONE: Next = Next::new(c"clone");
/// Both are held from `prepare` until the fork is over.
static UNDER_WAY: Lock<Option<UnderWay>> = Lock::new(None);
static SET_ASIDE: Lock<Option<SetAside>> = Lock::new(None);

struct UnderWay {
    /// A child with none keeps its parent's ticket, and takes new memory from its own host.
    link: Option<Link>,
    /// An error if the child can have no heap.
    copy: Result<Option<Copy>, ()>,
}

unsafe extern "C" {
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

/// Registers our handlers before all others. Those may allocate, and this order runs them outside ours.
pub fn register() {
    static REGISTERED: Once<()> = Once::new();
    REGISTERED.get_or_init(|| {
        // Now, since `dlsym` is not safe in a signal handler, and forking is.
        FORK.resolve();
        BARE_FORK.resolve();
        stacks::resolve();
        let no_library = core::ptr::null_mut();
        // SAFETY: the type is the function's, and this library is never unloaded.
        if unsafe {
            REGISTER.get::<Register>()(Some(prepare), Some(parent), Some(child), no_library)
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
    register();
    // SAFETY: the type is the function's.
    checked(&mut || unsafe { FORK.get::<Fork>()() })
}

/// The fork that runs no handlers. It still needs ours.
#[unsafe(no_mangle)]
unsafe extern "C" fn _Fork() -> pid_t {
    // SAFETY: the type is the function's.
    unsafe { with_handlers(|| BARE_FORK.get::<Fork>()()) }
}

/// glibc's `forkpty` and `daemon` bypass our `fork`, and so would stay on a stack in the heap.
#[unsafe(no_mangle)]
unsafe extern "C" fn forkpty(
    master: *mut c_int,
    name: *mut c_char,
    modes: *const libc::termios,
    size: *const libc::winsize,
) -> pid_t {
    let (mut ours, mut theirs) = (-1, -1);
    // SAFETY: C's contract, and the descriptors are new.
    unsafe {
        if libc::openpty(&mut ours, &mut theirs, name, modes, size) != 0 {
            return -1;
        }
        let pid = fork();
        if pid > 0 {
            master.write(ours);
        } else {
            drop(Fd(ours as usize));
        }
        if pid != 0 {
            drop(Fd(theirs as usize));
        } else if libc::login_tty(theirs) != 0 {
            libc::_exit(1);
        }
        pid
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn daemon(keeps_folder: c_int, keeps_streams: c_int) -> c_int {
    // SAFETY: the paths are C strings, and the descriptor is new.
    unsafe {
        match fork() {
            0 => {}
            1.. => libc::_exit(0),
            _ => return -1,
        }
        if libc::setsid() < 0 {
            return -1;
        }
        if keeps_folder == 0 {
            libc::chdir(c"/".as_ptr());
        }
        if keeps_streams == 0 {
            let null = libc::open(c"/dev/null".as_ptr(), libc::O_RDWR);
            if null < 0 {
                return -1;
            }
            (0..=2).for_each(|stream| _ = libc::dup2(null, stream));
            if null > 2 {
                drop(Fd(null as usize));
            }
        }
        0
    }
}

/// A `clone` that does not share memory is a fork whose child starts elsewhere.
#[unsafe(no_mangle)]
unsafe extern "C" fn clone(
    start: Option<Start>,
    stack: *mut c_void,
    flags: c_int,
    argument: *mut c_void,
    parent_id: usize,
    storage: usize,
    child_id: usize,
) -> pid_t {
    type Clone = unsafe extern "C" fn(Option<Start>, *mut c_void, c_int, *mut c_void, ...) -> pid_t;
    /// The child's own stack may be in the heap, which it has yet to get. So it starts just below
    /// this, in its copy of our stack.
    #[repr(C, align(16))]
    struct Job {
        /// For the words that glibc pushes for the child while it is still in the parent.
        landing: [usize; 8],
        start: Start,
        argument: *mut c_void,
        stack: usize,
        /// The child never returns to where signals were blocked for the fork.
        mask: u64,
    }
    unsafe extern "C" fn enter(job: *mut c_void) -> c_int {
        // SAFETY: the job is in this child's copy of the stack where `prepare` ran.
        unsafe {
            let job = job.cast::<Job>();
            child();
            stacks::change_mask(libc::SIG_SETMASK, (*job).mask);
            stacks::call_on((*job).argument, (*job).start, (*job).stack)
        }
    }
    // SAFETY: the type is the function's, and the arguments are the caller's.
    unsafe {
        let next = CLONE.get::<Clone>();
        let forked = start.filter(|_| is_fork(flags as usize) && !stack.is_null());
        match forked.map(|start| (start, stacks::change_mask(libc::SIG_BLOCK, 0))) {
            Some((start, mask)) => with_handlers(|| {
                let mut job = Job {
                    mask,
                    landing: [0; 8],
                    start,
                    argument,
                    stack: stack as usize,
                };
                let job = (&raw mut job).cast::<c_void>();
                let top = job.byte_add(mem::offset_of!(Job, start));
                next(Some(enter), top, flags, job, parent_id, storage, child_id)
            }),
            None => next(start, stack, flags, argument, parent_id, storage, child_id),
        }
    }
}

/// Whether a `clone` with these flags gives a child with its own memory and our thread's storage.
pub fn is_fork(flags: usize) -> bool {
    flags & (libc::CLONE_VM | libc::CLONE_SETTLS) as usize == 0
}

/// Runs a fork that knows nothing of handlers.
///
/// # Safety
/// `fork` forks, and returns as the C function does.
pub unsafe fn with_handlers(mut fork: impl FnMut() -> pid_t) -> pid_t {
    // SAFETY: the handlers run in the order that fork runs them.
    checked(&mut || unsafe {
        prepare();
        let pid = fork();
        if pid == 0 {
            child()
        } else {
            parent()
        }
        pid
    })
}

fn checked(fork: &mut dyn FnMut() -> pid_t) -> pid_t {
    // A signal handler that has interrupted `malloc` would wait for ever for its own thread's lock.
    if locks::is_inside() {
        return sys::for_c(Err(libc::EAGAIN)) as pid_t;
    }
    match stacks::off_the_heap(fork) {
        pid @ 1.. if thread::current().fork_failed.get() => {
            // SAFETY: no status or usage is asked for.
            let _: Outcome =
                unsafe { sys::retry(libc::SYS_wait4, [pid as usize, 0, libc::__WALL as usize]) };
            sys::for_c(Err(libc::ENOMEM)) as pid_t
        }
        pid => pid,
    }
}

unsafe extern "C" fn prepare() {
    // SAFETY: glibc takes its recursive stdio lock after this handler, and a thread that holds it
    // may be waiting for malloc, so take it first.
    unsafe { _IO_list_lock() };
    ARENA.iter().for_each(|arena| mem::forget(arena.lock()));
    let (backed, mut space, mut under_way) = (BACKED.lock(), space::lock(), UNDER_WAY.lock());
    space.make_private();
    let link = space.link().and_then(|own| Link::open(Some(own)).ok());
    // Before the copy, which may hold this thread's count of locks.
    let mut set_aside = SET_ASIDE.lock();
    let copy = (copy::bytes_to_copy(&space) > 0)
        .then(|| {
            *set_aside = Some(SetAside::take(&space)?);
            Copy::take(&mut space, link.is_some())
        })
        .transpose();
    thread::current().fork_failed.set(copy.is_err());
    if let Some(own) = space.link() {
        own.announce(link);
    }
    *under_way = Some(UnderWay { link, copy });
    mem::forget((backed, space, under_way, set_aside));
}

/// Undoes the locking of `prepare`, and returns what it set aside.
///
/// # Safety
/// `prepare` ran on this thread, or on the one that it continues.
unsafe fn unlock() -> Option<SetAside> {
    // SAFETY: the caller's promise.
    unsafe {
        let set_aside = SET_ASIDE.resume().take();
        drop((UNDER_WAY.resume(), SPACE.resume(), BACKED.resume()));
        ARENA.iter().for_each(|arena| drop(arena.resume()));
        set_aside
    }
}

/// Runs `step` unless it has run for this fork.
///
/// # Safety
/// As for [`unlock`].
unsafe fn conclude(step: impl FnOnce(&mut Space, UnderWay)) {
    // SAFETY: the caller's promise.
    let (mut space, mut under_way) = unsafe { (SPACE.resume(), UNDER_WAY.resume()) };
    if let Some(under_way) = under_way.take() {
        step(&mut space, under_way);
    }
    mem::forget((space, under_way));
}

unsafe extern "C" fn parent() {
    // SAFETY: `prepare` ran on this thread, and the link was made for the child alone.
    unsafe {
        conclude(|space, UnderWay { link, copy }| {
            link.into_iter().for_each(|link| link.close());
            copy.into_iter()
                .flatten()
                .for_each(|copy| copy.discard(space));
        });
        let set_aside = unlock();
        _IO_list_unlock();
        set_aside.into_iter().for_each(SetAside::restore);
    }
}

/// Gives the child its own link and heap.
///
/// # Safety
/// This is the child of a fork for which `prepare` ran.
pub unsafe fn move_in() {
    // SAFETY: the caller's promise, so no other thread exists.
    unsafe {
        conclude(|space, UnderWay { link, copy }| {
            if let Some((inherited, _)) = space.link().zip(link) {
                inherited.close();
            }
            space.set_link(link);
            match copy {
                Ok(copy) => copy.into_iter().for_each(|copy| copy.adopt(space)),
                // The parent has said why.
                Err(()) => _ = sys::call(libc::SYS_exit_group, [125]),
            }
        });
    }
}

unsafe extern "C" fn child() {
    // SAFETY: `prepare` ran on the thread that this one continues.
    unsafe {
        move_in();
        let set_aside = unlock();
        _IO_list_resetlock();
        set_aside.into_iter().for_each(SetAside::restore);
    }
}
