//! The engine needs its flushes: without either kind, emulated nodes get wrong answers.

use std::time::Instant;

use bounded_incoherence::Pool;
use bounded_incoherence::faults::Rule;

use super::threads::run_seats;
use super::{Backend, Config, Seat, Task, Team};
use crate::apps::PageRank;
use crate::exchange::Post;
use crate::input::{self, Weights};

/// Only the vertex data meets the fault. Edges and results travel through a sound pool.
fn ranks(nodes: usize, omitted: Option<Rule>) -> Vec<f64> {
    let config = &Config {
        nodes,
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
    let seat = |id| {
        let post = Post::in_pool(
            &sound.join(id, &config.node_options())?,
            nodes,
            config.timeout,
        )?;
        let node = faulty.join(id, &config.node_options())?;
        if let Some(rule) = omitted {
            // SAFETY: this node uses only shared arrays, which are read through atomic loads.
            unsafe { node.omit(rule) };
        }
        let (node, team) = (Some(node), Team::new(1, Vec::new())?);
        Ok(Seat {
            config,
            post,
            node,
            team,
            on_round: &|_| {},
        })
    };
    let program = PageRank::new(0.85, Some(10), None).unwrap();
    run_seats(&program, task, (0..nodes).collect(), seat)
        .unwrap()
        .values
}

#[test]
fn pagerank_goes_wrong_without_the_barriers_flushes() {
    let expected = ranks(1, None);
    let error = |omitted| {
        let pairs = ranks(2, omitted).into_iter().zip(&expected);
        pairs
            .map(|(rank, expected)| (rank - expected).abs())
            .sum::<f64>()
    };
    assert!(error(None) < 1e-12);
    assert!(error(Some(Rule::DataInvalidate)) > 0.1);
    assert!(error(Some(Rule::DataWriteBack)) > 0.1);
}
