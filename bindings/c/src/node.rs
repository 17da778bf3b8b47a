//! Nodes, their engines, and grace periods.

use std::ffi::c_char;
use std::time::Duration;

use bounded_incoherence::{Backend, Hook, Link, LogicalTime, Node, NodeOptions, Stale};

use crate::arguments::{array, check_reserved, required, text};
use crate::pool::bi_pool;
use crate::section::{CWord, bi_link, link_at};
use crate::status::{ABSENT, Outcome, Stop, answer, bi_status, close, ensure, give, run};

/// One member of a pool.
///
/// Owner: the caller, until `bi_node_close`. Threads: any, at once, with no need to register.
pub struct bi_node(pub(crate) Node);

/// How to join. A field that is 0 has its default.
#[repr(C)]
pub struct bi_node_options {
    /// Gives the node a private image of the pool that is really stale, for tests.
    emulated: bool,
    /// Starts no thread. The program must then call `bi_reader_engine` now and then.
    on_demand: bool,
    /// Makes each section pay for a fence, so that the engine never interrupts other threads.
    no_membarrier: bool,
    /// The time between engine passes: a millisecond by default.
    period_ns: u64,
    /// How long an update waits for a node that is in its way: 5 seconds by default.
    timeout_ns: u64,
    /// Emulates a cache that also moves lines unasked, at moments that follow from this.
    chaos_seed: u64,
    /// The name by which this host is fenced: by default `BI_HOST_NAME`, or else the kernel's.
    host_name: *const c_char,
    reserved: [u64; 7],
}

fn options_of(given: Option<&bi_node_options>) -> Outcome<NodeOptions> {
    let mut options = NodeOptions::new();
    let Some(given) = given else {
        return Ok(options);
    };
    check_reserved(&given.reserved)?;
    options = match (given.on_demand, given.period_ns) {
        (false, 0) => options,
        (false, period) => options.period(Duration::from_nanos(period)),
        (true, 0) => options.on_demand(),
        (true, _) => return Err(Stop::invalid("an on-demand node has no period")),
    };
    if given.emulated {
        options = options.backend(Backend::Emulated);
    }
    if given.chaos_seed != 0 {
        options = options.chaos(given.chaos_seed);
    }
    if given.timeout_ns != 0 {
        options = options.timeout(Duration::from_nanos(given.timeout_ns));
    }
    if !given.host_name.is_null() {
        // SAFETY: by the header's rules; only C makes these options.
        options = options.host_name(unsafe { text(given.host_name, "host_name") }?);
    }
    Ok(options.membarrier(!given.no_membarrier))
}

#[inline(always)]
pub(crate) fn node_of(node: Option<&bi_node>) -> Outcome<&Node> {
    Ok(&required(node, "node")?.0)
}

fn number_of(time: LogicalTime) -> u64 {
    // SAFETY: it is one integer, by which it is ordered.
    unsafe { std::mem::transmute(time) }
}

/// Joins as node `id`. Fails with `BI_NODE_TAKEN` unless its last holder has left or is proven dead.
#[unsafe(no_mangle)]
pub extern "C" fn bi_pool_join(
    pool: Option<&bi_pool>,
    id: usize,
    options: Option<&bi_node_options>,
    out: Option<&mut *mut bi_node>,
) -> bi_status {
    give(out, || {
        let pool = &required(pool, "pool")?.0;
        Ok(bi_node(pool.join(id, &options_of(options)?)?))
    })
}

/// Joins under the lowest free id.
#[unsafe(no_mangle)]
pub extern "C" fn bi_pool_join_any(
    pool: Option<&bi_pool>,
    options: Option<&bi_node_options>,
    out: Option<&mut *mut bi_node>,
) -> bi_status {
    give(out, || {
        let pool = &required(pool, "pool")?.0;
        Ok(bi_node(pool.join_any(&options_of(options)?)?))
    })
}

/// The id under which the node joined, or `SIZE_MAX` for NULL.
#[unsafe(no_mangle)]
pub extern "C" fn bi_node_id(node: Option<&bi_node>) -> usize {
    node.map_or(usize::MAX, |node| node.0.id())
}

/// Fails if the node was evicted or has met damage, or if its pool was removed.
#[unsafe(no_mangle)]
pub extern "C" fn bi_node_health(node: Option<&bi_node>) -> bi_status {
    run(|| Ok(node_of(node)?.health()?))
}

/// Ends the handle, whose sections must all have ended. The node leaves the pool once all that was
/// opened through it has been closed too.
#[unsafe(no_mangle)]
pub extern "C" fn bi_node_close(node: Option<Box<bi_node>>) {
    close(node);
}

/// Waits until some node has created `name`, of any type, or fails with `BI_NO_SUCH_ROOT`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_wait_for_root(
    node: Option<&bi_node>,
    name: *const c_char,
    timeout_ns: u64,
) -> bi_status {
    run(|| {
        // SAFETY: by the header's rules.
        let name = unsafe { text(name, "name") }?;
        Ok(node_of(node)?.wait_for_root(name, Duration::from_nanos(timeout_ns))?)
    })
}

