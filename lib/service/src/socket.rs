//! A Unix socket that only this user and root can use.

use anyhow::{Context, bail, ensure};
use rustix::process::geteuid;
use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::PathBuf,
};
use tokio::net::{UnixListener, UnixStream};

/// It is unlinked when this is dropped.
pub struct PrivateSocket {
    listener: UnixListener,
    pub path: PathBuf,
}

impl Drop for PrivateSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl PrivateSocket {
    /// Replaces a socket that nobody listens on, and nothing else.
    pub async fn bind(path: PathBuf) -> anyhow::Result<Self> {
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
                Ok(_) => {
                    bail!("the socket {name} is in use by another server; choose another path")
                }
            }
        }
        let listener =
            UnixListener::bind(&path).with_context(|| format!("cannot listen on {name}"))?;
        // Whoever connects before this is still turned away, by the check of credentials.
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        Ok(Self { listener, path })
    }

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
