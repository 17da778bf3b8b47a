//! Silence, and who is fenced and evicted for it.

use std::sync::{Arc, Barrier, Mutex};
use std::time::{Duration, Instant};

use bounded_incoherence::{Cell, Error, Node, NodeOptions, Pool, WatchEvent, Watcher, survey};

use crate::actor::LONG;
use crate::common::once_claimed;
use crate::{assert_error, assert_sound, during, hasty, host, hosts, pools, small};

const SILENCE: Duration = Duration::from_millis(100);
/// Long enough for a watcher to act on a silence, several times over.
const A_WHILE: Duration = Duration::from_millis(600);

fn periodic() -> NodeOptions {
    NodeOptions::new().period(Duration::from_millis(10))
}

/// A member that is alive, and whose next beat is never overdue.
fn unhurried() -> NodeOptions {
    NodeOptions::new().period(LONG * 10)
}

/// A watcher, and the names that its callback has been given.
struct Sentry(Watcher, Arc<Mutex<Vec<String>>>);

impl Sentry {
    /// `fence` comes before the power is cut, and may refuse.
    fn with(pool: &Pool, mut fence: impl FnMut() -> bool + Send + 'static) -> Sentry {
        let (rack, calls) = (host(pool).rack().clone(), Arc::<Mutex<Vec<_>>>::default());
        let noted = calls.clone();
        let power_off = move |name: &str| {
            noted.lock().unwrap().push(name.to_owned());
            let running = rack.host(name).unwrap();
            fence() && running.fail().is_ok()
        };
        // SAFETY: nothing from an emulated host that has failed reaches the device.
        Sentry(
            unsafe { Watcher::new(pool, SILENCE, power_off) }.unwrap(),
            calls,
        )
    }

    fn new(pool: &Pool) -> Sentry {
        Sentry::with(pool, || true)
    }

    fn until(&mut self, mut is_done: impl FnMut(&[WatchEvent]) -> bool) -> Vec<WatchEvent> {
        let (start, mut events) = (Instant::now(), Vec::new());
        while !is_done(&events) {
            assert!(start.elapsed() < LONG / 4, "{events:?}");
            std::thread::sleep(self.0.interval());
            events.extend(self.0.poll().unwrap());
        }
        events
    }

    fn for_a_while(&mut self) {
        let start = Instant::now();
        self.until(|_| start.elapsed() > A_WHILE);
    }

    fn calls(&self) -> Vec<String> {
        self.1.lock().unwrap().clone()
    }
}

fn members(pool: &Pool) -> Vec<usize> {
    let all = survey::members(pool).unwrap().into_iter();
    let present = all.filter(|member| member.state.is_member());
    present.map(|member| member.node).collect()
}

fn await_that(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < LONG / 4);
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_silent_host_is_fenced_once_and_all_its_nodes_are_evicted() {
    let [a, b, c] = pools();
    let _lost = [
        b.join(0, &periodic()).unwrap(),
        b.join(1, &hasty()).unwrap(),
    ];
    let _other = c.join(2, &unhurried()).unwrap();
    host(&b).fail().unwrap();
    let mut sentry = Sentry::new(&a);
    let events = sentry.until(|events| events.len() >= 3);
    use WatchEvent::{Evicted, Fenced};
    let is_as_expected = matches!(
        &events[..],
        [Fenced { .. }, Evicted { node: 0, .. }, Evicted { node: 1, host, .. }] if host == "b"
    );
    assert!(is_as_expected, "{events:?}");
    sentry.for_a_while();
    assert_eq!((sentry.calls(), members(&a)), (vec!["b".into()], vec![2]));
}

#[test]
fn a_member_fences_by_itself_and_reclaims() {
    let [a, b, _] = pools();
    let rack = host(&a).rack().clone();
    let power_off = move |name: &str| rack.host(name).and_then(|host| host.fail()).is_ok();
    // SAFETY: nothing from an emulated host that has failed reaches the device.
    let options = unsafe { periodic().fence(SILENCE, power_off) };
    assert_error!(
        a.join(0, &options.clone().on_demand()),
        Error::InvalidArgument { .. }
    );
    let _lost = b.join(1, &periodic()).unwrap();
    host(&b).fail().unwrap();
    let survivor = a.join(0, &options).unwrap();
    Cell::create(&survivor, "cell", 1_u64)
        .unwrap()
        .set(2)
        .unwrap();
    survivor.reclaim_all(LONG).unwrap();
    assert_eq!(survivor.members().unwrap(), [0]);
}

