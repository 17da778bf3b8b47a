//! The models against published examples, exhaustive search, and each other.

mod analyses;
mod exhaustive;
mod published;
mod watchdog;

use crate::index::{Index, Slot};
use crate::replay::{Replay, Settings};
use crate::report::Report;
use crate::trace::{Access, Action, Event, Origin};
use crate::traffic::table::{Op, Protocol, Rule, State};
use crate::traffic::{Geometry, Machine, Replacement, protocols};

/// One line under one protocol. A node's slot has the node's number.
struct OneLine {
    index: Index,
    machine: Machine,
}

impl OneLine {
    fn new(protocol: &'static Protocol, nodes: u32) -> OneLine {
        let (mut index, mut machine) = (Index::default(), Machine::new(protocol, None));
        for node in 0..nodes as usize {
            index.add_node(node);
            index.add(node, 0);
            machine.grow(&index, node, 0);
        }
        OneLine { index, machine }
    }

    fn apply(&mut self, op: Op, node: u32) -> &'static Rule {
        self.machine.apply(&self.index, op, slot(node), 8)
    }

    fn states(&self) -> Vec<State> {
        let nodes = 0..self.index.nodes() as u32;
        nodes.map(|node| self.machine.state(node)).collect()
    }
}

fn slot(node: u32) -> Slot {
    Slot { id: node, line: 0 }
}

fn settings() -> Settings {
    Settings {
        protocols: protocols::COHERENT.into(),
        line_bytes: 64,
        cache: None,
        period: None,
        pace_ns: 50,
        is_traffic_only: false,
        max_copies: 1 << 20,
    }
}

fn cache(sets: u64, ways: u64, replacement: Replacement) -> Option<Geometry> {
    Some(Geometry {
        sets,
        ways,
        replacement,
    })
}

fn access(node: usize, action: Action, address: u64, bytes: u64) -> Event<'static> {
    Event::Access(Access {
        node,
        action,
        origin: Origin::Object,
        bytes: address..address + bytes,
    })
}

fn read(node: usize, address: u64) -> Event<'static> {
    access(node, Action::Read, address, 4)
}

fn write(node: usize, address: u64) -> Event<'static> {
    access(node, Action::Write, address, 4)
}

fn replay<'a>(settings: Settings, events: impl IntoIterator<Item = Event<'a>>) -> Report {
    let mut replay = Replay::new(settings);
    for event in events {
        replay.take(event).unwrap();
    }
    replay.finish(String::new()).unwrap()
}

fn model<'a>(report: &'a Report, name: &str) -> &'a crate::report::Model {
    report.models.iter().find(|it| it.name == name).unwrap()
}
