//! `granta proxy`: a private local socket onto a TLS server, for clients that cannot speak TLS.

use anyhow::{Context, ensure};
use granta_client::{Address, Stream};
use granta_service::{Termination, socket::PrivateSocket};
use granta_wire::{MSIZE_MAX, Request, capability::Capability, frame_len};
use std::{path::PathBuf, time::Duration};
use tokio::{
    io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::UnixStream,
};

const BUFFER_BYTES: usize = 128 << 10;

pub async fn run(
    socket: PathBuf,
    server: &Address,
    capability: Option<Capability>,
) -> anyhow::Result<()> {
    let capability =
        capability.context("the proxy needs --cap-file, which also tells it the server's key")?;
    ensure!(matches!(server, Address::Tcp(_)), "the proxy needs --server HOST:PORT");
    let mut termination = Termination::catch()?;
    // This finds a wrong address or key now, and spends no ticket.
    server.dial(Some(capability.claim.server)).await?;
    let socket = PrivateSocket::bind(socket).await?;
    tracing::info!(%server, socket = %socket.path.display(), "listening");
    loop {
        let accepted = tokio::select! {
            accepted = socket.accept() => accepted,
            () = termination.requested() => return Ok(()),
        };
        let Ok(client) =
            accepted.inspect_err(|error| tracing::warn!(%error, "cannot accept a connection"))
        else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let server = server.clone();
        tokio::spawn(async move {
            let relayed = async {
                relay(client, server.dial(Some(capability.claim.server)).await?, Some(capability))
                    .await
            };
            if let Err(error) = relayed.await {
                tracing::warn!("a connection ended: {error:#}");
            }
        });
    }
}

pub async fn relay(
    mut client: UnixStream,
    server: Box<dyn Stream>,
    capability: Option<Capability>,
) -> anyhow::Result<()> {
    let (replies, to_server) = io::split(server);
    let (mut replies, (requests, mut to_client)) =
        (BufReader::with_capacity(BUFFER_BYTES, replies), client.split());
    tokio::select! {
        ended = forward(requests, to_server, capability) => ended,
        ended = io::copy_buf(&mut replies, &mut to_client) => Ok(ended.map(drop)?),
    }
}

/// Passes requests on. An attach without a capability gets the proxy's, so no secret need show in a
/// mount option.
async fn forward(
    mut client: impl AsyncRead + Unpin,
    mut server: impl AsyncWrite + Unpin,
    capability: Option<Capability>,
) -> anyhow::Result<()> {
    let (mut input, mut output) = (Vec::with_capacity(BUFFER_BYTES), Vec::new());
    while client.read_buf(&mut input).await? > 0 {
        let mut rest = &input[..];
        while let Some(frame) = frame_len(rest, MSIZE_MAX)?.and_then(|len| rest.split_off(..len)) {
            match Request::decode(frame)? {
                (tag, Request::Attach { fid, afid, uname, aname, n_uname })
                    if let Some(capability) = capability
                        && !Capability::is_meant(aname) =>
                {
                    let slash = if aname.is_empty() { "" } else { "/" };
                    let aname = [capability.reveal().as_bytes(), slash.as_bytes(), aname].concat();
                    ensure!(u16::try_from(aname.len()).is_ok(), "the aname is too long");
                    Request::Attach { fid, afid, uname, aname: &aname, n_uname }
                        .encode(tag, &mut output);
                }
                _ => output.extend_from_slice(frame),
            }
        }
        input.drain(..input.len() - rest.len());
        server.write_all(&output).await?;
        server.flush().await?;
        output.clear();
    }
    Ok(())
}
