//! Our own model, sharing, the miss curve and advice.

use std::time::Duration;

use super::*;
use crate::advice::Strategy;
use crate::sharing::Class;

#[test]
fn the_curve_equals_a_simulation_at_each_size() {
    for seed in 0..60 {
        let events = || {
            let mut random = fastrand::Rng::with_seed(seed);
            let (nodes, span) = (random.usize(1..5), random.u64(100..4000));
            (0..1000).map(move |_| {
                let action = [Action::Write, Action::Read][random.usize(..4).min(1)];
                let (address, bytes) = (random.u64(..span), random.u64(1..100));
                access(random.usize(..nodes), action, address, bytes)
            })
        };
        for point in replay(settings(), events()).miss_curve.unwrap() {
            let finite = Settings {
                cache: cache(1, point.cache_bytes / 64, Replacement::Lru),
                is_traffic_only: true,
                ..settings()
            };
            for model in replay(finite, events()).models {
                // These two do not allocate on a write.
                if !["write-through", "beehive"].contains(&model.name) {
                    assert_eq!(model.traffic.misses, point.misses, "{seed} {}", model.name);
                }
            }
        }
    }
}

#[test]
fn lines_are_classed_by_structure() {
    let mut events = vec![Event::Name(0..4096, "a"), Event::Name(128..256, "b")];
    events.extend([write(0, 0), read(0, 0), write(0, 64), read(1, 64)]);
    for _ in 0..3 {
        events.extend([write(0, 128), read(1, 128), write(0, 192), write(1, 196)]);
    }
    events.extend([read(1, 256), read(1, 4096)]);
    let structures = replay(settings(), events).sharing.unwrap();
    let counts = structures.iter().map(|it| {
        let classes = [
            it.private,
            it.read_shared,
            it.written_shared,
            it.falsely_shared,
        ];
        (it.name.as_deref(), classes, it.sharing_misses)
    });
    let expected = [
        (Some("b"), [0, 0, 1, 1], 6),
        (None, [1, 0, 0, 0], 0),
        (Some("a"), [2, 1, 0, 0], 0),
    ];
    assert_eq!(counts.collect::<Vec<_>>(), expected);
    let worst = structures[0].worst.iter().map(|it| (it.address, it.class));
    assert_eq!(
        worst.collect::<Vec<_>>(),
        [(192, Class::FalselyShared), (128, Class::WrittenShared)]
    );
}

fn join(node: usize) -> Event<'static> {
    let period = Some(Duration::from_micros(1));
    Event::Join { node, period }
}

#[test]
fn flushes_logs_and_polling_count_only_for_us() {
    let program = || [write(0, 0), read(1, 0), read(1, 0)];
    let [store, first, second] = program();
    let log = Event::Access(Access {
        node: 0,
        action: Action::Write,
        origin: Origin::Runtime,
        bytes: 640..648,
    });
    let pass = Event::Pass {
        node: 1,
        polled_lines: 3,
    };
    let write_back = access(0, Action::WriteBack, 0, 1 << 30);
    let invalidate = access(1, Action::Invalidate, 0, 64);
    let events = [join(0), join(1), store, log, write_back];
    let events = events.into_iter().chain([first, invalidate, pass, second]);
    let slow = Settings {
        pace_ns: 5000,
        ..settings()
    };
    let report = replay(slow, events);
    let ours = model(&report, "bounded-incoherence");
    // Ten periods in 10 us. Four fetches and two write-backs besides.
    assert_eq!(ours.polling.as_ref().unwrap().lines, 30);
    assert_eq!((ours.traffic.messages, ours.traffic.misses), (72, 34));
    assert_eq!(ours.flushes, Some((1 << 24) + 1 + 30));
    for plain in replay(settings(), program()).models {
        assert_eq!(model(&report, plain.name).traffic, plain.traffic);
    }
    assert!(report.verdict.summary.starts_with("Coherence wins."));
}

#[test]
fn we_win_where_readers_skip_many_writes() {
    let rounds = (0..100).flat_map(|_| [write(0, 0), read(1, 0)]);
    let report = replay(settings(), [join(0), join(1)].into_iter().chain(rounds));
    assert!(
        report
            .verdict
            .summary
            .starts_with("Bounded Incoherence wins.")
    );
}

#[test]
fn advice_follows_the_workload() {
    // Node 0 writes in turn to some lines, while seven others read theirs.
    let advice = |written: u64, read_lines: u64, writes_every: u64| {
        let step = move |step: u64| {
            let reads = (1..8).map(move |node| read(node, step % read_lines * 64));
            let store = write(0, step / writes_every % written * 64);
            reads.chain(step.is_multiple_of(writes_every).then_some(store))
        };
        let one_model = Settings {
            protocols: vec![&protocols::MESI],
            pace_ns: 1000,
            ..settings()
        };
        replay(one_model, (0..20_000).flat_map(step))
            .advice
            .unwrap()
    };
    assert_eq!(advice(4, 5000, 100).best.strategy, Strategy::Modified);
    assert_eq!(advice(5000, 4, 1).best.strategy, Strategy::Accessed);
    let busy = advice(4, 4, 1);
    assert_eq!(busy.best.strategy, Strategy::Whole);
    // Two passes of 8 nodes, each of which polls 8 lines and sweeps 4.
    assert_eq!((busy.best.period_ns, busy.best.flushes), (10_000_000, 192));
}
