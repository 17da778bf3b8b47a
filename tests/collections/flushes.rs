//! Scenes of delegation that need one particular flush. Node 0 is the owner.

use std::cmp::Ordering;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, mpsc};
use std::time::{Duration, Instant};

use bounded_incoherence::faults::{before_flush, interrupt};
use bounded_incoherence::{
    Error, HashMap, Node, NodeOptions, OrderedMap, Outbox, Partitioned, Plain,
};

use crate::common::each_flush;
use crate::common::tears::{starts_a_line, torn_fill, torn_write_back};
use crate::support::*;

/// An outbox sends a value of this size at once.
const BATCH: &[u8] = &[1; 16 << 10];

/// It runs no engine pass, which would flush by the way, and at moments that depend on the clock.
fn idle() -> NodeOptions {
    periodic().period(10 * PATIENCE)
}

/// It looks once for a reply, and then whether the owner is away.
fn hasty() -> NodeOptions {
    idle().timeout(Duration::ZERO)
}

fn nodes<const N: usize>(options: [NodeOptions; N]) -> [Node; N] {
    let pool = pool(2 << 20);
    std::array::from_fn(|id| pool.join(id, &options[id]).unwrap())
}

fn attach(node: &Node) -> Partitioned<HashMap<u64, [u8]>> {
    Partitioned::<HashMap<u64, [u8]>>::attach(node, "map", &[0]).unwrap()
}

/// The owner comes, serves what is open, and goes. It serves `last` after all others.
fn visit(owner: &Node, last: &Node) -> impl FnOnce() + use<> {
    let (owner, last) = (owner.clone(), last.clone());
    move || {
        let _own = attach(&owner);
        attach(&last).put(0, []).unwrap();
    }
}

#[test]
fn an_outbox_sends_its_next_batch_once_the_owner_has_replied() {
    let [owner, client] = nodes([idle(), idle()]);
    let (own, map) = (attach(&owner), attach(&client));
    let mut outbox = map.outbox();
    outbox.insert(1, BATCH).unwrap();
    wait_until(|| own.contains_key(1).unwrap());
    // Its thread has replied by the time that it ends.
    drop(own);
    outbox.insert(2, BATCH).unwrap();
    assert_eq!(outbox.applied(), 1);
}

#[test]
fn a_remover_sees_that_the_owner_has_let_go_of_a_large_value() {
    let [owner, client] = nodes([idle(), idle()]);
    let (own, map) = (attach(&owner), attach(&client));
    own.put(1, BATCH).unwrap();
    let start = Instant::now();
    assert!(map.remove(1).unwrap().unwrap() == BATCH);
    assert!(start.elapsed() < PATIENCE, "it gave up waiting");
}

#[test]
fn a_request_without_a_body_is_withdrawn_too() {
    let [owner, client, last] = nodes([idle(), hasty(), idle()]);
    let (pool, map) = (owner.pool().clone(), attach(&client));
    drop(owner);
    map.put(1, []).unwrap();
    let owner = pool.join(0, &idle()).unwrap();
    assert_error!(map.clear(), Error::TimedOut { node: 0, .. });
    visit(&owner, &last)();
    assert!(attach(&owner).contains_key(1).unwrap());
}

#[test]
fn a_client_does_not_repeat_what_an_owner_began_just_before_the_withdrawal() {
    each_flush(|skip| {
        let [owner, client, last] = nodes([idle(), hasty(), idle()]);
        let (own, map) = (attach(&owner), attach(&client));
        drop(own);
        let (old, has_visited) = interrupt(skip, visit(&owner, &last), || map.insert(1, [1]));
        assert!(has_visited && matches!(old, Ok(None) | Err(Error::PeerGone { .. })));
        assert_eq!(map.remove(1).unwrap(), Some(vec![1]));
        old.is_ok()
    });
}

#[test]
fn a_request_that_a_panic_left_open_is_not_served_with_the_next_ones_body() {
    for skip in 0..20 {
        let [owner, client, last] = nodes([idle(), on_demand(), idle()]);
        let map = attach(&client);
        let hook = client.on_engine_pass(|_| panic!("an expected panic"));
        catch_unwind(AssertUnwindSafe(|| map.insert(1, [1]))).unwrap_err();
        drop(hook);
        let (old, _) = interrupt(skip, visit(&owner, &last), || map.insert(2, [2]));
        assert_eq!(old.unwrap(), None, "after {skip} flushes");
    }
}

