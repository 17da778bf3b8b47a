//! What the race checker adds to a run on emulated nodes.

use std::hint::black_box;
use std::time::Duration;

use bounded_incoherence::{Backend, Barrier, Cell, Checker, Node, NodeOptions, SharedArray};
use criterion::Criterion;

use crate::side_by_side::{Contender, compare, looping};

const ELEMENTS: usize = 16 << 10;

fn nodes(is_checked: bool) -> [Node; 2] {
    let (pool, options) = (
        crate::pool(),
        NodeOptions::new().backend(Backend::Emulated).on_demand(),
    );
    let options = if is_checked {
        options.checked(&Checker::new(&pool).unwrap())
    } else {
        options
    };
    pool.join_all(&options).unwrap()
}

/// One node hands an array to another, an element at a time.
fn arrays(name: &str, is_checked: bool) -> Contender<'_> {
    let nodes = nodes(is_checked);
    let [written, read] = nodes
        .each_ref()
        .map(|node| SharedArray::<u32>::attach(node, "array", &[ELEMENTS]).unwrap());
    let mut barriers = nodes
        .each_ref()
        .map(|node| Barrier::attach(node, "barrier", 2).unwrap());
    let mut meet = move || {
        barriers
            .iter_mut()
            .for_each(|barrier| barrier.arrive().unwrap());
        barriers
            .iter_mut()
            .for_each(|barrier| barrier.wait(Duration::MAX).unwrap());
    };
    let mut round = 0;
    looping(name, move || {
        round += 1;
        let (own, part) = (written.own().unwrap(), read.part(0));
        (0..ELEMENTS).for_each(|index| own.set(index, round));
        own.write_back_all();
        meet();
        part.invalidate_all();
        (0..ELEMENTS).for_each(|index| assert_eq!(part.get(index), round));
        meet();
    })
}

/// An update and a pass, then `reads` reads.
fn cells(name: &str, is_checked: bool, reads: usize) -> Contender<'_> {
    let [writer, reader] = nodes(is_checked);
    let (cell, seen) = (
        Cell::create(&writer, "cell", 0_u64).unwrap(),
        Cell::<u64>::open(&reader, "cell").unwrap(),
    );
    looping(name, move || {
        cell.set(1).unwrap();
        reader.reader_engine().unwrap();
        (0..reads).for_each(|_| _ = black_box(seen.get().unwrap()));
    })
}

pub fn overhead(criterion: &mut Criterion) {
    compare(
        criterion,
        "checker-arrays",
        vec![arrays("off", false), arrays("on", true)],
    );
    compare(
        criterion,
        "checker-updates",
        vec![cells("off", false, 1), cells("on", true, 1)],
    );
    compare(
        criterion,
        "checker-reads",
        vec![cells("off", false, 10_000), cells("on", true, 10_000)],
    );
}
