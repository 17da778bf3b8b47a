//! Leaves the slots that nobody follows out of the pool, so that no flush is spent on them.

use anyhow::Result;

use super::{Post, Routes, Subscription};
use crate::memory::{items, put};

const UNFOLLOWED: u32 = u32::MAX;

/// Where this node's slots lie in its part of the pool. Their order is kept.
pub(super) struct Packing {
    positions: Vec<u32>,
    /// The slot at each position.
    pub slots: Vec<u32>,
}

impl Packing {
    /// Also returns this node's subscriptions to each node, with positions in place of slots.
    pub fn agree(mut routes: Routes, post: &mut Post) -> Result<(Self, Vec<Vec<Subscription>>)> {
        let (mut positions, mut slots) = (vec![UNFOLLOWED; routes.slots()], Vec::new());
        for &slot in routes.to.iter().flatten() {
            positions[slot as usize] = 0;
        }
        for (slot, position) in (0..).zip(&mut positions) {
            if *position != UNFOLLOWED {
                *position = slots.len() as u32;
                slots.push(slot);
            }
        }
        for (node, route) in routes.to.iter().enumerate() {
            for &slot in route {
                put(post.message_to(node), &[positions[slot as usize]]);
            }
        }
        post.exchange()?;
        for (node, route) in routes.from.iter_mut().enumerate() {
            for (subscription, position) in route.iter_mut().zip(items(post.received(node))) {
                subscription.slot = position;
            }
        }
        Ok((Self { positions, slots }, routes.from))
    }

    #[inline]
    pub fn position(&self, slot: u32) -> Option<u32> {
        self.positions
            .get(slot as usize)
            .copied()
            .filter(|&position| position != UNFOLLOWED)
    }
}
