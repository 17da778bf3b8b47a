//! A node that ends while a lane is being set up does not keep the others waiting.

use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, bail};
use bounded_incoherence::{Error, Node, Pool};

use super::mailboxes::Mailboxes;
use super::post::Carrier;
use super::{PoolLane, Post, Routes, pool_options};
use crate::{Backend, Config};

/// Mailboxes that call `interrupt` at the end of one exchange.
struct Interrupted<F> {
    mailboxes: Mailboxes,
    exchanges_before: usize,
    exchanges: usize,
    interrupt: F,
}

impl<F: Fn() -> Result<()>> Carrier for Interrupted<F> {
    fn name(&self) -> &'static str {
        self.mailboxes.name()
    }

    fn exchange(&mut self, out: &[Vec<u8>], into: &mut [Vec<u8>], timeout: Duration) -> Result<()> {
        self.mailboxes.exchange(out, into, timeout)?;
        self.exchanges += 1;
        if self.exchanges == self.exchanges_before + 1 {
            (self.interrupt)()?;
        }
        Ok(())
    }
}

/// The node leaves as this returns.
fn set_up_lane(
    node: Node,
    config: &Config,
    exchanges_before: usize,
    interrupt: impl Fn() -> Result<()> + 'static,
) -> Result<()> {
    let carrier = Interrupted {
        mailboxes: Mailboxes::attach(&node, 2)?,
        exchanges_before,
        exchanges: 0,
        interrupt,
    };
    let mut post = Post::new(Box::new(carrier), node.id(), 2, config.timeout);
    PoolLane::attach(&node, "lane", Routes::new(2), 0u64, config, &mut post).map(drop)
}

#[test]
fn a_node_that_ends_during_the_set_up_is_seen_to_be_gone() {
    let config = &Config {
        backend: Backend::Emulated,
        timeout: Duration::from_secs(20),
        ..Config::default()
    };
    for exchanges_before in 0..2 {
        let pool = Pool::anonymous(&pool_options(2, 0)).unwrap();
        let [survivor, victim] =
            [0, 1].map(|id| pool.join(id, &config.node_options(None)).unwrap());
        let (has_left, await_leaving) = mpsc::channel();
        let error = std::thread::scope(|scope| {
            scope.spawn(move || {
                set_up_lane(victim, config, exchanges_before, || bail!("ended")).unwrap_err();
                has_left.send(()).unwrap();
            });
            let await_leaving = move || Ok(await_leaving.recv()?);
            set_up_lane(survivor, config, exchanges_before, await_leaving).unwrap_err()
        });
        assert!(
            matches!(error.downcast_ref(), Some(Error::PeerGone { node: 1, .. })),
            "{error}"
        );
    }
}
