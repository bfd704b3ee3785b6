//! Relays 9P between a local client and a server, adding a capability on the way.
//!
//! This lets a client that knows nothing of TLS or capabilities, such as the kernel's v9fs, use a
//! server that needs them. It also keeps the capability out of the mount options, which every user
//! can read.

use anyhow::ensure;
use granta_client::Stream;
use granta_wire::{MSIZE_MAX, capability::Capability, frame_len, message::Request};
use tokio::{
    io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::UnixStream,
};

const BUFFER_BYTES: usize = 128 << 10;

/// Relays requests and replies until either side closes its connection.
pub(crate) async fn relay(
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

/// Passes the client's requests to the server. If an attach (9P's request to mount) carries no
/// capability, `capability` is put in front of its aname, the path that it asks for.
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
                        && !Capability::looks_like(aname) =>
                {
                    let slash = if aname.is_empty() { "" } else { "/" };
                    let aname = [capability.reveal().as_bytes(), slash.as_bytes(), aname].concat();
                    ensure!(
                        u16::try_from(aname.len()).is_ok(),
                        "the client's mount path (aname) is too long"
                    );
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
