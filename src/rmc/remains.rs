//! What the evictor of a node on its own host owes to remote memory.
//!
//! A donor on another host lends a dead borrower's memory again once that node is evicted. By then
//! no program of the node may still map it, and no dirty line of it may be left in this host's
//! cache. Only a process on this host can see to that, so this file is built without the feature
//! `rmc` as well.

use std::ops::Range;

use super::locks;
use super::stock::{Books, Stock, guest_byte, inode_of};
use crate::cache::Cache;
use crate::names::Table;
use crate::pool::View;
use crate::{Pool, Result};

/// Flushes what the dead `node` had borrowed or was zeroing. False if its death proves nothing yet: its
/// programs still run, or this process cannot reach a file in which it had memory.
pub(crate) fn put_to_rest(pool: &Pool, cache: &Cache, node: usize) -> Result<bool> {
    let layout = &pool.header.layout;
    // With a damaged table of roots, no donor can take up its books.
    let find = |name: String| Table::new(View { cache, layout }).find(&name).ok()?;
    for (stock, start) in (0..).map_while(|number| Stock::of(&find(Stock::root_name(number))?)) {
        let Some(area) = find(stock.books_name()).map(|root| root.area) else {
            continue;
        };
        let books = Books {
            stock,
            start: area.start,
            nodes: layout.nodes,
        };
        let Some((session, inode, path)) = (books.len() == area.len())
            .then(|| books.user(cache, node))
            .flatten()
        else {
            continue;
        };
        let loans = books.loans(cache).into_iter();
        let (keeper, cleared) = books.work_in_hand(cache);
        let runs: Vec<Range<usize>> = (loans.filter(|(_, borrower)| borrower.node == node))
            .map(|(run, _)| run)
            .chain((keeper == node && !cleared.is_empty()).then_some(cleared))
            .collect();
        if runs.is_empty() {
            continue;
        }
        let own_file = match stock.label {
            0 => None,
            _ => match stock.open_file(&path, |page| Ok(Cache::hardware(page))) {
                Ok(file) if inode_of(&file)? == inode => {
                    Some((Cache::hardware(file.map(start + stock.len)?), file))
                }
                _ => return Ok(false),
            },
        };
        let (cache, file) = own_file
            .as_ref()
            .map_or((cache, &*pool.backing), |(cache, file)| (cache, file));
        if locks::is_held(
            &file.reopen()?,
            &(guest_byte(session)..guest_byte(session) + 1),
        ) {
            return Ok(false);
        }
        // A flush goes by physical line, so any mapping will do.
        for run in runs.into_iter().filter(|_| file.may_span_hosts) {
            cache.invalidate(start + run.start..start + run.end);
        }
    }
    Ok(true)
}

#[cfg(all(test, feature = "rmc"))]
mod tests {
    use super::*;
    use crate::rmc::stock::Party;
    use crate::rmc::{Controller, ControllerOptions, GRAIN, RegionOptions, Source, keeper};
    use crate::{NodeOptions, PoolOptions, Rack};

    #[test]
    fn what_the_dead_had_borrowed_or_was_zeroing_reaches_memory() {
        let rack = Rack::new(8 << 20).unwrap();
        let pool = rack
            .host("east")
            .unwrap()
            .create(&PoolOptions::new(0).nodes(3))
            .unwrap();
        let options = NodeOptions::new().on_demand();
        let [donor, borrower] = [1, 2].map(|id| pool.join(id, &options).unwrap());
        let lending = ControllerOptions::new()
            .donate(2 * GRAIN)
            .source(Source::Pool);
        let lender = Controller::start(&donor, &lending).unwrap();
        let borrowing = Controller::start(&borrower, &ControllerOptions::new()).unwrap();
        let _region = borrowing.region(&RegionOptions::new().size(GRAIN)).unwrap();
        let keeper = Party {
            node: 1,
            session: 1,
        };
        let (books, place) = keeper::open(&donor, keeper, 0, &[], 1).unwrap();
        books.set_work(&donor.core.cache, 1, &(GRAIN..2 * GRAIN));

        // Else the donor might evict the borrower first.
        let _no_tidying = crate::rmc::lock(&lender.0.donor);
        let memory = Cache::hardware(pool.map().unwrap());
        for (node, word) in [
            (borrower, place.span.start),
            (donor, place.span.start + GRAIN),
        ] {
            node.core.cache.store(word, 7);
            node.kill().unwrap();
            assert_eq!(memory.load(word), 0);
            assert!(put_to_rest(&pool, &pool.onlookers_cache().unwrap(), node.id()).unwrap());
            assert_eq!(memory.load(word), 7);
        }
    }

    #[test]
    fn another_inode_with_the_same_label_proves_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let [path, aside] = ["memory", "aside"].map(|name| folder.path().join(name));
        let pool = Pool::anonymous(&PoolOptions::new(8 << 20).nodes(3)).unwrap();
        let [donor, borrower] = [1, 2].map(|id| pool.join(id, &NodeOptions::new()).unwrap());
        let lending = ControllerOptions::new().donate(2 * GRAIN);
        let _donor =
            Controller::start(&donor, &lending.source(Source::File(path.clone()))).unwrap();
        let borrowing = Controller::start(&borrower, &ControllerOptions::new()).unwrap();
        let _region = borrowing.region(&RegionOptions::new().size(GRAIN)).unwrap();
        let is_at_rest = || put_to_rest(&pool, &pool.onlookers_cache().unwrap(), 2).unwrap();
        assert!(is_at_rest());
        std::fs::rename(&path, &aside).unwrap();
        std::fs::copy(&aside, &path).unwrap();
        assert!(!is_at_rest());
    }
}
