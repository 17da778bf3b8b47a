//! Guards that end in unusual ways, or never.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::thread;

use bounded_incoherence::{Cell, Error, Guard, Node, emulate};

use crate::{LONG, SHORT, assert_error};

struct Scene {
    writer: Node,
    reader: Node,
    cell: Cell<u64>,
    seen: Cell<u64>,
}

impl Scene {
    fn new() -> Scene {
        let [writer, reader] = emulate().unwrap();
        let cell = Cell::create(&writer, "cell", 0).unwrap();
        let seen = Cell::open(&reader, "cell").unwrap();
        Scene {
            writer,
            reader,
            cell,
            seen,
        }
    }

    /// Whether a value that is replaced now gets reused. The reader sees the new one either way.
    fn reclaims(&self) -> bool {
        let next = self.cell.get().unwrap() + 1;
        self.cell.set(next).unwrap();
        self.reader.reader_engine().unwrap();
        assert_eq!(self.seen.get().unwrap(), next);
        self.writer.bi_reclaim().unwrap() > 0
    }
}

#[test]
fn nested_guards_hold_memory_until_the_last_ends_in_any_order() {
    for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2], [0, 2, 1]] {
        let scene = Scene::new();
        let mut guards = [(); 3].map(|()| Some(scene.reader.bi_enter()));
        for index in order {
            assert!(!scene.reclaims());
            guards[index] = None;
        }
        assert!(scene.reclaims());
    }
}

#[test]
fn a_forgotten_guard_holds_memory_back_until_its_node_leaves() {
    let scene = Scene::new();
    std::mem::forget(scene.reader.bi_enter());
    assert!(!scene.reclaims());
    assert_error!(
        scene.writer.reclaim_all(SHORT),
        Error::Lagging { node: 1, .. }
    );
    drop((scene.reader, scene.seen));
    scene.writer.reclaim_all(LONG).unwrap();

    // This thread's next node starts afresh.
    let pool = scene.writer.pool();
    let reader = pool.join(1, &crate::on_demand()).unwrap();
    let seen = Cell::open(&reader, "cell").unwrap();
    let scene = Scene {
        reader,
        seen,
        ..scene
    };
    assert!(scene.reclaims());
}

#[test]
fn a_guard_forgotten_by_a_thread_that_exits_is_not_ended_by_another() {
    let scene = Scene::new();
    let on_a_thread = |act: fn(Guard<'_>)| {
        let reader = scene.reader.clone();
        thread::spawn(move || act(reader.bi_enter()))
            .join()
            .unwrap();
    };
    on_a_thread(|guard| std::mem::forget(guard));
    on_a_thread(|guard| guard.bi_exit());
    assert!(!scene.reclaims());
}

#[test]
fn a_panic_in_a_section_ends_it() {
    let scene = Scene::new();
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let _guards = [scene.reader.bi_enter(), scene.reader.bi_enter()];
        assert!(!scene.reclaims());
        std::panic::panic_any(7);
    }));
    assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&7));
    assert!(scene.reclaims());
}

#[test]
fn a_guard_in_thread_local_storage_lasts_until_its_destructor() {
    /// Reads from its destructor, and lets the test look on meanwhile.
    struct Kept(
        &'static Scene,
        Guard<'static>,
        mpsc::Sender<(u64, u64)>,
        &'static std::sync::Barrier,
    );
    impl Drop for Kept {
        fn drop(&mut self) {
            let Kept(scene, guard, results, meeting) = self;
            let held = scene.seen.read(guard).unwrap();
            meeting.wait();
            meeting.wait();
            let _ = results.send((*held, scene.seen.get().unwrap()));
        }
    }
    thread_local!(static KEPT: RefCell<Option<Kept>> = const { RefCell::new(None) });

    // Destructors run in the reverse order of first use: before the library's own, or after it.
    for is_used_first in [false, true] {
        let scene: &Scene = Box::leak(Box::new(Scene::new()));
        let meeting = &*Box::leak(Box::new(std::sync::Barrier::new(2)));
        let (results, received) = mpsc::channel();
        let thread = thread::spawn(move || {
            if is_used_first {
                KEPT.set(None);
            }
            KEPT.set(Some(Kept(scene, scene.reader.bi_enter(), results, meeting)));
        });
        meeting.wait();
        let reclaimed = [scene.reclaims(), scene.reclaims()];
        meeting.wait();
        thread.join().unwrap();
        assert_eq!((reclaimed, received.recv()), ([false; 2], Ok((0, 2))));
        assert!(scene.reclaims());
    }
}

#[test]
fn waiting_for_a_grace_period_inside_a_section_is_refused() {
    let [writer] = emulate().unwrap();
    let cell = Cell::create(&writer, "cell", 0_u64).unwrap();
    let (outer, inner) = (writer.bi_enter(), writer.bi_enter());
    cell.set(1).unwrap();
    drop(outer);
    assert_error!(writer.reclaim_all(LONG), Error::InsideSection);
    drop(inner);
    assert_error!(
        writer.update(|_| writer.reclaim_all(LONG)),
        Error::InsideSection
    );
    writer.reclaim_all(LONG).unwrap();
}
