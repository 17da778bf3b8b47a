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
        // The first fence keeps the flushes behind the load that called for them. The second is
        // not an `sfence`, which would let later loads pass.
        // SAFETY: as in `write_back`.
        unsafe {
            asm!("mfence", options(nostack, preserves_flags));
            if self.clflushopt {
                each_line!("clflushopt", base, runs);
            } else {
                each_line!("clflush", base, runs);
            }
            asm!("mfence", options(nostack, preserves_flags));
        }
    }
}
