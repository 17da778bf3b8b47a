//! Forking in a thread whose stack, signal stack or control block is in the heap.
//!
//! Where a fork copies, the child has no heap until `copy` has moved it into place. Up to then it
//! must run on another stack, and the kernel must have no cause to write to the heap.

use core::arch::naked_asm;
use core::ffi::{CStr, c_int, c_void};
use core::ops::Range;

use libc::pid_t;

use crate::extents::Kind;
use crate::space::Space;
use crate::sys::{self, Next, PAGE, READ_WRITE};
use crate::windows;

pub type Start = unsafe extern "C" fn(*mut c_void) -> c_int;

/// From the thread pointer to the area for restartable sequences. Absent before glibc 2.35.
static RSEQ_OFFSET: Next = Next::new(c"__rseq_offset");

pub fn resolve() {
    RSEQ_OFFSET.resolve();
}

/// Calls `start` on the stack that ends at `top`.
///
/// # Safety
/// The stack is unused and large enough, and `start` may be called with `argument`.
#[unsafe(naked)]
pub unsafe extern "C" fn call_on(argument: *mut c_void, start: Start, top: usize) -> c_int {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "and rdx, -16",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}

/// Runs `fork` on a stack outside the heap, where a coroutine's may be: a copy of that would lack
/// whatever the stack did between the copy and the fork.
pub fn off_the_heap(mut fork: &mut dyn FnMut() -> pid_t) -> pid_t {
    const STACK: usize = 1 << 20;
    unsafe extern "C" fn enter(fork: *mut c_void) -> pid_t {
        // SAFETY: it is the argument of `off_the_heap`.
        unsafe { (*fork.cast::<&mut dyn FnMut() -> pid_t>())() }
    }
    if !windows::contains((&raw mut fork).cast()) {
        return fork();
    }
    // SAFETY: the stack is new, and only this call uses it.
    unsafe {
        let stack =
            match sys::reserve(STACK).and_then(|at| sys::map_zeros(at..at + STACK, READ_WRITE)) {
                Ok(stack) => stack,
                failure => return sys::for_c(failure) as pid_t,
            };
        // The kernel takes a signal stack that we have left for unused, and would write over it.
        let mask = (SignalStack::current().flags & libc::SS_ONSTACK != 0).then(hold_signals);
        let pid = call_on((&raw mut fork).cast(), enter, stack + STACK);
        mask.map(|mask| change_mask(libc::SIG_SETMASK, mask));
        sys::unmap(stack..stack + STACK);
        pid
    }
}

/// What a thread does without while its fork copies.
pub struct SetAside {
    mask: u64,
    signal_stack: Option<SignalStack>,
    control_block: Option<ControlBlock>,
}

impl SetAside {
    /// Fails, and says why, if the child could not start.
    pub fn take(space: &Space) -> Result<SetAside, ()> {
        let is_copied = |range: Range<usize>| {
            (space.extents.within(range)).any(|extent| extent.kind == Kind::Shared)
        };
        let control_block = is_copied(thread_pointer()..thread_pointer() + PAGE)
            .then(ControlBlock::detach)
            .transpose()?;
        // A handler would change the heap after it was copied, or run in a child that has none.
        let mask = hold_signals();
        change_mask(libc::SIG_UNBLOCK, bit(libc::SIGSEGV));
        let signal_stack = Some(SignalStack::current())
            .filter(|stack| is_copied(stack.start..stack.start.saturating_add(stack.len)));
        if signal_stack.is_some() {
            SignalStack::NONE.install();
        }
        Ok(SetAside {
            mask,
            signal_stack,
            control_block,
        })
    }

    /// On either side of the fork, once it has a heap. Not in the handler for faults, whose return
    /// would undo it.
    pub fn restore(self) {
        if let Some(control_block) = self.control_block {
            control_block.attach();
        }
        if let Some(stack) = self.signal_stack {
            stack.install();
        }
        change_mask(libc::SIG_SETMASK, self.mask);
    }
}

const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

/// Blocks all signals but those that an instruction raises, and returns the former mask.
fn hold_signals() -> u64 {
    let raised = bit(libc::SIGSEGV) | bit(libc::SIGBUS) | bit(libc::SIGTRAP) | bit(libc::SIGSYS);
    change_mask(libc::SIG_BLOCK, !raised)
}

