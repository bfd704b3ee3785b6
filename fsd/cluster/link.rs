//! Links: the 9P connections to other members that this server makes on behalf of a client.
//!
//! Invariants: no link is shared between clients. So when a client disconnects, closing its links
//! ends its locks and discards its unclosed writes on the other members.

use super::member::{Member, Purpose};
use crate::{
    base::fault::{Result, require},
    services::server::Server,
};
use foldhash::HashMap;
use granta_client::{Connection, Frame};
use granta_store::MemberId;
use granta_wire::{Dialect, Errno, Fid, message::Request};
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
};

/// One client's links.
pub(crate) struct Links {
    pub(super) server: Arc<Server>,
    pub(super) dialect: Dialect,
    pub(super) msize: u32,
    /// The latest link to each member. It may have been closed since.
    table: Mutex<HashMap<MemberId, Arc<Link>>>,
    /// One lock for each member, so that concurrent requests make only one link to it.
    dialling: Mutex<HashMap<MemberId, Arc<tokio::sync::Mutex<()>>>>,
    /// The links through which changes have gone since the last sync.
    unsynced: Mutex<HashMap<MemberId, Arc<Link>>>,
}

/// One client's 9P connection to one member.
pub(crate) struct Link {
    pub(super) member: Arc<Member>,
    pub(super) connection: Connection,
    next_fid: AtomicU32,
    /// Whether the member has refused credentials with the extension that version 0.1.0 lacks.
    pub(super) is_old: AtomicBool,
}

/// A fid of a link, which is clunked when this is dropped.
pub(crate) struct LinkFid {
    pub link: Arc<Link>,
    pub fid: Fid,
    /// Whether the member does not have this fid, so that no clunk is needed.
    is_released: AtomicBool,
    /// Whether it is open for writing. A clunk would commit the unclosed writes of a special file,
    /// so if the client never closed the fid, the whole link is closed instead.
    pub(super) is_writer: AtomicBool,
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
    /// Allocates a fid number. Numbers are not reused: when they run out, the link is closed.
    pub(crate) fn on(link: &Arc<Link>) -> Self {
        let fid = Fid(link.next_fid.fetch_add(1, Relaxed));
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

    /// Returns the open link to a member, and connects if there is none.
    pub(super) async fn get(&self, member: Arc<Member>) -> Result<Arc<Link>> {
        let (id, keys) = (member.id, self.server.grants().keys());
        let turn = self.dialling.lock().entry(id).or_default().clone();
        let dial = async {
            let _guard = turn.lock().await;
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
                next_fid: 0.into(),
                is_old: false.into(),
            });
            self.table.lock().insert(id, link.clone());
            Ok(link)
        };
        member.while_alive(keys, dial).await
    }

    /// Sends a request when first polled, and returns the reply. An error reply becomes an `Err`.
    /// If the member cannot be reached, the link is closed.
    pub(crate) async fn call(&self, link: &Link, request: &Request<'_>) -> Result<Frame> {
        let answered = link
            .member
            .while_alive(self.server.grants().keys(), link.connection.request(request))
            .await;
        let frame = answered.inspect_err(|_| link.connection.close())?;
        frame.decode().map_err(|error| error.errno().unwrap_or(Errno::PROTO))?;
        Ok(frame)
    }

    /// Records that the next sync must cover this link. If an earlier link to the member was lost
    /// with unsynced changes, that one stays recorded, so that the sync fails.
    pub(crate) fn note_change(&self, link: &Arc<Link>) {
        self.unsynced.lock().entry(link.member.id).or_insert_with(|| link.clone());
    }

    pub(crate) fn has_unsynced(&self) -> bool {
        !self.unsynced.lock().is_empty()
    }

    /// Makes durable all the changes that have gone through these links.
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
