//! System calls and locks that are safe to use inside `malloc`.
//!
//! Calls that glibc makes cancellation points go through `syscall`, since malloc is not one.

use std::cell::UnsafeCell;
use std::ffi::{CStr, c_int, c_long, c_void};
use std::fmt::{self, Write};
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

pub const PAGE: usize = 4096;

pub fn errno() -> c_int {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() }
}

pub fn set_errno(value: c_int) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = value }
}

/// Runs `work` and then puts `errno` back.
pub fn keeping_errno<R>(work: impl FnOnce() -> R) -> R {
    let saved = errno();
    let result = work();
    set_errno(saved);
    result
}

/// Repeats a system call that a signal interrupts. `None` is a failure.
pub fn retry(mut call: impl FnMut() -> c_long) -> Option<usize> {
    loop {
        match usize::try_from(call()) {
            Err(_) if errno() == libc::EINTR => {}
            result => return result.ok(),
        }
    }
}

/// An open descriptor.
pub struct Fd(pub c_int);

impl Fd {
    pub fn open(path: fmt::Arguments) -> Option<Fd> {
        let path = Text::<64>::format(path)?;
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        // SAFETY: the path ends with a NUL.
        retry(|| unsafe { libc::syscall(libc::SYS_open, path.as_ptr(), flags) })
            .map(|fd| Fd(fd as c_int))
    }

    pub fn read(&self, buffer: &mut [u8]) -> Option<usize> {
        // SAFETY: the kernel writes within the buffer.
        retry(|| unsafe {
            libc::syscall(libc::SYS_read, self.0, buffer.as_mut_ptr(), buffer.len())
        })
    }

    pub fn read_at(&self, buffer: &mut [u8], offset: usize) -> Option<usize> {
        let (start, len) = (buffer.as_mut_ptr(), buffer.len());
        // SAFETY: the kernel writes within the buffer.
        retry(|| unsafe { libc::syscall(libc::SYS_pread64, self.0, start, len, offset) })
    }
}

impl Drop for Fd {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        unsafe { libc::syscall(libc::SYS_close, self.0) };
    }
}

pub fn write(fd: c_int, bytes: &[u8]) {
    // SAFETY: the kernel reads within the slice.
    retry(|| unsafe { libc::syscall(libc::SYS_write, fd, bytes.as_ptr(), bytes.len()) });
}

/// Waits for a child of ours to end.
pub fn reap(pid: libc::pid_t) {
    // SAFETY: no status or usage is asked for.
    retry(|| unsafe { libc::syscall(libc::SYS_wait4, pid, 0usize, libc::__WALL, 0usize) });
}

/// A C string of fewer than `N` bytes, held inline.
pub struct Text<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Text<N> {
    pub fn concat(parts: &[&[u8]]) -> Option<Self> {
        let mut text = Self {
            bytes: [0; N],
            len: 0,
        };
        parts.iter().try_for_each(|part| text.push(part))?;
        Some(text)
    }

    pub fn format(arguments: fmt::Arguments) -> Option<Self> {
        let mut text = Self::concat(&[])?;
        text.write_fmt(arguments).ok()?;
        Some(text)
    }

    fn push(&mut self, part: &[u8]) -> Option<()> {
        self.bytes[..N - 1]
            .get_mut(self.len..self.len + part.len())?
            .copy_from_slice(part);
        self.len += part.len();
        Some(())
    }
}

impl<const N: usize> Write for Text<N> {
    fn write_str(&mut self, part: &str) -> fmt::Result {
        self.push(part.as_bytes()).ok_or(fmt::Error)
    }
}

impl<const N: usize> Deref for Text<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub fn warn(message: &str) {
    if let Some(line) = Text::<256>::concat(&[b"bi rmc run: ", message.as_bytes(), b"\n"]) {
        write(libc::STDERR_FILENO, &line);
    }
}

pub fn die(message: &str) -> ! {
    warn(message);
    // SAFETY: _exit has no preconditions.
    unsafe { libc::_exit(125) }
}

/// The definition of a function that ours hides.
pub struct Next {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
}

impl Next {
    pub const fn new(name: &'static CStr) -> Self {
        Self {
            name,
            address: AtomicPtr::new(std::ptr::null_mut()),
        }
    }

    pub fn resolve(&self) -> *mut c_void {
        if self.address.load(Relaxed).is_null() {
            // SAFETY: the name ends with a NUL.
            self.address.store(
                unsafe { libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()) },
                Relaxed,
            );
        }
        self.address.load(Relaxed)
    }

    /// # Safety
    /// `F` is the type of a pointer to that function.
    pub unsafe fn get<F>(&self) -> F {
        let address = self.resolve();
        if address.is_null() {
            die("the program called a function that this C library lacks");
        }
        // SAFETY: the caller's promise.
        unsafe { std::mem::transmute_copy(&address) }
    }
}

/// A mutex that the child of a fork may unlock, and that needs no thread-local storage.
#[repr(align(64))]
pub struct Lock<T> {
    mutex: UnsafeCell<libc::pthread_mutex_t>,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through the guard.
unsafe impl<T: Send> Sync for Lock<T> {}

pub struct Guard<T: 'static>(&'static Lock<T>);

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self {
            mutex: UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER),
            value: UnsafeCell::new(value),
        }
    }

    pub fn lock(&'static self) -> Guard<T> {
        count_locks(1);
        // SAFETY: the mutex is initialised and never moves.
        unsafe { libc::pthread_mutex_lock(self.mutex.get()) };
        Guard(self)
    }

    /// Recovers a guard that was forgotten.
    ///
    /// # Safety
    /// This thread, or the thread that forked it, locked the mutex and forgot the guard.
    pub unsafe fn resume(&'static self) -> Guard<T> {
        Guard(self)
    }
}

impl<T> Deref for Guard<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: we hold the mutex.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: we hold the mutex.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<T> {
    fn drop(&mut self) {
        // SAFETY: we hold the mutex.
        unsafe { libc::pthread_mutex_unlock(self.0.mutex.get()) };
        count_locks(-1);
    }
}

fn count_locks(change: isize) {
    let held = &crate::thread::current().locks_held;
    held.store(held.load(Relaxed).wrapping_add_signed(change), Relaxed);
}
