//! Fids that stand for fids on another member.
//!
//! A client has its own link to each member, so its locks and unclosed writes end there with its
//! connection. When a link is lost, a fid that was open is lost with it. Any other is found again by its path.

use super::{
    calls::encode,
    credentials::PeerCredentials,
    membership::HasMembership,
    peer::{Member, Purpose},
    runtime::unblock,
};
use crate::{
    base::fault::{Fault, Result, require},
    namespace::{
        attachment::Attachment,
        portals::{Crossing, RemoteView},
    },
    services::server::Server,
};
use foldhash::HashMap;
use granta_client::{Connection, Frame};
use granta_store::{MemberId, portal};
use granta_wire::{
    Dialect, Errno, Fid, Name, QId, WALK_NAMES_MAX,
    message::{Reply, Request},
    open_flag, plain_mode,
};
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
};

/// A fid that is deeper than this is not found again.
const PATH_NAMES_MAX: usize = 256;

/// One client's links.
pub(crate) struct Links {
    server: Arc<Server>,
    dialect: Dialect,
    msize: u32,
    table: Mutex<HashMap<MemberId, Arc<Link>>>,
    dialling: Mutex<HashMap<MemberId, Arc<tokio::sync::Mutex<()>>>>,
    /// The links through which changes have gone since the last sync.
    unsynced: Mutex<HashMap<MemberId, Arc<Link>>>,
}

pub(crate) struct Link {
    member: Arc<Member>,
    connection: Connection,
    last_fid: AtomicU32,
    /// Whether the member has refused a set of credentials with details.
    is_old: AtomicBool,
}

/// A fid of a link, which is clunked when this is dropped.
pub(crate) struct LinkFid {
    pub link: Arc<Link>,
    pub fid: Fid,
    is_released: AtomicBool,
    /// A clunk would make its unclosed writes appear. So if its client has not closed it, the link goes.
    is_writer: AtomicBool,
}

impl Drop for LinkFid {
    fn drop(&mut self) {
        match (*self.is_released.get_mut(), *self.is_writer.get_mut()) {
            (true, _) => {}
            (false, true) => self.link.connection.close(),
            (false, false) => drop(self.link.connection.request(&Request::Clunk { fid: self.fid })),
        }
    }
}

impl LinkFid {
    pub(crate) fn on(link: &Arc<Link>) -> Self {
        let fid = Fid(link.last_fid.fetch_add(1, Relaxed));
        if fid == Fid::NONE {
            link.connection.close();
        }
        Self { link: link.clone(), fid, is_released: false.into(), is_writer: false.into() }
    }

    /// Notes that the member does not have the fid.
    pub(crate) fn release(&self) {
        self.is_released.store(true, Relaxed);
    }
}

impl Links {
    pub(crate) fn new(server: Arc<Server>, dialect: Dialect, msize: u32) -> Self {
        let (table, dialling, unsynced) = Default::default();
        Self { server, dialect, msize, table, dialling, unsynced }
    }

    pub(crate) fn close(&self) {
        self.table.lock().values().for_each(|link| link.connection.close());
    }

    async fn get(&self, id: MemberId) -> Result<Arc<Link>> {
        let (member, keys) =
            (self.server.membership()?.member(id).await?, self.server.grants().keys());
        let turn = self.dialling.lock().entry(id).or_default().clone();
        let dial = async {
            let _alone = turn.lock().await;
            if let Some(link) =
                self.table.lock().get(&id).filter(|link| !link.connection.is_closed())
            {
                return anyhow::Ok(link.clone());
            }
            let connection = Connection::negotiate(
                member.dial(keys, Purpose::Files).await?,
                self.dialect,
                self.msize,
            )
            .await?;
            let link = Arc::new(Link {
                member: member.clone(),
                connection,
                last_fid: 0.into(),
                is_old: false.into(),
            });
            self.table.lock().insert(id, link.clone());
            Ok(link)
        };
        member.while_alive(keys, dial).await
    }

    /// Sends a request at the first poll. Fails if the member does, or refuses.
    pub(crate) async fn call(&self, link: &Link, request: &Request<'_>) -> Result<Frame> {
        let answered = link
            .member
            .while_alive(self.server.grants().keys(), link.connection.request(request))
            .await;
        let frame = answered.inspect_err(|_| link.connection.close())?;
        frame.decode().map_err(|error| error.errno().unwrap_or(Errno::PROTO))?;
        Ok(frame)
    }

