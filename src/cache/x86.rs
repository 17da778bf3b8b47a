//! The flush instructions. This is the library's only assembly.
//!
//! None of it is `nomem`: the compiler must not move loads or stores across a flush or fence.

use std::arch::asm;
use std::arch::x86_64::{__cpuid, __cpuid_count};
use std::ops::Range;
use std::sync::OnceLock;

use super::LINE;

/// The flush instructions that this CPU has beyond `clflush`, which all have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Instructions {
    pub(crate) clflushopt: bool,
    pub(crate) clwb: bool,
}

macro_rules! each_line {
    ($instruction:literal, $base:expr, $runs:expr) => {
        for run in $runs {
            for line in run.clone() {
                asm!(concat!($instruction, " [{}]"), in(reg) $base.add(line * LINE), options(nostack, preserves_flags));
            }
        }
    };
}

impl Instructions {
    pub(crate) fn detect() -> Instructions {
        // CPUID traps to the hypervisor, so ask once.
        static DETECTED: OnceLock<Instructions> = OnceLock::new();
        *DETECTED.get_or_init(|| {
            #[allow(
                unused_unsafe,
                reason = "CPUID is a safe function only in newer compilers"
            )]
            // SAFETY: every x86-64 CPU has CPUID, and leaf 7 is read only if leaf 0 lists it.
            let features = unsafe {
                if __cpuid(0).eax >= 7 {
                    __cpuid_count(7, 0).ebx
                } else {
                    0
                }
            };
            Instructions {
                clflushopt: features & 1 << 23 != 0,
                clwb: features & 1 << 24 != 0,
            }
        })
    }

    /// # Safety
    ///
    /// The lines numbered by `runs`, counted from `base`, are mapped.
    pub(crate) unsafe fn write_back(self, base: *const u8, runs: &[Range<usize>]) {
        // SAFETY: the lines are mapped, CPUID lists the instruction, and a flush changes no value.
        unsafe {
            if self.clwb {
                each_line!("clwb", base, runs);
                asm!("sfence", options(nostack, preserves_flags));
            } else {
                self.invalidate(base, runs);
            }
        }
    }

    /// # Safety
    ///
    /// As for [`Instructions::write_back`].
    pub(crate) unsafe fn invalidate(self, base: *const u8, runs: &[Range<usize>]) {
        fence();
        // SAFETY: the caller's promise is the same.
        unsafe { self.start_invalidating(base, runs) };
        fence();
    }

    /// Issues the flushes, which complete at the next [`fence`].
    ///
    /// # Safety
    ///
    /// As for [`Instructions::write_back`].
    #[inline]
    pub(crate) unsafe fn start_invalidating(self, base: *const u8, runs: &[Range<usize>]) {
        // SAFETY: as in `write_back`.
        unsafe {
            if self.clflushopt {
                each_line!("clflushopt", base, runs);
            } else {
                each_line!("clflush", base, runs);
            }
        }
    }
}

/// Goes before invalidations, to keep them behind the load that called for them, and after them.
/// An `sfence` would let later loads pass.
#[inline]
pub(crate) fn fence() {
    // SAFETY: the instruction has no operands.
    unsafe { asm!("mfence", options(nostack, preserves_flags)) };
}

/// Asks for the line at `address`, which need not be mapped.
#[inline]
pub(crate) fn prefetch(address: *const u8) {
    // SAFETY: a prefetch never faults, and changes no value.
    unsafe {
        asm!("prefetcht0 [{}]", in(reg) address, options(nostack, preserves_flags, readonly))
    };
}
