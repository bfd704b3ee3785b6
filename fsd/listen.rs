//! The sockets, and who may connect to them.

use crate::{
    connection,
    limits::{self, Budget, Share},
    server::Server,
    session::Origin,
};
use anyhow::{Context, bail, ensure};
use rustix::{net::sockopt, process::geteuid};
use std::{
    fs::{self, DirBuilder, Permissions},
    io,
    os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

pub struct Listeners {
    unix: Option<Socket>,
    tcp: Option<TcpListener>,
}

/// A Unix socket, which is unlinked when this is dropped.
struct Socket {
    listener: UnixListener,
    path: PathBuf,
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Socket {
    async fn bind(path: PathBuf) -> anyhow::Result<Self> {
        let name = path.display().to_string();
        if let Ok(existing) = path.symlink_metadata() {
            ensure!(
                existing.file_type().is_socket(),
                "{name} exists and is not a socket; it was left untouched"
            );
            match UnixStream::connect(&path).await {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(&path)?
                }
                Err(error) => return Err(error).context(format!("cannot listen on {name}")),
                Ok(_) => bail!(
                    "the socket {name} is in use by another server; choose another with --socket"
                ),
            }
        }
        let listener =
            UnixListener::bind(&path).with_context(|| format!("cannot listen on {name}"))?;
        // Whoever connects before this is still turned away, by the check of credentials.
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        Ok(Self { listener, path })
    }

    async fn bind_default() -> anyhow::Result<Self> {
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
        Self::bind(path).await
    }
}

impl Listeners {
    pub async fn bind(socket: Option<PathBuf>, address: Option<&str>) -> anyhow::Result<Self> {
        let mut tcp = None;
        if let Some(address) = address {
            tcp = Some(
                TcpListener::bind(address)
                    .await
                    .with_context(|| format!("cannot listen on {address}"))?,
            );
        }
        let unix = match socket {
            Some(path) => Some(Socket::bind(path).await?),
            // Several servers may run side by side on their own ports; one has the default socket.
            None if tcp.is_some() => Socket::bind_default()
                .await
                .inspect_err(|error| tracing::warn!("serving TCP only: {error:#}"))
                .ok(),
            None => Some(Socket::bind_default().await?),
        };
        Ok(Self { unix, tcp })
    }

    /// Accepts connections for ever.
    pub async fn serve(&self, server: &Arc<Server>) {
        let unix = async {
            let Some(Socket { listener, path }) = &self.unix else { return };
            tracing::info!(socket = %path.display(), "listening");
            loop {
                let Some(((stream, _), share)) =
                    admit(listener.accept().await, &server.local_connections).await
                else {
                    continue;
                };
                match stream.peer_cred().map(|peer| peer.uid()) {
                    Ok(uid) if uid == 0 || uid == geteuid().as_raw() => {
                        tokio::spawn(connection::serve(
                            server.clone(),
                            stream,
                            Origin::Local,
                            share,
                        ));
                    }
                    peer => {
                        tracing::warn!(uid = peer.ok(), "refused a connection from another user")
                    }
                }
            }
        };
        let tcp = async {
            let Some(listener) = &self.tcp else { return };
            tracing::info!(
                address = listener.local_addr().ok().map(tracing::field::display),
                "listening"
            );
            loop {
                let Some(((stream, _), share)) =
                    admit(listener.accept().await, &server.remote_connections).await
                else {
                    continue;
                };
                if tune(&stream).is_ok() {
                    tokio::spawn(connection::serve(server.clone(), stream, Origin::Remote, share));
                }
            }
        };
        tokio::join!(unix, tcp);
    }
}

async fn admit<T>(accepted: io::Result<T>, budget: &Budget) -> Option<(T, Share)> {
    match (accepted, budget.take()) {
        (Ok(connection), Some(share)) => return Some((connection, share)),
        (Ok(_), None) => {
            tracing::warn!(limit = limits::CONNECTIONS, "refused a connection: too many")
        }
        (Err(error), _) => tracing::warn!(%error, "cannot accept a connection"),
    }
    tokio::time::sleep(Duration::from_millis(10)).await;
    None
}

/// Keepalives find a client that has vanished within two minutes, and so release its locks.
fn tune(stream: &TcpStream) -> io::Result<()> {
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, Duration::from_secs(60))?;
    sockopt::set_tcp_keepintvl(stream, Duration::from_secs(10))?;
    sockopt::set_tcp_keepcnt(stream, 6)?;
    stream.set_nodelay(true)
}
