//! Carries mounts' byte-range locks across a planned switch of servers.
//!
//! The new server holds them from its start, in the name of a client that does not exist. They pass to
//! the mount's new session when that begins, and to the fid when the mount reopens the file and sends
//! Treclaim. A mount gives a file the same fid in every session.
//!
//! Invariant: a fid is listed only if none of its locks has ended against its will, on any server.

use super::{
    claims::BrokenFlag,
    ranges::{Lock, Mode, Owner, RangeLocks},
};
use crate::base::{client::Client, limits::Budget};
use borsh::{BorshDeserialize, BorshSerialize};
use foldhash::HashMap;
use granta_store::{ClientId, ObjectId, View};
use granta_wire::{Fid, extension::Key};
use parking_lot::Mutex;
use std::sync::atomic::Ordering::Relaxed;

/// One fid of a mount that has asked for a lock, and the locks that it has now. The order of the fields
/// is the wire format.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct HandedFid {
    mount: Key,
    fid: u32,
    file: ObjectId,
    locks: Vec<HandedLock>,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
struct HandedLock {
    client: Vec<u8>,
    process: u32,
    first: u64,
    last: u64,
    is_exclusive: bool,
}

struct Locker {
    file: ObjectId,
    broken: BrokenFlag,
    /// Whether it was handed over, and has not been opened on this server yet.
    is_unclaimed: bool,
}

#[derive(Default)]
struct Table {
    fids: HashMap<(ClientId, Fid), Locker>,
    /// The stand-in for each mount whose locks were handed over, until it begins a session.
    awaited: HashMap<Key, ClientId>,
}

/// The fids of mounts that have asked for a lock in the present.
#[derive(Default)]
pub(crate) struct Lockers(Mutex<Table>);

impl Lockers {
    pub(crate) fn add(&self, session: ClientId, fid: Fid, file: ObjectId, broken: BrokenFlag) {
        self.0.lock().fids.insert((session, fid), Locker { file, broken, is_unclaimed: false });
    }

    pub(crate) fn remove(&self, session: ClientId, fid: Fid) {
        self.0.lock().fids.remove(&(session, fid));
    }

    /// Lists all that can be handed over, given the name of each mount that has a session. Also returns
    /// how many locks cannot be.
    pub(crate) fn export(
        &self,
        ranges: &RangeLocks,
        mut mounts: HashMap<ClientId, Key>,
    ) -> (Vec<HandedFid>, usize) {
        let (table, mut left_behind) = (self.0.lock(), 0);
        mounts.extend(table.awaited.iter().map(|(name, session)| (*session, *name)));
        let intact = table.fids.iter().filter(|(_, locker)| !locker.broken.load(Relaxed));
        let mut handed = HashMap::from_iter(intact.filter_map(|(&(session, fid), locker)| {
            let (mount, file) = (*mounts.get(&session)?, locker.file);
            Some(((session, fid), HandedFid { mount, fid: fid.0, file, locks: Vec::new() }))
        }));
        for (_, Lock { owner, fid, bytes, mode, .. }) in ranges.list() {
            match handed.get_mut(&(owner.session, fid)) {
                Some(fid) => fid.locks.push(HandedLock {
                    client: owner.client.to_vec(),
                    process: owner.process,
                    first: *bytes.start(),
                    last: *bytes.end(),
                    is_exclusive: mode == Some(Mode::Exclusive),
                }),
                None => left_behind += 1,
            }
        }
        (handed.into_values().collect(), left_behind)
    }

    /// Takes the locks that the previous server has handed over. Call it before serving.
    pub(crate) fn import(&self, ranges: &RangeLocks, handed: Vec<HandedFid>) {
        let (mut table, budget) = (self.0.lock(), Budget::new(usize::MAX));
        for HandedFid { mount, fid, file, locks } in handed {
            let session = *table.awaited.entry(mount).or_insert_with(Client::new_id);
            let (fid, broken) = (Fid(fid), BrokenFlag::default());
            for HandedLock { client, process, first, last, is_exclusive } in locks {
                let lock = Lock {
                    owner: Owner { session, client: client.into(), process },
                    fid,
                    broken: Some(broken.clone()),
                    bytes: first..=last,
                    mode: Some(if is_exclusive { Mode::Exclusive } else { Mode::Shared }),
                };
                let is_held =
                    first <= last && ranges.set((View::Present, file), lock, &budget).is_ok();
                broken.fetch_or(!is_held, Relaxed);
            }
            table.fids.insert((session, fid), Locker { file, broken, is_unclaimed: true });
        }
    }

    /// Gives a mount's new session the locks that were handed over for it.
    pub(crate) fn adopt(&self, ranges: &RangeLocks, mount: &Key, session: ClientId) {
        let mut table = self.0.lock();
        let Some(stand_in) = table.awaited.remove(mount) else { return };
        let own = Vec::from_iter(table.fids.extract_if(|(owner, _), _| *owner == stand_in));
        for ((_, fid), locker) in own {
            ranges.transfer((View::Present, locker.file), stand_in, session);
            table.fids.insert((session, fid), locker);
        }
    }

    /// Carries out Treclaim. Returns the flag of the fid's locks, unless they were not handed over.
    pub(crate) fn reclaim(
        &self,
        session: ClientId,
        fid: Fid,
        file: ObjectId,
    ) -> Option<BrokenFlag> {
        let mut table = self.0.lock();
        let locker = table.fids.get_mut(&(session, fid)).filter(|locker| locker.file == file)?;
        locker.is_unclaimed = false;
        Some(locker.broken.clone())
    }

    /// Ends the locks that a session has not reclaimed: those of one fid, or with `None` all.
    pub(crate) fn release_unclaimed(
        &self,
        ranges: &RangeLocks,
        session: ClientId,
        fid: Option<Fid>,
    ) {
        let mut table = self.0.lock();
        let unclaimed = table.fids.extract_if(|&(owner, own), locker| {
            locker.is_unclaimed && owner == session && fid.is_none_or(|fid| fid == own)
        });
        for ((_, fid), locker) in unclaimed {
            ranges.release((View::Present, locker.file), session, fid);
        }
    }

    /// Ends the locks of the mounts that have not come to this server.
    pub(crate) fn stop_waiting(&self, ranges: &RangeLocks) {
        let awaited = std::mem::take(&mut self.0.lock().awaited);
        awaited.into_values().for_each(|stand_in| self.release_unclaimed(ranges, stand_in, None));
    }
}