    async fn attach(&self, bound: &LinkFid, credentials: &PeerCredentials) -> Result<QId> {
        let (link, n_uname) = (&bound.link, Some(credentials.uid.0));
        loop {
            let is_old = link.is_old.load(Relaxed);
            let aname =
                if is_old { encode(&credentials.without_details()) } else { encode(credentials) }?;
            require(
                aname.len() + 64 < (self.msize as usize).min(u16::MAX.into()),
                Errno::NAMETOOLONG,
            )?;
            let (fid, afid) = (bound.fid, Fid::NONE);
            let request = Request::Attach { fid, afid, uname: b"", aname: &aname, n_uname };
            match self.call(link, &request).await {
                Err(fault) if fault.errno() == Errno::PROTO && !is_old => {
                    link.is_old.store(true, Relaxed)
                }
                answer => {
                    let Ok(Reply::Attach { qid }) = answer?.decode() else {
                        return Err(Errno::PROTO.into());
                    };
                    return Ok(qid);
                }
            }
        }
    }

    /// An earlier link that has been lost stays, so that the next sync tells of it.
    pub(crate) fn note_change(&self, link: &Arc<Link>) {
        self.unsynced.lock().entry(link.member.id).or_insert_with(|| link.clone());
    }

    pub(crate) fn has_unsynced(&self) -> bool {
        !self.unsynced.lock().is_empty()
    }

