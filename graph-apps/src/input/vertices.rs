//! Collects edges, and numbers their vertices densely.

use std::hash::BuildHasher;

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::names::Texts;
use super::parse::Batch;
use super::{Error, Graph, Names, memory};

/// Ids are ranked in a bitmap unless it would span more than this many for each edge.
const IDS_PER_EDGE: usize = 8;
const MAX_BITMAPS: usize = 4;

pub(super) struct Collector {
    edges: Vec<[u32; 2]>,
    weights: Vec<f32>,
    /// What the ends in `edges` mean.
    index: Index,
}

enum Index {
    /// The file's own ids, all of which fit so far. `ceiling` is at least the greatest, and less
    /// than twice it.
    Narrow {
        lone: Vec<u32>,
        ceiling: u32,
    },
    Wide(Sparse),
    Text(Interner),
}

impl Collector {
    pub fn new(numeric: bool) -> Self {
        let index = if numeric {
            Index::Narrow {
                lone: Vec::new(),
                ceiling: 0,
            }
        } else {
            Index::Text(Interner::default())
        };
        Self {
            edges: Vec::new(),
            weights: Vec::new(),
            index,
        }
    }

    pub fn edge_count(&self) -> u64 {
        self.edges.len() as u64
    }

    /// The vertices' names so far, if they are text.
    pub fn texts(&self) -> Option<&Texts> {
        match &self.index {
            Index::Text(interner) => Some(&interner.texts),
            _ => None,
        }
    }

    pub fn add(&mut self, batch: &Batch) -> Result<(), Error> {
        memory::reserve(&mut self.edges, batch.edges.len())?;
        memory::reserve(&mut self.weights, batch.weights.len())?;
        self.weights.extend_from_slice(&batch.weights);
        let edges = batch.edges.iter();
        let vertices = match &mut self.index {
            Index::Narrow { lone, ceiling } => {
                let bits = |ids: &[u64]| ids.iter().fold(0, |bits, id| bits | id);
                let Ok(bits) = u32::try_from(bits(batch.edges.as_flattened()) | bits(&batch.lone))
                else {
                    self.index = Index::Wide(Sparse::take_over(&mut self.edges, lone));
                    self.weights
                        .truncate(self.weights.len() - batch.weights.len());
                    return self.add(batch);
                };
                *ceiling |= bits;
                lone.extend(batch.lone.iter().map(|&id| id as u32));
                self.edges
                    .extend(edges.map(|edge| edge.map(|id| id as u32)));
                0
            }
            Index::Wide(sparse) => {
                batch.lone.iter().for_each(|&id| _ = sparse.number(id));
                self.edges
                    .extend(edges.map(|edge| edge.map(|id| sparse.number(id))));
                sparse.0.len()
            }
            Index::Text(interner) => {
                let numbers: Vec<u32> = batch
                    .names
                    .iter()
                    .map(|name| interner.number(name))
                    .collect();
                self.edges
                    .extend(edges.map(|edge| edge.map(|name| numbers[name as usize])));
                interner.texts.len()
            }
        };
        memory::check_fits(vertices as u64, self.edge_count())
    }

    /// `declared` says that the vertices are `1..=declared`. The graph may have no vertex.
    pub fn finish(self, declared: Option<u32>, threads: usize) -> Result<Graph, Error> {
        let Self {
            mut edges,
            mut weights,
            index,
        } = self;
        edges.shrink_to_fit();
        weights.shrink_to_fit();
        let names = match (index, declared) {
            (Index::Text(interner), _) => Names::text(interner.texts),
            (Index::Wide(sparse), _) => sparse.sort(&mut edges, threads)?,
            (Index::Narrow { .. }, Some(count)) => {
                for_each_end(&mut edges, threads, |end| *end -= 1);
                Names::range(1, count)
            }
            (Index::Narrow { lone, ceiling }, None)
                if ceiling as usize <= IDS_PER_EDGE * (edges.len() + lone.len()) =>
            {
                close_gaps(&mut edges, &lone, ceiling, threads)?
            }
            (Index::Narrow { lone, .. }, None) => {
                Sparse::take_over(&mut edges, &lone).sort(&mut edges, threads)?
            }
        };
        Ok(Graph::new(
            names,
            edges,
            (!weights.is_empty()).then_some(weights),
        ))
    }
}

