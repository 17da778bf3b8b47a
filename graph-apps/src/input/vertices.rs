//! Collects edges, and numbers their vertices densely.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::names::Texts;
use super::parse::Batch;
use super::{Error, Graph, Names, memory};

/// Ids up to this always get a table. Beyond it, the table may be half the size of the edges.
const SMALL_TABLE: usize = 1 << 16;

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
                if ceiling as usize <= SMALL_TABLE + edges.len() + lone.len() =>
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

/// Renumbers small ids through a table.
fn close_gaps(
    edges: &mut [[u32; 2]],
    lone: &[u32],
    ceiling: u32,
    threads: usize,
) -> Result<Names, Error> {
    let table: Vec<AtomicU32> = (0..=ceiling).map(|_| AtomicU32::new(0)).collect();
    let mark = |id: u32| {
        // Looking first keeps the threads from taking lines from each other.
        if table[id as usize].load(Relaxed) == 0 {
            table[id as usize].store(1, Relaxed);
        }
    };
    lone.iter().copied().for_each(mark);
    for_each_end(edges, threads, |end| mark(*end));

    let mut table: Vec<u32> = table.into_iter().map(AtomicU32::into_inner).collect();
    let mut ids = Vec::new();
    for (id, slot) in (0..).zip(&mut table).filter(|(_, slot)| **slot != 0) {
        *slot = ids.len() as u32;
        ids.push(id);
    }
    memory::check_fits(ids.len() as u64, edges.len() as u64)?;
    if ids.last().is_some_and(|&last| last >= ids.len() as u64) {
        for_each_end(edges, threads, |end| *end = table[*end as usize]);
    }
    Ok(Names::numbers(ids))
}

fn for_each_end(
    edges: &mut [[u32; 2]],
    threads: usize,
    visit: impl Fn(&mut u32) + Sync + Copy + Send,
) {
    const WORTH_A_THREAD: usize = 1 << 18;
    let ends = edges.as_flattened_mut();
    let mut shares = ends.chunks_mut(ends.len().div_ceil(threads).max(WORTH_A_THREAD));
    let own = shares.next().unwrap_or_default();
    std::thread::scope(|scope| {
        for share in shares {
            scope.spawn(move || share.iter_mut().for_each(visit));
        }
        own.iter_mut().for_each(visit);
    });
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
