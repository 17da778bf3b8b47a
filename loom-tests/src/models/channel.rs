//! The channel: messages arrive whole, once and in order.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use super::objects;
use crate::cache::Rule;
use crate::machine::Violation::{MissedUpdate, WrongContents};
use crate::machine::{Bounds, Model, race, reach, require};
use crate::sync::channel::{Receiver, Sender};
use crate::{Error, Node};

/// Makes a ring of two lines.
const CAPACITY: usize = 120;
/// The second message straddles the lines. The third wraps around, and needs the room of the first.
const MESSAGES: [&[u8]; 3] = [&[1; 37], &[2; 40], &[3; 35]];

struct Scene {
    sender: RefCell<Sender>,
    receiver: RefCell<Receiver>,
    sent: Cell<usize>,
    received: Cell<usize>,
}

impl Scene {
    fn send(&self) {
        for message in MESSAGES {
            match self.sender.borrow_mut().send(message, Duration::MAX) {
                Ok(()) => self.sent.set(self.sent.get() + 1),
                Err(Error::TimedOut { .. }) => return reach("full"),
                Err(error) => panic!("{error}"),
            }
        }
        reach("wrapped");
    }

    fn receive(&self) {
        let mut receiver = self.receiver.borrow_mut();
        while let Some(message) = receiver.try_recv().transpose() {
            let expected = MESSAGES.get(self.received.get()).copied();
            if message.ok().is_none_or(|message| Some(message) != expected) {
                return require(false, WrongContents);
            }
            self.received.set(self.received.get() + 1);
        }
    }
}

const RING: Model = Model {
    scenario: || {
        let layout = objects::pool(2);
        let [from, to] = [0, 1].map(|id| Node::join(&layout, id));
        let scene = Rc::new(Scene {
            sender: Sender::attach(&from, "", 1, CAPACITY).unwrap().into(),
            receiver: Receiver::attach(&to, "", 0, CAPACITY).unwrap().into(),
            sent: Cell::new(0),
            received: Cell::new(0),
        });
        race(&scene, &[Scene::send, Scene::receive]);
        scene.receive();
        require(scene.received == scene.sent, MissedUpdate);
    },
    bounds: &[
        Bounds::preemptions(2).unasked_moves(2),
        Bounds::preemptions(4),
    ],
};

#[test]
fn messages_arrive_whole_and_in_order() {
    RING.holds(&["full", "wrapped"]);
    RING.fails_without(Rule::DataWriteBack, WrongContents);
    RING.fails_without(Rule::DataInvalidate, WrongContents);
}