#[test]
fn a_fence_that_fails_evicts_nobody_and_starves_no_other_host() {
    let [a, b, c] = pools();
    let _lost = [
        b.join(0, &periodic()).unwrap(),
        c.join(1, &periodic()).unwrap(),
    ];
    host(&b).fail().unwrap();
    host(&c).fail().unwrap();
    let mut sentry = Sentry::with(&a, || false);
    let events = sentry.until(|events| events.len() >= 4);
    assert!(
        events
            .iter()
            .all(|event| matches!(event, WatchEvent::FenceFailed { .. }))
    );
    assert!(
        ["b", "c"]
            .iter()
            .all(|name| sentry.calls().contains(&name.to_string()))
    );
    assert_eq!(members(&a), [0, 1]);
}

#[test]
fn a_host_that_beats_is_not_fenced() {
    let [a, b, _] = pools();
    let _alive = b.join(0, &periodic()).unwrap();
    // A busy machine may silence it now and then.
    await_that(|| {
        let mut sentry = Sentry::with(&a, || false);
        sentry.for_a_while();
        sentry.calls().is_empty()
    });
}

#[test]
fn a_host_is_not_fenced_while_one_periodic_member_is_not_silent() {
    let [a, b, _] = pools();
    let dead = b.join(0, &periodic()).unwrap();
    let _alive = b.join(1, &unhurried()).unwrap();
    dead.kill().unwrap();
    let mut sentry = Sentry::new(&a);
    sentry.for_a_while();
    assert_eq!((sentry.calls(), members(&a)), (vec![], vec![0, 1]));
}

#[test]
fn a_host_is_not_fenced_for_on_demand_members_alone() {
    let [a, b, _] = pools();
    let _lost = b.join(0, &hasty()).unwrap();
    host(&b).fail().unwrap();
    let mut sentry = Sentry::new(&a);
    sentry.for_a_while();
    assert_eq!((sentry.calls(), members(&a)), (vec![], vec![0]));
}

#[test]
fn a_watcher_never_fences_its_own_host_even_after_a_restart() {
    let [a, ..] = pools();
    let _lost = a.join(0, &periodic()).unwrap();
    host(&a).fail().unwrap();
    let restarted = host(&a).rack().host("a").unwrap().open().unwrap();
    let mut sentry = Sentry::new(&restarted);
    sentry.for_a_while();
    assert_eq!((sentry.calls(), members(&restarted)), (vec![], vec![0]));
}

#[test]
fn a_watcher_never_fences_its_own_kernel_under_another_name() {
    let pool = Pool::anonymous(&bounded_incoherence::PoolOptions::new(1 << 20)).unwrap();
    let container = periodic().chaos(0).host_name("container");
    pool.join(0, &container).unwrap().kill().unwrap();
    // SAFETY: the callback never returns.
    let watcher = unsafe { Watcher::new(&pool, SILENCE, |host| panic!("fenced {host}")) };
    Sentry(watcher.unwrap(), Arc::default()).for_a_while();
}

#[test]
fn a_late_watcher_spares_whoever_joined_after_it_looked() {
    let [a, b, c] = pools();
    let _lost = b.join(0, &periodic()).unwrap();
    host(&b).fail().unwrap();
    let successor = Arc::<Mutex<Option<Node>>>::default();
    let (joined, rack) = (successor.clone(), host(&a).rack().clone());
    // While this one's command runs, another watcher finishes, and the host comes back.
    let mut late = Sentry::with(&a, move || {
        Sentry::new(&c).until(|_| members(&c).is_empty());
        let restarted = rack.host("b").unwrap().open().unwrap();
        *joined.lock().unwrap() = Some(restarted.join(0, &unhurried()).unwrap());
        true
    });
    late.until(|events| !events.is_empty());
    late.for_a_while();
    assert_eq!((late.calls().len(), members(&a)), (1, vec![0]));
    let successor = successor.lock().unwrap().take().unwrap();
    successor.health().unwrap();
}

