//! A connection's dialect and fids, and the messages that both dialects share.

mod call;
mod fid;
pub mod gate;

pub use call::{Call, Stamp};
pub use fid::{Fids, Handle};

use crate::{
    client::Client,
    cluster::{
        far::Links,
        passport::{Passport, Scene},
        router, transactions,
    },
    dialect::{extension, linux, plain},
    fault::{Result, require},
    grants::Authority,
    limits::{self, Budget},
    mounts::{Membership, Mount},
    namespace::{self, Attachment, Credential, abroad::Visitor, entries, open, writing},
    output::Output,
    server::Server,
    users::NOBODY,
};
use granta_store::{MemberId, Uid, portal::Portal};
use granta_wire::{
    Dialect, Errno, Fid, MSIZE_MAX, MSIZE_MIN, NO_UID, Name, Reply, Request, Tag, WALK_NAMES_MAX,
    capability::Capability, strerror,
};
use std::sync::{Arc, atomic::Ordering::Relaxed};
use tokio::sync::{Notify, oneshot};

/// Which listener a client came by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Local,
    /// TCP under `--no-auth`.
    Trusted,
    /// TCP, where every attach needs a capability.
    Untrusted,
    /// Another member, on behalf of one of its clients.
    Peer(MemberId),
}

pub struct Session {
    pub client: Arc<Client>,
    server: Arc<Server>,
    pub origin: Origin,
    /// To other members. Present once a request has crossed to one.
    links: Option<Arc<Links>>,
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
    membership: Option<Membership>,
    pub next_stamp: Option<Stamp>,
    /// The last stamp whose request has succeeded.
    pub applied: u64,
    /// When the Tawait came that has yet to be answered.
    pub awaiting: Option<std::time::Instant>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.server.transactions.abandon_all(self.client.id);
        self.server.activity.depart(self.client.id);
        self.links.iter().for_each(|links| links.close());
    }
}

impl Session {
    pub fn new(
        server: Arc<Server>,
        origin: Origin,
        peer: String,
        on_attach: Option<oneshot::Sender<()>>,
    ) -> Self {
        let client = Client::new(peer);
        server.activity.arrive(&client);
        Self {
            origin,
            links: None,
            dialect: None,
            msize: limits::MSIZE_INITIAL,
            fids: Fids::new(server.clone(), client.id),
            client,
            server,
            locks: Budget::new(limits::LOCKS_PER_CONNECTION),
            tickets: Vec::new(),
            on_attach,
            hangup: Arc::default(),
            membership: None,
            next_stamp: None,
            applied: 0,
            awaiting: None,
        }
    }

    pub fn mount(&self) -> Option<&Arc<Mount>> {
        self.membership.as_ref().map(|membership| &membership.mount)
    }

    pub fn begin_mount(&mut self, membership: Membership, applied: u64) {
        (self.membership, self.applied) = (Some(membership), applied);
    }

    pub fn end_mount(&mut self) {
        self.membership = None;
    }

    /// Lets the connection stay, since its client has shown a secret.
    pub fn admit(&mut self) {
        self.on_attach = None;
    }

    /// Has this connection carry on an earlier session.
    pub fn become_again(&mut self, mut earlier: Self) {
        (earlier.msize, earlier.origin, earlier.hangup, earlier.next_stamp) =
            (self.msize, self.origin, self.hangup.clone(), None);
        *self = earlier;
        self.mount().iter().for_each(|mount| *mount.hangup.lock() = self.hangup.clone());
        self.expel();
    }

    /// Stops the fids whose grants have ended, and has the client drop what it has cached.
    pub fn expel(&mut self) {
        if self.fids.expel() {
            self.mount().iter().for_each(|mount| mount.tell_all());
        }
    }

    pub fn links(&mut self) -> Arc<Links> {
        let new = || {
            Links::new(self.server.clone(), self.dialect.unwrap_or(Dialect::Plain), self.msize)
                .into()
        };
        self.links.get_or_insert_with(new).clone()
    }

