//! The paper's cost model.

/// What memory accesses would cost on the RMC prototype. Every result is modelled, not measured.
///
/// All times are in nanoseconds.
#[derive(Clone, Copy)]
pub struct CostModel {
    /// A load from a neighbour's memory: 1,900, from the paper.
    pub first_hop: f64,
    /// What each further hop adds: 600, from the paper.
    pub further_hop: f64,
    /// A load from local memory: 100, an assumption.
    pub local: f64,
    /// Fetching a page by remote swap: 200,000, an assumption for Gigabit Ethernet.
    pub swap: f64,
    /// The cores that share the accesses: 1.
    pub cores: u32,
    /// The remote requests that a core can have outstanding: 1, from the paper.
    pub outstanding: u32,
}

impl Default for CostModel {
    fn default() -> CostModel {
        CostModel {
            first_hop: 1900.0,
            further_hop: 600.0,
            local: 100.0,
            swap: 200_000.0,
            cores: 1,
            outstanding: 1,
        }
    }
}

impl CostModel {
    /// One load from memory that is `hops` away; 0 hops is local.
    pub fn remote_latency(&self, hops: usize) -> f64 {
        match hops.checked_sub(1) {
            Some(further) => self.first_hop + self.further_hop * further as f64,
            None => self.local,
        }
    }

    /// Equation 1: `accesses` under remote swap, where a page that was fetched serves
    /// `accesses_per_page` of them. That is infinite if nothing is swapped.
    pub fn remote_swap_time(&self, accesses: f64, accesses_per_page: f64) -> f64 {
        (accesses * self.local + accesses / accesses_per_page * self.swap) / f64::from(self.cores)
    }

    /// Equation 2: `accesses` to memory that is `hops` away, shared among all outstanding requests.
    pub fn remote_memory_time(&self, accesses: f64, hops: usize) -> f64 {
        accesses * self.remote_latency(hops) / (f64::from(self.cores) * f64::from(self.outstanding))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_follows_the_papers_equations() {
        let mut model = CostModel::default();
        assert_eq!(
            [1, 2, 6].map(|hops| model.remote_latency(hops)),
            [1900.0, 2500.0, 4900.0]
        );
        (model.local, model.swap) = (100.0, 50_000.0);
        assert_eq!(
            model.remote_swap_time(1000.0, 10.0),
            1000.0 * 100.0 + 100.0 * 50_000.0
        );
        assert_eq!(
            model.remote_swap_time(1000.0, f64::INFINITY),
            1000.0 * 100.0
        );
        model.cores = 2;
        assert_eq!(model.remote_memory_time(1000.0, 2), 500.0 * 2500.0);
    }
}
