//! Finding inodes and their attributes, and changing directories.

use crate::{
    Mount, Result,
    callers::User,
    link::{Answer, Generation, Kind, Plan, Slot, describe},
    table::{Entry, Ino, Table},
};
use granta_wire::{
    Errno, Fid, NO_UID, Reply, Request, SetAttr, SetAttrMask, StatFs, control, extension::traits,
};
use std::sync::Arc;

/// A fid for one exchange, on an inode and for a user.
pub struct Borrowed {
    pub ino: Ino,
    user: User,
    /// `None` if the inode's own fid serves.
    slot: Option<Slot>,
}

impl Mount {
    pub fn is_cached(&self, ino: Ino) -> bool {
        self.table.lock().get(ino).is_ok_and(|inode| inode.is_cached())
    }

    pub fn change_of(&self, ino: Ino) -> Kind {
        // A stamp cannot tell what another server has done.
        let is_foreign = self.table.lock().get(ino).is_ok_and(|inode| inode.is_foreign());
        if is_foreign { Kind::Command } else { Kind::Change { is_cached: self.is_cached(ino) } }
    }

    /// An inode's own fid. In a new generation it is found again by its names.
    pub fn fid(&self, ino: Ino, generation: Generation) -> Result<Fid> {
        self.rebind(ino, generation, 0).map(|slot| slot.fid)
    }

    fn rebind(&self, ino: Ino, generation: Generation, depth: usize) -> Result<Arc<Slot>> {
        // Names that are out of date can form a cycle.
        const DEPTH_MAX: usize = 512;
        let (slot, names, path) = match self.table.lock().get(ino)? {
            inode if inode.slot.is_bound(generation) => return Ok(inode.slot.clone()),
            inode => (Arc::new(self.link.slot()), inode.names.clone(), inode.info.qid.path),
        };
        for (parent, name) in names.iter().rev().filter(|_| depth < DEPTH_MAX) {
            let found = self.link.exchange(Kind::Question, |generation| {
                let fid = self.rebind(*parent, generation, depth + 1)?.fid;
                Ok(Request::Look { fid, newfid: slot.fid, uid: NO_UID, name }.into())
            });
            match found {
                Ok(answer) if answer.info()?.qid.path == path => {
                    slot.bind(answer.generation);
                    let mut table = self.table.lock();
                    let own = &mut table.get(ino)?.slot;
                    if !own.is_bound(answer.generation) {
                        *own = slot;
                    }
                    return Ok(own.clone());
                }
                Err(errno @ (Errno::IO | Errno::INTR)) => return Err(errno),
                _ => {}
            }
        }
        Err(Errno::STALE)
    }

    pub fn borrow(&self, ino: Ino, user: User) -> Borrowed {
        let is_own = user == User::own() && self.is_cached(ino);
        Borrowed { ino, user, slot: (!is_own).then(|| self.link.slot()) }
    }

    /// Like [`Self::borrow`], for a request that alters its fid.
    pub fn duplicate(&self, ino: Ino, user: User) -> Borrowed {
        Borrowed { ino, user, slot: Some(self.link.slot()) }
    }

    /// Adds to `before` whatever makes the fid.
    pub fn lend(
        &self,
        borrowed: &Borrowed,
        generation: Generation,
        before: &mut Vec<Request<'_>>,
    ) -> Result<Fid> {
        let fid = self.fid(borrowed.ino, generation)?;
        let Some(slot) = &borrowed.slot else { return Ok(fid) };
        before.push(Request::Look { fid, newfid: slot.fid, uid: borrowed.user.0, name: b"" });
        Ok(slot.fid)
    }