    pub fn has_unsynced_links(&self) -> bool {
        self.links.as_ref().is_some_and(|links| links.has_unsynced())
    }

    pub fn msize(&self) -> u32 {
        self.msize
    }

    pub fn is_negotiated(&self) -> bool {
        self.dialect.is_some()
    }

    /// How much data a reply may carry, when `count` is asked for.
    pub fn room(&self, count: u32) -> usize {
        (count as usize).min(self.msize as usize - granta_wire::HEADER_BYTES - 4)
    }

    /// Carries out a request and writes its reply.
    pub fn handle(&mut self, call: &mut Call<'_>, request: &Request<'_>) -> Result<()> {
        let dialect = self.dialect.unwrap_or(Dialect::Plain);
        let is_peers_sync =
            || matches!((request, self.origin), (Request::Fsync { .. }, Origin::Peer(_)));
        require(
            request.dialect().is_none_or(|own| own == dialect) || is_peers_sync(),
            Errno::OPNOTSUPP,
        )?;
        if self.server.is_federated.load(Relaxed) {
            router::route(self, call, request)
        } else {
            self.carry_out(call, request)
        }
    }

    /// The same, on this server.
    pub fn carry_out(&mut self, call: &mut Call<'_>, request: &Request<'_>) -> Result<()> {
        gate::request(&self.fids, request)?;
        let reply = match *request {
            Request::Version { msize, version } => self.version(msize, version),
            Request::Flush { .. } => Reply::Flush {},
            // Of the refusals, ENOENT is the one that all clients take to mean "none is needed".
            Request::Auth { .. } => return Err(Errno::NOENT.into()),
            Request::Attach { fid, afid, uname, aname, n_uname } => {
                require(afid == Fid::NONE, Errno::BADF)?;
                self.attach(call, fid, uname, aname, n_uname)?
            }
            Request::Walk { fid, newfid, ref names } => self.walk(call, fid, newfid, names)?,
            Request::Read { fid, offset, count } => {
                return self.read(call, request.kind(), fid, offset, count);
            }
            Request::Write { fid, offset, data } => {
                open::write(call, self.fids.get_mut(fid)?, offset, data.0)?;
                call.server
                    .traffic
                    .iter()
                    .for_each(|traffic| traffic.written_bytes.increment(data.0.len() as u64));
                self.client.written_bytes.fetch_add(data.0.len() as u64, Relaxed);
                Reply::Write { count: data.0.len() as u32 }
            }
            Request::Clunk { fid } => {
                writing::close(call, self.fids.get_mut(fid)?)?;
                self.fids.remove(fid);
                Reply::Clunk {}
            }
            Request::Remove { fid } => {
                let handle = self.fids.get(fid)?;
                call.step(handle, |cx| entries::remove_place(cx, handle.place))?;
                self.fids.remove(fid);
                Reply::Remove {}
            }

            _ if request.is_extension() => return extension::handle(self, call, request),
            _ if self.dialect == Some(Dialect::Linux) => return linux::handle(self, call, request),
            _ => return plain::handle(self, call, request),
        };
        call.reply(&reply)
    }

