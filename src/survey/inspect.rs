//! A pool's members, their lag, its heap and its roots, at one glance.

use std::time::{Duration, Instant};

use serde::Serialize;

use crate::cache::Cache;
use crate::heap::{HeapUsage, Totals};
use crate::names::{RootEntry, Table};
use crate::node::bakery::Bakery;
use crate::node::members::{Member, State};
use crate::node::{Coroner, pulse, seats};
use crate::pool::{Card, Door, FORMAT_VERSION, Layout, Verdict, View};
use crate::store;
use crate::{Pool, Result, StoreStats};

/// How long `inspect` waits for a beat: more than two of the usual intervals.
const LISTEN_FOR: Duration = Duration::from_millis(250);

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
    /// Who is in the middle of joining, evicting or removing.
    pub claims: Vec<Claim>,
    pub heap: Option<Heap>,
    /// `None` if the table is damaged.
    pub roots: Option<Vec<RootReport>>,
    pub stores: Vec<StoreReport>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Standing {
    /// A member whose process exists under this kernel, running or stopped.
    Alive,
    /// A member that is proven dead, and that nobody has evicted yet.
    Dead,
    /// A member that left no evidence under this kernel, so that nothing can be proved here.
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
    /// `None` if its card is damaged.
    pub host: Option<String>,
    /// How long its pulse has stood still, at the least. `None` for an on-demand member, which has
    /// no pulse, and for one that is no longer a member.
    pub silent_seconds: Option<f64>,
    /// The entries of other nodes' logs that it has yet to invalidate.
    pub lag_entries: u64,
    /// The entries of all logs that it has yet to acknowledge.
    pub unacknowledged_entries: u64,
    pub bytes_awaiting_reuse: u64,
    /// What it holds to allocate from, or has freed.
    pub claimed_bytes: usize,
}

#[derive(Debug, Serialize)]
pub struct Claim {
    /// The node that it is evicting. `None` if it is at the door, where it holds up all others.
    pub evicting: Option<usize>,
    pub state: Standing,
    /// `None` if its card is lost, here and below.
    pub host: Option<String>,
    pub pid: Option<u64>,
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
    pub free_bytes: usize,
}

#[derive(Debug, Serialize)]
pub struct RootReport {
    pub name: String,
    #[serde(rename = "type")]
    pub type_text: String,
    pub size_bytes: usize,
    pub creator: usize,
}

#[derive(Debug, Serialize)]
pub struct StoreReport {
    pub name: String,
    #[serde(flatten)]
    pub stats: StoreStats,
    pub utilisation: f64,
}

impl Standing {
    pub fn is_member(self) -> bool {
        matches!(self, Standing::Alive | Standing::Dead | Standing::Remote)
    }

    fn of(coroner: &Coroner<'_>, token: u64) -> Result<Standing> {
        Ok(match coroner.witness.verdict(token)? {
            Verdict::Alive => Standing::Alive,
            Verdict::Dead => Standing::Dead,
            Verdict::Unknown => Standing::Remote,
        })
    }
}

pub fn inspect(pool: &Pool) -> Result<Inspection> {
    pool.as_coroner(|coroner, _| {
        let Coroner { cache, layout, .. } = *coroner;
        let mut members = read_members(coroner)?;
        listen(cache, layout, &mut members);
        cache.invalidate(layout.tables());
        let roots = Table::new(View { cache, layout }).named();
        let store = |root| store(View { cache, layout }, root);
        Ok(Inspection {
            format_version: FORMAT_VERSION,
            size_bytes: layout.bytes,
            nodes: layout.nodes,
            log_entries: layout.log_entries,
            stamp_bits: layout.stamp_bits,
            holding_back: holders(cache, layout, &members),
            lock_holder: lock_holder(cache, layout),
            claims: read_claims(coroner)?,
            heap: Some(heap(View { cache, layout })),
            stores: roots.iter().flatten().filter_map(store).collect(),
            roots: (roots.ok()).map(|roots| roots.into_iter().map(root).collect()),
            members,
        })
    })
}

/// The members alone.
/// It does not wait for a beat, so it knows only of the silences that members have noted.
pub fn members(pool: &Pool) -> Result<Vec<MemberReport>> {
    pool.as_coroner(|coroner, _| read_members(coroner))
}

pub fn claims(pool: &Pool) -> Result<Vec<Claim>> {
    pool.as_coroner(|coroner, _| read_claims(coroner))
}

