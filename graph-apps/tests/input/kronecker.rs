//! The generator.

use graph_apps::input::{self, Error, Graph, Weights};

use crate::options;

fn generate(scale: u32, weights: Weights) -> Result<Graph, Error> {
    input::load(
        &options(["--kronecker", &scale.to_string()]),
        weights,
        |_, _| {},
    )
}

#[test]
fn degrees_follow_the_graph500_quadrants() {
    const SCALE: i32 = 13;
    let graph = generate(SCALE as u32, Weights::Ignore).unwrap();
    assert_eq!(
        (graph.vertices(), graph.edges().len()),
        (1 << SCALE, 16 << SCALE)
    );
    let is_near = |count: usize, chance: f64| {
        let mean = chance.powi(SCALE) * graph.edges().len() as f64;
        (count as f64 - mean).abs() < 4.0 * mean.sqrt()
    };
    for end in 0..2 {
        let mut degrees = vec![0; 1 << SCALE];
        graph
            .edges()
            .iter()
            .for_each(|edge| degrees[edge[end] as usize] += 1);
        let (hub, &degree) = degrees
            .iter()
            .enumerate()
            .max_by_key(|pair| pair.1)
            .unwrap();
        assert!(is_near(degree, 0.57 + 0.19), "{degree}");
        assert_ne!(hub, 0, "ids are shuffled");
    }
    let loops = graph
        .edges()
        .iter()
        .filter(|edge| edge[0] == edge[1])
        .count();
    assert!(is_near(loops, 0.57 + 0.05), "{loops}");
}

#[test]
fn weights_do_not_change_the_edges() {
    let weighted = generate(13, Weights::Keep).unwrap();
    assert!(weighted.edges() == generate(13, Weights::Ignore).unwrap().edges());
    let mut seen: Vec<_> = weighted
        .weights()
        .unwrap()
        .iter()
        .map(|&weight| weight as u32)
        .collect();
    seen.sort_unstable();
    seen.dedup();
    assert!(seen.into_iter().eq(1..=255));
}

#[test]
fn scales_have_limits() {
    assert_eq!(generate(1, Weights::Ignore).unwrap().vertices(), 2);
    for scale in [0, 32, 64] {
        assert!(
            generate(scale, Weights::Ignore)
                .unwrap_err()
                .to_string()
                .contains("1 to 31")
        );
    }
}
