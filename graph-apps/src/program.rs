//! The gather-apply-scatter interface.

use bounded_incoherence::Plain;

/// An algorithm, written from the point of view of one vertex.
///
/// In each round, values travel along edges ([`scatter`](Self::scatter)), what reaches a vertex
/// is combined ([`gather`](Self::gather)), and the vertex takes a new value
/// ([`apply`](Self::apply)). Every node holds its own copy of the program.
///
/// `examples/widest_path.rs` is a whole program with its command line.
///
/// # Values of your own type
///
/// Values cross between nodes as bytes, so they must be [`Plain`]. Numbers and arrays of them are.
/// A struct with no padding derives it through this crate, with no second dependency:
///
/// ```
/// use graph_apps::bounded_incoherence::Plain;
/// use graph_apps::{Config, Round, Schedule, Vertex, VertexProgram, input::Graph};
///
/// #[derive(Clone, Copy, PartialEq, Plain)]
/// #[plain(crate = graph_apps::bounded_incoherence)]
/// #[repr(C)]
/// struct Route {
///     hops: u32,
///     source: u32,
/// }
///
/// struct NearestSource;
///
/// impl VertexProgram for NearestSource {
///     type Value = Route;
///     type Sum = Route;
///     const EMPTY: Route = Route { hops: u32::MAX, source: 0 };
///     const SCHEDULE: Schedule = Schedule::Eager;
///
///     fn init(&self, vertex: Vertex, _: &Round) -> Route {
///         if vertex.is_source { Route { hops: 0, source: vertex.index } } else { Self::EMPTY }
///     }
///
///     fn scatter(&self, route: Route, _: f32) -> Route {
///         Route { hops: route.hops.saturating_add(1), ..route }
///     }
///
///     fn gather(&self, left: Route, right: Route) -> Route {
///         std::cmp::min_by_key(left, right, |route| (route.hops, route.source))
///     }
///
///     fn apply(&self, _: Vertex, old: Route, best: Route, _: &Round) -> Route {
///         self.gather(old, best)
///     }
/// }
///
/// let graph = Graph::from_edges(4, vec![[0, 1], [1, 2], [3, 2]])?;
/// let routes = graph_apps::run(&NearestSource, graph, &[0, 3], &Config::default())?.values;
/// assert!(routes.iter().map(|route| route.source).eq([0, 0, 3, 3]));
/// # Ok::<(), graph_apps::Error>(())
/// ```
pub trait VertexProgram: Sync {
    /// What a vertex holds and its mirrors read. It must equal itself, so it is never NaN.
    ///
    /// The stale modes need `Value` and `Sum` to be numbers of 1, 2, 4 or 8 bytes (or types with
    /// such a size and alignment), since anything wider could be read half old and half new.
    type Value: Plain + Copy + PartialEq;
    /// What edges carry and vertices combine.
    type Sum: Plain + Copy + PartialEq;

    /// The sum over no edges: gathering it changes nothing.
    const EMPTY: Self::Sum;
    /// Which vertices take part in a round.
    const SCHEDULE: Schedule;
    /// Whether the program reads edge weights. If not, every edge weighs 1.
    const WEIGHTED: bool = false;
    /// Whether every edge leads both ways, whatever the graph says.
    const UNDIRECTED: bool = false;
    /// Whether a run needs at least one source vertex.
    const NEEDS_SOURCE: bool = false;

    /// The vertex's value before the first round.
    fn init(&self, vertex: Vertex, round: &Round) -> Self::Value;

    /// What an edge of this weight carries from a vertex with this value.
    fn scatter(&self, value: Self::Value, weight: f32) -> Self::Sum;

    /// Combines two sums. It must be commutative and associative.
    fn gather(&self, left: Self::Sum, right: Self::Sum) -> Self::Sum;

    /// The vertex's next value, given the sum over its in-edges.
    fn apply(&self, vertex: Vertex, old: Self::Value, sum: Self::Sum, round: &Round)
    -> Self::Value;

    /// Turns a vertex's last value into its result.
    fn result(&self, _vertex: Vertex, value: Self::Value) -> Self::Value {
        value
    }

    /// Under [`Schedule::Active`] and [`Schedule::Eager`], when a vertex with this new value
    /// scatters: lower priorities go first, and `None` has nothing to tell. The order affects only
    /// the speed.
    fn priority(&self, _value: Self::Value, _round: &Round) -> Option<u32> {
        Some(0)
    }

    /// Under [`Schedule::Dense`], this vertex's terms of [`Round::totals`].
    /// Before the first round, `old` and `new` are both the initial value.
    fn tally(&self, _vertex: Vertex, _old: Self::Value, _new: Self::Value) -> [f64; 2] {
        [0.0; 2]
    }

    /// Under [`Schedule::Dense`], whether the round just ended left nothing to do.
    /// In the stale modes the run ends only if this holds after a round that read nothing stale.
    fn converged(&self, round: &Round) -> bool {
        round.changed == 0
    }

    /// The most rounds to run, converged or not. With a limit, [`Schedule::Eager`] and
    /// [`Schedule::Components`] run as [`Schedule::Active`], so that a round is one hop.
    fn max_rounds(&self) -> u64 {
        u64::MAX
    }
}

pub(crate) fn ignores_direction<P: VertexProgram>() -> bool {
    P::UNDIRECTED || P::SCHEDULE == Schedule::Components
}

/// Which vertices take part in a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Schedule {
    /// Every vertex gathers over all its in-edges, in every round.
    Dense,
    /// Only vertices whose value changed scatter, and the run ends when there are none.
    ///
    /// A vertex's sum covers everything that ever reached it, and a value may arrive twice.
    /// So `gather` must be idempotent (a minimum, a maximum, a union), and values must only
    /// improve. In a round a value goes one hop.
    Active,
    /// As [`Active`](Self::Active), but a value goes as many hops in a round as the engine likes,
    /// which is much faster on roads, meshes and other graphs with long paths.
    ///
    /// A vertex's value must be just the best that has reached it: `Value` and `Sum` are one type,
    /// and `apply` is `gather(old, sum)`, so the engine need not call it. A better value must
    /// scatter something no worse, and [`EMPTY`](VertexProgram::EMPTY) must have nothing to tell.
    Eager,
    /// As [`Eager`](Self::Eager), for a program whose edges lead both ways and whose `scatter`
    /// returns the value as it is. Each vertex ends with what `gather` makes of the first values
    /// of its connected component, which the engine finds by union-find. `gather` must still be
    /// idempotent, so it cannot add.
    Components,
}

impl Schedule {
    pub(crate) fn values_are_sums(self) -> bool {
        matches!(self, Self::Eager | Self::Components)
    }
}

/// What a program knows about a vertex.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Vertex {
    /// Its number in the [`Graph`](crate::input::Graph).
    pub index: u32,
    /// Its place when the vertices are sorted by falling degree: the biggest hub has 0.
    pub place: u32,
    /// The number of distinct edges that leave it.
    pub out_degree: u32,
    /// Whether it is one of the run's sources.
    pub is_source: bool,
}

/// What every node knows at the start of a round.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Round {
    /// The number of rounds that have ended.
    pub number: u64,
    /// The number of vertices in the graph.
    pub vertices: u32,
    /// The mean of the vertices' out-degrees.
    pub mean_degree: f64,
    /// The median of a sample of the positive edge weights; 1 if there are none.
    pub median_weight: f64,
    /// The number of vertices that the last round changed.
    pub changed: u64,
    /// The sums of the last round's [`VertexProgram::tally`] over all vertices.
    pub totals: [f64; 2],
}