/// Renumbers small ids by their rank in a bitmap. At two bits an id that stays in the cache long
/// after a table of new numbers would have left it.
fn close_gaps(
    edges: &mut [[u32; 2]],
    lone: &[u32],
    ceiling: u32,
    threads: usize,
) -> Result<Names, Error> {
    let place = |id: u32| ((id / 32) as usize, 1u32 << (id % 32));
    let mark = |ids: &[u32]| {
        let mut bitmap = vec![0u32; ceiling as usize / 32 + 1];
        for (word, bit) in ids.iter().copied().map(place) {
            bitmap[word] |= bit;
        }
        bitmap
    };
    // A bitmap for each thread: in a shared one they would keep taking lines from each other.
    let mut bitmap = mark(lone);
    for other in in_shares(edges, threads.min(MAX_BITMAPS), |ends| mark(ends)) {
        bitmap
            .iter_mut()
            .zip(other)
            .for_each(|(word, more)| *word |= more);
    }

    let count = bitmap.iter().map(|word| u64::from(word.count_ones())).sum();
    memory::check_fits(count, edges.len() as u64)?;
    let mut ids = Vec::with_capacity(count as usize);
    // Each word, and the number of ids before it.
    let mut ranked = Vec::with_capacity(bitmap.len());
    for (first, mut bits) in (0u64..).step_by(32).zip(bitmap) {
        ranked.push((bits, ids.len() as u32));
        while bits != 0 {
            ids.push(first + u64::from(bits.trailing_zeros()));
            bits &= bits - 1;
        }
    }
    if ids.last().is_some_and(|&last| last >= count) {
        let ranked = ranked.as_slice();
        for_each_end(edges, threads, move |end| {
            let (word, bit) = place(*end);
            let (bits, before) = ranked[word];
            *end = before + (bits & (bit - 1)).count_ones();
        });
    }
    Ok(Names::numbers(ids))
}

fn for_each_end(edges: &mut [[u32; 2]], threads: usize, visit: impl Fn(&mut u32) + Sync + Copy) {
    in_shares(edges, threads, |ends| ends.iter_mut().for_each(visit));
}

/// Divides the ends of the edges among threads.
fn in_shares<T: Send>(
    edges: &mut [[u32; 2]],
    threads: usize,
    work: impl Fn(&mut [u32]) -> T + Sync,
) -> Vec<T> {
    const WORTH_A_THREAD: usize = 1 << 16;
    let ends = edges.as_flattened_mut();
    let mut shares = ends.chunks_mut(ends.len().div_ceil(threads).max(WORTH_A_THREAD));
    let own = shares.next().unwrap_or_default();
    std::thread::scope(|scope| {
        let helpers: Vec<_> = shares.map(|share| scope.spawn(|| work(share))).collect();
        let mut results = vec![work(own)];
        results.extend(helpers.into_iter().map(|helper| {
            helper
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        }));
        results
    })
}

/// Numbers ids in order of appearance.
#[derive(Default)]
struct Sparse(HashMap<u64, u32>);

impl Sparse {
    fn take_over(edges: &mut [[u32; 2]], lone: &[u32]) -> Self {
        let mut sparse = Self::default();
        lone.iter().for_each(|&id| _ = sparse.number(id.into()));
        for end in edges.as_flattened_mut() {
            *end = sparse.number((*end).into());
        }
        sparse
    }

    #[inline]
    fn number(&mut self, id: u64) -> u32 {
        let next = self.0.len() as u32;
        *self.0.entry(id).or_insert(next)
    }

    /// Renumbers the vertices in the order of their ids.
    fn sort(self, edges: &mut [[u32; 2]], threads: usize) -> Result<Names, Error> {
        memory::check_fits(self.0.len() as u64, edges.len() as u64)?;
        let mut pairs: Vec<(u64, u32)> = self.0.into_iter().collect();
        pairs.sort_unstable();
        let mut ranks = vec![0; pairs.len()];
        for (rank, &(_, number)) in (0..).zip(&pairs) {
            ranks[number as usize] = rank;
        }
        for_each_end(edges, threads, |end| *end = ranks[*end as usize]);
        Ok(Names::numbers(pairs.iter().map(|&(id, _)| id).collect()))
    }
}

/// Numbers names in order of appearance.
#[derive(Default)]
struct Interner {
    texts: Texts,
    numbers: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Interner {
    fn number(&mut self, name: &[u8]) -> u32 {
        let Self {
            texts,
            numbers,
            hasher,
        } = self;
        let text = |number: &u32| texts.get(*number as usize);
        match numbers.entry(
            hasher.hash_one(name),
            |number| text(number) == name,
            |number| hasher.hash_one(text(number)),
        ) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(slot) => {
                texts.push(name);
                *slot.insert(texts.len() as u32 - 1).get()
            }
        }
    }
}
