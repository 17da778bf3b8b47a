//! Cache lines, and the bare instructions on them.

use std::arch::asm;
use std::ops::{Deref, Range};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bounded_incoherence::measure::has_clflushopt_and_clwb;
use memmap2::MmapRaw;
use serde::Serialize;

pub const LINE: usize = size_of::<Line>();

#[repr(align(64))]
pub struct Line(AtomicU64);

impl Line {
    /// An atomic load, so the compiler keeps it.
    pub fn load(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn store(&self, value: u64) {
        self.0.store(value, Relaxed);
    }
}

/// Lines in a mapping that nothing else uses.
pub struct Arena {
    map: MmapRaw,
    bytes: Range<usize>,
}

impl Arena {
    pub fn new(map: MmapRaw, bytes: Range<usize>) -> Arena {
        assert!(
            bytes.start.is_multiple_of(LINE) && bytes.start <= bytes.end && bytes.end <= map.len()
        );
        let arena = Arena { map, bytes };
        arena.iter().for_each(|line| line.store(1));
        arena
    }
}

impl Deref for Arena {
    type Target = [Line];

    fn deref(&self) -> &[Line] {
        let start = self.map.as_mut_ptr().wrapping_add(self.bytes.start);
        // SAFETY: `new` checked alignment and bounds, and lines are only accessed atomically.
        unsafe { std::slice::from_raw_parts(start.cast(), self.bytes.len() / LINE) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Instruction {
    Clflush,
    Clflushopt,
    Clwb,
}

impl Instruction {
    pub const ALL: [Instruction; 3] = [Self::Clflush, Self::Clflushopt, Self::Clwb];

    pub fn name(self) -> &'static str {
        match self {
            Self::Clflush => "clflush",
            Self::Clflushopt => "clflushopt",
            Self::Clwb => "clwb",
        }
    }

    #[inline]
    pub fn is_present(self) -> bool {
        match self {
            Self::Clflush => true,
            Self::Clflushopt => has_clflushopt_and_clwb().0,
            Self::Clwb => has_clflushopt_and_clwb().1,
        }
    }

    /// What the runtime invalidates with on this CPU.
    pub fn for_invalidating() -> Flush {
        (Self::Clflushopt.flush()).unwrap_or(Flush(Self::Clflush))
    }

    /// What the runtime writes back with on this CPU.
    pub fn for_writing_back() -> Flush {
        Self::Clwb.flush().unwrap_or_else(Self::for_invalidating)
    }

    pub fn flush(self) -> Option<Flush> {
        self.is_present().then_some(Flush(self))
    }
}

/// An instruction that this CPU has.
#[derive(Clone, Copy)]
pub struct Flush(Instruction);

impl Flush {
    /// Flushes `lines`, and waits for that with one `mfence`.
    #[inline(always)]
    pub fn batch<'a>(self, lines: impl IntoIterator<Item = &'a Line>) {
        macro_rules! each {
            ($code:literal) => {
                for line in lines {
                    // SAFETY: the CPU has the instruction, a reference is mapped, and no value changes.
                    unsafe { asm!($code, in(reg) line, options(nostack, preserves_flags)) }
                }
            };
        }
        match self.0 {
            Instruction::Clflush => each!("clflush [{}]"),
            Instruction::Clflushopt => each!("clflushopt [{}]"),
            Instruction::Clwb => each!("clwb [{}]"),
        }
        fence();
    }
}

#[inline(always)]
pub fn fence() {
    // SAFETY: the instruction has no operands.
    unsafe { asm!("mfence", options(nostack, preserves_flags)) };
}
