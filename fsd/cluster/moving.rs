//! Moves a tree to another member, while it is in use.
//!
//! 1. The sender dumps the tree, and the receiver loads it as an export. The first dump is whole,
//!    and later ones have only what has changed meanwhile.
//! 2. The sender freezes the tree, and sends the last changes.
//! 3. Each *exit*, an edge that leaves the tree, becomes a portal back to the sender. Each
//!    *entrance*, an object that an outside link, a grant or a fid can reach, gets its own export.
//! 4. On the sender, the top and the entrances become portals in one local commit.
//!
//! Invariants: until that commit, the sender has the whole tree. An earlier crash leaves only
//! exports without portals, which reconciling releases.

use super::{
    ask::{self, ask},
    edges,
    member::{Member, PeerStream, Purpose},
    membership::HasMembership,
    rpc::{MoveRequest, Rpc},
    runtime::{block, pause_point},
};
use crate::{
    base::fault::{Cancel, Fault, Result, require},
    services::server::Server,
};
use granta_store::{
    MemberId, ObjectId, Pace, Step,
    account::{self, Quota},
    backup::{BackupError, Dump, Format, Load},
    draft::Draft,
    freeze::Freeze,
    history::{self, tree_copy::Destination},
    index::{self, Removal},
    object,
    portal::{self, Portal},
};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};
use tokio::sync::OwnedRwLockReadGuard;

/// About how much of a dump is sent in one call.
const CHUNK_BYTES: usize = 1 << 20;
const ENTRANCES_PER_CALL: usize = 1024;
/// The most rounds of copying before the tree is frozen, however fast it is changing.
const ROUNDS_MAX: usize = 4;
/// After a round this short, few changes are left, so the tree is frozen for the last round.
const SHORT_ROUND: Duration = Duration::from_millis(500);

/// The receiving member's side of a move. Each RPC connection has one.
#[derive(Default)]
pub(crate) struct Receiver(Mutex<Progress>);

#[derive(Default)]
struct Progress {
    /// The sender's number for the top of the tree, after which its export is named.
    top: ObjectId,
    /// The load of the current round.
    load: Option<Load>,
    /// Keeps this server from releasing the exports that the sender makes for exits, before their
    /// portals exist here. It is taken at the first `Reserve`.
    export_guard: Option<OwnedRwLockReadGuard<()>>,
}

fn backup_fault(error: BackupError) -> Fault {
    if let BackupError::Store(error) = error {
        error.into()
    } else {
        Fault::Described(Errno::IO, error.to_string())
    }
}

/// Finds the object at the path `names` in the received copy of a tree.
fn find(step: &mut Step<'_>, top: Portal, names: &[Vec<u8>]) -> granta_store::Result<ObjectId> {
    let names = std::iter::once(top.name()).chain(names.iter().cloned());
    names
        .into_iter()
        .try_fold(ObjectId::EXPORTS, |index, name| Ok(index::lookup(step, index, &name)?.target))
}

