//! The state of one client: its dialect, its fids, and for a mount its place in the server's table
//! of mounts. Also the two requests that start a session, Tversion and Tattach.
//!
//! Invariants: `msize` is always between `MSIZE_MIN` and `MSIZE_MAX`. Dropping a session aborts its
//! open transactions and releases its fids.

use super::{changes::Changes, detached::Detached, fids::Fids};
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
use granta_store::{ObjectId, Uid};
use granta_wire::{
    Dialect, Errno, Fid, MSIZE_MAX, MSIZE_MIN, NO_UID, Name, Tag,
    capability::Capability,
    extension::CHECKING_UNAME,
    message::{Reply, Request},
    strerror,
};
use std::sync::{Arc, atomic::Ordering::Relaxed};
use tokio::sync::{Notify, oneshot};

/// What the server holds for one client. It ends with its connection, unless it is a mount's, which
/// a new connection can resume.
pub(crate) struct Session {
    pub client: Arc<Client>,
    server: Arc<Server>,
    /// Which listener the client came by.
    pub origin: Origin,
    /// Where the sessions of mounts wait while they have no connection.
    detached: Arc<Detached<Self>>,
    /// `None` until a Tversion has succeeded.
    dialect: Option<Dialect>,
    /// The largest message that either side may send.
    msize: u32,
    pub fids: Fids,
    /// Limits how many byte-range locks the session holds.
    pub locks: Budget,
    /// The one-use capabilities that this connection has spent. It may present them again, even
    /// after another Tversion.
    tickets: Vec<Authority>,
    /// Is dropped when the client has authenticated, which stops the listener's deadline for that.
    on_attach: Option<oneshot::Sender<()>>,
    /// Notify this to end the connection.
    pub hangup: Arc<Notify>,
    /// Present once a Tbegin has made this a mount's session. Requests are then carried out in
    /// order.
    registration: Option<Registration>,
    /// The attachment of the fid that the Tbegin gave.
    root: Option<Arc<Attachment>>,
    /// Whether `root` was dropped because its referral had ended.
    has_lost_referral: bool,
    pub(super) changes: Changes,
    /// The stamp that a Tstamp has given for the next request.
    pub next_stamp: Option<Stamp>,
    /// The number of the last stamped request that has succeeded.
    pub applied: u64,
    /// When the Tawait arrived that is now waiting for notices, if one is.
    pub awaiting: Option<std::time::Instant>,
    /// Whether the connection has had a Tawait.
    pub has_awaited: bool,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end_mount();
        self.server.transactions().abandon_all(self.client.id);
        self.server.activity().remove_client(self.client.id);
        self.server.cluster().disconnect(self.client.id);
    }
}

