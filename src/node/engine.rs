//! The engine: one pass brings this node's cache up to date with every writer's log.

use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::acknowledger::Acknowledger;
use super::tail::Tail;
use super::thread_slots::thread_token;
use super::{Core, Invalidation, Node};
use crate::cache::{Cache, Lines, Rule};
use crate::crash;
use crate::pool::{Layout, Purpose, Segments};
use crate::{Error, Result};

type Callback = dyn Fn(&mut Stale<'_>) + Send + Sync;

pub(crate) struct Engine {
    tail: Tail,
    acknowledger: Acknowledger,
    hooks: Vec<Weak<Callback>>,
    /// Until its first pass, nothing is known about a node's cache.
    is_joining: bool,
}

/// The batch that an engine pass is about to invalidate. A callback may add to it.
pub struct Stale<'a> {
    cache: &'a Cache,
    lines: &'a mut Lines,
}

impl Stale<'_> {
    /// Adds the lines of `object`, which must be in this node's pool: a whole object, or one link.
    pub fn add<T: ?Sized>(&mut self, object: &T) -> Result<()> {
        let offset = self.cache.offset_of(object).ok_or(Error::WrongPool)?;
        self.lines.add(offset..offset + size_of_val(object));
        Ok(())
    }
}

/// Keeps a callback of [`Node::on_engine_pass`] in place until it is dropped.
#[must_use = "the callback is removed when this is dropped"]
pub struct Hook {
    _callback: Arc<Callback>,
}

impl fmt::Debug for Hook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hook").finish_non_exhaustive()
    }
}

impl fmt::Debug for Stale<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stale").finish_non_exhaustive()
    }
}

impl Engine {
    pub(super) fn new(layout: &Layout, node: usize) -> Engine {
        let (tail, acknowledger) = (Tail::new(layout, node), Acknowledger::new(layout, node));
        Engine {
            tail,
            acknowledger,
            hooks: Vec::new(),
            is_joining: true,
        }
    }

    pub(super) fn pass(&mut self, core: &Core) -> Result<()> {
        let outcome = self.invalidate(core, |_| {});
        self.acknowledge(core)?;
        outcome
    }

    fn invalidate(&mut self, core: &Core, callback: impl FnOnce(&mut Stale<'_>)) -> Result<()> {
        let Core { cache, layout, .. } = core;
        let started = core.joined_at.elapsed();
        let watched = core.watch.as_ref().map(|watch| (watch, watch.begin_pass()));
        self.tail.read_heads(cache, layout);
        core.check_member()?;
        let has_news = self.is_joining || !self.acknowledger.covers(&self.tail.first_reading);
        let reads_entries = !self.is_joining && core.options.invalidation == Invalidation::Modified;
        if has_news {
            self.tail.collect(cache, layout, reads_entries);
        }

        let mut stale = Stale {
            cache,
            lines: &mut self.tail.stale,
        };
        callback(&mut stale);
        self.hooks
            .retain(|hook| hook.upgrade().map(|hook| hook(&mut stale)).is_some());
        // A callback may have dropped the last handle, and the node's lines are then another's.
        core.check_member()?;
        let outcome = if has_news {
            self.catch_up(core, reads_entries)?
        } else {
            self.finish_callbacks(cache)
        };
        if let Some((watch, known)) = watched {
            watch.end_pass(known);
        }
        core.tallies.passes.fetch_add(1, Relaxed);
        core.tallies
            .last_pass
            .store(started.as_nanos() as u64, Release);
        outcome
    }

    fn finish_callbacks(&mut self, cache: &Cache) -> Result<()> {
        cache.invalidate_all(&mut self.tail.stale);
        Ok(())
    }

    /// The outer error stops the pass. The inner one is damage that the pass worked around.
    fn catch_up(&mut self, core: &Core, reads_entries: bool) -> Result<Result<()>> {
        let Core { cache, layout, .. } = core;
        let findings = self.tail.invalidate(cache, layout, reads_entries);
        if findings.needs_sweep || self.is_joining {
            match &core.accessed {
                Some(accessed) if !self.is_joining => accessed.refresh(cache, &mut self.tail.stale),
                _ => invalidate_heap(core, &mut self.tail.stale)?,
            }
        }
        self.tail.advance(&core.horizons);
        crash::point("engine:invalidated");
        self.is_joining = false;
        core.tallies.overruns.fetch_add(findings.overruns, Relaxed);

        self.acknowledger
            .start(&core.readers, thread_token(), &self.tail.first_reading);
        for writer in 0..layout.nodes {
            self.acknowledger
                .note_seen(cache, layout, writer, self.tail.seen(writer));
        }
        Ok(if findings.is_damaged {
            Err(Error::Damaged { part: "log" })
        } else {
            Ok(())
        })
    }

    fn acknowledge(&mut self, core: &Core) -> Result<()> {
        core.check_member()?;
        self.acknowledger.note_finished(
            &core.cache,
            &core.layout,
            &core.readers,
            &core.acknowledgements,
        );
        self.acknowledger.publish(&core.cache);
        Ok(())
    }
}

/// Invalidates all memory in use, whoever owns it: under a lock, a writer changes others' objects.
fn invalidate_heap(core: &Core, stale: &mut Lines) -> Result<()> {
    for run in Segments::read(&core.cache, &core.layout)?.runs()? {
        if run.purpose != Purpose::Bulk && core.cache.keeps(Rule::FullFlush) {
            stale.add(run.bytes(&core.layout));
        }
    }
    core.cache.invalidate_all(stale);
    Ok(())
}

impl Core {
    fn with_engine<R>(&self, run: impl FnOnce(&mut Engine) -> Result<R>) -> Result<R> {
        self.check_process()?;
        run(&mut *self.engine.lock()?)
    }

