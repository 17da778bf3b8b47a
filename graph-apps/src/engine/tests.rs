//! The engine needs its flushes: without either kind, emulated nodes get wrong answers, and the
//! race checker says why.

use std::time::Instant;

use bounded_incoherence::faults::Rule;
use bounded_incoherence::{Node, Pool};

use super::threads::run_seats;
use super::{Backend, Commons, Config, Seat, SyncMode, Task, Team};
use crate::apps::PageRank;
use crate::exchange::Post;
use crate::input::{self, Weights};

/// Strikes once the first values are published, just before the mirrors read them.
fn fault(node: &Node, omitted: Option<Rule>) -> impl Fn(u64) + Sync {
    move |_| {
        if let Some(rule) = omitted {
            // SAFETY: this node uses only shared arrays, which are read through atomic loads.
            unsafe { node.omit(rule) };
        }
    }
}

/// Only the vertex data meets the fault. Edges and results travel through a sound pool.
/// Returns the ranks and the checker's reports.
fn ranks(nodes: usize, sync: SyncMode, omitted: Option<Rule>) -> (Vec<f64>, String) {
    let config = &Config {
        nodes,
        sync,
        check_races: true,
        backend: Backend::Emulated,
        ..Config::default()
    };
    let options = input::Options {
        kronecker: Some(8),
        ..Default::default()
    };
    let graph = input::load(&options, Weights::Ignore, |_, _| {}).unwrap();
    let (task, _) = Task::new::<PageRank>(graph, &[], config, Instant::now()).unwrap();
    let [sound, faulty] =
        [(); 2].map(|()| Pool::anonymous(&task.pool_options::<PageRank>(config)).unwrap());
    let faulty = Commons::new(faulty, config).unwrap();
    let options = config.node_options(faulty.checker.as_ref());
    let join = |id| faulty.pool.join(id, &options).unwrap();
    let members: Vec<Node> = (0..nodes).map(join).collect();
    let faults: Vec<_> = members.iter().map(|node| fault(node, omitted)).collect();
    let seat = |id| {
        let mailer = sound.join(id, &config.node_options(None))?;
        Ok(Seat {
            config,
            post: Post::in_pool(&mailer, nodes, config.timeout)?,
            node: Some(members[id].clone()),
            team: Team::new(1, Vec::new())?,
            on_round: &faults[id],
        })
    };
    let program = PageRank::new(0.85, Some(10), None).unwrap();
    let outcome = run_seats(&program, task, (0..nodes).collect(), seat).unwrap();
    let races = faulty
        .ensure_no_races()
        .err()
        .map(|error| error.to_string());
    (outcome.values, races.unwrap_or_default())
}

#[test]
fn pagerank_goes_wrong_without_the_barriers_flushes() {
    let expected = ranks(1, SyncMode::OnDemand, None).0;
    let error = |omitted| {
        let pairs = ranks(2, SyncMode::OnDemand, omitted)
            .0
            .into_iter()
            .zip(&expected);
        pairs
            .map(|(rank, expected)| (rank - expected).abs())
            .sum::<f64>()
    };
    assert!(error(None) < 1e-12);
    assert!(error(Some(Rule::DataInvalidate)) > 0.1);
    assert!(error(Some(Rule::DataWriteBack)) > 0.1);
}

#[test]
fn the_checker_finds_the_missing_flush() {
    for sync in [SyncMode::OnDemand, SyncMode::Periodic, SyncMode::Ssp(3)] {
        let races = |omitted| ranks(2, sync, omitted).1;
        assert_eq!(races(None), "");
        assert!(races(Some(Rule::DataWriteBack)).contains("no write-back"));
        // The stale modes' reads of vertex data are checked too, in rounds that must be fresh.
        let found = races(Some(Rule::DataInvalidate));
        assert!(
            found.contains("no invalidation") && found.contains("subscriber.rs"),
            "{sync}: {found}"
        );
    }
}