impl Session {
    /// A session that has yet to see a Tversion. `peer` names the client's address or process.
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
            root: None,
            has_lost_referral: false,
            changes: Changes::default(),
            next_stamp: None,
            applied: 0,
            awaiting: None,
            has_awaited: false,
        }
    }

    /// The mount that this session belongs to, after a Tbegin.
    pub(crate) fn mount(&self) -> Option<&Arc<Mount>> {
        self.registration.as_ref().map(|registration| &registration.mount)
    }

    /// Makes this a mount's session. `applied` is the last stamp that the store has for the mount.
    pub(crate) fn begin_mount(&mut self, mount: Registration, root: Arc<Attachment>, applied: u64) {
        (self.registration, self.root, self.applied) = (Some(mount), Some(root), applied);
    }

    /// Counts bytes that the client has written to a file, for the metrics and `granta top`.
    pub(super) fn count_written(&self, bytes: usize) {
        self.server.activity().count_written(bytes);
        self.client.written_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// Who a mount acts for in the requests that have no fid.
    pub(super) fn root(&self) -> Option<&Arc<Attachment>> {
        self.root.as_ref()
    }

    /// Makes this an ordinary session again, which ends with its connection.
    pub(crate) fn end_mount(&mut self) {
        if self.registration.take().is_some() {
            self.server.delegations().end(self.client.id);
            std::mem::take(&mut self.changes).close_all(&self.server);
            self.root = None;
            self.release_unclaimed(None);
        }
    }

    /// Ends locks that a previous server has handed over, for files that will not be reopened.
    fn release_unclaimed(&self, fid: Option<Fid>) {
        let locks = self.server.locks();
        locks.lockers().release_unclaimed(locks.ranges(), self.client.id, fid);
    }

    /// Records that the client has attached or shown a session's key, so that its connection is not
    /// closed for failing to authenticate in time.
    pub(crate) fn mark_authenticated(&mut self) {
        self.on_attach = None;
    }

    /// Replaces this session with a mount's earlier one, with its fids and locks. Only what belongs
    /// to the new connection is kept, such as its message size.
    pub(crate) fn resume(&mut self, mount: &Mount) -> Result<()> {
        let mut earlier = self.detached.take(mount)?;
        (earlier.msize, earlier.origin, earlier.hangup, earlier.next_stamp) =
            (self.msize, self.origin, self.hangup.clone(), None);
        *self = earlier;
        self.mount().iter().for_each(|mount| mount.set_hangup(self.hangup.clone()));
        self.release_revoked();
        Ok(())
    }

    /// Ends the session when its connection has gone. A mount's is kept for a while, to be resumed.
    pub(crate) fn close(self) {
        if let Some(mount) = self.mount().cloned() {
            let endings = self.server.grants().subscribe_to_revocations();
            self.detached.clone().keep(&mount, self, endings, Self::release_revoked);
        }
    }

    /// Releases the fids whose grants have ended. If there were any, a mount is told to drop its
    /// cache.
    pub(crate) fn release_revoked(&mut self) {
        if self.fids.release_revoked() {
            self.mount().iter().for_each(|mount| mount.invalidate_all());
        }
        // The mount can get another referral, with which it must begin a new session.
        if self.has_lost_referral() {
            self.has_lost_referral = true;
            self.end_mount();
            self.hangup.notify_one();
        }
    }

    /// Whether the session began with a referral that has ended.
    pub(crate) fn has_lost_referral(&self) -> bool {
        self.has_lost_referral
            || self.root.as_ref().is_some_and(|root| root.authority.has_lost_referral())
    }

    /// The dialect that Tversion has chosen. Until then, errors are sent in the plain one.
    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect.unwrap_or(Dialect::Plain)
    }

    pub(crate) fn msize(&self) -> u32 {
        self.msize
    }

    /// Whether a Tversion has succeeded.
    pub(crate) fn is_negotiated(&self) -> bool {
        self.dialect.is_some()
    }

    /// How much data a reply may carry when `count` is asked for. The header and the data's 4-byte
    /// length must fit in `msize` too.
    pub(crate) fn room(&self, count: u32) -> usize {
        debug_assert!((MSIZE_MIN..=MSIZE_MAX).contains(&self.msize));
        (count as usize).min(self.msize as usize - granta_wire::HEADER_BYTES - 4)
    }

    /// Refuses a message that belongs to the other dialect. A member may send Tfsync in either.
    pub(crate) fn check_dialect(&self, request: &Request<'_>) -> Result<()> {
        let is_peers_sync =
            || matches!((request, self.origin), (Request::Fsync { .. }, Origin::Peer(_)));
        require(
            request.dialect().is_none_or(|dialect| dialect == self.dialect()) || is_peers_sync(),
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
        if let (&Request::Change { stamp, term, object, .. }, Some(mount)) = (request, self.mount())
        {
            self.server.delegations().spend_number(mount, ObjectId(object));
            self.server.delegations().note_done(self.client.id, term, stamp);
            self.changes.note_failure(stamp, errno);
        }
        if let Request::Clunk { fid } | Request::Remove { fid } = request {
            self.fids.remove(*fid);
            self.release_unclaimed(Some(*fid));
        }
        self.put_error(tag, errno, output);
    }

    /// Records a failed write, so that the transaction or atomic file that it was part of is
    /// dropped.
    pub(crate) fn note_failed_write(&self, fid: Fid, errno: Errno) {
        if let Ok(handle) = self.fids.get(fid) {
            writing::note_failure(&self.server, handle, errno);
        }
    }

    /// Encodes an error reply: a number in 9P2000.L, and a text in the plain dialect. Another
    /// member always gets the number, so that it can pass the error on exactly.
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

    /// Splits the aname of a Tattach into a credential and a path. Fails if the capability is
    /// forged, or if there is none and the client's listener requires one.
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

    /// Carries out a Tattach, and writes the reply. `read_aname` splits the aname into a credential
    /// and a path: members and ordinary clients have different formats for it.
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
        self.client
            .checks_permissions
            .fetch_or(uname == CHECKING_UNAME && n_uname.is_some(), Relaxed);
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
