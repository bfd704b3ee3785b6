//! A listening Unix socket that only this user and root can use.
//!
//! Invariant: binding never removes anything but a socket that nobody is listening on.

use anyhow::{Context, bail, ensure};
use rustix::process::geteuid;
use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::PathBuf,
};
use tokio::net::{UnixListener, UnixStream};

/// A listening socket, whose file is removed when this is dropped.
pub struct PrivateSocket {
    listener: UnixListener,
    /// Where the socket's file is.
    pub path: PathBuf,
}

impl Drop for PrivateSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl PrivateSocket {
    /// Listens at `path`. A socket that a dead process has left there is replaced. A live socket,
    /// or any other kind of file, is an error.
    pub async fn bind(path: PathBuf) -> anyhow::Result<Self> {
        let name = path.display().to_string();
        if let Ok(existing) = path.symlink_metadata() {
            ensure!(
                existing.file_type().is_socket(),
                "{name} exists and is not a socket; it was left untouched, so remove it or choose another path"
            );
            match UnixStream::connect(&path).await {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(&path)?
                }
                Err(error) => return Err(error).context(format!("cannot listen on {name}")),
                Ok(_) => {
                    bail!("the socket {name} is in use by another server; choose another path")
                }
            }
        }
        let listener =
            UnixListener::bind(&path).with_context(|| format!("cannot listen on {name}"))?;
        // Another user could connect before the mode is set, but `accept` checks each peer's uid.
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        Ok(Self { listener, path })
    }

    /// Waits for a connection from this user or root. Those from other users are logged and closed.
    pub async fn accept(&self) -> io::Result<UnixStream> {
        loop {
            let (stream, _) = self.listener.accept().await?;
            match stream.peer_cred().map(|peer| peer.uid()) {
                Ok(uid) if uid == 0 || uid == geteuid().as_raw() => return Ok(stream),
                peer => tracing::warn!(uid = peer.ok(), "refused a connection from another user"),
            }
        }
    }
}