    pub(crate) fn run_engine(&self) -> Result<()> {
        self.with_engine(|engine| engine.pass(self))
    }

    pub(crate) fn last_pass_age(&self) -> Duration {
        let started = Duration::from_nanos(self.tallies.last_pass.load(Acquire));
        self.joined_at.elapsed().saturating_sub(started)
    }
}

impl Node {
    /// Runs one full engine pass: afterwards this node sees every update that had finished before
    /// the call. It never waits for a reader or for another node.
    ///
    /// A periodic node does this by itself. An on-demand node must call it now and then, or it
    /// keeps writers from reusing memory.
    pub fn reader_engine(&self) -> Result<()> {
        self.core.run_engine()
    }

    /// The first half of a pass: invalidates what the logs name, and what `callback` adds, in one
    /// batch. It acknowledges nothing.
    pub fn bi_stale_object_quiescent(&self, callback: impl FnOnce(&mut Stale<'_>)) -> Result<()> {
        self.core.with_engine(|engine| {
            let outcome = engine.invalidate(&self.core, callback);
            engine.acknowledger.publish(&self.core.cache);
            outcome
        })
    }

    /// The second half of a pass: acknowledges what earlier invalidations covered, as far as the
    /// sections that were open then have ended.
    pub fn bi_free_object_quiescent(&self) -> Result<()> {
        self.core
            .with_engine(|engine| engine.acknowledge(&self.core))
    }

    /// Runs a pass here and now unless one began within `age`, so that what this node reads next
    /// is no older than that, even if the engine's thread is starved.
    pub fn catch_up_within(&self, age: Duration) -> Result<()> {
        if self.core.last_pass_age() < age {
            return Ok(());
        }
        self.core.with_engine(|engine| {
            if self.core.last_pass_age() < age {
                Ok(())
            } else {
                engine.pass(&self.core)
            }
        })
    }

    /// Calls `callback` in every pass, for memory that the logs do not cover: the links of
    /// [untracked](crate::Tracking::Untracked) objects, which it [adds](Stale::add), or an array, which
    /// it [invalidates](crate::Part::invalidate).
    ///
    /// The callback may read. An update or a pass inside it fails with [`Error::Reentered`]. If it
    /// panics, that pass acknowledges nothing.
    pub fn on_engine_pass(
        &self,
        callback: impl Fn(&mut Stale<'_>) + Send + Sync + 'static,
    ) -> Result<Hook> {
        let callback: Arc<Callback> = Arc::new(callback);
        self.core.with_engine(|engine| {
            engine.hooks.push(Arc::downgrade(&callback));
            Ok(Hook {
                _callback: callback,
            })
        })
    }
}