fn read_members(coroner: &Coroner<'_>) -> Result<Vec<MemberReport>> {
    let Coroner { cache, layout, .. } = *coroner;
    cache.invalidate(layout.tables());
    let mut members = Vec::new();
    for node in 0..layout.nodes {
        members.extend(read_member(coroner, node)?);
    }
    Ok(members)
}

fn read_member(coroner: &Coroner<'_>, node: usize) -> Result<Option<MemberReport>> {
    let Coroner { cache, layout, .. } = *coroner;
    loop {
        let (holder, card) = seats::holder(cache, layout, node);
        let state = match holder.state {
            State::NeverJoined => return Ok(None),
            State::Left => Standing::Left,
            State::Evicted => Standing::Evicted,
            State::Live => Standing::of(coroner, coroner.token_of(node))?,
        };
        // A member that leaves loses its lock too.
        if Member::fresh(cache, layout, node) == holder {
            return Ok(Some(member(cache, layout, node, state, card)));
        }
    }
}

/// Ends as soon as every periodic member has beaten.
fn listen(cache: &Cache, layout: &Layout, members: &mut [MemberReport]) {
    let periodic = members
        .iter_mut()
        .filter(|member| member.silent_seconds.is_some());
    let mut silent: Vec<_> = periodic
        .map(|member| (pulse::read(cache, layout, member.node), member))
        .collect();
    let (start, mut waited) = (Instant::now(), Duration::ZERO);
    while !silent.is_empty() && waited < LISTEN_FOR {
        std::thread::sleep(LISTEN_FOR / 50);
        waited = start.elapsed();
        silent.retain_mut(|(pulse, member)| {
            let is_silent = pulse::read(cache, layout, member.node) == *pulse;
            let noted = pulse::noted_silence(cache, layout, member.node, *pulse);
            member.silent_seconds = Some(seconds(noted.max(waited)) * f64::from(is_silent));
            is_silent
        });
    }
}

fn seconds(silence: Duration) -> f64 {
    silence.as_millis() as f64 / 1000.0
}

fn read_claims(coroner: &Coroner<'_>) -> Result<Vec<Claim>> {
    let Coroner { cache, layout, .. } = *coroner;
    let at_the_door = Door(cache).tokens().into_iter();
    let at_the_door = at_the_door.map(|token| (None, token, Card::caller_place(token)));
    let evictors = coroner.live_nodes().into_iter().filter_map(|node| {
        Some((
            Some(node),
            seats::claimant(cache, layout, node)?,
            layout.claim(node),
        ))
    });
    let claim = |(evicting, token, place)| {
        let card = Card::read(cache, place).filter(|card| card.token == token);
        Ok(Claim {
            evicting,
            state: Standing::of(coroner, token)?,
            pid: card.as_ref().map(|card| card.process),
            host: card.map(|card| card.host),
        })
    };
    at_the_door.chain(evictors).map(claim).collect()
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

fn member(
    cache: &Cache,
    layout: &Layout,
    node: usize,
    state: Standing,
    card: Option<Card>,
) -> MemberReport {
    let has_pulse = state.is_member()
        && card
            .as_ref()
            .is_some_and(|card| card.pulse_interval.is_some());
    let noted = || pulse::noted_silence(cache, layout, node, pulse::read(cache, layout, node));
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
        pid: card.as_ref().map_or(0, |card| card.process),
        host: card.map(|card| card.host),
        silent_seconds: has_pulse.then(|| seconds(noted())),
        lag_entries: unseen.fold(0, u64::saturating_add),
        unacknowledged_entries: unacknowledged.fold(0, u64::saturating_add),
        bytes_awaiting_reuse: cache.load(layout.awaiting_bytes(node)),
        claimed_bytes: (Totals::cached(View { cache, layout }, node).held_lines)
            .saturating_mul(crate::cache::LINE),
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

fn heap(view: View<'_>) -> Heap {
    let usage = HeapUsage::read(view);
    Heap {
        capacity_bytes: usage.capacity_bytes,
        claimed_bytes: usage.claimed_bytes,
        live_bytes: usage.live_bytes,
        live_objects: usage.live_objects,
        free_bytes: usage.free_bytes,
    }
}

fn root(entry: RootEntry) -> RootReport {
    RootReport {
        name: entry.name,
        type_text: entry.type_text,
        size_bytes: entry.area.len(),
        creator: entry.creator,
    }
}

fn store(view: View<'_>, entry: &RootEntry) -> Option<StoreReport> {
    let stats = StoreStats::read(view, store::root_in(view.layout, entry)?, view.layout.nodes);
    Some(StoreReport {
        name: entry.name.clone(),
        stats,
        utilisation: stats.utilisation(),
    })
}
