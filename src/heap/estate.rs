//! What a node leaves behind: its evictor puts that in order, and any member then gives it back.

use super::account::{Account, Totals};
use super::claims::{Claim, ESTATE_AT, GIFTS_AT, OPENED_AT, estate_of};
use super::record::{Kind, Record};
use super::stock::Stock;
use super::{DAMAGED_JOURNAL, Effort, Heap};
use crate::Result;
use crate::cache::{LINE, Lines};
use crate::crash;
use crate::node::members::{Member, Progress};
use crate::pool::View;
use crate::pool::space::Space;

/// The look that the one evictor of a dead node takes at its heap. Any step may be made again.
pub(crate) struct Inquest<'a> {
    view: View<'a>,
    node: usize,
    account: Result<Account>,
    /// The departed node whose journal the dead one had claimed, and that journal.
    estate: Option<(usize, Result<Account>)>,
}

impl<'a> Inquest<'a> {
    /// `None` if the node died before it opened its journal, which may then have an heir.
    pub(crate) fn open(view: View<'a>, node: usize, incarnation: u64) -> Option<Inquest<'a>> {
        let opened = view
            .cache
            .load_fresh(view.layout.claim_line(node) + OPENED_AT);
        (opened == incarnation).then(|| Inquest {
            view,
            node,
            account: Account::read(view, node),
            estate: estate_of(view, node).map(|departed| (departed, Account::read(view, departed))),
        })
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.account.is_err()
    }

    fn accounts(&self) -> impl Iterator<Item = (usize, &Account)> {
        let estate = self.estate.iter().map(|(node, account)| (*node, account));
        (estate.chain([(self.node, &self.account)]))
            .filter_map(|(node, account)| Some((node, account.as_ref().ok()?)))
    }

    /// Adds what the node can have left dirty in its journals and among the lines that it held.
    pub(crate) fn add_dirty_lines(&self, lines: &mut Lines) {
        for (node, account) in self.accounts() {
            account.open.iter().for_each(|run| lines.add_run(run));
            (0..2).for_each(|turn| lines.add(self.view.layout.journal_page(node, turn)));
        }
    }

    /// Completes the change of the map that the node was making.
    pub(crate) fn complete_claim(&self) {
        let (view, claim) = (self.view, Claim::cached(self.view, self.node));
        for (_, record) in self
            .accounts()
            .filter_map(|(_, account)| account.last.as_ref())
        {
            if let Some(fill) = record.kind.fill().filter(|_| record.fields[0] == claim.0) {
                let mut runs = record.runs();
                let regions = claim.regions();
                Space::refresh(
                    view,
                    regions.start..regions.end.min(view.layout.regions.count()),
                );
                Space::default()
                    .plan(view, runs.merged(), fill)
                    .apply(view.cache);
            }
        }
    }

    /// The node's latest batch, and where its record is.
    pub(crate) fn last_batch(&mut self) -> Option<(usize, &mut Record)> {
        let (at, record) = self.account.as_mut().ok()?.last.as_mut()?;
        (record.kind == Kind::Commit).then_some((*at, record))
    }

    /// Takes the record at `at` out of the journal.
    pub(crate) fn strike(&self, at: usize) {
        self.view.cache.publish(at, 0);
    }

    /// Once the last batch is finished or struck: sums up the journal, and ends the node's claims.
    pub(crate) fn close(self) {
        let (View { cache, layout }, node) = (self.view, self.node);
        if let Ok(account) = Account::read(self.view, node) {
            account.totals().store(self.view, node, 0);
            cache.write_back(layout.head(node)..layout.head(node) + LINE);
        }
        crash::point("evict:summed-up");
        // A claim without the estate would hide the record that it belongs to.
        let line = layout.claim_line(node);
        cache.store(line + GIFTS_AT, cache.load(line + GIFTS_AT).wrapping_add(1));
        cache.publish(line, Claim::cached(self.view, node).withdrawn().0);
        if cache.load(line + ESTATE_AT) != 0 {
            cache.publish(line + ESTATE_AT, 0);
        }
    }
}

/// Members that keep a node from giving back what the departed held.
#[derive(Default)]
pub(crate) struct Obstacles {
    /// It is at work on the same just now.
    pub(crate) rival: Option<usize>,
    /// It has yet to acknowledge what they did last.
    pub(crate) laggard: Option<usize>,
}

impl Heap {
    /// Gives back what departed nodes held.
    pub(crate) fn settle_estates(&mut self, view: View<'_>) -> Result<Obstacles> {
        let mut obstacles = Obstacles::default();
        for departed in 0..self.survey(view) {
            let is_member = Member::cached(view.cache, view.layout, departed).is_live();
            let totals = Totals::cached(view, departed);
            if !is_member && (totals.held_lines > 0 || totals.has_pinned) {
                self.settle(view, departed, &mut obstacles)?;
            }
        }
        Ok(obstacles)
    }

    fn settle(&mut self, view: View<'_>, departed: usize, obstacles: &mut Obstacles) -> Result<()> {
        if let Err(heir) = self.commons.claims.claim_estate(view, departed) {
            obstacles.rival.get_or_insert(heir);
            return Ok(());
        }
        let outcome = self.settle_claimed(view, departed, obstacles);
        self.commons.claims.withdraw_from_estate(view);
        outcome
    }

    /// A successor publishes its membership and then reads the claims, so one of the two gives way.
    fn settle_claimed(
        &mut self,
        view: View<'_>,
        departed: usize,
        obstacles: &mut Obstacles,
    ) -> Result<()> {
        let View { cache, layout } = view;
        if Member::fresh(cache, layout, departed).is_live() {
            return Ok(());
        }
        // Should a successor have come and gone since the survey, nothing ripens below.
        let head = cache.load(layout.head(departed));
        let slowest = Progress::of_another(view, &mut self.roster, departed, head).acknowledged;
        if slowest.position < head {
            obstacles.laggard.get_or_insert(slowest.node);
            return Ok(());
        }
        let (mut stock, is_damaged) = Stock::resume(view, departed, self.stock.author);
        if is_damaged {
            stock.start_anew(view, &mut self.commons)?;
        }
        self.commons.blocker = None;
        stock.ripen(view, head, Effort::FULL.runs)?;
        stock.give_all(view, &mut self.commons, Effort::FULL.claims)?;
        stock.publish_totals(view);
        let blocker = self.commons.blocker.filter(|_| stock.held_lines() > 0);
        obstacles.rival = obstacles.rival.or(blocker);
        match is_damaged {
            true => Err(DAMAGED_JOURNAL),
            false => Ok(()),
        }
    }
}
