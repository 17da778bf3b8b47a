//! Stepping off a stack that is in the heap, as a coroutine's may be.

use std::arch::asm;

use crate::space;
use crate::sys::Lock;

#[repr(align(16))]
pub struct Stack([u8; 128 << 10]);

impl Stack {
    pub const fn new() -> Stack {
        Stack([0; _])
    }

    pub fn top(&mut self) -> *mut u8 {
        self.0.as_mut_ptr_range().end
    }
}

/// Runs `work` on a stack outside the heap: copying the heap and then mapping the copy would undo
/// whatever a stack in it had done between the two. Signals must be blocked.
pub fn outside_heap(mut work: &mut dyn FnMut()) {
    static SPARE: Lock<Stack> = Lock::new(Stack::new());
    extern "C" fn enter(work: &mut &mut dyn FnMut()) {
        work();
    }
    if !space::contains((&raw mut work).cast()) {
        return work();
    }
    let mut spare = SPARE.lock();
    // SAFETY: the spare stack is ours and aligned, and `enter` preserves r12 and cannot unwind.
    unsafe {
        asm!(
            "mov r12, rsp",
            "mov rsp, {top}",
            "call {enter}",
            "mov rsp, r12",
            top = in(reg) spare.top(),
            enter = sym enter,
            in("rdi") &raw mut work,
            out("r12") _,
            clobber_abi("C"),
        );
    }
}