#[test]
fn a_host_that_fails_in_the_door_is_fenced_so_that_others_can_be_evicted() {
    let [a, b, c] = pools();
    let _lost = b.join(0, &periodic()).unwrap();
    let failing = [host(&b), host(&c)];
    let fail = move || failing.map(|host| host.fail().unwrap());
    let _ = during(40, || c.join(1, &periodic()), fail);
    assert_eq!(
        survey::inspect(&a).unwrap().claims[0].host.as_deref(),
        Some("c")
    );
    assert_error!(a.join(2, &hasty()), Error::TimedOut { .. });
    let mut sentry = Sentry::new(&a);
    sentry.until(|_| members(&a).is_empty());
    assert_eq!(sentry.calls(), ["b", "c"]);
    assert_sound(&a);
}

#[test]
fn a_host_takes_over_unasked_from_its_own_dead_joiners_and_evictors() {
    for by_a_member in [true, false] {
        let [a, b, c] = pools();
        let _lost = b.join(0, &hasty()).unwrap();
        host(&b).fail().unwrap();
        let take_over = || {
            let mut sentry = Sentry::new(&a);
            await_that(|| {
                assert!(by_a_member || sentry.0.poll().is_ok());
                survey::claims(&c).unwrap().is_empty()
            });
        };
        let _member = by_a_member.then(|| a.join(1, &periodic()).unwrap());
        let killer = host(&a);
        let _ = during(40, || a.join(2, &hasty()), move || killer.kill_callers());
        take_over();
        assert_eq!(members(&c)[0], 0);
        once_claimed(a.clone(), |pool| host(pool).kill_callers().unwrap());
        // SAFETY: the node's host has failed.
        assert!(unsafe { a.evict_unchecked(0) }.is_err());
        take_over();
        assert!(!members(&c).contains(&0));
    }
}

#[test]
fn a_watcher_whose_host_fails_while_it_evicts_is_fenced_in_turn() {
    let [a, b, c] = pools();
    let _lost = b.join(0, &periodic()).unwrap();
    host(&b).fail().unwrap();
    let watching = c.clone();
    let mut first = Sentry::with(&c, move || {
        once_claimed(watching.clone(), |pool| host(pool).fail().unwrap());
        true
    });
    await_that(|| first.0.poll().is_err());
    assert_eq!(members(&a), [0]);
    let mut second = Sentry::new(&a);
    second.until(|_| members(&a).is_empty());
    assert!(second.calls().contains(&"c".to_owned()));
    assert_sound(&a);
}

#[test]
fn inspect_tells_a_beating_member_from_a_silent_one_and_for_how_long() {
    // A note on one of the first ids would share the line of its writer's pulse.
    let [a, b, c] = hosts().map(|host| host.open_or_create(&small().nodes(16)).unwrap());
    let _nodes = [(&a, 8, periodic()), (&b, 9, periodic()), (&b, 10, hasty())]
        .map(|(pool, id, options)| pool.join(id, &options).unwrap());
    let silences = || {
        let members = survey::inspect(&c).unwrap().members.into_iter();
        members
            .map(|member| member.silent_seconds)
            .collect::<Vec<_>>()
    };
    await_that(|| silences() == [Some(0.0), Some(0.0), None]);
    host(&b).fail().unwrap();
    // That is longer than `inspect` itself listens.
    await_that(|| matches!(silences()[..], [Some(0.0), Some(0.9..), None]));
}

#[test]
fn a_node_that_leaves_beats_until_its_fence_has_returned() {
    let [a, b, c] = pools();
    let (has_begun, may_return) = (Arc::new(Barrier::new(2)), Arc::new(Barrier::new(2)));
    let steps = Mutex::new(Some([has_begun.clone(), may_return.clone()]));
    let slow_fence = move |_: &str| {
        let steps = steps.lock().unwrap().take();
        steps.iter().flatten().for_each(|step| _ = step.wait());
        false
    };
    // SAFETY: it never says that a host is off.
    let leaving = (a.join(0, &unsafe { periodic().fence(SILENCE, slow_fence) })).unwrap();
    let _lost = b.join(1, &periodic()).unwrap();
    host(&b).fail().unwrap();
    has_begun.wait();
    let leaver = std::thread::spawn(move || drop(leaving));
    std::thread::sleep(A_WHILE);
    await_that(|| survey::inspect(&c).unwrap().members[0].silent_seconds == Some(0.0));
    may_return.wait();
    leaver.join().unwrap();
    assert_eq!(members(&c), [1]);
}
