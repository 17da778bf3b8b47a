//! Blocks: dlmalloc arenas for most, and a window of its own for each large one, so that freeing
//! it returns its memory to the donors and growing it copies nothing.

use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dlmalloc::Dlmalloc;

use crate::space::{self, ARENAS, SPACE};
use crate::sys::{Guard, Lock, PAGE};

/// The alignment of every block.
pub const ALIGN: usize = 16;
/// The word before each block holds the block's size, this word included. This is dlmalloc's
/// layout, which it has no function to read; large blocks imitate it.
pub const HEADER: usize = 8;
/// The largest size that glibc keeps in its own arenas.
const LARGE: usize = 32 << 20;

pub type Arena = Dlmalloc<Break>;

pub static ARENA: [Lock<Arena>; ARENAS] = {
    let mut arenas = [const { Lock::new(Dlmalloc::new_with_allocator(Break(0))) }; ARENAS];
    let mut window = 0;
    while window < ARENAS {
        let mut arena = Dlmalloc::new_with_allocator(Break(window));
        arena.set_granularity(256 << 10);
        arenas[window] = Lock::new(arena);
        window += 1;
    }
    arenas
};

/// Gives dlmalloc one segment that grows and shrinks at its end, as `sbrk` would.
pub struct Break(usize);

// SAFETY: `alloc` returns bytes of the arena's window that are backed and not yet handed out.
unsafe impl dlmalloc::Allocator for Break {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let mut space = SPACE.lock();
        let used = space.used(self.0);
        match space.extend(self.0, used.saturating_add(size)) {
            Some(()) => ((space::start_of(self.0) + used) as *mut u8, size, 0),
            None => (ptr::null_mut(), 0, 0),
        }
    }

    fn free_part(&self, _: *mut u8, _: usize, new_size: usize) -> bool {
        SPACE.lock().retract(self.0, new_size);
        true
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        true
    }

    fn allocates_zeros(&self) -> bool {
        false
    }

    fn page_size(&self) -> usize {
        PAGE
    }
}

/// # Safety
/// `block` is a live block of ours.
#[inline]
unsafe fn header<'a>(block: *mut u8) -> &'a AtomicUsize {
    // SAFETY: the caller's promise. It is atomic because freeing a neighbour changes a flag in it.
    unsafe { AtomicUsize::from_ptr(block.sub(HEADER).cast()) }
}

/// The block's size with its header: a multiple of `ALIGN`.
///
/// # Safety
/// `block` is a live block of ours.
#[inline]
pub unsafe fn gross_size(block: *mut u8) -> usize {
    // SAFETY: the caller's promise.
    unsafe { header(block) }.load(Relaxed) & !(ALIGN - 1)
}

/// Whether the block has a window of its own, and so began as zeros.
pub fn is_large(block: *mut u8) -> bool {
    space::window_of(block).is_some_and(|window| window >= ARENAS)
}

/// Allocates from arena `home`, unless the block is large. `align` is a power of two.
pub fn allocate(home: usize, size: usize, align: usize) -> Option<NonNull<u8>> {
    if size.checked_add(align)? > isize::MAX as usize {
        return None;
    }
    if size >= LARGE && align <= PAGE {
        // A window that cannot be had is no reason to fail: an arena may have room.
        return allocate_large(size).or_else(|| allocate_in(home, size, align));
    }
    allocate_in(home, size, align)
}

fn allocate_in(arena: usize, size: usize, align: usize) -> Option<NonNull<u8>> {
    // SAFETY: the alignment is a power of two.
    NonNull::new(unsafe { ARENA[arena].lock().c_memalign(align, size) })
}

/// After `allocate` has failed: gives back all spare memory, and tries every arena.
#[cold]
pub fn allocate_anywhere(home: usize, size: usize, align: usize) -> Option<NonNull<u8>> {
    if size.checked_add(align)? > isize::MAX as usize {
        return None;
    }
    trim();
    let mut others = (0..ARENAS).filter(|&arena| arena != home && SPACE.lock().used(arena) > 0);
    allocate(home, size, align).or_else(|| others.find_map(|arena| allocate_in(arena, size, align)))
}

fn allocate_large(size: usize) -> Option<NonNull<u8>> {
    let mut space = SPACE.lock();
    let window = space.vacant_window()?;
    let gross = (size + HEADER).next_multiple_of(ALIGN);
    space.extend(window, PAGE + gross - HEADER)?;
    let block = (space::start_of(window) + PAGE) as *mut u8;
    // SAFETY: the window's first page is backed, and is kept for the header.
    unsafe { header(block) }.store(gross, Relaxed);
    NonNull::new(block)
}

/// Gives back the extents at the arenas' ends that hold no block. Tells whether any arena shrank.
pub fn trim() -> bool {
    let mut shrank = false;
    for (window, arena) in ARENA.iter().enumerate() {
        let mut arena = arena.lock();
        // SAFETY: trimming touches free memory alone.
        shrank |= unsafe { arena.trim(0) };
        let mut space = SPACE.lock();
        let used = space.used(window);
        space.truncate(window, used);
    }
    shrank
}

/// Frees blocks, locking an arena once for each run of blocks that belong to it.
///
/// # Safety
/// The blocks are live blocks of ours.
pub unsafe fn free(blocks: impl IntoIterator<Item = *mut u8>) {
    let mut held: Option<(usize, Guard<Arena>)> = None;
    for block in blocks {
        let Some(window) = space::window_of(block) else {
            continue;
        };
        if window >= ARENAS {
            SPACE.lock().truncate(window, 0);
            continue;
        }
        held.take_if(|(arena, _)| *arena != window);
        let (_, arena) = held.get_or_insert_with(|| (window, ARENA[window].lock()));
        // SAFETY: the block is in this arena's window, so it came from this arena.
        unsafe { arena.c_free(block) };
    }
}

/// Resizes a block within its arena or window. On `None` the block is as it was.
///
/// # Safety
/// `block` is a live block of ours.
pub unsafe fn resize(block: *mut u8, size: usize) -> Option<NonNull<u8>> {
    let window = space::window_of(block)?;
    if (window >= ARENAS) != (size >= LARGE) || size > isize::MAX as usize {
        return None;
    }
    if window < ARENAS {
        // SAFETY: the block came from this arena.
        return NonNull::new(unsafe { ARENA[window].lock().c_realloc(block, size) });
    }
    let mut space = SPACE.lock();
    let gross = (size + HEADER).next_multiple_of(ALIGN);
    match PAGE + gross - HEADER {
        used if used < space.used(window) => space.truncate(window, used),
        used => space.extend(window, used)?,
    }
    // SAFETY: the caller's promise.
    unsafe { header(block) }.store(gross, Relaxed);
    NonNull::new(block)
}
