//! As `guests`, for fork and exec.

use std::ffi::CStr;
use std::hint::black_box;
use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::{mem, ptr, thread};

use crate::guests::*;
use crate::support::*;

#[test]
fn parent_and_child_have_separate_heaps() {
    if !is_inside_either() {
        return;
    }
    let mut blocks = [vec![1_u8; 100], vec![1; MIB], vec![1; 32 * MIB]];
    let all_are = |blocks: &[Vec<u8>], value| {
        blocks.iter().all(|block| {
            black_box(block)
                .iter()
                .step_by(61)
                .all(|byte| *byte == value)
        })
    };
    let (mut reader, mut writer) = io::pipe().unwrap();
    let blocks = std::cell::RefCell::new(&mut blocks);
    let set_all = |value| {
        blocks
            .borrow_mut()
            .iter_mut()
            .for_each(|block| block.fill(value))
    };
    let child = || {
        reader.read_exact(&mut [0]).unwrap();
        let kept_its_own = all_are(*blocks.borrow(), 1);
        set_all(3);
        let grandchild =
            || all_are(*blocks.borrow(), 3) && was_borrowed(blocks.borrow()[2].as_ptr());
        kept_its_own && was_borrowed(blocks.borrow()[0].as_ptr()) && forked(grandchild, || ()) == 0
    };
    let parent = || {
        set_all(2);
        writer.write_all(&[0]).unwrap();
    };
    assert_eq!(forked(child, parent), 0);
    assert!(all_are(*blocks.borrow(), 2));
}

#[test]
fn a_fork_is_a_snapshot_and_loses_no_write() {
    if !is_inside_either() {
        return;
    }
    // Far apart, so that a copy that is not of one instant would catch them at different counts.
    let counters: Vec<AtomicU64> = (0..MIB / 2).map(|_| AtomicU64::new(0)).collect();
    let (first, last, stop) = (
        &counters[0],
        &counters[counters.len() - 1],
        AtomicBool::new(false),
    );
    thread::scope(|scope| {
        let counting = scope.spawn(|| {
            let rounds = std::iter::repeat_with(|| {
                [first, last].map(|counter| counter.fetch_add(1, SeqCst))
            });
            rounds.take_while(|_| !stop.load(SeqCst)).count() as u64 + 1
        });
        // Threads that come and go, allocate, and have the kernel write to the heap.
        scope.spawn(|| {
            while !stop.load(SeqCst) {
                let read = || std::fs::read("/proc/self/cmdline").unwrap();
                assert_eq!(thread::spawn(read).join().unwrap(), read());
            }
        });
        let child = || {
            let is_one_instant = first.load(SeqCst).wrapping_sub(last.swap(1 << 60, SeqCst)) <= 1;
            (is_one_instant || is_on_device()) && was_borrowed(black_box(vec![0_u8; 5000]).as_ptr())
        };
        let statuses = [(); 12].map(|()| forked(child, || ()));
        stop.store(true, SeqCst);
        assert_eq!(statuses, [0; 12]);
        let rounds = counting.join().unwrap();
        assert_eq!(
            [first, last].map(|counter| counter.load(SeqCst)),
            [rounds; 2],
            "a write was lost"
        );
    });
    assert!(was_borrowed(first) && is_borrowed(first) == is_on_device());
}

#[test]
fn a_fork_with_no_room_for_the_copy_of_a_device_fails() {
    if !is_inside_with(&[], true) {
        return;
    }
    let large = black_box(vec![1_u8; 80 * MIB]);
    // SAFETY: no child results.
    let (pid, error) = (unsafe { libc::fork() }, io::Error::last_os_error());
    assert_eq!(
        (pid, error.raw_os_error(), large[MIB]),
        (-1, Some(libc::ENOMEM), 1)
    );
    // Spawning copies nothing.
    assert_eq!(
        output_of(std::process::Command::new("echo").arg("spawned")),
        "spawned\n"
    );
    drop(large);
    assert_eq!(forked(|| true, || ()), 0);
}

#[test]
fn a_fork_fails_with_the_standard_streams_closed_too() {
    if !is_inside_with(&[], true) {
        return;
    }
    let fails = || {
        let _large = black_box(vec![1_u8; 80 * MIB]);
        // SAFETY: nothing here uses the streams, and no child results.
        unsafe {
            libc::close(0);
            libc::close(2);
            libc::fork() == -1 && *libc::__errno_location() == libc::ENOMEM
        }
    };
    assert_eq!(forked(fails, || ()), 0);
}

fn protect(page: usize, protection: libc::c_int) {
    // SAFETY: the callers' pages are leaked, and used only as their protection allows.
    assert_eq!(unsafe { libc::mprotect(page as _, 4096, protection) }, 0);
}

