//! What the nodes of a run have in common.

use anyhow::{Result, ensure};
use bounded_incoherence::{Checker, Pool};

use super::Config;

/// The pool, and the race checker that watches it.
pub(crate) struct Commons {
    pub pool: Pool,
    pub checker: Option<Checker>,
}

impl Commons {
    /// On the node that created `pool`.
    pub fn new(pool: Pool, config: &Config) -> Result<Self> {
        let checker = config.check_races.then(|| Checker::new(&pool));
        Ok(Self {
            checker: checker.transpose()?,
            pool,
        })
    }

    /// Fails with the checker's reports, if it has any.
    pub fn ensure_no_races(&self) -> Result<()> {
        let races = self.checker.iter().flat_map(Checker::races);
        let reports: Vec<String> = races.map(|race| race.to_string()).collect();
        ensure!(
            reports.is_empty(),
            "the nodes raced:\n{}",
            reports.join("\n")
        );
        Ok(())
    }
}
