//! The state of one client's conversation: its dialect, its fids, and how it began.

use super::{detached::Detached, fids::Fids};
use crate::{
    base::{
        client::{Client, Origin},
        fault::{Result, require},
        limits::{self, Budget},
        member::qid_mask,
        output::Output,
        users::NOBODY,
    },
    namespace::{
        attach::{self, Credential, RemoteAttach},
        attachment::Attachment,
        call::{Call, Stamp},
        handle::Handle,
        writing,
    },
    services::{
        grants::authority::Authority,
        mounts::{Mount, Registration},
        server::Server,
    },
};
use granta_store::Uid;
use granta_wire::{
    Dialect, Errno, Fid, MSIZE_MAX, MSIZE_MIN, NO_UID, Name, Tag,
    capability::Capability,
    message::{Reply, Request},
    strerror,
};
use std::sync::Arc;
use tokio::sync::{Notify, oneshot};

pub(crate) struct Session {
    pub client: Arc<Client>,
    server: Arc<Server>,
    pub origin: Origin,
    /// Where the sessions of mounts wait while they have no connection.
    detached: Arc<Detached<Self>>,
    /// `None` until a Tversion has succeeded.
    dialect: Option<Dialect>,
    msize: u32,
    pub fids: Fids,
    pub locks: Budget,
    /// The tickets that this connection has spent. They outlast a Tversion.
    tickets: Vec<Authority>,
    /// Dropped at the first attach.
    on_attach: Option<oneshot::Sender<()>>,
    /// Ends the connection.
    pub hangup: Arc<Notify>,
    /// Present after a Tbegin. Requests are then carried out in order.
    registration: Option<Registration>,
    pub next_stamp: Option<Stamp>,
    /// The last stamp whose request has succeeded.
    pub applied: u64,
    /// When the Tawait came that has yet to be answered.
    pub awaiting: Option<std::time::Instant>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.server.transactions().abandon_all(self.client.id);
        self.server.activity().remove_client(self.client.id);
        self.server.cluster().disconnect(self.client.id);
    }
}

impl Session {
    pub(crate) fn new(
        server: Arc<Server>,
        detached: Arc<Detached<Self>>,
        origin: Origin,
        peer: String,
        on_attach: Option<oneshot::Sender<()>>,
    ) -> Self {
        let client = Client::new(peer);
        server.activity().add_client(&client);
        Self {
            origin,
            detached,
            dialect: None,
            msize: limits::MSIZE_INITIAL,
            fids: Fids::new(server.clone(), client.id),
            client,
            server,
            locks: Budget::new(limits::LOCKS_PER_CONNECTION),
            tickets: Vec::new(),
            on_attach,
            hangup: Arc::default(),
            registration: None,
            next_stamp: None,
            applied: 0,
            awaiting: None,
        }
    }

    pub(crate) fn mount(&self) -> Option<&Arc<Mount>> {
        self.registration.as_ref().map(|registration| &registration.mount)
    }

    pub(crate) fn begin_mount(&mut self, registration: Registration, applied: u64) {
        (self.registration, self.applied) = (Some(registration), applied);
    }

    pub(crate) fn end_mount(&mut self) {
        self.registration = None;
    }

    /// Lets the connection stay, since its client has shown a secret.
    pub(crate) fn mark_authenticated(&mut self) {
        self.on_attach = None;
    }

    /// Has this connection carry on the earlier session of a mount.
    pub(crate) fn resume(&mut self, mount: &Mount) -> Result<()> {
        let mut earlier = self.detached.take(mount)?;
        (earlier.msize, earlier.origin, earlier.hangup, earlier.next_stamp) =
            (self.msize, self.origin, self.hangup.clone(), None);
        *self = earlier;
        self.mount().iter().for_each(|mount| mount.set_hangup(self.hangup.clone()));
        self.release_revoked();
        Ok(())
    }

    /// Ends the session when its connection has gone. That of a mount is kept for a while instead.
    pub(crate) fn close(self) {
        if let Some(mount) = self.mount().cloned() {
            self.detached.clone().keep(&mount, self);
        }
    }

    /// Stops the fids whose grants have ended, and has the client drop what it has cached.
    pub(crate) fn release_revoked(&mut self) {
        if self.fids.release_revoked() {
            self.mount().iter().for_each(|mount| mount.invalidate_all());
        }
    }

