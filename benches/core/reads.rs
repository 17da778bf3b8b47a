//! A read section with one dereference, here and in the libraries for coherent memory.

use std::hint::black_box;
use std::sync::atomic::{AtomicPtr, Ordering};

use bounded_incoherence::{Cell, Link, Node, NodeOptions, Root, Tracking};
use criterion::Criterion;
use seize::Guard;

use crate::side_by_side::{compare, looping};

/// Has a symbol, so that its assembly can be read.
#[unsafe(no_mangle)]
#[inline(never)]
fn bi_section_for_reading(node: &Node, link: &Link<u64>) -> u64 {
    section(node, link)
}

#[inline(always)]
fn section(node: &Node, link: &Link<u64>) -> u64 {
    let guard = node.bi_enter();
    *guard.bi_dereference(link).unwrap().unwrap()
}

pub fn sections(criterion: &mut Criterion) {
    let [writer, reader] = crate::pool().join_all(&NodeOptions::new()).unwrap();
    let link = Root::create(&writer, "link", Link::<u64>::null()).unwrap();
    writer
        .update(|batch| batch.bi_assign_pointer(&link, Some(batch.bi_alloc(1, Tracking::Tracked)?)))
        .unwrap();
    Cell::create(&writer, "cell", 1_u64).unwrap();
    reader.reader_engine().unwrap();
    let (link, cell) = (
        Root::open(&reader, "link").unwrap(),
        Cell::<u64>::open(&reader, "cell").unwrap(),
    );
    assert_eq!(bi_section_for_reading(&reader, &link), 1);

    let epoch = crossbeam_epoch::Atomic::new(1_u64);
    let mut target = 1_u64;
    let (collector, pointer) = (seize::Collector::new(), AtomicPtr::new(&raw mut target));
    let swap = arc_swap::ArcSwap::from_pointee(1_u64);
    let map = papaya::HashMap::from([(1_u64, 1_u64)]);
    let (reader, link): (&Node, &Link<u64>) = (&reader, &link);
    let contenders = vec![
        looping("bounded-incoherence", move || {
            _ = black_box(section(reader, link))
        }),
        looping("Cell::get", || _ = black_box(cell.get().unwrap())),
        #[cfg(feature = "liburcu")]
        liburcu(),
        looping("crossbeam-epoch", || {
            // SAFETY: the pointer is never changed or freed.
            black_box(unsafe {
                *epoch
                    .load(Ordering::Acquire, &crossbeam_epoch::pin())
                    .deref()
            });
        }),
        looping("seize", || {
            let guard = collector.enter();
            // SAFETY: the target outlives the benchmark.
            black_box(unsafe { *guard.protect(&pointer, Ordering::Acquire) });
        }),
        looping("arc-swap", || _ = black_box(**swap.load())),
        looping("papaya", || _ = black_box(map.pin().get(&1).copied())),
    ];
    compare(criterion, "section", contenders);
}

/// liburcu inlines its read side only into C, so the loop is a C program that times itself.
#[cfg(feature = "liburcu")]
fn liburcu() -> crate::side_by_side::Contender<'static> {
    use std::io::{BufRead, BufReader, Write};
    use std::process::{Command, Stdio};

    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/core/liburcu.c");
    let program = concat!(env!("CARGO_TARGET_TMPDIR"), "/liburcu-section");
    let built = Command::new("cc")
        .args(["-O2", source, "-o", program, "-lurcu-memb"])
        .status();
    assert!(
        built.is_ok_and(|status| status.success()),
        "this needs cc and liburcu-dev"
    );
    #[expect(clippy::zombie_processes, reason = "it exits when its input closes")]
    let child = Command::new(program)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut counts, mut times) = (
        child.stdin.unwrap(),
        BufReader::new(child.stdout.unwrap()).lines(),
    );
    let routine = move |count: u64| {
        writeln!(counts, "{count}").unwrap();
        std::time::Duration::from_nanos(times.next().unwrap().unwrap().parse().unwrap())
    };
    ("liburcu-memb", Box::new(routine))
}
