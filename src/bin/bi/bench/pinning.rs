//! Threads that stay on one CPU. The threads that they start, such as a node's engine, do too.

use std::io;
use std::panic::resume_unwind;
use std::thread::{self, Scope, ScopedJoinHandle};

use anyhow::{Context, Result};

/// The mask is as long as it needs to be: `cpu_set_t` ends at 1,024 CPUs, and large hosts have more.
fn pin(cpu: u32) -> Result<()> {
    let mut mask = vec![0_u64; cpu as usize / 64 + 1];
    mask[cpu as usize / 64] = 1 << (cpu % 64);
    // SAFETY: the call reads as many bytes of `mask` as it is told.
    match unsafe {
        libc::syscall(
            libc::SYS_sched_setaffinity,
            0_usize,
            8 * mask.len(),
            mask.as_ptr(),
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error())
            .with_context(|| format!("cannot pin a thread to CPU {cpu}")),
    }
}

pub struct Pinned<'scope, R>(ScopedJoinHandle<'scope, Result<R>>);

impl<'scope, R: Send + 'scope> Pinned<'scope, R> {
    pub fn spawn(
        scope: &'scope Scope<'scope, '_>,
        cpu: u32,
        work: impl FnOnce() -> Result<R> + Send + 'scope,
    ) -> Self {
        Pinned(scope.spawn(move || pin(cpu).and_then(|()| work())))
    }

    pub fn join(self) -> Result<R> {
        self.0.join().unwrap_or_else(|panic| resume_unwind(panic))
    }
}

/// Runs `work` in a new thread on `cpu`, and waits for it.
pub fn on_cpu<R: Send>(cpu: u32, work: impl FnOnce() -> Result<R> + Send) -> Result<R> {
    thread::scope(|scope| Pinned::spawn(scope, cpu, work).join())
}

#[cfg(test)]
mod tests {
    use super::super::topology::{Topology, field};
    use super::*;

    #[test]
    fn a_pinned_thread_and_its_children_have_one_cpu() {
        let cpu = Topology::read("/".as_ref()).unwrap().seats()[1].engine_cpu;
        let child = || std::fs::read_to_string("/proc/thread-self/status");
        let status = on_cpu(cpu, || Ok(thread::spawn(child).join().unwrap()?)).unwrap();
        assert_eq!(field(&status, "Cpus_allowed_list"), Some(&*cpu.to_string()));
        let error = on_cpu(60_000, || Ok(())).unwrap_err();
        assert!(error.to_string().contains("CPU 60000"), "{error}");
    }
}
