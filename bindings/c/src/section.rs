//! Structures of one's own: their roots, and reading them.

use std::cell::Cell;
use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::ptr;

use bounded_incoherence::__private::{ThisThread, enter_from_c};
use bounded_incoherence::{Guard, Link, Plain, Root, Shared};

use crate::arguments::{required, text};
use crate::node::{bi_node, node_of};
use crate::status::{
    BI_OK, BI_WRONG_TYPE, Outcome, Stop, bi_status, caught, close, give, outcome_of, run,
};

/// A pointer from one place in a pool to an object in it. All zeros is the null link. Follow it with
/// `bi_dereference` and change it with `bi_assign_pointer`, and in no other way.
#[repr(C)]
pub struct bi_link {
    opaque: u64,
}

/// A C object is a slice of these. Only C knows which are links, and Rust reads no other.
#[derive(Default, Plain)]
#[repr(C)]
pub(crate) struct CWord {
    link: Link<[CWord]>,
}

// An object of nothing but links would be made fresh link by link, and its data never.
const _: () = assert!(CWord::HAS_LINKS && !CWord::IS_ALL_LINKS);

pub(crate) type Object<'g> = Shared<'g, [CWord]>;

const TYPE_BYTES: usize = 120;

/// Its spelling is stored with each root, so its names must not change.
#[derive(Plain)]
#[repr(C)]
struct CRoot {
    link: Link<[CWord]>,
    type_name: [u8; TYPE_BYTES],
}

/// A link that any node finds by its name, and from which a structure of your own hangs.
///
/// Owner: the caller, until `bi_root_close`. Threads: any, at once.
pub struct bi_root(Root<CRoot>);

/// A read section. While it lasts, nothing that was read through it is reused.
///
/// Owner: the caller, usually on its stack. It must not be copied while it is open.
/// Threads: only the one that entered it.
#[repr(C)]
pub struct bi_section {
    /// The fields are this header's and the library's alone.
    depth: *mut u64,
    first_error: bi_status,
    opaque: [u64; 3],
}

/// What a `bi_section` holds. Programs have the header's `bi_exit_inline` compiled in, which knows
/// the first two fields. A release whose sections end otherwise must leave `depth` null.
#[repr(C)]
pub(crate) struct Section {
    /// Null unless the section is open, and so has a guard.
    depth: *mut u64,
    first_error: Cell<bi_status>,
    guard: MaybeUninit<Guard<'static>>,
}

const _: () = assert!(size_of::<Section>() <= size_of::<bi_section>());
const _: () = assert!(align_of::<Section>() <= align_of::<bi_section>());

impl Section {
    /// # Safety
    ///
    /// `section` is null, or this thread has given it to `bi_enter` and does not exit it during `'s`.
    #[inline(always)]
    pub(crate) unsafe fn at<'s>(section: *mut bi_section) -> Outcome<&'s Section> {
        // SAFETY: the caller's promise.
        required(unsafe { section.cast::<Section>().as_ref() }, "section")
    }

    #[inline(always)]
    pub(crate) fn guard(&self) -> Outcome<&Guard<'_>> {
        match self.depth.is_null() {
            true => Err(self.not_open()),
            // SAFETY: the two are set together.
            false => Ok(unsafe { self.guard.assume_init_ref() }),
        }
    }

    #[cold]
    fn not_open(&self) -> Stop {
        match self.first_error.get() {
            BI_OK => Stop::invalid("the section has ended"),
            status => Stop(status),
        }
    }

    #[cold]
    fn note(&self, stop: Stop) {
        if self.first_error.get() == BI_OK {
            self.first_error.set(stop.0);
        }
    }
}

/// # Safety
///
/// `link` is null, or can be read during `'a`.
#[inline(always)]
pub(crate) unsafe fn link_at<'a>(link: *const bi_link) -> Outcome<&'a Link<[CWord]>> {
    if !link.is_aligned() {
        return Err(Stop::invalid("the link is not aligned to 8 bytes"));
    }
    // SAFETY: the caller's promise, and a link is one word, any value of which is valid.
    required(unsafe { link.cast::<Link<[CWord]>>().as_ref() }, "link")
}

/// The address of what a link led to, where its reader expects `size` bytes.
#[inline(always)]
pub(crate) fn address_of(object: Option<Object<'_>>, size: usize) -> Outcome<*const c_void> {
    match object {
        None => Ok(ptr::null()),
        Some(object) if size <= size_of_val(&*object) => Ok(object.as_ptr().cast()),
        Some(object) => Err(too_small(size_of_val(&*object), size)),
    }
}

#[cold]
fn too_small(actual: usize, expected: usize) -> Stop {
    let message = format!("the link leads to an object of {actual} bytes, not {expected}");
    Stop::error(BI_WRONG_TYPE, message)
}

fn padded(type_name: &str) -> Outcome<[u8; TYPE_BYTES]> {
    let (mut padded, len) = ([0; TYPE_BYTES], type_name.len());
    let too_long = || {
        Stop::invalid(format_args!(
            "a type's name has at most {TYPE_BYTES} bytes, not {len}"
        ))
    };
    (padded.get_mut(..len).ok_or_else(too_long)?).copy_from_slice(type_name.as_bytes());
    Ok(padded)
}

/// Creates the root `name`, with a null link. `type_name` is any text of up to 120 bytes that stands
/// for the layout of your objects. Change it whenever that changes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_root_create(
    node: Option<&bi_node>,
    name: *const c_char,
    type_name: *const c_char,
    out: Option<&mut *mut bi_root>,
) -> bi_status {
    give(out, || {
        // SAFETY: by the header's rules.
        let (name, type_name) = unsafe { (text(name, "name")?, text(type_name, "type_name")?) };
        let (link, type_name) = (Link::null(), padded(type_name)?);
        Ok(bi_root(Root::create(
            node_of(node)?,
            name,
            CRoot { link, type_name },
        )?))
    })
}

