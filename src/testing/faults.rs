//! Breaks the protocol on purpose, so that a test can show that it notices. Not a stable interface.

use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub use crate::cache::Rule;
use crate::cache::{Cache, LINE, mix};
pub use crate::crash::armed::{CRASH_POINTS, before_flush, crash_at, interrupt};
use crate::{Host, Node, NodeOptions};

impl Host {
    /// Kills whatever is in the middle of a call here, and is not a member. Each death can be proved
    /// once that call has returned.
    #[doc(hidden)]
    pub fn kill_callers(&self) -> crate::Result<()> {
        let members = self.open().and_then(|pool| {
            pool.as_coroner(|coroner, _| {
                let nodes = coroner.live_nodes().into_iter();
                Ok(nodes.map(|node| coroner.token_of(node)).collect())
            })
        });
        let members: Vec<u64> = members?;
        self.kill_where(|token| !members.contains(&token))
    }

    /// The same, members too. Their deaths can be proved once their handles are dropped.
    #[doc(hidden)]
    pub fn kill_all(&self) -> crate::Result<()> {
        self.kill_where(|_| true)
    }
}

impl Node {
    /// Leaves out `rule` from now on.
    ///
    /// # Safety
    ///
    /// Objects may then change under references to them. Read only through volatile or atomic loads,
    /// or stage the run so that no reference is in use at such a moment.
    #[doc(hidden)]
    pub unsafe fn omit(&self, rule: Rule) {
        self.core.cache.omit(rule);
    }
}

impl NodeOptions {
    /// Leaves out `rule` from the start of joining.
    ///
    /// # Safety
    ///
    /// As for [`Node::omit`].
    #[doc(hidden)]
    pub unsafe fn omitting(mut self, rule: Rule) -> NodeOptions {
        self.omitted.push(rule);
        self
    }
}

thread_local! {
    static DICE: Cell<Option<u64>> = const { Cell::new(None) };
}

/// From now on, the pool ids, hash keys and tokens that this thread draws follow from `seed`.
pub fn seed_randomness(seed: u64) {
    DICE.set(Some(mix(seed)));
}

pub(crate) fn next_seeded() -> Option<u64> {
    DICE.set(Some(DICE.get()?.wrapping_add(1)));
    DICE.get().map(mix)
}

const POISON: u64 = 0xdead_dead_dead_dead;
static IS_POISONING: AtomicBool = AtomicBool::new(false);
static REUSES: AtomicU64 = AtomicU64::new(0);

/// From now on, every node of this process fills a block with the returned word as soon as it
/// takes the block for unreachable.
pub fn poison_freed_blocks() -> u64 {
    IS_POISONING.store(true, Relaxed);
    POISON
}

/// The allocations that got a poisoned block since the previous call.
pub fn take_reuses() -> u64 {
    REUSES.swap(0, Relaxed)
}

/// The poison is in memory before anybody else can get the block.
#[inline]
pub(crate) fn poison(cache: &Cache, lines: &Range<usize>) {
    static POISONED: [[u8; 8]; 512] = [POISON.to_le_bytes(); 512];
    if IS_POISONING.load(Relaxed) {
        let (start, end) = (lines.start * LINE, lines.end * LINE);
        // The first word may be a block's header, which readers check.
        let mut first = POISONED;
        first[0] = cache.load(start).to_le_bytes();
        for offset in (start..end).step_by(size_of_val(&POISONED)) {
            let words = if offset == start { &first } else { &POISONED };
            let bytes = words.as_flattened();
            // SAFETY: the protocol says that nobody can reach the lines, and a test that finds
            // otherwise reads them only by volatile loads.
            unsafe { cache.stream_bytes(offset, &bytes[..bytes.len().min(end - offset)]) };
        }
    }
}

#[inline]
pub(crate) fn note_allocation(cache: &Cache, block: usize) {
    if IS_POISONING.load(Relaxed) && cache.load(block + 8) == POISON {
        REUSES.fetch_add(1, Relaxed);
    }
}
