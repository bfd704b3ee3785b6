//! Moving a tree to another member, while it is in use.
//!
//! 1. Dumps of it are loaded there, as an export: a whole one, and then what has changed meanwhile.
//! 2. It is frozen, and the last changes follow.
//! 3. The edges that leave it become portals back to here. Whatever can be reached other than through its
//!    top, by a link, a grant or a fid, gets an export of its own.
//! 4. All those, and the top, become portals in one local commit. A crash before that leaves exports
//!    without portals, which are released as any are.

use super::{
    calls::{self, Rpc, ask},
    edges,
    membership::HasMembership,
    peer::{Member, PeerStream, Purpose},
    runtime::{block, pause_point},
};
use crate::{
    base::fault::{Cancel, Fault, Result, require},
    services::server::Server,
};
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::{
    MemberId, ObjectId, Pace, Step,
    account::{self, Quota},
    backup::{BackupError, Dump, Format, Load},
    draft::Draft,
    freeze::{Freeze, Names},
    history::{self, tree_copy::Destination},
    index::{self, Removal},
    object,
    portal::{self, Portal, TargetInfo},
};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};
use tokio::sync::OwnedRwLockReadGuard;

const CHUNK_BYTES: usize = 1 << 20;
const ENTRANCES_PER_CALL: usize = 1024;
const ROUNDS_MAX: usize = 4;
/// After a round this short, the next can be made with the tree frozen.
const QUICK: Duration = Duration::from_millis(500);

/// Held through a move from this server.
#[derive(Default)]
pub(crate) struct Moves(Mutex<()>);

/// What the new home is asked to do. All the requests of one move go over one connection.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum MoveRequest {
    Begin {
        top: ObjectId,
        is_whole: bool,
    },
    Take(Vec<u8>),
    Finish,
    /// Answers with a number for a portal.
    Reserve,
    Exit {
        names: Names,
        is_home: bool,
        portal: ObjectId,
        target_info: TargetInfo,
    },
    /// Answers once everything is durable.
    Entrances(Vec<(ObjectId, Names)>),
    /// Opens an account on the top.
    Quota(Quota),
}

/// The new home's side of a move.
#[derive(Default)]
pub(crate) struct Receiver(Mutex<Progress>);

#[derive(Default)]
struct Progress {
    top: ObjectId,
    load: Option<Load>,
    /// Present once a number has been reserved, for which the old home may have made an export.
    making: Option<OwnedRwLockReadGuard<()>>,
}

fn backup_fault(error: BackupError) -> Fault {
    if let BackupError::Store(error) = error {
        error.into()
    } else {
        Fault::Described(Errno::IO, error.to_string())
    }
}

fn find(step: &mut Step<'_>, top: Portal, names: &[Vec<u8>]) -> granta_store::Result<ObjectId> {
    let names = std::iter::once(top.name()).chain(names.iter().cloned());
    names
        .into_iter()
        .try_fold(ObjectId::EXPORTS, |index, name| Ok(index::lookup(step, index, &name)?.target))
}

