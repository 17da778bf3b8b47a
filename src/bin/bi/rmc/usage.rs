//! How much of the program's memory was borrowed, and how much was not.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, thread};

use serde_json::json;

use crate::cpu_time::thread_time;
use crate::size::show;

const SAMPLE_EVERY: Duration = Duration::from_millis(5);
/// Less than this is any program's stacks and globals.
const WORTH_A_WORD: usize = 16 << 20;

/// The most anonymous memory that this process's descendants have had at one time.
#[derive(Default)]
pub struct PeakLocal(Arc<AtomicUsize>);

impl PeakLocal {
    /// Samples from a thread of its own, on at most 2% of a core.
    pub fn watch(&self) -> io::Result<()> {
        let peak = self.0.clone();
        let sample = move || loop {
            // Not the wall clock, by which one preemption would cost it a second of samples.
            let start = thread_time();
            peak.fetch_max(local_bytes(), Relaxed);
            thread::sleep(
                SAMPLE_EVERY
                    .max(50 * (thread_time() - start))
                    .min(Duration::from_secs(1)),
            );
        };
        thread::Builder::new().spawn(sample).map(drop)
    }

    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

fn children_of(process: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{process}/task"))
        .into_iter()
        .flatten()
        .flatten();
    let lists: String = threads
        .filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok())
        .collect();
    lists.split_whitespace().map(str::to_owned).collect()
}

/// For a kernel that has no lists of children.
fn children_by_search(process: &str) -> Vec<String> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
    let is_child = |name: &String| {
        figure(name, "status", "PPid:").is_some_and(|parent| parent.to_string() == process)
    };
    names
        .filter(|name| name.parse::<u32>().is_ok())
        .filter(is_child)
        .collect()
}

fn figure(process: &str, file: &str, label: &str) -> Option<usize> {
    let text = fs::read(format!("/proc/{process}/{file}")).ok()?;
    let text = String::from_utf8_lossy(&text);
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}

fn local_bytes() -> usize {
    let has_lists = fs::exists("/proc/thread-self/children").unwrap_or(false);
    let children = if has_lists {
        children_of
    } else {
        children_by_search
    };
    let mut processes = children(&super::own_process());
    let mut visited = 0;
    while visited < processes.len() {
        processes.extend(children(&processes[visited]));
        visited += 1;
    }
    let resident = |process: &String| figure(process, "status", "RssAnon:").unwrap_or(0);
    let sizes: Vec<usize> = processes.iter().map(resident).collect();
    // Forks share pages, but to count those once takes a walk over all of them.
    let may_share = sizes.iter().filter(|kib| **kib > 4096).count() > 1;
    let shares = processes.iter().zip(sizes).map(|(process, kib)| {
        may_share
            .then(|| figure(process, "smaps_rollup", "Pss_Anon:"))
            .flatten()
            .unwrap_or(kib)
    });
    shares.sum::<usize>() << 10
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Usage {
    pub peak_borrowed: usize,
    pub peak_local: usize,
    pub refusals: usize,
}

impl Usage {
    pub fn to_json(&self) -> serde_json::Value {
        json!({
            "peak_borrowed_bytes": self.peak_borrowed,
            "peak_local_bytes": self.peak_local,
            "refused_requests": self.refusals,
        })
    }

    /// What to say if the run stayed mostly local, beyond the `allowed` bytes that it was asked to.
    pub fn remark(&self, allowed: usize, borrows_mappings: bool) -> Option<String> {
        let unasked = self.peak_local.saturating_sub(allowed);
        let advice = match borrows_mappings {
            true => "Stacks, globals, small mappings and pages written after a fork stay local",
            false => "--borrow-mappings also borrows for mappings and for Python's small objects",
        };
        (unasked > self.peak_borrowed.max(WORTH_A_WORD)).then(|| {
            let (local, borrowed) = (show(self.peak_local), show(self.peak_borrowed));
            format!("most memory stayed local: {local} at the peak, against {borrowed} borrowed. {advice}")
        })
    }
}