/// Finds the root `name`. Fails with `BI_WRONG_TYPE` unless it was created with this `type_name`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_root_open(
    node: Option<&bi_node>,
    name: *const c_char,
    type_name: *const c_char,
    out: Option<&mut *mut bi_root>,
) -> bi_status {
    give(out, || {
        // SAFETY: by the header's rules.
        let (name, expected) = unsafe { (text(name, "name")?, text(type_name, "type_name")?) };
        let root = Root::<CRoot>::open(node_of(node)?, name)?;
        if root.type_name != padded(expected)? {
            let found = String::from_utf8_lossy(&root.type_name);
            let found = found.trim_end_matches('\0');
            let message = format!("root {name:?} holds {found:?}, not {expected:?}");
            return Err(Stop::error(BI_WRONG_TYPE, message));
        }
        Ok(bi_root(root))
    })
}

/// The root's link, which lasts until the handle is closed. NULL for NULL.
#[unsafe(no_mangle)]
pub extern "C" fn bi_root_link(root: Option<&bi_root>) -> *const bi_link {
    root.map_or(ptr::null(), |root| ptr::from_ref(&root.0.link).cast())
}

/// Ends the handle. The structure stays.
#[unsafe(no_mangle)]
pub extern "C" fn bi_root_close(root: Option<Box<bi_root>>) {
    close(root);
}

/// Opens a section, with no flush and no fence. Sections nest, and may end in any order.
/// Each needs its `bi_exit`, which also tells if this call failed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_enter(node: Option<&'static bi_node>, section: *mut bi_section) {
    // SAFETY: by the header's rules.
    unsafe { enter(node, section, ThisThread::find()) }
}

/// For `bi_enter_inline` alone. `thread` is the calling thread's own variable, which starts as NULL.
/// cbindgen:prefix=BI_DIRECT
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_enter_with(
    node: Option<&'static bi_node>,
    section: *mut bi_section,
    thread: *mut *mut c_void,
) {
    // SAFETY: it holds null, or what an earlier call on this thread has stored, which is one pointer.
    let thread = unsafe { &mut *thread.cast::<Option<ThisThread>>() };
    // SAFETY: by the header's rules.
    unsafe { enter(node, section, *thread.get_or_insert_with(find_thread)) }
}

#[cold]
#[inline(never)]
fn find_thread() -> ThisThread {
    ThisThread::find()
}

/// # Safety
///
/// `section` is null or can be written, and the node outlasts it.
#[inline(always)]
unsafe fn enter(node: Option<&'static bi_node>, section: *mut bi_section, thread: ThisThread) {
    if section.is_null() {
        return;
    }
    let fill = |guard, depth, status| {
        let entered = Section {
            depth,
            first_error: Cell::new(status),
            guard,
        };
        // SAFETY: the caller's promise, and there is room.
        unsafe { section.cast::<Section>().write(entered) };
    };
    let status = run(|| {
        let (guard, depth) = enter_from_c(node_of(node)?, thread);
        fill(MaybeUninit::new(guard), depth, BI_OK);
        Ok(())
    });
    if status != BI_OK {
        fill(MaybeUninit::uninit(), ptr::null_mut(), status);
    }
}

/// # Safety
///
/// As for [`Section::at`] and [`link_at`].
#[inline(always)]
unsafe fn follow<const FRESH: bool>(
    section: *mut bi_section,
    link: *const bi_link,
    size: usize,
) -> *const c_void {
    // SAFETY: the caller's promise is the same.
    let Ok(section) = (unsafe { Section::at(section) }) else {
        return ptr::null();
    };
    let followed = caught(|| {
        // SAFETY: the caller's promise is the same.
        let (guard, link) = (section.guard()?, unsafe { link_at(link) }?);
        match FRESH {
            true => address_of(guard.bi_dereference_fresh(link)?, size),
            false => address_of(guard.bi_dereference(link)?, size),
        }
    });
    followed.unwrap_or_else(|stop| {
        section.note(stop);
        ptr::null()
    })
}

/// Follows `link` as this node has it cached, to an object of at least `size` bytes. The object can
/// be read until the section ends. `link` is a root's, or in an object that this section has reached.
///
/// It gives NULL for a null link, and also on an error, which `bi_exit` then returns.
/// cbindgen:prefix=BI_DIRECT
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_dereference(
    section: *mut bi_section,
    link: *const bi_link,
    size: usize,
) -> *const c_void {
    // SAFETY: by the header's rules.
    unsafe { follow::<false>(section, link, size) }
}

/// As `bi_dereference`, for the link as it is in memory now, at the price of a flush.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_dereference_fresh(
    section: *mut bi_section,
    link: *const bi_link,
    size: usize,
) -> *const c_void {
    // SAFETY: by the header's rules.
    unsafe { follow::<true>(section, link, size) }
}

/// Ends the section. It returns the first error of its `bi_enter` and its dereferences, so a NULL
/// from those was a null link only if this gives `BI_OK`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_exit(section: *mut bi_section) -> bi_status {
    run(|| {
        // SAFETY: by the header's rules, this thread has entered it, and nothing else is using it.
        let section = required(unsafe { section.cast::<Section>().as_mut() }, "section")?;
        section.guard()?;
        section.depth = ptr::null_mut();
        // SAFETY: it was open until now, so it has a guard that nothing will use again.
        unsafe { section.guard.assume_init_drop() };
        outcome_of(section.first_error.get())
    })
}