    /// Makes durable all that has gone through the links.
    pub(crate) async fn sync(&self) -> Result<()> {
        let (links, request) = (
            std::mem::take(&mut *self.unsynced.lock()),
            Request::Fsync { fid: Fid::NONE, datasync: Some(0) },
        );
        let synced =
            futures_util::future::join_all(links.values().map(|link| self.call(link, &request)))
                .await;
        require(synced.iter().all(Result::is_ok), Errno::IO)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Usage {
    Unopened,
    /// It was open on this server when its file moved.
    Moved {
        reads: bool,
        writes: bool,
        syncs: bool,
    },
    Open,
}

struct State {
    /// Where the portal led when it was last looked at.
    member: MemberId,
    bound: Option<Arc<LinkFid>>,
    usage: Usage,
    /// The qid paths of what was attached, and of this.
    qids: Option<[u64; 2]>,
}

pub(crate) struct RemoteFid {
    pub links: Arc<Links>,
    pub credentials: PeerCredentials,
    /// Whether it is one of the files in a `.granta`.
    pub is_control: bool,
    /// From what was attached.
    path: Option<Vec<Vec<u8>>>,
    state: Mutex<State>,
    binding: tokio::sync::Mutex<()>,
}

impl RemoteFid {
    /// What lies just beyond a crossing. The member is not asked yet.
    pub(crate) fn new(links: Arc<Links>, holder: &Attachment, crossing: Crossing) -> Result<Self> {
        let (credentials, state) = (
            PeerCredentials::new(&links.server, holder, crossing)?,
            State { member: crossing.member, bound: None, usage: Usage::Unopened, qids: None },
        );
        Ok(Self {
            links,
            credentials,
            is_control: false,
            path: Some(Vec::new()),
            state: Mutex::new(state),
            binding: Default::default(),
        })
    }

    pub(crate) fn reopen(&self, reads: bool, writes: bool, syncs: bool) {
        self.state.lock().usage = Usage::Moved { reads, writes, syncs };
    }

    /// What a fid is that has been walked from this one, by a name or by none.
    pub(crate) fn child(&self, bound: LinkFid, step: Option<(Name<'_>, QId)>) -> Self {
        let (mut path, mut qids) = (self.path.clone(), self.state.lock().qids);
        match (step, &mut path, &mut qids) {
            (None | Some((b"" | b".", _)), ..) | (_, None, _) => {}
            (Some((b"..", _)), Some(names), _) => drop(names.pop()),
            (Some((name, _)), Some(names), _) => names.push(name.into()),
        }
        qids = qids.map(|[top, own]| [top, step.map_or(own, |(_, qid)| qid.path)]);
        let (member, bound) = (bound.link.member.id, Some(bound.into()));
        let state = Mutex::new(State { member, bound, usage: Usage::Unopened, qids });
        let path = path.filter(|names| names.len() <= PATH_NAMES_MAX);
        Self {
            links: self.links.clone(),
            credentials: self.credentials.clone(),
            is_control: step.map_or(self.is_control, |(_, qid)| qid.version == 0),
            path,
            state,
            binding: Default::default(),
        }
    }

    /// Notes that the fid has state which a new link could not be given, and whether it is still on the same file.
    pub(crate) fn note_open(&self, writes: bool, is_elsewhere: bool) {
        let state = &mut *self.state.lock();
        state.usage = Usage::Open;
        state.qids = if is_elsewhere { Some([0, 1]) } else { state.qids };
        state.bound.iter().for_each(|bound| bound.is_writer.store(writes, Relaxed));
    }

    /// Whether it is the portal's target itself, whose name is this server's.
    pub(crate) fn is_top(&self) -> bool {
        self.credentials.path.is_empty()
            && self.state.lock().qids.is_none_or(|[top, own]| top == own)
    }

    /// Whether the member has anything to do at its clunk.
    pub(crate) fn is_open(&self) -> bool {
        self.state.lock().usage == Usage::Open
    }

    pub(crate) async fn bound(&self) -> Result<Arc<LinkFid>> {
        let current =
            || self.state.lock().bound.clone().filter(|bound| !bound.link.connection.is_closed());
        if let Some(bound) = current() {
            return Ok(bound);
        }
        let _alone = self.binding.lock().await;
        match current() {
            Some(bound) => Ok(bound),
            None => Box::pin(self.bind()).await.map(|(bound, _)| bound),
        }
    }

    /// Attaches to the portal's target. A tree's former home forgets it once the portal leads straight
    /// to the new one, so a member that no longer has the target is not the last word.
    async fn attach(&self) -> Result<(LinkFid, QId)> {
        let (mut member, links) = (self.state.lock().member, &self.links);
        loop {
            let bound = LinkFid::on(&links.get(member).await?);
            let gone = match links.attach(&bound, &self.credentials).await {
                Err(fault) if fault.errno() == Errno::IDRM => fault,
                attached => return attached.map(|qid| (bound, qid)),
            };
            let (Some(id), RemoteView::Present) = (self.credentials.portal, self.credentials.view)
            else {
                return Err(gone);
            };
            let now = unblock(&links.server, move |server| {
                Ok(server.store().run(|step| portal::destination(step, id))?)
            });
            member = now.await?.filter(|&now| now != member).ok_or(gone)?;
        }
    }

    /// Also returns the qid of what was attached.
    pub(crate) async fn bind(&self) -> Result<(Arc<LinkFid>, QId)> {
        let (usage, known) = {
            let state = self.state.lock();
            (state.usage, state.qids)
        };
        require(usage != Usage::Open, Errno::IO)?;
        let (path, links) = (self.path.as_ref().ok_or(Errno::STALE)?, &self.links);
        let (bound, top) = self.attach().await?;
        let (fid, member, mut own) = (bound.fid, bound.link.member.id, top.path);
        for names in path.chunks(WALK_NAMES_MAX) {
            let request = Request::Walk {
                fid,
                newfid: fid,
                names: names.iter().map(Vec::as_slice).collect(),
            };
            let stale = |fault: Fault| {
                if fault.errno() == Errno::NOENT { Errno::STALE.into() } else { fault }
            };
            match links.call(&bound.link, &request).await.map_err(stale)?.decode() {
                Ok(Reply::Walk { qids }) if qids.len() == names.len() => {
                    own = qids[names.len() - 1].path
                }
                _ => return Err(Errno::STALE.into()),
            }
        }
        require(path.is_empty() || known.is_none_or(|[_, known]| known == own), Errno::STALE)?;
        if let Usage::Moved { reads, writes, syncs } = usage {
            let (flags, mode) = match (reads, writes) {
                (true, true) => (open_flag::READ_WRITE, plain_mode::RDWR),
                (false, true) => (open_flag::WRITE, plain_mode::WRITE),
                _ => (open_flag::READ, plain_mode::READ),
            };
            let flags = flags | if syncs { open_flag::SYNC } else { 0 };
            let open = if links.dialect == Dialect::Linux {
                Request::Lopen { fid, flags }
            } else {
                Request::Open { fid, mode }
            };
            links.call(&bound.link, &open).await?;
            bound.is_writer.store(writes, Relaxed);
        }
        let (bound, usage) =
            (Arc::new(bound), if usage == Usage::Unopened { usage } else { Usage::Open });
        *self.state.lock() =
            State { member, bound: Some(bound.clone()), usage, qids: Some([top.path, own]) };
        Ok((bound, top))
    }
}