/// A request that is open at an owner which has died, and that owner's successor, which will refuse it.
fn orphaned_request() -> (Outbox<u64, [u8]>, Node) {
    let [owner, client] = nodes([idle(), hasty()]);
    let (own, mut outbox) = (attach(&owner), attach(&client).outbox());
    owner.kill().unwrap();
    drop((own, owner));
    outbox.insert(1, BATCH).unwrap();
    (outbox, client.pool().join(0, &idle()).unwrap())
}

#[test]
fn the_reason_for_a_failure_is_in_memory_before_the_reply() {
    let flushes = each_flush(|skip| {
        let (mut outbox, successor) = orphaned_request();
        let tear = torn_write_back(successor.pool(), move || match outbox.flush() {
            Ok(()) | Err(Error::TimedOut { node: 0, .. }) => {}
            Err(error) => panic!("{error}"),
        });
        interrupt(skip, tear, || attach(&successor)).1
    });
    assert!(flushes > 5, "{flushes}");
}

#[test]
fn the_reason_for_a_failure_is_fetched_after_the_reply() {
    for skip in 0..4 {
        let (mut outbox, successor) = orphaned_request();
        let (pool, is_early) = (successor.pool().clone(), |offset| !starts_a_line(offset));
        let tear = torn_fill(&pool, is_early, move || drop(attach(&successor)));
        interrupt(skip, tear, || outbox.flush()).0.unwrap();
        assert_eq!(outbox.applied(), 1);
    }
}

/// Its `Ord` is a test's way onto the owner's thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Plain)]
#[repr(C)]
struct Spy(u64);

const WATCHED: Spy = Spy(7);
static AT_NEXT_COMPARISON: Mutex<Option<Box<dyn FnOnce() + Send>>> = Mutex::new(None);
static HAS_MET_ITSELF: AtomicBool = AtomicBool::new(false);

impl Ord for Spy {
    fn cmp(&self, other: &Spy) -> Ordering {
        if let Some(action) = AT_NEXT_COMPARISON.lock().unwrap().take() {
            action();
        }
        HAS_MET_ITSELF.fetch_or([*self, *other] == [WATCHED; 2], SeqCst);
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Spy {
    fn partial_cmp(&self, other: &Spy) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[test]
fn an_owner_fetches_a_requests_state_after_its_body() {
    let attach = |node: &Node| Partitioned::<OrderedMap<Spy, [u8]>>::attach(node, "map", &[0]);
    let flushes = each_flush(|skip| {
        let [owner, first, second] = nodes([idle(), idle(), hasty()]);
        let [own, first, second] = [&owner, &first, &second].map(|node| attach(node).unwrap());
        own.put(Spy(0), []).unwrap();
        drop(own);
        // Both requests are open when the owner returns, and the first arms its thread.
        let [mut opener, mut outbox] = [&first, &second].map(|map| map.outbox());
        opener.insert(Spy(1), BATCH).unwrap();
        outbox.insert(Spy(2), BATCH).unwrap();
        let (pool, (sender, outcomes)) = (owner.pool().clone(), mpsc::channel());
        let replace_the_request = move || {
            let was_withdrawn = outbox.flush().is_err();
            outbox.insert(WATCHED, BATCH).unwrap();
            sender.send((was_withdrawn, outbox)).unwrap();
            sender
        };
        let arm = move || before_flush(skip, torn_fill(&pool, starts_a_line, replace_the_request));
        *AT_NEXT_COMPARISON.lock().unwrap() = Some(Box::new(arm));

        let _own = attach(&owner).unwrap();
        let (was_withdrawn, mut outbox) = outcomes.iter().last().unwrap();
        // After these the owner has made a whole round.
        (0..2).for_each(|_| _ = first.put(Spy(0), []).unwrap());
        outbox.flush().unwrap();
        assert!(!HAS_MET_ITSELF.load(SeqCst), "it was inserted twice");
        was_withdrawn
    });
    assert!(flushes > 10, "{flushes}");
}