    /// The dialect that Tversion has chosen. Until then, errors are sent in the plain one.
    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect.unwrap_or(Dialect::Plain)
    }

    pub(crate) fn msize(&self) -> u32 {
        self.msize
    }

    pub(crate) fn is_negotiated(&self) -> bool {
        self.dialect.is_some()
    }

    /// How much data a reply may carry, when `count` is asked for.
    pub(crate) fn room(&self, count: u32) -> usize {
        (count as usize).min(self.msize as usize - granta_wire::HEADER_BYTES - 4)
    }

    /// Refuses a message that belongs to the other dialect. A member may send Tfsync in either.
    pub(crate) fn check_dialect(&self, request: &Request<'_>) -> Result<()> {
        let is_peers_sync =
            || matches!((request, self.origin), (Request::Fsync { .. }, Origin::Peer(_)));
        require(
            request.dialect().is_none_or(|own| own == self.dialect()) || is_peers_sync(),
            Errno::OPNOTSUPP,
        )
    }

    /// Answers a request with an error. Tclunk and Tremove free their fid even so.
    pub(crate) fn fail(
        &mut self,
        request: &Request<'_>,
        tag: Tag,
        errno: Errno,
        output: &mut Output,
    ) {
        if let Request::Clunk { fid } = request
            && self.fids.get(*fid).is_ok_and(|handle| handle.open.is_writer())
        {
            self.note_failed_write(*fid, errno);
        }
        if let Request::Clunk { fid } | Request::Remove { fid } = request {
            self.fids.remove(*fid);
        }
        self.put_error(tag, errno, output);
    }

    pub(crate) fn note_failed_write(&self, fid: Fid, errno: Errno) {
        if let Ok(handle) = self.fids.get(fid) {
            writing::note_failure(&self.server, handle, errno);
        }
    }

    pub(crate) fn put_error(&self, tag: Tag, errno: Errno, output: &mut Output) {
        match (self.dialect, self.origin) {
            (Some(Dialect::Linux), _) | (_, Origin::Peer(_)) => {
                Reply::Lerror { ecode: errno.raw_os_error().cast_unsigned() }
                    .encode(tag, &mut output.bytes)
            }
            _ => Reply::Error { ename: strerror(errno).as_bytes() }.encode(tag, &mut output.bytes),
        }
    }

    /// Answers Tversion, which starts the session afresh.
    pub(crate) fn version(&mut self, msize: u32, version: Name<'_>) -> Reply<'static> {
        self.server.cluster().disconnect(self.client.id);
        self.fids.clear();
        self.end_mount();
        self.dialect = Dialect::for_offer(version).filter(|_| msize >= MSIZE_MIN);
        self.msize =
            if self.dialect.is_some() { msize.min(MSIZE_MAX) } else { limits::MSIZE_INITIAL };
        Reply::Version {
            msize: msize.min(self.msize),
            version: self.dialect.map_or(b"unknown", Dialect::name),
        }
    }

    /// Takes the aname of an ordinary client apart into a credential and a path.
    pub(crate) fn credential(&self, aname: Name<'_>) -> Result<(Credential, Vec<u8>)> {
        let (capability, path) = Capability::split(aname).or(Err(Errno::KEYREJECTED))?;
        match &capability {
            Some(capability) => {
                require(self.server.grants().keys().is_genuine(capability), Errno::KEYREJECTED)?
            }
            None => require(matches!(self.origin, Origin::Local | Origin::Trusted), Errno::ACCESS)?,
        }
        Ok((capability.map_or(Credential::None, Credential::Capability), path.into()))
    }

    /// Carries out a Tattach, whose aname `read_aname` takes apart, and writes the reply.
    ///
    /// If the path leads to a portal, there is no reply and no fid yet. This then returns a handle
    /// on the portal, and what the other member has left to do.
    pub(crate) fn attach(
        &mut self,
        call: &mut Call<'_>,
        request: &Request<'_>,
        read_aname: impl FnOnce(&Self, Name<'_>) -> Result<(Credential, Vec<u8>)>,
    ) -> Result<Option<(Handle, RemoteAttach)>> {
        let Request::Attach { fid, afid, uname, aname, n_uname } = *request else {
            return Err(Errno::PROTO.into());
        };
        require(afid == Fid::NONE, Errno::BADF)?;
        let (credential, path) = read_aname(self, aname)?;
        let uid = match n_uname.filter(|&uid| uid != NO_UID) {
            Some(uid) => Uid(uid),
            None => call.server.users().uid(uname)?.unwrap_or(NOBODY),
        };
        let permit = self.fids.reserve(fid)?;
        let mut attachment = Attachment::new(uid, self.dialect(), self.origin, self.client.clone());
        if let Origin::Peer(_) = self.origin {
            attachment.qid_mask = qid_mask(self.server.grants().keys().member_id());
        }
        let (handle, qid, remote_attach) =
            attach::attach(call, attachment, &credential, &path, &mut self.tickets)?;
        self.mark_authenticated();
        if let Some(remote_attach) = remote_attach {
            return Ok(Some((handle, remote_attach)));
        }
        self.fids.insert(fid, handle, permit);
        call.reply(&Reply::Attach { qid }).map(|()| None)
    }
}
