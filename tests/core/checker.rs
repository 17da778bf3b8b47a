//! Each kind of race is found in a run where it does no harm, and sound code is left alone.

use bounded_incoherence::{
    Barrier, Cell, Checker, Error, Link, Node, Pool, RaceKind, Receiver, Root, Sender, SharedArray,
    Tracking,
};

use crate::{LONG, assert_error, on_demand, pool};

struct Stage {
    checker: Checker,
    nodes: [Node; 3],
    /// Node 0 writes, as each node sees it.
    arrays: [SharedArray<u32>; 3],
    barriers: [Barrier; 3],
}

impl Stage {
    fn new() -> Stage {
        let pool = pool(4 << 20);
        let checker = Checker::new(&pool).unwrap();
        // As another process would have it.
        let reopened = Checker::open(&Pool::open(pool.path()).unwrap(), checker.path()).unwrap();
        let nodes: [Node; 3] = pool.join_all(&on_demand().checked(&reopened)).unwrap();
        let arrays = nodes
            .each_ref()
            .map(|node| SharedArray::attach(node, "array", &[64]).unwrap());
        let barriers = nodes
            .each_ref()
            .map(|node| Barrier::attach(node, "barrier", 3).unwrap());
        Stage {
            checker,
            nodes,
            arrays,
            barriers,
        }
    }

    fn meet(&mut self) {
        self.barriers
            .iter_mut()
            .for_each(|barrier| barrier.arrive().unwrap());
        self.barriers
            .iter_mut()
            .for_each(|barrier| barrier.wait(LONG).unwrap());
    }

    fn write(&self, index: usize) {
        self.arrays[0].own().unwrap().set(index, 1);
    }

    fn write_back(&self) {
        self.arrays[0].own().unwrap().write_back_all();
    }

    fn invalidate(&self, node: usize) {
        self.arrays[node].part(0).invalidate_all();
    }

    fn read(&self, node: usize, index: usize) -> u32 {
        self.arrays[node].part(0).get(index)
    }

    fn kinds(&self) -> Vec<RaceKind> {
        self.checker.races().iter().map(|race| race.kind).collect()
    }
}

/// Steps of node 0: `w`rite and write `b`ack. Of node 1: `i`nvalidate and `r`ead. `|` is a barrier.
fn races_in(steps: &str) -> Vec<RaceKind> {
    let mut stage = Stage::new();
    for step in steps.chars() {
        match step {
            'w' => stage.write(0),
            'b' => stage.write_back(),
            'i' => stage.invalidate(1),
            'r' => _ = stage.read(1, 0),
            _ => stage.meet(),
        }
    }
    stage.kinds()
}

#[test]
fn each_misplaced_step_has_its_kind() {
    use RaceKind::*;
    let cases = [
        ("wb|ir|wb|irr", None),
        ("r|wb||i|r", None),
        ("w|ir", Some(MissingWriteBack)),
        ("w|bir", Some(MissingWriteBack)),
        ("bw|ir", Some(MissingWriteBack)),
        ("wb|r", Some(MissingInvalidation)),
        ("wb|ir|wb|r", Some(MissingInvalidation)),
        ("wbi|r", Some(EarlyInvalidation)),
        ("wbir", Some(Unsynchronised)),
        ("wb|irwb", Some(Unsynchronised)),
    ];
    for (steps, kind) in cases {
        assert_eq!(races_in(steps), Vec::from_iter(kind), "{steps}");
    }
}

#[test]
fn a_report_names_the_nodes_the_line_and_both_places_once() {
    let mut stage = Stage::new();
    let written_at = line!() + 1;
    stage.arrays[0].own().unwrap().write(16, &[1; 20]);
    stage.meet();
    for _ in 0..3 {
        stage.arrays[2].part(0).read(0, &mut [0; 40]);
    }
    let [race] = &stage.checker.races()[..] else {
        panic!("{:?}", stage.checker.races())
    };
    assert_eq!(
        (race.first.node, race.second.node, race.line % 64),
        (0, 2, 0)
    );
    assert!(
        race.first
            .location
            .starts_with(&format!("{}:{written_at}:", file!())),
        "{race}"
    );
    assert!(
        race.second
            .location
            .starts_with(&format!("{}:{}:", file!(), written_at + 3)),
        "{race}"
    );
    assert!(race.to_string().contains(&format!(
        "line {:#x} is published with no write-back",
        race.line
    )));
}

#[test]
fn other_bytes_of_the_line_and_stale_by_design_reads_are_no_race() {
    let stage = Stage::new();
    stage.write(0);
    assert_eq!(stage.read(1, 1), 0);
    assert_eq!(stage.arrays[1].clone().stale_by_design().part(0).get(0), 0);
    assert_eq!(stage.kinds(), []);
}

