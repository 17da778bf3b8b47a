//! Requests to the broker. Each use makes its own connection, so the program may close whatever
//! descriptors it likes, and a child shares nothing with its parent.

use std::ffi::{CStr, c_char};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::sys::{self, Fd, Text};
use crate::wire::{self, Piece, Request, Rights};

/// What `bi` left in the environment.
pub struct Settings {
    /// The whole `NAME=VALUE` entry.
    pub entry: Text<4400>,
    /// The path of this library.
    pub interposer: Text<4096>,
    socket: Text<100>,
    secret: [u8; wire::SECRET_LEN],
}

pub fn settings() -> &'static Settings {
    static SETTINGS: OnceLock<Settings> = OnceLock::new();
    SETTINGS.get_or_init(|| {
        read_settings().unwrap_or_else(|| sys::die("the interposer only works under `bi rmc run`"))
    })
}

fn read_settings() -> Option<Settings> {
    // Not getenv: shells define their own, which may allocate.
    // SAFETY: `environ` is an environment.
    let mut entries = unsafe { entries(libc::environ.cast_const().cast()) };
    let (entry, value) =
        entries.find_map(|entry| Some((entry, value_of(entry, wire::VARIABLE)?)))?;
    let mut fields = value.splitn(3, |&byte| byte == b':');
    Some(Settings {
        entry: Text::concat(&[entry.to_bytes()])?,
        socket: Text::concat(&[fields.next()?])?,
        secret: fields.next()?.try_into().ok()?,
        interposer: Text::concat(&[fields.next()?])?,
    })
}

/// # Safety
/// `environment` is null, or an array of C strings that ends with a null and lasts for `'a`.
pub unsafe fn entries<'a>(
    environment: *const *const c_char,
) -> impl Iterator<Item = &'a CStr> + Clone {
    (0..).map_while(move |index| {
        // SAFETY: the caller's promise; we stop at the first null.
        unsafe {
            let entry = if environment.is_null() {
                return None;
            } else {
                *environment.add(index)
            };
            (!entry.is_null()).then(|| CStr::from_ptr(entry))
        }
    })
}

pub fn value_of<'a>(entry: &'a CStr, name: &str) -> Option<&'a [u8]> {
    entry
        .to_bytes()
        .strip_prefix(name.as_bytes())?
        .strip_prefix(b"=")
}

pub struct Connection(Fd);

impl Connection {
    pub fn open() -> Option<Self> {
        let connection = Self::connect();
        static WARNED: AtomicBool = AtomicBool::new(false);
        if connection.is_none() && !WARNED.swap(true, Relaxed) {
            sys::warn(
                "cannot reach the broker (it has ended, or no descriptor is free), so the heap cannot grow",
            );
        }
        connection
    }

    fn connect() -> Option<Self> {
        let name = &settings().socket;
        let mut address = libc::sockaddr_un {
            sun_family: libc::AF_UNIX as _,
            sun_path: [0; 108],
        };
        for (to, &from) in address.sun_path[1..].iter_mut().zip(name.iter()) {
            *to = from as c_char;
        }
        let len = size_of::<libc::sa_family_t>() + 1 + name.len();
        let kind = libc::SOCK_STREAM | libc::SOCK_CLOEXEC;
        // SAFETY: socket takes no pointers.
        let socket =
            Fd(sys::retry(|| unsafe { libc::socket(libc::AF_UNIX, kind, 0) }.into())? as _);
        // SAFETY: `len` bytes lie within the address.
        sys::retry(|| unsafe {
            libc::syscall(libc::SYS_connect, socket.0, &raw const address, len)
        })?;
        Some(Self(socket))
    }

    pub fn ask(&self, verb: u64, argument: u64, address: usize) -> Option<()> {
        let request = Request {
            secret: settings().secret,
            verb,
            argument,
            address: address as u64,
        };
        let (len, flags) = (size_of::<Request>(), libc::MSG_NOSIGNAL);
        // SAFETY: the kernel reads the request alone.
        let sent = sys::retry(|| unsafe {
            libc::syscall(
                libc::SYS_sendto,
                self.0.0,
                &raw const request,
                len,
                flags,
                0usize,
                0usize,
            )
        })?;
        (sent == len).then_some(())
    }

    /// The next piece of the answer; `None` if the broker refuses.
    pub fn receive(&self) -> Option<(Piece, Fd)> {
        let (mut piece, mut rights) = (Piece::default(), Rights::new(-1));
        let flags = libc::MSG_CMSG_CLOEXEC | libc::MSG_WAITALL;
        let received = rights.with_message(&mut piece, |message| {
            // SAFETY: the header points at live buffers of the lengths that it gives.
            sys::retry(|| unsafe {
                libc::syscall(libc::SYS_recvmsg, self.0.0, &raw mut *message, flags)
            })
        })?;
        let file = (rights.fd >= 0).then(|| Fd(rights.fd))?;
        (received == size_of::<Piece>() && piece.len > 0).then_some((piece, file))
    }
}