/// The first three letters of the page's permissions.
fn protection_of(page: usize) -> String {
    borrowed_mapping(page as *const u8).unwrap()[..3].to_owned()
}

#[test]
fn a_fork_keeps_the_protections_of_heap_pages() {
    if !is_inside_either() {
        return;
    }
    const RETURN: u8 = 0xc3;
    let kinds = [(0, "---"), (7, "rwx"), (3, "rw-"), (1, "r--"), (5, "r-x")];
    let blocks = [3 * MIB, 33 * MIB].map(|len| vec![RETURN; len].leak().as_ptr().addr());
    let starts = [
        blocks[0].next_multiple_of(4096),
        // The page of the large block's header, with which an extent starts.
        blocks[1] - 4096,
    ];
    let pages = || {
        starts
            .into_iter()
            .flat_map(|start| (start..).step_by(4096).zip(kinds))
    };
    // SAFETY: no header is in the first byte of that page.
    unsafe { (starts[1] as *mut u8).write(RETURN) };
    pages().for_each(|(page, (protection, _))| protect(page, protection));
    let are_kept = || {
        pages().all(|(page, (protection, letters))| {
            if protection & libc::PROT_EXEC != 0 {
                // SAFETY: the page holds a function that only returns.
                unsafe { mem::transmute::<usize, extern "C" fn()>(page)() };
            }
            protection_of(page) == letters
        })
    };
    let has_contents = || {
        pages().all(|(page, _)| {
            protect(page, libc::PROT_READ);
            // SAFETY: the page is readable.
            unsafe { *(page as *const u8) == RETURN }
        })
    };
    assert_eq!(forked(|| are_kept() && has_contents(), || ()), 0);
    assert_eq!(forked(are_kept, || ()), 0);
    assert!(are_kept() && has_contents());
}

#[test]
fn a_fork_undoes_no_mprotect_of_another_thread() {
    if !is_inside_either() {
        return;
    }
    let page = vec![0_u8; 8192]
        .leak()
        .as_ptr()
        .addr()
        .next_multiple_of(4096);
    thread::scope(|scope| {
        let forking =
            scope.spawn(|| assert_eq!([(); 20].map(|()| forked(|| true, || ())), [0; 20]));
        while !forking.is_finished() {
            for (protection, letters) in [(1, "r--"), (3, "rw-")] {
                protect(page, protection);
                assert_eq!(protection_of(page), letters);
            }
        }
    });
}

#[test]
fn a_fork_by_system_call_or_clone_has_its_own_heap() {
    if !is_inside_either() {
        return;
    }
    extern "C" fn child(byte: *mut libc::c_void) -> libc::c_int {
        // SAFETY: the byte is in this child's heap.
        let old = unsafe { byte.cast::<u8>().replace(2) };
        i32::from(
            old != 1
                || !is_borrowed(
                    black_box(vec![0_u8; 8 * MIB])
                        .as_ptr()
                        .wrapping_add(7 * MIB),
                ),
        )
    }
    let (mut byte, mut stack) = (black_box(Box::new(1_u8)), vec![0_u8; MIB]);
    let (at, top) = ((&raw mut *byte).cast(), stack.as_mut_ptr_range().end);
    // SAFETY: each child runs `child` alone, and exits.
    unsafe {
        let by_number = libc::syscall(libc::SYS_fork) as libc::pid_t;
        if by_number == 0 {
            libc::_exit(child(at));
        }
        for pid in [by_number, libc::clone(child, top.cast(), libc::SIGCHLD, at)] {
            let mut status = -1;
            assert_eq!((libc::waitpid(pid, &mut status, 0), status), (pid, 0));
        }
    }
    assert_eq!(*black_box(byte), 1);
}

#[test]
fn forks_need_no_room_and_keep_what_they_map() {
    if !is_inside() {
        return;
    }
    let large = std::cell::RefCell::new(black_box(vec![1_u8; 80 * MIB]));
    let (reader, mut writer) = io::pipe().unwrap();
    let is_whole = || large.borrow().iter().step_by(4096).all(|byte| *byte == 1);
    let workers = || (0..8).all(|_| forked(is_whole, || ()) == 0);
    let child = || (&reader).read_exact(&mut [0]).is_ok() && workers();
    let parent = || {
        large.take();
        // SAFETY: malloc_trim has no preconditions.
        unsafe { libc::malloc_trim(0) };
        let is_kept = Vec::<u8>::new().try_reserve(80 * MIB).is_err();
        drop(black_box(vec![2_u8; 33 * MIB]));
        writer.write_all(&[0]).unwrap();
        assert!(is_kept);
    };
    assert_eq!(forked(child, parent), 0);
    assert!(is_borrowed(black_box(vec![3_u8; 100 * MIB]).as_ptr()));
}

