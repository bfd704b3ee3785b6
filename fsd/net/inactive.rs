//! Answers a client while this server may not serve it: as a standby, or for want of a lease.
//! [`granta_wire::pair`] has the protocol.

use crate::{
    base::{client::Origin, json::json, limits},
    pair::standby::Board,
};
use granta_client::Stream;
use granta_wire::{
    Data, MSIZE_MAX, frame_len,
    message::{Reply, Request},
    pair::{self, Status},
};
use std::io;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// Serves a connection for a few seconds at most. `board` is there if the server is a standby.
pub(super) async fn serve(
    mut stream: impl Stream,
    origin: Origin,
    status: Status,
    board: Option<&Board>,
) -> io::Result<()> {
    let (mut input, mut output) = (Vec::new(), Vec::new());
    let serving = async {
        loop {
            let len = frame_len(&input, limits::MSIZE_INITIAL).map_err(io::Error::other)?;
            let Some(len) = len.filter(|&len| len <= input.len()) else {
                match stream.read_buf(&mut input).await? {
                    0 => return Ok(()),
                    _ => continue,
                }
            };
            let (tag, request) = Request::decode(&input[..len]).map_err(io::Error::other)?;
            let answer = match (request, board) {
                (Request::Version { msize, .. }, _) => {
                    let msize = msize.min(MSIZE_MAX);
                    Reply::Version { msize, version: pair::INACTIVE }.encode(tag, &mut output);
                    None
                }
                (Request::Read { .. }, _) if origin != Origin::Untrusted => Some(Ok(json(&status))),
                (
                    Request::Write {
                        data: Data(command @ (pair::TAKE_OVER | pair::FORCE)), ..
                    },
                    Some(board),
                ) if origin == Origin::Local => {
                    Some(board.take_over(command == pair::FORCE).await.map(String::into_bytes))
                }
                (_, None) if origin == Origin::Local => Some(Err("it is active already".into())),
                _ => Some(Err("it does not serve, and tells more only on its Unix socket".into())),
            };
            match answer {
                Some(Ok(text)) => Reply::Read { data: Data(&text) }.encode(tag, &mut output),
                Some(Err(cause)) => {
                    Reply::Error { ename: cause.as_bytes() }.encode(tag, &mut output)
                }
                None => {}
            }
            input.drain(..len);
            stream.write_all(&std::mem::take(&mut output)).await?;
            stream.flush().await?;
        }
    };
    tokio::time::timeout(limits::ATTACH_TIME, serving).await?
}
