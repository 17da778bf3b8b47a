//! As `forks`, where a stack came from `malloc`.

use std::ffi::CStr;
use std::hint::black_box;
use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{mem, ptr};

use libc::{c_int, c_void};

use crate::guests::*;
use crate::support::*;

fn new_stack() -> *mut c_void {
    vec![0_u8; MIB].leak().as_mut_ptr().cast()
}

/// Runs `body` as a coroutine whose stack is in the heap.
fn in_coroutine(body: extern "C" fn()) {
    // SAFETY: the contexts and the stack outlast the coroutine, which returns to `back`.
    unsafe {
        let [mut back, mut there]: [libc::ucontext_t; 2] = mem::zeroed();
        libc::getcontext(&mut there);
        (there.uc_stack.ss_sp, there.uc_stack.ss_size) = (new_stack(), MIB);
        there.uc_link = &raw mut back;
        libc::makecontext(&mut there, body, 0);
        libc::swapcontext(there.uc_link, &there);
    }
}

/// Forks, and tells whether both sides have the caller's stack, which is in the heap.
fn forks_with_its_stack() -> bool {
    let local = black_box(7);
    let is_there = || was_borrowed(&raw const local) && *black_box(&local) == 7;
    forked(is_there, || ()) == 0 && is_there()
}

/// Gives this thread a signal stack in the heap. glibc then resets a stream's lock in the child
/// of a fork, and so touches the heap before any handler runs.
fn use_signal_stack_and_stream() {
    let stack = libc::stack_t {
        ss_sp: new_stack(),
        ss_flags: 0,
        ss_size: MIB,
    };
    // SAFETY: the stack is leaked, and the arguments are C strings.
    unsafe {
        assert_eq!(libc::sigaltstack(&stack, ptr::null_mut()), 0);
        assert!(!libc::fopen(c"/dev/zero".as_ptr(), c"r".as_ptr()).is_null());
    }
}

fn handle_on_signal_stack(signal: c_int, handler: extern "C" fn(c_int)) {
    // SAFETY: all zeros is an action, and the handler has the right type.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handler as usize, libc::SA_ONSTACK);
        assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
    }
}

/// This thread's signal stack, and the signals that it blocks.
fn signal_state() -> (usize, usize, c_int, Vec<c_int>) {
    // SAFETY: all zeros is valid for both, and the calls only write to them.
    unsafe {
        let (mut stack, mut mask): (libc::stack_t, libc::sigset_t) = mem::zeroed();
        libc::sigaltstack(ptr::null(), &mut stack);
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut mask);
        let blocked = (1..=64).filter(|signal| libc::sigismember(&mask, *signal) == 1);
        (
            stack.ss_sp.addr(),
            stack.ss_size,
            stack.ss_flags,
            blocked.collect(),
        )
    }
}

#[test]
fn a_coroutine_whose_stack_is_in_the_heap_can_fork() {
    if !is_inside_either() {
        return;
    }
    static PASSED: AtomicBool = AtomicBool::new(false);
    extern "C" fn coroutine() {
        PASSED.store(forks_with_its_stack(), SeqCst);
    }
    let switch = || {
        in_coroutine(coroutine);
        PASSED.swap(false, SeqCst)
    };
    // With other threads, and then as the only one.
    assert!(switch());
    assert_eq!(forked(switch, || ()), 0);
}

#[test]
fn a_coroutine_can_fork_through_daemon_and_forkpty() {
    if !is_inside_either() {
        return;
    }
    extern "C" fn coroutine() {
        let (mut reader, mut writer) = io::pipe().unwrap();
        let (mut terminal, mut said) = (-1, String::new());
        // SAFETY: the children only write and exit.
        unsafe {
            if libc::forkpty(&mut terminal, ptr::null_mut(), ptr::null(), ptr::null()) == 0 {
                libc::signal(libc::SIGHUP, libc::SIG_IGN);
                _ = writer.write_all(b"child");
                if libc::daemon(1, 1) == 0 {
                    _ = writer.write_all(b", daemon");
                }
                libc::_exit(0);
            }
        }
        drop(writer);
        reader.read_to_string(&mut said).unwrap();
        assert_eq!(said, "child, daemon");
    }
    in_coroutine(coroutine);
}

#[test]
fn a_signal_stack_in_the_heap_and_the_mask_outlast_a_fork() {
    if !is_inside_either() {
        return;
    }
    extern "C" fn never(_: c_int) {
        std::process::abort();
    }
    use_signal_stack_and_stream();
    handle_on_signal_stack(libc::SIGSEGV, never);
    for signal in [libc::SIGUSR1, libc::SIGSEGV] {
        // SAFETY: all zeros is the empty set.
        unsafe {
            let mut set = mem::zeroed();
            libc::sigaddset(&mut set, signal);
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, ptr::null_mut());
        }
        let before = signal_state();
        assert_eq!(forked(|| signal_state() == before, || ()), 0);
        assert_eq!(signal_state(), before);
    }
}

