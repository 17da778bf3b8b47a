//! What the interposer and the broker say to each other. Both are built from this file.
//!
//! The interposer connects to an abstract Unix socket and sends requests. Each reply carries an
//! open file description that holds a lock on the piece. A mapping keeps its description open, so
//! the lock goes exactly when the last mapping does, and no message is needed to give memory back.

/// The environment variable that holds `SOCKET:SECRET:INTERPOSER`.
pub const VARIABLE: &str = "BI_RMC_BROKER";
/// The length of the secret, which keeps other users from the socket.
pub const SECRET_LEN: usize = 32;
/// Memory is borrowed in multiples of this.
pub const GRAIN: usize = 64 << 10;

/// Asks for this many bytes. The replies are pieces that add up to it, or the connection ends.
pub const BORROW: u64 = 1;
/// Asks for another description of the piece with this id.
pub const REOPEN: u64 = 2;

/// From the interposer to the broker.
#[repr(C)]
pub struct Request {
    pub secret: [u8; SECRET_LEN],
    pub verb: u64,
    pub argument: u64,
    /// Where the memory will be mapped, so that its huge pages can line up.
    pub address: u64,
}

/// From the broker to the interposer: a range of the file that comes with it.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Piece {
    pub id: u64,
    pub offset: u64,
    pub len: u64,
}

/// The control message that passes one descriptor, with the size of `CMSG_SPACE(sizeof(int))`.
#[repr(C)]
pub struct Rights {
    pub header: libc::cmsghdr,
    pub fd: libc::c_int,
}

impl Rights {
    pub fn new(fd: libc::c_int) -> Self {
        let header = libc::cmsghdr {
            cmsg_len: size_of::<libc::cmsghdr>() + size_of::<libc::c_int>(),
            cmsg_level: libc::SOL_SOCKET,
            cmsg_type: libc::SCM_RIGHTS,
        };
        Self { header, fd }
    }

    /// Calls `transfer` with a message header that points at `piece` and at this descriptor.
    pub fn with_message<R>(
        &mut self,
        piece: &mut Piece,
        transfer: impl FnOnce(&mut libc::msghdr) -> R,
    ) -> R {
        let mut body = libc::iovec {
            iov_base: (&raw mut *piece).cast(),
            iov_len: size_of::<Piece>(),
        };
        transfer(&mut libc::msghdr {
            msg_name: std::ptr::null_mut(),
            msg_namelen: 0,
            msg_iov: &raw mut body,
            msg_iovlen: 1,
            msg_control: (&raw mut *self).cast(),
            msg_controllen: size_of::<Self>(),
            msg_flags: 0,
        })
    }
}