    /// Answers a request with an error. Tclunk and Tremove free their fid even so.
    pub fn fail(&mut self, request: &Request<'_>, tag: Tag, errno: Errno, output: &mut Output) {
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

    pub fn note_failed_write(&self, fid: Fid, errno: Errno) {
        if let Ok(handle) = self.fids.get(fid) {
            writing::note_failure(&self.server, handle, errno);
        }
    }

    pub fn put_error(&self, tag: Tag, errno: Errno, output: &mut Output) {
        match (self.dialect, self.origin) {
            (Some(Dialect::Linux), _) | (_, Origin::Peer(_)) => {
                Reply::Lerror { ecode: errno.raw_os_error().cast_unsigned() }
                    .encode(tag, &mut output.bytes)
            }
            _ => Reply::Error { ename: strerror(errno).as_bytes() }.encode(tag, &mut output.bytes),
        }
    }

    fn version(&mut self, msize: u32, version: Name<'_>) -> Reply<'static> {
        self.links.take().inspect(|links| links.close());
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

    /// Takes an aname apart: what it has to show, and a path.
    fn credential(&self, aname: Name<'_>) -> Result<(Credential, Vec<u8>)> {
        if let Origin::Peer(member) = self.origin {
            let passport: Passport = borsh::from_slice(aname).or(Err(Errno::PROTO))?;
            let draft = match (passport.scene, passport.portal) {
                (Scene::Transaction(ballot), Some(id)) => {
                    Some(transactions::view(&self.server, ballot, Portal { holder: member, id })?)
                }
                _ => None,
            };
            let path = passport.path.clone();
            return Ok((Credential::Visitor(Visitor { member, passport, draft }), path));
        }
        let (capability, path) = Capability::split(aname).or(Err(Errno::KEYREJECTED))?;
        match &capability {
            Some(capability) => {
                require(self.server.grants.keys.is_genuine(capability), Errno::KEYREJECTED)?
            }
            None => require(self.origin != Origin::Untrusted, Errno::ACCESS)?,
        }
        Ok((capability.map_or(Credential::None, Credential::Capability), path.into()))
    }

    fn attach(
        &mut self,
        call: &mut Call<'_>,
        fid: Fid,
        uname: Name<'_>,
        aname: Name<'_>,
        n_uname: Option<u32>,
    ) -> Result<Reply<'static>> {
        let (credential, path) = self.credential(aname)?;
        let uid = match n_uname.filter(|&uid| uid != NO_UID) {
            Some(uid) => Uid(uid),
            None => call.server.users.uid(uname)?.unwrap_or(NOBODY),
        };
        let share = self.fids.reserve(fid)?;
        let dialect = self.dialect.unwrap_or(Dialect::Plain);
        let mut attachment = Attachment::new(uid, dialect, self.origin, self.client.clone());
        if let Origin::Peer(_) = self.origin {
            attachment.qid_mask = namespace::qid_mask(self.server.cluster()?.id());
        }
        let (handle, qid, onward) =
            namespace::attach(call, attachment, &credential, &path, &mut self.tickets)?;
        self.admit();
        if let Some(onward) = onward {
            return Err(router::attach(self, call, fid, handle, onward)?);
        }
        self.fids.insert(fid, handle, share);
        Ok(Reply::Attach { qid })
    }

    /// Unlike the specification, this walks from open fids, as v9fs does.
    fn walk(
        &mut self,
        call: &mut Call<'_>,
        fid: Fid,
        newfid: Fid,
        names: &[Name<'_>],
    ) -> Result<Reply<'static>> {
        require(names.len() <= WALK_NAMES_MAX, Errno::TOOBIG)?;
        let from = self.fids.get(fid)?;
        let share = (newfid != fid).then(|| self.fids.reserve(newfid)).transpose()?;
        let (qids, arrived) = namespace::walk(call, from, names)?;
        match (arrived, share) {
            (Some(handle), Some(share)) => self.fids.insert(newfid, handle, share),
            (Some(handle), None) if !names.is_empty() => self.fids.replace(fid, handle),
            _ => {}
        }
        Ok(Reply::Walk { qids })
    }

    fn read(
        &mut self,
        call: &mut Call<'_>,
        kind: u8,
        fid: Fid,
        offset: u64,
        count: u32,
    ) -> Result<()> {
        let count = self.room(count);
        let handle = self.fids.get_mut(fid)?;
        let sent = call.data_reply(kind, |call, output| match handle.attachment.dialect {
            Dialect::Plain if handle.open.is_directory() => {
                plain::read_directory(call, handle, offset, count, output)
            }
            _ => open::read(call, handle, offset, count, output),
        })?;
        call.server.traffic.iter().for_each(|traffic| traffic.read_bytes.increment(sent as u64));
        self.client.read_bytes.fetch_add(sent as u64, Relaxed);
        Ok(())
    }
}