impl Receiver {
    /// Carries out one request of a move. Only `Reserve` returns a meaningful number. This blocks.
    pub(crate) fn take(
        &self,
        server: &Arc<Server>,
        caller: MemberId,
        request: MoveRequest,
    ) -> Result<ObjectId> {
        let (Progress { top, load, export_guard }, store) = (&mut *self.0.lock(), server.store());
        let callers_portal = |id| Portal { holder: caller, id };
        match request {
            MoveRequest::Begin { top: id, is_whole: true } => {
                let (name, stale) = (
                    callers_portal(id).name(),
                    store.run(|step| portal::find_export(step, callers_portal(id)))?,
                );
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
                    find(step, callers_portal(*top), &[])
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
                if export_guard.is_none() {
                    *export_guard = Some(block(server, |server| async move {
                        let sender = server.membership()?.member(caller).await?;
                        let guard = sender.exports.clone().read_owned().await;
                        sender.is_reconciled.store(false, Relaxed);
                        Ok(guard)
                    })?);
                }
                return Ok(store.run(portal::reserve)?);
            }
            MoveRequest::Exit { names, is_home, portal, target_info } => {
                let (name, above) = names.split_last().ok_or(Errno::PROTO)?;
                store.run(|step| {
                    let index = find(step, callers_portal(*top), above)?;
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
                        find(step, callers_portal(*top), &names).and_then(|target| {
                            portal::export(step, callers_portal(id), target, None)
                        })
                    })?;
                }
                edges::settle(server)?;
            }
            MoveRequest::Quota(quota) => {
                let copy = store.run(|step| {
                    let copy = find(step, callers_portal(*top), &[])?;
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

/// The side of a move that gives up the tree.
struct Sender<'a> {
    server: &'a Arc<Server>,
    cancel: &'a Cancel,
    member: Arc<Member>,
    stream: Arc<tokio::sync::Mutex<PeerStream>>,
    top: ObjectId,
    /// Whether the receiver is newer than version 0.1.0, whose dumps cannot carry settings such as
    /// quotas.
    is_current: bool,
}

impl Sender<'_> {
    fn ask(&self, request: MoveRequest) -> Result<ObjectId> {
        require(self.server.may_continue(self.cancel), Errno::INTR)?;
        let (member, stream) = (self.member.clone(), self.stream.clone());
        block(self.server, |server| async move {
            let answer = member
                .call_on(server.grants().keys(), &mut *stream.lock().await, &Rpc::Move(request))
                .await?;
            ask::decode(&member, answer)
        })
    }

    /// Sends what has changed since `base`, or everything if there is none, and returns the base
    /// for the next round. Unless `is_urgent`, it yields to clients' work.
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

    /// Fails if a file in the tree is locked, since locks cannot be moved.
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

    /// If the tree is under the quota of a directory above it, sets the same quota on the copy.
    /// Otherwise moving a tree would remove its limit.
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

    /// Takes the four steps that this file's header lists. This blocks.
    fn run(&self) -> Result<()> {
        debug_assert!(self.top != ObjectId::ROOT, "a root is never moved");
        let mut base = None;
        for _ in 0..ROUNDS_MAX {
            let started = Instant::now();
            base = Some(self.copy(base.as_ref(), false)?);
            if started.elapsed() < SHORT_ROUND {
                break;
            }
        }
        pause_point("copied");
        self.server.federation().note_move();
        let freeze = Freeze::new(self.server.store(), self.top)?;
        if !self.is_current && freeze.has_settings()? {
            return Err(ask::outdated(&self.member));
        }
        self.copy(base.as_ref(), true)?;
        self.carry_outer_quota()?;
        for (exit, names) in freeze.exits()? {
            let portal = self.ask(MoveRequest::Reserve)?;
            let target_info = freeze.export(Portal { holder: self.member.id, id: portal }, exit)?;
            self.ask(MoveRequest::Exit { names, is_home: exit.is_home, portal, target_info })?;
        }
        // The last, empty call makes the copy durable even if there are no entrances.
        for entrances in freeze.entrances()?.chunks(ENTRANCES_PER_CALL).chain([&[][..]]) {
            self.ask(MoveRequest::Entrances(entrances.into()))?;
        }
        pause_point("frozen");
        self.refuse_locks(&freeze)?;
        Ok(freeze.hand_over(self.member.id)?)
    }
}

/// Moves the tree below `top` to the member called `name`, unless that is this server. This blocks.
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
            "a server's root stays with it and cannot be moved; move the directories in it instead",
        ));
    }
    let _guard = cluster
        .moving
        .try_lock()
        .ok_or(granta_store::Error::from(granta_store::Refusal::Moving))?;
    let is_current = ask::is_current(server, &member)?;
    let (export_guard, target) = (member.exports.blocking_read(), member.clone());
    let stream = block(server, |server| async move {
        target
            .dial(server.grants().keys(), Purpose::Calls)
            .await
            .map_err(|error| target.down(error))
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
    drop(export_guard);
    server.mounts().invalidate_all();
    server.mounts().wait_for_acks();
    // Members that have portals into the tree can now redirect them to the receiver.
    for member in cluster.all() {
        let server = server.clone();
        cluster
            .runtime
            .spawn(async move { ask::<()>(&server, member.id, Rpc::Reconcile).await.is_ok() });
    }
    moved
}
