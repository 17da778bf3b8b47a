//! Exec. The interposer passes to new programs through the environment, so a program that builds
//! an environment of its own (`env -i`, say) would leave borrowed memory unawares. These wrappers
//! put the two variables back. They may run after `vfork`, so they use no heap.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::{ptr, slice};

use crate::broker::{self, entries, value_of};
use crate::sys::{self, Next, Text};
use crate::wire;

type Strings = *const *const c_char;

const PRELOAD: &str = "LD_PRELOAD";

/// Calls `start` with `environment`, or with a copy to which our variables are added.
///
/// # Safety
/// `environment` is null, or an array of C strings that ends with a null.
unsafe fn with_interposer(environment: Strings, start: impl FnOnce(Strings) -> c_int) -> c_int {
    let settings = broker::settings();
    // SAFETY: the caller's promise.
    let entries = unsafe { entries(environment) };
    let broker = entries
        .clone()
        .find(|entry| value_of(entry, wire::VARIABLE).is_some());
    let libraries = entries
        .clone()
        .filter_map(|entry| value_of(entry, PRELOAD))
        .last()
        .unwrap_or(b"");
    let preloaded = libraries
        .split(|byte| b": ".contains(byte))
        .any(|path| *path == *settings.interposer);
    // Another broker means a `bi rmc run` inside this one, which brings its own interposer.
    if broker.is_some_and(|entry| preloaded || *entry.to_bytes() != *settings.entry) {
        return start(environment);
    }
    let ours: &[u8] = if preloaded { b"" } else { &settings.interposer };
    let separator: &[u8] = if ours.is_empty() || libraries.is_empty() {
        b""
    } else {
        b":"
    };
    let preload = Text::<4096>::concat(&[PRELOAD.as_bytes(), b"=", ours, separator, libraries]);
    let kept = entries.filter(|entry| {
        [PRELOAD, wire::VARIABLE]
            .iter()
            .all(|name| value_of(entry, name).is_none())
    });
    with_array(kept.clone().count() + 3, |array| match (array, &preload) {
        (Some(array), Some(preload)) => {
            let added = [settings.entry.as_ptr().cast(), preload.as_ptr().cast()];
            for (slot, entry) in array.iter_mut().zip(kept.map(CStr::as_ptr).chain(added)) {
                *slot = entry;
            }
            start(array.as_ptr())
        }
        _ => {
            sys::warn(
                "cannot pass the interposer on, so the next program's heap is in local memory",
            );
            start(environment)
        }
    })
}

/// Lends `len` null pointers: from the stack if they are few, since after `vfork` a mapping would
/// stay behind in the parent.
fn with_array(len: usize, work: impl FnOnce(Option<&mut [*const c_char]>) -> c_int) -> c_int {
    if let Some(array) = [ptr::null(); 512].get_mut(..len) {
        return work(Some(array));
    }
    let (bytes, flags) = (
        len * size_of::<usize>(),
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    );
    // SAFETY: a new mapping holds zeros, and is ours until we unmap it.
    unsafe {
        let array = libc::mmap(
            ptr::null_mut(),
            bytes,
            libc::PROT_READ | libc::PROT_WRITE,
            flags,
            -1,
            0,
        );
        if array == libc::MAP_FAILED {
            return work(None);
        }
        let result = work(Some(slice::from_raw_parts_mut(array.cast(), len)));
        sys::keeping_errno(|| libc::munmap(array, bytes));
        result
    }
}

/// Wraps functions whose last argument is an environment.
macro_rules! wrap {
    ($($next:ident = $symbol:literal, $name:ident($($argument:ident: $type:ty),*);)*) => {
        $(
            static $next: Next = Next::new($symbol);

            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name($($argument: $type,)* environment: Strings) -> c_int {
                // SAFETY: the type is the function's, and the arguments are the caller's.
                unsafe {
                    let next = $next.get::<unsafe extern "C" fn($($type,)* Strings) -> c_int>();
                    with_interposer(environment, |environment| next($($argument,)* environment))
                }
            }
        )*

        /// Finds the wrapped functions now, since `dlsym` is not safe after `vfork`.
        pub fn resolve() {
            $($next.resolve();)*
        }
    };
}

wrap! {
    EXECVE = c"execve", execve(path: *const c_char, arguments: Strings);
    EXECVPE = c"execvpe", execvpe(file: *const c_char, arguments: Strings);
    FEXECVE = c"fexecve", fexecve(fd: c_int, arguments: Strings);
    SPAWN = c"posix_spawn", posix_spawn(
        pid: *mut c_int, path: *const c_char, actions: *const c_void, attributes: *const c_void, arguments: Strings);
    SPAWNP = c"posix_spawnp", posix_spawnp(
        pid: *mut c_int, file: *const c_char, actions: *const c_void, attributes: *const c_void, arguments: Strings);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execv(path: *const c_char, arguments: Strings) -> c_int {
    // SAFETY: the arguments are the caller's, and `environ` is an environment.
    unsafe { execve(path, arguments, libc::environ.cast_const().cast()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvp(file: *const c_char, arguments: Strings) -> c_int {
    // SAFETY: the arguments are the caller's, and `environ` is an environment.
    unsafe { execvpe(file, arguments, libc::environ.cast_const().cast()) }
}
