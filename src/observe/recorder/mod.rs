//! Records what an emulated node does to the pool, for `bi-replay`.
//!
//! A store is recorded before it is made, and a load before anything that the node does next. So
//! the trace's order respects the nodes' synchronisation.

mod file;
mod journal;
mod structures;

use std::cell::Cell;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::cache::{Cache, Event, Observer};
use crate::node::{ObserverSource, fork};
use crate::{Backend, Error, NodeOptions, Pool, Result};
use file::TraceFile;
use journal::Journal;

const SOURCE: &str = "recorder";

impl NodeOptions {
    /// Emulates the cache, and records this node's accesses and flushes in `folder`, for `bi-replay`.
    /// All nodes of a pool append to one file there, which grows by 16 bytes for each access.
    ///
    /// Setting `BI_TRACE=FOLDER` does the same for every node that is emulated already.
    pub fn traced(self, folder: impl Into<PathBuf>) -> NodeOptions {
        self.observed(SOURCE, Folder(folder.into()))
    }

    pub(crate) fn with_observers_from_environment(self) -> NodeOptions {
        let may_record = self.backend == Backend::Emulated && !self.observers.contains_key(SOURCE);
        match std::env::var_os("BI_TRACE") {
            Some(folder) if may_record && !folder.is_empty() => self.traced(folder),
            _ => self,
        }
    }
}

#[derive(Debug)]
struct Folder(PathBuf);

impl ObserverSource for Folder {
    fn observer(&self, pool: &Pool, id: usize, options: &NodeOptions) -> Result<Box<dyn Observer>> {
        let file = TraceFile::open(&self.0, pool.header.id);
        let file = file.map_err(Error::io("record a trace in", &self.0))?;
        Ok(Box::new(Recorder {
            journal: Mutex::new(Journal::new(
                file,
                id,
                options.period,
                pool.header.layout.heap(),
            )),
            fork_depth: fork::depth(),
        }))
    }
}

thread_local! {
    /// While this thread polls on a timer, which the replay models: the lines that it has invalidated.
    static POLLING: Cell<Option<usize>> = const { Cell::new(None) };
    static LAST_POLLED: Cell<usize> = const { Cell::new(0) };
}

struct Recorder {
    journal: Mutex<Journal>,
    fork_depth: u64,
}

impl Recorder {
    fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Observer for Recorder {
    fn wants_reads(&self) -> bool {
        true
    }

    fn observe(&self, cache: &Cache, event: &Event<'_>) -> bool {
        match (event, POLLING.get()) {
            (Event::PollBegins, _) => POLLING.set(Some(0)),
            (Event::PollEnds, _) => LAST_POLLED.set(POLLING.take().unwrap_or(0)),
            (Event::Invalidate(runs), Some(lines)) => {
                POLLING.set(Some(lines + runs.iter().map(Range::len).sum::<usize>()));
            }
            (_, Some(_)) => {}
            // A forked child is not the node, and the lock's holder may not exist in it.
            _ if cache.is_cut_off() || fork::depth() != self.fork_depth => {}
            (Event::News, _) => self.journal().begin_news(LAST_POLLED.get()),
            _ => self.journal().record(event),
        }
        true
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        if fork::depth() == self.fork_depth
            && let Ok(journal) = self.journal.get_mut()
        {
            journal.release();
        }
    }
}
