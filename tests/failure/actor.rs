//! Child processes that a test can talk to, stop and kill. `tests/cli` uses them too.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use bounded_incoherence::Pool;

/// For waits that must end. No test expects to use it up.
pub const LONG: Duration = Duration::from_secs(120);

const ROLE: &str = "BI_TEST_ROLE";
const PATH: &str = "BI_TEST_PATH";

type Role = fn(&Line);

/// One end of the connection between a test and its actor.
pub struct Line {
    socket: UnixStream,
    pub path: PathBuf,
}

impl Line {
    fn new(socket: UnixStream, path: PathBuf) -> Line {
        socket.set_read_timeout(Some(LONG)).unwrap();
        Line { socket, path }
    }

    pub fn pool(&self) -> Pool {
        Pool::open(&self.path).unwrap()
    }

    /// The other end may have died.
    pub fn say(&self, number: u64) {
        let _ = (&self.socket).write_all(&number.to_le_bytes());
    }

    /// `None` once the other end has gone.
    pub fn hear(&self) -> Option<u64> {
        use io::ErrorKind::{ConnectionReset, UnexpectedEof};
        let mut bytes = [0; 8];
        match (&self.socket).read_exact(&mut bytes) {
            Ok(()) => Some(u64::from_le_bytes(bytes)),
            Err(error) if matches!(error.kind(), UnexpectedEof | ConnectionReset) => None,
            Err(error) => panic!("the other process hangs: {error}"),
        }
    }

    /// Lets the test know that the actor has come this far, and waits for its word.
    pub fn pause(&self) {
        self.say(0);
        self.hear().expect("the test has ended");
    }
}

pub struct Actor {
    child: Child,
    pub line: Line,
}

impl Actor {
    /// Runs `role` in a new process of this program, which finds it by its distance from `act`.
    pub fn start(path: &Path, role: Role) -> Actor {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let distance = (role as usize).wrapping_sub(act as fn() as usize);
        let child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "actor::act", "--ignored", "--nocapture"])
            .env(ROLE, distance.to_string())
            .env(PATH, path)
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let line = Line::new(ours, path.to_owned());
        Actor { child, line }
    }

    /// Starts `role`, and waits for its first pause.
    pub fn paused(pool: &Pool, role: Role) -> Actor {
        let actor = Actor::start(pool.path(), role);
        actor.line.hear().expect("the actor failed");
        actor
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: libc::c_int) {
        // SAFETY: the call takes no pointer, and the child has not been reaped.
        assert_eq!(unsafe { libc::kill(self.pid() as _, signal) }, 0);
    }

    /// Returns once all of its threads have stopped.
    pub fn stop(&self) {
        self.signal(libc::SIGSTOP);
        let mut status = 0;
        // SAFETY: `status` outlives the call.
        unsafe { libc::waitpid(self.pid() as _, &mut status, libc::WUNTRACED) };
        assert!(libc::WIFSTOPPED(status));
    }

    pub fn kill(&mut self) {
        self.signal(libc::SIGKILL);
        self.await_death();
    }

    #[track_caller]
    pub fn await_death(&mut self) {
        assert_eq!(self.child.wait().unwrap().signal(), Some(libc::SIGKILL));
    }

    /// Lets it go on from a stop or a pause, and checks that it ends well.
    #[track_caller]
    pub fn finish(mut self) {
        self.signal(libc::SIGCONT);
        self.line.say(0);
        assert_eq!(self.line.hear(), None);
        assert!(self.child.wait().unwrap().success(), "the actor failed");
    }
}

impl Drop for Actor {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
#[ignore = "the entry point of other tests' child processes"]
fn act() {
    let (Ok(distance), Some(path)) = (std::env::var(ROLE), std::env::var_os(PATH)) else {
        return;
    };
    let role = (act as fn() as *const u8).wrapping_add(distance.parse().unwrap());
    // SAFETY: the parent runs this same program, and measured the distance to a `Role`.
    let role = unsafe { std::mem::transmute::<*const u8, Role>(role) };
    let socket = io::stdin().as_fd().try_clone_to_owned().unwrap();
    role(&Line::new(socket.into(), path.into()));
}