#[test]
fn a_fork_cuts_no_call_short() {
    if !is_inside_either() {
        return;
    }
    let (mut reader, mut writer) = io::pipe().unwrap();
    let writing = thread::spawn(move || writer.write(&vec![7; MIB]).unwrap());
    reader.read_exact(&mut [0]).unwrap();
    assert_eq!(forked(|| true, || ()), 0);
    assert_eq!(
        io::copy(&mut reader, &mut io::sink()).unwrap(),
        MIB as u64 - 1
    );
    assert_eq!(writing.join().unwrap(), MIB);
}

#[test]
fn a_child_of_many_threads_can_use_a_stream_that_is_in_the_heap() {
    if !is_inside_either() {
        return;
    }
    // glibc resets the stream's lock in the child, before any handler runs.
    // SAFETY: the arguments are C strings, and the stream stays open.
    unsafe {
        let stream = libc::fopen(c"/dev/zero".as_ptr(), c"r".as_ptr());
        let action = || {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(libc::SIGSEGV, ptr::null(), &mut action);
            action.sa_sigaction
        };
        let before = action();
        assert_eq!(
            forked(|| libc::fgetc(stream) == 0 && action() == before, || ()),
            0
        );
        assert_eq!(action(), before);
    }
}

#[test]
fn a_fork_from_a_signal_handler_never_hangs() {
    if !is_inside() {
        return;
    }
    static REFUSED: AtomicBool = AtomicBool::new(false);
    extern "C" fn handler(_: libc::c_int) {
        // SAFETY: these calls are safe in a handler.
        unsafe {
            match libc::fork() {
                0 => libc::_exit(0),
                -1 => REFUSED.store(*libc::__errno_location() == libc::EAGAIN, SeqCst),
                child => _ = libc::waitpid(child, ptr::null_mut(), 0),
            }
        }
    }
    // A large block keeps the allocator waiting for the broker, so the signal nearly always finds it there.
    let interrupted = || {
        // SAFETY: the handler has the right type.
        unsafe { libc::signal(libc::SIGALRM, handler as *const () as libc::sighandler_t) };
        eventually("a signal came inside malloc", || {
            // SAFETY: an all-zero timer is valid, and setitimer only reads it.
            unsafe {
                let mut soon: libc::itimerval = mem::zeroed();
                soon.it_value.tv_usec = 30;
                libc::syscall(
                    libc::SYS_setitimer,
                    libc::ITIMER_REAL,
                    &raw const soon,
                    0_usize,
                );
            }
            black_box(Vec::<u8>::with_capacity(33 * MIB));
            REFUSED.load(SeqCst)
        });
        true
    };
    assert_eq!(forked(interrupted, || ()), 0);
}

#[test]
fn every_way_to_start_a_program_passes_the_interposer_on() {
    if !is_inside() {
        return;
    }
    const CHECK: &CStr = c"/bin/grep -q memfd:bi-rmc- /proc/self/maps";
    let script = c"[ $0$1$2$3$4 = 77777 ] && /bin/grep -q memfd:bi-rmc- /proc/self/maps";
    let [sh, c, script, n] = [c"/bin/sh", c"-c", script, c"7"].map(CStr::as_ptr);
    let end = ptr::null::<libc::c_char>();
    let (line, empty) = ([sh, c, CHECK.as_ptr(), end], [end]);
    // SAFETY: all are C strings, and each list ends with a null. Some arguments go on the stack.
    let ways: [&dyn Fn() -> bool; 7] = unsafe {
        [
            &|| libc::execl(sh, sh, c, script, n, n, n, n, n, end) == 0,
            &|| libc::execlp(c"sh".as_ptr(), sh, c, script, n, n, n, n, n, end) == 0,
            &|| libc::execle(sh, sh, c, script, n, n, n, n, n, end, empty.as_ptr()) == 0,
            &|| libc::execv(sh, line.as_ptr()) == 0,
            &|| libc::execl(c"/absent".as_ptr(), n, n, n, n, n, n, n, end) == -1,
            &|| libc::system(CHECK.as_ptr()) == 0,
            &|| libc::pclose(libc::popen(CHECK.as_ptr(), c"r".as_ptr())) == 0,
        ]
    };
    // SAFETY: the child has one thread.
    let statuses = ways.map(|way| forked(|| unsafe { libc::clearenv() } == 0 && way(), || ()));
    assert_eq!(statuses, [0; 7]);
}
