//! Connecting to the server, and connecting again when the connection is lost.
//!
//! The mount names its session by a random key. On each new connection it asks to resume that
//! session, and begins a new one if the server no longer has it.
//!
//! Invariants:
//! - Only one thread dials at a time.
//! - Every session is with the same server. A different one at the same address gives ESTALE,
//!   because nothing in the cache would be true of it.

use crate::{
    base::{caller, error::Result, interrupts::Interrupts, options::Options, readers},
    session::{
        counters::{Epoch, Stamp},
        fid::ROOT_FID,
        status::{Identity, SessionStatus},
    },
};
use granta_client::{Address, Connection, Error, spin::Spinner};
use granta_wire::{
    Errno, Fid,
    capability::{Capability, Fingerprint},
    delegation::socket_id,
    extension::{CHECKING_UNAME, Key},
    message::{Reply, Request},
};
use parking_lot::Mutex;
use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    task::Poll,
    time::{Duration, Instant},
};
use tokio::runtime::Runtime;

/// The limit on opening a connection, and separately on its handshake.
pub(crate) const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a thread polls for the server's reply before it sleeps.
const SPIN_TIME: Duration = Duration::from_micros(200);
const REDIAL_DELAY: Duration = Duration::from_millis(20);
/// An attempt to connect that fails within this time is cheap enough to repeat for each request.
const QUICK_FAILURE: Duration = Duration::from_millis(100);

/// Builds a runtime that has no thread of its own. Whichever thread blocks on it does the I/O,
/// which saves a context switch for each request.
pub(crate) fn threadless_runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// Polls `work`, lets the runtime's tasks run without asking the kernel for events, and polls again.
async fn poll_across_turn<T>(mut work: Pin<&mut impl Future<Output = T>>) -> Option<T> {
    let mut is_first = true;
    poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Ready(done) => Poll::Ready(Some(done)),
        Poll::Pending if std::mem::take(&mut is_first) => {
            context.waker().wake_by_ref();
            Poll::Pending
        }
        Poll::Pending => Poll::Ready(None),
    })
    .await
}

/// Where to connect, and what to attach there.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) server: Address,
    /// What the server's TLS key must match, if TLS is to be used.
    pub(crate) fingerprint: Option<Fingerprint>,
    pub(crate) aname: Vec<u8>,
    /// Whether `aname` is a referral, which is replaced by a new one if it ends.
    pub(crate) is_referral: bool,
}

impl Target {
    pub(crate) fn of(options: &Options) -> io::Result<Self> {
        let (capability, _) = Capability::split(&options.aname).map_err(io::Error::other)?;
        Ok(Self {
            server: options.server.clone(),
            fingerprint: capability.map(|capability| capability.claim.server),
            aname: options.aname.clone(),
            is_referral: false,
        })
    }
}

pub(crate) struct Connector {
    runtime: Runtime,
    /// An error if a referral has been refused.
    target: Mutex<Result<Target>>,
    key: Key,
    /// How long an outage may last before requests stop waiting, and fail.
    timeout: Duration,
    dialing: Mutex<()>,
    /// Whether the latest attempt to connect failed within [`QUICK_FAILURE`].
    has_failed_quickly: AtomicBool,
    is_stopped: AtomicBool,
    spinner: Spinner,
    status: SessionStatus,
    interrupts: Interrupts,
}

