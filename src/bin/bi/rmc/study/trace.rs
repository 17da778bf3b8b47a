//! Running searches: timing them, and counting the lines and pages that they touch.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Context, ensure};
use bounded_incoherence::rmc::Region;
use bounded_incoherence::rmc::allocator_api2::vec::Vec as RegionVec;

use super::btree::{PAGE_WORDS, Shape, Tree, key_of, random};

const LINE_WORDS: usize = 8;

/// What one search does, on average.
#[derive(Clone, Copy)]
pub struct Search {
    pub lines: f64,
    pub pages: f64,
    /// Pages that remote swap would have had to fetch.
    pub faults: f64,
    pub measured_ns: f64,
}

/// The `n`th key to look for, and what it should find. Every other one is absent.
fn query(n: usize, keys: usize) -> (u64, Option<u64>) {
    let rank = (random(!0 / 2 + n) % keys as u64) as usize;
    if n.is_multiple_of(2) {
        (key_of(rank), Some(rank as u64))
    } else {
        (key_of(rank) + 1, None)
    }
}

/// Builds a tree in `region` and searches it. Swap has `local_pages` to keep its pages in.
pub fn search(
    region: &Region,
    shape: Shape,
    searches: usize,
    local_pages: usize,
) -> anyhow::Result<Search> {
    let tree = Tree::build(region, shape)?;
    let mut resident = Resident::new(shape.pages(), local_pages);
    let (mut lines, mut pages, mut faults) = (0, 0, 0);
    let mut touched = Vec::new();
    // The first half only brings the resident pages to a steady state.
    for n in 0..2 * searches {
        let (key, expected) = query(n, shape.keys);
        touched.clear();
        let found = tree.search(key, |word| touched.push(word / LINE_WORDS));
        ensure!(
            found == expected,
            "the tree gave {found:?} for key {key}, not {expected:?}"
        );
        let counts = usize::from(n >= searches);
        touched.sort_unstable();
        touched.dedup();
        lines += counts * touched.len();
        touched
            .iter_mut()
            .for_each(|line| *line /= PAGE_WORDS / LINE_WORDS);
        touched.dedup();
        pages += counts * touched.len();
        faults += counts
            * touched
                .iter()
                .filter(|page| !resident.touch(**page))
                .count();
    }
    let start = Instant::now();
    for n in 2 * searches..3 * searches {
        black_box(tree.search(query(n, shape.keys).0, |_| ()));
    }
    let [lines, pages, faults, measured_ns] =
        [lines, pages, faults, start.elapsed().as_nanos() as usize]
            .map(|total| total as f64 / searches as f64);
    Ok(Search {
        lines,
        pages,
        faults,
        measured_ns,
    })
}

/// The nanoseconds of one read at a random place in `bytes` of `region`, with one read outstanding.
pub fn random_read(region: &Region, bytes: usize, reads: usize) -> anyhow::Result<f64> {
    let (mut array, len) = (RegionVec::new_in(region), bytes / 8);
    array
        .try_reserve_exact(len)
        .ok()
        .context("cannot borrow memory for the array")?;
    array.extend((0..len).map(|index| random(index) as usize % len));
    let (start, mut at) = (Instant::now(), 0);
    for read in 0..reads {
        // Adding the count keeps the walk out of short cycles.
        at = array[(at + read) % len];
    }
    black_box(at);
    Ok(start.elapsed().as_nanos() as f64 / reads as f64)
}

/// The pages in local memory under remote swap, which evicts the least recently used.
struct Resident {
    /// A ring through the resident pages and the last index, its head: `[older, newer]`.
    links: Vec<Option<[usize; 2]>>,
    room: usize,
}

impl Resident {
    /// Starts with as many pages as fit, as after building the tree.
    fn new(pages: usize, capacity: usize) -> Resident {
        let mut resident = Resident {
            links: vec![None; pages + 1],
            room: capacity.max(1),
        };
        resident.links[pages] = Some([pages; 2]);
        for page in 0..pages {
            resident.touch(page);
        }
        resident
    }

    /// Returns whether the page was resident.
    fn touch(&mut self, page: usize) -> bool {
        let (head, was_resident) = (self.links.len() - 1, self.unlink(page));
        if self.room == 0 {
            let oldest = self.neighbours(head)[1];
            self.unlink(oldest);
        }
        let newest = std::mem::replace(&mut self.neighbours(head)[0], page);
        self.neighbours(newest)[1] = page;
        self.links[page] = Some([newest, head]);
        self.room -= 1;
        was_resident
    }

    fn unlink(&mut self, page: usize) -> bool {
        let Some([older, newer]) = self.links[page].take() else {
            return false;
        };
        self.neighbours(older)[1] = newer;
        self.neighbours(newer)[0] = older;
        self.room += 1;
        true
    }

    fn neighbours(&mut self, page: usize) -> &mut [usize; 2] {
        self.links[page]
            .as_mut()
            .expect("the ring holds resident pages alone")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_page_goes() {
        let mut resident = Resident::new(4, 2);
        let hits = [2, 0, 2, 3, 0, 3].map(|page| resident.touch(page));
        assert_eq!(hits, [true, false, true, false, false, true]);
    }
}
