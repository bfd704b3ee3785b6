//! A batch of 9P requests that takes one round trip, and its replies.
//!
//! The server runs a session's requests in order. So a request can use a fid that an earlier one in
//! the same batch creates, without waiting for that one's reply.

use crate::{
    base::error::Result,
    session::counters::{BatchSeq, Epoch, Stamp},
};
use granta_client::Frame;
use granta_wire::{
    Errno, Fid, NO_UID,
    extension::Info,
    message::{Reply, Request},
};

/// What to do with a batch's main request if the connection is lost before its reply arrives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    /// Send it again, because running it twice does no harm.
    Idempotent,
    /// Send it again. Also, ask the server to send this mount no notice of it, because our kernel
    /// already knows of its effect. An fsync or close of a cached file is an example.
    IdempotentQuiet,
    /// It is a change that must happen once. Give it a stamp, and send it again only if the
    /// server's last stamp shows that it was not applied.
    Stamped {
        /// Whether the server should send this mount no notice of the change. Set it when the
        /// change goes through a cached inode, since the caller then updates the cache itself.
        is_quiet: bool,
    },
    /// Fail with EIO, because nothing can show whether it ran. A control command is an example.
    Never,
}

/// One request, with those that prepare for it and those that read the state after it.
pub(crate) struct Batch<'a> {
    /// These usually make the fids that `main` uses. If one fails, the batch fails.
    pub(crate) before: Vec<Request<'a>>,
    pub(crate) main: Request<'a>,
    /// These must be safe to repeat. Each may fail without failing the batch.
    pub(crate) after: Vec<Request<'a>>,
}

impl<'a> From<Request<'a>> for Batch<'a> {
    fn from(main: Request<'a>) -> Self {
        Self { before: Vec::new(), main, after: Vec::new() }
    }
}

/// A request for the attributes of the file that `fid` refers to.
pub(crate) fn getattr(fid: Fid) -> Request<'static> {
    Request::Look { fid, newfid: Fid::NONE, uid: NO_UID, name: b"" }
}

/// A request that binds `newfid` to the same file as `fid`, for the user `uid`. Its reply has the
/// file's attributes.
pub(crate) fn clone_fid(fid: Fid, newfid: Fid, uid: u32) -> Request<'static> {
    Request::Look { fid, newfid, uid, name: b"" }
}

/// The replies to a batch whose main request succeeded.
pub(crate) struct Replies {
    /// `None` for a change that was applied, but whose reply was lost with the connection.
    pub(super) main: Option<Frame>,
    pub(super) after: Vec<Frame>,
    /// The epoch in which the main request ran. It is earlier than `epoch` if the reply was lost
    /// with the session, and only the `after` requests were sent again.
    pub(crate) main_epoch: Epoch,
    /// The epoch in which the `after` requests ran.
    pub(crate) epoch: Epoch,
    pub(crate) seq: BatchSeq,
    /// The change's stamp, or 0 if the batch was not [`Retry::Stamped`].
    pub(crate) stamp: Stamp,
}

impl Replies {
    /// The reply to the main request. Fails with EIO if that reply was lost.
    pub(crate) fn main(&self) -> Result<Reply<'_>> {
        decode(self.main.as_ref().ok_or(Errno::IO)?)
    }

    /// The attributes in the reply to the main request, which was a Tlook or a Tfind.
    pub(crate) fn main_info(&self) -> Result<Info> {
        info(self.main()?)
    }

    /// The attributes in the reply to `after[position]`, which was a Tlook.
    pub(crate) fn after_info(&self, position: usize) -> Result<Info> {
        info(self.after(position)?)
    }

    /// The reply to `after[position]`.
    pub(crate) fn after(&self, position: usize) -> Result<Reply<'_>> {
        decode(self.after.get(position).ok_or(Errno::IO)?)
    }
}

/// Parses a reply. An error reply becomes its errno, and a malformed one becomes EIO.
pub(super) fn decode(frame: &Frame) -> Result<Reply<'_>> {
    frame.decode().map_err(|error| error.errno().unwrap_or(Errno::IO))
}

fn info(reply: Reply<'_>) -> Result<Info> {
    if let Reply::Look { info } | Reply::Find { info } = reply { Ok(info) } else { Err(Errno::IO) }
}
