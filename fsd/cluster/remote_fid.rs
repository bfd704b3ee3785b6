//! A client's fid whose file is on another member.
//!
//! It is *bound* when it has a fid on a link to that member. If the link is lost, it is bound again
//! on a new link, by attaching and walking the same path.
//!
//! Invariants: a fid that was open is never bound again, since its locks and unclosed writes were
//! lost with the link. Its requests fail with EIO.

use super::{
    credentials::PeerCredentials,
    link::{LinkFid, Links},
    membership::HasMembership,
    rpc::encode,
    runtime::unblock,
};
use crate::{
    base::fault::{Fault, Result, require},
    namespace::{
        attachment::Attachment,
        portals::{Crossing, RemoteView},
    },
};
use granta_store::{MemberId, portal};
use granta_wire::{
    Dialect, Errno, Fid, Name, QId, WALK_NAMES_MAX,
    message::{Reply, Request},
    open_flag, plain_mode,
};
use parking_lot::Mutex;
use std::sync::{Arc, atomic::Ordering::Relaxed};

/// A fid that is more names than this below its portal cannot be bound again.
const PATH_NAMES_MAX: usize = 256;

/// Whether a fid is open, which decides what binding it has to do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Usage {
    Unopened,
    /// It was open on this server when its file moved away. Binding opens it there in the same
    /// mode.
    Moved {
        reads: bool,
        writes: bool,
        syncs: bool,
    },
    /// It is open on the other member.
    Open,
}

struct State {
    /// Where the portal led when it was last looked at.
    member: MemberId,
    /// The fid on the other member, if one has been made. Its link may have closed since.
    bound: Option<Arc<LinkFid>>,
    usage: Usage,
    /// The qid paths of the object that was attached, and of this fid's own. They tell whether the
    /// fid is at the top, and whether binding again has found the same file.
    qids: Option<[u64; 2]>,
}

/// All that is needed to reach one fid on another member, or to make it again.
pub(crate) struct RemoteFid {
    pub links: Arc<Links>,
    pub credentials: PeerCredentials,
    /// Whether it is one of the files in a `.granta`.
    pub is_control: bool,
    /// The names that lead here from the object that was attached. `None` if there are too many.
    path: Option<Vec<Vec<u8>>>,
    state: Mutex<State>,
    /// Held while binding, so that concurrent requests bind only once.
    binding: tokio::sync::Mutex<()>,
}

impl RemoteFid {
    /// Makes an unbound fid for the target of a portal. Nothing is sent yet.
    pub(crate) fn new(links: Arc<Links>, user: &Attachment, crossing: Crossing) -> Result<Self> {
        let (credentials, state) = (
            PeerCredentials::new(&links.server, user, crossing)?,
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

    /// Has the fid opened in this mode when it is bound. This is for an open file that has moved.
    pub(crate) fn reopen(&self, reads: bool, writes: bool, syncs: bool) {
        self.state.lock().usage = Usage::Moved { reads, writes, syncs };
    }

    /// Wraps `bound`, which was made by a walk from this fid. `step` is the name that was walked
    /// and the qid that it led to, or `None` for a plain copy of the fid.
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

    /// Records that the fid is now open. `is_elsewhere` says that it no longer stands for the file
    /// that it was walked to, as after a create.
    pub(crate) fn note_open(&self, writes: bool, is_elsewhere: bool) {
        let state = &mut *self.state.lock();
        state.usage = Usage::Open;
        // Any two different numbers will do: they make `is_top` false.
        state.qids = if is_elsewhere { Some([0, 1]) } else { state.qids };
        state.bound.iter().for_each(|bound| bound.is_writer.store(writes, Relaxed));
    }

    /// Whether the fid is on the portal's target itself, whose name is in a directory on this
    /// server.
    pub(crate) fn is_top(&self) -> bool {
        self.credentials.path.is_empty()
            && self.state.lock().qids.is_none_or(|[top, own]| top == own)
    }

    /// Whether it is open on the other member, so that the client must wait for its clunk there.
    pub(crate) fn is_open(&self) -> bool {
        self.state.lock().usage == Usage::Open
    }

    /// Returns the fid on the other member, and binds first if it has no working link.
    pub(crate) async fn bound(&self) -> Result<Arc<LinkFid>> {
        let current =
            || self.state.lock().bound.clone().filter(|bound| !bound.link.connection.is_closed());
        if let Some(bound) = current() {
            return Ok(bound);
        }
        let _guard = self.binding.lock().await;
        match current() {
            Some(bound) => Ok(bound),
            None => Box::pin(self.bind()).await.map(|(bound, _)| bound),
        }
    }

    /// Attaches to the portal's target. If the member no longer exports that, the target may have
    /// moved and the portal been redirected. So this reads the portal again, and tries where it now
    /// leads.
    async fn attach(&self) -> Result<(LinkFid, QId)> {
        let (mut member, links) = (self.state.lock().member, &self.links);
        loop {
            let target = links.server.membership()?.member(member).await?;
            let bound = LinkFid::on(&links.get(target).await?);
            let gone = match send_attach(links, &bound, &self.credentials).await {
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

    /// Makes the fid on the other member: attaches, walks the path, and opens a file that has
    /// moved. Also returns the qid of the attach. Fails with ESTALE if the path now leads to a
    /// different file.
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

/// Sends a Tattach with the credentials as its aname. If the member cannot decode them, it is of
/// version 0.1.0, and they are sent again in the older form.
async fn send_attach(links: &Links, bound: &LinkFid, credentials: &PeerCredentials) -> Result<QId> {
    let (link, n_uname) = (&bound.link, Some(credentials.uid.0));
    loop {
        let is_old = link.is_old.load(Relaxed);
        let aname =
            if is_old { encode(&credentials.without_details()) } else { encode(credentials) }?;
        require(
            aname.len() + 64 < (links.msize as usize).min(u16::MAX.into()),
            Errno::NAMETOOLONG,
        )?;
        let (fid, afid) = (bound.fid, Fid::NONE);
        let request = Request::Attach { fid, afid, uname: b"", aname: &aname, n_uname };
        match links.call(link, &request).await {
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
