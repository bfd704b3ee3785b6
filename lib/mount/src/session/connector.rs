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
    base::{caller, error::Result, interrupts::Interrupts, options::Options},
    session::{
        counters::{Epoch, Stamp},
        fid::ROOT_FID,
        status::{Identity, SessionStatus},
    },
};
use granta_client::{Address, Connection, Error};
use granta_wire::{
    Errno, Fid,
    capability::{Capability, Fingerprint},
    extension::Key,
    message::{Reply, Request},
};
use parking_lot::{Mutex, MutexGuard};
use std::{io, thread, time::Duration};
use tokio::runtime::Runtime;

/// The limit on opening a connection, and separately on its handshake.
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
const REDIAL_DELAY: Duration = Duration::from_millis(20);

/// Builds a runtime that has no thread of its own. Whichever thread blocks on it does the I/O,
/// which saves a context switch for each request.
pub(crate) fn threadless_runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

pub(crate) struct Connector {
    runtime: Runtime,
    server: Address,
    /// What the server's TLS certificate must match, if the mount uses a capability.
    fingerprint: Option<Fingerprint>,
    aname: Vec<u8>,
    key: Key,
    /// How long an outage may last before requests stop waiting, and fail.
    timeout: Duration,
    dialing: Mutex<()>,
    status: SessionStatus,
    interrupts: Interrupts,
}

impl Connector {
    /// Chooses the session's key. It does not connect yet.
    pub(super) fn new(options: &Options) -> io::Result<Self> {
        let (capability, _) = Capability::split(&options.aname).map_err(io::Error::other)?;
        let mut key = Key::default();
        getrandom::fill(&mut key).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self {
            runtime: threadless_runtime()?,
            server: options.server.clone(),
            fingerprint: capability.map(|capability| capability.claim.server),
            aname: options.aname.clone(),
            key,
            timeout: options.patience,
            dialing: Mutex::default(),
            status: SessionStatus::default(),
            interrupts: Interrupts::default(),
        })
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
        self.runtime.block_on(self.interrupts.wait(work))
    }

    /// Runs the connection's I/O once. That is how an idle mount sees that the server has hung up.
    pub(super) fn poll_io(&self) {
        self.runtime.block_on(tokio::task::yield_now());
    }

    /// Opens a new connection, without attaching it to the session.
    pub(crate) async fn open(&self) -> granta_client::Result<Connection> {
        let opened =
            tokio::time::timeout(DIAL_TIMEOUT, Connection::open(&self.server, self.fingerprint));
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
                Err(_) => thread::sleep(REDIAL_DELAY),
            }
            self.interrupts.check_signals()?;
        }
    }

    /// Returns the session's connection, making one attempt to connect if there is none.
    pub(super) fn dial(&self) -> granta_client::Result<(Connection, Epoch)> {
        let _dialing = self.interrupts.lock(&self.dialing).map_err(Error::Refused)?;
        if let Some(current) = self.status.connection() {
            return Ok(current);
        }
        let dialed = self.block_on(async {
            let connection = self.open().await?;
            tokio::time::timeout(DIAL_TIMEOUT, self.handshake(&connection))
                .await
                .unwrap_or(Err(Error::Disconnected))?;
            Ok(connection)
        });
        dialed
            .map_err(Error::Refused)?
            .map(|connection| self.status.set_connected(connection))
            .inspect_err(|error| self.status.set_down(error))
    }

    /// Blocks every later attempt to dial, for ever, so that an ended session is not begun again.
    pub(super) fn stop_dialing(&self) {
        MutexGuard::leak(self.dialing.lock());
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
        let attach = Request::Attach {
            fid: ROOT_FID,
            afid: Fid::NONE,
            uname: b"",
            aname: &self.aname,
            n_uname: Some(rustix::process::geteuid().as_raw()),
        };
        connection.request(&attach).await?.decode()?;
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
