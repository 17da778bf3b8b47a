//! A pool's members, their lag, its heap and its roots, at one glance.

use serde::Serialize;

use super::blocks::BlockMap;
use crate::cache::Cache;
use crate::node::Coroner;
use crate::node::bakery::Bakery;
use crate::node::members::{Member, State, Whereabouts};
use crate::pool::{FORMAT_VERSION, Layout, Purpose, Segments};
use crate::rcu::RootEntry;
use crate::{Pool, Result};

#[derive(Debug, Serialize)]
pub struct Inspection {
    pub format_version: u64,
    pub size_bytes: usize,
    pub nodes: usize,
    pub log_entries: usize,
    pub stamp_bits: u32,
    /// Every id that has ever joined.
    pub members: Vec<MemberReport>,
    /// The members that freed memory is waiting for, the most bytes first.
    pub holding_back: Vec<Holder>,
    /// The first in the queue for the pool's lock.
    pub lock_holder: Option<usize>,
    /// `None` if the table is damaged, here and below.
    pub heap: Option<Heap>,
    pub roots: Option<Vec<RootReport>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Standing {
    /// A member whose process exists under this kernel, running or stopped.
    Alive,
    /// A member that is proven dead, and that nobody has evicted yet.
    Dead,
    /// A member that joined under another kernel, so that nothing can be proved here.
    Remote,
    Left,
    Evicted,
}

#[derive(Debug, Serialize)]
pub struct MemberReport {
    pub node: usize,
    pub state: Standing,
    pub incarnation: u64,
    pub pid: u64,
    /// The entries of other nodes' logs that it has yet to invalidate.
    pub lag_entries: u64,
    /// The entries of all logs that it has yet to acknowledge.
    pub unacknowledged_entries: u64,
    pub bytes_awaiting_reuse: u64,
    /// Its slabs.
    pub claimed_bytes: usize,
}

#[derive(Debug, Serialize)]
pub struct Holder {
    pub node: usize,
    /// What awaits reuse at the writers in whose logs this node is the slowest.
    pub bytes: u64,
    pub writers: Vec<usize>,
}

#[derive(Debug, Default, Serialize)]
pub struct Heap {
    pub capacity_bytes: usize,
    pub claimed_bytes: usize,
    pub live_bytes: usize,
    pub live_objects: usize,
}

#[derive(Debug, Serialize)]
pub struct RootReport {
    pub name: String,
    #[serde(rename = "type")]
    pub type_text: String,
    pub size_bytes: usize,
    pub creator: usize,
}

impl Standing {
    pub fn is_member(self) -> bool {
        matches!(self, Standing::Alive | Standing::Dead | Standing::Remote)
    }

