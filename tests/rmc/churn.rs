//! Sixteen emulated nodes reserve, grow, shrink and are killed at random, several at a time.

use std::collections::BTreeMap;
use std::time::Duration;

use bounded_incoherence::rmc::{self, Address, AddressMap, NodeStatus};

use crate::support::*;
use crate::worker::{DONATED, Held, PRIVATE, SLOTS, Worker};

const NODES: usize = 16;
const ORDERS: [&str; 6] = [
    "reserve", "grow", "allocate", "allocate", "shrink", "shrink",
];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Checks that no two extents overlap. Returns what each donor has given each holder.
fn tally(holdings: &BTreeMap<usize, Vec<Held>>) -> BTreeMap<(usize, usize), usize> {
    let (map, mut totals, mut runs) = (AddressMap::default(), BTreeMap::new(), Vec::new());
    for (&holder, &[donor, address, len]) in holdings
        .iter()
        .flat_map(|(id, held)| held.iter().map(move |one| (id, one)))
    {
        let (prefix, offset) = (
            map.prefix(Address(address as u64)),
            map.offset(Address(address as u64)),
        );
        let (expected, allowed) = if donor == holder {
            (0, 0..PRIVATE)
        } else {
            (donor, PRIVATE..PRIVATE + DONATED)
        };
        assert!(prefix == expected && allowed.start <= offset && offset + len <= allowed.end);
        *totals.entry((donor, holder)).or_default() += len;
        runs.push([(donor, offset), (donor, offset + len)]);
    }
    runs.sort_unstable();
    assert!(
        runs.as_flattened().is_sorted(),
        "extents overlap: {runs:x?}"
    );
    totals
}

/// What the donors say that they have given each holder, once nothing is draining.
fn books(nodes: &[NodeStatus]) -> Option<BTreeMap<(usize, usize), usize>> {
    let mut totals = BTreeMap::new();
    for node in nodes {
        let lent: usize = node.lent.iter().map(|(_, bytes)| bytes).sum();
        assert_eq!(
            node.free_bytes + node.draining_bytes + lent,
            DONATED,
            "{node:?}"
        );
        let own =
            Some((node.node, PRIVATE - node.private_free_bytes)).filter(|(_, bytes)| *bytes > 0);
        totals.extend(
            node.lent
                .iter()
                .chain(&own)
                .map(|&(holder, bytes)| ((node.node, holder), bytes)),
        );
    }
    (nodes.len() == NODES && nodes.iter().all(|node| node.draining_bytes == 0)).then_some(totals)
}

#[test]
fn no_overlap_and_every_byte_accounted_for() {
    let (seed, rounds) = (setting("RMC_SEED", 1), setting("RMC_ROUNDS", 80));
    let (mut random, pool) = (fastrand::Rng::with_seed(seed), Cluster::emulated().pool);
    let mut workers: BTreeMap<usize, Worker> = (1..=NODES)
        .map(|id| (id, Worker::start(&pool, id)))
        .collect();
    let mut holdings = BTreeMap::new();
    let (mut kills, mut most_held) = (0, 0);
    for round in 0..rounds {
        let mut busy = random.choose_multiple(1..=NODES, 6);
        for id in &busy {
            let order = random.choice(ORDERS).unwrap();
            workers.get_mut(id).unwrap().tell(
                order,
                random.usize(..SLOTS),
                random.usize(1..MIB + MIB / 4),
            );
        }
        // The victim may be in the middle of borrowing or of lending.
        let victim = (random.u8(..5) == 0).then(|| {
            if random.bool() {
                busy[0]
            } else {
                random.usize(1..=NODES)
            }
        });
        if let Some(victim) = victim {
            std::thread::sleep(Duration::from_micros(random.u64(..4000)));
            workers.remove(&victim);
            holdings.remove(&victim);
            busy.retain(|id| *id != victim);
            kills += 1;
        }
        holdings.extend(
            busy.iter()
                .map(|id| (*id, workers.get_mut(id).unwrap().answer())),
        );
        if let Some(victim) = victim {
            // Their addresses would be mistaken for those of the node that starts in its place.
            workers
                .values_mut()
                .for_each(|worker| worker.tell("drop-orphans", 0, round as usize));
            holdings.extend(
                workers
                    .iter_mut()
                    .map(|(id, worker)| (*id, worker.answer())),
            );
            workers.insert(victim, Worker::start(&pool, victim));
        }
        let held = tally(&holdings);
        most_held = most_held.max(held.values().sum());
        let agree = || books(&rmc::status(&pool).unwrap()).is_some_and(|books| books == held);
        eventually(
            &format!("the books matched {held:?}, in round {round} of seed {seed}"),
            agree,
        );
    }
    println!("{kills} kills; at most {most_held} bytes held");
    assert!(
        kills > 0 && most_held > NODES * DONATED / 2,
        "the run was too tame"
    );
}
