use anyhow::{Result, ensure};

use crate::{Error, Round, Schedule, Vertex, VertexProgram};

/// Positions in [`Round::totals`].
const SINK_RANK: usize = 0;
const CHANGE: usize = 1;

/// Below this, rounding alone may keep the ranks moving.
const LEAST_TOLERANCE: f64 = 1e-13;
/// Ends a run whose damping is so near 1 that it would not converge in any useful time.
const MOST_ITERATIONS: u64 = 100_000;

/// PageRank by power iteration. The rank of sinks is spread evenly, so the ranks sum to 1.
///
/// While it runs, a vertex's value is its rank divided by its out-degree, which is what each of
/// its edges carries.
#[derive(Clone, Copy, Debug)]
pub struct PageRank {
    damping: f64,
    iterations: Option<u64>,
    tolerance: Option<f64>,
}

impl PageRank {
    /// The usual damping factor.
    pub const DAMPING: f64 = 0.85;
    /// The tolerance of a run that has neither a tolerance nor a number of iterations.
    pub const TOLERANCE: f64 = 1e-7;

    /// Stops after `iterations`, or once the ranks are within `tolerance` of the fixed point
    /// (summed over the vertices), whichever comes first.
    pub fn new(
        damping: f64,
        iterations: Option<u64>,
        tolerance: Option<f64>,
    ) -> Result<Self, Error> {
        check(damping, tolerance).map_err(Error::new)?;
        Ok(Self {
            damping,
            iterations,
            tolerance: tolerance.or(iterations.is_none().then_some(Self::TOLERANCE)),
        })
    }
}

/// Has the usual [damping](Self::DAMPING), and runs until it is within [`Self::TOLERANCE`].
impl Default for PageRank {
    fn default() -> Self {
        Self {
            damping: Self::DAMPING,
            iterations: None,
            tolerance: Some(Self::TOLERANCE),
        }
    }
}

fn check(damping: f64, tolerance: Option<f64>) -> Result<()> {
    ensure!(
        (0.0..1.0).contains(&damping),
        "the damping must be at least 0 and less than 1, not {damping}"
    );
    if let Some(tolerance) = tolerance {
        ensure!(
            (LEAST_TOLERANCE..f64::INFINITY).contains(&tolerance),
            "the tolerance must be finite and at least {LEAST_TOLERANCE:e}, not {tolerance:e}"
        );
    }
    Ok(())
}

fn shares(vertex: Vertex) -> f64 {
    f64::from(vertex.out_degree.max(1))
}

impl VertexProgram for PageRank {
    type Value = f64;
    type Sum = f64;
    const EMPTY: f64 = 0.0;
    const SCHEDULE: Schedule = Schedule::Dense;

    fn init(&self, vertex: Vertex, round: &Round) -> f64 {
        1.0 / f64::from(round.vertices) / shares(vertex)
    }

    fn scatter(&self, share: f64, _: f32) -> f64 {
        share
    }

    fn gather(&self, left: f64, right: f64) -> f64 {
        left + right
    }

    fn apply(&self, vertex: Vertex, _: f64, sum: f64, round: &Round) -> f64 {
        let spread = 1.0 - self.damping + self.damping * round.totals[SINK_RANK];
        (spread / f64::from(round.vertices) + self.damping * sum) / shares(vertex)
    }

    fn result(&self, vertex: Vertex, share: f64) -> f64 {
        share * shares(vertex)
    }

    fn tally(&self, vertex: Vertex, old: f64, new: f64) -> [f64; 2] {
        let mut terms = [0.0; 2];
        terms[SINK_RANK] = if vertex.out_degree == 0 { new } else { 0.0 };
        terms[CHANGE] = (new - old).abs() * shares(vertex);
        terms
    }

    fn converged(&self, round: &Round) -> bool {
        // Each step shrinks by the damping factor, so all the later ones sum to at most this.
        let remaining = round.totals[CHANGE] * self.damping / (1.0 - self.damping);
        self.tolerance.is_some_and(|limit| remaining <= limit)
    }

    fn max_rounds(&self) -> u64 {
        self.iterations.unwrap_or(MOST_ITERATIONS)
    }
}