/// Returns the former mask.
pub fn change_mask(how: c_int, signals: u64) -> u64 {
    let mut former = 0_u64;
    let (new, old) = (&raw const signals as usize, &raw mut former as usize);
    // SAFETY: both sets are of 8 bytes.
    let _ = unsafe { sys::call(libc::SYS_rt_sigprocmask, [how as usize, new, old, 8]) };
    former
}

/// A `stack_t` that is `Send`.
#[repr(C)]
struct SignalStack {
    start: usize,
    flags: c_int,
    len: usize,
}

impl SignalStack {
    const NONE: SignalStack = SignalStack {
        start: 0,
        flags: libc::SS_DISABLE,
        len: 0,
    };

    fn current() -> SignalStack {
        let mut stack = SignalStack::NONE;
        // SAFETY: the kernel writes one `stack_t`.
        let _ = unsafe { sys::call(libc::SYS_sigaltstack, [0, &raw mut stack as usize]) };
        stack
    }

    fn install(self) {
        // SAFETY: the kernel reads one `stack_t`, which is none or the one that the thread had.
        let _ = unsafe { sys::call(libc::SYS_sigaltstack, [&raw const self as usize]) };
    }
}

fn thread_pointer() -> usize {
    // SAFETY: pthread_self has no preconditions.
    unsafe { libc::pthread_self() as usize }
}

/// The kernel's ties to glibc's record of a thread, which is at the top of a stack that was given
/// to `pthread_attr_setstack`.
struct ControlBlock {
    /// Where the thread's id is. The kernel cannot write the child's there.
    id_at: usize,
    /// The kernel kills a child whose area for restartable sequences is not mapped.
    had_sequences: bool,
}

impl ControlBlock {
    fn detach() -> Result<ControlBlock, ()> {
        let refuse = |cause: &str| {
            sys::warn(format_args!(
                "cannot fork: this thread's stack came from malloc and has no copy-on-write, as on \
                 a DAX device, and {cause}; take the stack from mmap"
            ))
        };
        if fork_blocks_faults() {
            refuse("glibc is 2.41 or later");
            return Err(());
        }
        let id_at = id_address().ok_or_else(|| refuse("the kernel refuses PR_GET_TID_ADDRESS"))?;
        Ok(ControlBlock {
            id_at,
            had_sequences: register_sequences(false),
        })
    }

    fn attach(self) {
        // A bare system call gives its child no address, and leaves the parent's id in place.
        if self.id_at != 0 && id_address() == Some(self.id_at) {
            // SAFETY: the word is this thread's id, which the parent writes as it was.
            unsafe {
                let id = sys::call(libc::SYS_gettid, []).unwrap_or(0);
                (self.id_at as *mut pid_t).write_volatile(id as pid_t);
            }
        }
        if self.had_sequences {
            register_sequences(true);
        }
    }
}

/// From 2.41, glibc's child writes to its control block with all signals blocked, so that no fault
/// can bring the heap in.
fn fork_blocks_faults() -> bool {
    // SAFETY: the version is a static C string.
    let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) };
    let numbers = version.to_str().unwrap_or("").split('.');
    numbers
        .map(|number| number.parse().unwrap_or(0))
        .ge([2_u32, 41])
}

fn id_address() -> Option<usize> {
    let mut address = 0_usize;
    let arguments = [libc::PR_GET_TID_ADDRESS as usize, &raw mut address as usize];
    // SAFETY: the kernel writes one pointer.
    unsafe { sys::call(libc::SYS_prctl, arguments) }.ok()?;
    Some(address)
}

/// Registers glibc's area for restartable sequences, or withdraws it. Tells whether that was done.
fn register_sequences(is_wanted: bool) -> bool {
    // The length and the signature must be those that glibc gave.
    const LEN: usize = 32;
    const SIGNATURE: usize = 0x5305_3053;
    const UNREGISTER: usize = 1;
    if !RSEQ_OFFSET.is_resolved() {
        return false;
    }
    // SAFETY: the symbol is a `ptrdiff_t`, and the area lasts as long as the thread.
    unsafe {
        let area = thread_pointer().wrapping_add_signed(*RSEQ_OFFSET.resolve().cast::<isize>());
        let flags = if is_wanted { 0 } else { UNREGISTER };
        sys::call(libc::SYS_rseq, [area, LEN, flags, SIGNATURE]).is_ok()
    }
}