/// Removes the name of a structure of any type, or gives `BI_ABSENT`. Handles that are open go on
/// working, and the memory returns after the last. Of a `bi_root`, free the objects first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_remove_name(node: Option<&bi_node>, name: *const c_char) -> bi_status {
    run(|| {
        // SAFETY: by the header's rules.
        let name = unsafe { text(name, "name") }?;
        ensure(node_of(node)?.remove_name(name)?, ABSENT)
    })
}

/// Runs one engine pass: this node then sees every update that had finished. It waits for nobody.
#[unsafe(no_mangle)]
pub extern "C" fn bi_reader_engine(node: Option<&bi_node>) -> bi_status {
    run(|| Ok(node_of(node)?.reader_engine()?))
}

/// Runs a pass unless one began within `age_ns`, so that the next read is no older than that.
#[unsafe(no_mangle)]
pub extern "C" fn bi_catch_up_within(node: Option<&bi_node>, age_ns: u64) -> bi_status {
    run(|| Ok(node_of(node)?.catch_up_within(Duration::from_nanos(age_ns))?))
}

/// # Safety
///
/// As for [`array`], and for [`link_at`] of each element.
unsafe fn links_at<'a>(
    links: *const *const bi_link,
    count: usize,
) -> Outcome<Vec<&'a Link<[CWord]>>> {
    // SAFETY: the caller's promise is the same.
    unsafe {
        (array(links, count, "links")?
            .iter()
            .map(|link| link_at(*link)))
        .collect()
    }
}

fn invalidate_now(node: &Node, links: &[&Link<[CWord]>]) -> Outcome {
    let mut added = Ok(());
    node.bi_stale_object_quiescent(|stale| added = links.iter().try_for_each(|it| stale.add(*it)))?;
    Ok(added?)
}

/// The first half of a pass: invalidates what the logs name, and the `count` untracked `links`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_stale_object_quiescent(
    node: Option<&bi_node>,
    links: *const *const bi_link,
    count: usize,
) -> bi_status {
    // SAFETY: by the header's rules.
    run(|| invalidate_now(node_of(node)?, &unsafe { links_at(links, count) }?))
}

/// Invalidates untracked links in every engine pass, also in those that other calls run.
///
/// Owner: the caller, until `bi_hook_close`. Threads: any.
pub struct bi_hook {
    _hook: Hook,
}

/// Adds the `count` untracked `links`, which were reached through `node`, to each of its passes. Reads
/// that follow are safe at once. The links' objects must not be freed before the hook is closed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bi_on_engine_pass(
    node: Option<&bi_node>,
    links: *const *const bi_link,
    count: usize,
    out: Option<&mut *mut bi_hook>,
) -> bi_status {
    give(out, || {
        // SAFETY: by the header's rules, and a link that is not the node's is refused below.
        let links = unsafe { links_at(links, count) }?;
        let node = node_of(node)?;
        invalidate_now(node, &links)?;
        let add_all = move |stale: &mut Stale<'_>| links.iter().for_each(|it| _ = stale.add(*it));
        let _hook = node.on_engine_pass(add_all)?;
        Ok(bi_hook { _hook })
    })
}

/// Ends the hook.
#[unsafe(no_mangle)]
pub extern "C" fn bi_hook_close(hook: Option<Box<bi_hook>>) {
    close(hook);
}

/// The second half of a pass: acknowledges what was invalidated, as far as sections have ended.
#[unsafe(no_mangle)]
pub extern "C" fn bi_free_object_quiescent(node: Option<&bi_node>) -> bi_status {
    run(|| Ok(node_of(node)?.bi_free_object_quiescent()?))
}

/// The logical time of this node's latest update. Times of different nodes have no order.
#[unsafe(no_mangle)]
pub extern "C" fn bi_now(node: Option<&bi_node>, out: Option<&mut u64>) -> bi_status {
    answer(out, 0, || Ok(number_of(node_of(node)?.now()?)))
}

/// The paper's `synchronize_bi`: the newest time of this node that every member has acknowledged.
/// No node can reach what was freed up to then. It does not wait.
#[unsafe(no_mangle)]
pub extern "C" fn bi_synchronize(node: Option<&bi_node>, out: Option<&mut u64>) -> bi_status {
    answer(out, 0, || Ok(number_of(node_of(node)?.synchronize_bi()?)))
}

/// Reuses what every member has acknowledged, and gives its size in bytes. It does not wait.
#[unsafe(no_mangle)]
pub extern "C" fn bi_reclaim(node: Option<&bi_node>, out: Option<&mut usize>) -> bi_status {
    answer(out, 0, || Ok(node_of(node)?.bi_reclaim()?))
}

/// Waits for a grace period, and reuses all that this node has freed. Fails with `BI_LAGGING` after
/// the timeout, and with `BI_INSIDE_SECTION` at once.
#[unsafe(no_mangle)]
pub extern "C" fn bi_reclaim_all(node: Option<&bi_node>, timeout_ns: u64) -> bi_status {
    run(|| Ok(node_of(node)?.reclaim_all(Duration::from_nanos(timeout_ns))?))
}

/// Waits until every member sees all updates that this node has finished.
#[unsafe(no_mangle)]
pub extern "C" fn bi_wait_until_visible(node: Option<&bi_node>, timeout_ns: u64) -> bi_status {
    run(|| Ok(node_of(node)?.wait_until_visible(Duration::from_nanos(timeout_ns))?))
}
