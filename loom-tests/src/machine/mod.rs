//! Runs a scenario in every way that its bounds allow.
//!
//! A scenario sets the scene on one thread, calls [`race`] once, and checks what came of it.
//! It reports by [`require`], not by panicking, so each execution ends in good order.

pub(crate) mod fences;
mod memory;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use loom::sync::atomic::{AtomicBool, Ordering::Relaxed};
use loom::thread::{Builder, JoinHandle};

use crate::cache::Rule;
use crate::thread_local::{Locals, begin_exit};
use fences::Fences;
use memory::Memory;

const STACK_WORDS: usize = 1 << 14;
const MAX_STEPS: usize = 5000;

/// What a twin goes without, from the start of the race on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Removed {
    Rule(Rule),
    /// The engine's `membarrier` call.
    Membarrier,
    /// The process-local fences of the thread at this index in the race.
    FencesOf(usize),
}

impl From<Rule> for Removed {
    fn from(rule: Rule) -> Removed {
        Removed::Rule(rule)
    }
}

/// What a model is there to rule out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Violation {
    /// A section reached an object that had been reclaimed.
    UseAfterReclaim,
    /// A node read data other than what was published.
    WrongContents,
    /// A finished update was not visible after an engine pass.
    MissedUpdate,
    /// Two caches had one line dirty.
    TwoWriters,
    /// Two threads held one lock.
    TwoHolders,
}

/// The limits of one search.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    /// How often a thread that could go on is stopped. `LOOM_MAX_PREEMPTIONS` overrides it. After
    /// the last, loom runs the remaining threads in one order only, so prefer races of two.
    preemptions: usize,
    /// How often a cache fills or writes back a line unasked.
    unasked_moves: usize,
}

impl Bounds {
    pub(crate) const fn preemptions(preemptions: usize) -> Bounds {
        Bounds {
            preemptions,
            unasked_moves: 0,
        }
    }