impl Connector {
    /// Chooses the session's key. It does not connect yet.
    pub(super) fn new(target: Target, timeout: Duration) -> io::Result<Self> {
        let mut key = Key::default();
        getrandom::fill(&mut key).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self {
            runtime: threadless_runtime()?,
            target: Mutex::new(Ok(target)),
            key,
            timeout,
            dialing: Mutex::default(),
            has_failed_quickly: false.into(),
            is_stopped: false.into(),
            spinner: Spinner::new(SPIN_TIME),
            status: SessionStatus::default(),
            interrupts: Interrupts::default(),
        })
    }

    /// Says where later connections are to go, or why they must fail.
    pub(crate) fn set_target(&self, target: Result<Target>) {
        *self.target.lock() = target;
    }

    fn target(&self) -> granta_client::Result<Target> {
        self.target.lock().clone().map_err(Error::Refused)
    }

    pub(super) fn is_local(&self) -> bool {
        self.target().is_ok_and(|it| matches!(it.server.choices()[..], [Address::Unix(_)]))
    }

    /// Identifies the Unix socket that the mount connects to. It is all zeros if there is none.
    pub(crate) fn socket_id(&self) -> Key {
        let Ok(Target { server: Address::Unix(path), .. }) = self.target() else { return [0; 16] };
        socket_id(&path).unwrap_or_default()
    }

    /// The secret that names the session to the server.
    pub(crate) fn key(&self) -> Key {
        self.key
    }

    pub(super) fn status(&self) -> &SessionStatus {
        &self.status
    }

    pub(super) fn interrupts(&self) -> &Interrupts {
        &self.interrupts
    }

    /// Runs the connection's I/O until `work` is done, or fails with EINTR.
    pub(super) fn block_on<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        self.runtime.block_on(async {
            let mut work = pin!(work);
            // The first turn of the runtime writes what is queued, which may be all that is needed.
            if let Some(done) = poll_across_turn(work.as_mut()).await {
                return Ok(done);
            }
            if let Some(spin) = self.spinner.start() {
                while spin.pause() {
                    tokio::select! {
                        biased;
                        done = &mut work => return Ok(done),
                        () = tokio::task::yield_now() => {}
                    }
                }
            }
            readers::before_waiting();
            self.interrupts.wait(work).await
        })
    }

    /// Runs the connection's I/O once. That is how an idle mount sees that the server has hung up.
    pub(super) fn poll_io(&self) {
        self.runtime.block_on(tokio::task::yield_now());
    }

    /// Opens a new connection, without attaching it to the session.
    pub(crate) async fn open(&self) -> granta_client::Result<Connection> {
        let Target { server, fingerprint, .. } = self.target()?;
        let opened = tokio::time::timeout(DIAL_TIMEOUT, Connection::open(&server, fingerprint));
        opened.await.unwrap_or(Err(Error::Disconnected))
    }

    /// Returns the session's connection, dialing repeatedly if there is none.
    ///
    /// Fails with EIO once the outage has outlasted the timeout, with EINTR if the caller is
    /// interrupted, and with the server's own error if it refuses the mount.
    pub(super) fn wait_for_connection(&self) -> Result<(Connection, Epoch)> {
        loop {
            caller::check_interrupted()?;
            match self.status.connection().map_or_else(|| self.dial(), Ok) {
                Ok(current) => return Ok(current),
                // EEXIST: an earlier Tbegin arrived late. The next dial resumes its session.
                Err(Error::Refused(errno)) if errno != Errno::EXIST => return Err(errno),
                Err(_) if self.status.is_down_longer_than(self.timeout) => return Err(Errno::IO),
                Err(_) => readers::sleep(REDIAL_DELAY),
            }
            self.interrupts.check_signals()?;
        }
    }

    /// Returns the session's connection, making one attempt to connect if there is none.
    pub(super) fn dial(&self) -> granta_client::Result<(Connection, Epoch)> {
        let _dialing = self.interrupts.lock(&self.dialing).map_err(Error::Refused)?;
        if let Some(current) = self.status.connection() {
            return Ok(current);
        } else if self.is_stopped() {
            return Err(Error::Refused(Errno::STALE));
        }
        let started = Instant::now();
        let dialed = self.block_on(async {
            let connection = self.open().await?;
            tokio::time::timeout(DIAL_TIMEOUT, self.handshake(&connection))
                .await
                .unwrap_or(Err(Error::Disconnected))?;
            Ok(connection)
        });
        let dialed = dialed
            .map_err(Error::Refused)?
            .map(|connection| self.status.set_connected(connection))
            .inspect_err(|error| self.status.set_down(error));
        let has_failed_quickly = dialed.is_err() && started.elapsed() < QUICK_FAILURE;
        self.has_failed_quickly.store(has_failed_quickly, Relaxed);
        dialed
    }

    /// During an outage, checks whether the server is back, if that is cheap. Call it before using
    /// what is cached for want of a server, which another client may already have changed.
    pub(crate) fn confirm_outage(&self) {
        if self.has_failed_quickly.load(Relaxed) {
            let _ = self.dial();
        }
    }

    /// Makes every later attempt to dial fail, so that an ended session is not begun again.
    pub(super) fn stop_dialing(&self) {
        let _dialing = self.dialing.lock();
        self.is_stopped.store(true, Relaxed);
    }

    /// Whether the session has been ended for good.
    pub(crate) fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }

    /// Resumes the session on a new connection, or else begins a new session.
    async fn handshake(&self, connection: &Connection) -> granta_client::Result<()> {
        let resumed = connection.request(&Request::Resume { key: self.key }).await?;
        let applied = match resumed.decode() {
            Ok(Reply::Resume { stamp }) => Stamp(stamp),
            Err(Error::Refused(Errno::NOENT)) => self.begin_session(connection).await?,
            other => return other.and(Err(Error::Unexpected)),
        };
        self.status.finish_handshake(applied);
        Ok(())
    }

    /// Attaches the root and begins a session. Returns the last stamp that the server has from us.
    async fn begin_session(&self, connection: &Connection) -> granta_client::Result<Stamp> {
        let Target { aname, is_referral, .. } = self.target()?;
        let attach = Request::Attach {
            fid: ROOT_FID,
            afid: Fid::NONE,
            uname: CHECKING_UNAME,
            aname: &aname,
            n_uname: Some(rustix::process::geteuid().as_raw()),
        };
        match connection.request(&attach).await?.decode() {
            Err(Error::Refused(Errno::KEYREVOKED)) if is_referral => Err(Error::Disconnected),
            attached => attached.map(drop),
        }?;
        self.status.set_beginning();
        let begun = connection.request(&Request::Begin { fid: ROOT_FID, key: self.key }).await?;
        let Reply::Begin { stamp, uid, server } = begun.decode()? else {
            return Err(Error::Unexpected);
        };
        if !self.status.accept_identity(Identity { uid, server }) {
            connection.request(&Request::End {}).await?;
            return Err(Error::Refused(Errno::STALE));
        }
        Ok(Stamp(stamp))
    }
}