impl Receiver {
    /// This blocks.
    pub(crate) fn take(
        &self,
        server: &Arc<Server>,
        caller: MemberId,
        step: MoveRequest,
    ) -> Result<ObjectId> {
        let (Progress { top, load, making }, store) = (&mut *self.0.lock(), server.store());
        let own = |id| Portal { holder: caller, id };
        match step {
            MoveRequest::Begin { top: id, is_whole: true } => {
                let (name, stale) =
                    (own(id).name(), store.run(|step| portal::find_export(step, own(id)))?);
                stale.map_or(Ok(()), |stale| {
                    store.run(|step| index::remove(step, &stale, Removal::Force))
                })?;
                let begun = store.run(|step| {
                    Load::begin(step, Destination::Name(ObjectId::EXPORTS, name.clone()))
                })?;
                (*top, *load) = (id, Some(begun));
            }
            MoveRequest::Begin { .. } => {
                *load = Some(store.run(|step| {
                    find(step, own(*top), &[])
                        .and_then(|copy| Load::begin(step, Destination::Index(copy)))
                })?);
            }
            MoveRequest::Take(bytes) => {
                let taken = load
                    .as_mut()
                    .ok_or(Errno::PROTO)?
                    .take(store, &bytes, &mut || !server.lifecycle().is_stopping());
                taken.map_err(backup_fault)?;
            }
            MoveRequest::Finish => {
                drop(load.take().ok_or(Errno::PROTO)?.finish(store).map_err(backup_fault)?)
            }
            MoveRequest::Reserve => {
                if making.is_none() {
                    *making = Some(block(server, |server| async move {
                        let old_home = server.membership()?.member(caller).await?;
                        let guard = old_home.exports.clone().read_owned().await;
                        old_home.is_reconciled.store(false, Relaxed);
                        Ok(guard)
                    })?);
                }
                return Ok(store.run(portal::reserve)?);
            }
            MoveRequest::Exit { names, is_home, portal, target_info } => {
                let (name, above) = names.split_last().ok_or(Errno::PROTO)?;
                store.run(|step| {
                    let index = find(step, own(*top), above)?;
                    let meta = object::attr(step, index)?.meta;
                    let edge = portal::make(step, (index, name), portal, caller, target_info)?;
                    if is_home {
                        index::rehome(step, &edge)?;
                    }
                    object::set_meta(step, index, |own, _| *own = meta)
                })?;
            }
            MoveRequest::Entrances(entrances) => {
                for (id, names) in entrances {
                    store.run(|step| {
                        find(step, own(*top), &names)
                            .and_then(|target| portal::export(step, own(id), target, None))
                    })?;
                }
                edges::settle(server)?;
            }
            MoveRequest::Quota(quota) => {
                let copy = store.run(|step| {
                    let copy = find(step, own(*top), &[])?;
                    account::set_quota(step, copy, |own| *own = quota).map(|()| copy)
                })?;
                require(
                    account::adopt_tree(store, copy, || !server.lifecycle().is_stopping())?,
                    Errno::INTR,
                )?;
            }
        }
        Ok(ObjectId::default())
    }
}

/// The old home's side.
struct Sender<'a> {
    server: &'a Arc<Server>,
    cancel: &'a Cancel,
    member: Arc<Member>,
    stream: Arc<tokio::sync::Mutex<PeerStream>>,
    top: ObjectId,
    /// Whether the new home can be sent settings.
    is_current: bool,
}