    pub(crate) const fn unasked_moves(self, unasked_moves: usize) -> Bounds {
        Bounds {
            unasked_moves,
            ..self
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Model {
    pub(crate) scenario: fn(),
    /// A search for each. Its size grows with the product of the two limits' choices.
    pub(crate) bounds: &'static [Bounds],
}

impl Model {
    /// No execution has a violation, and between them they [`reach`] exactly `outcomes`.
    #[track_caller]
    pub(crate) fn holds(self, outcomes: &[&str]) {
        let search = self.explore(None);
        assert_eq!(search.violations, BTreeSet::new());
        assert_eq!(search.outcomes, outcomes.iter().copied().collect());
    }

    /// Within the same bounds, some execution has `violation` once `removed` is taken away.
    #[track_caller]
    pub(crate) fn fails_without(self, removed: impl Into<Removed>, violation: Violation) {
        let found = self.explore(Some((removed.into(), violation))).violations;
        assert!(found.contains(&violation), "found only {found:?}");
    }

    fn explore(self, twin: Option<(Removed, Violation)>) -> Search {
        for &bounds in self.bounds {
            let mut builder = loom::model::Builder::new();
            builder.preemption_bound.get_or_insert(bounds.preemptions);
            builder.max_branches = MAX_STEPS;
            builder.expect_explicit_explore = true;
            let run = || builder.check(move || self.execute(bounds, twin));
            let is_violated = loop {
                SEARCH.with_borrow_mut(|search| search.executions = 0);
                let Err(panic) = catch_unwind(AssertUnwindSafe(run)) else {
                    break false;
                };
                if let Stop::Violated = *panic
                    .downcast()
                    .unwrap_or_else(|panic| resume_unwind(panic))
                {
                    break true;
                }
            };
            let executions = SEARCH.with_borrow(|search| search.executions);
            println!("{executions} executions, {bounds:?}, twin {twin:?}");
            if is_violated {
                break;
            }
        }
        SEARCH.take()
    }

    fn execute(self, bounds: Bounds, twin: Option<(Removed, Violation)>) {
        let machine = Rc::new(Machine {
            memory: SEARCH.with_borrow(|search| Memory::new(&search.moving_lines)),
            fences: Fences::new(),
            removed: twin.map(|(removed, _)| removed),
            is_racing: Cell::new(false),
            coins: (0..bounds.unasked_moves).map(|_| false.into()).collect(),
            coins_spent: Cell::new(0),
            ended_threads: RefCell::default(),
        });
        MACHINE.set(Some(machine.clone()));
        let scenario = spawn(self.scenario);
        for coin in &machine.coins {
            coin.store(true, Relaxed);
        }
        scenario.join().unwrap();
        MACHINE.set(None);

        let stop = SEARCH.with_borrow_mut(|search| {
            search.executions += 1;
            let known = search.moving_lines.len();
            search.moving_lines.extend(machine.memory.moved_in_race());
            let is_sought = |found| twin.is_none_or(|(_, sought)| sought == found);
            if search.violations.iter().copied().any(is_sought) {
                return Some(Stop::Violated);
            }
            (search.moving_lines.len() > known).then_some(Stop::StartAgain)
        });
        if let Some(stop) = stop {
            resume_unwind(Box::new(stop));
        }
    }
}

enum Stop {
    Violated,
    /// A line changed that loom was not watching.
    StartAgain,
}

/// What the executions so far have found.
#[derive(Default)]
struct Search {
    executions: usize,
    violations: BTreeSet<Violation>,
    outcomes: BTreeSet<&'static str>,
    /// The lines that change during the race. The order of accesses to any other cannot matter.
    moving_lines: BTreeSet<usize>,
}

/// The state of one execution.
pub(crate) struct Machine {
    memory: Memory,
    fences: Fences,
    removed: Option<Removed>,
    is_racing: Cell<bool>,
    /// Set by a thread that nobody synchronises with, so loom tries both values at each load.
    coins: Vec<AtomicBool>,
    coins_spent: Cell<usize>,
    /// A thread is named by the address of a thread-local, which must not come up again by chance.
    ended_threads: RefCell<Vec<Rc<Locals>>>,
}

std::thread_local! {
    static SEARCH: RefCell<Search> = RefCell::default();
    static MACHINE: RefCell<Option<Rc<Machine>>> = const { RefCell::new(None) };
}

impl Machine {
    pub(crate) fn current() -> Rc<Machine> {
        MACHINE.with_borrow(Clone::clone).expect("a running model")
    }

    pub(crate) fn is_racing(&self) -> bool {
        self.is_racing.get()
    }

    pub(crate) fn lacks(&self, removed: Removed) -> bool {
        self.is_racing.get() && self.removed == Some(removed)
    }

    /// Whether a cache acts unasked at this point. Loom explores both answers.
    fn acts_unasked(&self) -> bool {
        let spent = self.coins_spent.get();
        let coin = self.coins.get(spent).filter(|_| self.is_racing.get());
        let acts = coin.is_some_and(|coin| coin.load(Relaxed));
        if acts {
            self.coins_spent.set(spent + 1);
        }
        acts
    }
}

fn spawn(work: impl FnOnce() + 'static) -> JoinHandle<()> {
    /// Loom's threads all run on this one.
    struct OnThisThread<F>(F);
    // SAFETY: the value never reaches another thread of the system.
    unsafe impl<F> Send for OnThisThread<F> {}

    let work = OnThisThread(work);
    let body = move || {
        let whole = work;
        whole.0();
        begin_exit();
        Machine::current()
            .ended_threads
            .borrow_mut()
            .push(Locals::current());
    };
    Builder::new().stack_size(STACK_WORDS).spawn(body).unwrap()
}

/// Runs up to three `threads` side by side, until all have ended.
pub(crate) fn race<S: 'static>(scene: &Rc<S>, threads: &[fn(&S)]) {
    Machine::current().is_racing.set(true);
    loom::explore();
    let start = |(index, &work): (usize, &fn(&S))| {
        let scene = scene.clone();
        spawn(move || {
            fences::name_thread(index);
            work(&scene);
        })
    };
    let started: Vec<JoinHandle<()>> = threads.iter().enumerate().map(start).collect();
    started
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
}

pub(crate) fn require(holds: bool, otherwise: Violation) {
    if !holds {
        SEARCH.with_borrow_mut(|search| search.violations.insert(otherwise));
    }
}

/// Notes that this execution got somewhere, so that a model cannot hold by never getting there.
pub(crate) fn reach(outcome: &'static str) {
    SEARCH.with_borrow_mut(|search| search.outcomes.insert(outcome));
}
