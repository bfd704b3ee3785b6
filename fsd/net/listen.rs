//! Binds the Unix and TCP sockets, accepts connections, and starts a task for each.
//!
//! The one TCP port takes plain 9P, 9P over TLS, and other members of the cluster, and a standby. The
//! first bytes tell TLS from plain 9P, and the TLS handshake tells a server from a client.

use super::{busy_poll::BusyPollSocket, connection, inactive};
use crate::{
    base::{
        client::Origin,
        limits::{self, Budget, Permit},
        member::{PEER_PROTOCOL, STANDBY_PROTOCOL},
        tcp,
    },
    cluster::{
        calls,
        peer::{self, Purpose},
    },
    pair::{admit as standby, standby::Board},
    protocol::{detached::Detached, session::Session},
    services::{budgets::Budgets, server::Server},
};
use anyhow::{Context, ensure};
use granta_client::Stream;
use granta_service::socket::PrivateSocket;
use granta_wire::pair::Status;
use rustix::process::geteuid;
use std::{
    fs::DirBuilder,
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use tokio::{
    net::{TcpListener, TcpStream, UnixStream},
    sync::oneshot,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

/// What a TCP client must do to be served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Policy {
    /// Nothing (`--no-auth`).
    Open,
    /// Present a capability. This is the default.
    Capability,
    /// Present a capability, and use TLS (`--tls-only`).
    CapabilityOverTls,
}

impl Policy {
    fn origin(self) -> Origin {
        if self == Self::Open { Origin::Trusted } else { Origin::Untrusted }
    }
}

/// How long a new connection waits for the server's lease, before it is told that there is none.
const LEASE_PATIENCE: Duration = Duration::from_secs(3);

/// The listening sockets. There is always at least one.
pub(crate) struct Listeners {
    unix: Option<PrivateSocket>,
    tcp: Option<TcpListener>,
    /// The sessions of mounts that have lost their connection. Both sockets share them, since a
    /// mount may resume its session through either.
    detached: Arc<Detached<Session>>,
}

/// Binds the default Unix socket, in a directory that must belong to this user.
async fn bind_default() -> anyhow::Result<PrivateSocket> {
    let path = granta_service::paths::default_socket();
    let folder = path.parent().unwrap_or(Path::new("/"));
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.with_context(|| format!("cannot make {}", folder.display()))?;
    let owner = folder.symlink_metadata()?.uid();
    ensure!(
        owner == geteuid().as_raw(),
        "{} belongs to another user; choose a socket with --socket",
        folder.display()
    );
    PrivateSocket::bind(path).await
}

impl Listeners {
    /// Binds the Unix `socket`, or the default one, and also the TCP `address` if there is one.
    pub(crate) async fn bind(
        socket: Option<PathBuf>,
        address: Option<&str>,
    ) -> anyhow::Result<Self> {
        let mut tcp = None;
        if let Some(address) = address {
            tcp = Some(
                TcpListener::bind(address)
                    .await
                    .with_context(|| format!("cannot listen on {address}"))?,
            );
        }
        let unix = match socket {
            Some(path) => Some(PrivateSocket::bind(path).await?),
            // Several servers may run side by side on their own ports. Only one of them can have
            // the default socket, so the others do without.
            None if tcp.is_some() => bind_default()
                .await
                .inspect_err(|error| tracing::warn!("serving TCP only: {error:#}"))
                .ok(),
            None => Some(bind_default().await?),
        };
        Ok(Self { unix, tcp, detached: Arc::default() })
    }

    /// The address that the TCP socket is bound to.
    pub(crate) fn address(&self) -> Option<std::net::SocketAddr> {
        self.tcp.as_ref()?.local_addr().ok()
    }

    /// Logs where the server listens.
    pub(crate) fn announce(&self) {
        if let Some(socket) = &self.unix {
            tracing::info!(socket = %socket.path.display(), "listening");
        }
        if let Some(address) = self.address() {
            tracing::info!(%address, "listening");
        }
    }

    /// Tells every client that this is a standby, for ever.
    pub(crate) async fn refuse(&self, board: &Arc<Board>, policy: Policy) {
        let budgets = Budgets::default();
        let unix = async {
            let Some(socket) = &self.unix else { return };
            loop {
                let admitted = admit(socket.accept().await, budgets.unix_connections()).await;
                let (Some((stream, permit)), board) = (admitted, board.clone()) else { continue };
                tokio::spawn(async move {
                    let served =
                        inactive::serve(stream, Origin::Local, board.status(), Some(&board));
                    (served.await, permit)
                });
            }
        };
        let tcp = async {
            let Some(listener) = &self.tcp else { return };
            loop {
                let admitted = admit(listener.accept().await, budgets.tcp_connections()).await;
                let (Some(((stream, _), permit)), board) = (admitted, board.clone()) else {
                    continue;
                };
                let refused = async move {
                    (refuse_tcp(stream, policy.origin(), board.status(), board.tls()).await, permit)
                };
                tokio::spawn(timeout(limits::ATTACH_TIME, refused));
            }
        };
        tokio::join!(unix, tcp);
    }

    /// Accepts connections for ever.
    pub(crate) async fn serve(&self, server: &Arc<Server>, policy: Policy) {
        let unix = async {
            let Some(socket) = &self.unix else { return };
            if let Ok(id) = granta_wire::delegation::socket_id(&socket.path) {
                server.delegations().socket.get_or_init(|| id);
            }
            loop {
                if let Some((stream, permit)) =
                    admit(socket.accept().await, server.budgets().unix_connections()).await
                {
                    let session = Session::new(
                        server.clone(),
                        self.detached.clone(),
                        Origin::Local,
                        process_of(&stream),
                        None,
                    );
                    let (server, stream) = (server.clone(), BusyPollSocket::new(stream));
                    tokio::spawn(async move {
                        match lapsed(&server).await {
                            None => connection::serve(server, stream, session, permit).await,
                            Some(status) => {
                                drop(inactive::serve(stream, Origin::Local, status, None).await)
                            }
                        }
                    });
                }
            }
        };
        let tcp = async {
            let Some(listener) = &self.tcp else { return };
            loop {
                if let Some(((stream, _), permit)) =
                    admit(listener.accept().await, server.budgets().tcp_connections()).await
                {
                    tokio::spawn(serve_tcp(
                        server.clone(),
                        self.detached.clone(),
                        stream,
                        policy,
                        permit,
                    ));
                }
            }
        };
        tokio::join!(unix, tcp);
    }
}

/// Names the process at the other end of a Unix socket, as `name[pid]`.
fn process_of(stream: &UnixStream) -> String {
    let Some(pid) = stream.peer_cred().ok().and_then(|peer| peer.pid()) else {
        return "local".into();
    };
    let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or(b"process".into());
    format!("{}[{pid}]", granta_store::index::printable(name.trim_ascii_end()))
}

/// Serves one TCP connection. If it needs a capability, it is closed unless it authenticates within
/// [`limits::ATTACH_TIME`].
async fn serve_tcp(
    server: Arc<Server>,
    detached: Arc<Detached<Session>>,
    stream: TcpStream,
    policy: Policy,
    permit: Permit,
) -> io::Result<()> {
    let origin = policy.origin();
    let (on_attach, attached) = oneshot::channel();
    let session = Session::new(
        server.clone(),
        detached,
        origin,
        stream.peer_addr()?.to_string(),
        Some(on_attach),
    );
    let serving = async {
        tcp::tune(&stream)?;
        if let Some(status) = lapsed(&server).await {
            let tls = server.grants().keys().tls.clone();
            return Box::pin(refuse_tcp(stream, origin, status, Some(tls))).await;
        } else if starts_tls(&stream).await? {
            let stream = server.grants().keys().tls.accept(BusyPollSocket::new(stream)).await?;
            match stream.get_ref().1.alpn_protocol() {
                Some(PEER_PROTOCOL) => {
                    Box::pin(serve_member(server, stream, session, permit)).await?
                }
                Some(STANDBY_PROTOCOL) => {
                    Box::pin(standby::accept(&server, stream, BusyPollSocket::into_inner, permit))
                        .await?
                }
                _ => Box::pin(connection::serve(server, stream, session, permit)).await,
            }
        } else if policy == Policy::CapabilityOverTls {
            tracing::warn!(
                "refused a connection without TLS, because of --tls-only; \
                 a client that has no TLS can connect through `granta proxy`"
            );
        } else {
            connection::serve(server, BusyPollSocket::new(stream), session, permit).await;
        }
        Ok(())
    };
    let overdue = async {
        if origin == Origin::Trusted || timeout(limits::ATTACH_TIME, attached).await.is_ok() {
            std::future::pending().await
        }
    };
    tokio::select! {
        biased;
        outcome = serving => outcome,
        () = overdue => Ok(()),
    }
}

/// Waits a little for the server's lease. Returns the pair's status if there is still none.
async fn lapsed(server: &Server) -> Option<Status> {
    timeout(LEASE_PATIENCE, server.lease().held()).await.err().and_then(|_| server.pair_status())
}

/// Tells a TCP client that this server does not serve. Another server is simply hung up on.
async fn refuse_tcp(
    stream: TcpStream,
    origin: Origin,
    status: Status,
    tls: Option<TlsAcceptor>,
) -> io::Result<()> {
    if !starts_tls(&stream).await? {
        return inactive::serve(stream, origin, status, None).await;
    }
    let stream = tls.ok_or(io::ErrorKind::NotConnected)?.accept(stream).await?;
    match stream.get_ref().1.alpn_protocol() {
        None => inactive::serve(stream, origin, status, None).await,
        Some(_) => Ok(()),
    }
}

/// Serves a connection from another member of the cluster, once that has proved who it is.
async fn serve_member(
    server: Arc<Server>,
    mut stream: TlsStream<impl Stream>,
    mut session: Session,
    permit: Permit,
) -> io::Result<()> {
    let Some((member, purpose)) = peer::accept(&server, &mut stream).await? else { return Ok(()) };
    session.mark_authenticated();
    session.origin = Origin::Peer(member);
    match purpose {
        Purpose::Files => connection::serve(server, stream, session, permit).await,
        Purpose::Calls => {
            drop(session);
            calls::serve(&server, member, stream).await?;
        }
    }
    Ok(())
}

/// Peeks at the first three bytes to see whether they start a TLS handshake. They cannot be
/// mistaken for 9P: read as a message's size, they would be far over the limit for a first message.
async fn starts_tls(stream: &TcpStream) -> io::Result<bool> {
    let mut start = [0; 3];
    loop {
        match (stream.peek(&mut start).await?, start) {
            (3, [0x16, 3, 1..=4]) => return Ok(true),
            // Too few bytes have come to tell. A peek does not wait for more, so sleep and retry.
            (1 | 2, [0x16, ..])
                if !stream.ready(tokio::io::Interest::READABLE).await?.is_read_closed() =>
            {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            _ => return Ok(false),
        }
    }
}

/// Counts a new connection against `budget`. If the accept failed or the budget is used up, it logs
/// that and pauses, so that the accept loop does not spin.
async fn admit<T>(accepted: io::Result<T>, budget: &Budget) -> Option<(T, Permit)> {
    match (accepted, budget.take()) {
        (Ok(connection), Some(permit)) => return Some((connection, permit)),
        (Ok(_), None) => {
            tracing::warn!(limit = limits::CONNECTIONS, "refused a connection: too many are open")
        }
        (Err(error), _) => tracing::warn!(%error, "cannot accept a connection"),
    }
    tokio::time::sleep(Duration::from_millis(10)).await;
    None
}
