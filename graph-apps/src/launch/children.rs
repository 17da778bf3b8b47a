//! The other nodes of a run on one host: copies of this process, with the same arguments.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bounded_incoherence::{Checker, Pool};
use serde::{Deserialize, Serialize};

use super::ending::{fail, leftovers};
use crate::Config;
use crate::engine::Commons;

const ORDERS: &str = "BI_GRAPH_NODE";
const POOL: &str = "BI_GRAPH_POOL";

/// What node 0 tells a child, because the arguments do not.
#[derive(Serialize, Deserialize)]
pub(crate) struct Orders {
    pub node: usize,
    pub nodes: usize,
    pub sync: String,
    checker: Option<PathBuf>,
    /// Passed on its own, because a user's path need not be text.
    #[serde(skip)]
    pool: PathBuf,
}

impl Orders {
    /// If this process is a child, its orders. It then also ends when its parent does.
    pub fn accept() -> Result<Option<Self>> {
        let (Ok(text), Some(pool)) = (std::env::var(ORDERS), std::env::var_os(POOL)) else {
            return Ok(None);
        };
        let orders: Self =
            serde_json::from_str(&text).with_context(|| format!("{ORDERS} is malformed"))?;
        let node = orders.node;
        std::thread::spawn(move || {
            // The parent holds the other end open, and never writes to it.
            let _ = std::io::stdin().read_to_end(&mut Vec::new());
            fail(format_args!("node {node} stops, because node 0 died"));
        });
        Ok(Some(Self {
            pool: pool.into(),
            ..orders
        }))
    }

    pub(super) fn open(&self) -> Result<Commons> {
        let pool = Pool::open(&self.pool)?;
        let checker = self.checker.as_ref().map(|path| Checker::open(&pool, path));
        Ok(Commons {
            checker: checker.transpose()?,
            pool,
        })
    }
}

pub(super) fn start(config: &Config, commons: &Commons) -> Result<()> {
    let program = std::env::current_exe().context("cannot find this program's file")?;
    for node in 1..config.nodes {
        let orders = Orders {
            node,
            nodes: config.nodes,
            sync: config.sync.to_string(),
            checker: commons
                .checker
                .as_ref()
                .map(|checker| checker.path().into()),
            pool: PathBuf::new(),
        };
        let mut command = Command::new(&program);
        command.args(std::env::args_os().skip(1));
        command
            .env(ORDERS, serde_json::to_string(&orders)?)
            .env(POOL, commons.pool.path());
        command.stdin(Stdio::piped()).stdout(Stdio::null());
        // Ctrl-C reaches the whole process group; node 0 alone answers it.
        let ignore_interrupts = || {
            // SAFETY: the call installs no handler.
            unsafe { libc::signal(libc::SIGINT, libc::SIG_IGN) };
            Ok(())
        };
        // SAFETY: `signal` may be called between `fork` and `exec`.
        unsafe { command.pre_exec(ignore_interrupts) };
        let children = &mut leftovers().children;
        children.push(
            command
                .spawn()
                .with_context(|| format!("cannot start node {node}"))?,
        );
    }
    Ok(())
}

/// Waits for the children of a run that has ended.
pub(super) fn reap(timeout: Duration) -> Result<()> {
    let started = Instant::now();
    loop {
        let mut leftovers = leftovers();
        let mut children = leftovers.children.iter_mut();
        let running = children.position(|child| matches!(child.try_wait(), Ok(None)));
        if let Some(cause) = leftovers.failed_child() {
            bail!(cause);
        }
        let Some(child) = running else {
            leftovers.children.clear();
            return Ok(());
        };
        drop(leftovers);
        ensure!(
            started.elapsed() < timeout,
            "timed out waiting for node {} to exit",
            child + 1
        );
        std::thread::sleep(Duration::from_millis(1));
    }
}