impl Sender<'_> {
    fn ask(&self, step: MoveRequest) -> Result<ObjectId> {
        require(self.server.may_continue(self.cancel), Errno::INTR)?;
        let (member, stream) = (self.member.clone(), self.stream.clone());
        block(self.server, |server| async move {
            let answer = member
                .call_on(server.grants().keys(), &mut *stream.lock().await, &Rpc::Move(step))
                .await?;
            calls::decode(&member, answer)
        })
    }

    /// Sends what has changed since `base`, and returns the base for the next round.
    fn copy(&self, base: Option<&Draft>, is_urgent: bool) -> Result<Draft> {
        let store = self.server.store();
        let (now, mut pace) =
            (store.run(|step| Draft::transaction(step, ObjectId::ROOT))?, Pace::new(store));
        let mut proceed = || {
            if !is_urgent {
                pace.give_way(store);
            }
            !self.cancel.is_set()
        };
        let (mut dump, mut has_more) = (Dump::of_tree(self.top, &now, base), true);
        if !self.is_current {
            dump.set_format(Format::V1);
        }
        self.ask(MoveRequest::Begin { top: self.top, is_whole: base.is_none() })?;
        while has_more {
            let mut bytes = Vec::new();
            while has_more && bytes.len() < CHUNK_BYTES && proceed() {
                has_more = dump.step(store, &mut proceed, &mut bytes);
            }
            self.ask(MoveRequest::Take(bytes))?;
        }
        self.ask(MoveRequest::Finish).map(|_| now)
    }

    /// A lock could not be carried across.
    fn refuse_locks(&self, freeze: &Freeze<'_>) -> Result<()> {
        let Some(file) =
            self.server.locks().locked_files().into_iter().find(|&file| freeze.has(file))
        else {
            return Ok(());
        };
        let path = self.server.store().run(|step| history::last_path_to(step, file))?;
        Err(Fault::Described(
            Errno::BUSY,
            format!("{path} is locked; `granta locks` shows by whom"),
        ))
    }

    /// The dumps carry all other settings. Without this, a tenant's tree would have no limit.
    fn carry_outer_quota(&self) -> Result<()> {
        let outer = self.server.store().run(|step| {
            let outer = object::attr(step, self.top)?.account.filter(|&own| own != self.top);
            outer.map(|outer| account::get(step, outer)).transpose()
        })?;
        match outer.map(|account| account.quota).filter(|quota| *quota != Quota::default()) {
            Some(quota) => self.ask(MoveRequest::Quota(quota)).map(drop),
            None => Ok(()),
        }
    }

    fn run(&self) -> Result<()> {
        let mut base = None;
        for _ in 0..ROUNDS_MAX {
            let started = Instant::now();
            base = Some(self.copy(base.as_ref(), false)?);
            if started.elapsed() < QUICK {
                break;
            }
        }
        pause_point("copied");
        self.server.federation().note_move();
        let freeze = Freeze::new(self.server.store(), self.top)?;
        if !self.is_current && freeze.has_settings()? {
            return Err(calls::outdated(&self.member));
        }
        self.copy(base.as_ref(), true)?;
        self.carry_outer_quota()?;
        for (exit, names) in freeze.exits()? {
            let portal = self.ask(MoveRequest::Reserve)?;
            let target_info = freeze.export(Portal { holder: self.member.id, id: portal }, exit)?;
            self.ask(MoveRequest::Exit { names, is_home: exit.is_home, portal, target_info })?;
        }
        for entrances in freeze.entrances()?.chunks(ENTRANCES_PER_CALL).chain([&[][..]]) {
            self.ask(MoveRequest::Entrances(entrances.into()))?;
        }
        pause_point("frozen");
        self.refuse_locks(&freeze)?;
        Ok(freeze.hand_over(self.member.id)?)
    }
}

/// This blocks.
pub(crate) fn send_tree(
    server: &Arc<Server>,
    top: ObjectId,
    name: &[u8],
    cancel: &Cancel,
) -> Result<()> {
    let (cluster, name) = (server.membership()?, name.to_vec());
    let member = block(server, |server| async move { server.membership()?.named(&name).await })?;
    if member.id == cluster.id() {
        return Ok(());
    } else if top == ObjectId::ROOT {
        return Err(Fault::Explained(
            Errno::INVAL,
            "a server's root stays with it; move what is in it",
        ));
    }
    let _alone = cluster
        .moves
        .0
        .try_lock()
        .ok_or(granta_store::Error::from(granta_store::Refusal::Moving))?;
    let is_current = calls::is_current(server, &member)?;
    let (making, own) = (member.exports.blocking_read(), member.clone());
    let stream = block(server, |server| async move {
        own.dial(server.grants().keys(), Purpose::Calls).await.map_err(|error| own.down(error))
    })?;
    let moved = Sender {
        server,
        cancel,
        member: member.clone(),
        stream: Arc::new(stream.into()),
        top,
        is_current,
    }
    .run();
    member.is_reconciled.store(false, Relaxed);
    drop(making);
    server.mounts().invalidate_all();
    server.mounts().wait_for_acks();
    // Those who hold edges into the tree can now go straight to its new home.
    for member in cluster.all() {
        let server = server.clone();
        cluster
            .runtime
            .spawn(async move { ask::<()>(&server, member.id, Rpc::Reconcile).await.is_ok() });
    }
    moved
}
