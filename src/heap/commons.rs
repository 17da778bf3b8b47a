//! Taking lines from the map and giving them back: claim, journal, change the map, withdraw.
//!
//! The record comes before the change and names the claim. So whoever evicts a node that died with
//! a claim knows whether there is a change to complete.

use std::ops::Range;

use super::claims::{Activity, Claim, Claims};
use crate::cache::{Lines, Rule};
use crate::pool::View;
use crate::pool::space::{Fill, Space, Want};
use crate::{Error, Result};

const DAMAGED: Error = Error::Damaged { part: "heap map" };
/// Others may keep the map changing, so a search that finds nothing reads it only so often.
const REFRESHES: usize = 2;

/// One node's way to the map.
pub(super) struct Commons {
    pub(super) claims: Claims,
    space: Space,
    /// That of each region when this node last had it.
    versions: Vec<u64>,
    /// What was known of the others before the regions' lines were last read.
    activity: Option<Activity>,
    /// A node whose claim was in the way.
    pub(super) blocker: Option<usize>,
}

/// Free lines, whose regions this node has claimed.
pub(super) struct Find {
    pub(super) claim: Claim,
    pub(super) runs: Vec<Range<usize>>,
}

impl Commons {
    pub(super) fn new(node: usize, regions: usize) -> Commons {
        Commons {
            claims: Claims::new(node),
            space: Space::default(),
            versions: vec![0; regions],
            activity: None,
            blocker: None,
        }
    }

    /// Reads all regions' lines, unless no other node has claimed one since it last did.
    pub(super) fn catch_up(&mut self, view: View<'_>) -> bool {
        let _ = self.claims.look(view);
        let is_behind = self.activity != Some(self.claims.activity);
        if is_behind {
            self.refresh(view);
        }
        is_behind
    }

    fn refresh(&mut self, view: View<'_>) {
        self.activity = Some(self.claims.activity);
        Space::refresh(view, 0..self.versions.len());
    }

    /// Searches each of `zones` in turn. The caller must withdraw the claim of what this finds.
    pub(super) fn find(
        &mut self,
        view: View<'_>,
        zones: &[Range<usize>],
        want: Want,
    ) -> Result<Option<Find>> {
        // Only keeps first fit near its end of the heap.
        if self.activity.map(|known| known.gifts) != Some(self.claims.activity.gifts) {
            self.refresh(view);
        }
        let (mut avoided, mut refreshes) = (Vec::<Range<usize>>::new(), 0);
        loop {
            let is_open = |region: &usize| !avoided.iter().any(|taken| taken.contains(region));
            let search =
                |zone: &Range<usize>| Space::candidate(view, zone.clone().filter(is_open), want);
            let Some(regions) = zones.iter().find_map(search) else {
                refreshes += 1;
                if refreshes <= REFRESHES && self.catch_up(view) {
                    continue;
                }
                return Ok(None);
            };
            let claim = match self.enter(view, &regions) {
                Ok(claim) => claim,
                Err(rival) => {
                    avoided.push(Claim::cached(view, rival).regions());
                    continue;
                }
            };
            let runs = self.space.find(view, regions.clone(), want);
            if !runs.is_empty() {
                return Ok(Some(Find { claim, runs }));
            }
            // Their lines are fresh now, so only damage can lead the search to them again.
            let is_damaged = zones.iter().find_map(search) == Some(regions);
            self.claims.withdraw(view, false, &mut Lines::default());
            if is_damaged {
                return Err(DAMAGED);
            }
        }
    }

    /// Claims `regions` and reads their lines, or names a node that is in the way.
    pub(super) fn enter(&mut self, view: View<'_>, regions: &Range<usize>) -> Result<Claim, usize> {
        let claim =
            (self.claims.claim(view, regions)).inspect_err(|rival| self.blocker = Some(*rival))?;
        if view.cache.keeps(Rule::TakeOver) {
            Space::refresh(view, regions.clone());
        }
        let known = self.versions[regions.clone()].iter().copied();
        if !known.eq(regions.clone().map(|region| Space::version(view, region))) {
            self.space.forget();
        }
        self.note_versions(view, regions);
        Ok(claim)
    }

    fn note_versions(&mut self, view: View<'_>, regions: &Range<usize>) {
        for region in regions.clone() {
            self.versions[region] = Space::version(view, region);
        }
    }

    /// Gives `fill` to `runs`, after `journal` has put that in memory. Each line must turn.
    pub(super) fn change(
        &mut self,
        view: View<'_>,
        claim: Claim,
        (runs, fill): (&[Range<usize>], Fill),
        journal: impl FnOnce(),
    ) -> Result<()> {
        let plan = self.space.plan(view, runs, fill);
        if plan.turned != runs.iter().map(Range::len).sum() {
            return Err(DAMAGED);
        }
        journal();
        crate::crash::point("claim:recorded");
        plan.apply(view.cache);
        crate::crash::point("claim:map-written");
        self.note_versions(view, &claim.regions());
        Ok(())
    }
}