#[test]
fn a_cell_orders_only_those_who_saw_it_and_order_is_transitive() {
    let stage = Stage::new();
    let [a, b, c] = &stage.nodes;
    let flag = Cell::create(a, "flag", 0_u8).unwrap();
    let (seen_by_b, seen_by_c) = (
        Cell::<u8>::open(b, "flag").unwrap(),
        Cell::<u8>::open(c, "flag").unwrap(),
    );
    stage.write(0);
    stage.write_back();
    flag.set(1).unwrap();
    b.reader_engine().unwrap();
    assert_eq!((seen_by_b.get().unwrap(), seen_by_c.get().unwrap()), (1, 0));
    stage.invalidate(1);
    stage.invalidate(2);
    assert_eq!((stage.read(1, 0), stage.kinds()), (1, vec![]));
    stage.read(2, 0);
    assert_eq!(stage.kinds(), [RaceKind::Unsynchronised]);
    stage.checker.order(b, c).unwrap();
    stage.invalidate(2);
    stage.arrays[2].part(0).get(0);
    assert_eq!(stage.kinds().len(), 1);
}

#[test]
fn links_of_one_line_need_turns_and_a_pass_between_writers() {
    let races = |takes_turns: bool, catches_up: bool| {
        let mut stage = Stage::new();
        let ours =
            Root::create(&stage.nodes[0], "links", [const { Link::<u8>::null() }; 2]).unwrap();
        let theirs = Root::<[Link<u8>; 2]>::open(&stage.nodes[1], "links").unwrap();
        stage.nodes[0]
            .update(|batch| batch.bi_assign_pointer(&ours[0], None))
            .unwrap();
        stage.nodes[1].reader_engine().unwrap();
        if takes_turns {
            stage.meet();
        }
        if catches_up {
            stage.nodes[1].reader_engine().unwrap();
        }
        stage.nodes[1]
            .update(|batch| batch.bi_assign_pointer(&theirs[1], None))
            .unwrap();
        stage.kinds()
    };
    assert_eq!(races(false, true), [RaceKind::TwoWriters]);
    assert_eq!(races(true, false), [RaceKind::MissingInvalidation]);
    assert_eq!(races(true, true), []);
}

#[test]
fn freeing_a_linked_object_is_found_before_and_after_its_reuse() {
    for is_reused in [false, true] {
        let stage = Stage::new();
        let [writer, reader, third] = &stage.nodes;
        let root = Root::create(writer, "root", Link::<u64>::null()).unwrap();
        let seen = Root::<Link<u64>>::open(reader, "root").unwrap();
        writer
            .update(|batch| {
                batch.bi_assign_pointer(&root, Some(batch.bi_alloc(1, Tracking::Tracked)?))
            })
            .unwrap();
        // SAFETY: not upheld, on purpose. A checked node refuses the read.
        writer
            .update(|batch| unsafe { batch.bi_free(batch.bi_dereference(&root)?.unwrap()) })
            .unwrap();
        reader.reader_engine().unwrap();
        if is_reused {
            third.reader_engine().unwrap();
            assert_eq!(writer.bi_reclaim().unwrap(), 64);
            writer
                .update(|batch| batch.bi_alloc(2_u64, Tracking::Tracked).map(drop))
                .unwrap();
        }
        assert_error!(
            reader.bi_enter().bi_dereference(&seen),
            Error::Damaged { .. }
        );
        let [race] = &stage.checker.races()[..] else {
            panic!("{:?}", stage.checker.races())
        };
        assert_eq!(
            (race.kind, race.first.node, race.second.node),
            (RaceKind::UseAfterReclaim, 0, 1)
        );
        assert!(
            race.first.location.starts_with(file!()) && race.second.location.starts_with(file!())
        );
    }
}

#[test]
fn a_message_orders_what_came_before_it_only() {
    let stage = Stage::new();
    let mut sender = Sender::attach(&stage.nodes[0], "channel", 1, 64).unwrap();
    let mut receiver = Receiver::attach(&stage.nodes[1], "channel", 0, 64).unwrap();
    for index in [0, 32] {
        stage.write(index);
        stage.write_back();
        sender.send(b"ready", LONG).unwrap();
    }
    receiver.recv(LONG).unwrap();
    stage.invalidate(1);
    assert_eq!((stage.read(1, 0), stage.kinds()), (1, vec![]));
    assert_eq!(stage.read(1, 32), 1);
    assert_eq!(stage.kinds(), [RaceKind::Unsynchronised]);
}