#[test]
fn a_handler_on_a_signal_stack_in_the_heap_can_fork() {
    if !is_inside_either() {
        return;
    }
    static PASSED: AtomicBool = AtomicBool::new(false);
    static INTERRUPTED: AtomicBool = AtomicBool::new(false);
    extern "C" fn forks(_: c_int) {
        let before = signal_state();
        PASSED.store(forks_with_its_stack() && signal_state() == before, SeqCst);
    }
    // It must not be given the part of the stack that the first handler is using.
    extern "C" fn interrupts(_: c_int) {
        black_box(&mut [0xff_u8; 16 << 10]);
        INTERRUPTED.store(true, SeqCst);
    }
    extern "C" fn during_the_fork() {
        // SAFETY: the signal has a handler.
        unsafe { libc::raise(libc::SIGUSR2) };
    }
    use_signal_stack_and_stream();
    handle_on_signal_stack(libc::SIGUSR1, forks);
    handle_on_signal_stack(libc::SIGUSR2, interrupts);
    // SAFETY: the signal has a handler, which interrupts nothing.
    unsafe {
        libc::pthread_atfork(Some(during_the_fork), None, None);
        libc::raise(libc::SIGUSR1);
    }
    assert!(PASSED.load(SeqCst) && INTERRUPTED.load(SeqCst));
}

/// Whether glibc has the kernel's id for this thread, from which it makes the id of its clock.
fn knows_its_id() -> bool {
    // SAFETY: all zeros is valid for both, and the calls only write to them.
    unsafe {
        let (mut clock, mut time) = mem::zeroed();
        libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    }
}

/// Whether the kernel keeps this thread's area for restartable sequences up to date.
fn has_sequences() -> bool {
    // SAFETY: the offset leads from the thread pointer to the area, whose second word is the CPU.
    unsafe {
        let offset = libc::dlsym(libc::RTLD_DEFAULT, c"__rseq_offset".as_ptr());
        offset.cast::<isize>().as_ref().is_some_and(|offset| {
            let area = (libc::pthread_self() as *const i32).byte_offset(*offset);
            area.add(1).read_volatile() >= 0
        })
    }
}

#[test]
fn a_thread_whose_stack_is_in_the_heap_can_fork() {
    if !is_inside_either() {
        return;
    }
    extern "C" fn thread(_: *mut c_void) -> *mut c_void {
        // SAFETY: the version is a static C string.
        let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) };
        let minor = version.to_str().unwrap().split('.').nth(1).unwrap();
        if is_on_device() && minor.parse::<u32>().unwrap() >= 41 {
            // SAFETY: no child results.
            assert_eq!(unsafe { libc::fork() }, -1);
            return ptr::null_mut();
        }
        // So that the join below is waiting when the fork replaces the memory of its futex.
        std::thread::sleep(std::time::Duration::from_millis(50));
        let had_sequences = has_sequences();
        let is_whole = || knows_its_id() && has_sequences() == had_sequences;
        let child = || is_whole() && forked(is_whole, || ()) == 0;
        assert_eq!(forked(child, || ()), 0);
        assert!(forks_with_its_stack() && is_whole());
        ptr::null_mut()
    }
    // SAFETY: the attributes are initialised first, and the stack is leaked.
    unsafe {
        let (mut attributes, mut id) = mem::zeroed();
        libc::alarm(PATIENCE.as_secs() as _);
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setstack(&mut attributes, new_stack(), MIB);
        assert_eq!(
            libc::pthread_create(&mut id, &attributes, thread, ptr::null_mut()),
            0
        );
        assert_eq!(libc::pthread_join(id, ptr::null_mut()), 0);
    }
}

#[test]
fn the_child_of_a_clone_runs_on_the_stack_that_it_was_given() {
    if !is_inside_either() {
        return;
    }
    extern "C" fn child(stack: *mut c_void) -> c_int {
        let local = black_box(0_u8);
        let offset = (&raw const local).addr().wrapping_sub(stack.addr());
        if offset < MIB { 42 } else { 1 }
    }
    extern "C" fn clones() {
        let (stack, mut status) = (new_stack(), -1);
        // SAFETY: the child runs `child` alone, on a leaked stack, and exits.
        unsafe {
            let pid = libc::clone(child, stack.byte_add(MIB), libc::SIGCHLD, stack);
            assert_eq!((libc::waitpid(pid, &mut status, 0), status), (pid, 42 << 8));
            assert_eq!(
                libc::clone(child, ptr::null_mut(), libc::SIGCHLD, stack),
                -1
            );
        }
    }
    clones();
    in_coroutine(clones);
}