    /// Makes one request of a borrowed fid.
    pub fn ask<'a>(
        &self,
        borrowed: &Borrowed,
        request: impl Fn(Fid) -> Request<'a>,
    ) -> Result<Answer> {
        self.link.exchange(Kind::Question, |generation| {
            let mut before = Vec::new();
            let main = request(self.lend(borrowed, generation, &mut before)?);
            Ok(Plan { before, main, after: Vec::new() })
        })
    }

    /// What the table has of an inode, if that can be used. While the server is away, the way to an
    /// immutable file still can.
    pub fn remembered(&self, table: &mut Table, ino: Ino) -> Option<Entry> {
        let entry = table.entry(ino)?;
        let lasts = table.get(ino).is_ok_and(|inode| {
            inode.is_cached() && (inode.is_directory() || inode.info.has(traits::IMMUTABLE))
        });
        ((entry.may_keep && table.is_trusted()) || (lasts && self.link.is_down())).then_some(entry)
    }

    pub fn attributes(&self, ino: Ino) -> Result<Entry> {
        if let Some(entry) = self.remembered(&mut self.table.lock(), ino) {
            return Ok(entry);
        }
        let answer = self.link.exchange(Kind::Question, |generation| {
            Ok(describe(self.fid(ino, generation)?).into())
        })?;
        let mut table = self.table.lock();
        table.learn(ino, answer.info()?, answer.round);
        table.entry(ino).ok_or(Errno::STALE)
    }

    /// The child that the table has under a name, counted as the kernel's.
    pub fn known_child(&self, table: &mut Table, parent: Ino, name: &[u8]) -> Option<Entry> {
        let ino = table.child(parent, name)?;
        self.remembered(table, ino).and_then(|_| table.count(ino).ok())
    }

    /// Who looks names up in a directory. In the cached realm the kernel has checked the user already.
    pub fn seeker(&self, parent: Ino, user: User) -> u32 {
        if self.is_cached(parent) { NO_UID } else { user.0 }
    }

    pub fn lookup(&self, parent: Ino, name: &[u8], user: User) -> Result<Entry> {
        {
            let mut table = self.table.lock();
            let is_absent = table.get(parent)?.is_complete && table.child(parent, name).is_none();
            if let Some(entry) = self.known_child(&mut table, parent, name) {
                return Ok(entry);
            } else if is_absent
                && table.is_trusted()
                && name != control::DIRECTORY
                && name.len() <= 255
            {
                return Err(Errno::NOENT);
            }
        }
        let (slot, uid) = (self.link.slot(), self.seeker(parent, user));
        let answer = self.link.exchange(Kind::Question, |generation| {
            Ok(Request::Look { fid: self.fid(parent, generation)?, newfid: slot.fid, uid, name }
                .into())
        });
        let mut table = self.table.lock();
        let answer = answer.inspect_err(|&errno| {
            if errno == Errno::NOENT {
                slot.unbind();
                table.unname(parent, name);
            }
        })?;
        table.enter(parent, name, (slot, answer.generation), answer.info()?, answer.round)
    }

    /// Takes away some of the kernel's references to an inode.
    pub fn forget(&self, ino: Ino, count: u64) {
        let mut table = self.table.lock();
        let is_nameless = table.is_nameless(ino);
        table.forget(ino, count);
        // Its fid keeps a deleted file alive, with its space, and in the way of a purge.
        if is_nameless && table.get(ino).is_err() {
            self.tick_now();
        }
    }

    /// Takes in the attributes that an answer has at `place`.
    pub fn update(&self, table: &mut Table, ino: Ino, answer: &Answer, place: usize) {
        match answer.later_info(place) {
            Ok(info) => table.learn(ino, info, answer.round),
            Err(_) => table.outdate(ino, answer.round),
        }
    }

    /// Enters a new name, from an answer that has its attributes and then the directory's.
    pub fn adopt(
        &self,
        parent: Ino,
        name: &[u8],
        user: User,
        slot: Slot,
        answer: &Answer,
    ) -> Result<Entry> {
        let mut table = self.table.lock();
        self.update(&mut table, parent, answer, 1);
        if let Ok(info) = answer.later_info(0) {
            return table.enter(parent, name, (slot, answer.generation), info, answer.round);
        }
        table.get(parent)?.omit();
        drop(table);
        self.lookup(parent, name, user)
    }

    /// Makes a name. `request` is given the fid of the directory, and then that of `source` or else the same.
    pub fn make<'a>(
        &self,
        parent: Ino,
        name: &'a [u8],
        user: User,
        source: Option<Ino>,
        request: impl Fn(Fid, Fid) -> Request<'a>,
    ) -> Result<Entry> {
        // This may begin a transaction, which must see what has been written.
        if self.table.lock().get(parent)?.is_control() {
            self.settle_with_mappings()?;
        }
        let (directory, source) =
            (self.borrow(parent, user), source.map(|source| self.borrow(source, user)));
        let (slot, uid) = (self.link.slot(), self.seeker(parent, user));
        let answer = self.link.exchange(self.change_of(parent), |generation| {
            let (mut before, fid) = (Vec::new(), self.fid(parent, generation)?);
            let dfid = self.lend(&directory, generation, &mut before)?;
            let other = source
                .as_ref()
                .map_or(Ok(dfid), |source| self.lend(source, generation, &mut before))?;
            let after = vec![Request::Look { fid, newfid: slot.fid, uid, name }, describe(fid)];
            Ok(Plan { before, main: request(dfid, other), after })
        })?;
        let entry = self.adopt(parent, name, user, slot, &answer)?;
        // Another client may have been quick to fill a new directory, which would show in its version.
        let mut table = self.table.lock();
        let is_new =
            entry.may_keep && entry.info.version == 1 && table.is_after_notices(answer.round);
        table.get(entry.ino)?.is_complete = is_new;
        Ok(entry)
    }

    pub fn remove(&self, parent: Ino, name: &[u8], user: User, flags: u32) -> Result<()> {
        let directory = self.borrow(parent, user);
        let answer = self.link.exchange(self.change_of(parent), |generation| {
            let mut before = Vec::new();
            let main = Request::Unlinkat {
                dfid: self.lend(&directory, generation, &mut before)?,
                name,
                flags,
            };
            Ok(Plan { before, main, after: vec![describe(self.fid(parent, generation)?)] })
        })?;
        let mut table = self.table.lock();
        self.update(&mut table, parent, &answer, 0);
        table.displace(parent, name, answer.round);
        Ok(())
    }

    pub fn rename(
        &self,
        (from, old_name): (Ino, &[u8]),
        (to, new_name): (Ino, &[u8]),
        user: User,
    ) -> Result<()> {
        let moved = self.table.lock().bearer(from, old_name);
        if let Some(moved) = moved {
            self.drain(moved)?;
            self.await_publishing(moved)?;
        }
        let directories = [self.borrow(from, user), self.borrow(to, user)];
        let answer = self.link.exchange(self.change_of(from), |generation| {
            let mut before = Vec::new();
            let (old_dfid, new_dfid) = (
                self.lend(&directories[0], generation, &mut before)?,
                self.lend(&directories[1], generation, &mut before)?,
            );
            let after =
                vec![describe(self.fid(from, generation)?), describe(self.fid(to, generation)?)];
            Ok(Plan {
                before,
                main: Request::Renameat { old_dfid, old_name, new_dfid, new_name },
                after,
            })
        })?;
        let mut table = self.table.lock();
        let is_current =
            table.child(from, old_name).is_some() && table.is_after_notices(answer.round);
        self.update(&mut table, from, &answer, 0);
        self.update(&mut table, to, &answer, 1);
        table.displace(to, new_name, answer.round);
        let moved = table.displace(from, old_name, answer.round);
        moved.inspect(|&moved| table.name(to, new_name, moved, is_current));
        if !is_current {
            table.get(to)?.omit();
            // The kernel has moved its own entry, and would hear nothing more of it.
            self.evict(crate::notices::Eviction::Expiry(to, new_name.into()));
        }
        Ok(())
    }

    pub fn set_attributes(
        &self,
        ino: Ino,
        user: User,
        valid: SetAttrMask,
        attr: SetAttr,
    ) -> Result<Entry> {
        self.drain(ino)?;
        let own = self.borrow(ino, user);
        self.alter(ino, |generation, before| {
            Ok(Request::Setattr { fid: self.lend(&own, generation, before)?, valid, attr })
        })?;
        self.attributes(ino)
    }

    /// Makes a change to one inode, and learns its new attributes.
    pub fn alter<'a>(
        &self,
        ino: Ino,
        request: impl Fn(Generation, &mut Vec<Request<'a>>) -> Result<Request<'a>>,
    ) -> Result<Answer> {
        let answer = self.link.exchange(self.change_of(ino), |generation| {
            let mut before = Vec::new();
            let main = request(generation, &mut before)?;
            Ok(Plan { before, main, after: vec![describe(self.fid(ino, generation)?)] })
        })?;
        self.update(&mut self.table.lock(), ino, &answer, 0);
        Ok(answer)
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        match self.ask(&self.borrow(ino, User::own()), |fid| Request::Readlink { fid })?.reply()? {
            Reply::Readlink { target } => Ok(target.into()),
            _ => Err(Errno::IO),
        }
    }

    pub fn space(&self, ino: Ino) -> Result<StatFs> {
        match self.ask(&self.borrow(ino, User::own()), |fid| Request::Statfs { fid })?.reply()? {
            Reply::Statfs { statfs } => Ok(statfs),
            _ => Err(Errno::IO),
        }
    }
}
