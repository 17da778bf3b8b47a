//! Reading a pool of format 1. Nothing else in the library knows that format.

use std::ops::Range;
use std::path::Path;

use crate::cache::{Cache, LINE, Lines};
use crate::heap::block::BlockHeader;
use crate::names::RootEntry;
use crate::node::members::{MAX_INCARNATION, Member};
use crate::pool::{Backing, FileLock, FileLocks, Geometry, Header, LINK_REACH, PAGE};
use crate::{Error, Result};

const ROOT_ENTRY_BYTES: usize = 256;
const HIGH_WATER_AT: usize = PAGE;
const ROOT_COUNT_AT: usize = PAGE + LINE;
const MEMBERS_AT: usize = PAGE + 2 * LINE;
/// The top 24 bits of the header of a block that is in use. The rest is the size of its value.
const LIVE: u64 = 1 << 22;

const fn damaged(part: &'static str) -> Error {
    Error::Damaged { part }
}

/// Some lines in use.
pub(super) struct Object {
    pub(super) bytes: Range<usize>,
    /// As format 2 has it. A bulk root has none.
    pub(super) header: Option<BlockHeader>,
}

pub(super) struct OldPool {
    pub(super) backing: Backing,
    pub(super) cache: Cache,
    pub(super) geometry: Geometry,
    pub(super) id: u64,
    segment_bytes: usize,
    segment_table: usize,
    roots: Range<usize>,
    heap: Range<usize>,
}

