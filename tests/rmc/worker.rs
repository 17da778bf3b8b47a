//! An emulated node in a process of its own, which does as it is told and can be killed.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};
use std::time::Duration;

use bounded_incoherence::rmc::allocator_api2::vec::Vec as RegionVec;
use bounded_incoherence::rmc::{
    Controller, ControllerOptions, Error, Placement, Region, RegionOptions, Topology,
};
use bounded_incoherence::{NodeOptions, Pool};

use crate::support::*;

pub const PRIVATE: usize = MIB / 2;
pub const DONATED: usize = MIB;
pub const SLOTS: usize = 2;
const ANSWER: &str = "extents:";

/// An extent: its donor, its cluster address and its length.
pub type Held = [usize; 3];

pub struct Worker {
    pub process: Child,
    answers: BufReader<ChildStdout>,
}

impl Worker {
    pub fn start(pool: &Pool, id: usize) -> Worker {
        let mut command = command(&ignored_test("worker::obeys"));
        command.env("POOL", pool.path()).env("NODE", id.to_string());
        let mut process = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut worker = Worker {
            answers: BufReader::new(process.stdout.take().unwrap()),
            process,
        };
        worker.answer();
        worker
    }

    pub fn tell(&mut self, order: &str, slot: usize, number: usize) {
        writeln!(
            self.process.stdin.as_ref().unwrap(),
            "{order} {slot} {number}"
        )
        .unwrap();
    }

    /// All that it holds, once it has obeyed.
    pub fn answer(&mut self) -> Vec<Held> {
        let mut lines = (&mut self.answers).lines().map(Result::unwrap);
        let answer = lines.find_map(|line| Some(line.split_once(ANSWER)?.1.to_owned()));
        serde_json::from_str(&answer.expect("the worker failed")).unwrap()
    }

    pub fn ask(&mut self, order: &str, slot: usize, number: usize) -> Vec<Held> {
        self.tell(order, slot, number);
        self.answer()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// A region whose blocks are published by number, each filled with a word of its own.
struct Slot {
    region: Region,
    blocks: Vec<u64>,
}

impl Slot {
    fn check(&self) {
        for word in &self.blocks {
            let block = self.region.take::<u64>(&word.to_string()).unwrap();
            assert!(
                block.iter().all(|found| found == word),
                "another region wrote over a block"
            );
            self.region.publish(&word.to_string(), block);
        }
    }

    fn grow(&self, bytes: usize) {
        let size = self.region.size();
        match self.region.reserve(bytes) {
            Ok(()) => assert_eq!(
                nonzero_words(&self.region, size),
                0,
                "new memory holds old data"
            ),
            Err(Error::OutOfMemory { .. }) => assert_eq!(self.region.size(), size),
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
#[ignore = "a part of other tests"]
fn obeys() {
    let (Ok(pool), Ok(id)) = (std::env::var("POOL"), std::env::var("NODE")) else {
        return;
    };
    let id: usize = id.parse().unwrap();
    let options = NodeOptions::new()
        .chaos(id as u64)
        .period(Duration::from_millis(50))
        .timeout(PATIENCE);
    let node = Pool::open(pool).unwrap().join(id, &options).unwrap();
    let options = ControllerOptions::new()
        .private(PRIVATE)
        .donate(DONATED)
        .topology(Topology::Mesh(4));
    let controller = Controller::start(&node, &options.timeout(PATIENCE)).unwrap();
    let new_slot = |placement: usize| {
        let placement = [
            Placement::NearestFirst,
            Placement::LocalFirst,
            Placement::Striped,
        ][placement % 3];
        Slot {
            region: controller
                .region(&RegionOptions::new().placement(placement))
                .unwrap(),
            blocks: Vec::new(),
        }
    };
    let mut slots = [0; SLOTS].map(new_slot);
    let (mut frozen, mut views) = (Vec::new(), Vec::new());
    println!("{ANSWER}[]");
    for (line, serial) in io::stdin().lines().map(Result::unwrap).zip(1..) {
        let [order, slot, number] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let (slot, number): (&mut Slot, usize) = (
            &mut slots[slot.parse::<usize>().unwrap()],
            number.parse().unwrap(),
        );
        slot.check();
        match order {
            "reserve" => {
                *slot = new_slot(number);
                slot.grow(number);
            }
            "grow" => slot.grow(number),
            "allocate" => {
                let (mut block, word) =
                    (RegionVec::new_in(&slot.region), (id as u64) << 32 | serial);
                if block.try_reserve_exact(number / 8).is_ok() {
                    block.resize(number / 8, word);
                    slot.region.publish(&word.to_string(), block);
                    slot.blocks.push(word);
                }
            }
            "shrink" => {
                if !slot.blocks.is_empty() {
                    let word = slot.blocks.swap_remove(number % slot.blocks.len());
                    drop(slot.region.take::<u64>(&word.to_string()).unwrap());
                }
                slot.region.release_unused();
            }
            "drop-orphans" => {
                for slot in &mut slots {
                    slot.check();
                    if slot.region.check_donors().is_err() {
                        *slot = new_slot(number);
                    }
                }
            }
            "freeze" => {
                let region = std::mem::replace(slot, new_slot(0)).region;
                region.publish("sevens", filled(&region, number, 7));
                frozen.push(region.freeze("table").unwrap());
            }
            "view" => views.push(controller.view(number, "table").unwrap()),
            _ => panic!("{line}"),
        }
        let extents = slots.iter().flat_map(|slot| slot.region.extents());
        let held: Vec<Held> = extents
            .map(|extent| [extent.donor, extent.address.0 as usize, extent.len])
            .collect();
        println!("{ANSWER}{held:?}");
    }
}