    fn of(coroner: &Coroner<'_>, node: usize) -> Result<Option<Standing>> {
        let Coroner { cache, layout, .. } = *coroner;
        // A member that leaves loses its lock too, so its state is read afterwards.
        let before = Member::fresh(cache, layout, node);
        let is_dead = before.is_live() && coroner.is_proven_dead(node)?;
        let is_local = Whereabouts::fresh(cache, layout, node).lock_scope == coroner.lock_scope;
        let member = Member::cached(cache, layout, node);
        Ok(Some(match member.state {
            State::NeverJoined => return Ok(None),
            State::Left => Standing::Left,
            State::Evicted => Standing::Evicted,
            State::Live if is_dead && member == before => Standing::Dead,
            State::Live if is_local => Standing::Alive,
            State::Live => Standing::Remote,
        }))
    }
}

pub fn inspect(pool: &Pool) -> Result<Inspection> {
    pool.as_coroner(|coroner, _| {
        let Coroner { cache, layout, .. } = *coroner;
        let mut members = read_members(coroner)?;
        Ok(Inspection {
            format_version: FORMAT_VERSION,
            size_bytes: layout.bytes,
            nodes: layout.nodes,
            log_entries: layout.log_entries,
            stamp_bits: layout.stamp_bits,
            holding_back: holders(cache, layout, &members),
            lock_holder: lock_holder(cache, layout),
            heap: heap(cache, layout, &mut members).ok(),
            roots: roots(cache, layout).ok(),
            members,
        })
    })
}

/// The members alone, which takes no walk over the heap and so counts no slabs.
pub fn members(pool: &Pool) -> Result<Vec<MemberReport>> {
    pool.as_coroner(|coroner, _| read_members(coroner))
}

fn read_members(coroner: &Coroner<'_>) -> Result<Vec<MemberReport>> {
    let Coroner { cache, layout, .. } = *coroner;
    cache.invalidate(layout.tables());
    let mut members = Vec::new();
    for node in 0..layout.nodes {
        let standing = Standing::of(coroner, node)?;
        members.extend(standing.map(|state| member(cache, layout, node, state)));
    }
    Ok(members)
}

fn lock_holder(cache: &Cache, layout: &Layout) -> Option<usize> {
    let onlooker = Bakery {
        cache,
        layout,
        tickets: layout.lock_tickets,
        node: 0,
        incarnation: 0,
    };
    let queue = (0..layout.nodes).map(|node| (onlooker.ticket_of(node), node));
    let first = queue.filter(|(ticket, _)| *ticket != 0).min();
    first.map(|(_, node)| node)
}

fn behind(cache: &Cache, layout: &Layout, writer: usize, position_at: usize) -> u64 {
    cache
        .load(layout.head(writer))
        .saturating_sub(cache.load(position_at))
}

fn member(cache: &Cache, layout: &Layout, node: usize, state: Standing) -> MemberReport {
    let writers = || (0..layout.nodes).filter(|_| state.is_member());
    let unseen = writers()
        .filter(|writer| *writer != node)
        .map(|writer| behind(cache, layout, writer, layout.seen(node, writer)));
    let unacknowledged =
        writers().map(|writer| behind(cache, layout, writer, layout.acknowledged(node, writer)));
    MemberReport {
        node,
        state,
        incarnation: Member::cached(cache, layout, node).incarnation,
        pid: Whereabouts::fresh(cache, layout, node).process,
        lag_entries: unseen.fold(0, u64::saturating_add),
        unacknowledged_entries: unacknowledged.fold(0, u64::saturating_add),
        bytes_awaiting_reuse: cache.load(layout.awaiting_bytes(node)),
        claimed_bytes: 0,
    }
}

fn holders(cache: &Cache, layout: &Layout, members: &[MemberReport]) -> Vec<Holder> {
    let present = || members.iter().filter(|member| member.state.is_member());
    let mut holders = Vec::new();
    for reader in present() {
        let waits_for_reader = |writer: &&MemberReport| {
            let distance = |member: &MemberReport| {
                let position_at = layout.acknowledged(member.node, writer.node);
                behind(cache, layout, writer.node, position_at)
            };
            // As in `Error::Lagging`, a writer is named only if it is slower than all others.
            let is_slowest = present().all(|other| {
                distance(other) < distance(reader)
                    || distance(other) == distance(reader)
                        && (reader.node != writer.node || other.node == writer.node)
            });
            writer.bytes_awaiting_reuse > 0 && distance(reader) > 0 && is_slowest
        };
        let writers: Vec<&MemberReport> = present().filter(waits_for_reader).collect();
        let bytes = writers.iter().map(|writer| writer.bytes_awaiting_reuse);
        holders.extend((!writers.is_empty()).then(|| Holder {
            node: reader.node,
            bytes: bytes.fold(0, u64::saturating_add),
            writers: writers.iter().map(|writer| writer.node).collect(),
        }));
    }
    holders.sort_by_key(|holder| std::cmp::Reverse(holder.bytes));
    holders
}

fn heap(cache: &Cache, layout: &Layout, members: &mut [MemberReport]) -> Result<Heap> {
    let map = BlockMap::read(cache, layout, Segments::read(cache, layout)?.runs()?);
    let mut heap = Heap {
        capacity_bytes: layout.heap().len(),
        ..Heap::default()
    };
    for run in &map.runs {
        heap.claimed_bytes += run.bytes(layout).len();
        let owner = members.iter_mut().find(|member| member.node == run.owner);
        if let (Some(owner), Purpose::Slab { .. }) = (owner, run.purpose) {
            owner.claimed_bytes += run.bytes(layout).len();
        }
    }
    for block in map.live() {
        heap.live_bytes += block.bytes.len();
        heap.live_objects += 1;
    }
    Ok(heap)
}

fn roots(cache: &Cache, layout: &Layout) -> Result<Vec<RootReport>> {
    let entries = RootEntry::read(cache, layout, 0..RootEntry::count(cache, layout)?)?;
    let report = |entry: RootEntry| RootReport {
        name: entry.name,
        type_text: entry.type_text,
        size_bytes: entry.area.len(),
        creator: entry.creator,
    };
    Ok(entries.into_iter().map(report).collect())
}