impl OldPool {
    pub(super) fn open(backing: Backing, is_emulated: bool) -> Result<OldPool> {
        let cache_of = |bytes| match is_emulated {
            true => Cache::emulated(backing.map(bytes)?, None)
                .map_err(Error::io("map a private image of", &backing.path)),
            false => Ok(Cache::hardware(backing.map(bytes)?)),
        };
        let first_page = cache_of(PAGE)?;
        first_page.invalidate(0..PAGE);
        let (geometry, _, id) = Header::fields(&first_page)?;
        let Geometry { bytes, nodes, .. } = geometry;
        if geometry.check().is_err() || bytes > LINK_REACH {
            return Err(damaged("header"));
        }
        if backing.len()? < bytes {
            return Err(Error::Truncated {
                path: backing.path.clone(),
                expected: bytes,
                actual: backing.len()?,
            });
        }
        let segment_bytes = (bytes >> 14).next_power_of_two().max(16 << 10);
        let segment_table = MEMBERS_AT + nodes * (3 * LINE + (nodes * 16).next_multiple_of(LINE));
        let roots = segment_table + (bytes / segment_bytes * 8).next_multiple_of(LINE);
        let logs = roots + (bytes >> 14).clamp(32, 1 << 17) * ROOT_ENTRY_BYTES;
        let start = (logs + nodes * geometry.log_entries * 8).next_multiple_of(PAGE);
        let segments = bytes.checked_sub(start).ok_or(damaged("header"))? / segment_bytes;
        Ok(OldPool {
            cache: cache_of(bytes)?,
            backing,
            geometry,
            id,
            segment_bytes,
            segment_table,
            roots: roots..logs,
            heap: start..start + segments * segment_bytes,
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.backing.path
    }

    pub(super) fn members(&self) -> Result<Vec<Member>> {
        let member = |node| Member::of(self.cache.load_fresh(MEMBERS_AT + node * LINE));
        let members: Vec<Member> = (0..self.geometry.nodes).map(member).collect();
        let is_sound = members.iter().all(|one| one.incarnation <= MAX_INCARNATION);
        is_sound.then_some(members).ok_or(damaged("member line"))
    }

    /// `None` for a member of another kernel. Otherwise, whether its process still holds its lock.
    pub(super) fn is_running(&self, node: usize) -> Result<Option<bool>> {
        let locks = FileLocks::new(&self.backing)?;
        // That of format 1 is the byte after twice its id.
        let is_held = locks.held_by_another(FileLock::Alive(2 * node as u64))?;
        let is_local = self.cache.load(MEMBERS_AT + node * LINE + 8) == locks.scope()?;
        Ok((is_held || is_local).then_some(is_held))
    }

    /// Keeps this host's programs from joining, by the locks that format 1 takes for that.
    #[cfg(feature = "cli")]
    pub(super) fn bar_joiners(&self) -> Result<FileLocks> {
        let locks = FileLocks::new(&self.backing)?;
        for node in 0..self.geometry.nodes {
            if !locks.try_take(FileLock::Alive(2 * node as u64 + 1))? {
                return Err(Error::NodeTaken { node });
            }
        }
        Ok(locks)
    }

    /// The position of its log, and its clock.
    pub(super) fn head(&self, node: usize) -> [u64; 2] {
        let line = MEMBERS_AT + (self.geometry.nodes + node) * LINE;
        [self.cache.load_fresh(line), self.cache.load(line + 8)]
    }

    /// None has a header until [`OldPool::each_object`] has found it.
    pub(super) fn roots(&self) -> Result<Vec<RootEntry>> {
        let count = self.cache.load_fresh(ROOT_COUNT_AT) as usize;
        if count > self.roots.len() / ROOT_ENTRY_BYTES {
            return Err(damaged("root table"));
        }
        let entries = self.roots.start..self.roots.start + count * ROOT_ENTRY_BYTES;
        self.cache.invalidate(entries.clone());
        let decode = |at| RootEntry::decode(&self.cache, at, &self.heap, self.geometry.nodes);
        let roots: Option<_> = entries.step_by(ROOT_ENTRY_BYTES).map(decode).collect();
        roots.ok_or(damaged("root table"))
    }

    /// Visits what is in use, from the lowest, and notes which of `roots` have a header.
    pub(super) fn each_object(
        &self,
        roots: &mut [RootEntry],
        mut visit: impl FnMut(Object),
    ) -> Result<()> {
        // An empty root starts where its block ends, and so may the next one.
        let mut unplaced: hashbrown::HashMap<(usize, bool), &mut RootEntry> = roots
            .iter_mut()
            .map(|root| ((root.area.start, root.area.is_empty()), root))
            .collect();
        for (run, block_bytes) in self.runs()? {
            let Some(block_bytes) = block_bytes else {
                // Without a root, a crash has leaked it.
                let root = unplaced.remove(&(run.start, false));
                if let Some(area) = root.map(|root| root.area.clone()) {
                    let bytes = (area.end <= run.end).then_some(area);
                    visit(Object {
                        bytes: bytes.ok_or(damaged("root table"))?,
                        header: None,
                    });
                }
                continue;
            };
            let blocks = run
                .clone()
                .step_by(block_bytes)
                .take(run.len() / block_bytes);
            let mut headers = Lines::default();
            blocks.clone().for_each(|block| headers.add_word(block));
            self.cache.invalidate_all(&mut headers);
            for block in blocks {
                let word = self.cache.load(block);
                let len = (word << 24 >> 24) as usize;
                if word == 0 || word >> 62 == 2 {
                    continue;
                }
                let is_its = |root: &&mut RootEntry| root.area.len() == len;
                let is_root = unplaced.get(&(block + LINE, len == 0)).is_some_and(is_its);
                // A block does not say how its value is aligned, so it keeps the most that could be.
                let is_possible = |at: &usize| len.is_multiple_of(*at) && at + len <= block_bytes;
                let furthest = [LINE, 32, 16].into_iter().find(is_possible).unwrap_or(8);
                let value_at = if is_root { LINE } else { furthest };
                if word >> 40 != LIVE || value_at + len > block_bytes {
                    return Err(damaged("heap block"));
                }
                if is_root && let Some(root) = unplaced.remove(&(block + LINE, len == 0)) {
                    root.has_header = true;
                }
                visit(Object {
                    bytes: block..block + value_at + len,
                    header: Some(BlockHeader::new(value_at, len)),
                });
            }
        }
        unplaced
            .is_empty()
            .then_some(())
            .ok_or(damaged("root table"))
    }

    /// The runs of segments in use, each with the size of its blocks unless it is bulk.
    fn runs(&self) -> Result<Vec<(Range<usize>, Option<usize>)>> {
        let (cache, fault) = (&self.cache, || damaged("segment table"));
        let used = cache.load_fresh(HIGH_WATER_AT) as usize;
        if used > self.heap.len() / self.segment_bytes {
            return Err(fault());
        }
        cache.invalidate(self.segment_table..self.segment_table + used * 8);
        let (mut runs, mut segment) = (Vec::new(), 0);
        while segment < used {
            let entry = cache.load(self.segment_table + segment * 8);
            let size = (entry >> 32) as usize;
            let (count, block_bytes) = match entry as u16 {
                0 if entry == 0 => {
                    segment += 1;
                    continue;
                }
                1 if size * LINE <= self.segment_bytes => (1, Some(size * LINE)),
                2 => (size, Some(size * self.segment_bytes)),
                3 => (size, None),
                _ => return Err(fault()),
            };
            if size == 0 || segment + count > used {
                return Err(fault());
            }
            let start = self.heap.start + segment * self.segment_bytes;
            runs.push((start..start + count * self.segment_bytes, block_bytes));
            segment += count;
        }
        Ok(runs)
    }
}
