//! The broker: it reserves memory for the processes under `bi rmc run`, as the operating system of
//! a node does in the paper. They are all one node, so they take one id however many they are.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use bounded_incoherence::rmc::{self, Controller, GRAIN, Loan, Placement};

use super::wire::{self, Piece, Request, Rights, SECRET_LEN};

const _: () = assert!(wire::GRAIN == GRAIN);
const SWEEP_EVERY: Duration = Duration::from_millis(20);
/// Before a request of this size we sweep, so that it reuses pages rather than committing more.
const LARGE: usize = 8 << 20;

pub struct Broker {
    controller: Controller,
    placement: Placement,
    name: String,
    secret: String,
    loans: Mutex<HashMap<u64, Loan>>,
    /// Numbers the loans, and so counts the stripes too.
    granted: AtomicUsize,
    /// Held until swept memory is free at its donors, so that a request cannot fail for want of it.
    sweeping: Mutex<()>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn random_hex() -> io::Result<String> {
    let mut bytes = [0; SECRET_LEN / 2];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(bytes.map(|byte| format!("{byte:02x}")).concat())
}

impl Broker {
    /// Serves from threads of its own, until it is stopped.
    pub fn start(controller: Controller, placement: Placement) -> io::Result<Arc<Broker>> {
        let (name, secret) = (format!("bi-rmc-{}", random_hex()?), random_hex()?);
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        let (loans, granted, sweeping) = Default::default();
        let broker = Arc::new(Broker {
            controller,
            placement,
            name,
            secret,
            loans,
            granted,
            sweeping,
        });
        let (server, sweeper) = (Arc::downgrade(&broker), Arc::downgrade(&broker));
        thread::Builder::new().spawn(move || {
            for client in listener.incoming() {
                let broker = server.clone();
                // A client whose connection fails sees an allocation failure.
                if client
                    .and_then(|client| {
                        thread::Builder::new().spawn(move || serve(&broker, &client))
                    })
                    .is_err()
                {
                    thread::sleep(SWEEP_EVERY);
                }
            }
        })?;
        thread::Builder::new().spawn(move || {
            while let Some(searched) = sweeper.upgrade().map(|broker| broker.sweep()) {
                // Looking at thousands of loans takes a while; spend at most 2% of a core on it.
                thread::sleep(SWEEP_EVERY.max(50 * searched));
            }
        })?;
        Ok(broker)
    }

    /// The value of the variable by which the interposer at `path` finds this broker.
    pub fn variable(&self, path: &str) -> String {
        format!("{}:{}:{path}", self.name, self.secret)
    }

    /// Gives everything back and leaves the pool. No client may be left.
    pub fn stop(mut self: Arc<Broker>) {
        // The other threads let go as soon as they finish what they are doing.
        let broker = loop {
            match Arc::try_unwrap(self) {
                Ok(broker) => break broker,
                Err(shared) => self = shared,
            }
            thread::sleep(Duration::from_micros(100));
        };
        let loans = lock(&broker.loans).drain().map(|(_, loan)| loan).collect();
        broker.controller.repay(loans);
    }

    /// Gives back the loans that no process maps any more. Returns how long finding them took.
    fn sweep(&self) -> Duration {
        let _sweeping = lock(&self.sweeping);
        let start = Instant::now();
        let unused = lock(&self.loans)
            .extract_if(|_, loan| !loan.is_shared())
            .map(|(_, loan)| loan)
            .collect();
        let searched = start.elapsed();
        self.controller.repay(unused);
        searched
    }

    fn answer(&self, request: &Request, client: &UnixStream) -> Option<()> {
        let Request {
            secret,
            verb,
            argument,
            address,
        } = *request;
        match verb {
            _ if secret != self.secret.as_bytes() => None,
            wire::BORROW if argument.is_multiple_of(GRAIN as u64) => {
                self.borrow(argument as usize, address as usize)
                    .ok()?
                    .into_iter()
                    .try_for_each(|loan| {
                        let id = self.granted.fetch_add(1, Relaxed) as u64;
                        // Shared first, or a sweep would take it for unused.
                        let shared = share(id, &loan)?;
                        lock(&self.loans).insert(id, loan);
                        send(client, shared)
                    })
            }
            wire::REOPEN => {
                let shared = share(argument, lock(&self.loans).get(&argument)?)?;
                send(client, shared)
            }
            _ => None,
        }
    }

    fn borrow(&self, bytes: usize, address: usize) -> rmc::Result<Vec<Loan>> {
        let borrow = || {
            self.controller
                .loans(bytes, address, self.placement, self.granted.load(Relaxed))
        };
        if bytes < LARGE
            && let Ok(loans) = borrow()
        {
            return Ok(loans);
        }
        self.sweep();
        borrow()
    }
}

/// To refuse a request, it ends the connection.
fn serve(broker: &Weak<Broker>, mut client: &UnixStream) -> Option<()> {
    loop {
        let mut bytes = [0; size_of::<Request>()];
        client.read_exact(&mut bytes).ok()?;
        // SAFETY: a request is integers without padding, so any bytes are one.
        let request = unsafe { std::mem::transmute::<[u8; _], Request>(bytes) };
        broker.upgrade()?.answer(&request, client)?;
    }
}

fn share(id: u64, loan: &Loan) -> Option<(Piece, File)> {
    Some((
        Piece {
            id,
            offset: loan.range().start as u64,
            len: loan.range().len() as u64,
        },
        loan.share().ok()?,
    ))
}

fn send(client: &UnixStream, (mut piece, file): (Piece, File)) -> Option<()> {
    let sent = Rights::new(file.as_raw_fd()).with_message(&mut piece, |message| {
        // SAFETY: the header points at live buffers of the lengths that it gives.
        unsafe { libc::sendmsg(client.as_raw_fd(), message, libc::MSG_NOSIGNAL) }
    });
    (sent == size_of::<Piece>() as isize).then_some(())
}
