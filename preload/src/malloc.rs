//! The malloc family, with glibc's behaviour in the corners. The safety contracts are C's.
//!
//! A block from outside our address space was made by glibc itself, for a library loaded with
//! `RTLD_DEEPBIND` say, and goes back there.

use std::ffi::c_int;
use std::ptr::{self, NonNull};

use crate::heap::{self, ALIGN, HEADER};
use crate::sys::{self, Next, PAGE};
use crate::{space, thread};

unsafe extern "C" {
    fn __libc_free(block: *mut u8);
    fn __libc_realloc(block: *mut u8, size: usize) -> *mut u8;
}

fn fail(errno: c_int) -> *mut u8 {
    sys::set_errno(errno);
    ptr::null_mut()
}

#[inline(never)]
fn allocate_uncached(size: usize, align: usize) -> *mut u8 {
    thread::current()
        .allocate(size, align)
        .map_or_else(|| fail(libc::ENOMEM), NonNull::as_ptr)
}

// The exported functions call these, not each other, which the loader could redirect.
#[inline]
fn allocate(size: usize) -> *mut u8 {
    thread::current()
        .take(size)
        .map_or_else(|| allocate_uncached(size, ALIGN), NonNull::as_ptr)
}

#[inline]
unsafe fn release(block: *mut u8) {
    // SAFETY: C's contract: the block is null or live, and its address tells whose it is.
    unsafe {
        if space::contains(block) {
            thread::current().free(block);
        } else if !block.is_null() {
            __libc_free(block);
        }
    }
}

unsafe fn reallocate(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        return allocate(size);
    }
    // SAFETY: C's contract: the block is live. The copy stays within both blocks.
    unsafe {
        if !space::contains(block) {
            return __libc_realloc(block, size);
        }
        if size == 0 {
            release(block);
            return ptr::null_mut();
        }
        let usable = heap::gross_size(block) - HEADER;
        if size <= usable && usable - size < 2 * ALIGN {
            return block;
        }
        let moved = match thread::current().take(size) {
            Some(cached) => cached.as_ptr(),
            None => match heap::resize(block, size) {
                Some(resized) => return resized.as_ptr(),
                None => allocate(size),
            },
        };
        if moved.is_null() {
            return if size <= usable { block } else { moved };
        }
        ptr::copy_nonoverlapping(block, moved, usable.min(size));
        release(block);
        moved
    }
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> *mut u8 {
    allocate(size)
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> *mut u8 {
    let Some(size) = count.checked_mul(size) else {
        return fail(libc::ENOMEM);
    };
    let block = allocate(size);
    if !block.is_null() && (size < PAGE || !heap::is_large(block)) {
        // SAFETY: the block is new, and this long.
        unsafe { block.write_bytes(0, size) };
    }
    block
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(block: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: C's contract.
    unsafe { reallocate(block, size) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(block: *mut u8, count: usize, size: usize) -> *mut u8 {
    // SAFETY: C's contract.
    count.checked_mul(size).map_or_else(
        || fail(libc::ENOMEM),
        |size| unsafe { reallocate(block, size) },
    )
}

macro_rules! frees {
    ($($name:ident($($ignored:ty),*);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(block: *mut u8 $(, _: $ignored)*) {
            // SAFETY: C's contract.
            unsafe { release(block) }
        }
    )*};
}

frees! {
    free();
    cfree();
    free_sized(usize);
    free_aligned_sized(usize, usize);
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> *mut u8 {
    align.checked_next_power_of_two().map_or_else(
        || fail(libc::EINVAL),
        |align| allocate_uncached(size, align),
    )
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut u8 {
    if align.is_power_of_two() {
        allocate_uncached(size, align)
    } else {
        fail(libc::EINVAL)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut *mut u8, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let Some(block) = thread::current().allocate(size, align) else {
        return libc::ENOMEM;
    };
    // SAFETY: C's contract: `result` is writable.
    unsafe { result.write(block.as_ptr()) };
    0
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> *mut u8 {
    allocate_uncached(size, PAGE)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> *mut u8 {
    size.checked_next_multiple_of(PAGE)
        .map_or_else(|| fail(libc::ENOMEM), |size| allocate_uncached(size, PAGE))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(block: *mut u8) -> usize {
    static GLIBC: Next = Next::new(c"malloc_usable_size");
    // SAFETY: C's contract: the block is null or live. The type is that of this function.
    unsafe {
        if space::contains(block) {
            heap::gross_size(block) - HEADER
        } else {
            GLIBC.get::<unsafe extern "C" fn(*mut u8) -> usize>()(block)
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_pad: usize) -> c_int {
    thread::current().flush();
    heap::trim().into()
}
